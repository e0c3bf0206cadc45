"""Searching on the CPU: the choice of method, blocks and threads, and a cache between calls."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import tensor_version
from .._base.types import Array
from .search_table import SearchTable, Side

T = TypeVar("T")

# Small enough that temporaries stay in the CPU's cache, and large enough that each NumPy call takes
# longer than passing the GIL to another thread.
BLOCK = 2**16
_BLOCKS_PER_THREAD = 4  # with less work, a thread is not worth starting
_MAX_THREADS = 8  # more would mostly wait for the GIL
WORTH_A_LOOK_UP = 384  # for fewer scores, one binary search beats the table's dozen calls
_PROBES = 8  # about how many values of a tensor are compared to detect a change in place
_FEW_VALUES = 16  # up to this length, comparing a score with every value beats any search
# The estimated cost of building a table, in binary searches: a fixed part and a part per value.
_TABLE_FIXED_COST = 8192
_VALUES_PER_SEARCH = 8
_SCORES_PER_CELL = 8  # a table for a single batch stays small, so that it is quick to build


def map_blocks(work: Callable[[slice], T], length: int, size: int = BLOCK) -> list[T]:
    """Call ``work`` on each block of ``range(length)``, in up to as many threads as torch uses."""
    blocks = [slice(start, start + size) for start in range(0, length, size)]
    n_threads = min(len(blocks) // _BLOCKS_PER_THREAD, torch.get_num_threads(), _MAX_THREADS)
    if n_threads < 2:
        return [work(block) for block in blocks]
    results: dict[int, T] = {}
    waiting = list(enumerate(blocks))[::-1]

    def drain() -> None:
        try:
            while True:
                try:
                    index, block = waiting.pop()
                except IndexError:
                    return
                results[index] = work(block)
        finally:
            waiting.clear()  # after an error or an interrupt, the other threads stop too

    # A new pool for each call, because a cached one would not survive a fork.
    helpers = []
    with ThreadPoolExecutor(n_threads - 1) as pool:
        with suppress(RuntimeError):  # no thread starts once the main thread has ended
            for _ in range(n_threads - 1):
                helpers.append(pool.submit(drain))
        drain()
    for helper in helpers:
        helper.result()
    return [results[index] for index in range(len(blocks))]


class Search:
    """Positions in a sorted array. A lookup table is built once enough scores justify its cost.

    ``is_kept`` says that the search is cached for later batches, so its table gets the full size.
    Threads may share it: at worst, two of them build the same table.
    """

    def __init__(self, ordered: Array, side: Side = "left", *, is_kept: bool = False) -> None:
        self.ordered = ordered
        self.is_kept = is_kept
        self._side = side
        self._table: SearchTable | None = None
        self._searches_before_building = _TABLE_FIXED_COST + len(ordered) // _VALUES_PER_SEARCH

    def expect(self, count: int) -> None:
        """Announce the size of a batch, before :meth:`find` is called on its blocks."""
        if self._table is not None or count < WORTH_A_LOOK_UP:
            return
        self._searches_before_building -= count
        if self._searches_before_building > 0:
            return
        if self.is_kept:
            self._table = SearchTable(self.ordered, self._side)
        else:
            self._table = SearchTable(self.ordered, self._side, count // _SCORES_PER_CELL)

    def find(self, block: Array) -> Array:
        if self._table is None or len(block) < WORTH_A_LOOK_UP:
            return self.ordered.searchsorted(block, self._side)
        if len(self.ordered) <= _FEW_VALUES and len(block) >= BLOCK // 4:
            compare = np.less if self._side == "left" else np.less_equal
            counts = np.zeros(len(block), np.uint8)
            for value in self.ordered:
                counts += compare(value, block).view(np.uint8)
            return counts.astype(np.intp)
        return self._table.search(block)

    def find_all(self, flat: Array) -> Array:
        if len(flat) <= 2 * BLOCK:
            return self.find(flat)
        found = np.empty(len(flat), np.intp)
        map_blocks(lambda block: np.copyto(found[block], self.find(flat[block])), len(flat))
        return found


class _Stamp:
    """Tells in constant time whether a CPU tensor was changed in place."""

    def __init__(self, tensor: Tensor) -> None:
        self._tensor = tensor
        self._address = tensor.data_ptr()
        self._version = tensor_version(tensor)
        # Writes through `.data`, by a collective or in inference mode leave the version unchanged,
        # so a few values are compared too.
        values = tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor
        self._probes = values.numpy(force=True)[:: -max(len(tensor) // _PROBES, 1)]
        self._probed = self._probes.tobytes()

    def is_unchanged(self) -> bool:
        return (
            self._tensor.data_ptr() == self._address  # first: probes of moved memory are invalid
            and tensor_version(self._tensor) == self._version
            and self._probes.tobytes() == self._probed
        )


class Kept:
    """A cache of what the CPU kernels derive from a calibration. A copy or pickle starts empty.

    torch writes to buffers in place, as when DDP broadcasts them or weights are averaged, so an
    entry is invalid once one of its sources has changed.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[list[_Stamp], Any]] = {}

    def __reduce__(self) -> tuple[type["Kept"], tuple[()]]:
        return Kept, ()

    def get(self, key: Hashable) -> Any:
        """The entry, or None if it is missing or outdated."""
        stamps, value = self._entries.get(key, ((), None))
        for stamp in stamps:
            if not stamp.is_unchanged():
                return None
        return value

    def put(self, key: Hashable, value: T, *sources: Tensor) -> T:
        """Cache ``value``, which must share no memory with the flat ``sources``."""
        self._entries[key] = [_Stamp(source) for source in sources], value
        return value
