"""Pipelines get the caller's own data, and scores get gradients if they need them."""

import random

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from pyod.models.auto_encoder import AutoEncoder
from pyod.models.qmcd import QMCD
from pyod.models.vae import VAE
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import IsolationForest
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import LocalOutlierFactor
from sklearn.neural_network import BernoulliRBM
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MaxAbsScaler, OneHotEncoder, StandardScaler
from sklearn.svm import OneClassSVM
from torch import nn

import torchcad as tc

from ..helpers import assert_equal, autoencoder, needs_polars_columns

RNG = np.random.default_rng(0)
LINES = [f"job {a} done on node{b}" for a, b in RNG.integers(0, 12, (120, 2))]
TABLE = pd.DataFrame({"line": RNG.choice(["a", "b"], 120), "heat": RNG.normal(size=120)})
GAPS = TABLE.assign(
    line=TABLE["line"].astype("category"), heat=TABLE["heat"].mask(TABLE["heat"] > 1)
)
SPARSE = scipy.sparse.csr_array(RNG.random((120, 30)) * (RNG.random((120, 30)) < 0.2))


def encoded(columns):
    encode = make_column_transformer((OneHotEncoder(), columns), remainder="passthrough")
    return make_pipeline(encode, SimpleImputer(), OneClassSVM())


def text():
    return make_pipeline(TfidfVectorizer(), OneClassSVM())


CASES = {
    "text column": (encoded(["line"]), TABLE),
    "polars": (encoded(["line"]), pl.from_pandas(TABLE)),
    "categories and gaps": (encoded(make_column_selector(dtype_include="category")), GAPS),
    "object array": (encoded([0]), TABLE.to_numpy()),
    "list of strings": (text(), LINES),
    "array of strings": (text(), np.array(LINES)),
    "series of strings": (text(), pd.Series(LINES)),
    "records": (
        make_pipeline(DictVectorizer(sparse=False), OneClassSVM()),
        TABLE.to_dict("records"),
    ),
    "sparse": (make_pipeline(MaxAbsScaler(), OneClassSVM()), SPARSE),
    "sparse, bare": (IsolationForest(n_estimators=5, random_state=0), SPARSE),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[needs_polars_columns] * (x == "polars")) for x in CASES]
)
def test_scores_are_those_of_the_model_by_itself(name, tmp_path):
    model, x = CASES[name]
    alone = clone(model).fit(x[:90])
    expected = -alone.decision_function(x)
    detector = tc.ConformalDetector(model, tc.Split(30, shuffle=False)).fit(x)
    detector.save(tmp_path / "file")
    others = (tc.load(tmp_path / "file", trust=True), tc.ConformalDetector(alone).calibrate(x[90:]))
    for own in (detector, *others):
        np.testing.assert_allclose(own.score_samples(x), expected)
        np.testing.assert_allclose(own.layer_.calibration_scores, np.sort(expected[90:]))
    one = x.iloc[0] if hasattr(x, "iloc") else x[:1] if hasattr(x, "nnz") else x[0]
    assert detector.compute_p_value(one) == (1 + sum(expected[90:] >= expected[0])) / 31
    assert len(tc.ConformalDetector(model, tc.CrossValidation(2)).fit(x).score_samples(x)) == 120


def test_a_pipeline_cannot_change_the_callers_table():
    def overwrite(frame):
        frame["heat"] *= 2
        return frame[["heat"]]

    table = TABLE.copy()
    model = make_pipeline(FunctionTransformer(overwrite), GaussianMixture())
    tc.ConformalDetector(model).fit(table).score_samples(table)
    assert table.equals(TABLE)


def test_a_pipelines_complaint_gets_its_place():
    model = make_pipeline(StandardScaler(), LocalOutlierFactor(novelty=True))
    with pytest.raises(ValueError, match="'[ab]' in row \\d+, column 'line'"):
        tc.ConformalDetector(model).fit(TABLE.assign(line="a"))
    with pytest.raises(
        ValueError, match=f"nan in row {GAPS['heat'].isna().idxmax()}, column 'heat'"
    ):
        tc.ConformalDetector(model).fit(GAPS[["heat"]])


def input_gradient(module, x):
    x.requires_grad_()
    return torch.autograd.grad(module(x).square().sum(), x)[0].norm(dim=1)


def by_backward(module, x):
    x.requires_grad_()
    module(x).square().sum().backward()
    return x.grad.norm(dim=1)


@pytest.mark.parametrize("score", [input_gradient, by_backward])
@pytest.mark.parametrize("context", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_score_that_needs_gradients(score, context):
    module, x = nn.Linear(4, 3, bias=False), torch.randn(50, 4)
    expected = (2 * x @ module.weight.T @ module.weight).norm(dim=1).detach()
    module.weight.grad = from_training = torch.ones(3, 4)
    with context():
        found = tc.ConformalDetector(tc.TorchDetector(module, score)).calibrate(x).score_samples(x)
    torch.testing.assert_close(found, expected)
    assert module.weight.grad is from_training and (from_training == 1).all()
    assert not x.requires_grad and not found.requires_grad


def generator_states():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


@pytest.mark.parametrize("kind", [AutoEncoder, VAE])
def test_pyods_deep_models_follow_our_seed(kind, monkeypatch):
    x = np.random.randn(80, 4)
    model, chosen = (kind(epoch_num=1, verbose=0, **x) for x in ({}, {"random_state": 1}))
    # Their constructor calls this, which also reseeds every GPU.
    monkeypatch.setattr(torch, "manual_seed", None)
    before = generator_states()

    def weights(model, seed):
        detector = tc.ConformalDetector(model, tc.Split(shuffle=False), seed=seed).fit(x)
        detector.score_samples(x)
        return next(detector.models_[0].model.parameters()).tolist()

    assert weights(model, 0) == weights(model, 0) != weights(model, 1)
    assert weights(chosen, 0) == weights(chosen, 1)
    assert generator_states() == before


def test_doubtful_library_models_are_named():
    with pytest.warns(tc.ConformalWarning, match="QMCD chooses the direction"):
        tc.ConformalDetector(QMCD()).fit(np.random.randn(20, 2))
    bits = (np.random.rand(300, 12) < np.linspace(0.05, 0.95, 12)).astype(float)
    with pytest.warns(tc.ConformalWarning, match="position in the batch"):
        tc.ConformalDetector(BernoulliRBM(4), seed=0).fit(bits)


def test_a_network_reads_a_sparse_matrix():
    x = scipy.sparse.coo_array(np.random.rand(40, 4) * (np.random.rand(40, 4) < 0.9))
    detector = tc.ConformalDetector(autoencoder()).calibrate(x)
    assert_equal(detector.score_samples(x), detector.score_samples(x.toarray()))


def test_a_pipeline_gets_the_library_that_it_was_fitted_with_and_no_narrow_numbers():
    octets = pd.DataFrame(RNG.integers(256, size=(120, 2), dtype="uint8"), columns=["a", "b"])
    model = make_pipeline(FunctionTransformer(lambda x: x.assign(a=x["a"] ** 2)), GaussianMixture())
    expected = -clone(model).fit(octets[:90].astype(float)).score_samples(octets.astype(float))
    for given in (octets, pa.table(octets)):
        detector = tc.ConformalDetector(model, tc.Split(30, shuffle=False)).fit(given)
        for x in (octets, pl.from_pandas(octets), pa.table(octets)):
            np.testing.assert_allclose(detector.score_samples(x), expected)


class PicksByName(BaseEstimator):
    def fit_transform(self, x, y=None):
        return self.transform(x)

    def transform(self, x):
        return x[["heat"]].to_numpy()

    fit = fit_transform


def test_a_trained_pipeline_whose_own_first_step_needs_names():
    table = TABLE.assign(line=1.0)
    model = make_pipeline(PicksByName(), GaussianMixture()).fit(table)
    found = tc.ConformalDetector(model).calibrate(table).score_samples(table)
    np.testing.assert_allclose(found, -model.score_samples(table))
