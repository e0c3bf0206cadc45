"""Loaders and iterable datasets."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset, default_collate

from .batches import Batch, batch_length, concatenate, take_rows
from .datasets import DatasetRows
from .loaders import is_indexed
from .samples import RowLimit, Rows, Samples, sample_size
from .schema import Schema

_MAX_COLLATED_ROWS = 1024


class Stream(Samples):
    """A loader or an ``IterableDataset``, read in its own order."""

    def __init__(
        self, source: Iterable[object], schema: Schema, every: slice = slice(None)
    ) -> None:
        super().__init__(source, schema)
        self.loader = source if isinstance(source, DataLoader) else None
        self.iterable, self.every = source, every
        self.has_fixed_shape = self.loader is None or self.loader.collate_fn is default_collate

    def _read(self, limit: RowLimit) -> Iterator[Batch]:
        batches = self._collate(limit) if self.loader is None else self.loader
        return islice(batches, self.every.start, None, self.every.step)

    def _collate(self, limit: RowLimit) -> Iterator[Batch]:
        samples = iter(self.iterable)
        if head := list(islice(samples, 1)):
            size = min(limit(sample_size(default_collate(head))), _MAX_COLLATED_ROWS)
            samples = chain(head, samples)
            while group := list(islice(samples, size)):
                yield default_collate(group)

    def indexed(self) -> Rows:
        if self.loader is not None and is_indexed(self.loader):
            return DatasetRows(self.loader.dataset, self.schema, self.loader)
        batches = list(self._read(lambda _: _MAX_COLLATED_ROWS))
        return _LoadedRows(
            concatenate(batches) if batches else torch.empty(0), self.schema, self.loader
        )

    def shard(self, rank: int, n_ranks: int) -> Samples:
        if self.loader is not None and is_indexed(self.loader):
            return super().shard(rank, n_ranks)
        return Stream(self.iterable, self.schema, slice(rank, None, n_ranks))


class _LoadedRows(Rows):
    """A stream's batches, joined into one."""

    def __init__(self, batch: Batch, schema: Schema, loader: DataLoader[object] | None) -> None:
        super().__init__(batch, schema)
        self.length, self.loader = batch_length(batch) or 0, loader

    def take(self, index: Tensor) -> Batch:
        return take_rows(self.source, index.tolist())

    def __getitem__(self, row: int) -> Batch:
        return take_rows(self.source, slice(row, row + 1))

    def for_training(self, index: Tensor) -> Batch:
        size = (self.loader.batch_size if self.loader is not None else None) or 64
        rows = Subset(cast("Dataset[object]", self), index.tolist())
        return DataLoader(rows, size, shuffle=True, collate_fn=concatenate)
