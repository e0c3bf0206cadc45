import math

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from torchcad import ConformalDetector, ConformalWarning, CrossValidation, Split, TorchDetector
from torchcad import functional as F
from torchcad.metrics import false_discovery_rate, statistical_power
from torchcad.weighting import (
    BootstrapBaggedWeightEstimator,
    KnownWeights,
    SklearnWeightEstimator,
    TorchWeightEstimator,
    WeightEstimator,
    forest_weight_estimator,
    logistic_weight_estimator,
)

from ..helpers import FirstFeature, assert_at_most, assert_equal, ignore_floor, ignore_moved, normal

pytestmark = ignore_floor
SHIFT = torch.tensor([0.0, 1.0], dtype=torch.float64)


@pytest.mark.parametrize("features", [1, 6, 80])
def test_logistic_equals_scikit_learn(device, features):
    mixing = normal(features, features) * torch.logspace(-3, 3, features).double()
    before, after = (
        normal(700, features) @ mixing,
        (normal(300, features) + 0.5 / features**0.5) @ mixing,
    )
    before[:, -1:], after[:, -1:] = (x[:, -1:] * (features == 1) + 7 for x in (before, after))
    x, y = torch.cat([before, after]).numpy(), [0] * 700 + [1] * 300
    classifier = LogisticRegression(
        C=0.5, class_weight="balanced", solver="newton-cholesky", tol=1e-12
    )
    expected = np.exp(make_pipeline(StandardScaler(), classifier).fit(x, y).decision_function(x))
    found = logistic_weight_estimator(2.0, clip_quantile=None).estimate(
        before.to(device), after.to(device)
    )
    np.testing.assert_allclose(torch.cat(found).cpu(), expected / expected[:700].mean(), rtol=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [
        logistic_weight_estimator(),
        forest_weight_estimator(30),
        SklearnWeightEstimator(LogisticRegression()),
        SklearnWeightEstimator(GaussianNB()),
        TorchWeightEstimator(nn.Linear(2, 1)),
        TorchWeightEstimator(nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2))),
        BootstrapBaggedWeightEstimator(logistic_weight_estimator(), 5),
    ],
)
def test_estimates_follow_the_true_ratio(estimator):
    before, after = normal(3000, 2), normal(1500, 2) + SHIFT
    weights = torch.cat(estimator.estimate(before, after, seed=0))
    truth = (torch.cat([before, after])[:, 1] - 0.5).exp()
    inside = (truth > 0.3) & (truth < 3)
    assert (weights / truth)[inside].log().abs().mean() < 0.25


def test_clipping_is_at_the_quantiles():
    samples = normal(301, 2), normal(100, 2) + SHIFT
    raw, clipped = (
        torch.cat(logistic_weight_estimator(clip_quantile=q).estimate(*samples))
        for q in (None, 0.05)
    )
    expected = raw.numpy().clip(*np.quantile(raw, [0.05, 0.95]))
    np.testing.assert_allclose(clipped, expected / expected[:301].mean())


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: DataLoader(x, 300)])
def test_a_huge_batch_is_subsampled_at_random_and_weighed_whole(wrap):
    class Spy(LogisticRegression):
        def fit(self, x, y):
            seen.append(x[y == 1, 0])
            return super().fit(x, y)

    seen, after = [], torch.linspace(-2, 2, 20_000)[:, None]
    estimator = SklearnWeightEstimator(Spy(), max_samples=500)
    assert estimator.estimate(normal(800, 1), wrap(after))[1].shape == (20_000,)
    assert len(set(seen[0])) == 500 and abs(seen[0].mean()) < 0.2


def test_features_embed_images_with_a_frozen_module():
    encoder = nn.Sequential(nn.Dropout(), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    before, after = torch.randn(200, 3, 8, 8), torch.randn(100, 3, 8, 8) + 0.05
    found = logistic_weight_estimator(features=encoder).estimate(before, after)
    expected = logistic_weight_estimator().estimate(before.mean((2, 3)), after.mean((2, 3)))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)
    assert encoder.training


def ratio(x):
    return x[:, 1].double().exp()


@pytest.mark.parametrize(
    "wrap", [lambda x: x, torch.Tensor.numpy, lambda x: DataLoader(TensorDataset(x), 32)]
)
@pytest.mark.parametrize("strategy", [None, Split(0.5), CrossValidation(3)])
def test_select_is_wcs_with_each_rows_own_weight(wrap, strategy):
    before, after = normal(400, 2), normal(100, 2) * 3
    model = TorchDetector(FirstFeature(), train=lambda *_: None)
    detector = ConformalDetector(model, strategy, weight_estimator=KnownWeights(ratio))
    (detector.fit if strategy else detector.calibrate)(wrap(before))
    used = before[torch.isin(before[:, 0], detector.layer_.calibration_scores)]
    arguments = (used[:, 0], after[:, 0], ratio(used), ratio(after))
    result = detector.detect(wrap(after), 0.6, pruning="deterministic")
    assert_equal(result.selected, F.wcs(*arguments, 0.6, pruning="deterministic"))
    p = F.p_values(*arguments[:2], calibration_weights=arguments[2], weights=arguments[3])
    np.testing.assert_allclose(result.p_values, p)
    assert_equal(result.weights, ratio(after))
    assert result.effective_sample_size == pytest.approx(
        ratio(used).sum() ** 2 / ratio(used).square().sum()
    )
    assert detector.compute_p_value(after[0]) == pytest.approx(p[0])


@ignore_moved
def test_estimated_weights_repair_the_fdr():
    model = TorchDetector(nn.Identity(), lambda _, x: x.sum(1))
    estimator = logistic_weight_estimator(features=lambda x: x[:, 1], clip_quantile=None)
    labels, runs = torch.arange(300) < 60, {None: [], estimator: []}
    for _ in range(150):
        before, after = normal(1000, 2), normal(300, 2) + SHIFT
        after[:, 0] += 5 * labels
        for weights, selections in runs.items():
            selections.append(
                ConformalDetector(model, weight_estimator=weights)
                .calibrate(before)
                .select(after, 0.1)
            )
    naive, weighted = map(torch.stack, runs.values())
    assert false_discovery_rate(labels, naive).mean() > 0.2
    assert_at_most(false_discovery_rate(labels, weighted), 0.1)
    assert statistical_power(labels, weighted).mean() > 0.6


def weighted(estimator):
    return ConformalDetector(FirstFeature(), weight_estimator=estimator).calibrate(normal(200, 2))


@pytest.mark.filterwarnings("ignore:The weights leave")
@pytest.mark.parametrize(
    "estimator",
    [logistic_weight_estimator(clip_quantile=None), SklearnWeightEstimator(GaussianNB())],
)
@ignore_moved
def test_no_overlap_warns_and_does_not_overflow(estimator):
    after = normal(50, 2) + 30
    after[0] = 1e5
    with pytest.warns(ConformalWarning, match="nearly separable"):
        result = weighted(estimator).detect(after)
    assert result.weights.isfinite().all() and result.p_values.isfinite().all()


def test_a_collapsed_sample_size_warns():
    with pytest.warns(ConformalWarning, match="effective sample size"):
        weighted(KnownWeights(lambda x: (9 * x[:, 1]).exp())).select(normal(9, 2))


class Once(IterableDataset):
    def __init__(self):
        self.rows = iter(normal(30, 2))

    def __iter__(self):
        return self.rows


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weighted(logistic_weight_estimator()).compute_p_value([0.0, 0.0]), "single"),
        (lambda: weighted(logistic_weight_estimator()).select(normal(1, 2)), "single"),
        (lambda: weighted(logistic_weight_estimator()).select(Once()), "read twice"),
        (lambda: weighted(logistic_weight_estimator()).select([[0, math.nan]] * 5), "NaN"),
        (lambda: weighted(KnownWeights(lambda x: x[:, 1])).select(normal(5, 2)), "negative"),
        (
            lambda: weighted(KnownWeights(lambda x: 0 * x[:, 1])).select(normal(5, 2)),
            "positive total",
        ),
        (lambda: weighted(KnownWeights(lambda x: x[:3, 1])), "length"),
        (lambda: TorchWeightEstimator(nn.Sequential(nn.Linear(2, 1), nn.Sigmoid())), "logits"),
        (lambda: weighted(LogisticRegression()), "SklearnWeightEstimator"),
        (lambda: logistic_weight_estimator(clip_quantile=0.5), "clip_quantile"),
    ],
)
def test_errors(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_an_empty_batch():
    assert weighted(logistic_weight_estimator()).detect(normal(0, 2)).weights.shape == (0,)


def test_a_changed_encoder_needs_a_new_calibration():
    detector = weighted(logistic_weight_estimator(features=(encoder := nn.Linear(2, 2))))
    encoder.bias.data += 1
    with pytest.raises(RuntimeError, match="Recalibrate"):
        detector.select(normal(30, 2))


class MeanShift(WeightEstimator):
    def fit_log_ratio(self, calibration, test, seed):
        return lambda rows: rows @ (test.mean(0) - calibration.mean(0))


def test_an_estimator_of_the_users_own():
    before, after = torch.randn(300, 2).double(), torch.randn(200, 2).double() + 0.5
    ratio = (torch.cat([before, after]) @ (after.mean(0) - before.mean(0))).exp()
    expected = (ratio / ratio[:300].mean()).split(300)
    torch.testing.assert_close(MeanShift(clip_quantile=None).estimate(before, after), expected)
    detector = ConformalDetector(FirstFeature(), weight_estimator=MeanShift(clip_quantile=None))
    torch.testing.assert_close(detector.calibrate(before).detect(after).weights, expected[1])
    with pytest.raises(TypeError, match="fit_log_ratio"):
        WeightEstimator()
