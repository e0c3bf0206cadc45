"""Readings as they come in practice, and those that do not fit the calibration."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import torchcad as tc


def fleet(steps, every="1min", zone=None, names=("a", "b")):
    rng, times = np.random.default_rng(steps), pd.date_range("2025-06-01", None, steps, every, zone)
    parts = [
        pd.DataFrame({"at": times, "machine": x, "u": rng.normal(size=steps), "v": 0.0})
        for x in names
    ]
    table = pd.concat(parts).sort_values("at", kind="stable").reset_index(drop=True)
    return table.assign(v=rng.normal(size=len(table)))


def with_incident(table, row):
    table.loc[row, "u"] += 50
    return table


def cut(table, by="machine", **options):
    return tc.windows(table, 4, time="at", by=by, **options)


def fitted(windows):
    split = tc.Split(0.5, shuffle=False, gap=4)
    return tc.ConformalDetector(tc.MahalanobisDetector(), split).fit(windows)


def test_flattened_windows_give_the_events_of_the_batch():
    rng = np.random.default_rng(0)
    history, series = rng.normal(size=(8000, 8)), rng.normal(size=(1000, 8))
    series[100::101] += 8
    detector = fitted(tc.windows(history, 4).reshape(-1, 32))
    events = detector.detect_events(tc.windows(series, 4).reshape(-1, 32), false_events=1)
    live = tc.EventMonitor(detector, window=4, per=997)
    assert len(events) >= 9
    assert [x.start for row in series for x in live.update(row)] == events.start.tolist()


def test_a_fleets_detector_warns_of_readings_that_name_none_of_its_series():
    detector, table = fitted(cut(fleet(1000))), fleet(200, names="a")
    with pytest.warns(tc.ConformalWarning, match="name them with by="):
        detector.detect_events(cut(table.drop(columns="machine"), by=None), false_events=1)
    live = tc.EventMonitor(detector, per=100)
    with pytest.warns(tc.ConformalWarning, match="name them with series="):
        for row in table[:5].to_dict("records"):
            live.update(row, series="misspelt")


def test_readings_at_a_higher_rate_than_the_calibrations_warn():
    live = tc.EventMonitor(fitted(cut(fleet(2000, "10min"))), per="1D")
    with pytest.warns(tc.ConformalWarning, match='every "1min", but .* every "10min"'):
        for row in with_incident(fleet(100, names="a"), 50).to_dict("records"):
            live.update(row, "at", "machine")


def test_an_infinite_reading_is_refused_and_a_missing_one_is_not():
    live = tc.EventMonitor(fitted(cut(fleet(1000))), per=100)
    with pytest.raises(ValueError, match="of series 'b' is infinite"):
        live.update([[0, 0], [np.inf, 0]], series=["a", "b"])
    live.update({"u": pd.NA, "v": 0}, series="a")
    begun = [live.update([[0, 0], [level, 0]], series=["a", "b"]) for level in (0, 0, 0, 50)]
    assert [[event.series for event in step] for step in begun] == [[], [], [], ["b"]]


@pytest.mark.parametrize("form", ["table", "dicts", "one dict"])
def test_several_columns_name_a_series(form):
    keys = ["site", "machine"]
    live = tc.EventMonitor(fitted(cut(fleet(1000).assign(site="north"), keys)), per=100)
    table, begun = with_incident(fleet(6).assign(site="north"), 7), []
    for _, rows in table.groupby("at"):
        records = rows.to_dict("records")
        for reading in {"table": [rows], "dicts": [records], "one dict": records}[form]:
            begun += live.update(reading, "at", keys)
    assert ("north", "b") in [event.series for event in begun]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_events_keep_the_time_zone(convert):
    table = with_incident(fleet(200, zone="Europe/Berlin"), 200)
    events = fitted(cut(fleet(1000))).detect_events(cut(convert(table)), false_events=0.5)
    assert "2025-06-01 01:40:00+02:00" in list(map(str, events.start_time))


def test_float_times_at_exactly_the_largest_gap_have_no_break():
    assert len(tc.windows(np.zeros(300), 4, time=np.arange(300) * 0.1, max_gap=0.1)) == 297


def test_flaws_of_csv_files_are_named():
    table = fleet(20)
    with pytest.warns(tc.ConformalWarning, match="give no window .* such as ' a'"):
        cut(table.assign(machine=[" a", *table["machine"][1:]]))
    with pytest.raises(TypeError, match="Row 3 has none"):
        cut(table.assign(machine=table["machine"].mask(table.index == 3)))
    with pytest.raises(ValueError, match="no value in column 'Unnamed: 4'"):
        cut(table.assign(**{"Unnamed: 4": np.nan}), skip_missing=True)
    with pytest.warns(tc.ConformalWarning, match="index_col=0"):
        cut(table.reset_index(names="Unnamed: 0"))
    times = ["2025-01-01 00:00", "2025-01-01 00:05+02:00", "2025-01-01 00:10"]
    with pytest.raises(ValueError, match="offset from UTC in some rows only.* in row 1"):
        tc.windows(np.zeros(3), 2, time=times)
