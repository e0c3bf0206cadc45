"""Sliding windows over one series or many, without a copy of each window."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from .._base.checks import check_integer
from .._base.containers import (
    as_column,
    as_tensor,
    index_of,
    is_pandas,
    matched_to_rows,
    table_library,
    to_numpy,
)
from .._base.numerics import sent_to, to_device
from .._base.types import Array, ArrayInput, Record
from .._base.warnings import warn
from .._data.arrays import ArrayRows
from .._data.labels import as_names, read_labels
from .._data.samples import SampleSource
from .._data.schema import Schema
from .._data.tables import column_names, is_table, split_off, table_values, without_stored_index
from .._data.timeline import Timeline, numbered_stretches
from ._cutting import keyed_layout, plain_layout, times_in
from ._layout import Layout

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


@dataclass(frozen=True, eq=False)
class Windows(SampleSource):
    """The windows of a table, which keep its names. Slice them like an array.

    Attributes:
        index: The label of each window's last row, if the table had a pandas index.
        columns: The table's column names; None for a single column.
    """

    view: Array | Tensor = field(repr=False)  # a window at every row
    layout: Layout = field(repr=False)
    index: pd.Index | None
    columns: list[Hashable] | None
    library: str | None = field(default=None, repr=False)

    def __setstate__(self, attributes: Record) -> None:
        if "values" in attributes:  # release 0.2 held the windows alone
            view = attributes["view"] = attributes.pop("values")
            attributes["layout"] = Layout(view.shape[1], range(len(view)), len(view))
        vars(self).update(attributes)

    @property
    def values(self) -> Any:
        """Shape ``(count, length, columns)``. A read-only view, unless windows were left out."""
        return _taken_windows(self, slice(None))

    @property
    def series(self) -> Array | None:
        """Each window's series, if ``by`` was given."""
        codes, names = self.layout.series, self.layout.names
        return None if codes is None or names is None else np.fromiter(names, object)[codes]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.view.shape[1:])

    def as_samples(self, schema: Schema) -> WindowRows:
        return WindowRows(self, schema)

    def __len__(self) -> int:
        return len(self.layout.starts)

    def __array__(self, dtype: None = None, copy: bool | None = None) -> Array:
        values = to_numpy(self.values) if isinstance(self.view, Tensor) else self.values
        return np.array(values, dtype) if copy else np.asarray(values, dtype)

    def __getitem__(self, rows: Any) -> Any:
        if not isinstance(rows, slice | tuple) and np.ndim(rows) == 0 and rows not in (None, ...):
            return self.view[self.layout.starts[rows]]
        if not isinstance(rows, slice) and (isinstance(rows, tuple) or np.ndim(rows) != 1):
            return self.values[rows]
        rows = rows if isinstance(rows, slice) else np.asarray(rows, None if len(rows) else int)
        index = None if self.index is None else self.index[rows]
        return replace(self, layout=self.layout[rows], index=index)


def _taken_windows(source: Windows, part: slice) -> Any:
    starts = source.layout.starts[part]
    if isinstance(starts, range) and starts.step > 0:
        return source.view[starts.start : starts.stop : starts.step]
    return source.view[np.asarray(starts, dtype=np.int64)]


@overload
def windows(series: Tensor, length: int, stride: int = 1) -> Tensor: ...  # type: ignore[overload-overlap]
@overload
def windows(series: ArrayInput, length: int, stride: int = 1) -> Array: ...  # type: ignore[overload-overlap]
@overload
def windows(
    series: pd.DataFrame | pd.Series | pl.DataFrame | pl.Series, length: int, stride: int = 1
) -> Windows: ...
@overload
def windows(
    series: object,
    length: int,
    stride: int = 1,
    *,
    time: object = None,
    by: object = None,
    max_gap: object = None,
    skip_missing: bool = False,
) -> Windows: ...
def windows(
    series: object,
    length: int,
    stride: int = 1,
    *,
    time: object = None,
    by: object = None,
    max_gap: object = None,
    skip_missing: bool = False,
) -> object:
    """Cut a series into sliding windows: ``(T, ...) -> (count, length, ...)``, without a copy.

    Neighbouring windows overlap, so fit on them with ``Split(shuffle=False, gap=length)``. With the
    keywords, no window spans two series, a break or a missing value. The windows then come series
    after series, each in time order.

    Args:
        series: A tensor, array, list, table or Series, with one row for each step.
        length: The steps in a window.
        stride: The steps from one window's start to the next one's.
        time: The column or index level with the times, or the times themselves. Rows are sorted by
            them. Text must be in ISO format. By default a pandas index of times is used.
        by: The column or index level that names each row's series, or the names themselves. A list
            of several columns gives tuples. The rows of different series may be interleaved.
        max_gap: A longer time from one row to the next is a break: a duration such as ``"5min"``,
            or a number if the times are numbers. Without it, breaks only get a warning.
        skip_missing: Leave out the windows that hold a missing value.

    Returns:
        A view of a tensor or array. For a table or Series, or with any keyword, an object that
        also keeps the column names, and knows each window's series and last row. Rows that are
        unsorted or of mixed types are first copied once.

    Example:
        >>> import torch
        >>> windows(torch.arange(5), 3).tolist()
        [[0, 1, 2], [1, 2, 3], [2, 3, 4]]
        >>> windows(torch.arange(5), 2, by=list("ababa")).values.tolist()
        [[0, 2], [2, 4], [1, 3]]
    """
    length, stride = check_integer(length, "length"), check_integer(stride, "stride")
    is_plain = time is None and by is None and max_gap is None and not skip_missing
    index, library = index_of(series), table_library(series)
    features, (time, by) = _without_keys(series, time=time, by=by)
    values = _values(features)
    if values.ndim == 0 or len(values) < length:
        steps = len(values) if values.ndim else "a scalar"
        raise ValueError(f"series must have at least length={length} steps, got {steps}")
    columns = column_names(features) if is_table(features) else None
    _check_columns(values, columns or [], skip_missing)
    if is_plain:
        layout = plain_layout(len(values), length, stride, index)
    else:
        is_missing = _missing_rows(values) if skip_missing else np.zeros(len(values), dtype=bool)
        time = times_in(index, needed=max_gap is not None) if time is None else time
        layout = keyed_layout(is_missing, length, stride, time, by, max_gap)
    if layout.order is not None:
        values = values[layout.order]
    view = _slide(values, length)
    if is_plain and index is None and library is None:
        return view[::stride]
    labels = None if index is None else index[layout.last_rows()]
    return Windows(view, layout, labels, columns, library)


def _slide(values: Tensor | Array, length: int) -> Tensor | Array:
    if isinstance(values, Tensor):
        return values.unfold(0, length, 1).movedim(-1, 1)
    return np.moveaxis(sliding_window_view(values, length, axis=0), -1, 1)


def _without_keys(series: Any, **keys: Any) -> tuple[object, list[Any]]:
    """The table without the columns that ``keys`` name, and each key's value for every row."""
    found: list[Any] = []
    for argument, key in keys.items():
        is_names = isinstance(key, list) and is_table(series) and len(key) < len(series)
        if key is None or not (is_names or isinstance(key, str | int | tuple)):
            found.append(matched_to_rows(key, series, argument))
            continue
        columns = []
        for name in key if is_names else [key]:
            series, column = split_off(series, name, argument)
            columns.append(column)
        if len(columns) > 1:
            labels = (np.asarray(as_names(read_labels(x, (len(x),), argument))) for x in columns)
            columns = [list(zip(*labels, strict=True))]
        found.append(columns[0])
    return without_stored_index(series) if is_table(series) else series, found


def _values(series: object) -> Tensor | Array:
    if isinstance(series, Tensor):
        return series
    if not is_table(series) or is_pandas(series):
        array = np.asanyarray(series)
        if array.dtype.kind in "biuf" and not np.ma.is_masked(array):
            return array
    if not is_table(series):
        return to_numpy(as_tensor(series, "series"))
    cure = (
        "Name a column of times with time= and one of series with by=. Convert numbers, as with "
        "pd.to_numeric, and drop other text."
    )
    return to_numpy(as_tensor(table_values(series, "series", cure), "series"))


def _check_columns(values: Any, columns: list[Hashable], skip_missing: bool) -> None:
    """For what a CSV file adds: a comma at the end of each line, and the numbers of the rows."""
    if skip_missing and columns and (is_empty := (values != values).all(0)).any():
        raise ValueError(f"series has no value in column {columns[is_empty.argmax()]!r}. Drop it.")
    if columns[:1] == ["Unnamed: 0"]:
        warn(
            "The column 'Unnamed: 0' is taken for a sensor, but seems to be an index that to_csv "
            "wrote. Drop it, or read the file with index_col=0."
        )


def _missing_rows(values: Any) -> Array:
    is_nan = (values != values).reshape(len(values), -1).any(1)
    return to_numpy(is_nan) if isinstance(is_nan, Tensor) else np.asarray(is_nan)


class WindowRows(ArrayRows):
    def __init__(self, source: Windows, schema: Schema) -> None:
        self.windows = source
        self.order = None if source.columns is None else schema.column_order(source.columns)
        schema = schema if source.columns is None else schema.with_columns(source.columns)
        super().__init__(source, schema, source.view)
        self.length = len(source)

    @property
    def index(self) -> pd.Index | None:
        return self.windows.index

    @property
    def series(self) -> Tensor | None:
        codes = self.windows.layout.series
        return None if codes is None else torch.from_numpy(codes)

    def timeline(self) -> Timeline:
        layout = self.windows.layout
        return Timeline(
            stretches=numbered_stretches(torch.from_numpy(np.logical_not(layout.follows_on()))),
            series=self.series,
            names=layout.names,
            window=(layout.length, layout.stride),
            is_clock=layout.is_clock,
            step=layout.step,
            max_gap=layout.max_gap,
        )

    def take(self, index: Tensor) -> Tensor:
        starts = self.windows.layout.starts
        if isinstance(starts, range):
            return self._reordered(super().take(starts.start + index * starts.step))
        own = self._starts if index.device == self._starts.device else torch.from_numpy(starts)
        return self._reordered(super().take(own[index]))

    @cached_property
    def _starts(self) -> Tensor:
        return sent_to(torch.from_numpy(np.asarray(self.windows.layout.starts)), self.index_device)

    def present(self, result: Tensor) -> object:
        if isinstance(self.windows.view, Tensor):
            return to_device(result, self.windows.view.device)
        if result.dim() > 1:
            return to_numpy(result)[
                ..., slice(None) if self.order is None else np.argsort(self.order)
            ]
        return as_column(to_numpy(result), self.windows.library, self.index)

    def _take_range(self, start: int, stop: int) -> Tensor:
        return self._reordered(as_tensor(_taken_windows(self.windows, slice(start, stop)), "x"))

    def _reordered(self, batch: Tensor) -> Tensor:
        return batch if self.order is None else batch[..., self.order]
