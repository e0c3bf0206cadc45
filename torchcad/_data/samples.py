"""The interface that every input is read through, alike for training, calibration and testing."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._base.containers import Beside, as_tensor, index_of, matched_to_rows
from .._base.numerics import CPU, sent_to
from .._base.settings import plain
from .batches import Batch, find_input
from .schema import Schema
from .timeline import Timeline

if TYPE_CHECKING:
    import pandas as pd

RowLimit = Callable[[int], int]  # from the elements of one sample to the rows of a batch


def sample_size(batch: Batch) -> int:
    values = find_input(batch)
    return 1 if values is None else max(math.prod(values.shape[1:]), 1)


def numbers_in(batch: Batch) -> Tensor | None:
    found = find_input(batch)
    is_numeric = isinstance(found, Tensor) or (found is not None and found.dtype.kind in "biuf")
    return as_tensor(found, "x").detach() if is_numeric else None


def real_numbers_in(batch: Batch) -> Tensor | None:
    """The input, if it is a dense tensor of real numbers."""
    values = numbers_in(batch)
    if values is None or values.layout != torch.strided or values.is_nested or values.is_complex():
        return None
    return values


class Samples(ABC):
    """Samples that can be read in batches. A stream's ``length`` is None."""

    length: int | None = None
    has_fixed_shape = True
    runs_user_code = False  # a dataset's or loader's, which may be slow or draw random numbers
    has_true_numbers = True  # if not, ``numbers`` only stand in for text or sparse rows
    has_workers = False  # the caller reads it in other processes, so reading is slow
    keeps_order = True  # whether batches come in an order that the caller knows

    def __init__(self, source: object, schema: Schema) -> None:
        """``schema`` is the fitted one, completed by what the container tells of itself."""
        self.source, self.schema = source, schema

    @abstractmethod
    def _read(self, limit: RowLimit) -> Iterator[Batch]: ...

    @abstractmethod
    def indexed(self, *, in_order: bool = False) -> Rows:
        """The same samples with random access. ``in_order`` numbers them as they are read."""

    def batches(self, limit: RowLimit) -> Iterator[Batch]:
        return map(self.schema.conform, self._read(limit))

    def is_quick(self, limit: RowLimit) -> bool:
        """Whether all samples are at hand, and fit in one batch."""
        return False

    def collated(self) -> Rows | None:
        """The same samples by index, if the caller's own function joins them into batches."""
        return None

    def shard(self, rank: int, n_ranks: int) -> Samples:
        rows = self.indexed()
        return rows.subset(torch.arange(len(rows), device=CPU)[rank::n_ranks])

    @property
    def index(self) -> pd.Index | None:
        """The caller's labels for the rows, if they have any."""
        return index_of(self.source)

    @property
    def series(self) -> Tensor | None:
        """A code for each sample's series, if the container knows of several."""
        return None

    def timeline(self) -> Timeline | None:
        """Which samples follow each other in time, if the container knows."""
        return None

    def beside(self, values: Beside, name: str) -> Beside:
        """What was passed beside the rows, in their order."""
        return matched_to_rows(values, self.index, name)

    def present(self, result: Tensor) -> object:
        """``result`` in the container that the caller expects for this input."""
        return result


class SampleSource(ABC):
    """An input of torchcad's own making, which knows how it is read."""

    @abstractmethod
    def as_samples(self, schema: Schema) -> Samples: ...


class Rows(Samples):
    """Samples with random access."""

    length: int

    def __len__(self) -> int:
        return self.length

    @abstractmethod
    def take(self, index: Tensor) -> Batch:
        """One batch of the rows at ``index``, which is on the CPU or on ``index_device``."""

    @property
    def index_device(self) -> torch.device:
        """Where an index saves each :meth:`take` an upload."""
        return CPU

    def take_each(self, indices: Iterable[Tensor], seed: int = 0) -> Iterator[Batch]:
        """:meth:`take` for each index, read ahead where that can be. ``seed`` is for workers."""
        return map(self.take, indices)

    def numbers(self, index: Tensor) -> Tensor | None:
        """Whatever is numeric in those rows, to compare them by; None if nothing is."""
        return numbers_in(self.take(index))

    def positions(self, index: Tensor) -> Tensor:
        """The places that the caller knows those rows by."""
        return index

    def indexed(self, *, in_order: bool = False) -> Rows:
        return self

    def is_quick(self, limit: RowLimit) -> bool:
        return not self.runs_user_code and (self.length <= 1 or self.length <= limit(self.width))

    def subset(self, index: Tensor) -> Rows:
        return _Selection(self, index)

    def for_training(self, index: Tensor) -> Batch:
        """The rows at ``index`` as a user's training loop gets them."""
        return self.take(index)

    @property
    def width(self) -> int:
        """The number of elements in one sample."""
        return sample_size(self._take_range(0, 1))

    def _take_range(self, start: int, stop: int) -> Batch:
        return self.take(torch.arange(start, stop, device=CPU))

    def _read(self, limit: RowLimit) -> Iterator[Batch]:
        if self.length:
            size = limit(self.width) if self.length > 1 else 1
            for start in range(0, self.length, size):
                yield self._take_range(start, min(start + size, self.length))


class _Selection(Rows):
    def __init__(self, rows: Rows, index: Tensor) -> None:
        super().__init__(None, rows.schema)
        self.rows, self.chosen, self.length = rows, index, len(index)
        self.has_fixed_shape, self.runs_user_code = rows.has_fixed_shape, rows.runs_user_code

    def take(self, index: Tensor) -> Batch:
        return self.rows.take(self.chosen[index])

    def numbers(self, index: Tensor) -> Tensor | None:
        return self.rows.numbers(self.chosen[index])

    @property
    def width(self) -> int:
        return super().width if self.runs_user_code else self.rows.width

    def _take_range(self, start: int, stop: int) -> Batch:
        return self.rows.take(self._placed[start:stop])

    @cached_property
    def _placed(self) -> Tensor:
        return sent_to(self.chosen, self.rows.index_device)


def describe_cell(value: object, row: int, index: pd.Index | None, column: Hashable = None) -> str:
    label = row if index is None else index[row : row + 1].tolist()[0]
    return f"{plain(value)!r} in row {label!r}" + ("" if column is None else f", column {column!r}")
