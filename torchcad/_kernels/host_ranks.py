"""p-values and Benjamini-Hochberg on flat NumPy arrays, where a score's rank decides all."""

from functools import cached_property

import numpy as np

from .._base.host import has_nan
from .._base.types import Array
from .host_search import BLOCK, WORTH_A_LOOK_UP, Search, map_blocks

_WORTH_A_HISTOGRAM = 1024  # fewer values are sorted sooner
_CACHED_RANKS = 2**16  # beyond this, a division is cheaper than a look-up
_PASS_BLOCK = 2**18  # for passes that do little with each score
_MARGIN = 1 + 1e-9  # makes a first cut sure to keep all that the exact comparison would


class FoundNaN(Exception):
    """The general route has the error for it, or lets it pass if values are not checked."""


def _refuse_nan(flat: Array) -> None:
    if has_nan(flat):
        raise FoundNaN


def largest_passing(needs: Array) -> int:
    """The largest ``k`` such that ``k`` or more of the flat ``needs`` are at most ``k``."""
    size = len(needs)
    if size <= _WORTH_A_HISTOGRAM:
        ordered = needs.copy()
        ordered.sort()
        (passing,) = (ordered <= np.arange(1, size + 1)).nonzero()
        return int(passing[-1]) + 1 if len(passing) else 0
    counts = np.bincount(np.ceil(needs.clip(0, size + 1)).astype(np.intp), minlength=size + 1)
    return int((counts[: size + 1].cumsum() >= np.arange(size + 1)).nonzero()[0][-1])


def step_up_array(p_values: Array, factor: float) -> Array:
    """BH on flat ``p_values``, where ``p`` needs ``p * factor`` discoveries."""
    most = len(p_values)
    if most > BLOCK:  # BH selects no more than these, which rules most of them out in turn
        most = int(np.count_nonzero(p_values <= most / factor * _MARGIN))
    (index,) = (p_values <= most / factor * _MARGIN).nonzero()
    return _mask(len(p_values), index, np.multiply(p_values[index], factor, dtype=np.float64))


def _mask(m: int, index: Array, needs: Array) -> Array:
    """The selection among ``m`` points, from the candidates at ``index``."""
    mask = np.zeros(m, np.bool_)
    if size := len(index) and largest_passing(needs):
        mask[index] = needs <= size
    return mask


def count_positions(search: Search, flat: Array, lowest: int, expected: int) -> Array:
    """How many scores have each position from ``lowest`` up, about ``expected`` in all."""
    n = len(search.ordered)
    search.expect(expected)
    # The results of a round are held together, so a round is of bounded length.
    size = max(_PASS_BLOCK, 2 * (n - lowest))
    counts = np.zeros(n + 1 - lowest, np.int64)
    for start in range(0, len(flat), 64 * _PASS_BLOCK):
        part = flat[start : start + 64 * _PASS_BLOCK]

        def count(block: slice, part: Array = part) -> Array:
            scores = part[block]
            if lowest:
                scores = scores.take((scores > search.ordered[lowest - 1]).nonzero()[0])
            pieces = range(0, len(scores) or 1, BLOCK)
            found = np.concatenate([search.find(scores[at : at + BLOCK]) for at in pieces])
            found -= lowest
            return np.bincount(found)

        for found in map_blocks(count, len(part), size):
            counts[: len(found)] += found
    return counts


class HostRanks:
    """The whole way from flat scores to results. A NaN score raises ``FoundNaN``.

    Args:
        search: In the sorted calibration scores, converted to the dtype of the test scores.
        table: The p-value of each rank, ascending; None for classical p-values.
    """

    def __init__(self, search: Search, table: Array | None = None) -> None:
        self._search, self._size, self._given = search, len(search.ordered), table
        self._divides = table is None and (self._size > _CACHED_RANKS or not search.is_kept)
        self._thresholds: dict[tuple[int, ...], Array] = {}

    @cached_property
    def table(self) -> Array:
        if self._given is not None:
            return self._given
        return np.arange(1, self._size + 2) / (self._size + 1)

    @cached_property
    def first_usual_rank(self) -> int:
        """The first whose p-value is above one half."""
        return int(self.table.searchsorted(0.5, "right")) + 1

    @cached_property
    def _by_position(self) -> Array:
        return self.table[::-1].copy()

    def p_values(self, flat: Array) -> Array:
        search, m = self._search, len(flat)
        if m >= WORTH_A_LOOK_UP:
            search.expect(m)
        if m <= BLOCK // 4:
            _refuse_nan(flat)
            found = search.find(flat) if m >= WORTH_A_LOOK_UP else search.ordered.searchsorted(flat)
            if self._divides:
                return (self._size + 1 - found) / (self._size + 1)
            result: Array = self._by_position[found]
            return result
        result = np.empty(m)

        def fill(block: slice) -> None:
            scores, out = flat[block], result[block]
            _refuse_nan(scores)
            found = search.find(scores)
            if self._divides:
                out[:] = np.subtract(self._size + 1, found, out=found)
                out /= self._size + 1
            else:
                self._by_position.take(found, out=out, mode="clip")

        map_blocks(fill, m, BLOCK if m > 4 * BLOCK else BLOCK // 4)
        return result

    def count_from(self, flat: Array, rank: int) -> int:
        """How many scores have ``rank`` or a larger one."""
        if rank <= 1:
            return len(flat)
        return int(np.count_nonzero(flat <= self._search.ordered[1 - rank]))

    @property
    def ordered(self) -> Array:
        return self._search.ordered

    def count_above(self, flat: Array, depths: tuple[int, ...]) -> tuple[list[int], Array]:
        """For ascending ``depths``, the scores that at most so many calibration scores reach.

        Also gives the scores above all calibration scores, ascending.
        """
        if (thresholds := self._thresholds.get(depths)) is None:
            thresholds = self._thresholds[depths] = self.ordered[::-1].take(depths)

        def count(block: slice) -> tuple[Array, Array]:
            scores = flat[block]
            high = scores.take((scores > thresholds[-1]).nonzero()[0])
            high.sort()
            n_below = high.searchsorted(thresholds, "right")
            return len(high) - n_below, high[n_below[0] :]

        if len(flat) <= _PASS_BLOCK:
            counts, extremes = count(slice(None))
            return counts.tolist(), extremes
        each_count, each_part = zip(*map_blocks(count, len(flat), BLOCK), strict=True)
        return np.sum(each_count, 0).tolist(), np.sort(np.concatenate(each_part))

    def select(self, flat: Array, level: float) -> Array:
        """BH at a ``level`` below 1, which has its slack."""
        m, search = len(flat), self._search
        lowest = self._lowest_position(level)
        if m > _PASS_BLOCK:
            return self._select_in_passes(flat, level, lowest)
        _refuse_nan(flat)
        (index,) = (flat > search.ordered[lowest - 1]).nonzero()
        if not len(index):
            return np.zeros(m, np.bool_)
        search.expect(len(index))
        found = search.find(flat[index])
        return _mask(m, index, self._by_position[found] * (m / level))

    def _lowest_position(self, level: float) -> int:
        """No score below this position has a p-value of at most ``level``. From 1 to ``n``."""
        n_ranks = int(self.table.searchsorted(level * _MARGIN))
        return self._size + 1 - min(n_ranks or 1, self._size)

    def _select_in_passes(self, flat: Array, level: float, lowest: int) -> Array:
        """Count the candidates, count their ranks, compare. Only the mask has the full size."""
        m, ordered = len(flat), self._search.ordered

        def count(block: slice) -> int:
            _refuse_nan(flat[block])
            return int(np.count_nonzero(flat[block] > ordered[lowest - 1]))

        counted = map_blocks(count, m, _PASS_BLOCK)
        # BH selects no more than the candidates, which rules most of their ranks out in turn.
        start = self._lowest_position(level * sum(counted) / m)
        counts = count_positions(self._search, flat, start, sum(counted))[::-1]
        (passing,) = (self.table[: len(counts)] * (m / level) <= counts.cumsum()).nonzero()
        if not len(passing):
            return np.zeros(m, np.bool_)
        mask, threshold = np.empty(m, np.bool_), ordered[-1 - passing[-1]]
        map_blocks(lambda at: np.greater(flat[at], threshold, out=mask[at]), m, _PASS_BLOCK)
        return mask
