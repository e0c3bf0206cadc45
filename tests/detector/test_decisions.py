"""``flag``, ``review`` and appending to a calibration."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.stats import binom, norm
from sklearn.linear_model import LogisticRegression
from torch.utils.data import DataLoader

import torchcad as tc

from ..helpers import (
    Distance,
    FirstFeature,
    assert_at_most,
    assert_equal,
    batch_with_anomalies,
    ignore_moved,
)


def calibrated(x, **options):
    return tc.ConformalDetector(FirstFeature(), seed=0).calibrate(x, **options)


def ramp(n):
    return torch.arange(float(n))[:, None]


@pytest.mark.parametrize(("n", "rate"), [(49, 0.02), (99, 0.07), (1000, 0.013), (5, 0.99)])
def test_flag_is_a_p_value_within_the_rate(n, rate):
    x, batch = torch.randn(n, 2).round(decimals=1), torch.randn(500, 2).round(decimals=1) + 1
    ranks = 1 + (x[:, 0] >= batch[:, :1]).sum(1)
    assert_equal(calibrated(x).flag(batch, rate), ranks <= round(rate * (n + 1), 9))


@pytest.mark.parametrize(("n", "rate", "confidence"), [(149, 0.02, 0.95), (5000, 0.01, 0.9)])
def test_flag_with_a_confidence_is_the_binomial_bound(n, rate, confidence):
    expected = max(r for r in range(n + 1) if binom.sf(r - 1, n, rate) >= confidence)
    assert (
        calibrated(ramp(n)).flag(ramp(n) + 0.5, rate, confidence=confidence).sum() == expected > 0
    )


def test_the_rate_holds_for_most_calibrations():
    grid = torch.tensor(norm.ppf((np.arange(2000) + 0.5) / 2000))[:, None]
    rates = [
        calibrated(torch.randn(300, 1)).flag(grid, 0.05, confidence=0.9).double().mean()
        for _ in range(200)
    ]
    assert_at_most(torch.stack(rates) > 0.05, 0.1)
    assert np.mean(rates) > 0.025


def test_a_rate_out_of_reach_is_refused_with_the_size_that_would_do():
    with pytest.raises(
        ValueError, match="at least 49 calibration samples, but there are 48.*Cross"
    ):
        calibrated(ramp(48)).flag(ramp(3), 0.02)
    with pytest.raises(ValueError, match="at least 149 calibration samples"):
        calibrated(ramp(148)).flag(ramp(3), 0.02, confidence=0.95)
    x, (batch, labels) = torch.randn(180, 4), batch_with_anomalies()
    detector = tc.ConformalDetector(Distance(), tc.CrossValidation()).fit(x)
    assert detector.flag(batch, 0.02)[labels].all()
    with pytest.raises(ValueError, match="confidence needs the Split"):
        detector.flag(batch, 0.02, confidence=0.9)


def test_flag_in_groups():
    detector = calibrated(torch.cat([ramp(99), ramp(9) + 500]), groups=["a"] * 99 + ["b"] * 9)
    batch = torch.tensor([[93.5], [94.5], [507.5], [508.5]])
    assert detector.flag(batch[:2], 0.05, groups=["a", "a"]).tolist() == [False, True]
    assert detector.flag(batch[2:], 0.1, groups=["b", "b"]).tolist() == [False, True]
    assert detector.flag(batch[3], 0.1, groups="b") is True
    with pytest.raises(ValueError, match="at least 19 calibration samples in group 'b'"):
        detector.flag(batch, 0.05, groups=[*"aabb"])


def test_one_sample_gives_a_bool():
    table = pd.DataFrame(np.random.randn(200, 2), columns=["a", "b"])
    detector, far = calibrated(table), pd.DataFrame({"b": [0.0], "a": [9.0]}, ["part"])
    for sample in (
        far.iloc[0],
        {"b": 0, "a": 9},
        [9, 0],
        np.array([9.0, 0]),
        torch.tensor([9.0, 0]),
    ):
        assert detector.flag(sample) is True
    assert detector.flag([0, 9]) is False and detector.flag(far).to_dict() == {"part": True}


@pytest.mark.parametrize(
    ("setup", "cause"),
    [
        ({"strategy": tc.DerandomizedSplits(2)}, "e-values"),
        ({"weight_estimator": tc.RobustWeightEstimator()}, "weights"),
    ],
)
def test_what_cannot_be_served_is_refused(setup, cause):
    x = torch.randn(300, 2)
    detector = tc.ConformalDetector(tc.MahalanobisDetector(), **setup).fit(x)
    for call in (detector.flag, lambda x: detector.review(x, 5), lambda _: detector.as_module()):
        with pytest.raises(ValueError, match=cause):
            call(x)


@ignore_moved
def test_review_lists_the_top_rows_in_the_callers_terms():
    x, (batch, _) = torch.randn(500, 4), batch_with_anomalies(shift=2.5)
    detector, top = calibrated(x), batch[:, 0].topk(30)
    p_values = (1 + (x[:, 0] >= top.values[:, None]).sum(1)).double() / 501
    for given in (batch, batch.numpy(), DataLoader(batch, 64), pl.DataFrame(batch.numpy())):
        review = detector.review(given, 30)
        assert_equal(review.rows, top.indices)
        assert_equal(review.p_values, p_values)
        assert review.expected_anomalies == pytest.approx(30 - 200 * float(p_values[-1]))
        assert review.to_frame().index.tolist() == top.indices.tolist()
    table = pd.DataFrame(batch.numpy(), [f"part {i}" for i in range(200)])
    review = detector.review(table, 30)
    assert_equal(table.loc[review.rows, 0], review.to_frame()["score"])
    assert f"part {top.indices[0]}" in str(review) and "20 more" in str(review)
    assert len(detector.review(batch[:7], 30)) == 7 and detector.review(batch, 0).at_least == 0
    assert len(detector.review(batch[:0], 3)) == 0


@pytest.mark.parametrize("grouped", [False, True])
def test_the_bound_holds_and_is_useful(grouped):
    found = []
    for _ in range(60):
        batch, labels = batch_with_anomalies(300, 40, shift=3)
        beside = {"groups": torch.arange(300) % 2} if grouped else {}
        review = calibrated(torch.randn(300, 4), **beside).review(
            batch, 40, confidence=0.8, **beside
        )
        found.append([labels[review.rows].sum(), review.expected_anomalies, review.at_least])
    real, estimate, bound = torch.tensor(found).T
    assert_at_most(bound > real, 0.2)
    assert_at_most(estimate - real, 0)
    assert estimate.mean() > 0.9 * real.mean() and bound.mean() > 0.6 * real.mean()


def test_review_for_adadetect_subjects_and_cross_validation():
    x, (batch, labels) = torch.randn(600, 4), batch_with_anomalies()
    review = tc.AdaDetect(LogisticRegression(), seed=0).fit(x).review(batch, 40)
    assert labels[review.rows].all() and 30 <= review.at_least <= 40
    detector = calibrated(x, subjects=torch.arange(600) // 2)
    names = [f"s{row // 2}" for row in range(200)]
    assert set(detector.review(batch, 20, subjects=names).rows) == set(names[:40])
    with pytest.warns(tc.ConformalWarning, match="bound of review has no guarantee"):
        tc.ConformalDetector(Distance(), tc.CrossValidation()).fit(x).review(batch, 5)


BESIDE = {
    "plain": lambda rows: {},
    "groups": lambda rows: {"groups": [f"g{row % 2 + row // 250}" for row in rows]},
    "subjects": lambda rows: {"subjects": [row // 2 for row in rows]},
}


@pytest.mark.parametrize("beside", BESIDE.values(), ids=BESIDE)
@pytest.mark.parametrize("estimation", [None, tc.ConditionalEmpirical("simes")])
def test_appending_equals_calibrating_at_once(beside, estimation, tmp_path):
    x, batch, rows = torch.randn(300, 2), torch.randn(300, 2), range(300)
    detector = tc.ConformalDetector(
        FirstFeature(), estimation=None if "groups" in beside(rows) else estimation
    )
    expected = detector.calibrate(x, **beside(rows)).compute_p_values(batch, **beside(rows))
    suspects = detector.suspects(20)
    detector.calibrate(x[:100], **beside(rows[:100])).save(tmp_path / "file")
    loaded = tc.load(tmp_path / "file", module=FirstFeature())
    loaded.calibrate(x[100:200], **beside(rows[100:200]), append=True)
    loaded.calibrate(DataLoader(x[200:], 32), **beside(rows[200:]), append=True)
    assert_equal(loaded.compute_p_values(batch, **beside(rows)), expected)
    assert_equal(loaded.suspects(20), suspects)


def test_appending_after_a_fit_and_with_weights():
    x, more, batch = torch.randn(200, 2), torch.randn(100, 2), torch.randn(50, 2)
    weights = tc.weighting.KnownWeights(lambda x: x[:, 1].exp())
    detector = tc.ConformalDetector(Distance(), weight_estimator=weights).fit(x)
    held_out = x[detector.suspects(200)]
    more[3, 0] = 9
    found = detector.calibrate(more, append=True).compute_p_values(batch)
    assert detector.suspects(1) == 203
    torch.testing.assert_close(
        found, detector.calibrate(torch.cat([held_out, more])).compute_p_values(batch)
    )


def test_appended_tables_keep_their_labels_if_those_differ():
    first, second = (pd.DataFrame(np.random.randn(50, 2)) for _ in range(2))
    second.iloc[4, 0] = 9
    detector = calibrated(first).calibrate(second.set_axis(range(900, 950)), append=True)
    assert detector.suspects(1).tolist() == [904]
    with pytest.warns(tc.ConformalWarning, match="repeated labels"):
        assert calibrated(first).calibrate(second, append=True).suspects(1).tolist() == [54]


def test_bad_appends_leave_the_calibration():
    x, module = torch.randn(60, 2), torch.nn.Linear(2, 1)
    detector = tc.ConformalDetector(module).calibrate(x, append=True)
    with pytest.raises(ValueError, match="groups"):
        detector.calibrate(x + 1, groups=[0] * 60, append=True)
    with pytest.raises(ValueError, match="in the calibration already"):
        calibrated(x, subjects=range(60)).calibrate(x + 1, subjects=range(59, 119), append=True)
    assert detector.calibrate(x[:0], append=True).layer_.calibration.size == 60
    with pytest.warns(tc.ConformalWarning, match="seem to be the same samples"):
        detector.calibrate(x, append=True)
    torch.nn.init.zeros_(module.bias)
    with pytest.raises(RuntimeError, match="weights have changed"):
        detector.calibrate(x + 1, append=True)
