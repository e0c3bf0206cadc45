"""Weighted conformalized selection with one sort instead of one BH run a point."""

from __future__ import annotations

import torch
from torch import Tensor

from ._blocks import broadcast_rows, lookup, positions, run_starts, unsort
from ._checks import check_choice, check_pair, check_probability
from ._numerics import to_float64, uniform, with_slack
from ._p_values import Mass, prepare_weighted, sorted_p_values
from ._ranks import count_below, exceeds
from ._selection import without_nans
from ._step_up import required_discoveries, self_consistent

PRUNINGS = ("homogeneous", "heterogeneous", "deterministic")


def wcs(
    calibration: Tensor,
    scores: Tensor,
    calibration_weights: Tensor,
    weights: Tensor,
    alpha: float,
    *,
    pruning: str = "homogeneous",
    randomized: bool = False,
    generator: torch.Generator | None = None,
    validate: bool = True,
) -> Tensor:
    """Select under covariate shift (Jin & Candès, arXiv:2307.09291).

    The false discovery rate is at most ``alpha`` when the weights are the true ratio of the test
    to the calibration density of *normal* data. With estimated weights it is approximate.
    With equal weights and classical p-values the result is exactly that of :func:`select`.

    Args:
        calibration: Scores of held-out normal data, shape ``(*, n)``.
        scores: Test scores, shape ``(*, m)``.
        calibration_weights: Shaped like ``calibration``.
        weights: Shaped like ``scores``.
        alpha: The target false discovery rate, in ``(0, 1)``.
        pruning: ``"homogeneous"`` draws one uniform a row and ``"heterogeneous"`` one a point.
            ``"deterministic"`` draws none, and selects a subset of theirs that is often empty.
        randomized: Use randomized p-values.
        generator: The source of all draws, on any device.
        validate: Check the values of scores and weights.

    Returns:
        A boolean mask of shape ``(*, m)``.

    Example:
        >>> scores, weights = torch.tensor([5, 200, 300]), torch.tensor([1.0, 2.0, 3.0])
        >>> wcs(torch.arange(99), scores, torch.ones(99), weights, 0.1, pruning="deterministic")
        tensor([False,  True,  True])
    """
    level = with_slack(check_probability(alpha, "alpha"))
    check_choice(pruning, "pruning", PRUNINGS)
    calibration, scores = check_pair(calibration, scores, validate=validate)
    ordered, mass, scores, weights = prepare_weighted(
        calibration, scores, calibration_weights, weights, validate
    )
    if not validate and scores.is_floating_point():
        scores = without_nans(scores)
    p_values = None
    if randomized:
        p_values = sorted_p_values(
            ordered, scores, mass, weights, randomized=True, generator=generator
        )
    return sorted_wcs(ordered, mass, scores, weights, level, pruning, generator, p_values)


def sorted_wcs(
    ordered: Tensor,
    mass: Mass,
    scores: Tensor,
    weights: Tensor,
    level: float,
    pruning: str,
    generator: torch.Generator | None,
    randomized_p_values: Tensor | None = None,
) -> Tensor:
    """:func:`wcs` against a calibration that is sorted and checked already."""
    scores, weights = broadcast_rows(ordered, scores)[1], broadcast_rows(ordered, weights)[1]
    selected = torch.zeros(scores.shape, dtype=torch.bool, device=scores.device)
    if scores.numel() == 0:
        return selected
    if randomized_p_values is None:
        may_pass = wcs_candidates(ordered, mass, scores, level)
    else:
        # A heavy point's randomized p-value can be small at a low score, so look further down.
        heaviest = to_float64(weights.amax(-1, keepdim=True))
        cutoff = _lowest_position(mass, level, mass.relative(heaviest).to(mass.tail.device))
        may_pass = exceeds(scores, lookup(ordered, cutoff.to(ordered.device)), or_equal=True)
        may_pass |= (cutoff == 0).to(scores.device)
    if scores.dim() == 1:
        index = may_pass.nonzero().squeeze(-1)
    else:
        index = scores.topk(int(may_pass.sum(-1).max()), sorted=False).indices
    chosen = wcs_among(
        ordered,
        mass,
        scores.gather(-1, index),
        weights.gather(-1, index),
        m=scores.shape[-1],
        level=level,
        pruning=pruning,
        generator=generator,
        p_values=None if randomized_p_values is None else randomized_p_values.gather(-1, index),
    )
    return selected.scatter_(-1, index, chosen)


def _lowest_position(mass: Mass, level: float, own: Tensor | float = 0) -> Tensor:
    """The position of the calibration score that a candidate must reach, shape ``(*, 1)``."""
    too_heavy = mass.tail > level * (mass.tail[..., :1] + own)
    return (too_heavy.sum(-1, keepdim=True) - 1).clamp_(min=0)


def wcs_candidates(ordered: Tensor, mass: Mass, scores: Tensor, level: float) -> Tensor:
    """Mark the scores with at most ``level`` of the weight above. No others affect WCS."""
    return exceeds(scores, lookup(ordered, _lowest_position(mass, level).to(ordered.device)))


def wcs_among(
    ordered: Tensor,
    mass: Mass,
    scores: Tensor,
    weights: Tensor,
    *,
    m: int,
    level: float,
    pruning: str,
    generator: torch.Generator | None,
    p_values: Tensor | None = None,
) -> Tensor:
    """WCS on the highest ``scores`` of a batch of ``m``. ``p_values`` are the randomized ones."""
    falling, order = scores.sort(dim=-1, descending=True, stable=True)
    own = mass.relative(to_float64(weights.gather(-1, order)))
    device, size = own.device, scores.shape[-1]
    tail = mass.tail.to(device)
    above = lookup(tail, count_below(ordered, falling, or_equal=p_values is not None).to(device))

    # At or after a point's own position, BH passes at k exactly when its weight is tolerated.
    position = positions(own) + 1
    bound = position.double() * (level / m)
    tolerated = (bound * tail[..., :1] - above) / (1 - bound)
    envelope = tolerated.flip(-1).cummax(-1).values
    sizes = size - torch.searchsorted(envelope.contiguous(), own.contiguous())
    if p_values is None:
        kept = sizes >= position
    else:
        last_tied = size - run_starts(falling.flip(-1)).flip(-1)
        sizes = torch.maximum(sizes, last_tied.to(device))
        kept = required_discoveries(p_values.gather(-1, order).to(device), level, m) <= sizes

    if pruning != "deterministic":
        shape = (*sizes.shape[:-1], 1 if pruning == "homogeneous" else size)
        sizes = (sizes * uniform(shape, device, generator)).ceil_().long()
    chosen = self_consistent(sizes.masked_fill_(~kept, size + 1))
    return unsort(chosen.to(scores.device), order)
