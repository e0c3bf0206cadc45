"""Cutting samples into batches and joining results, in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.batches import Batch, batch_length, take_rows
from .._data.samples import RowLimit, Samples


class RunOptions(NamedTuple):
    """Options that change how work is done, but not its result."""

    batch_size: int | None = None
    n_jobs: int | None = None
    progress: bool | None = None


def is_out_of_memory(error: BaseException) -> bool:
    phrases = ("out of memory", "can't allocate memory", "Invalid buffer size")  # the last is MPS's
    is_worded = isinstance(error, RuntimeError) and any(text in str(error) for text in phrases)
    return is_worded or isinstance(error, torch.OutOfMemoryError | MemoryError)


class RowBuffer:
    """Collects results in one growing tensor. Many small ones would fragment the heap."""

    def __init__(self, capacity: int | None = None) -> None:
        self._capacity, self._size = capacity or 0, 0
        self._buffer: Tensor | None = None

    def append(self, rows: Tensor) -> None:
        """Copies ``rows``, which may be a view of memory that a model will write to again."""
        end, old = self._size + rows.shape[0], self._buffer
        if old is None and end == self._capacity:
            self._buffer, self._size = rows.clone(), end
            return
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
        is_full = self._size == self._buffer.shape[0]
        return self._buffer if is_full else self._buffer[: self._size].clone()


class Batches:
    """The batches of some samples. Once one has been halved, no later one is larger."""

    def __init__(self, samples: Samples, limit: RowLimit) -> None:
        self._source = samples.batches(limit)
        self._waiting: list[Batch] = []  # the next one last
        self._most_rows: int | None = None

    def __iter__(self) -> Iterator[Batch]:
        for whole in self._source:
            self._waiting.append(whole)
            while self._waiting:
                batch = self._waiting.pop()
                length, most = batch_length(batch), self._most_rows
                if length is not None and most is not None and length > most:
                    starts = reversed(range(0, length, most))
                    self._waiting += [take_rows(batch, slice(at, at + most)) for at in starts]
                elif length != 0:
                    yield batch

    def retry_in_halves(self, batch: Batch) -> bool:
        """False if ``batch`` cannot be cut."""
        length = batch_length(batch)
        if length is None or length == 1:
            return False
        self._waiting.append(batch)
        self._most_rows = (length + 1) // 2
        return True


@dataclass(frozen=True)
class BatchSize:
    """A ``RowLimit``: ``rows`` at most, and no more than hold ``elements``."""

    rows: int
    elements: float = math.inf

    def __call__(self, sample_size: int) -> int:
        return int(max(min(self.elements / sample_size, self.rows), 1))


_CPU_BATCH = BatchSize(2**15, 2**20)  # stays in the cache
# Keeps the device busy. CUDA's attention kernels take no more rows: pytorch/pytorch#146704.
_ACCELERATOR_BATCH = BatchSize(2**16 - 1, 2**24)


def row_limit(device: torch.device, batch_size: int | None = None) -> BatchSize:
    if batch_size is not None:
        return BatchSize(batch_size)
    return _CPU_BATCH if device.type == "cpu" else _ACCELERATOR_BATCH
