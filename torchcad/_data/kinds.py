"""Columns of any type as one float64 a cell. Nothing is learned here, and NaN is a gap.

A label becomes a number that only serves to tell it from others. A date becomes its distance in
days from the first date column with few gaps, since the date itself is new in every batch.
"""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from hashlib import blake2b
from typing import TYPE_CHECKING, Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from .._base.containers import is_missing, is_number_or_missing
from .._base.types import Array
from .._base.warnings import warn
from .misread import misreading
from .schema import Kind, Schema

if TYPE_CHECKING:
    Column = nw.Series[Any]

_MICROSECOND = dt.timedelta(microseconds=1)
_DAY = dt.timedelta(days=1) // _MICROSECOND
_EPOCH = dt.datetime(1970, 1, 1)
_FEW_GAPS = 0.1  # of a date column, with which it still serves as the origin of the others
_HASH_BYTES = 6  # a float64 holds them exactly
_IN_WORDS: dict[Kind, str] = {
    "number": "numbers",
    "code": "booleans or numbered categories",
    "text": "text",
    "date": "dates without a time zone",
    "zoned date": "dates with a time zone",
    "duration": "durations or times of day",
}


class _Read(NamedTuple):
    kind: Kind | None  # None if all cells are missing
    values: Array  # times are in microseconds, so that their differences are exact
    labels: Sequence[object] = ()  # the distinct ones, of text


def read_cells(
    columns: Sequence[Column], schema: Schema, library: str | None
) -> tuple[Array, Schema]:
    """Shape ``(rows, columns)``, and the schema with the kinds of the columns, if it had none."""
    cells, kinds = np.empty((len(columns[0]), len(columns))), schema.kinds
    found: list[Kind] = []
    for position, (name, column) in enumerate(zip(schema.columns or (), columns, strict=True)):
        read = _read(column, name)
        if kinds is not None:
            _check_kind(read, kinds[position], name, library)
        elif column.dtype not in (nw.Categorical, nw.Enum):
            _warn_if_misread(read, name, library)
        found.append(kinds[position] if kinds else read.kind or "empty")
        # Of a column that was empty, it only matters that there is a value now.
        is_empty = found[-1] == "empty"
        cells[:, position] = np.where(np.isnan(read.values), np.nan, 0) if is_empty else read.values
    dates = [at for at, kind in enumerate(found) if kind in ("date", "zoned date")]
    origin = schema.date_origin
    if dates:
        if origin is None:  # its gaps become gaps of all the other dates
            origin = dates[np.isnan(cells[:, dates]).mean(0).clip(_FEW_GAPS).argmin()]
        cells[:, dates] -= cells[:, [origin]]
    cells[:, [*dates, *(at for at, kind in enumerate(found) if kind == "duration")]] /= _DAY
    return cells, replace(schema, kinds=found, date_origin=origin)


def _warn_if_misread(read: _Read, name: Hashable, library: str | None) -> None:
    if found := misreading(name, read.labels, library):
        warn(
            f"The column {name!r} holds {found} As it is, each value counts as a label, without "
            "order or size. If that is meant, give the column a categorical dtype."
        )


def _check_kind(read: _Read, fitted: Kind, name: Hashable, library: str | None) -> None:
    if (
        fitted == "empty"
        or read.kind in (None, fitted)
        or {read.kind, fitted} == {"number", "code"}
    ):
        return
    if fitted == "text":
        cure = "Read it as text, as with dtype=str in read_csv."
    elif found := misreading(name, read.labels, library):
        cure = f"It holds {found}"
    elif read.labels:
        cure = f"Convert or blank values such as {read.labels[0]!r}."
    else:
        cure = "Convert it."
    raise TypeError(
        f"the column {name!r} of x must hold {_IN_WORDS[fitted]}, as it did in the normal data, "
        f"got {_IN_WORDS[read.kind or fitted]}. {cure}"
    )


def _read(column: Column, name: Hashable) -> _Read:
    dtype = column.dtype
    kind: Kind
    if dtype.is_numeric() or dtype == nw.Boolean:
        kind, numbers = "code" if dtype == nw.Boolean else "number", column
    elif isinstance(dtype, nw.Datetime):
        kind, numbers = "zoned date" if dtype.time_zone else "date", column.dt.timestamp("us")
    elif dtype == nw.Duration:
        kind, numbers = "duration", column.dt.total_microseconds()
    else:
        return _read_objects(column, name)
    values = _as_floats(numbers)
    return _Read(None if np.isnan(values).all() else kind, values)


def _as_floats(column: Column) -> Array:
    if not column.dtype.is_integer():
        return np.asarray(column.cast(nw.Float64()).to_numpy(), dtype=np.float64)
    # Arrow refuses to round large integers, such as ids and times.
    values = np.asarray(column.fill_null(0).to_numpy(), dtype=np.float64)
    return np.where(np.asarray(column.is_null().to_numpy(), dtype=bool), np.nan, values)


def _read_objects(column: Column, name: Hashable) -> _Read:
    """Each distinct value is looked at once."""
    entries = column.to_list()
    try:
        numbers = dict.fromkeys(entries, math.nan)
    except TypeError:
        raise TypeError(
            f"the column {name!r} of x must hold one value a cell, got lists or records. Drop it, "
            "or spread it over several columns."
        ) from None
    distinct = [x for x in numbers if not (is_missing(x) or (isinstance(x, str) and not x))]
    kinds = {_kind_of(x) for x in distinct}
    kind: Kind | None = "text" if len(kinds) > 1 else next(iter(kinds), None)
    if kind == "number" and column.dtype in (nw.Categorical, nw.Enum):
        kind = "code"
    labels = [x if isinstance(x, str) else str(x) for x in distinct] if kind == "text" else []
    found = map(_label_number, labels) if labels else map(_as_number, distinct)
    numbers.update(zip(distinct, found, strict=True))
    return _Read(kind, np.fromiter(map(numbers.get, entries), np.float64, len(entries)), labels)


def _kind_of(value: object) -> Kind:
    if isinstance(value, str):
        return "text"
    if isinstance(value, bool | np.bool_):
        return "code"
    if isinstance(value, dt.timedelta | dt.time):
        return "duration"
    if isinstance(value, dt.date) or hasattr(value, "to_timestamp"):  # a period of pandas
        return "zoned date" if getattr(value, "tzinfo", None) else "date"
    return "number" if is_number_or_missing(value) else "text"


def _as_number(value: Any) -> float:
    value = value.to_timestamp() if hasattr(value, "to_timestamp") else value
    if isinstance(value, dt.time):
        value = dt.datetime.combine(_EPOCH, value, None)
    elif type(value) is dt.date:
        value = dt.datetime.combine(value, dt.time())
    if isinstance(value, dt.datetime):
        value = value - _EPOCH.replace(tzinfo=value.tzinfo and dt.timezone.utc)
    return value // _MICROSECOND if isinstance(value, dt.timedelta) else float(value)


def _label_number(label: str) -> float:
    """In [0, 1), and the same in every process. Saved detectors hold these numbers."""
    digest = blake2b(label.encode(errors="surrogatepass"), digest_size=_HASH_BYTES).digest()
    return int.from_bytes(digest, "big") / (1 << 8 * _HASH_BYTES)
