"""A pandas index as tensors and plain values."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np
import torch

from .._base.types import Record

if TYPE_CHECKING:
    import pandas as pd


def index_record(index: pd.Index) -> Record:
    """Labels of other kinds than numbers, strings and times come back as their text."""
    if index.nlevels > 1:
        return {"levels": [index_record(index.get_level_values(x)) for x in range(index.nlevels)]}
    record: Record = {"name": index.name if isinstance(index.name, str | int) else None}
    zone = getattr(index, "tz", None)
    array = (index if zone is None else cast("pd.DatetimeIndex", index).tz_convert(None)).to_numpy()
    if array.dtype.kind in "mM":
        values = torch.tensor(array.view(np.int64))
        return record | {"values": values, "times": str(array.dtype), "zone": zone and str(zone)}
    if array.dtype.kind in "if":
        return record | {"values": torch.tensor(array)}
    if index.inferred_type == "date":
        return record | {
            "values": torch.tensor(array.astype("M8[D]").view(np.int64)),
            "dates": True,
        }
    labels = [x if isinstance(x, str | int | float) else str(x) for x in index.tolist()]
    return record | {"values": labels, "period": getattr(index, "freqstr", None)}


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
