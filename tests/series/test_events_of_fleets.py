"""Events over several stretches and machines, in one batch and live."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchcad as tc

from ..helpers import assert_at_most, assert_equal
from .helpers import autoregressive

LENGTH = 8
ORDERED = tc.Split(0.8, shuffle=False, gap=LENGTH)
# Unlike in level, in spread and in the weight of the tail.
NOISES = {
    "quiet": lambda rng, n: 0.1 * rng.normal(size=(n, 2)),
    "loud": lambda rng, n: 5 * rng.normal(size=(n, 2)),
    "offset": lambda rng, n: 2 + rng.normal(size=(n, 2)),
    "spiky": lambda rng, n: rng.standard_t(8, size=(n, 2)),
}


class Energy:
    def fit(self, x):
        return self

    def decision_function(self, x):
        return np.square(x).mean((1, 2))


def fleet(rng, steps, machines=tuple(NOISES), incidents=(), outages=True):
    """Interleaved rows. An incident is a machine and a step, and lasts ten steps."""
    parts = []
    for machine in machines:
        values = NOISES.get(machine, NOISES["offset"])(rng, steps)
        for step in (step for name, step in incidents if name == machine):
            values[step : step + 10] += 12 * values.std()
        part = pd.DataFrame(values, columns=["a", "b"]).assign(machine=machine)
        part["at"] = pd.date_range("2025", periods=steps, freq="min")
        if outages:
            part.loc[rng.integers(100, steps, steps // 300), "a"] = np.nan
            part = part[np.arange(steps) % 400 < 370]
        parts.append(part)
    return pd.concat(parts).sort_values("at", kind="stable", ignore_index=True)


def cut(table, stride=1):
    return tc.windows(
        table, LENGTH, stride, time="at", by="machine", max_gap="5min", skip_missing=True
    )


def fitted(rng, steps=4000, stride=1, **options):
    return tc.ConformalDetector(Energy(), ORDERED).fit(cut(fleet(rng, steps, **options), stride))


@pytest.mark.parametrize("machines", [tuple(NOISES), ("spiky",), ("quiet", "new")])
def test_the_budget_holds_with_power(machines, rng):
    n_false, n_found = [], []
    for _ in range(40):
        table = fleet(rng, 2000, machines, [(machines[0], 50)])
        events = fitted(rng).detect_events(cut(table), false_events=2)
        is_true = (events.series == machines[0]) & (events.start < 60) & (events.stop > 43)
        n_false.append((~is_true).sum())
        n_found.append(is_true.any())
    assert_at_most(n_false, 2)
    assert np.mean(n_found) == 1


def weeks(rng, counts, length=24, phi=0.0, rise=0.0, first_scale=1.0):
    """Each machine's readings for so many windows. The first has an incident, if it ``rise``s."""
    machines = [autoregressive(rng, count + length - 1, phi) for count in counts]
    machines[0][60:84] += rise
    machines[0] *= first_scale
    return [values[:, None] for values in machines]


def joined(machines, length=24):
    names = np.repeat(np.arange(len(machines)), list(map(len, machines)))
    return tc.windows(np.concatenate(machines), length, by=names)


def assert_budget_and_power(trials, length=24, power=0.9):
    """Each trial is a list of series and one of starts, for a budget of 1."""
    is_true = [
        (np.equal(series, 0) & (np.abs(np.subtract(start, 72 - length / 2)) <= 12 + length / 2))
        for series, start in trials
    ]
    assert_at_most([(~x).sum() for x in is_true], 1)
    assert np.mean([x.any() for x in is_true]) >= power


@pytest.mark.parametrize(
    ("count", "length", "phi", "rise"),
    [(168, 24, 0, 4), (100, 24, 0, 5), (720, 24, 0, 3), (168, 4, 0.9, 8), (150, 96, 0, 4)],
)
def test_short_histories_keep_the_budget(count, length, phi, rise, rng):
    trials = []
    for _ in range(30):
        history = joined(weeks(rng, [count] * 40, length, phi), length)
        new = joined(weeks(rng, [count] * 40, length, phi, rise), length)
        events = (
            tc.ConformalDetector(Energy()).calibrate(history).detect_events(new, false_events=1)
        )
        trials.append((events.series, events.start))
    assert_budget_and_power(trials, length)


def test_short_histories_keep_the_budget_live(rng):
    trials = []
    for _ in range(10):
        detector = tc.ConformalDetector(Energy()).calibrate(joined(weeks(rng, [168] * 50)))
        live, steps = (
            tc.EventMonitor(detector, per=168),
            np.stack(weeks(rng, [168] * 50, rise=4), 1),
        )
        pages = [x for rows in steps for x in live.update(rows, series=range(50))]
        trials.append(([x.series for x in pages], [x.start for x in pages]))
    assert_budget_and_power(trials)


@pytest.mark.parametrize("others", ["are new", "include one that was idle"])
def test_a_quiet_machine_with_a_long_history_is_heard(others, rng):
    trials = []
    for _ in range(30):
        counts = [4000] + ([168] * 40 if others == "are new" else [2000] * 7)
        history = weeks(rng, counts, first_scale=0.01)
        history[-1][: 0 if others == "are new" else 1000] *= 0.05
        new = weeks(rng, [168] * len(counts), rise=2.5, first_scale=0.01)
        detector = tc.ConformalDetector(Energy()).calibrate(joined(history))
        events = detector.detect_events(joined(new), false_events=1)
        trials.append((events.series, events.start))
    assert_budget_and_power(trials)


def test_naming_the_only_series_changes_no_event(rng):
    (history,), (new,) = weeks(rng, [400]), weeks(rng, [400], rise=3)
    named, plain = (
        tc.ConformalDetector(Energy())
        .calibrate(cut(history))
        .detect_events(cut(new), false_events=3)
        for cut in (lambda x: joined([x]), lambda x: tc.windows(x, 24))
    )
    assert len(plain) and named.start.tolist() == plain.start.tolist()
    assert_equal(named.stop, plain.stop)


def test_events_end_at_breaks_and_name_the_users_rows(rng):
    table = fleet(rng, 500, ("quiet", "loud"), [("quiet", 20), ("loud", 365), ("loud", 400)])
    table["a"] = table["a"].fillna(0)
    table = table.sample(frac=1, random_state=0)
    events = fitted(rng).detect_events(cut(table), false_events=0.2, gap=100)
    assert events.series.tolist() == ["loud", "loud", "quiet"]
    assert events.start.tolist() == [358, 363, 13] and events.stop.tolist() == [363, 373, 30]
    found = pd.DataFrame(events.to_dict())
    assert (found["start_time"] - pd.Timestamp("2025")).dt.seconds.tolist() == [
        365 * 60,
        407 * 60,
        1200,
    ]
    minutes = (table["at"] - pd.Timestamp("2025")).dt.seconds // 60
    is_loud = minutes.between(358, 369) | minutes.between(400, 416)
    assert_equal(
        events.row_mask(), np.where(table["machine"] == "loud", is_loud, minutes.between(13, 36))
    )
    assert events.mask().sum() == 32 and (events.peak_score > events.threshold).all()


def test_groups_count_as_series(rng, tmp_path):
    def interleaved(steps):
        values = rng.normal(size=(steps, 2, 1, 1)) * np.array([1, 30])[:, None, None]
        return values.reshape(-1, 1, 1), ["small", "large"] * steps

    (x, groups), (batch, others) = interleaved(5000), interleaved(500)
    batch[[200, 202]] = 9
    tc.ConformalDetector(Energy(), ORDERED).fit(x, groups=groups).save(tmp_path / "file")
    events = tc.load(tmp_path / "file", trust=True).detect_events(
        batch, false_events=0.13, groups=others
    )
    assert ("small", 100, 102) in zip(events.series, events.start, events.stop, strict=True)
    assert events.mask()[199:204].tolist() == [False, True, False, True, False]


def test_appended_stretches_are_counted_apart():
    def scores(*values):
        return torch.tensor(values, dtype=torch.float32)[:, None]

    detector = tc.ConformalDetector(tc.TorchDetector(nn.Identity())).calibrate(
        scores(0, 1, 0, 0, 5)
    )
    detector.calibrate(scores(5, 0, 0, 0, 0), append=True)
    found = detector.detect_events(scores(0, 0, 3, 0, 0), false_events=1.5, gap=0)
    assert found.expected_false.tolist() == [(1 + 2) * 5 / 10]


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, pd.DataFrame])
def test_a_larger_stride_is_refused_and_a_smaller_one_is_safe(form, rng):
    history, new = form(rng.normal(size=(6000, 2))), form(rng.normal(size=(1000, 2)))
    detector = tc.ConformalDetector(Energy(), ORDERED).fit(tc.windows(history, LENGTH, 2))
    for stride in (3, LENGTH, 20):
        with pytest.raises(ValueError, match="calibration has a stride of 2"):
            detector.detect_events(tc.windows(new, LENGTH, stride), false_events=1)
    same, finer = (
        detector.detect_events(tc.windows(new, LENGTH, x), false_events=2) for x in (2, 1)
    )
    assert (
        finer.threshold > same.threshold and len(same.row_mask()) == len(finer.row_mask()) == 1000
    )
    idle = tc.windows(form(np.ones((100, 2))), LENGTH, 2)
    assert len(detector.detect_events(idle, false_events=0.1)) == 0


def test_diagnose_points_at_an_incident_in_the_history(rng):
    def findings(incidents):
        detector = fitted(rng, machines=("offset", "loud"), incidents=incidents, outages=False)
        diagnosis = detector.diagnose(cut(fleet(rng, 1000, ("offset", "loud"))))
        assert "shuffle=False" not in str(diagnosis) and "detect_events" in str(diagnosis)
        return [x.message for x in diagnosis.findings if x.kind == "contamination"]

    (message,) = findings([("offset", 3000)])
    assert "rows 6000 to 6032 of series 'offset'" in message
    assert sum(bool(findings([])) for _ in range(30)) <= 3


def watched(live, table):
    """The events of a run that is saved and resumed halfway, with the times of their pages."""
    events = {}
    for number, (at, rows) in enumerate(table.groupby("at")):
        if number == 104:
            torch.save(live.state_dict(), file := io.BytesIO())
            live.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        begun = live.update(rows, time="at", series="machine")
        assert all(event.start_time == at and not event.has_ended for event in begun)
        assert not any((event.series, event.start) in events for event in begun)
        events |= {(event.series, event.start): event for event in (*begun, *begun.ended)}
    return [event for _, event in sorted(events.items())]


@pytest.mark.parametrize("stride", [1, 3])
def test_the_monitor_gives_the_events_of_detect_events(stride, rng):
    machines, detector = ("quiet", "spiky", "new"), fitted(rng, stride=stride)
    table = fleet(rng, 460, machines, [("quiet", 100), ("spiky", 365), ("spiky", 400)])
    table.loc[table["at"].dt.minute == 7, "b"] = np.nan  # in all, so that they stay equally long
    table["a"] = table["a"].fillna(0)
    batch = cut(table, stride)
    expected = detector.detect_events(batch, false_events=4)
    live = tc.EventMonitor(
        detector, false_events=4, per=pd.Timedelta(minutes=len(batch) * stride / 3)
    )
    found = watched(live, table)
    assert len(found) > 3 and all(event.has_ended for event in found if event not in live.ongoing)
    for name, column in expected.to_dict().items():
        assert name == "expected_false" or [getattr(event, name) for event in found] == list(column)


def test_one_series_in_every_form(rng):
    history, new = (pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]) for n in (3000, 300))
    new.iloc[100:105, 0] += 9
    model = tc.ForecastDetector(nn.Sequential(nn.Flatten(), nn.Linear(14, 2)), epochs=1)
    detector = tc.ConformalDetector(model, ORDERED).fit(tc.windows(history, LENGTH))
    expected = detector.detect_events(tc.windows(new, LENGTH), false_events=1)
    assert 93 in expected.start
    swapped = new[["b", "a"]]
    for rows in (
        new.to_numpy(),
        torch.tensor(new.to_numpy()),
        new.to_numpy().tolist(),
        swapped.to_dict("records"),
        swapped.itertuples(),
        (row for _, row in swapped.iterrows()),
    ):
        live = tc.EventMonitor(detector, per=293)
        assert [
            event.start for row in rows for event in live.update(row)
        ] == expected.start.tolist()


def test_many_series_take_one_model_call_and_bad_readings_change_nothing(rng):
    calls, module = [], nn.Sequential(nn.Flatten(), nn.Linear(2 * LENGTH, 1))
    detector = tc.ConformalDetector(module).calibrate(tc.windows(torch.randn(3000, 2), LENGTH))
    module.register_forward_hook(lambda _, inputs, output: calls.append(len(output)))
    live, names = tc.EventMonitor(detector, per=20), list(range(50))
    for step in range(LENGTH + 1):
        live.update(torch.randn(50, 2), time=step, series=names)
    assert calls == [50, 50]
    before = live.state_dict()
    for reading, options, message in [
        (np.zeros(3), {"series": "other"}, r"shape \(2,\), got \(3,\)"),
        (np.zeros((2, 2)), {"series": ["other", 3], "time": LENGTH}, "not after.*series 3"),
        (np.zeros((2, 2)), {"series": [4, 4]}, "4 twice"),
    ]:
        with pytest.raises(ValueError, match=message):
            live.update(reading, **options)
    live.update(torch.randn(50, 2), time=100, series=names)  # an outage, so no window is full
    assert calls == [50, 50] and live.state_dict()["windows"].shape == before["windows"].shape


def test_a_budget_out_of_reach(rng):
    detector = tc.ConformalDetector(Energy()).calibrate(
        tc.windows(rng.normal(size=(1007, 2)), LENGTH)
    )
    with pytest.raises(ValueError, match="fewer than 5.*5 times as long"):
        tc.EventMonitor(detector, per=5000)
    with pytest.raises(ValueError, match="Give per in steps"):
        tc.EventMonitor(detector, per="7D")
    live = tc.EventMonitor(detector, per=500)
    with pytest.warns(tc.ConformalWarning, match="With 3 series"):
        pages = [live.update(np.full((3, 2), 9), series=[*"abc"]) for _ in range(LENGTH)]
    assert len(pages[-1]) == 3
