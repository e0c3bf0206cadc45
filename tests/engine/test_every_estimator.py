"""What follows from one engine: each check and each call works alike on all three estimators."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.ensemble import ExtraTreesClassifier, IsolationForest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from torch import nn

import torchcad as tc

from ..helpers import assert_at_most, assert_equal, batch_with_anomalies, ignore_floor


def trees():
    return ExtraTreesClassifier(20, min_samples_leaf=5)


def column(position):
    return tc.TorchDetector(nn.Identity(), lambda _, x: x[:, position])


ESTIMATORS = {
    "detector": lambda: tc.ConformalDetector(tc.NeighborsDetector(), tc.Split(0.5), seed=0),
    "adadetect": lambda: tc.AdaDetect(trees(), seed=0),
    "best": lambda: tc.BestOf({"a": tc.AdaDetect(trees()), "b": tc.NeighborsDetector()}, seed=0),
}


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return ESTIMATORS[request.param]()


@pytest.fixture(params=["adadetect", "best"])
def learning(request):
    return ESTIMATORS[request.param]()


def size_of(estimator, **beside):
    return len(estimator.detect(torch.zeros(2, 4), **beside).calibration_scores)


def test_duplicates_and_overlapping_windows_are_noticed(estimator):
    with pytest.warns(tc.ConformalWarning, match="duplicate"):
        estimator.fit(torch.randn(200, 4).repeat(20, 1))
    with pytest.warns(tc.ConformalWarning, match="overlapping windows.*ConformalDetector"):
        estimator.fit(tc.windows(torch.randn(500), 4))
    estimator.fit(torch.randn(400, 4))
    with pytest.warns(tc.ConformalWarning, match="duplicate"):
        estimator.calibrate(torch.randn(50, 4).repeat(4, 1))


@pytest.mark.parametrize("append", [False, True])
def test_calibrating_on_training_rows_is_noticed(estimator, append):
    x = torch.randn(400, 4)
    with pytest.warns(tc.ConformalWarning) as caught:
        estimator.fit(x).calibrate(x, append=append)
    assert "repeat training rows" in str(caught[0].message)


def test_appending(estimator):
    more = torch.randn(70, 4)
    estimator.fit(torch.randn(400, 4)).calibrate(more, append=True)
    assert size_of(estimator) == 270
    assert estimator.calibrate(more[:0], append=True) is estimator and size_of(estimator) == 270
    with pytest.warns(tc.ConformalWarning, match="the same samples"):
        estimator.calibrate(more, append=True)
    assert size_of(estimator.calibrate(torch.randn(30, 4))) == 30
    with pytest.raises(ValueError, match="empty"):
        estimator.calibrate(more[:0])


def test_an_unfitted_one_says_so(estimator):
    for call in (estimator.select, estimator.diagnose, lambda x: estimator.review(x, 1)):
        with pytest.raises(NotFittedError, match="call fit"):
            call(torch.randn(5, 4))


def test_every_candidate_is_checked_for_leaks():
    a, b = torch.randn(2, 200, 4)
    candidates = {"b": tc.NeighborsDetector(1).fit(b), "a": tc.NeighborsDetector(1).fit(a)}
    with pytest.warns(tc.ConformalWarning, match="training rows. The candidate 'a'"):
        tc.BestOf(candidates).calibrate(a)
    best = tc.BestOf(candidates).calibrate(torch.randn(99, 4))
    with pytest.warns(tc.ConformalWarning, match="training rows. The candidate 'a'"):
        best.calibrate(a, append=True)


def patients(n, first=0, shift=0.0):
    """Five rows each, which resemble each other."""
    centres = torch.randn(n, 4) + shift
    ids = torch.arange(first, first + n).repeat_interleave(5)
    return centres.repeat_interleave(5, 0) + 0.1 * torch.randn(5 * n, 4), ids


@ignore_floor
def test_subjects_keep_the_fdr_with_power(estimator):
    errors, powers = [], []
    for _ in range(25):
        (x, ids), (usual, own), (odd, others) = patients(200), patients(30), patients(10, 30, 4)
        batch, subjects = torch.cat([usual, odd]), torch.cat([own, others])
        estimator.fit(x, subjects=ids)
        selected = estimator.select(batch, 0.2, subjects=subjects, max_share=1).view(-1, 5)
        assert (selected == selected[:, :1]).all()
        errors.append(selected[:30, 0].sum() / selected[:, 0].sum().clamp(min=1))
        powers.append(selected[30:, 0].double().mean())
    assert_at_most(errors, 0.2)
    assert np.mean(powers) > 0.8


def test_subjects_in_every_call(estimator, tmp_path):
    (x, ids), (more, more_ids), (batch, own) = patients(80), patients(15, 80), patients(9, 0, 0.5)
    estimator.fit(x, subjects=ids).calibrate(more, subjects=more_ids, append=True)
    result = estimator.detect(batch, 1e-3 + 0.5, subjects=own)
    assert len(result.calibration_scores) == 55
    assert sorted(estimator.review(batch, 9, subjects=own).rows.tolist()) == list(range(9))
    assert estimator.diagnose(batch, 0.5, subjects=own).n_test == 9
    estimator.save(tmp_path / "file")
    loaded = tc.load(tmp_path / "file", trust=True)
    assert_equal(loaded.detect(batch, 0.501, subjects=own).p_values, result.p_values)
    with pytest.raises(ValueError, match="subjects"):
        estimator.select(batch)
    with pytest.raises(ValueError, match="in the calibration already"):
        estimator.calibrate(more, subjects=more_ids, append=True)


def test_a_diagnosis_is_of_the_selection_and_names_what_moved(estimator):
    table = pd.DataFrame(np.random.normal(size=(1500, 4)), columns=list("abcd"))
    history, batch = table[:1000], table[1000:].copy()
    batch.iloc[:50] += 5
    estimator.fit(history)
    diagnosis = estimator.diagnose(batch, 0.1)
    assert diagnosis.n_selected == estimator.select(batch, 0.1).sum() >= 45
    (finding,) = (x for x in estimator.diagnose(batch.assign(c=batch.c + 2)).findings if x.columns)
    assert finding.columns == ("c",)
    assert ("weight_estimator" in finding.message) == isinstance(estimator, tc.ConformalDetector)


@ignore_floor
def test_the_same_batch_gets_the_same_answer(learning):
    batch, _ = batch_with_anomalies(shift=2)
    first = learning.fit(torch.randn(400, 4)).detect(batch, 0.2)
    assert first.selected.any()
    learning.select(batch + 0.1)
    order = torch.randperm(len(batch))
    for twin in (learning, pickle.loads(pickle.dumps(learning))):
        for given, rows in ((batch.numpy(), slice(None)), (batch[order], order)):
            again = twin.detect(given, 0.2)
            assert_equal(again.p_values, first.p_values[rows])
            assert_equal(again.selected, first.selected[rows])
    bounds = [learning.review(batch, 30).at_least for _ in range(4)]
    assert len(set(bounds)) == 1


def test_a_longer_review_extends_the_same_list():
    detector, batch = ESTIMATORS["adadetect"]().fit(torch.randn(200, 4)), torch.randn(60, 4)
    assert_equal(detector.review(batch, 10).rows, detector.review(batch, 20).rows[:10])


@ignore_floor
def test_other_batches_get_other_draws():
    """A score of pure noise, on batches of one row: each p-value is a new uniform draw."""
    noise = tc.TorchDetector(nn.Identity(), lambda _, x: torch.rand(len(x)))
    best, rows = (
        tc.BestOf({"noise": noise}, seed=0).calibrate(torch.randn(999, 2)),
        torch.randn(200, 2),
    )
    p_values = torch.cat([best.detect(row[None]).p_values for row in rows])
    assert p_values[0] == best.detect(rows[:1]).p_values
    assert (p_values.sort().values - torch.linspace(0, 1, 200)).abs().max() < 0.15


def test_appending_keeps_the_seed_and_every_candidate_can_be_calibrated():
    a, b, batch = torch.randn(3, 200, 4)
    first, second = (ESTIMATORS["best"]().fit(a).calibrate(b, append=True) for _ in range(2))
    assert_equal(first["a"].detect(batch).scores, second["a"].detect(batch).scores)
    assert size_of(first["a"].calibrate(torch.randn(77, 4))) == 77
    assert size_of(first) == 300


def test_parameters_that_are_set_after_the_fit_of_an_adadetect_count():
    detector, batch = ESTIMATORS["adadetect"]().fit(torch.randn(200, 4)), torch.randn(50, 4)
    scores = detector.set_params(classifier=LogisticRegression(C=1e-12)).detect(batch).scores
    assert scores.std() < 1e-6


@ignore_floor
def test_chosen_follows_the_evidence_if_nothing_is_selected():
    best = tc.BestOf({str(x): column(x) for x in range(4)}).calibrate(torch.randn(60, 4))
    for position in range(4):
        batch = torch.randn(100, 4)
        batch[:10, position] += 9
        result = best.detect(batch, 0.05)
        assert not result.selected.any() and result.chosen == str(position)
        assert repr(str(position)) in best.diagnose(batch, 0.05).summary


class Pick(TransformerMixin, BaseEstimator):
    def __init__(self, by_name):
        self.by_name = by_name

    def fit(self, x, y=None):
        return self

    def transform(self, x):
        return x[["a", "b"]].to_numpy() if self.by_name else x[:, :2]


def test_fitted_pipelines_get_the_form_that_each_needs():
    table = pd.DataFrame(np.random.normal(size=(500, 3)), columns=list("abc"))
    forests = [make_pipeline(Pick(x), IsolationForest(n_estimators=10)) for x in (True, False)]
    forests = {"named": forests[0].fit(table[:200]), "plain": forests[1].fit(table[:200].values)}
    best = tc.BestOf(forests).calibrate(table[200:400])
    for name, given in (("named", table[400:]), ("plain", table[400:].values)):
        assert_equal(best[name].score_samples(table[400:]), -forests[name].decision_function(given))
    assert len(best.select(table[400:])) == 100


def test_the_default_best_of_reads_its_samples_once():
    class Counted:
        n_reads = 0

        def __init__(self, values):
            self.values = values

        def __array__(self, dtype=None, copy=None):
            Counted.n_reads += 1
            return self.values

    def reads(estimator):
        Counted.n_reads = 0
        history, batch = (Counted(np.random.normal(size=(size, 3))) for size in (200, 20))
        estimator.fit(history).select(batch)
        return Counted.n_reads

    assert reads(tc.BestOf()) == reads(tc.ConformalDetector(tc.MahalanobisDetector()))


def test_a_file_keeps_the_arguments_of_our_own_modules(tmp_path):
    def errors():
        return tc.ReconstructionError(nn.Linear(4, 4), map_dims=1)

    def worst(module, x):
        return module(x).amax(-1)

    x = torch.randn(200, 4)
    detector = tc.ConformalDetector(tc.TorchDetector(errors(), worst)).calibrate(x)
    detector.save(tmp_path / "file")
    loaded = tc.load(tmp_path / "file", module=errors(), score=worst)
    assert_equal(loaded.score_samples(x), detector.score_samples(x))


def test_calibration_scores_without_weight_and_groups_without_rows():
    scores = torch.arange(100.0)
    layer = tc.ConformalLayer().calibrate(scores, weights=(scores < 90).float())
    assert not layer.select(scores[:5], weights=torch.ones(5)).any()
    assert layer.diagnose(scores[:5], weights=torch.ones(5)).n_selected == 0
    layer = tc.ConformalLayer().calibrate([1.0, 2.0], groups=["a", "b"])
    for dtype in (pl.String, pl.Categorical, pl.Int64, pl.Date):
        assert len(layer(np.empty(0), groups=pl.Series([], dtype=dtype))) == 0
