"""Loaders and iterable datasets."""

from collections.abc import Iterable, Iterator, Sized
from itertools import chain, islice
from typing import cast

import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    SequentialSampler,
    Subset,
    default_collate,
)

from .._base.numerics import CPU
from .._base.warnings import warn
from .batches import Batch, batch_length, concatenate, map_columns, own_copy, take_rows
from .collation import check_not_transposed, collate_samples
from .datasets import DatasetRows
from .loaders import distinct_rows, drawn_rows, is_plain, reorders, row_sampler
from .samples import RowLimit, Rows, Samples, sample_size
from .schema import Schema

_MAX_COLLATED_ROWS = 1024


class StreamedSamples(Samples):
    """A loader or an ``IterableDataset``, read in its own order."""

    runs_user_code = True
    is_matched = False  # whether results are to be matched to the caller's rows by position

    def __init__(
        self, source: Iterable[object], schema: Schema, every: slice = slice(None)
    ) -> None:
        super().__init__(source, schema)
        self.loader = source if isinstance(source, DataLoader) else None
        self.iterable, self.every = source, every
        self.has_fixed_shape = self.loader is None or self.loader.collate_fn is default_collate
        self._count: int | None = None

    def batches(self, limit: RowLimit) -> Iterator[Batch]:
        count = 0
        for batch in super().batches(limit):
            count += batch_length(batch) or 0
            yield batch
        if self._count not in (None, count):
            raise ValueError(
                f"x had to be read twice, but gave {self._count} samples and then {count}. "
                "Pass data that can be read again."
            )
        self._count = count
        self._warn_of_other_count(count)

    def _warn_of_other_count(self, count: int) -> None:
        loader = self.loader
        if self.has_fixed_shape or loader is None or not (self.is_matched and is_plain(loader)):
            return
        expected = len(sampler) if isinstance(sampler := row_sampler(loader), Sized) else 0
        if count and expected and count % expected:
            warn(
                f"The loader's collate_fn made {count:,} rows of {expected:,} samples, so results "
                "do not match the dataset's rows by position. Drop samples in the dataset instead."
            )

    def _read(self, limit: RowLimit) -> Iterator[Batch]:
        batches = self._collate(limit) if self.loader is None else self.loader
        own = islice(batches, self.every.start, None, self.every.step)
        return (check_not_transposed(batch, self.loader) for batch in own)

    def _collate(self, limit: RowLimit) -> Iterator[Batch]:
        samples = iter(self.iterable)
        if head := list(islice(samples, 1)):
            size = min(limit(sample_size(collate_samples(head))), _MAX_COLLATED_ROWS)
            samples = chain(head, samples)
            while group := list(islice(samples, size)):
                yield collate_samples(group)

    def indexed(self, *, in_order: bool = False) -> Rows:
        if (rows := self._by_index(in_order)) is not None:
            return rows
        # Nothing else tells which rows it gives, so it is read once and held in memory.
        batches = [map_columns(own_copy, x) for x in self._read(lambda _: _MAX_COLLATED_ROWS)]
        try:
            joined = concatenate(batches) if batches else torch.empty(0, device=CPU)
        except RuntimeError as error:
            raise ValueError(
                "x is a stream, which fit must hold in memory to split it, but its batches differ "
                f"in shape ({error}). Pass a DataLoader over a dataset with an index."
            ) from error
        rows = LoadedRows(joined, self.schema, self.loader)
        rows.keeps_order = self.keeps_order
        return rows

    def collated(self) -> Rows | None:
        return None if self.has_fixed_shape else self._by_index(False)

    def _by_index(self, in_order: bool) -> Rows | None:
        loader = self.loader
        if loader is None or not is_plain(loader):
            return None
        sampler, order = row_sampler(loader), None
        if isinstance(sampler, SequentialSampler | DistributedSampler) or reorders(loader):
            rows = drawn_rows(sampler) if in_order else distinct_rows(loader)
        else:  # read once, since the sampler may be an iterator
            order = drawn_rows(sampler)
            rows = order if in_order else sorted(set(order))
        if not self.has_fixed_shape and len(rows) > 1:
            # A collate function may make several rows of each sample, such as crops.
            first = Subset(loader.dataset, rows[:2]).__getitems__([0, 1])
            if batch_length(loader.collate_fn(first)) not in (None, 2):
                return None
        indexed = DatasetRows(loader.dataset, self.schema, loader, rows)
        indexed.places = None if order is None else {row: at for at, row in enumerate(order)}
        return indexed

    def shard(self, rank: int, n_ranks: int) -> Samples:
        if self._by_index(False) is not None:
            return super().shard(rank, n_ranks)
        return StreamedSamples(self.iterable, self.schema, slice(rank, None, n_ranks))


class LoadedRows(Rows):
    """One batch in memory: the caller's own, or all those of a stream joined."""

    def __init__(
        self,
        batch: Batch,
        schema: Schema,
        loader: DataLoader[object] | None = None,
        *,
        has_fixed_shape: bool = True,
    ) -> None:
        super().__init__(batch, schema)
        self.has_fixed_shape = has_fixed_shape
        self.length, self.loader = batch_length(batch) or 0, loader

    def take(self, index: Tensor) -> Batch:
        return take_rows(self.source, index.numpy())

    def __getitem__(self, row: int) -> Batch:
        return take_rows(self.source, slice(row, row + 1))

    def for_training(self, index: Tensor) -> Batch:
        size = (self.loader.batch_size if self.loader is not None else None) or 64
        rows = Subset(cast("Dataset[object]", self), index.tolist())
        return DataLoader(rows, size, shuffle=True, collate_fn=concatenate)
