"""Windows of series as they are recorded: many in one table, with breaks and missing values."""

import datetime as dt
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchcad as tc

from ..helpers import assert_equal

START = pd.Timestamp("2025-03-03")


def recorded(rng):
    """Three machines, shuffled, each with lost rows and missing values."""
    rows = [
        (START + pd.Timedelta(minutes=minute), machine, 100.0 * number + minute, rng.random())
        for number, machine in enumerate(["press", "lathe", "oven"])
        for minute in range(60)
        if not 20 <= minute < 23 + number
    ]
    table = pd.DataFrame(rows, columns=["at", "machine", "count", "heat"]).sample(
        frac=1, random_state=0
    )
    table.loc[table["heat"] < 0.05, "heat"] = np.nan
    return table.reset_index(drop=True)


def by_definition(table, length, stride):
    for machine, own in table.sort_values("at").groupby("machine"):
        run, before = [], None
        for row in own.itertuples():
            is_late = before is not None and row.at - before > pd.Timedelta("2min")
            run, before = [] if is_late else run, row.at
            run = [] if np.isnan(row.heat) else [*run, [row[3], row.heat]]
            if len(run) >= length and (len(run) - length) % stride == 0:
                yield machine, run[-length:]


FORMS = {
    "pandas": lambda x: x,
    "index levels": lambda x: x.set_index(["machine", "at"]),
    "categories and a zone": lambda x: x.astype({"machine": "category"}).assign(
        at=x["at"].dt.tz_localize("UTC")
    ),
    "text from a file": lambda x: pd.read_csv(
        io.StringIO(x.to_csv(index=False)), float_precision="round_trip"
    ),
    "polars": pl.from_pandas,
    "polars text": lambda x: pl.read_csv(x.to_csv(index=False).encode()),
    "pyarrow": lambda x: pa.Table.from_pandas(x.set_axis(x.index[::-1] * 2)),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize(("length", "stride"), [(4, 1), (5, 3), (1, 1)])
def test_no_window_spans_a_series_a_break_or_a_missing_value(form, length, stride, rng):
    table = recorded(rng)
    found = tc.windows(
        form(table), length, stride, time="at", by="machine", max_gap="2min", skip_missing=True
    )
    machines, expected = zip(*by_definition(table, length, stride), strict=True)
    assert found.columns == ["count", "heat"] and found.series.tolist() == list(machines)
    assert_equal(np.asarray(found), expected)
    assert_equal(pickle.loads(pickle.dumps(found))[3::2].values, expected[3::2])


def test_tensors_and_numeric_times():
    values, times = torch.arange(6.0), [0.0, 0.5, 1.0, 5.0, 5.5, 6.0]
    assert tc.windows(values, 2, time=times, max_gap=1).values.tolist() == [
        [0, 1],
        [1, 2],
        [3, 4],
        [4, 5],
    ]
    table = pd.DataFrame({"site": [1, 1, 1, 1], "line": [*"abab"], "x": values[:4]})
    assert tc.windows(table, 2, by=["site", "line"]).series.tolist() == [(1, "a"), (1, "b")]


def test_windows_are_not_copied():
    values = np.random.randn(20_000, 4)
    values[::5000] = np.nan
    tracemalloc.start()
    found = tc.windows(values, 200, by=np.arange(20_000) % 2, skip_missing=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(found) > 18_000 and peak < 10 * values.nbytes


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2025-01-01", "2025-01-02", "2025-01-01"], "rows 0 and 2 have the same time.*by="),
        (["2025-01-01", "02/01/2025", "2025-01-03"], "'02/01/2025' in row 1.*to_datetime"),
        ([dt.date(2025, 1, 1), None, dt.date(2025, 1, 3)], "missing in row 1"),
        (pd.to_datetime(["2025-01-01", "2025-01-02", None]), "missing in row 2"),
    ],
)
def test_a_bad_time_is_named_with_its_row(times, message):
    with pytest.raises(ValueError, match=message):
        tc.windows(pd.DataFrame({"at": times, "x": [1.0, 2, 3]}), 2, time="at")


def test_bad_arguments(rng):
    table = recorded(rng)
    with pytest.raises(TypeError, match="time= and one of series with by="):
        tc.windows(table, 4)
    with pytest.raises(ValueError, match="time='when' names no column.*'at'"):
        tc.windows(table, 4, time="when")
    with pytest.raises(TypeError, match='duration such as "5min", got 5'):
        tc.windows(table, 4, time="at", by="machine", max_gap=5)
    with pytest.raises(ValueError, match="no 50 rows in a row"):
        tc.windows(table, 50, time="at", by="machine", max_gap="2min")
    with pytest.raises(ValueError, match="max_gap needs the rows' times"):
        tc.windows(table[["heat"]].to_numpy(), 4, max_gap=1)


def test_a_released_call_keeps_its_windows_and_warns_once():
    minutes = pd.date_range(START, periods=300, freq="min")
    broken = pd.Series(np.arange(200.0), minutes[np.arange(300) % 90 < 60][:200])
    fleet = pd.Series(np.arange(200.0), pd.MultiIndex.from_product([["a", "b"], minutes[:100]]))
    for series, cure in ((broken, 'max_gap="3min"'), (fleet, "by="), (fleet.droplevel(0), "by=")):
        with pytest.warns(tc.ConformalWarning, match=cure) as caught:
            assert_equal(tc.windows(series, 5).values, tc.windows(np.arange(200.0), 5))
        assert len(caught) == 1


def test_regular_gaps_are_no_break(rng):
    hours = pd.date_range(START, periods=24 * 70, freq="h", tz="Europe/Berlin")
    for index in (
        pd.bdate_range(START, periods=300),
        pd.date_range(START, periods=60, freq="MS"),
        hours[hours.dayofweek < 5],
        hours[(hours.dayofweek < 5) & (hours.hour >= 8) & (hours.hour < 17)],
        START + pd.to_timedelta(np.arange(500) + rng.uniform(0, 0.8, 500), "s"),
    ):
        assert len(tc.windows(pd.Series(0.0, index), 5)) == len(index) - 4
