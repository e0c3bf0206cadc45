"""Conformal p-values: classical, randomized and weighted."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ._blocks import broadcast_rows, lookup
from ._checks import check_both_or_neither, check_calibration_weights, check_pair, check_weights
from ._numerics import (
    float64_device,
    is_traced,
    to_device,
    to_float64,
    uniform,
    widest_float,
)
from ._ranks import counter, map_scores


class Mass(NamedTuple):
    """Calibration weights in float64, in units of the largest, so that equal ones sum exactly."""

    tail: Tensor  # (*, n + 1): the weight from each sorted position upward
    unit: Tensor  # (*, 1)

    def relative(self, weights: Tensor) -> Tensor:
        """Test weights in the same unit, kept small enough to be added."""
        dtype = widest_float(weights.device)
        unit = self.unit if self.unit.dim() > 1 else self.unit[0]
        unit = to_device(unit, weights.device).clamp(min=torch.finfo(dtype).tiny)
        return (weights.to(dtype) / unit).clamp_(max=torch.finfo(dtype).max / 4)


def tail_mass(sorted_weights: Tensor) -> Mass:
    weights = to_float64(sorted_weights)
    unit = weights.amax(-1, keepdim=True)
    # Summed from the top: a total minus a cumsum would cancel in the tail that decides.
    tail = (weights / unit).flip(-1).cumsum(-1).flip(-1)
    return Mass(torch.nn.functional.pad(tail, (0, 1)), unit)


def sort_weighted(calibration: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    ordered, order = calibration.sort(dim=-1, stable=True)
    return ordered, weights.gather(-1, order)


def tail_share(
    at_least: Tensor,
    total: Tensor,
    own: Tensor | int = 1,
    above: Tensor | None = None,
    draws: Tensor | None = None,
) -> Tensor:
    """The p-value from the counts or weights at least as high as, and above, a score.

    A float ``at_least`` is overwritten.
    """
    share = at_least.to(widest_float(at_least.device))
    if above is None or draws is None:
        return share.add_(own).div_(total + own)
    return share.sub_(above).add_(own).mul_(draws).add_(above).div_(total + own).clamp_(max=1)


def classical_grid(n: int, device: torch.device) -> Tensor:
    """The ``n + 1`` classical p-values by rank, in float64."""
    at_least = torch.arange(n + 1, device=float64_device(device))
    return tail_share(at_least, at_least[-1])


def sorted_p_values(
    ordered: Tensor,
    scores: Tensor,
    mass: Mass | None = None,
    weights: Tensor | None = None,
    *,
    randomized: bool = False,
    generator: torch.Generator | None = None,
) -> Tensor:
    """:func:`p_values` against a calibration that is sorted and checked already."""
    n, device = ordered.shape[-1], scores.device
    if ordered.dim() > 1:
        scores = broadcast_rows(ordered, scores)[1]
    below = counter(ordered, scores)
    not_above = counter(ordered, scores, or_equal=True) if randomized else None
    if mass is None:
        tail, total = None, torch.full((), n, dtype=widest_float(device), device=device)
    else:
        tail = to_device(mass.tail, device)
        total = tail[0] if tail.dim() == 1 else tail[..., :1]

    def from_position(position: Tensor) -> Tensor:
        if tail is not None:
            return lookup(tail, position)
        counts = position.to(total.dtype)
        return torch.sub(total, counts, out=counts)

    def share(block: Tensor, block_weights: Tensor | None) -> Tensor:
        at_least = from_position(below(block))
        own = 1 if mass is None or block_weights is None else mass.relative(block_weights)
        if not_above is None:
            return tail_share(at_least, total, own)
        draws = uniform(block.shape, device, generator)
        return tail_share(at_least, total, own, from_position(not_above(block)), draws)

    return map_scores(share, ordered, scores, weights)


def banded_p_values(ordered: Tensor, scores: Tensor, band: Tensor) -> Tensor:
    """Look ``band`` up at each score's integer rank."""
    by_position = to_device(band, scores.device).flip(0)
    below = counter(ordered, scores)
    return map_scores(lambda block: lookup(by_position, below(block)), ordered, scores)


def mark_unchecked_nans(result: Tensor, scores: Tensor, validate: bool) -> Tensor:
    """Where no error could be raised, keep a NaN score from passing as the strongest anomaly."""
    if validate and not is_traced():
        return result
    return result.masked_fill_(scores.isnan(), torch.nan)


def p_values(
    calibration: Tensor,
    scores: Tensor,
    *,
    calibration_weights: Tensor | None = None,
    weights: Tensor | None = None,
    randomized: bool = False,
    generator: torch.Generator | None = None,
    validate: bool = True,
) -> Tensor:
    r"""Turn anomaly scores into conformal p-values.

    :math:`p_j = (\sum_i w_i [s_i \ge t_j] + v_j) / (\sum_i w_i + v_j)`, with all weights 1 by
    default. A normal point has :math:`P(p \le u) \le u` if it is exchangeable with the calibration
    points, or if the weights are the ratio of the test to the calibration density of normal data.

    Args:
        calibration: Scores :math:`s` of held-out normal data, shape ``(*, n)``, in any order.
        scores: Test scores :math:`t`, shape ``(*, m)``. Higher is more anomalous.
        calibration_weights: :math:`w`, shaped like ``calibration``.
        weights: :math:`v`, shaped like ``scores``.
        randomized: Break ties at random, which makes a normal point's p-value exactly uniform.
        generator: The source of those draws, on any device.
        validate: Check values, at the cost of a device sync. Otherwise NaN gives NaN.

    Returns:
        Shape ``(*, m)``, float64 where the device has it.

    Example:
        >>> p_values(torch.tensor([1, 2, 3, 4]), torch.tensor([0, 4, 5])).tolist()
        [1.0, 0.4, 0.2]
    """
    calibration, scores = check_pair(calibration, scores, validate=validate, min_dims=0)
    if calibration_weights is None and weights is None:
        ordered, mass = calibration.sort(dim=-1).values, None
    else:
        ordered, mass, scores, weights = prepare_weighted(
            calibration, scores, calibration_weights, weights, validate
        )
    result = sorted_p_values(
        ordered, scores, mass, weights, randomized=randomized, generator=generator
    )
    return mark_unchecked_nans(result, scores, validate)


def prepare_weighted(
    calibration: Tensor,
    scores: Tensor,
    calibration_weights: Tensor | None,
    weights: Tensor | None,
    validate: bool,
) -> tuple[Tensor, Mass, Tensor, Tensor]:
    """Check both sides' weights. Returns the sorted calibration, its mass, scores and weights."""
    check_both_or_neither(calibration_weights is not None, weights is not None, "weights")
    ordered, sorted_weights = sort_weighted(
        *check_calibration_weights(
            calibration_weights, calibration, "calibration_weights", validate=validate
        )
    )
    scores, weights = check_weights(weights, scores, "weights", validate=validate)
    return ordered, tail_mass(sorted_weights), scores, weights
