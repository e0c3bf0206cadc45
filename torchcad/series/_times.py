"""Times and durations as plain numbers: nanoseconds for a clock, and otherwise as they are.

Nanoseconds are integers from 1824 to 2116. Beyond, they are floats, which are good to a tenth of a
millisecond up to the year 9999.
"""

import datetime as dt
import math
import re
import zoneinfo
from collections.abc import Iterator
from functools import cache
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
_MICROSECOND = dt.timedelta(microseconds=1)
_WHOLE_UNITS = ("s", "ms", "us", "ns")  # those of pandas, which live readings mostly have
_INTEGER_RANGE = 2**62  # half that of int64, so that a difference of two times fits as well
CLOCK_CHANGE = (
    "That time comes twice where daylight saving time ends. If this clock change is the cause, "
    'give the times in UTC or with their zone, as with tz_localize(zone, ambiguous="infer").'
)


class Times(NamedTuple):
    numbers: Array
    is_clock: bool
    shown: Any  # the same times as the user should get them back
    offsets: Array | None = None  # from UTC in nanoseconds, if the times have a zone

    def exceed(self, limit: float) -> Array:
        """For each time but the first, whether it is more than ``limit`` after the one before."""
        change = 0 if self.offsets is None else np.diff(self.offsets)
        return exceeds(self.numbers[:-1], self.numbers[1:], limit, change)

    def local(self) -> Array:
        """As the wall clock showed them, which is what working hours follow."""
        return self.numbers if self.offsets is None else self.numbers + self.offsets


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
        length = math.nan if value != value else float(read_time(value)[0])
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
    # 4.1 minutes are a whole number of nanoseconds, but their product as floats is a little less.
    return float(np.rint(total))


def exceeds(earlier: Array, later: Any, limit: float, clock_change: Any = 0) -> Array:
    """Whether more than ``limit`` lies between the times.

    ``clock_change`` is the rise of their offset from UTC. Days are counted on the wall clock, so
    the hour that autumn adds does not count against a limit of a day or more.
    """
    steps = later - earlier
    if limit >= DAY:
        steps = steps + np.fmin(clock_change, 0).astype(steps.dtype)
    is_longer: Array = steps > limit
    if steps.dtype.kind == "f" and is_longer.any():
        # A time such as start + i * step was rounded twice. Half the limit is the most to forgive,
        # or a lost reading would pass. The limit itself may have been a float32.
        error = np.minimum(2 * resolution(earlier, later), limit / 2)
        is_longer = steps > limit * (1 + 1e-5) + error
    return is_longer


def resolution(earlier: Array, later: Any) -> Array:
    """The spacing of floats at each pair of times.

    The values tell whether they were float32, since ``to_dict`` and ``tolist`` lose the dtype.
    """
    pairs = np.abs(np.broadcast_arrays(earlier, later), dtype=np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = pairs.astype(np.float32)
        is_narrow = (narrow == pairs).all(0)
        spacing: Array = np.where(is_narrow, np.spacing(narrow.max(0)), np.spacing(pairs.max(0)))
    return spacing


def spellings(length: float, is_clock: bool) -> Iterator[tuple[str, float]]:
    """Ever more exact ways to write a duration as an argument, each with its value."""
    units = [x for x in ("D", "h", "min", "s", "ms", "us") if length >= _UNITS[x.lower()]]
    for digits in range(3, 18):  # 17 digits tell any two floats apart
        if not is_clock:
            yield (text := _rounded(length, digits)), float(text)
            continue
        for unit in (*units, "ns")[:2]:
            text = _rounded(length / _UNITS[unit.lower()], digits) + unit
            yield f'"{text}"', _parse_duration(text, "duration")
    yield f'"{length:.0f}ns"', length


def _rounded(number: float, digits: int) -> str:
    return np.format_float_positional(number, digits, fractional=False, trim="-")


def describe_duration(length: float, is_clock: bool) -> str:
    return next(spellings(length, is_clock))[0]


def read_time(value: Any, where: str = "") -> tuple[int | float, bool, float]:
    """One time as a number in UTC, whether it is a clock's, and its offset from UTC or NaN."""
    if isinstance(value, str):
        value = _parse_time(value.strip(), where)
    is_numpy = isinstance(value, np.datetime64 | np.timedelta64)
    value = value if is_numpy else plain(value)
    if is_missing(value) or (is_numpy and np.isnat(value)):
        raise ValueError(f"time is missing{where}. Drop such rows, or fill their times in.")
    if isinstance(value, int | float):
        if math.isinf(value):
            raise ValueError(f"time is infinite{where}. Drop such rows, or correct their times.")
        return value, False, math.nan
    if is_numpy or isinstance(value, dt.date | dt.timedelta):
        offset = value.utcoffset() if isinstance(value, dt.datetime) else None
        number = _one_in_nanoseconds(value)
        return number, True, math.nan if offset is None else offset.total_seconds() * 1e9
    if has_method(value, "to_timestamp"):  # a pandas Period
        return read_time(value.to_timestamp())
    raise TypeError(f"time must be a date and time or a number, got {value!r}{where}")


def _one_in_nanoseconds(value: Any) -> int | float:
    value = getattr(value, "asm8", value)  # pandas has nanoseconds, and years beyond Python's
    if isinstance(value, dt.datetime):
        value = value.replace(tzinfo=None) - _EPOCH - (value.utcoffset() or dt.timedelta())
    elif isinstance(value, dt.date):
        value = value - _EPOCH.date()
    if isinstance(value, dt.timedelta):
        count = value // _MICROSECOND * 1000
    elif np.datetime_data(value.dtype)[0] in _WHOLE_UNITS:
        count = int(value.astype(np.int64)) * int(_tick(value.dtype))
    else:
        count = _nanoseconds(np.asarray(value)).item()
    return count if abs(count) < _INTEGER_RANGE else float(count)


def _nanoseconds(array: Array) -> Array:
    """Of NumPy's times or durations. Its own cast wraps round or fails beyond 292 years."""
    kind = array.dtype.kind
    if np.datetime_data(array.dtype)[0] in ("Y", "M"):  # which differ in length
        array = array.astype(f"{kind}8[s]")
    floats: Array = array.astype(np.int64) * _tick(array.dtype)
    if np.abs(floats).max(initial=0) >= _INTEGER_RANGE:
        return floats
    return array.astype(f"{kind}8[ns]").view(np.int64)


@cache
def _tick(dtype: np.dtype[Any]) -> float:
    """In nanoseconds."""
    return float(np.ones((), dtype.str.replace("M8", "m8")) / np.timedelta64(1, "ns"))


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
    is_zoned = getattr(shown, "tz", None) is not None
    array = np.asarray(shown.tz_convert(None) if is_zoned else decoded(column))
    if array.ndim != 1:
        raise ValueError(f"time must hold one entry a row, got shape {array.shape}")
    if array.dtype.kind in "mM" and not np.isnat(array).any():
        offsets = _nanoseconds(np.asarray(shown.tz_localize(None)) - array) if is_zoned else None
        return Times(_nanoseconds(array), True, shown, offsets)
    if array.dtype.kind in "iuf" and np.isfinite(array).all():
        return Times(
            array.astype(np.float64 if array.dtype.kind == "f" else np.int64), False, shown
        )
    read = [read_time(value, f" in row {row}") for row, value in enumerate(array)]
    numbers, is_clock = np.array([x[0] for x in read]), all(x[1] for x in read)
    offsets = np.array([x[2] for x in read])
    has_zone = ~np.isnan(offsets)
    if has_zone.any():
        if not has_zone.all():
            row = int((has_zone != has_zone[0]).argmax())
            raise ValueError(
                f"time has an offset from UTC in some rows only: {array[0]} in row 0, but "
                f"{array[row]} in row {row}. Give all of them one, or none."
            )
        # NumPy's times have no zone, so text that has one is shown as it came.
        return Times(numbers, is_clock, shown, offsets.astype(np.int64))
    if any(isinstance(x, str) for x in array[:1]):
        is_wide = numbers.dtype.kind == "f"
        shown = _as_dates(array) if is_wide else numbers.view("M8[ns]")
    return Times(numbers, is_clock, shown)


def _as_dates(array: Array) -> Array:
    return np.array(
        [_parse_time(x.strip(), "") if isinstance(x, str) else x for x in array], "M8[us]"
    )


def _with_zone(column: Any) -> Any:
    """Zoned times of polars or pyarrow as those of pandas. Without pandas they are shown in UTC."""
    kind = getattr(column, "type", None) or getattr(column, "dtype", None)
    zone = getattr(kind, "time_zone", None) or getattr(kind, "tz", None)
    if zone is None or hasattr(column, "tz") or not find_spec("pandas"):
        return column
    index = import_module("pandas").DatetimeIndex(np.asarray(column), tz="UTC")
    return index.tz_convert(zone).array


def repeats_in_autumn(time: Any) -> bool:
    """Whether a time has no zone, and some zone's clock showed it twice."""
    if isinstance(time, dt.timedelta | np.timedelta64):
        return False
    number, is_clock, offset = read_time(time)
    if not is_clock or not math.isnan(offset) or abs(number) >= _INTEGER_RANGE:
        return False
    first = _EPOCH + number // 1000 * _MICROSECOND
    second, zero = first.replace(fold=1), dt.timedelta()
    return any((x.utcoffset(first) or zero) > (x.utcoffset(second) or zero) for x in _zones())


@cache
def _zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones()]
