"""Sliding windows over a series, without a copy."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from .._base.checks import check_integer
from .._base.containers import as_column, as_tensor, index_of, is_pandas, table_library, to_numpy
from .._base.types import Array, ArrayInput
from .arrays import ArrayRows
from .schema import Schema
from .tables import column_names, is_table, table_values, without_stored_index

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows of a table, which keep its names. Slice them like an array.

    Attributes:
        values: A read-only view of shape ``(count, length, columns)``.
        index: The label of each window's last row, if the table had a pandas index.
        columns: The table's column names; None for a single column.
    """

    values: Array = field(repr=False)
    index: pd.Index | None
    columns: list[Hashable] | None
    library: str | None = field(default=None, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: None = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    def __getitem__(self, rows: Any) -> Any:
        values = self.values[rows]
        if isinstance(rows, tuple) or values.ndim != self.values.ndim:
            return values
        return replace(self, values=values, index=None if self.index is None else self.index[rows])


@overload
def windows(series: Tensor, length: int, stride: int = 1) -> Tensor: ...
@overload
def windows(series: ArrayInput, length: int, stride: int = 1) -> Array: ...
@overload
def windows(
    series: pd.DataFrame | pd.Series | pl.DataFrame | pl.Series, length: int, stride: int = 1
) -> Windows: ...
def windows(series: object, length: int, stride: int = 1) -> object:
    """Cut a series into sliding windows: ``(T, ...) -> (count, length, ...)``, without a copy.

    Window ``i`` covers steps ``i * stride`` to ``i * stride + length - 1``. Neighbours overlap, so
    fit on them with ``Split(shuffle=False, gap=length)``.

    Args:
        series: A tensor, array, list, table or Series, with time along its first dimension.
        length: The steps in a window.
        stride: The steps from one window's start to the next one's.

    Returns:
        A view of a tensor or array. For a table or Series, a view that keeps its column names and
        labels each window by its last row; a table of mixed types is first copied once.

    Example:
        >>> import torch
        >>> windows(torch.arange(5), 3).tolist()
        [[0, 1, 2], [1, 2, 3], [2, 3, 4]]
    """
    length, stride = check_integer(length, "length"), check_integer(stride, "stride")
    series = without_stored_index(series) if is_table(series) else series
    values = _values(series)
    if values.ndim == 0 or len(values) < length:
        steps = len(values) if values.ndim else "a scalar"
        raise ValueError(f"series must have at least length={length} steps, got {steps}")
    if isinstance(values, Tensor):
        return values.unfold(0, length, stride).movedim(-1, 1)
    view = np.moveaxis(sliding_window_view(values, length, axis=0)[::stride], -1, 1)
    if not (is_pandas(series) or table_library(series)):
        return view
    index = None if (labels := index_of(series)) is None else labels[length - 1 :: stride]
    return Windows(
        view, index, column_names(series) if is_table(series) else None, table_library(series)
    )


def _values(series: object) -> Tensor | Array:
    if isinstance(series, Tensor):
        return series
    if not is_table(series) or is_pandas(series):
        array = np.asanyarray(series)
        if array.dtype.kind in "biuf" and not np.ma.is_masked(array):
            return array
    return to_numpy(as_tensor(table_values(series) if is_table(series) else series, "series"))


class WindowRows(ArrayRows):
    def __init__(self, source: Windows, schema: Schema) -> None:
        self.windows = source
        self.order = None if source.columns is None else schema.column_order(source.columns)
        schema = schema if source.columns is None else schema.with_columns(source.columns)
        super().__init__(source, schema, source.values)

    @property
    def index(self) -> pd.Index | None:
        return self.windows.index

    def take(self, index: Tensor) -> Tensor:
        return self._reordered(super().take(index))

    def present(self, result: Tensor) -> object:
        return as_column(to_numpy(result), self.windows.library, self.index)

    def _take_range(self, start: int, stop: int) -> Tensor:
        return self._reordered(super()._take_range(start, stop))

    def _reordered(self, batch: Tensor) -> Tensor:
        return batch if self.order is None else batch[..., self.order]
