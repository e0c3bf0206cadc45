"""One step's readings as an array, with their series and their times."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from torch import Tensor

from .._base.containers import as_tensor, is_missing, is_pandas, to_numpy
from .._base.types import Array
from .._data.names import plain_label
from .._data.tables import column_names, is_table, split_off, table_of, table_values, with_columns
from ._times import read_time, read_times


class Readings(NamedTuple):
    values: Array  # one row for each series
    series: list[Hashable]  # None names the only one
    times: Any  # as numbers: one for all series, or one for each; None if none were given
    is_clock: bool
    shown: Any  # the times as they were given
    offsets: Any = math.nan  # theirs from UTC; NaN without a zone

    def time_of(self, row: int) -> object:
        return self.shown[row] if isinstance(self.times, np.ndarray) else self.shown


def _is_several(value: object) -> bool:
    if value is None or isinstance(value, str | int | tuple):
        return False
    return isinstance(value, list | range) or (hasattr(value, "__len__") and np.ndim(value) > 0)  # type: ignore[arg-type]


def read_readings(
    reading: Any, time: Any, series: Any, columns: Sequence[Hashable] | None, shape: list[int]
) -> Readings:
    """``columns`` are the fitted ones, and ``shape`` is that of one series' reading."""
    if not isinstance(reading, np.ndarray | Tensor):
        reading, time, series = _by_name(reading, time, series, columns)
    values = reading if type(reading) is np.ndarray and reading.dtype.kind in "biuf" else None
    values = to_numpy(as_tensor(reading, "reading")) if values is None else values
    names = (
        _names(series)
        if _is_several(series)
        else [series if series is None else plain_label(series)]
    )
    expected = (len(names), *shape)
    if [size for size in values.shape if size != 1] != [size for size in expected if size != 1]:
        raise ValueError(
            f"reading must have the shape {expected if _is_several(series) else tuple(shape)}, got "
            f"{values.shape}. Pass one step at a time. For several series, pass a row for each, "
            "and their names as series=."
        )
    if time is None:
        return Readings(values.reshape(expected), names, None, False, None)
    if not _is_several(time):
        number, is_clock, offset = read_time(time)
        return Readings(values.reshape(expected), names, number, is_clock, time, offset)
    times = read_times(time)
    if len(times.numbers) != len(names):
        raise ValueError(f"time must be one time, or one for each of {len(names):,} series")
    offsets = math.nan if times.offsets is None else times.offsets
    return Readings(values.reshape(expected), names, *times[:3], offsets)


def _names(series: Any) -> list[Hashable]:
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(series, method):
            return list(getattr(series, method)())
    names = list(series)
    return names if set(map(type, names)) <= {int, str} else list(map(plain_label, names))


def _by_name(
    reading: Any, time: Any, series: Any, columns: Sequence[Hashable] | None
) -> tuple[object, object, object]:
    """The fitted columns of a row or a table. ``time`` and ``series`` may name others of it."""
    if isinstance(reading, list) and reading and isinstance(reading[0], Mapping):
        reading = table_of({name: [row.get(name) for row in reading] for name in reading[0]})
    if is_table(reading):
        if _are_columns(series, column_names(reading)):
            parts = [_names(split_off(reading, name, "series")[1]) for name in series]
            kept = [name for name in column_names(reading) if name not in series]
            reading, series = with_columns(reading, kept), list(zip(*parts, strict=True))
        keys = []
        for argument, key in (("time", time), ("series", series)):
            if isinstance(key, str) and key in column_names(reading):
                reading, key = split_off(reading, key, argument)
            keys.append(key)
        if columns is not None:
            _check_has(column_names(reading), columns)
            reading = with_columns(reading, columns)
        return table_values(reading, "reading"), keys[0], keys[1]
    if is_pandas(reading) or hasattr(reading, "_asdict"):
        reading = reading.to_dict() if is_pandas(reading) else reading._asdict()
    if not isinstance(reading, Mapping):
        return reading, time, series
    cells = dict(reading)
    if _are_columns(series, list(cells)):
        series = tuple(cells.pop(name) for name in series)
    time, series = (cells.pop(x, x) if isinstance(x, str) else x for x in (time, series))
    _check_has(list(cells), columns or ())
    values = [math.nan if is_missing(cells[name]) else cells[name] for name in columns or cells]
    return values, time, series


def _are_columns(series: object, names: Sequence[Hashable]) -> bool:
    """Whether ``series`` lists several columns, as ``by`` of ``windows`` may."""
    is_list = isinstance(series, list) and len(series) > 1
    return is_list and all(isinstance(x, str) and x in names for x in cast(list[object], series))


def _check_has(names: Sequence[Hashable], columns: Sequence[Hashable]) -> None:
    if missing := [name for name in columns if name not in names]:
        raise ValueError(
            f"reading lacks the columns {missing[:20]}. For a value that is missing, pass NaN."
        )
