"""Tensors, arrays, lists of numbers and DataFrames."""

import numpy as np
from torch import Tensor

from .._base.containers import as_tensor, is_pandas, like
from .samples import Rows
from .schema import Schema


class ArrayRows(Rows):
    """A tensor or an array. An array is converted batch by batch, so it may be memory-mapped."""

    def __init__(self, source: object, schema: Schema) -> None:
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

    def present(self, result: Tensor) -> object:
        return like(result, self.source)
