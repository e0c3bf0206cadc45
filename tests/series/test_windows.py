import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from torchcad import ConformalDetector, Split, windows

from ..helpers import Distance, assert_equal


@pytest.mark.parametrize(
    "make", [np.array, torch.tensor, pd.DataFrame, pl.DataFrame, np.ndarray.tolist]
)
@pytest.mark.parametrize(("length", "stride"), [(1, 1), (4, 1), (4, 3), (2, 5), (11, 2)])
def test_equal_slices_of_the_series(make, length, stride, rng):
    series = rng.normal(size=(11, 2))
    expected = np.stack([series[i : i + length] for i in range(0, 12 - length, stride)])
    assert_equal(np.asarray(windows(make(series), length, stride)), expected)


def test_nothing_is_copied(rng):
    series = rng.normal(size=(50, 3, 2))
    tensor, frame = torch.tensor(series), pd.DataFrame(series[..., 0])
    assert windows(series, 8).shape == windows(tensor, 8).shape == (43, 8, 3, 2)
    assert np.shares_memory(windows(series, 8), series)
    assert windows(tensor, 8).data_ptr() == tensor.data_ptr()
    assert np.shares_memory(np.asarray(windows(frame, 8)), frame.to_numpy())


def test_a_tables_windows_keep_its_names(rng):
    times = pd.date_range("2024-01-01", periods=300, freq="h")
    frame = pd.DataFrame(rng.normal(size=(300, 2)) + np.array([0, 9]), times, ["flow", "heat"])
    detector = ConformalDetector(Distance(), Split(shuffle=False, gap=6)).fit(
        windows(frame, 6)[:200]
    )
    expected = pd.Series(detector.score_samples(windows(frame.to_numpy(), 6, 2)), times[5::2])
    pd.testing.assert_series_equal(
        detector.score_samples(windows(frame.iloc[:, ::-1], 6, 2)), expected
    )
    assert detector.compute_p_value(frame.iloc[:6, ::-1]) == detector.compute_p_value(
        frame[:6].to_numpy()
    )
    assert detector.suspects(3).isin(times[165:205]).all()


def test_scoring_holds_one_batch_of_windows(rng):
    series = rng.normal(size=100_000)
    detector = ConformalDetector(Distance(), Split(shuffle=False), batch_size=500)
    detector.fit(windows(series[:1000], 200))
    tracemalloc.start()
    detector.score_samples(windows(series, 200))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < series.nbytes * 200 / 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros(3), 4), "at least length=4 steps, got 3"),
        ((np.zeros(3), 0), "length"),
        ((np.zeros(3), 2, -1), "stride"),
        ((pd.DataFrame({"when": ["noon"] * 3}), 2), "'noon' in row 0, column 'when'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        windows(*arguments)
