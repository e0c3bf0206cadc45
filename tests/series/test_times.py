"""Times that are rounded, far away, wrong, or on a clock that changes: in windows and live."""

import datetime as dt
import io
import pickle
import re
from ast import literal_eval

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchcad as tc

LENGTH = 3
START = pd.Timestamp("2024-09-01")


class Largest:
    def fit(self, x):
        return self

    def decision_function(self, x):
        return x.max(1)


def monitor(every=None, **options):
    """Its threshold lies between 0 and 1."""
    times = None if every is None else pd.date_range("2020", periods=500, freq=every)
    history = tc.windows(np.random.default_rng(0).random(500), LENGTH, time=times)
    return tc.EventMonitor(tc.ConformalDetector(Largest()).calibrate(history), per=100, **options)


def n_live(times, max_gap):
    live = monitor(max_gap=max_gap)
    for time in times:
        live.update(0.0, time=time)
    return int(live.state_dict()["n_windows"][0])


def n_cut(times, max_gap):
    return len(tc.windows(np.zeros(len(times)), LENGTH, time=times, max_gap=max_gap))


@pytest.mark.parametrize("count", [n_cut, n_live])
@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist])
@pytest.mark.parametrize(
    ("start", "step", "dtype"),
    [
        (1.7e9, 0.001, "f8"),
        (1.7e12, 0.1, "f8"),
        (-1.7e9, 0.01, "f8"),
        (1.7e9, 1.0, "f8"),
        (400, 0.1, "f4"),
        (86_400, 0.1, "f4"),
        (1.7e9, 300, "f4"),
    ],
)
def test_float_times_break_only_where_a_reading_is_lost(start, step, dtype, form, count):
    times = (start + np.arange(100) * step).astype(dtype)
    assert count(form(times), step) == 100 - 2
    assert count(form(np.delete(times, 50)), step) == 99 - 2 * 2


def test_float_times_that_are_too_coarse_are_named():
    with pytest.raises(ValueError, match="float32 rounded"):
        n_cut((1.7e9 + np.arange(100) * 60).astype("f4"), 60)
    with pytest.warns(tc.ConformalWarning, match="only be rounding"):
        n_cut((1.7e9 + np.arange(100) * 150).astype("f4"), 150)
    with pytest.raises(ValueError, match="infinite in row 2"):
        n_cut([0.0, 1.0, np.inf], 1)


FAR = [
    dt.datetime(year, 1, day) for year in (2, 1500, 1700, 2024, 2250, 9999) for day in (1, 2, 3, 4)
]
FORMS = {
    "days": lambda x: np.array(x, "M8[D]"),
    "microseconds": lambda x: np.array(x, "M8[us]"),
    "durations": lambda x: np.array(x, "M8[s]") - np.datetime64("2000"),
    "pandas": lambda x: pd.Series(np.array(x, "M8[us]")),
    "pandas durations": lambda x: pd.Series(np.array(x, "M8[s]") - np.datetime64("2000")),
    "pandas with a zone": lambda x: pd.Series(np.array(x, "M8[s]")).dt.tz_localize("UTC"),
    "polars": pl.Series,
    "polars dates": lambda x: pl.Series(x).dt.date(),
    "polars with a zone": lambda x: pl.Series(x).dt.replace_time_zone("UTC"),
    "pyarrow": pa.array,
    "datetimes": list,
    "dates": lambda x: [time.date() for time in x],
    "timedeltas": lambda x: [time - FAR[0] for time in x],
    "text": lambda x: [time.isoformat() for time in x],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_dates_beyond_nanoseconds_keep_their_order(form, rng):
    rows = rng.permutation(len(FAR))
    found = tc.windows(rows, 4, time=form([FAR[row] for row in rows]), max_gap="1D")
    assert found.values.tolist() == np.arange(24).reshape(6, 4).tolist()
    times = form(FAR)
    assert n_live(times.to_pylist() if isinstance(times, pa.Array) else times, "1D") == 6 * 2


def test_the_ends_of_nanoseconds_and_months():
    times = pd.Series([START, pd.Timestamp.max, pd.Timestamp.min, START + pd.Timedelta("1D")])
    found = tc.windows(np.arange(4), 1, time=times, max_gap="1D")
    assert found.values.ravel().tolist() == [2, 0, 3, 1]
    assert n_cut(np.arange("1500-01", "1502-01", dtype="M8[M]"), "31D") == 22


@pytest.mark.parametrize("count", [n_cut, n_live])
@pytest.mark.parametrize(
    "max_gap", [dt.timedelta(200_000), np.timedelta64(200_000, "D"), "200000D"]
)
def test_a_duration_beyond_nanoseconds(max_gap, count):
    # 547 years join the times from 1500 to 2250.
    assert count(FAR, max_gap) == 2 + 14 + 2
    assert count(FAR, dt.timedelta.max) == 22


def test_a_decimal_duration_is_exact():
    assert n_cut(pd.date_range(START, periods=9, freq="246s"), "4.1min") == 7


ZONED = {
    "pandas": lambda x: x,
    "polars": lambda x: pl.from_pandas(pd.Series(x)),
    "datetimes": lambda x: list(x.to_pydatetime()),
    "text": lambda x: [time.isoformat() for time in x],
}


@pytest.mark.parametrize("count", [n_cut, n_live])
@pytest.mark.parametrize("form", ZONED.values(), ids=ZONED)
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Lord_Howe"])
def test_days_follow_the_wall_clock(zone, form, count):
    days = pd.date_range("2024-03-20", "2024-11-05", freq="D", tz=zone)
    assert count(form(days), "1D") == len(days) - 2
    assert count(form(days[::7]), "1W") == len(days[::7]) - 2
    assert count(form(days.delete(100)), "1D") == len(days) - 1 - 2 * 2
    even = pd.date_range("2024-03-20", "2024-04-10", freq="24h", tz="UTC").tz_convert(zone)
    assert count(form(even), "1D") == len(even) - 2


@pytest.mark.parametrize("count", [n_cut, n_live])
def test_hours_do_not_follow_the_wall_clock(count):
    hours = pd.date_range("2024-10-26 20:00", periods=14, freq="h", tz="Europe/Berlin")
    assert count(hours, "1h") == 12
    assert count(hours.delete(7), "1h") == 13 - 2 * 2  # the second 02:00 is lost
    late = pd.date_range(START, periods=8, freq="D", tz="Europe/Berlin")
    assert count(late[:4].append(late[4:] + pd.Timedelta("1h")), "1D") == 8 - 2 * 2


def advice(times, length=LENGTH):
    with pytest.warns(tc.ConformalWarning) as caught:
        tc.windows(np.zeros(len(times)), length, time=times)
    message = str(caught[0].message)
    return literal_eval(re.search(r"max_gap=(\S+)", message)[1]), message


@pytest.mark.parametrize("dtype", ["M8[ns]", "M8[s]", "m8[us]", "i8", "f8"])
@pytest.mark.parametrize("step", [1, 333, 1000, 33_333, 100_000, 411_523, 12_345_678])
def test_the_advised_gap_cuts_at_the_break_alone(step, dtype):
    # Three steps are no break, and the least bit more is one.
    steps = np.r_[[step] * 40, 3 * step, [step] * 40, 3 * step + 1 + (dtype == "f8") * step // 1000]
    times = np.r_[steps, [step] * 40].cumsum().astype(dtype)
    assert n_cut(times, advice(times)[0]) == len(times) - 2 * 2


def test_the_advised_gap_among_nights_and_weekends():
    hours = pd.date_range("2024-09-02", "2024-11-29", freq="h", tz="Europe/Berlin")
    shifts = hours[(hours.day_of_week < 5) & (hours.hour >= 8) & (hours.hour < 17)]
    weekdays = hours[hours.day_of_week < 5]
    holidays = weekdays[(weekdays < "2024-09-11") | (weekdays > "2024-09-19")]
    assert n_cut(holidays, advice(holidays)[0]) == len(holidays) - 2 * 2
    # This outage is shorter than a weekend, so no max_gap leaves it out and keeps those.
    outage = weekdays.delete(range(30, 40))
    max_gap, message = advice(outage, 200)
    assert "also cuts at regular nights or weekends" in message and "at most 120 rows" in message
    assert n_cut(outage, max_gap) == len(outage) - 2 * (13 + 1)
    holiday = shifts.delete(range(9, 36))  # Tuesday to Thursday
    assert n_cut(holiday, advice(holiday)[0]) == len(holiday) - 2 * 2


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2024-10-27"),
        ("America/New_York", "2013-11-03"),
        ("Australia/Sydney", "2024-04-07"),
    ],
)
def test_naive_times_that_repeat_name_the_clock_change(zone, day):
    def naive(every):
        return pd.date_range(day, periods=30, freq=every, tz=zone).tz_localize(None)

    times = naive("15min")
    for column in (times, times.astype(str), pl.Series(times.to_numpy())):
        with pytest.raises(ValueError, match="same time.*clock change"):
            n_cut(column, "15min")
    with pytest.warns(tc.ConformalWarning, match="clock change"):
        tc.windows(pd.Series(0.0, times), LENGTH)
    with pytest.warns(tc.ConformalWarning, match="clock change"):
        n_cut(naive("13min"), "15min")
    with pytest.raises(ValueError, match="clock change"):
        n_live(times, "15min")
    assert n_cut(times.tz_localize(zone, ambiguous="infer"), "15min") == 28
    with pytest.raises(ValueError, match="same time") as caught:
        n_cut(times[[-2, -1, -1]], "15min")
    assert "clock change" not in str(caught.value)


def minutes(*numbers):
    return [START + pd.Timedelta(minutes=number) for number in numbers]


def restarted(live, **options):
    torch.save(live.state_dict(), file := io.BytesIO())
    (fresh := monitor(**options)).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return pickle.loads(pickle.dumps(fresh))


@pytest.mark.parametrize("options", [{}, {"every": "min"}, {"every": "min", "max_gap": "30D"}])
@pytest.mark.parametrize("n_before", [0, 1, 2, 20])
@pytest.mark.parametrize(
    "wrong",
    [minutes(30), minutes(3000), [dt.datetime(9999, 12, 31)]],
    ids=["minutes", "days", "the last date"],
)
def test_the_monitor_recovers_from_a_time_in_the_future(wrong, n_before, options):
    live = monitor(**options)
    for time in minutes(*range(n_before)) + wrong:
        live.update(0.0, time=time)
    live = restarted(live, **options)
    with pytest.warns(tc.ConformalWarning, match="stamped in the future.*goes on") as caught:
        pages = [live.update(9.0, time=time) for time in minutes(*range(22, 28))]
    assert len(caught) == 1 and list(map(len, pages)) == [0, 0, 1, 0, 0, 0]


@pytest.mark.parametrize("every", [None, "min"])
@pytest.mark.parametrize("wrong", [range(70, 120), [90, 119]], ids=["for a while", "twice"])
def test_the_monitor_recovers_from_several_times_in_the_future(wrong, every):
    live = monitor(every)
    for time in minutes(*range(10), *wrong):
        live.update(0.0, time=time)
    with pytest.warns(tc.ConformalWarning, match='"59min" earlier'):
        assert [len(live.update(9.0, time=x)) for x in minutes(60, 61, 62)] == [0, 0, 1]


def test_only_the_series_with_the_wrong_time_starts_anew():
    live = monitor()
    for time in range(5):
        live.update([0.0, 0.0], time=[time, time + 1000 * (time == 4)], series=["a", "b"])
    with pytest.warns(tc.ConformalWarning, match="of series 'b'"):
        pages = [live.update([9.0, 9.0], time=time, series=["a", "b"]) for time in (5, 6, 7)]
    assert [[event.series for event in step] for step in pages] == [["a"], [], ["b"]]


@pytest.mark.parametrize(
    ("seen", "late"),
    [
        (range(20), [19, 10, 0, -5000]),
        ([*range(10), 11], [10]),
        ([*range(10), *range(100, 110)], [9, 5, 99, 100, 105]),
    ],
)
def test_late_and_repeated_readings_are_refused_and_change_nothing(seen, late):
    live = monitor("min")
    for time in minutes(*seen):
        live.update(0.0, time=time)
    before = pickle.dumps([np.asarray(x) for x in live.state_dict().values()])
    for time in minutes(*late):
        with pytest.raises(ValueError, match="not after the last reading"):
            live.update(9.0, time=time)
    assert pickle.dumps([np.asarray(x) for x in live.state_dict().values()]) == before


def test_a_silenced_state_of_the_last_release_recovers():
    live = monitor("min")
    for time in minutes(*range(10), 3000):
        live.update(0.0, time=time)
    live.load_state_dict(
        {k: v for k, v in live.state_dict().items() if k not in ("offsets", "leaps")}
    )
    with pytest.warns(tc.ConformalWarning, match="stamped in the future"):
        assert [len(live.update(9.0, time=x)) for x in minutes(11, 12, 13)] == [0, 0, 1]
