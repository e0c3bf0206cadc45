"""p-values against a calibration that is sorted and checked already."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import float64_device, is_traced, to_device, to_float64, uniform, widest_float
from .blocks import broadcast_rows, lookup
from .host_ranks import HostRanks
from .host_search import Kept, Search
from .ranks import counter, host_pair, map_scores, sorted_array


class TailWeights(NamedTuple):
    """Calibration weights in float64, in units of the largest, so that equal ones sum exactly."""

    tail: Tensor  # (*, n + 1): the weight from each sorted position upward
    unit: Tensor  # (*, 1)

    def relative(self, weights: Tensor) -> Tensor:
        """Test weights in the same unit, kept small enough to be added."""
        dtype = widest_float(weights.device)
        unit = self.unit if self.unit.dim() > 1 else self.unit[0]
        unit = to_device(unit, weights.device).clamp(min=torch.finfo(dtype).tiny)
        return (weights.to(dtype) / unit).clamp(max=torch.finfo(dtype).max / 4)


def sum_tail_weights(sorted_weights: Tensor) -> TailWeights:
    weights = to_float64(sorted_weights)
    unit = weights.amax(-1, keepdim=True)
    # Summed from the top: a total minus a cumsum would cancel in the tail that decides.
    tail = (weights / unit).flip(-1).cumsum(-1).flip(-1)
    return TailWeights(torch.nn.functional.pad(tail, (0, 1)), unit)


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
    """The p-value from the counts or weights at least as high as, and above, a score."""
    share = at_least.to(widest_float(at_least.device))
    if above is None or draws is None:
        return (share + own).div_(total + own)
    return ((share - above + own) * draws).add_(above).div_(total + own).clamp(max=1)


def classical_grid(n: int, device: torch.device) -> Tensor:
    """The ``n + 1`` classical p-values by rank, in float64."""
    ranks = torch.arange(1, n + 2, dtype=torch.float64, device=float64_device(device))
    return ranks / ranks[-1]  # CUDA would multiply by a number's reciprocal, and round twice


def sorted_p_values(
    ordered: Tensor,
    scores: Tensor,
    tail_weights: TailWeights | None = None,
    weights: Tensor | None = None,
    randomized: bool = False,
    generator: torch.Generator | None = None,
    kept: Kept | None = None,
) -> Tensor:
    n, device = ordered.shape[-1], scores.device
    if ordered.dim() > 1:
        scores = broadcast_rows(ordered, scores)[1]
    below = counter(ordered, scores, kept=kept)
    not_above = counter(ordered, scores, or_equal=True, kept=kept) if randomized else None
    if tail_weights is None and not_above is None:
        size = torch.full((), n + 1, dtype=widest_float(device), device=device)
        return map_scores(lambda x: (size - below(x).to(size.dtype)).div_(size), ordered, scores)
    if tail_weights is None:
        tail, total = None, torch.full((), n, dtype=widest_float(device), device=device)
    else:
        tail = to_device(tail_weights.tail, device)
        total = tail[0] if tail.dim() == 1 else tail[..., :1]

    def from_position(position: Tensor) -> Tensor:
        return total - position if tail is None else lookup(tail, position)

    def share(block: Tensor, block_weights: Tensor | None) -> Tensor:
        at_least = from_position(below(block))
        own = (
            1
            if tail_weights is None or block_weights is None
            else tail_weights.relative(block_weights)
        )
        if not_above is None:
            return tail_share(at_least, total, own)
        draws = uniform(block.shape, device, generator)
        return tail_share(at_least, total, own, from_position(not_above(block)), draws)

    return map_scores(share, ordered, scores, weights)


def banded_p_values(
    ordered: Tensor, scores: Tensor, band: Tensor, kept: Kept | None = None
) -> Tensor:
    """Look ``band`` up at each score's integer rank."""
    by_position = to_device(band, scores.device).flip(0)
    below = counter(ordered, scores, kept=kept)
    return map_scores(lambda block: lookup(by_position, below(block)), ordered, scores)


def p_values_on_host(calibration: Tensor, scores: Tensor) -> Tensor:
    values, array = host_pair(calibration, scores)
    result = HostRanks(Search(sorted_array(values))).p_values(array.reshape(-1))
    return torch.from_numpy(result.reshape(array.shape))


def mark_unchecked_nans(result: Tensor, scores: Tensor, validate: bool) -> Tensor:
    """Where no error could be raised, keep a NaN score from passing as the strongest anomaly."""
    if validate and not is_traced():
        return result
    return result.masked_fill_(scores.isnan(), torch.nan)
