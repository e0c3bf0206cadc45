"""The fast CPU route to ranks.

``searchsorted`` waits on branches and cache misses. Here a monotone grid maps a score to a cell,
a table gives the cell's first calibration position, and a few branch-free halving steps finish.
Calibration and test scores pass through the same grid, so its rounding cannot change a rank.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Grid = Callable[[Tensor, Tensor], Tensor]  # scores and a buffer like them, to int32 cells

# The table repays its construction only when this many scores share each entry.
_SCORES_PER_CALIBRATION_POINT = 48
_SCORES_PER_CELL = 8
_MIN_SCORES = 2**19
_MIN_CELLS = 2**15


def grid_search(
    ordered: Tensor, scores: Tensor, or_equal: bool
) -> Callable[[Tensor], Tensor] | None:
    """Return a faster ``searchsorted`` into ``ordered``, or None where none would pay."""
    n, n_scores = len(ordered), scores.numel()
    if n_scores < max(_MIN_SCORES, _SCORES_PER_CALIBRATION_POINT * n) or not 128 <= n < 2**28:
        return None
    # One step costs about as much as four perfectly predicted steps of searchsorted.
    most_in_a_cell = 2 ** (n.bit_length() // 4) - 1
    has_long_ties = (ordered[most_in_a_cell:] == ordered[:-most_in_a_cell]).any()
    if has_long_ties or _is_predictable(ordered, scores):
        return None
    cells = min(max(8 * n, _MIN_CELLS), n_scores // _SCORES_PER_CELL)
    # The end cells absorb one stray extreme each, which would otherwise stretch the grid.
    ends = ordered[[1, -2]]
    grids = [grid for grid in (_even_grid(ends, cells), _bit_grid(ends, cells)) if grid]
    if not grids:
        return None
    buffer = torch.empty_like(ordered)
    crowds = [(grid(ordered, buffer).bincount(minlength=cells + 1), grid) for grid in grids]
    counts, grid = min(crowds, key=lambda crowd: int(crowd[0].max()))
    if (fullest := int(counts.max())) > most_in_a_cell:
        return None
    n_steps = fullest.bit_length()

    starts = (counts.cumsum(0) - counts).int()
    top = torch.inf if ordered.is_floating_point() else torch.iinfo(ordered.dtype).max
    padded = torch.cat([ordered, ordered.new_full((2**n_steps,), top)])
    compare = Tensor.le_ if or_equal else Tensor.lt_
    steps = [(2**power, padded[2**power - 1 :]) for power in reversed(range(n_steps))]

    def search(scores: Tensor) -> Tensor:
        flat = scores.reshape(-1)
        # Two buffers serve every step: fresh ones would be returned to the system and fault again.
        probe = torch.empty_like(flat)
        passed = grid(flat, probe)
        position = starts.index_select(0, passed)
        for step, shifted in steps:
            compare(torch.index_select(shifted, 0, position, out=probe), flat)
            position.add_(passed.copy_(probe), alpha=step)
        return (position.clamp_(max=n) if or_equal else position).view(scores.shape)

    return search


def _is_predictable(ordered: Tensor, scores: Tensor) -> bool:
    """Whether neighbours mostly rank alike, as in sorted data, so that no branch is missed."""
    starts = torch.arange(0, scores.numel() - 1, scores.numel() // 128, device=scores.device)
    pairs = scores.take(torch.stack([starts, starts + 1])).to(ordered.dtype)
    first, second = torch.searchsorted(ordered, pairs)
    return 2 * int(((first - second).abs() <= 1).sum()) > len(starts)


def _even_grid(ends: Tensor, cells: int) -> Grid | None:
    dtype = ends.dtype if ends.is_floating_point() else torch.float64
    low, high = ends.to(dtype)
    scale = cells / (high - low)
    if not 0 < scale < torch.inf:
        return None

    def grid(scores: Tensor, buffer: Tensor) -> Tensor:
        offset = torch.sub(scores.to(dtype), low, out=buffer if buffer.dtype == dtype else None)
        return offset.mul_(scale).clamp_(0, cells).nan_to_num_().int()

    return grid


def _bit_grid(ends: Tensor, cells: int) -> Grid | None:
    """A near-logarithmic grid: positive floats are ordered as their bit patterns are."""
    if not ends.is_floating_point() or not ends[0] > 0:
        return None
    bits = torch.int64 if ends.dtype == torch.float64 else torch.int32
    low, high = ends.view(bits).tolist()
    shift = ((high - low) // cells).bit_length()

    def grid(scores: Tensor, buffer: Tensor) -> Tensor:
        clamped = torch.clamp(scores.view(bits), low, high, out=buffer.view(bits))
        return clamped.sub_(low).bitwise_right_shift_(shift).int()

    return grid
