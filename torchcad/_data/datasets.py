"""Datasets with an index, alone or through a loader."""

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Subset, TensorDataset, default_collate

from .batches import Batch, batch_length
from .collation import check_not_transposed, collate_samples
from .loaders import similar_loader
from .samples import RowLimit, Rows
from .schema import Schema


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

    def take(self, index: Tensor) -> Batch:
        subset = self._subset(index)
        if type(self.dataset) is TensorDataset and self.has_fixed_shape:
            return list(self.dataset[subset.indices])
        batch = self.collate(subset.__getitems__(list(range(len(subset)))))
        self._check_count(batch_length(batch), len(index))
        return check_not_transposed(batch, self.loader)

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
        return torch.tensor(rows, dtype=torch.int64)

    def for_training(self, index: Tensor) -> Batch:
        subset = self._subset(index)
        return subset if self.loader is None else similar_loader(self.loader, subset, shuffle=True)

    def _subset(self, index: Tensor) -> Subset[object]:
        return Subset(self.dataset, [self.rows[position] for position in index.tolist()])

    def _read(self, limit: RowLimit) -> Iterator[Batch]:
        if self.loader is None:
            yield from super()._read(limit)
            return
        loader = similar_loader(self.loader, Subset(self.dataset, self.rows), shuffle=False)
        for start, batch in zip(count(0, loader.batch_size or 1), loader):
            self._check_count(batch_length(batch), min(loader.batch_size or 1, self.length - start))
            yield check_not_transposed(batch, self.loader)

    def _check_count(self, found: int | None, expected: int) -> None:
        if found not in (None, expected):
            raise ValueError(
                f"the loader's collate_fn made {found} rows of {expected} samples, so rows cannot "
                "be told apart by their index. Drop or add samples in the dataset instead."
            )
