import random

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC
from torch import nn
from torch.utils.data import DataLoader

from torchcad import (
    AdaDetect,
    AutoencoderDetector,
    ConditionalEmpirical,
    ConformalDetector,
    CrossValidation,
    DerandomizedSplits,
    Empirical,
    JackknifeBootstrap,
    Probabilistic,
    Split,
    logistic_weight_estimator,
)
from torchcad.metrics import false_discovery_rate, statistical_power

from .. import definitions
from ..helpers import (
    Distance,
    FirstFeature,
    assert_at_most,
    assert_equal,
    autoencoder,
    batch_with_anomalies,
    ignore_floor,
    ignore_moved,
)

pytestmark = ignore_floor


def test_detect_follows_the_definitions(device):
    calibration, (x, _) = torch.randn(99, 4, device=device), batch_with_anomalies()
    detector = ConformalDetector(FirstFeature()).calibrate(calibration)
    result = detector.detect(x.to(device), 0.1)
    p = definitions.p_values(calibration[:, 0].tolist(), x[:, 0].tolist())
    assert_equal(result.scores, x[:, 0])
    assert result.p_values.tolist() == definitions.floats(p)
    assert result.selected.tolist() == definitions.bh(p, definitions.exact(0.1))
    assert_equal(detector.select(x, 0.1), result.selected)
    result.calibration_scores.zero_()
    assert_equal(detector.layer_.calibration_scores, calibration[:, 0].sort().values)


@pytest.mark.parametrize(("n_calib", "expected"), [(0.2, 20), (0.07, 7), (0.001, 1), (33, 33)])
def test_split_sizes(n_calib, expected):
    detector = ConformalDetector(Distance(), Split(n_calib)).fit(torch.randn(100, 2))
    assert len(detector.layer_.calibration_scores) == expected


def test_is_a_scikit_learn_estimator():
    model = AutoencoderDetector(autoencoder(), epochs=1)
    detector = ConformalDetector(model, Split(), Empirical(), logistic_weight_estimator())
    twin = clone(detector.fit(torch.randn(50, 4)))
    assert not hasattr(twin, "layer_") and twin.detector.module is not model.module
    twin.set_params(detector__epochs=3, strategy__n_calib=7, weight_estimator__clip_quantile=None)
    assert (twin.get_params()["detector__epochs"], model.epochs) == (3, 1)
    assert len(twin.fit(torch.randn(50, 4)).layer_.calibration_scores) == 7
    with pytest.raises(ValueError, match="n_calib"):
        twin.set_params(strategy__n_calib=1.5)
    assert hasattr(detector.set_params(progress=False), "layer_")
    with pytest.raises(NotFittedError):
        detector.set_params(estimation__tie_break="randomized").select(torch.randn(5, 4))


def global_state():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


@pytest.mark.parametrize("kind", ["torch", "scikit-learn"])
def test_a_seed_repeats_runs_but_not_draws_and_leaves_global_state(kind):
    module = nn.Sequential(nn.Dropout(), autoencoder())
    model = (
        AutoencoderDetector(module, epochs=2)
        if kind == "torch"
        else IsolationForest(n_estimators=5)
    )
    train, test = (
        DataLoader(torch.randn(100, 4), 16, shuffle=True),
        DataLoader(torch.randn(30, 4), 8),
    )

    def run(seed):
        detector = ConformalDetector(
            model, None, Empirical("randomized"), logistic_weight_estimator(), seed=seed
        )
        return detector.fit(train).compute_p_values(test), detector.detect(test).p_values

    before = global_state()
    first, again, other = run(1), run(1), run(2)
    assert global_state() == before
    torch.testing.assert_close(first, again, rtol=0, atol=0)
    assert (first[0] != first[1]).all() and (first[0] != other[0]).all()


def test_groups_are_split_evenly_and_ranked_apart():
    groups = ["rare"] * 2 + ["low"] * 98 + ["high"] * 100
    x = torch.rand(200, 1) + 10 * torch.tensor([name == "high" for name in groups])[:, None]
    model = type("Raw", (Distance,), {"decision_function": lambda _, x: x[:, 0]})()
    detector = ConformalDetector(model, Split(0.5)).fit(x, groups=groups)
    found = detector.compute_p_values([[5.0], [5.0], [5.0]], groups=["rare", "low", "high"])
    assert found.tolist() == [1 / 2, 1 / 50, 1]
    assert detector.compute_p_value([20.0], group="high") == 1 / 51
    with pytest.raises(ValueError, match="'new'"):
        detector.select([[5.0]], groups=["new"])
    with pytest.raises(ValueError, match="groups must be given"):
        detector.select([[5.0]])


def test_certificates_are_wired():
    detector = ConformalDetector(Distance(), Split(1000), seed=0).fit(torch.randn(1200, 4))
    assert detector.fpr_bounds().threshold_for(0.01).isfinite()
    assert detector.fdp_bounds(batch_with_anomalies(1000, 300)[0]).bound_at(0.002) < 0.1


WEIGHTS = {"weight_estimator": logistic_weight_estimator()}


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({"strategy": CrossValidation()}, lambda d, x: d.calibrate(x), "needs the Split"),
        ({"strategy": CrossValidation()}, lambda d, x: d.fit(x).fpr_bounds(), "resampling"),
        ({"strategy": JackknifeBootstrap(5)}, lambda d, x: d.fit(x).fdp_bounds(x), "resampling"),
        (WEIGHTS, lambda d, x: d.fit(x).fpr_bounds(), "weights"),
        (WEIGHTS, lambda d, x: d.fit(x).select(x, method="storey"), "storey.*weights"),
        (WEIGHTS, lambda d, x: d.fit(x, groups=[0] * 40), "groups cannot"),
        (WEIGHTS | {"estimation": ConditionalEmpirical()}, None, "weights"),
        (WEIGHTS | {"strategy": DerandomizedSplits()}, None, "weights"),
        ({"strategy": DerandomizedSplits()}, lambda d, x: d.fit(x).compute_p_values(x), "e-values"),
        ({"strategy": DerandomizedSplits()}, lambda d, x: d.fit(x).select(x, method="by"), "e-BH"),
        ({"strategy": JackknifeBootstrap(), "aggregation": "paired"}, None, "CrossValidation"),
        (
            {"strategy": CrossValidation(), "aggregation": "paired", "estimation": Probabilistic()},
            None,
            "rank",
        ),
        ({"strategy": CrossValidation(41)}, None, "k must be at most"),
        ({"strategy": Split(40)}, None, "no training rows"),
        ({"aggregation": "sum"}, None, "aggregation"),
        ({"strategy": Split}, None, "strategy must be"),
        ({"seed": 1.5}, None, "seed"),
    ],
)
def test_refusals(options, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        (call or ConformalDetector.fit)(
            ConformalDetector(Distance(), **options), torch.randn(40, 2)
        )


def hidden_cluster():
    """Anomalies that sit where normal data is densest."""
    x, labels = batch_with_anomalies(200, 60, shift=0)
    return torch.where(labels[:, None], 0.1 * x, x), labels


def one_shifted_feature():
    """Anomalies that are far out on one feature, but no farther from the centre than others."""
    x, labels = batch_with_anomalies(200, 60, features=20, shift=0)
    x[labels] *= 0.5
    x[:, 0] += 4 * labels
    return x, labels


@pytest.mark.parametrize(
    ("make", "batch", "n"),
    [
        (lambda: RandomForestClassifier(15, max_depth=6), hidden_cluster, 600),
        (lambda: nn.Linear(20, 1), one_shifted_feature, 3000),
    ],
)
@ignore_moved
def test_adadetect_finds_what_a_one_class_detector_misses(make, batch, n):
    adaptive, one_class = [], []
    for _ in range(40):
        x, labels = batch()
        train = torch.randn(n, x.shape[1])
        adaptive.append(AdaDetect(make(), n_calib=300).fit(train).select(x, 0.2))
        one_class.append(ConformalDetector(Distance()).fit(train).select(x, 0.2))
    assert_at_most(false_discovery_rate(labels, torch.stack(adaptive)), 0.2)
    assert statistical_power(labels, torch.stack(adaptive)).mean() > 0.8
    assert statistical_power(labels, torch.stack(one_class)).mean() < 0.05


def test_adadetect_hides_which_pool_rows_are_test_rows():
    class ByPosition(LogisticRegression):
        def fit(self, x, y):
            self.pool = x[y == 1, 0].tolist()

        def decision_function(self, x):
            return np.array([self.pool.index(v) if v in self.pool else 0.0 for v in x[:, 0]])

        predict_proba = property()

    p = (
        AdaDetect(ByPosition(), seed=0)
        .fit(torch.randn(600, 1))
        .detect(torch.randn(300, 1))
        .p_values
    )
    assert 0.4 < p.mean() < 0.6


def test_adadetect_input():
    detector = AdaDetect(LinearSVC(), seed=0)
    with pytest.raises(NotFittedError):
        detector.select(torch.randn(5, 4))
    x, labels = batch_with_anomalies()
    selected = detector.fit(torch.randn(400, 4)).select(x.numpy(), 0.1)
    assert isinstance(selected, np.ndarray) and statistical_power(labels, selected) > 0.9
    assert detector.select(x[:0]).shape == (0,)
    with pytest.raises(ValueError, match="features"):
        detector.select(x[:, :2])
    with pytest.raises(ValueError, match=r"NaN.*index \(3, 0\)"):
        detector.select(x.index_fill(0, torch.tensor([3]), torch.nan))
    with pytest.raises(TypeError, match="supervised"):
        AdaDetect(IsolationForest()).fit(x)


@pytest.mark.parametrize(
    "model", [lambda: FirstFeature(), lambda: Distance().fit(np.zeros((1, 2)))]
)
@pytest.mark.parametrize("convert", [torch.tensor, np.array])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_few_samples_get_what_they_get_among_many(model, convert, dtype, rng):
    normal, many = (convert(rng.normal(size=(n, 2)).round(1).astype(dtype)) for n in (99, 40))
    many[:2] += 9
    detector = ConformalDetector(model()).calibrate(normal)
    scores, p_values = detector.score_samples(many), detector.compute_p_values(many)
    for size in (1, 5):
        for found, expected in (
            (detector.score_samples(many[:size]), scores[:size]),
            (detector.compute_p_values(many[:size]), p_values[:size]),
        ):
            assert type(found) is type(expected) and found.dtype == expected.dtype
            assert found.tolist() == expected.tolist()
    assert detector.select(many[:5], 0.03).tolist() == [True, True, False, False, False]
    assert [detector.compute_p_value(row) for row in many] == p_values.tolist()
    many[0] = np.nan
    for call in (
        detector.score_samples,
        detector.compute_p_values,
        detector.select,
        detector.compute_p_value,
    ):
        with pytest.raises(ValueError, match="nan in row 0"):
            call(many[:1])
