"""A pandas index as release 0.2 stored it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._base.types import Record

if TYPE_CHECKING:
    import pandas as pd


def index_from(record: Record) -> pd.Index:
    import pandas as pd

    if "levels" in record:
        return pd.MultiIndex.from_arrays([index_from(level) for level in record["levels"]])
    values, name = record["values"], record["name"]
    if isinstance(values, list):
        period = record["period"]
        return pd.Index(pd.PeriodIndex(values, freq=period) if period else values, name=name)
    if "dates" in record:
        dates: list[object] = values.numpy().view("M8[D]").tolist()
        return pd.Index(dates, name=name)
    index: pd.Index = pd.Index(
        values.numpy().view(record.get("times", values.numpy().dtype)), name=name
    )
    zone = record.get("zone")
    if zone:
        index = pd.DatetimeIndex(index).tz_localize("UTC").tz_convert(zone)
    return index
