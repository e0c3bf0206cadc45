"""One interface over tensors, arrays, DataFrames, datasets and loaders."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    Subset,
    TensorDataset,
    default_collate,
)

from .._containers import as_tensor, is_pandas, like
from ._batches import batch_length, concatenate, find_input, take_rows
from ._loaders import (
    check_keeps_order,
    check_no_repeats,
    distinct_rows,
    is_indexed,
    similar_loader,
)
from ._schema import Schema

RowLimit = Callable[[int], int]  # from the elements of one sample to the rows of a batch
_MAX_COLLATED_ROWS = 1024


def _sample_size(batch: Any) -> int:
    values = find_input(batch)
    return 1 if values is None else max(math.prod(values.shape[1:]), 1)


class Samples:
    """Samples that can be read in batches. A stream's ``length`` is None."""

    length: int | None = None
    _count: int | None = None
    has_fixed_shape = True

    def __init__(self, source: Any, schema: Schema) -> None:
        self.source, self.schema = source, schema

    def _read(self, limit: RowLimit) -> Iterator[Any]:
        raise NotImplementedError

    def batches(self, limit: RowLimit) -> Iterator[Any]:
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

    def indexed(self) -> Rows:
        """The same samples with random access. Only a stream is loaded for it."""
        raise NotImplementedError

    def shard(self, rank: int, n_ranks: int) -> Samples:
        rows = self.indexed()
        return rows.subset(torch.arange(len(rows))[rank::n_ranks])

    def present(self, result: Tensor) -> Any:
        """``result`` in the container that the caller expects for this input."""
        return result


class Rows(Samples):
    """Samples with random access."""

    length: int

    def __len__(self) -> int:
        return self.length

    def take(self, index: Tensor) -> Any:
        """One batch of the rows at ``index``, which is on the CPU."""
        raise NotImplementedError

    def _take_range(self, start: int, stop: int) -> Any:
        return self.take(torch.arange(start, stop))

    def _read(self, limit: RowLimit) -> Iterator[Any]:
        if self.length:
            size = limit(_sample_size(self._take_range(0, 1)))
            for start in range(0, self.length, size):
                yield self._take_range(start, min(start + size, self.length))

    def indexed(self) -> Rows:
        return self

    def subset(self, index: Tensor) -> Rows:
        return _Selection(self, index)

    def for_training(self, index: Tensor) -> Any:
        """The rows at ``index`` as a user's training loop gets them."""
        return self.take(index)


class _Selection(Rows):
    def __init__(self, rows: Rows, index: Tensor) -> None:
        super().__init__(rows.source, rows.schema)
        self.rows, self.index, self.length = rows, index, len(index)
        self.has_fixed_shape = rows.has_fixed_shape

    def take(self, index: Tensor) -> Any:
        return self.rows.take(self.index[index])


class _Table(Rows):
    """A tensor or an array. An array is converted batch by batch, so it may be memory-mapped."""

    def __init__(self, source: Any, schema: Schema) -> None:
        super().__init__(source, schema)
        values = schema.order_columns(source) if is_pandas(source) and source.ndim == 2 else source
        self.values = values if isinstance(values, np.ndarray) else as_tensor(values, "x").detach()
        if self.values.ndim == 0:
            raise ValueError("x must have one row a sample, got a scalar")
        self.length = len(self.values)
        if self.length:
            schema.see_shape(list(self.values.shape[1:]))

    def take(self, index: Tensor) -> Tensor:
        if isinstance(self.values, Tensor):
            return self.values[index.to(self.values.device)]
        return as_tensor(self.values[index.numpy()], "x")

    def _take_range(self, start: int, stop: int) -> Tensor:
        return as_tensor(self.values[start:stop], "x")

    def present(self, result: Tensor) -> Any:
        return like(result, self.source)


class _Loaded(Rows):
    """A stream's batches, joined into one."""

    def __init__(self, batch: Any, schema: Schema, loader: DataLoader[Any] | None) -> None:
        super().__init__(batch, schema)
        self.length, self.loader = batch_length(batch) or 0, loader

    def take(self, index: Tensor) -> Any:
        return take_rows(self.source, index.tolist())

    def __getitem__(self, row: int) -> Any:
        return take_rows(self.source, slice(row, row + 1))

    def for_training(self, index: Tensor) -> Any:
        size = (self.loader.batch_size if self.loader is not None else None) or 64
        rows: Any = Subset(self, index.tolist())  # type: ignore[arg-type]
        return DataLoader(rows, size, shuffle=True, collate_fn=concatenate)


class _DatasetRows(Rows):
    def __init__(self, dataset: Any, schema: Schema, loader: DataLoader[Any] | None = None) -> None:
        super().__init__(dataset, schema)
        self.loader = loader
        self.rows = range(len(dataset)) if loader is None else distinct_rows(loader)
        self.collate = default_collate if loader is None else loader.collate_fn
        self.has_fixed_shape = self.collate is default_collate
        self.length = len(self.rows)

    def _subset(self, index: Tensor) -> Subset[Any]:
        return Subset(self.source, [self.rows[position] for position in index.tolist()])

    def take(self, index: Tensor) -> Any:
        subset = self._subset(index)
        if type(self.source) is TensorDataset and self.has_fixed_shape:
            return list(self.source[subset.indices])
        return self.collate(subset.__getitems__(list(range(len(subset)))))

    def subset(self, index: Tensor) -> Rows:
        if self.loader is None:
            return super().subset(index)
        subset = self._subset(index)
        return _DatasetRows(subset, self.schema, similar_loader(self.loader, subset, shuffle=False))

    def _read(self, limit: RowLimit) -> Iterator[Any]:
        return super()._read(limit) if self.loader is None else iter(self.loader)

    def for_training(self, index: Tensor) -> Any:
        subset = self._subset(index)
        return subset if self.loader is None else similar_loader(self.loader, subset, shuffle=True)


class _Stream(Samples):
    """A loader or an ``IterableDataset``, read in its own order."""

    def __init__(self, source: Any, schema: Schema, every: slice = slice(None)) -> None:
        super().__init__(source, schema)
        self.loader = source if isinstance(source, DataLoader) else None
        self.every = every
        self.has_fixed_shape = self.loader is None or self.loader.collate_fn is default_collate

    def _read(self, limit: RowLimit) -> Iterator[Any]:
        batches = self._collate(limit) if self.loader is None else self.loader
        return islice(batches, self.every.start, None, self.every.step)

    def _collate(self, limit: RowLimit) -> Iterator[Any]:
        samples = iter(self.source)
        if head := list(islice(samples, 1)):
            size = min(limit(_sample_size(default_collate(head))), _MAX_COLLATED_ROWS)
            samples = chain(head, samples)
            while group := list(islice(samples, size)):
                yield default_collate(group)

    def indexed(self) -> Rows:
        if self.loader is not None and is_indexed(self.loader):
            return _DatasetRows(self.loader.dataset, self.schema, self.loader)
        batches = list(self._read(lambda _: _MAX_COLLATED_ROWS))
        return _Loaded(
            concatenate(batches) if batches else torch.empty(0), self.schema, self.loader
        )

    def shard(self, rank: int, n_ranks: int) -> Samples:
        if self.loader is not None and is_indexed(self.loader):
            return super().shard(rank, n_ranks)
        return _Stream(self.source, self.schema, slice(rank, None, n_ranks))


def _is_structured(sample: Any) -> bool:
    is_pair = isinstance(sample, tuple) and bool(sample) and getattr(sample[0], "ndim", 0) > 0
    return is_pair or isinstance(sample, Mapping)


def read_samples(x: Any, schema: Schema, *, in_order: bool) -> Samples:
    """Wrap ``x``. With ``in_order``, results will be matched to its rows by position."""
    if isinstance(x, DataLoader):
        if in_order:
            check_keeps_order(x)
        return _Stream(x, schema)
    if isinstance(x, IterableDataset):
        return _Stream(x, schema)
    if isinstance(x, list) and x and _is_structured(x[0]):
        return _DatasetRows(x, schema)
    if isinstance(x, list | tuple | int | float) or hasattr(x, "__array__"):
        return _Table(x, schema)
    if hasattr(x, "toarray"):
        raise TypeError("x must be dense, got a sparse matrix. Pass x.toarray().")
    if hasattr(x, "__getitem__") and hasattr(x, "__len__") and not isinstance(x, str | Mapping):
        return _DatasetRows(x, schema)
    raise TypeError(
        "x must be a tensor, an array, a list, a DataFrame, a Dataset or a DataLoader, "
        f"got {type(x).__name__}"
    )


def read_calibration_samples(x: Any, schema: Schema, *, in_order: bool) -> Samples:
    if isinstance(x, DataLoader):
        check_no_repeats(x)
    return read_samples(x, schema, in_order=in_order)


def read_one_sample(sample: Any, schema: Schema) -> Samples:
    """Wrap one sample as a batch of one."""
    if schema.columns is not None and (isinstance(sample, Mapping) or is_pandas(sample)):
        import pandas

        is_frame = isinstance(sample, pandas.DataFrame)
        samples = _Table(sample if is_frame else pandas.DataFrame([dict(sample)]), schema)
    elif _is_structured(sample):
        return _DatasetRows([sample], schema)
    else:
        values = as_tensor(sample, "sample")
        is_batch = schema.shape is not None and values.dim() == len(schema.shape) + 1
        if values.dim() == 0 and schema.shape == [1]:
            values = values[None]
        samples = _Table(values if is_batch else values[None], schema)
    if samples.length != 1:
        raise ValueError(f"sample must be one sample, got a batch of {samples.length}")
    return samples
