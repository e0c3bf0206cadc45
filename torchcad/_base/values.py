"""Values that safe loading refuses but that need no pickle, such as dates or a pandas index."""

import datetime as dt
import sys
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from importlib import import_module
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np

Pieces = tuple[str, list[object]]  # a kind, and the simpler values that make one of it

_FROM_TEXT = {kind.__name__: kind for kind in (complex, Decimal, Fraction, UUID)}
_CLOCK = {kind.__name__: kind for kind in (dt.date, dt.datetime, dt.time)}


def take_apart(value: Any) -> Pieces | None:
    """None for a value of any other kind."""
    kind = type(value)
    if kind in _FROM_TEXT.values():
        return kind.__name__, [str(value)]
    if kind in _CLOCK.values():
        return kind.__name__, [value.isoformat(), _zone_name(value)]
    if kind is dt.timedelta:
        return "timedelta", [value.days, value.seconds, value.microseconds]
    if kind in (bytes, np.bytes_):
        return "bytes", [value.hex()]
    if kind in (set, frozenset):
        return kind.__name__, list(value)
    if kind is range:
        return "range", [value.start, value.stop, value.step]
    if kind in (np.ndarray, np.datetime64, np.timedelta64) and value.dtype.kind in "biufcmMSU":
        return "array", [value.dtype.str, list(value.shape), value.tobytes().hex()]
    return _take_apart_pandas(value)


def _take_apart_pandas(value: Any) -> Pieces | None:
    if (pandas := sys.modules.get("pandas")) is None:
        return None
    if value is pandas.NA or value is pandas.NaT:
        return "missing", [value is pandas.NaT]
    if isinstance(value, pandas.Timestamp):
        return "Timestamp", [value.isoformat(), _zone_name(value), value.to_datetime64().dtype.str]
    if isinstance(value, pandas.Timedelta):
        return "Timedelta", [value.to_timedelta64()]
    if isinstance(value, pandas.MultiIndex):
        return "MultiIndex", [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, pandas.Index):
        return "Index", _index_pieces(value)
    if isinstance(value, pandas.Period):
        return "Period", [value.ordinal, value.freqstr]
    if isinstance(value, pandas.Interval):
        return "Interval", [value.left, value.right, value.closed]
    return None


def _index_pieces(index: Any) -> list[object]:
    zone = getattr(index, "tz", None)
    array = (index if zone is None else index.tz_convert(None)).to_numpy()
    labels = array if array.dtype.kind in "biufmM" else [encode_label(x) for x in index.tolist()]
    return [labels, encode_label(index.name), zone and str(zone)]


def _index(labels: Any, name: object, zone: str | None) -> object:
    labels = list(map(decode_label, labels)) if isinstance(labels, list) else labels
    index = _pandas().Index(labels, name=decode_label(name), tupleize_cols=False)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def _zone_name(value: object) -> str | None:
    zone = getattr(value, "tzinfo", None)
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _clock(kind: str, text: str, zone: str | None) -> object:
    value = _CLOCK[kind].fromisoformat(text)
    return value.astimezone(ZoneInfo(zone)) if zone and isinstance(value, dt.datetime) else value


def _array(dtype: str, shape: list[int], data: str) -> object:
    return np.frombuffer(bytes.fromhex(data), dtype).reshape(shape).copy()[()]


def _timestamp(text: str, zone: str | None, dtype: str) -> object:
    value = _pandas().Timestamp(text)
    value = value.tz_convert(zone) if zone else value
    return value.as_unit(np.datetime_data(dtype)[0]) if hasattr(value, "as_unit") else value


def _pandas() -> Any:
    return import_module("pandas")


_BUILDERS: dict[str, Callable[..., object]] = {
    "timedelta": dt.timedelta,
    "bytes": bytes.fromhex,
    "set": lambda *entries: set(entries),
    "frozenset": lambda *entries: frozenset(entries),
    "range": range,
    "tuple": lambda *entries: entries,
    "array": _array,
    "missing": lambda is_time: _pandas().NaT if is_time else _pandas().NA,
    "Index": _index,
    "MultiIndex": lambda *levels: _pandas().MultiIndex.from_arrays(levels),
    "Timestamp": _timestamp,
    "Timedelta": lambda value: _pandas().Timedelta(value),
    "Period": lambda ordinal, freq: _pandas().Period(ordinal=ordinal, freq=freq),
    "Interval": lambda left, right, closed: _pandas().Interval(left, right, closed),
    **_FROM_TEXT,
}


def put_together(kind: str, pieces: list[Any]) -> object:
    return _clock(kind, *pieces) if kind in _CLOCK else _BUILDERS[kind](*pieces)


def as_builtin(value: Any) -> Any:
    """A numpy number, or a subclass of ``str``, ``int`` or ``float``, as the built-in type."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.generic) and value.dtype.kind in "biuf":
        return float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return int.__int__(value)
    return float.__float__(value) if isinstance(value, float) else value


def encode_label(label: object) -> object:
    """A label as a value that JSON and safe loading take. One of an unknown class becomes text."""
    label = as_builtin(label)
    if label is None or type(label) in (bool, int, float, str):
        return label
    pieces = ("tuple", list(label)) if isinstance(label, tuple | list) else take_apart(label)
    if pieces is None:
        return str(label)
    return {"value": pieces[0], "pieces": [encode_label(piece) for piece in pieces[1]]}


def decode_label(encoded: Any) -> Any:
    if not isinstance(encoded, dict):
        return encoded
    return put_together(encoded["value"], [decode_label(piece) for piece in encoded["pieces"]])
