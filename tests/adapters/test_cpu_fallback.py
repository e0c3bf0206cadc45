import importlib

import numpy as np
import pandas as pd
import pytest
from pyod.models.cblof import CBLOF
from pyod.models.iforest import IForest
from pyod.models.knn import KNN
from pyod.models.lof import LOF
from pyod.models.vae import VAE
from sklearn.compose import make_column_transformer
from sklearn.covariance import EllipticEnvelope
from sklearn.ensemble import IsolationForest
from sklearn.exceptions import NotFittedError
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KernelDensity, LocalOutlierFactor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import OneClassSVM

from torchcad import ConformalDetector, ConformalWarning, Split
from torchcad.metrics import statistical_power

from ..helpers import Distance, assert_equal, batch_with_anomalies

MODELS = {
    "isolation forest": lambda: IsolationForest(n_estimators=30),
    "svm": OneClassSVM,
    "envelope": EllipticEnvelope,
    "lof": lambda: LocalOutlierFactor(novelty=True),
    "mixture": GaussianMixture,
    "density": KernelDensity,
    "search": lambda: GridSearchCV(KernelDensity(), {"bandwidth": [0.5, 1]}, cv=2),
    "pyod forest": lambda: IForest(n_estimators=30),
    "pyod knn": KNN,
    "pyod lof": LOF,
    "pyod vae": lambda: VAE(epoch_num=2, verbose=0),
}
DEPENDENT = ["CD", "COF", "COPOD", "DIF", "ECOD", "LMDD", "LOCI", "ROD", "SOD", "SOS"]


@pytest.mark.parametrize("in_pipeline", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_polarity_is_right(rng, name, in_pipeline):
    model = make_pipeline(StandardScaler(), MODELS[name]()) if in_pipeline else MODELS[name]()
    detector = ConformalDetector(model, Split(0.5), score_polarity="auto", seed=0)
    x, labels = batch_with_anomalies()
    assert statistical_power(labels, detector.fit(rng.normal(size=(400, 4))).select(x, 0.2)) > 0.9


def test_explicit_and_unknown_polarity(rng):
    x = rng.normal(size=(50, 2, 3))
    raw = Distance().fit(x)
    assert_equal(ConformalDetector(raw).calibrate(x).score_samples(x), raw.decision_function(x))
    flipped = ConformalDetector(raw, score_polarity="higher_is_normal").calibrate(x)
    assert_equal(flipped.score_samples(x), -raw.decision_function(x))
    with pytest.raises(ValueError, match="does not recognise Distance"):
        ConformalDetector(raw, score_polarity="auto").fit(x)


def pyod_model(name):
    options = {"DIF": {"n_ensemble": 3}, "LMDD": {"n_iter": 3}}.get(name, {})
    return getattr(importlib.import_module(f"pyod.models.{name.lower()}"), name)(**options)


class Disguised:
    def __init__(self, model):
        self.model = model

    def fit(self, x):
        self.model.fit(x)

    def decision_function(self, x):
        return self.model.decision_function(x)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", DEPENDENT)
def test_batch_dependent_detectors_are_refused_by_name_and_by_behaviour(rng, name):
    x = rng.normal(size=(80, 3))
    with pytest.raises(ValueError, match=f"{name} scores each sample relative"):
        ConformalDetector(make_pipeline(StandardScaler(), pyod_model(name))).fit(x)
    with pytest.raises(ValueError, match="depends on the rest of the batch"):
        ConformalDetector(Disguised(pyod_model(name)), Split(0.5)).fit(x)


def test_calibration_is_a_snapshot_and_ignores_training_scores(rng):
    model, x = KNN().fit(rng.normal(size=(50, 2))), rng.normal(size=(50, 2))
    model.decision_scores_[:] = np.nan
    detector, expected = ConformalDetector(model).calibrate(x), model.decision_function(x)
    model.fit(x + 9)
    assert_equal(detector.score_samples(x), expected)


@pytest.mark.parametrize("model", [IsolationForest(), KNN(), make_pipeline(KernelDensity())])
def test_unfitted_models(model, rng):
    with pytest.raises(NotFittedError, match="ConformalDetector.fit"):
        ConformalDetector(model).calibrate(rng.normal(size=(20, 2)))


def test_lof_needs_novelty(rng):
    with pytest.raises(ValueError, match="novelty=True"):
        ConformalDetector(LocalOutlierFactor()).fit(rng.normal(size=(50, 2)))


@pytest.mark.filterwarnings("error")
def test_columns_reach_a_pipeline_by_name(rng):
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=list("abc"))
    model = make_pipeline(make_column_transformer((StandardScaler(), ["c"])), KernelDensity())
    fitted = ConformalDetector(model).fit(frame)
    assert_equal(fitted.score_samples(frame.assign(a=9)), fitted.score_samples(frame.to_numpy()))
    detached = ConformalDetector(model.fit(frame)).calibrate(frame[list("cba")])
    np.testing.assert_allclose(detached.score_samples(frame), -model.score_samples(frame))


def test_fitted_models_get_the_shape_and_dtype_they_need(rng):
    x = rng.normal(size=(200, 5, 3))
    pipeline = make_pipeline(FunctionTransformer(lambda a: a.mean(1)), GaussianMixture()).fit(x)
    assert_equal(
        ConformalDetector(pipeline).calibrate(x).score_samples(x), -pipeline.score_samples(x)
    )
    rows = x[:, 0].astype("float32")
    model = CBLOF().fit(rows)
    assert_equal(
        ConformalDetector(model).calibrate(rows).score_samples(rows), model.decision_function(rows)
    )


def test_an_unknown_density_asks_for_its_polarity(rng):
    density = type(
        "Density", (), {"fit": Distance.fit, "score_samples": Distance.decision_function}
    )
    with pytest.warns(ConformalWarning, match="score_polarity"):
        ConformalDetector(density()).fit(rng.normal(size=(30, 2)))
