"""Datasets with an index, alone or through a loader."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, Subset, TensorDataset, default_collate

from .batches import Batch
from .loaders import distinct_rows, similar_loader
from .samples import RowLimit, Rows
from .schema import Schema


class DatasetRows(Rows):
    def __init__(
        self, dataset: Any, schema: Schema, loader: DataLoader[object] | None = None
    ) -> None:
        super().__init__(dataset, schema)
        self.dataset, self.loader = dataset, loader
        self.rows = range(len(dataset)) if loader is None else distinct_rows(loader)
        self.collate = default_collate if loader is None else loader.collate_fn
        self.has_fixed_shape = self.collate is default_collate
        self.length = len(self.rows)

    def _subset(self, index: Tensor) -> Subset[object]:
        return Subset(self.dataset, [self.rows[position] for position in index.tolist()])

    def take(self, index: Tensor) -> Batch:
        subset = self._subset(index)
        if type(self.dataset) is TensorDataset and self.has_fixed_shape:
            return list(self.dataset[subset.indices])
        return self.collate(subset.__getitems__(list(range(len(subset)))))

    def subset(self, index: Tensor) -> Rows:
        if self.loader is None:
            return super().subset(index)
        subset = self._subset(index)
        return DatasetRows(subset, self.schema, similar_loader(self.loader, subset, shuffle=False))

    def _read(self, limit: RowLimit) -> Iterator[Batch]:
        return super()._read(limit) if self.loader is None else iter(self.loader)

    def for_training(self, index: Tensor) -> Batch:
        subset = self._subset(index)
        return subset if self.loader is None else similar_loader(self.loader, subset, shuffle=True)
