"""Tensors, arrays and lists of numbers."""

from typing import cast

import numpy as np
from torch import Tensor

from .._base.containers import as_tensor, like
from .._base.types import Array
from .batches import Batch
from .samples import RowLimit, Rows, sample_size
from .schema import Schema


class ArrayRows(Rows):
    """An array is converted batch by batch, so it may be memory-mapped or a view of windows."""

    def __init__(self, source: object, schema: Schema, values: object = None) -> None:
        """``values`` are the numbers, where ``source`` only tells how to present results."""
        super().__init__(source, schema)
        values = source if values is None else values
        is_lazy = isinstance(values, np.ndarray) and values.dtype.kind in "biuf"
        self.values = cast(Array, values) if is_lazy else as_tensor(values, "x").detach()
        if self.values.ndim == 0:
            raise ValueError("x must have one row a sample, got a scalar")
        self.length, *shape = self.values.shape
        if self.length:
            schema.see_shape(shape)

    @property
    def width(self) -> int:
        return sample_size(self.values)

    def take(self, index: Tensor) -> Tensor:
        if isinstance(self.values, Tensor):
            return self.values[index.to(self.values.device)]
        return as_tensor(self.values[index.numpy()], "x")

    def whole(self, limit: RowLimit) -> Batch | None:
        if self.schema.packing != 0 or not 0 < self.length <= limit(self.width):
            return None
        batch = as_tensor(self.values, "x")
        if batch.dtype != self.schema.dtype:
            self._see_values(batch)
        return batch

    def present(self, result: Tensor) -> object:
        return like(result, self.source)

    def _take_range(self, start: int, stop: int) -> Tensor:
        return as_tensor(self.values[start:stop], "x")
