"""A calibration as the history of one series or of a fleet, by which events are judged."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._base.numerics import CPU, comparable, to_device, to_float64, widest_float
from .._base.warnings import warn
from .._data.labels import positions_among
from .._data.timeline import Timeline
from .._engine.frozen import Frozen
from ._rule import Stretches, default_gap

_FEWEST_OWN = 100  # scores, from which a series' median and ninth decile can be told


class History:
    """Series differ in level and spread, so each is measured in units of its own calibration.

    A series is known by a code. The last code, ``pooled``, serves those without a calibration of
    their own: they are measured against the scores of all series as they are.
    """

    def __init__(self, member: Frozen, purpose: str) -> None:
        member.refuse_weights(purpose)
        member.refuse_subjects(purpose)
        rows, scores = member.known_rows()
        if not rows.is_in_sequence:
            raise ValueError(
                f"{purpose} needs calibration rows that follow each other in time, but these were "
                "drawn at random. Fit with Split(shuffle=False, gap=...), or calibrate on "
                "a stretch."
            )
        timeline = rows.timeline or Timeline.unbroken(len(scores))
        self.order = timeline.order()
        self.timeline, self.scores = (
            timeline[self.order],
            comparable(scores)[self.order.to(scores.device)],
        )
        self.names, self.codes = self._own_series()
        self.pooled, self.sizes = (
            len(self.names),
            self.codes.bincount(minlength=len(self.names) + 1),
        )
        self.centres = self.spreads = torch.empty(0, device=CPU)
        if self.names:
            wide = to_float64(self.scores).cpu()
            parts = wide[self.codes.argsort(stable=True)].split(self.sizes.tolist())
            units = [_centre_and_spread(part) for part in (*parts[:-1], wide)]
            self.centres, self.spreads = torch.tensor(units, dtype=torch.float64, device=CPU).T

    def _own_series(self) -> tuple[list[Hashable], Tensor]:
        """The names of the series with a calibration of their own, and each score's code."""
        series, names = self.timeline.series, self.timeline.names
        if series is None or names is None:
            return [], torch.zeros_like(self.timeline.stretches)
        has_own = series.bincount(minlength=len(names)) >= _FEWEST_OWN
        codes = (has_own.cumsum(0) - 1).where(has_own, has_own.sum())
        return [name for name, own in zip(names, has_own.tolist(), strict=True) if own], codes[
            series
        ]

    def codes_of(self, names: Sequence[Hashable]) -> Tensor:
        found = torch.tensor(positions_among(names, self.names), dtype=torch.int64, device=CPU)
        return found.where(found >= 0, self.pooled)

    def warn_if_all_unknown(self, codes: Tensor, argument: str) -> None:
        if len(self.names) > 1 and len(codes) and (codes == self.pooled).all():
            warn(
                "No series of x has a calibration of its own, so each is judged against the whole "
                "fleet. A loud one then gives false events, and a quiet one hides its incidents. "
                f"If they are among the calibrated ones, such as {self.names[0]!r}, name them "
                f"with {argument}."
            )

    def in_own_units(self, scores: Tensor, codes: Tensor) -> Tensor:
        if not self.names:
            return scores
        centres, spreads = (
            to_device(x[codes], scores.device) for x in (self.centres, self.spreads)
        )
        return (scores.to(widest_float(scores.device)) - centres) / spreads

    def stretches(self) -> Stretches:
        return Stretches(self.in_own_units(self.scores, self.codes), self.timeline.stretches)

    def default_gap(self) -> int:
        return default_gap(self.stretches().scores)

    def standing_for(self, steps: Tensor) -> Stretches:
        """The calibration for a test that has so many ``steps`` with each code."""
        if not self.names or not steps.any():
            return self.stretches()
        scores, numbers, _ = self.stretches()
        assert numbers is not None
        steps, n = steps.double(), len(scores)
        weights = (steps / self.sizes.clamp(min=1))[self.codes].where(self.codes != self.pooled, 0)
        if steps[self.pooled] > 0:
            scores = torch.cat(
                [scores, self.in_own_units(self.scores, self.codes.new_full((n,), self.pooled))]
            )
            numbers = torch.cat([numbers, numbers + numbers[-1] + 1])
            weights = torch.cat([weights, (steps[self.pooled] / n).expand(n)])
        used = weights.nonzero().squeeze(-1)
        return Stretches(scores[used.to(scores.device)], numbers[used], weights[used])


def _centre_and_spread(scores: Tensor) -> tuple[float, float]:
    """The median, and its distance from the ninth decile. An incident hardly moves those."""
    ordered = scores[scores.isfinite()].sort().values
    if not len(ordered):
        return 0.0, 1.0
    median, decile, top = ordered[[len(ordered) // 2, len(ordered) * 9 // 10, -1]].tolist()
    return median, (decile - median) or (top - median) or 1.0
