"""Searching on the CPU: which route pays, in blocks and threads, and what is kept between calls."""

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

BLOCK = 2**16  # its temporaries stay in cache, and each NumPy call outlasts a handover of the GIL
_BLOCKS_PER_THREAD = 4
_MOST_THREADS = 8  # more would mostly wait for the GIL
WORTH_A_LOOK_UP = 384  # for fewer scores, one binary search beats the table's dozen calls
_PROBES = 8
_FEW_VALUES = 16  # comparing a score with each of so few beats any search


def map_blocks(work: Callable[[slice], T], length: int, size: int = BLOCK) -> list[T]:
    """Call ``work`` on each block of ``range(length)``, in up to as many threads as torch uses."""
    blocks = [slice(start, start + size) for start in range(0, length, size)]
    n_threads = min(len(blocks) // _BLOCKS_PER_THREAD, torch.get_num_threads(), _MOST_THREADS)
    if n_threads < 2:
        return [work(block) for block in blocks]
    results: dict[int, T] = {}
    waiting = list(enumerate(blocks))[::-1]

    def drain() -> None:
        try:
            while True:
                try:
                    place, block = waiting.pop()
                except IndexError:
                    return
                results[place] = work(block)
        finally:
            waiting.clear()  # after an error or an interrupt, the other threads stop too

    # A pool for each call: one that was kept would not survive a fork.
    helpers = []
    with ThreadPoolExecutor(n_threads - 1) as pool:
        with suppress(RuntimeError):  # no thread starts once the main thread has ended
            for _ in range(n_threads - 1):
                helpers.append(pool.submit(drain))
        drain()
    for helper in helpers:
        helper.result()
    return [results[place] for place in range(len(blocks))]


class Search:
    """Positions in a sorted array. It builds its table once enough scores have come to repay it.

    Threads may share it: at worst, two of them build the same table.
    """

    def __init__(self, ordered: Array, side: Side = "left", *, is_kept: bool = False) -> None:
        self.ordered, self._side, self.is_kept = ordered, side, is_kept
        self._table: SearchTable | None = None
        self._unpaid = 8192 + len(ordered) // 8

    def expect(self, count: int) -> None:
        """Announce the size of a batch, before :meth:`find` is called on its blocks."""
        if self._table is None and count >= WORTH_A_LOOK_UP:
            self._unpaid -= count
            if self._unpaid <= 0 and self.is_kept:
                self._table = SearchTable(self.ordered, self._side)
            elif self._unpaid <= 0:
                self._table = SearchTable(self.ordered, self._side, count // 8)

    def find(self, block: Array) -> Array:
        if self._table is None or len(block) < WORTH_A_LOOK_UP:
            return self.ordered.searchsorted(block, self._side)
        if len(self.ordered) <= _FEW_VALUES and len(block) >= BLOCK // 4:
            passes = np.less if self._side == "left" else np.less_equal
            counts = np.zeros(len(block), np.uint8)
            for value in self.ordered:
                counts += passes(value, block).view(np.uint8)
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
        self._tensor, self._address, self._version = (
            tensor,
            tensor.data_ptr(),
            tensor_version(tensor),
        )
        # Writes through `.data`, by a collective or in inference mode raise no version.
        values = tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor
        self._probes = values.numpy(force=True)[:: -max(len(tensor) // _PROBES, 1)]
        self._probed = self._probes.tobytes()

    def holds(self) -> bool:
        return (
            self._tensor.data_ptr() == self._address  # first: probes of moved memory are invalid
            and tensor_version(self._tensor) == self._version
            and self._probes.tobytes() == self._probed
        )


class Kept:
    """What the CPU routes derive from one calibration's tensors. A copy or pickle starts empty.

    torch writes to buffers in place, as when DDP broadcasts them or weights are averaged, so an
    entry is made again when one of its sources has changed.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[list[_Stamp], Any]] = {}

    def __reduce__(self) -> tuple[type["Kept"], tuple[()]]:
        return Kept, ()

    def get(self, key: Hashable) -> Any:
        """The entry, or None if it is missing or outdated."""
        stamps, value = self._entries.get(key, ((), None))
        for stamp in stamps:
            if not stamp.holds():
                return None
        return value

    def put(self, key: Hashable, value: T, *sources: Tensor) -> T:
        """Keep ``value``, which must share no memory with the flat ``sources``."""
        self._entries[key] = [_Stamp(source) for source in sources], value
        return value
