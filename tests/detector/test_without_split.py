"""``BestOf(n_calib="all")``, and the progress of the default candidates."""

import re

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import LogisticRegression

import torchcad as tc
from torchcad._run import progress

from .. import definitions
from ..helpers import assert_at_most, assert_equal, ignore_floor, ignore_moved


def test_a_row_is_not_its_own_neighbor(rng):
    normal, batch = rng.normal(size=(60, 3)), rng.normal(size=(10, 3))
    pool = np.r_[normal, batch] / np.r_[normal, batch].std(0)
    scores = np.sort(cdist(pool, pool), 1)[:, 1:3].mean(1)
    result = tc.BestOf({"near": tc.NeighborsDetector(2)}, n_calib="all").fit(normal).detect(batch)
    np.testing.assert_allclose(result.scores, scores[60:])
    expected = definitions.p_values(scores[:60].tolist(), scores[60:].tolist())
    np.testing.assert_allclose(result.p_values, definitions.floats(expected))


@ignore_floor
@ignore_moved
def test_it_keeps_the_fdr_with_power(rng):
    """To select 3 of 40 takes 66 calibration rows, and a split would leave 50."""
    errors, powers = [], []
    for _ in range(60):
        normal, batch = rng.normal(size=(100, 30)), rng.normal(size=(40, 30))
        batch[:3] *= 3
        selected = tc.BestOf(n_calib="all").fit(normal).select(batch, 0.2)
        errors.append(selected[3:].sum() / max(selected.sum(), 1))
        powers.append(selected[:3].mean())
    assert_at_most(errors, 0.2)
    assert np.mean(powers) > 0.9


def test_saved_appended_and_reviewed(rng, tmp_path):
    normal, batch = rng.normal(size=(200, 4)), rng.normal(size=(40, 4))
    batch[:4] += 9 * np.eye(4)
    candidates = {"far": tc.MahalanobisDetector(), "forest": IsolationForest(n_estimators=20)}
    whole = tc.BestOf(candidates, n_calib="all", seed=0).fit(normal).detect(batch, 0.1)
    tc.BestOf(candidates, n_calib="all", seed=0).fit(normal[:120]).save(tmp_path / "file")
    best = tc.load(tmp_path / "file", trust=True).calibrate(normal[120:], append=True)
    assert_equal(best.detect(batch, 0.1).p_values, whole.p_values)
    assert whole.selected[:4].all() and set(best.review(batch, 4).rows) == {0, 1, 2, 3}


def test_what_needs_a_fixed_model_is_refused(rng):
    normal = rng.normal(size=(50, 2))
    best = tc.BestOf(n_calib="all").fit(normal)
    learner = {"learned": tc.AdaDetect(LogisticRegression())}
    calls = [
        lambda: best["nearest"],
        lambda: best.explain(normal + 1),
        lambda: best.fit(normal, normal[:3] + 9),
        lambda: tc.BestOf(learner, n_calib="all").fit(normal),
        lambda: tc.BestOf(n_calib="al").fit(normal),
    ]
    for call in calls:
        with pytest.raises(ValueError, match='"all"'):
            call()


def test_too_few_calibration_rows_point_to_it_and_its_own_advice_can_be_followed(rng):
    normal, batch = rng.normal(size=(60, 8)), rng.normal(size=(200, 8))
    batch[:4] += 30 * np.eye(8)[:4]
    with pytest.warns(tc.ConformalWarning, match='n_calib="all"'):
        tc.BestOf(seed=0).fit(normal).select(batch, 0.02)
    advice = str(tc.BestOf(n_calib="all", seed=0).fit(normal).diagnose(batch, 0.01))
    assert "append=True" in advice and not re.search('"all"|suspects|anomalies=', advice)


def test_one_bar_shows_each_stage_of_a_call(monkeypatch, capsys, rng):
    bars, real = [], progress.tqdm
    monkeypatch.setattr(progress, "tqdm", lambda **x: bars.append(real(**x)) or bars[-1])
    best = tc.BestOf(seed=0, progress=True).fit(rng.normal(size=(300, 2)))
    assert len(bars) == 1 and "fitting" in capsys.readouterr().err
    best.select(rng.normal(size=(50, 2)))
    shown = capsys.readouterr().err
    assert len(bars) == 2 and shown.index("scoring") < shown.index("learning from the batch")


def test_the_fitted_rows_point_to_screen_and_huge_values_stand_out(rng):
    normal, batch = rng.normal(size=(200, 3)), rng.normal(size=(10, 3))
    best = tc.BestOf(n_calib="all", seed=0).fit(normal)
    with pytest.warns(tc.ConformalWarning, match="screen"):
        best.select(normal)
    batch[0, 1] = np.finfo(float).max
    assert best.calibrate(normal[:150]).detect(batch, 0.1).p_values[0] == 1 / 151
