"""Running a function over batches: bounded memory, and progress."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor
from tqdm.auto import tqdm
from typing_extensions import Self

from .._data.batches import Batch, BatchFunction, batch_length, take_rows
from .._data.samples import RowLimit, Rows, Samples
from .randomness import Draws


class RunOptions(NamedTuple):
    """Options that change how work is done, but not its result."""

    batch_size: int | None = None
    n_jobs: int | None = None
    progress: bool | None = None


class _NoBar:
    """Even a disabled tqdm takes longer to make than a small batch takes to score."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None: ...

    def update(self, steps: int = 1) -> None: ...


def progress_bar(
    progress: bool | None, description: str, total: int | None, unit: str
) -> "tqdm[NoReturn] | _NoBar":
    """A bar. By default it shows on a terminal or in a notebook, once the work proves slow."""
    if progress is not None and not progress:
        return _NoBar()
    disable, delay = (None, 1) if progress is None else (False, 0)
    return tqdm(desc=description, total=total, unit=unit, leave=False, disable=disable, delay=delay)


def is_out_of_memory(error: BaseException) -> bool:
    phrases = ("out of memory", "can't allocate memory")
    is_worded = isinstance(error, RuntimeError) and any(text in str(error) for text in phrases)
    return is_worded or isinstance(error, torch.OutOfMemoryError | MemoryError)


class RowBuffer:
    """Collects results in one growing tensor. Many small ones would fragment the heap."""

    def __init__(self, capacity: int | None = None) -> None:
        self._capacity, self._size = capacity or 0, 0
        self._buffer: Tensor | None = None

    def append(self, rows: Tensor) -> None:
        end, old = self._size + len(rows), self._buffer
        dtype = rows.dtype if old is None else torch.promote_types(old.dtype, rows.dtype)
        if self._buffer is None or end > len(self._buffer) or dtype != self._buffer.dtype:
            size = self._capacity if end <= self._capacity else 2 * end
            self._buffer = rows.new_empty(size, *rows.shape[1:], dtype=dtype)
            if old is not None:
                self._buffer[: self._size] = old[: self._size]
        self._buffer[self._size : end] = rows
        self._size = end

    def result(self, device: torch.device) -> Tensor:
        if self._buffer is None:
            return torch.empty(0, dtype=torch.float32, device=device)
        rows = self._buffer[: self._size]
        return rows if len(rows) == len(self._buffer) else rows.clone()


def for_each_batch(
    samples: Samples,
    visit: Callable[[Batch], None],
    limit: RowLimit,
    progress: bool | None,
    draws: Draws | None = None,
) -> None:
    """Visit every batch. One that runs out of memory is halved, and so are all later ones."""
    most_rows: int | None = None

    def attempt(batch: object, length: int | None) -> None:
        nonlocal most_rows
        if length is None or most_rows is None or length <= most_rows:
            try:
                return visit(batch)
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error) or length is None or length == 1:
                    raise
            # Retried outside the handler, whose traceback would keep the failed tensors alive.
            most_rows = (length + 1) // 2
        size = most_rows
        for start in range(0, length, size):
            attempt(take_rows(batch, slice(start, start + size)), min(size, length - start))
        return None

    batches = samples.batches(limit)
    if draws is not None and samples.runs_user_code:
        batches = draws.reading(batches, may_draw=samples.may_draw)
    if progress is None and isinstance(samples, Rows) and not samples.runs_user_code:
        progress = None if len(samples) and len(samples) > limit(samples.width) else False
    with progress_bar(progress, "scoring", samples.length, "rows") as bar:
        for batch in batches:
            if (length := batch_length(batch)) != 0:
                attempt(batch, length)
                bar.update(length or 0)


def map_batches(
    samples: Samples,
    function: BatchFunction,
    limit: RowLimit,
    device: torch.device,
    progress: bool | None = False,
    draws: Draws | None = None,
) -> Tensor:
    """Join ``function``'s rows over all batches. ``device`` is that of an empty result."""
    if not progress and (batch := samples.whole(limit)) is not None:
        try:
            scores = function(batch)
            # A model may return a view of its input or of a buffer that it will write to again.
            return scores.clone()
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
    results = RowBuffer(samples.length)
    for_each_batch(samples, lambda batch: results.append(function(batch)), limit, progress, draws)
    return results.result(device)


def row_limit(device: torch.device, batch_size: int | None = None) -> RowLimit:
    """Batches that keep a CPU in its cache and an accelerator busy."""
    elements, most = (2**20, 2**15) if device.type == "cpu" else (2**24, 2**16)
    return lambda sample_size: batch_size or max(min(elements // sample_size, most), 1)


def both(
    first: Callable[[Batch], None] | None, second: Callable[[Batch], None] | None
) -> Callable[[Batch], None] | None:
    """One visitor of batches from two."""
    if first is None or second is None:
        return first or second

    def visit(batch: Batch) -> None:
        first(batch)
        second(batch)

    return visit
