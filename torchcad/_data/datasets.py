"""Datasets with an index, alone or through a loader."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import tee
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Subset, TensorDataset, default_collate

from .._base.numerics import CPU
from .batches import Batch, batch_length, concatenate
from .collation import check_not_transposed, collate_samples
from .loaders import batch_size_of, loader_of_batches, training_loader
from .samples import RowLimit, Rows, numbers_in
from .schema import Schema

_WORTH_WORKERS = 32  # fewer rows are read before workers would have started


class DatasetRows(Rows):
    runs_user_code = True
    places: dict[int, int] | None = None  # where a loader that keeps an order gives each row

    def __init__(
        self,
        dataset: Any,
        schema: Schema,
        loader: DataLoader[object] | None = None,
        rows: Sequence[int] | None = None,
    ) -> None:
        """``rows`` are those of the dataset that count; all by default."""
        super().__init__(dataset, schema)
        self.dataset, self.loader = dataset, loader
        self.rows = range(len(dataset)) if rows is None else rows
        self.collate = collate_samples if loader is None else loader.collate_fn
        self.has_fixed_shape = self.collate in (collate_samples, default_collate)
        self.length = len(self.rows)
        self.has_workers = loader is not None and loader.num_workers > 0

    def take(self, index: Tensor) -> Batch:
        subset = self._subset(index)
        if type(self.dataset) is TensorDataset and self.has_fixed_shape:
            return list(self.dataset[subset.indices])
        batch = self.collate(subset.__getitems__(list(range(len(subset)))))
        self._check_count(batch_length(batch), len(index))
        return check_not_transposed(batch, self.loader)

    def take_each(self, indices: Iterable[Tensor], seed: int = 0) -> Iterator[Batch]:
        if self.loader is None or not (self.has_workers or self.loader.pin_memory):
            return super().take_each(indices)
        return self._loaded(self.loader, (self._subset(x).indices for x in indices), seed)

    def numbers(self, index: Tensor) -> Tensor | None:
        if self.loader is None or not self.has_workers or not self.has_fixed_shape:
            return super().numbers(index)
        if len(index) <= _WORTH_WORKERS:
            return super().numbers(index)
        parts = index.tensor_split(self.loader.num_workers)
        return numbers_in(concatenate(list(self.take_each(part for part in parts if len(part)))))

    def subset(self, index: Tensor) -> Rows:
        return DatasetRows(self.dataset, self.schema, self.loader, self._subset(index).indices)

    def collated(self) -> Rows | None:
        return None if self.has_fixed_shape else self

    def positions(self, index: Tensor) -> Tensor:
        """In the loader's own order; in the dataset's, if the loader shuffles."""
        if self.loader is None or isinstance(self.rows, range):
            return index
        rows = self._subset(index).indices
        rows = rows if self.places is None else [self.places[row] for row in rows]
        return torch.tensor(rows, dtype=torch.int64, device=CPU)

    def for_training(self, index: Tensor) -> Batch:
        subset = self._subset(index)
        return subset if self.loader is None else training_loader(self.loader, subset)

    def _subset(self, index: Tensor) -> Subset[object]:
        return Subset(self.dataset, [self.rows[position] for position in index.tolist()])

    def _read(self, limit: RowLimit) -> Iterator[Batch]:
        if self.loader is None:
            yield from super()._read(limit)
            return
        size = batch_size_of(self.loader)
        parts = [self.rows[start : start + size] for start in range(0, self.length, size)]
        yield from self._loaded(self.loader, parts, None)

    def _loaded(
        self, loader: DataLoader[object], parts: Iterable[Sequence[int]], seed: int | None
    ) -> Iterator[Batch]:
        wanted, again = tee(map(list, parts))
        for rows, batch in zip(again, loader_of_batches(loader, wanted, seed), strict=True):
            self._check_count(batch_length(batch), len(rows))
            yield check_not_transposed(batch, loader)

    def _check_count(self, found: int | None, expected: int) -> None:
        if found not in (None, expected):
            raise ValueError(
                f"the loader's collate_fn made {found} rows of {expected} samples, so rows cannot "
                "be told apart by their index. Drop or add samples in the dataset instead."
            )
