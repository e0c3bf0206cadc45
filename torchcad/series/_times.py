"""Times and durations as plain numbers: nanoseconds for a clock, and otherwise as they are."""

import datetime as dt
import re
from importlib import import_module
from importlib.util import find_spec
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._base.containers import decoded, has_method, is_missing, is_pandas, to_numpy
from .._base.settings import plain
from .._base.types import Array

DAY = 86_400 * 10**9
_UNITS = {
    **dict.fromkeys(("ms", "millisecond"), 10**6),
    **dict.fromkeys(("s", "sec", "second"), 10**9),
    **dict.fromkeys(("m", "min", "minute"), 60 * 10**9),
    **dict.fromkeys(("h", "hr", "hour"), 3600 * 10**9),
    **dict.fromkeys(("d", "day"), DAY),
    **dict.fromkeys(("w", "week"), 7 * DAY),
    "us": 10**3,
    "ns": 1,
}
_PART = re.compile(r"\s*(\d*\.?\d+)?\s*([a-zA-Z]+)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_EPOCH = dt.datetime(1970, 1, 1)


class Times(NamedTuple):
    numbers: Array
    is_clock: bool
    shown: Any  # the same times as the user should get them back


def read_duration(value: object, name: str, is_clock: bool) -> float:
    """In the unit of the times that it is compared with."""
    value = plain(value) if not isinstance(value, np.timedelta64) else value
    is_number = isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)
    if is_number == is_clock:
        wanted = 'a duration such as "5min"' if is_clock else "a number, as the times are"
        raise TypeError(f"{name} must be {wanted}, got {value!r}")
    if isinstance(value, str):
        length = _parse_duration(value, name)
    elif isinstance(value, dt.timedelta | np.timedelta64):
        length = float(np.timedelta64(value) / np.timedelta64(1, "ns"))
    elif isinstance(value, Real):
        length = float(value)
    else:
        raise TypeError(f'{name} must be a duration such as "5min", got {value!r}')
    if not length > 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return length


def _parse_duration(text: str, name: str) -> float:
    total = 0.0
    for count, unit in _PART.findall(text):
        known = _UNITS.get(unit.lower()) or _UNITS.get(unit.lower().removesuffix("s"))
        total += float(count or 1) * (known if known and unit != "M" else float("nan"))
    if not total > 0 or _PART.sub("", text).strip():
        raise ValueError(
            f'{name} must be a duration such as "30s", "5min", "2h", "7D" or "1W", got {text!r}'
        )
    return total


def exceeds(steps: Array, limit: float) -> Array:
    """Differences of float times have lost digits, so that 0.1 may come out as a little more."""
    return np.asarray(steps > (limit * (1 + 1e-5) if steps.dtype.kind == "f" else limit))


def describe_duration(length: float, is_clock: bool) -> str:
    """As :func:`read_duration` takes it."""
    if not is_clock:
        return f"{length:g}"
    unit = next((x for x in ("D", "h", "min", "s", "ms") if length >= _UNITS[x.lower()]), "ns")
    return f'"{length / _UNITS[unit.lower()]:.3g}{unit}"'


def read_time(value: Any, where: str = "") -> tuple[int | float, bool]:
    """One time as a number, and whether it is a clock's. A time zone is converted to UTC."""
    if is_missing(value) or (isinstance(value, np.datetime64) and np.isnat(value)):
        raise ValueError(f"time is missing{where}. Drop such rows, or fill their times in.")
    if isinstance(value, str):
        value = _parse_time(value.strip(), where)
    if isinstance(value, dt.datetime):
        if has_method(value, "to_datetime64"):  # pandas, which has nanoseconds
            return value.value, True  # type: ignore[attr-defined]
        value = value.replace(tzinfo=None) - (value.utcoffset() or dt.timedelta()) - _EPOCH
    if isinstance(value, dt.timedelta):
        return value // dt.timedelta(microseconds=1) * 1000, True
    if isinstance(value, dt.date | np.datetime64):
        return int(np.array(value, "M8[ns]").astype(np.int64)), True
    if isinstance(value, np.timedelta64):
        return int(value.astype("m8[ns]").astype(np.int64)), True
    if has_method(value, "to_timestamp"):  # a pandas Period
        return read_time(value.to_timestamp())
    if isinstance(number := plain(value), int | float):
        return number, False
    raise TypeError(f"time must be a date and time or a number, got {value!r}{where}")


def _parse_time(text: str, where: str) -> dt.datetime:
    try:
        if _ISO_DATE.match(text):
            return dt.datetime.fromisoformat(text.replace("Z", "+00:00"))
    except ValueError:
        pass
    if not text:
        raise ValueError(f"time is missing{where}. Drop such rows, or fill their times in.")
    raise ValueError(
        f"time is the text {text!r}{where}. Only text such as '2025-01-31 14:05:00' has one "
        "meaning. Parse the column first, as with pd.to_datetime(column, format=...)."
    )


def read_times(column: Any) -> Times:
    """A column, index, array or list of times. A bad one gets an error that names its row."""
    if isinstance(column, Tensor):
        column = to_numpy(column)
    shown = column.array if is_pandas(column) else _with_zone(column)
    if getattr(shown, "tz", None) is not None:
        array = np.asarray(shown.tz_convert(None))
    else:
        array = np.asarray(decoded(column))
    if array.ndim != 1:
        raise ValueError(f"time must hold one entry a row, got shape {array.shape}")
    if array.dtype.kind in "mM" and not np.isnat(array).any():
        return Times(array.astype(f"{array.dtype.kind}8[ns]").view(np.int64), True, shown)
    if array.dtype.kind in "iuf" and not np.isnan(array).any():
        return Times(
            array.astype(np.float64 if array.dtype.kind == "f" else np.int64), False, shown
        )
    read = [read_time(value, f" in row {row}") for row, value in enumerate(array)]
    numbers, is_clock = np.array([number for number, _ in read]), all(kind for _, kind in read)
    has_zone = [_has_zone(value) for value in array]
    if len(set(has_zone)) > 1:
        row = has_zone.index(not has_zone[0])
        raise ValueError(
            f"time has an offset from UTC in some rows only: {array[0]} in row 0, but {array[row]} "
            f"in row {row}. Give all of them one, or none."
        )
    # NumPy's times have no zone, so text that has one is shown as it came.
    is_naive = any(isinstance(x, str) for x in array[:1]) and not has_zone[0]
    return Times(numbers, is_clock, numbers.view("M8[ns]") if is_naive else shown)


def _has_zone(value: object) -> bool:
    value = _parse_time(value.strip(), "") if isinstance(value, str) else value
    return getattr(value, "tzinfo", None) is not None


def _with_zone(column: Any) -> Any:
    """Zoned times of polars or pyarrow as those of pandas. Without pandas they are shown in UTC."""
    kind = getattr(column, "type", None) or getattr(column, "dtype", None)
    zone = getattr(kind, "time_zone", None) or getattr(kind, "tz", None)
    if zone is None or hasattr(column, "tz") or not find_spec("pandas"):
        return column
    index = import_module("pandas").DatetimeIndex(np.asarray(column), tz="UTC")
    return index.tz_convert(zone).array


def local_clock(times: Times) -> Array:
    """As the wall clock showed them, which is what working hours follow."""
    if getattr(times.shown, "tz", None) is None:
        return times.numbers
    return read_times(times.shown.tz_localize(None)).numbers
