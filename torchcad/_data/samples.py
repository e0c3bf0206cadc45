"""The interface that every input is read through, alike for training, calibration and testing."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .batches import Batch, batch_length, find_input
from .schema import Schema

RowLimit = Callable[[int], int]  # from the elements of one sample to the rows of a batch


def sample_size(batch: Batch) -> int:
    values = find_input(batch)
    return 1 if values is None else max(math.prod(values.shape[1:]), 1)


class Samples(ABC):
    """Samples that can be read in batches. A stream's ``length`` is None."""

    length: int | None = None
    _count: int | None = None
    has_fixed_shape = True

    def __init__(self, source: object, schema: Schema) -> None:
        self.source, self.schema = source, schema

    @abstractmethod
    def _read(self, limit: RowLimit) -> Iterator[Batch]: ...

    def batches(self, limit: RowLimit) -> Iterator[Batch]:
        count = 0
        for batch in self._read(limit):
            count += batch_length(batch) or 0
            yield self.schema.conform(batch, has_fixed_shape=self.has_fixed_shape)
        if self._count not in (None, count):
            raise ValueError(
                f"x had to be read twice, but gave {self._count} samples and then {count}. "
                "Pass data that can be read again."
            )
        self._count = count

    @abstractmethod
    def indexed(self) -> Rows:
        """The same samples with random access. Only a stream is loaded for it."""

    def shard(self, rank: int, n_ranks: int) -> Samples:
        rows = self.indexed()
        return rows.subset(torch.arange(len(rows))[rank::n_ranks])

    def present(self, result: Tensor) -> object:
        """``result`` in the container that the caller expects for this input."""
        return result


class Rows(Samples):
    """Samples with random access."""

    length: int

    def __len__(self) -> int:
        return self.length

    @abstractmethod
    def take(self, index: Tensor) -> Batch:
        """One batch of the rows at ``index``, which is on the CPU."""

    def _take_range(self, start: int, stop: int) -> Batch:
        return self.take(torch.arange(start, stop))

    def _read(self, limit: RowLimit) -> Iterator[Batch]:
        if self.length:
            size = limit(sample_size(self._take_range(0, 1)))
            for start in range(0, self.length, size):
                yield self._take_range(start, min(start + size, self.length))

    def indexed(self) -> Rows:
        return self

    def subset(self, index: Tensor) -> Rows:
        return _Selection(self, index)

    def for_training(self, index: Tensor) -> Batch:
        """The rows at ``index`` as a user's training loop gets them."""
        return self.take(index)


class _Selection(Rows):
    def __init__(self, rows: Rows, index: Tensor) -> None:
        super().__init__(rows.source, rows.schema)
        self.rows, self.index, self.length = rows, index, len(index)
        self.has_fixed_shape = rows.has_fixed_shape

    def take(self, index: Tensor) -> Batch:
        return self.rows.take(self.index[index])
