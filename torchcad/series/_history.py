"""A calibration as the history of one series or of a fleet, by which events are judged."""

import math
from collections.abc import Hashable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import CPU, comparable, to_device, to_float64, widest_float
from .._base.types import Array
from .._base.warnings import warn
from .._data.labels import positions_among
from .._data.timeline import Timeline
from .._engine.frozen import Frozen
from .._kernels.blocks import unsort
from ._rule import Stretches, default_gap

_FEWEST_OWN = 100  # scores, from which a series' median and ninth decile can be told
# A history is held out in this many parts. With halves, one regime of a machine is measured by
# another, which silences the fleet. With more parts, slow series exceed their budget.
_PARTS = 4


class History:
    """Series differ in level and spread, so each is measured in units of its own calibration.

    A series is known by a code. The last code, ``pooled``, serves those without a calibration of
    their own: they are measured against the scores of all series as they are.

    Units fit the scores that they came from better than they fit new ones. So the threshold comes
    from ``held_out``, where each part of a series is in the units of its other parts.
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
        self.held_out = self.scores
        if self.names:
            self._find_units()

    @property
    def _overlap(self) -> int:
        """The number of samples in a row that share a reading."""
        length, stride = self.timeline.window or (1, 1)
        return math.ceil(length / stride)

    def _find_units(self) -> None:
        wide, by_code = to_float64(self.scores).cpu(), self.codes.argsort(stable=True)
        *own, others = (x.numpy() for x in wide[by_code].split(self.sizes.tolist()))
        units = [_units(scores, self._overlap) for scores in (*own, wide.numpy())]
        self.centres, self.spreads = torch.tensor(units, dtype=torch.float64, device=CPU).T
        if len(own) == 1 and not len(others):  # units do not change the order within one series
            self.held_out = self.in_own_units(self.scores, self.codes)
            return
        parts = [_held_out(scores, self._overlap) for scores in own]
        parts.append((others - units[-1][0]) / units[-1][1])
        held_out = unsort(torch.from_numpy(np.concatenate(parts)), by_code)
        self.held_out = to_device(held_out, self.scores.device)

    def _own_series(self) -> tuple[list[Hashable], Tensor]:
        """The names of the series with a calibration of their own, and each score's code."""
        series, names = self.timeline.series, self.timeline.names
        if series is None or names is None:
            return [], torch.zeros_like(self.timeline.stretches)
        # With parts shorter than a window, too few scores would share no reading with a part.
        has_own = series.bincount(minlength=len(names)) >= max(_FEWEST_OWN, _PARTS * self._overlap)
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
        scores, numbers = self.held_out, self.timeline.stretches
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


def _centre_and_spread(scores: Array) -> tuple[float, float]:
    """The median, and its distance from the ninth decile. An incident hardly moves those."""
    ordered = np.sort(scores[np.isfinite(scores)])
    if not len(ordered):
        return 0.0, 0.0
    median, decile, top = ordered[[len(ordered) // 2, len(ordered) * 9 // 10, -1]].tolist()
    return median, (decile - median) or (top - median)


def _widening(size: int, overlap: int) -> float:
    """About two standard errors of a spread, from ``size / overlap`` independent scores.

    Series share one threshold. Without this, the errors in the units of short histories would
    raise it, and hide the incidents of a series with a long history.
    """
    return 1 + 2 / math.sqrt(size / overlap)


def _units(scores: Array, overlap: int) -> tuple[float, float]:
    centre, spread = _centre_and_spread(scores)
    return centre, (spread or 1.0) * _widening(len(scores), overlap)


def _held_out(scores: Array, overlap: int) -> Array:
    """Each part of one series in the units of the scores that lie a window or more away."""
    parts, size = [], len(scores)
    for start, stop in pairwise(size * part // _PARTS for part in range(_PARTS + 1)):
        rest = np.concatenate([scores[: max(start - overlap, 0)], scores[stop + overlap :]])
        centre, spread = _centre_and_spread(rest)
        spread = spread * _widening(size, overlap) or _units(scores, overlap)[1]
        parts.append((scores[start:stop] - centre) / spread)
    return np.concatenate(parts)
