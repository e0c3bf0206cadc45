"""Tensors, arrays and lists of numbers."""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import as_tensor, like
from .._base.numerics import CPU, sent_to
from .._base.types import Array
from .samples import Rows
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
            self.schema = schema.with_shape(shape)

    @property
    def width(self) -> int:
        return max(math.prod(self.values.shape[1:]), 1)

    @property
    def index_device(self) -> torch.device:
        return self.values.device if isinstance(self.values, Tensor) else CPU

    def take(self, index: Tensor) -> Tensor:
        if isinstance(self.values, Tensor):
            return self.values[sent_to(index, self.values.device)]
        return as_tensor(self.values[index.numpy()], "x")

    def present(self, result: Tensor) -> object:
        return like(result, self.source)

    def _take_range(self, start: int, stop: int) -> Tensor:
        is_whole = stop - start == self.length
        return as_tensor(self.values if is_whole else self.values[start:stop], "x")
