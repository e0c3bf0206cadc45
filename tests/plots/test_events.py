import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import dates, pyplot

from torchcad.functional import events
from torchcad.plots import plot_events


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def spans(ax):
    sides = [path.vertices[:, 0] for path in ax.collections[0].get_paths()]
    return [(side.min(), side.max()) for side in sides]


def two_events(steps):
    scores = torch.zeros(steps)
    scores[100:110], scores[steps - 3] = 8, 9
    return events(torch.randn(steps), scores, false_events=1), scores


def test_scores_are_thinned_without_losing_a_spike():
    found, scores = two_events(100_001)
    ax = plot_events(found, scores)
    curve, threshold, peaks = ax.lines
    assert len(curve.get_xdata()) <= 2000 and set(curve.get_ydata()) == {0, 8, 9}
    assert threshold.get_ydata()[0] == found.threshold
    assert spans(ax) == [(100, 109), (99_998, 99_998)]
    assert peaks.get_xdata().tolist() == [100, 99_998]


def test_events_of_windows_cover_their_steps_of_a_table():
    found, times = two_events(500)[0], pd.date_range("2025-01-01", periods=1008, freq="h")
    table = pd.DataFrame(np.random.normal(size=(1008, 2)), times.tz_localize("UTC"))
    ax = plot_events(found, table, window=10, stride=2)
    expected = dates.date2num(times[[200, 227, 994, 1003]]).reshape(2, 2)
    np.testing.assert_allclose(spans(ax), expected, rtol=0, atol=1e-6)
    assert len(ax.lines) == 3  # two channels and the peaks, but no threshold
    with pytest.raises(ValueError, match="500 scores, but series has 1,008"):
        plot_events(found, table)


def test_no_events():
    scores = np.zeros(50)
    ax = plot_events(events(torch.randn(500), scores, false_events=1), scores)
    assert spans(ax) == [] and ax.get_legend().get_texts()[0].get_text() == "0 events"
