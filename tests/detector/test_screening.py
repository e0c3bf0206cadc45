import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.spatial.distance import cdist

import torchcad as tc


def test_a_table_within_one_draw_gives_the_nearest_other_row(rng):
    x = rng.normal(size=(12, 3)) * [1, 100, 0.01]
    distances = cdist(x / x.std(0), x / x.std(0)) + np.diag(np.full(12, np.inf))
    found = tc.screen(x)
    assert found.rows.tolist() == np.argsort(-distances.min(1), kind="stable").tolist()
    np.testing.assert_allclose(found.scores, distances.min(1)[found.rows])


def test_like_anomalies_do_not_hide_each_other(rng):
    table = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc"), index=range(5, 3005))
    table["shop"], table.loc[::7, "a"] = rng.choice(["n", "s"], 3000), np.nan
    table.loc[100:119, "b"], table.loc[50, "c"] = 30.0, np.inf
    frame = tc.screen(table, 21, seed=0).to_frame()
    assert frame["reason"].to_dict() == {50: "c"} | dict.fromkeys(range(100, 120), "b")
    assert list(frame) == ["score", "reason"] and frame["score"].is_monotonic_decreasing
    other = tc.screen(pl.from_pandas(table), 21, seed=0).to_frame()
    assert (other.index + 5).equals(frame.index)


def test_a_seed_leaves_the_global_generator_alone():
    x = torch.randn(100, 2)
    before = torch.get_rng_state()
    assert tc.screen(x, seed=1).scores.equal(tc.screen(x, seed=1).scores)
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize("shape", [(1, 3), (0, 3), (9, 2, 2)])
def test_what_is_no_table(shape):
    with pytest.raises(ValueError, match="two or more rows"):
        tc.screen(torch.randn(shape))


@pytest.mark.parametrize("size", [200, 30_000])
def test_testing_the_fitted_rows_points_to_screen(size, rng):
    x = pd.DataFrame({"x": rng.normal(size=size), "shop": rng.choice(["n", "s"], size)})
    detector = tc.ConformalDetector(tc.MahalanobisDetector()).fit(x)
    for call in (detector.select, detector.diagnose, lambda rows: detector.review(rows, 5)):
        with pytest.warns(tc.ConformalWarning, match=r"torchcad\.screen"):
            call(x.sample(frac=0.9, random_state=0))


@pytest.mark.filterwarnings("ignore:.*duplicate")
def test_rows_that_recur_by_chance_are_not_taken_for_fitted_ones(rng):
    x = rng.poisson(2, size=(3000, 3))
    assert tc.ConformalDetector(tc.MahalanobisDetector()).fit(x[:2000]).flag(x[2000:], 0.5).any()
