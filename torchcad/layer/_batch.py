"""A batch of test scores against a calibration: its p-values, and which procedure selects."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, cast, get_args

import numpy as np
import torch
from torch import Tensor

from .. import scoring
from .._base import checks
from .._base.containers import as_tensor, matched_to_rows
from .._base.host import host_array, is_host
from .._base.numerics import (
    CPU,
    comparable,
    is_traced,
    size_as_float,
    to_device,
    to_float64,
    widest_float,
    with_slack,
)
from .._base.seeds import seeded
from .._base.types import Array, Groups, Method, Numbers, Pruning
from .._data.labels import look_up_codes, read_labels
from .._kernels import step_up
from .._kernels.bands import break_ties
from .._kernels.best import count_reached
from .._kernels.blocks import histogram, lookup
from .._kernels.groups import GroupIndex, grouped_p_values
from .._kernels.host_ranks import FoundNaN, HostRanks
from .._kernels.kernel_estimate import kernel_p_values
from .._kernels.moments import effective_sample_size
from .._kernels.moved import (
    USUAL_MAX_SHARE,
    first_usual_count,
    has_moved,
    least_share,
    sampling_step,
)
from .._kernels.p_values import banded_p_values, mark_unchecked_nans, sorted_p_values
from .._kernels.ranks import count_at_least, count_below, exceeds
from .._kernels.surplus import leap_chance
from .._kernels.wcs import sorted_wcs
from ..functional._moved import warn_of_moved_batch
from ._calibration import Calibration, build_calibration
from ._standing import TAIL_SIZE, Owner, Standing, depths_for

_MOST_LEAPS = 32  # more rows above the calibration are evidence by their number alone
_METHODS, _PRUNINGS = get_args(Method), get_args(Pruning)


class Procedure(NamedTuple):
    alpha: float
    method: Method = "bh"
    pruning: Pruning = "homogeneous"
    max_share: float | None = None

    def check(self, estimation: scoring.Estimation, *, weighted: bool, grouped: bool) -> float:
        """Refuse what has no guarantee. Returns the level, with its slack."""
        level = with_slack(checks.check_probability(self.alpha, "alpha"))
        checks.check_choice(self.method, "method", _METHODS)
        checks.check_choice(self.pruning, "pruning", _PRUNINGS)
        checks.check_max_share(self.max_share)
        if self.method == "storey" and (
            weighted or grouped or not scoring.is_classical(estimation)
        ):
            cause = "weights" if weighted else "groups" if grouped else repr(estimation)
            raise ValueError(
                f"method='storey' has no guarantee with {cause}: its estimate of the share of "
                "normal points needs classical, unweighted, ungrouped p-values. Use method='bh'."
            )
        return level


class ScoredBatch:
    """Test scores, with their weights and group codes, and the calibration that ranks them.

    Unless ``is_checked``, there may be NaN scores and unseen groups.
    """

    def __init__(
        self,
        calibration: Calibration,
        scores: Tensor,
        weights: Tensor | None = None,
        codes: Tensor | None = None,
        is_checked: bool = True,
    ) -> None:
        self.calibration, self.scores, self.weights = calibration, scores, weights
        self.codes, self.is_checked = codes, is_checked

    def p_values(self, generator: torch.Generator | None) -> Tensor:
        calibration, scores, weights, codes = (
            self.calibration,
            self.scores,
            self.weights,
            self.codes,
        )
        ordered, groups, buffers = calibration.scores, calibration.groups, calibration.buffers
        randomized, kept = scoring.is_randomized(calibration.estimation), calibration.kept
        generator = None if torch.compiler.is_compiling() else generator
        if isinstance(calibration.estimation, scoring.ConditionalEmpirical):
            result = banded_p_values(ordered, scores, buffers.band, kept)
            if randomized:
                result = break_ties(ordered, scores, buffers.band, result, generator)
        elif isinstance(calibration.estimation, scoring.Probabilistic):
            result = kernel_p_values(
                calibration.kernel_table, scores, calibration.estimation.kernel
            )
        elif groups is not None and codes is not None:
            result = grouped_p_values(
                ordered, groups, scores, codes.clamp(min=0), randomized, generator, kept
            ).masked_fill_(codes < 0, torch.nan)
        else:
            tail = calibration.tail_weights
            result = sorted_p_values(ordered, scores, tail, weights, randomized, generator, kept)
        return mark_unchecked_nans(result, scores, self.is_checked)

    def select(
        self,
        procedure: Procedure,
        generator: torch.Generator | None,
        p_values: Tensor | None = None,
    ) -> Tensor:
        """Select by the cheapest exact route. Pass ``p_values`` if they are known already."""
        calibration, scores, weights, codes = (
            self.calibration,
            self.scores,
            self.weights,
            self.codes,
        )
        is_checked = self.is_checked
        ordered, estimation, kept = calibration.scores, calibration.estimation, calibration.kept
        level = procedure.check(estimation, weighted=weights is not None, grouped=codes is not None)
        generator = None if torch.compiler.is_compiling() else generator
        used = step_up.dependent_level(level, scores) if procedure.method == "by" else level
        if ordered.dim() == 1:
            checks.check_not_a_column(scores, "select")
        checks.warn_of_column(scores, "scores", "select", ordered)
        ranked = step_up.without_nans(scores, is_checked)
        table, tail = calibration.rank_table, calibration.tail_weights
        if table is not None and procedure.method == "storey":
            at_least = count_at_least(ordered, ranked, kept)
            is_large = at_least >= step_up.storey_rank(calibration.size) - 1
            adapted = step_up.storey_level(is_large, level, calibration.size)
            selected = step_up.step_up_ranks(at_least, table, adapted)
            if not is_checked:  # the adapted level can exceed 1, and then takes even the lowest
                selected = selected.masked_fill_(scores.isnan(), False)
        elif table is not None:
            selected = step_up.select_by_rank(ordered, ranked, table, used, kept)
        elif (
            tail
            and weights is not None
            and procedure.method == "bh"
            and scoring.is_conformal(estimation)
        ):
            drawn = None
            if scoring.is_randomized(estimation):
                drawn = self.p_values(generator) if p_values is None else p_values
            pruning = procedure.pruning
            selected = sorted_wcs(
                ordered, tail, ranked, weights, level, pruning, generator, drawn, is_checked
            )
        else:
            p_values = self.p_values(generator) if p_values is None else p_values
            selected = step_up.step_up(p_values, used)
        return selected

    def moved(self, max_share: float, p_values: Tensor | None = None) -> Tensor:
        """Whether each row of scores has moved, shape ``(*, 1)``. Pass ``p_values`` if known."""
        n_usual, m = self._count_usual(p_values), self.scores.shape[-1]
        return has_moved(n_usual, m, self._effective_size(), max_share)

    def moved_share(
        self, max_share: float | None, p_values: Tensor | None = None, among: Tensor | None = None
    ) -> float | None:
        """The share of anomalies that would explain the batch; None unless it has moved.

        Without a ``max_share`` this is for a warning only, so it looks at a part of a large batch.
        ``among`` is a selection, whose empty rows are passed over.
        """
        if not self.scores.numel():
            return None
        if max_share is None and (step := sampling_step(self.scores.shape[-1])) > 1:
            p_values = None if p_values is None else p_values[..., ::step]
            return self._every(step).moved_share(USUAL_MAX_SHARE, p_values, among)
        m, n_usual = self.scores.shape[-1], self._fewest_usual(p_values, among)
        least = least_share(n_usual, m, float(self._effective_size()))
        return 1 - 2 * n_usual / m if least > (max_share or USUAL_MAX_SHARE) else None

    def _every(self, step: int) -> "ScoredBatch":
        parts = (self.scores, self.weights, self.codes)
        scores, weights, codes = (None if x is None else x[..., ::step] for x in parts)
        return ScoredBatch(self.calibration, cast(Tensor, scores), weights, codes)

    def _fewest_usual(self, p_values: Tensor | None, among: Tensor | None) -> float:
        counts = self._count_usual(p_values)
        if among is not None and among.dim() > 1:
            counts = counts.masked_fill(~among.any(-1, keepdim=True), self.scores.shape[-1])
        return int(counts.min())

    def _count_usual(self, p_values: Tensor | None) -> Tensor:
        """The p-values above one half, shape ``(*, 1)``."""
        calibration = self.calibration
        if (
            p_values is None
            and calibration.has_ranks
            and scoring.is_classical(calibration.estimation)
        ):
            scores = step_up.without_nans(self.scores, self.is_checked)
            return count_reached(calibration.scores, scores, first_usual_count(calibration.size))
        # Without random ties, which the caller has drawn if there are any, nothing is drawn here.
        p_values = self.p_values(None) if p_values is None else p_values
        return (~(p_values <= 0.5)).sum(-1, keepdim=True)

    def _effective_size(self) -> float | Tensor:
        """The plain calibration rows that would give the bulk of the p-values as precisely."""
        calibration, device = self.calibration, self.scores.device
        if calibration.weights is not None:
            return to_device(effective_sample_size(calibration.weights).min(), device)
        if calibration.groups is None or self.codes is None:
            return calibration.size
        sizes = calibration.groups.bounds.diff().to(device)
        codes = self.codes.clamp(min=0).flatten()
        shares = histogram(codes, len(sizes)) / size_as_float(codes.shape[0], device)
        return 1 / (shares.square() / sizes).sum()

    def select_unless_moved(
        self,
        procedure: Procedure,
        generator: torch.Generator | None,
        p_values: Tensor | None,
        owner: Owner | None,
    ) -> Tensor:
        """:meth:`select`, with ``max_share``. With an ``owner``, it also warns."""
        if p_values is None and scoring.is_randomized(self.calibration.estimation):
            p_values = self.p_values(generator)
        selected, max_share = self.select(procedure, generator, p_values), procedure.max_share
        if max_share is not None:
            selected = selected & ~self.moved(max_share, p_values)
        if owner is None or not self.is_checked or not selected.numel():
            return selected
        is_empty = not _any(selected)
        if max_share is not None or not is_empty:
            among = selected if max_share is None else None
            if (share := self.moved_share(max_share, p_values, among)) is not None:
                warn_of_moved_batch({None: share}, max_share)
                return selected
        if is_empty and self.calibration.has_floor and "floor" not in self.calibration.warned:
            owner = owner if self.weights is None else "weighted"
            self.calibration.warn_of_obstacle(self.standing(procedure), owner)
        return selected

    def at_resolution_floor(self) -> Tensor:
        """Mark the scores above all the calibration scores that they are ranked among."""
        ordered, groups, n = self.calibration.scores, self.calibration.groups, self.calibration.size
        if groups is None or self.codes is None:
            return exceeds(self.scores, ordered[..., -1:])
        top_positions = (groups.keys[groups.bounds[1:] - 1] % (n + 1)).to(self.scores.device)
        return count_at_least(ordered, self.scores) < n - lookup(top_positions, self.codes)

    def standing(self, procedure: Procedure, n_looks: int = 1) -> Standing:
        """Of several rows of scores, only the most that lie above the whole calibration count."""
        calibration, m = self.calibration, self.scores.shape[-1]
        level = with_slack(float(procedure.alpha))
        level /= step_up.harmonic_number(m) if procedure.method == "by" else 1
        if self.weights is not None or self.codes is not None:
            return self._standing_by_p_values(level)
        n, leap = calibration.size, 1.0
        if self.scores.dim() > 1 or calibration.scores.dim() > 1:
            each = self.at_resolution_floor().count_nonzero(-1)
            counts, n_looks = [int(each.max())], each.numel()
        else:
            counts, leap = self._count_above((0, *depths_for(n)))
        return Standing(
            n=n,
            m=m,
            counts=counts[1:],
            n_extreme=counts[0],
            n_ranked_among=n,
            floor=calibration.floor,
            level=level,
            leap_chance=leap,
            n_looks=n_looks,
        )

    def _count_above(self, depths: tuple[int, ...]) -> tuple[list[int], float]:
        """The scores that at most so many calibration scores reach, and the chance of a leap."""
        ordered = self.calibration.scores
        by_rank = step_up.rank_counts(ordered, self.scores, depths[-1] + 1)
        counts = by_rank.cumsum(0)[torch.tensor(depths, device=by_rank.device)].tolist()
        return counts, _leap_chance(ordered, self.scores, counts[0]) if counts[0] else 1.0

    def without_draws(self) -> "ScoredBatch":
        """The same, with classical p-values in place of random ties."""
        if not scoring.is_randomized(self.calibration.estimation):
            return self
        calibration = replace(self.calibration, estimation=scoring.Empirical())
        return ScoredBatch(calibration, self.scores, self.weights, self.codes)

    def first_row(self) -> "ScoredBatch":
        """Of a batch and a calibration that each have several rows of scores."""
        calibration = self.calibration
        given = calibration.unsorted_scores
        first = (calibration.scores if given is None else given)[0]
        return ScoredBatch(build_calibration(first, calibration.estimation), self.scores[0])

    def _standing_by_p_values(self, level: float) -> Standing:
        """Groups and weights put the rows on one scale only through their p-values."""
        calibration, m, floors = self.calibration, self.scores.shape[-1], self.floors()
        n, extreme = calibration.size, self.at_resolution_floor()
        if calibration.weights is not None:
            n = round(float(effective_sample_size(calibration.weights.flatten()[:n])))
        depths = depths_for(n)
        counts, leap = [], 1.0
        if self.scores.dim() == 1 and depths:
            cutoffs = torch.tensor(depths, dtype=torch.float64, device=CPU).add_(1.5).div_(n + 1)
            bins = count_below(cutoffs, self.p_values(seeded(0)))
            counts = histogram(bins, len(depths) + 1).cumsum(0)[:-1].tolist()
        each = extreme.count_nonzero(-1)
        floor = float(floors[extreme].mean() if each.any() else floors.mean())
        n_among = max(round(1 / float(floors.mean())) - 1, 1)
        if calibration.weights is not None and calibration.weights.dim() == 1:
            # How many rows pass the highest calibration scores depends on those scores' weights.
            weights = to_float64(calibration.weights)
            weights = weights[weights > 0]
            n_among = max(round(float(weights.sum() / weights[-TAIL_SIZE:].mean())), 1)
        if each.any() and self.codes is not None and self.scores.dim() == 1:
            leap = self._leap_in_a_group(self.codes, extreme)
        return Standing(
            n=n,
            m=m,
            counts=counts,
            n_extreme=int(each.max()),
            n_ranked_among=n_among,
            floor=floor if calibration.has_floor else 0.0,
            level=level,
            leap_chance=leap,
            n_looks=each.numel(),
        )

    def _leap_in_a_group(self, codes: Tensor, extreme: Tensor) -> float:
        """In the group of the highest of the extreme rows."""
        groups = cast(GroupIndex, self.calibration.groups)
        code = codes[extreme][self.scores[extreme].argmax()]
        own = self.calibration.scores[groups.codes() == code.to(groups.keys.device)]
        chance = _leap_chance(own, self.scores[codes == code], int(extreme.sum()))
        return chance * (len(groups.bounds) - 1)

    def floors(self) -> Tensor:
        """The smallest p-value that each row could have without random ties."""
        calibration, device = self.calibration, self.scores.device
        if (tail := calibration.tail_weights) is not None and self.weights is not None:
            own = tail.relative(self.weights)
            return (own / (own + to_device(tail.tail[..., :1], device))).clamp(min=1e-30)
        if calibration.groups is not None and self.codes is not None:
            sizes = to_device(to_float64(calibration.groups.bounds.diff()), device)
            return 1 / (lookup(sizes, self.codes) + 1)
        return torch.full_like(self.scores, calibration.floor, dtype=widest_float(device))


class _HostBatch(ScoredBatch):
    """CPU scores whose ranks alone decide the result, for the NumPy kernels.

    Those find a NaN on their way, which spares a pass over the scores.
    """

    def __init__(
        self,
        calibration: Calibration,
        scores: Tensor,
        validate: bool,
        ranks: HostRanks,
        array: Array,
    ) -> None:
        super().__init__(calibration, scores, None, None, validate)
        self._ranks, self._array = ranks, array

    def p_values(self, generator: torch.Generator | None) -> Tensor:
        array = self._array
        try:
            if array.ndim == 1:
                return torch.from_numpy(self._ranks.p_values(array))
            return torch.from_numpy(self._ranks.p_values(array.reshape(-1)).reshape(array.shape))
        except FoundNaN:
            checks.check_scores(self.scores, "scores", validate=self.is_checked)
        return super().p_values(generator)

    def select(
        self,
        procedure: Procedure,
        generator: torch.Generator | None,
        p_values: Tensor | None = None,
    ) -> Tensor:
        flat, n = self._array, self.calibration.size
        level = procedure.check(self.calibration.estimation, weighted=False, grouped=False)
        if flat.ndim == 1 and procedure.method == "by":
            level /= step_up.harmonic_number(len(flat))
        elif flat.ndim == 1 and procedure.method == "storey":
            n_large = self._ranks.count_from(flat, step_up.storey_rank(n))
            level = len(flat) / (1 + n_large) * step_up.storey_factor(level, n)
        if flat.ndim == 1 and 0 < level < 1:
            with suppress(FoundNaN):
                return torch.from_numpy(self._ranks.select(flat, level))
        checks.check_scores(self.scores, "scores", validate=self.is_checked, min_dims=1)
        return super().select(procedure, generator, p_values)

    def _every(self, step: int) -> ScoredBatch:
        scores, array = self.scores[..., ::step], self._array[..., ::step]
        return _HostBatch(self.calibration, scores, self.is_checked, self._ranks, array)

    def _fewest_usual(self, p_values: Tensor | None, among: Tensor | None) -> float:
        if self._array.ndim > 1:
            return super()._fewest_usual(p_values, among)
        return self._ranks.count_from(self._array, self._ranks.first_usual_rank)

    def _count_above(self, depths: tuple[int, ...]) -> tuple[list[int], float]:
        counts, extremes = self._ranks.count_above(self._array, depths)
        if not counts[0]:
            return counts, 1.0
        highest = extremes[: -_MOST_LEAPS - 1 : -1].tolist()
        return counts, _leap_beyond(self._ranks.ordered, highest, len(self._array), counts[0])


def _any(mask: Tensor) -> bool:
    """NumPy's takes a third of the time on a small mask."""
    return bool(np.count_nonzero(mask.numpy()) if is_host(mask) else mask.any())


def _leap_chance(ordered: Tensor, scores: Tensor, n_extreme: int) -> float:
    highest = comparable(scores.detach()).topk(min(n_extreme, len(scores), _MOST_LEAPS)).values
    return _leap_beyond(ordered, highest.tolist(), len(scores), n_extreme)


def _leap_beyond(ordered: Tensor | Array, highest: list[float], m: int, n_extreme: int) -> float:
    n = len(ordered)
    falling = ordered[n - 1 - min(TAIL_SIZE, n // 4) :].tolist()[::-1]
    return leap_chance(falling, float(ordered[n // 2]), highest, min(m / (n + 1), n_extreme))


def read_batch(
    calibration: Calibration,
    scores: object,
    weights: Numbers | None = None,
    groups: Groups | None = None,
    *,
    validate: bool = True,
    min_dims: int = 0,
) -> ScoredBatch:
    """Check a call's arguments against ``calibration``. This is where the route is chosen."""
    values = scores if isinstance(scores, Tensor) else as_tensor(scores, "scores")
    if weights is None and groups is None and (array := host_array(values)) is not None:
        ranks = calibration.host_ranks(values.dtype)
        if ranks is not None and array.ndim >= min_dims:
            return _HostBatch(calibration, values, validate, ranks, array)
    validate = validate and not is_traced()
    values = checks.check_scores(values, "scores", validate=validate, min_dims=min_dims)
    checks.check_broadcast(calibration.scores, values)
    checks.check_both_or_neither(calibration.weights is not None, weights is not None, "weights")
    checks.check_both_or_neither(calibration.groups is not None, groups is not None, "groups")
    own = codes = None
    if weights is not None:
        values, own = checks.check_weights(
            as_tensor(matched_to_rows(weights, scores, "weights"), "weights"),
            values,
            "weights",
            validate=validate,
        )
    if groups is not None:
        known = calibration.group_names or calibration.buffers.group_labels
        labels = read_labels(matched_to_rows(groups, scores, "groups"), values.shape)
        codes = look_up_codes(labels, known, validate=validate, kept=calibration.kept)
        codes = codes.to(values.device).expand(values.shape)
    return ScoredBatch(calibration, values, own, codes, validate)
