import math
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchcad import ConformalWarning
from torchcad.functional import events

from ..helpers import assert_at_most
from .helpers import KINDS, autoregressive, false_and_found, with_episodes

ignore_warnings = pytest.mark.filterwarnings("ignore::torchcad.ConformalWarning")
VALUES = st.sampled_from([-math.inf, 0.0, 1.0, 2.0, math.inf]) | st.floats(-3, 3, width=32)


def runs(scores, threshold, gap):
    found = []
    for step, score in enumerate(scores):
        if score > threshold:
            if found and step - found[-1][1] <= gap:
                found[-1][1] = step + 1
            else:
                found.append([step, step + 1])
    return found


def literal(calibration, scores, gap, alpha=None, budget=None):
    counts = {t: len(runs(calibration, t, gap)) for t in set(calibration)}

    def expected(threshold):
        most = max(count for t, count in counts.items() if t >= threshold)
        return Fraction(len(scores), len(calibration)) * (1 + most)

    for threshold in sorted(calibration):
        found = runs(scores, threshold, gap)
        if expected(threshold) <= (budget or alpha * len(found)):
            peaks = [max(range(a, b), key=scores.__getitem__) for a, b in found]
            chances = [expected(max(t for t in calibration if t < scores[i])) for i in peaks]
            return threshold, found, peaks, chances
    return math.inf, [], [], []


def assert_literal(found, expected):
    threshold, spans, peaks, chances = expected
    assert float(found.threshold) == threshold and len(found) == len(spans)
    assert torch.stack([found.start, found.stop], 1).tolist() == spans
    assert found.peak.tolist() == peaks
    assert found.expected_false.tolist() == pytest.approx(list(map(float, chances)))
    inside = [any(a <= step < b for a, b in spans) for step in range(found.steps)]
    assert found.mask().tolist() == inside


@ignore_warnings
@given(
    st.lists(VALUES, min_size=1, max_size=50),
    st.lists(VALUES, min_size=1, max_size=25),
    st.sampled_from([0, 1, 2, 3, 6, 10**20]),
    st.integers(1, 9),
    st.booleans(),
)
def test_equals_the_literal_definition(device, calibration, scores, gap, level, is_share):
    normal = torch.tensor(calibration, dtype=torch.float64, device=device)
    values = torch.tensor(scores, device=device)
    if is_share:
        found = events(normal, values, level / 10, gap=gap)
        assert_literal(found, literal(calibration, scores, gap, alpha=Fraction(level, 10)))
    else:
        found = events(normal, values, false_events=level / 2, gap=gap)
        assert_literal(found, literal(calibration, scores, gap, budget=Fraction(level, 2)))


@pytest.mark.parametrize("dtype", [torch.int16, torch.int64, torch.bfloat16, torch.float64])
def test_longer_tied_series_in_any_dtype(dtype):
    calibration, scores = torch.randn(400).mul(8).round(), torch.randn(200).mul(8).round()
    scores[::25] += 30
    expected = literal(calibration.tolist(), scores.tolist(), 4, alpha=Fraction(3, 10))
    assert len(expected[1]) >= 6
    assert_literal(events(calibration.to(dtype), scores.to(dtype), 0.3, gap=4), expected)
    assert_literal(events(calibration, scores.to(dtype)[:, None], 0.3, gap=4), expected)


def test_an_equality_on_paper_holds():
    calibration, scores = torch.zeros(1000), torch.zeros(700)
    scores[:100:10] = 1
    assert len(events(calibration, scores, 0.07, gap=0)) == 10  # 0.7 * 1 = 0.07 * 10
    assert len(events(calibration, scores, false_events=0.7, gap=0)) == 10


@pytest.mark.parametrize("kind", KINDS)
def test_error_rates_and_power(rng, kind):
    shares, counts, found = [], [], []
    for _ in range(25):
        series = KINDS[kind](rng, 30_000)
        calibration, calm = series[:20_000], series[20_000:]
        scores, episodes = with_episodes(rng, calm, 15, height=7)
        chosen = events(calibration, scores, 0.2)
        false, true = false_and_found(chosen, episodes)
        shares.append(false / max(len(chosen), 1))
        found.append(true / 15)
        counts.append(len(events(calibration, calm, false_events=3, gap=chosen.gap)))
    assert_at_most(shares, 0.2)
    assert_at_most(counts, 3)
    assert np.mean(found) > 0.9 and np.mean(counts) > 1.5


def test_the_default_gap_follows_the_dependence(rng):
    def gap(calibration):
        return events(calibration, np.zeros(100), false_events=0.02).gap

    assert gap(rng.standard_normal(50_000)) == 16
    # The integrated autocorrelation time is (1 + phi) / (1 - phi) = 199.
    assert 199 < gap(autoregressive(rng, 200_000, 0.99)) < 2 * 199
    assert events(rng.standard_normal(100), np.zeros(100), false_events=1).gap == 5


def test_timestamps_and_containers(rng):
    calibration, values = rng.standard_normal(5000), np.zeros(500)
    values[[100, 101, 105, 499]] = 8, 9, 8, 7
    times = pd.date_range("2025-03-01", periods=500, freq="min", tz="Europe/Berlin")
    found = events(calibration, pd.Series(values, times), false_events=0.1)
    assert isinstance(found.start, np.ndarray) and found.threshold == calibration.max()
    table = pd.DataFrame(found.to_dict())
    assert table["start_time"].tolist() == [times[100], times[499]]
    assert table["end_time"].tolist() == [times[105], times[499]]
    assert table["peak_time"].tolist() == [times[101], times[499]]
    assert table["peak_score"].tolist() == [9, 7] and found.mask().sum() == 7
    hours = np.arange(500) / 2
    for index in (hours, list(hours), torch.tensor(hours), pd.Series(hours, np.arange(500)[::-1])):
        found = events(calibration, torch.tensor(values), false_events=0.1, index=index)
        assert list(found.peak_time) == [50.5, 249.5] and found.peak_time[0] == 50.5
    assert "start_time" not in events(calibration, values, false_events=0.1).to_dict()
    with pytest.warns(ConformalWarning, match="Sort by time"):
        events(calibration, pd.Series(values, times[::-1]), false_events=0.1)


def test_an_empty_series():
    for options in ({"alpha": 0.1}, {"false_events": 1}):
        found = events(torch.randn(100), torch.empty(0), index=[], **options)
        assert len(found) == len(found.mask()) == len(found.peak_time) == 0


def test_says_what_is_out_of_reach(rng):
    calibration, scores = (autoregressive(rng, 5000, 0.9) for _ in range(2))
    scores[1000:1050] += 8
    with pytest.warns(ConformalWarning, match="none or at least 10.*false_events"):
        assert len(events(calibration, scores, 0.1)) == 0
    with pytest.warns(ConformalWarning, match="fewer than 1 false.*at least 10,000 steps"):
        assert len(events(calibration, scores, false_events=0.5)) == 0
    with pytest.warns(ConformalWarning, match="events merge"):
        events(calibration, scores, false_events=1000)
    with pytest.warns(ConformalWarning) as caught:
        events(np.sort(calibration), scores, false_events=1)
    assert "sorted" in str(caught[0].message)
    assert events(calibration, scores, false_events=1).mask()[1000:1050].all()


def test_calm_series_seldom_get_a_warning(rng):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(100):
            series = autoregressive(rng, 6000, 0.8)
            events(series[:4000], series[4000:], 0.1, gap=20)
    assert len(caught) <= 2


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"alpha": None}, ValueError, "got neither"),
        ({"false_events": 1}, ValueError, "got both"),
        ({"alpha": 5}, ValueError, "alpha must be in"),
        ({"alpha": None, "false_events": 0}, ValueError, "false_events must be positive"),
        ({"gap": -1}, ValueError, "gap must be at least 0"),
        ({"gap": 1.5}, TypeError, "gap must be an integer"),
        ({"scores": torch.zeros(2, 5)}, ValueError, r"scores must be one series.*\(2, 5\)"),
        ({"scores": torch.tensor([0, math.nan])}, ValueError, "NaN score .first at index 1"),
        ({"calibration": torch.empty(0)}, ValueError, "calibration is empty"),
        ({"index": range(4)}, ValueError, "each of 5 steps, got 4"),
        ({"index": "times"}, TypeError, "index must"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        events(**{"calibration": torch.randn(50), "scores": torch.zeros(5), "alpha": 0.1} | changes)
