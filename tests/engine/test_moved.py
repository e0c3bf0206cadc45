"""A batch that has moved away from the history, and columns that run along with the rows."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.ensemble import ExtraTreesClassifier, IsolationForest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

import torchcad as tc
from torchcad import functional as F
from torchcad.lightning import ConformalCallback

from .. import lightning_models
from ..helpers import FirstFeature, assert_equal, ignore_floor, ignore_moved
from ..lightning.marks import QUIET

pytestmark = [*QUIET, ignore_floor]


def column(position):
    return tc.TorchDetector(nn.Identity(), lambda _, x: x[:, position])


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(x.message) for x in caught if x.category is tc.ConformalWarning)


def has_moved(p_values, n, share):
    m = len(p_values)
    return 2 * int((p_values > 0.5).sum()) / m + 2 * (1 / m + 1 / n) ** 0.5 < 1 - share


ESTIMATORS = {
    "detector": lambda: tc.ConformalDetector(tc.MahalanobisDetector(), seed=0),
    "folds": lambda: tc.ConformalDetector(tc.MahalanobisDetector(), tc.CrossValidation(3), seed=0),
    "e-values": lambda: tc.ConformalDetector(tc.MahalanobisDetector(), tc.DerandomizedSplits(2)),
    "random ties": lambda: tc.ConformalDetector(
        tc.MahalanobisDetector(), estimation=tc.Empirical("randomized")
    ),
    "adadetect": lambda: tc.AdaDetect(ExtraTreesClassifier(20, min_samples_leaf=5), seed=0),
    "best": lambda: tc.BestOf({"a": tc.MahalanobisDetector(), "b": tc.NeighborsDetector()}, seed=0),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_flood_warns_and_max_share_stops_it(name):
    estimator, batch = ESTIMATORS[name]().fit(torch.randn(3000, 4)), torch.randn(500, 4) + 2.5
    selected, message = said(lambda: estimator.select(batch, 0.1))
    assert selected.sum() > 400 and "max_share=1" in message and "max_share=0.2" in message
    assert estimator.select(batch, 0.1, max_share=1).sum() > 400
    result, message = said(lambda: estimator.detect(batch, 0.1, max_share=0.2))
    assert not result.selected.any() and "max_share is 0.2" in message
    assert "Nothing was selected" not in message
    diagnosis = estimator.diagnose(batch, 0.1, max_share=0.2)
    assert diagnosis.n_selected == 0 and "max_share" in diagnosis.summary
    assert "shift" in diagnosis.kinds
    if name != "e-values":
        with pytest.warns(tc.ConformalWarning, match="The batch has moved|no guarantee"):
            assert estimator.review(batch, 20).at_least > 10
            review = estimator.review(batch, 20, max_share=0.2)
        assert len(review) == 20 and review.at_least == review.expected_anomalies == 0


@pytest.mark.parametrize("name", ESTIMATORS)
def test_usual_anomalies_are_no_movement(name):
    estimator, batch = ESTIMATORS[name]().fit(torch.randn(3000, 4)), torch.randn(500, 4)
    batch[:60] += 5
    for max_share in (None, 0.2):
        assert estimator.select(batch, 0.1, max_share=max_share)[:60].all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16])
@pytest.mark.parametrize("estimation", [None, tc.ConditionalEmpirical("simes"), tc.Probabilistic()])
def test_one_score_follows_the_definition(estimation, dtype, rng):
    outcomes = []
    for _ in range(60):
        n, m, share = rng.integers(300, 600), rng.integers(50, 300), rng.uniform(0.05, 0.5)
        layer = tc.ConformalLayer(estimation).calibrate(torch.randn(n).to(dtype))
        scores = (torch.randn(m) + rng.uniform(0, 1.2) + 6 * (torch.rand(m) < 0.15)).to(dtype)
        usual, message = said(lambda: layer.select(scores, 0.3))  # noqa: B023
        assert ("has moved" in message) == bool(usual.any() and has_moved(layer(scores), n, 0.2))
        outcomes.append(has_moved(layer(scores), n, share))
        found, message = said(lambda: layer.select(scores, 0.3, max_share=share))  # noqa: B023
        assert_equal(found, usual & (not outcomes[-1]))
        assert ("has moved" in message) == outcomes[-1]
    assert 0.1 < np.mean(outcomes) < 0.9


def test_best_of_selects_with_the_candidates_that_are_left():
    best = tc.BestOf({"drifted": column(0), "steady": column(1)}, seed=0)
    best.calibrate(torch.randn(2000, 2))
    batch = torch.randn(600, 2) + torch.tensor([3.0, 0.0])
    batch[:40, 1] += 6
    with pytest.warns(tc.ConformalWarning, match="moved under 'drifted':"):
        usual = best.detect(batch, 0.1)
    assert usual.chosen == "drifted" and usual.set_aside == ()
    with pytest.warns(tc.ConformalWarning, match="under 'drifted':.*set aside"):
        result, review = (
            best.detect(batch, 0.1, max_share=0.2),
            best.review(batch, 40, max_share=0.2),
        )
    assert result.set_aside == ("drifted",) and result.counts["drifted"] == 0
    assert result.chosen == review.chosen == "steady" and review.at_least > 20
    assert_equal(result.selected, best["steady"].select(batch, 0.1))
    assert_equal(result.p_values, best["steady"].compute_p_values(batch))


def test_groups_and_weights_count():
    groups, mostly_loud = torch.arange(4000) % 2, (torch.arange(1000) % 10 > 0).long()
    layer = tc.ConformalLayer().calibrate(torch.randn(4000) + 5 * groups, groups=groups)
    scores = torch.randn(1000) + 5 * mostly_loud + 9 * (torch.arange(1000) < 50)
    assert layer.select(scores, 0.1, groups=mostly_loud, max_share=0.2)[:50].all()
    with pytest.warns(tc.ConformalWarning, match="has moved"):
        layer.select(scores + 1.5, 0.1, groups=mostly_loud)

    def ratio(x):
        return (x.clamp(max=3) - 0.5).exp()

    calibration, scores = torch.randn(20_000), torch.randn(1000) + 1 + 9 * (torch.arange(1000) < 50)
    layer = tc.ConformalLayer().calibrate(calibration, weights=ratio(calibration))
    assert layer.select(scores, 0.1, weights=ratio(scores))[:50].all()
    with pytest.warns(tc.ConformalWarning, match="has moved"):
        layer.select(scores + 1.5, 0.1, weights=ratio(scores))


def test_large_batches_several_rows_and_no_validation():
    layer = tc.ConformalLayer().calibrate(calibration := torch.randn(5000))
    alternating = torch.randn(100_000) + 9 * (torch.arange(100_000) % 12 == 0)
    assert layer.select(alternating).sum() > 8000
    with pytest.warns(tc.ConformalWarning, match="about 6\\d% of it"):
        layer.select(alternating + 0.9)
    rows = torch.stack([alternating[:600], alternating[:600] + 2])
    with pytest.warns(tc.ConformalWarning, match="has moved"):
        assert layer.select(rows, 0.1, max_share=0.2).any(1).tolist() == [True, False]
    with pytest.warns(tc.ConformalWarning, match="under 'score 1':"):
        F.select_best(calibration.repeat(2, 1), rows, 0.1)
    assert F.select_best(calibration.repeat(2, 1), rows, 0.1, validate=False).sum() > 300
    layer.validate = False
    assert layer.select(rows[1], 0.1).any() and not layer.select(rows[1], 0.1, max_share=0.2).any()
    compiled = torch.compile(layer.select, fullgraph=True, backend="aot_eager")
    assert compiled(rows, 0.1, max_share=0.2).any(1).tolist() == [True, False]


@pytest.mark.parametrize("share", [0, -0.1, 20, "high"])
def test_a_bad_share(share):
    detector, x = (
        tc.ConformalDetector(FirstFeature()).calibrate(torch.randn(50, 2)),
        torch.ones(3, 2),
    )
    for call in (
        lambda: detector.select(x, max_share=share),
        lambda: detector.review(x, 2, max_share=share),
        lambda: ConformalCallback(max_share=share),
    ):
        with pytest.raises((TypeError, ValueError), match="max_share"):
            call()


def test_the_callback(tmp_path):
    scores = {x: lambda _, batch, x=x: batch[0][:, int(x)] for x in "01"}
    calibration, batch = torch.randn(500, 4), torch.randn(200, 4) + torch.tensor([3.0, 0, 0, 0])
    batch[:20, 1] += 7
    for score, n_selected in ((scores, 20), (scores["0"], 0)):
        data = lightning_models.loader(calibration)
        callback = ConformalCallback(data, score=score, alpha=0.1, max_share=0.2, filename=None)
        with pytest.warns(tc.ConformalWarning, match="max_share is 0.2"):
            trainer = lightning_models.trainer(tmp_path, callback)
            trainer.predict(lightning_models.Model(), lightning_models.loader(batch))
        assert callback.result.selected[:20].sum() == n_selected
        assert callback.result.selected[20:].sum() < 10


def orders(n=1400):
    return pd.DataFrame(np.random.normal(size=(n, 3)), columns=["amount", "weight", "height"])


RUNNING = {
    "an id": np.arange(1400),
    "a date": 20240101 + np.arange(1400) // 300,
    "seconds": 1.7e9 + np.cumsum(np.random.default_rng(0).exponential(size=1400)),
    "a countdown": -np.arange(1400),
    "newest first": np.r_[999:-1:-1, 1399:999:-1],
}


@ignore_moved
@pytest.mark.parametrize("kind", RUNNING)
def test_a_running_column_is_named(kind, tmp_path):
    table = orders().assign(key=RUNNING[kind])
    detector = tc.ConformalDetector(tc.NeighborsDetector()).fit(table[:1000])
    detector.save(tmp_path / "file")
    best = tc.BestOf({"a": tc.MahalanobisDetector()}).fit(pl.from_pandas(table[:1000]))
    for call in (
        lambda: detector.flag(table[1000:]),
        lambda: detector.flag(table.iloc[-1]),
        lambda: tc.load(tmp_path / "file").select(table[1000:]),
        lambda: best.review(pl.from_pandas(table[1000:]), 5),
    ):
        with pytest.warns(tc.ConformalWarning, match="column 'key' only rose"):
            call()
    with pytest.warns(tc.ConformalWarning, match="column 3 only rose"):
        tc.ConformalDetector(detector.detector.fit(table.values[:300])).calibrate(
            table.values[300:1000]
        ).flag(table.values[1000:])


def test_columns_that_do_no_harm_are_not_named():
    table = orders().assign(key=np.arange(1400))
    by_amount = orders(1000).sort_values("amount")
    tc.ConformalDetector(tc.NeighborsDetector()).fit(by_amount).flag(orders(300))
    forest = IsolationForest(n_estimators=10)
    without_key = make_column_transformer((StandardScaler(), ["amount", "weight"]))
    tc.ConformalDetector(make_pipeline(without_key, forest)).fit(table[:1000]).flag(table[1000:])
    with pytest.warns(tc.ConformalWarning, match="column 'key'"):
        detector = tc.ConformalDetector(make_pipeline(StandardScaler(), forest), seed=0)
        detector.fit(table[:1000]).flag(table[1000:])
