"""Positions in a sorted array, from a table in place of a binary search.

A binary search waits on branches and cache misses. Here a monotone grid maps a score to a cell, a
table gives the cell's first position, and a few branch-free halving steps finish. The few scores
that fall in a cell with too many values for those steps get a binary search. The sorted values
and the scores pass through the same grid, so its rounding cannot change a position.
"""

from typing import Literal, NamedTuple

import numpy as np

from .._base.types import Array

Side = Literal["left", "right"]

# More cells save halving steps, until the table outgrows the CPU's cache.
_CELLS_PER_VALUE = 64
_MIN_CELLS = 2**13
_CACHED_CELLS = 2**19
_SAMPLE_SIZE = 128  # the number of quantiles on which grids are compared
_MAX_STEPS = 7
_SEARCH_COST = 40  # of a binary search, in halving steps
_TWO_SIDED_COST = 1.5  # a two-sided grid is slower, so it must spread the values this much better
_MIN_DISTINCT_SHARE = 0.9  # below this, removing ties is worth one more lookup for each score


class _Grid(NamedTuple):
    """Cells of equal width up to the distance ``knee`` from a centre, and logarithmic beyond it.

    Positive floats are ordered as their bit patterns are, so the leading bits of
    ``distance + knee`` are the index of such a cell.
    """

    offset: Array  # minus the centre; for a one-sided grid, plus the knee
    knee: Array | None  # None for a one-sided grid, which saves five passes
    shift: Array
    first: Array

    def keys(self, scores: Array) -> Array:
        moved = scores + self.offset
        keys: Array = moved.view(self.shift.dtype)
        if self.knee is not None:
            signs = keys >> (8 * keys.itemsize - 1)
            np.abs(moved, out=moved)
            moved += self.knee
            keys -= self.knee.view(keys.dtype)
            keys ^= signs
        return keys

    def cells(self, scores: Array) -> Array:
        """Cell indices, not yet clipped to the table. Shifting first prevents an overflow."""
        keys = self.keys(scores)
        keys >>= self.shift
        keys -= self.first
        return keys


def _choose_grid(values: Array, n_cells: int) -> _Grid:
    """The grid that spreads the sorted ``values`` most evenly over at most ``n_cells``."""
    dtype = values.dtype if values.dtype.kind == "f" else np.dtype(np.float64)
    bits = np.dtype(f"i{dtype.itemsize}")
    # Adding a few times this to the largest float rounds back to it, so no score overflows.
    max_magnitude = 1e29 if dtype.itemsize == 4 else 1e290
    # The end cells absorb the extremes, which would otherwise stretch the grid.
    trim = len(values) // 1024 + (len(values) > 8)
    picks = trim + np.arange(_SAMPLE_SIZE) * (len(values) - 1 - 2 * trim) // (_SAMPLE_SIZE - 1)
    sample = values[picks].astype(dtype)
    finite = sample[np.abs(sample) < max_magnitude]
    sample = finite if len(finite) else np.zeros(1, dtype)
    low, lower, middle, upper, high = (
        sample.item(int(share * (len(sample) - 1))) for share in (0, 0.1, 0.5, 0.75, 1)
    )

    def fit_grid(offset: float, knee: float | None) -> tuple[float, _Grid]:
        """A cost that grows with the number of values that share a cell, and the grid itself."""
        zero = np.array(0, bits)
        # Adding a positive zero makes a score of -0.0 positive, as its equal 0.0 is.
        offset_array = np.array(offset + 0.0, dtype)
        knee_array = None if knee is None else np.array(knee + 0.0, dtype)
        grid = _Grid(offset_array, knee_array, shift=zero, first=zero)
        keys = grid.keys(sample) if knee is not None else np.maximum(grid.keys(sample), 0)
        first, last = keys.item(0), keys.item(-1)
        shift = max(((last - first) // n_cells).bit_length(), 2)
        keys >>= shift
        cost = (1 / (keys[1:] - keys[:-1] + 0.5)).sum()
        if knee is not None:
            cost *= _TWO_SIDED_COST
        scaled = _Grid(
            offset_array, knee_array, np.array(shift, bits), np.array(first >> shift, bits)
        )
        return cost, scaled

    shapes = (
        (high - 2 * low, None),  # nearly even
        (lower - 2 * low, None),  # a long upper tail
        (0.0, None),  # positive, over many orders of magnitude
        (-middle, upper - middle),  # two long tails
    )
    _, best = min((fit_grid(*shape) for shape in shapes), key=lambda fit: fit[0])
    return best


def _best_steps(counts: Array) -> int:
    """How many halving steps cost least, given the number of values in each cell."""
    cell_sizes = np.minimum(counts, 2**_MAX_STEPS + 1)
    values_by_cell_size = np.bincount(cell_sizes, counts, 2**_MAX_STEPS + 2)
    # New scores are assumed to fall into the cells as the values do.
    share_in_larger = 1 - values_by_cell_size.cumsum() / values_by_cell_size.sum()
    return min(range(1, _MAX_STEPS + 1), key=lambda k: k + _SEARCH_COST * share_in_larger[2**k])


class SearchTable:
    """``ordered.searchsorted(scores, side)`` for flat scores of the same dtype. Immutable.

    The position of a NaN score is arbitrary, but within bounds.
    """

    def __init__(self, ordered: Array, side: Side, max_cells: int = _CACHED_CELLS) -> None:
        differs = ordered[1:] != ordered[:-1]
        # Ties crowd a cell whatever the grid. Where they are common, search the distinct values.
        self._below: Array | None = None
        if np.count_nonzero(differs) < _MIN_DISTINCT_SHARE * len(differs):
            self._below = np.concatenate([[True], differs, [True]]).nonzero()[0]
            ordered = ordered[self._below[:-1]]
        size = len(ordered)
        n_cells = min(_CELLS_PER_VALUE * size, max_cells, _CACHED_CELLS)
        n_cells = max(n_cells, _MIN_CELLS, size // 2)
        self._values = ordered
        self._side = side
        self._grid = _choose_grid(ordered, n_cells)
        counts = np.bincount(self._grid.cells(ordered).clip(0, n_cells + 1))
        n_steps = _best_steps(counts[counts > 0])
        starts = counts.cumsum()
        starts -= counts
        starts[counts >= 2**n_steps] = size + 1  # beyond the end: marks the cell as crowded
        self._starts = starts.astype(np.int32) if len(starts) > 2**16 and size < 2**30 else starts
        top = np.inf if ordered.dtype.kind == "f" else np.iinfo(ordered.dtype).max
        padded = np.concatenate([ordered, np.full(2**n_steps, top, ordered.dtype)])
        self._steps = [(np.uint8(2**k), padded[2**k - 1 :]) for k in reversed(range(n_steps))]

    def search(self, scores: Array) -> Array:
        cells = self._grid.cells(scores)
        compare = np.less if self._side == "left" else np.less_equal
        found: Array = self._starts.take(cells, mode="clip").astype(np.intp, copy=False)
        for step, shifted in self._steps:
            passed = compare(shifted.take(found, mode="clip"), scores)
            found += passed if step == 1 else passed.view(np.uint8) * step
        (crowded,) = (found > len(self._values)).nonzero()
        if len(crowded):
            found[crowded] = self._values.searchsorted(scores[crowded], self._side)
        return found if self._below is None else self._below.take(found)
