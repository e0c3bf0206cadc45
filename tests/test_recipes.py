"""The listings of arXiv:2605.13642 with torchcad's names, and the online FDR recipe."""

import numpy as np
import pytest
import torch
from online_fdr.p_values import Lond
from pyod.models.iforest import IForest
from sklearn.ensemble import IsolationForest

from torchcad import (
    ConditionalEmpirical,
    ConformalDetector,
    CrossValidation,
    Empirical,
    JackknifeBootstrap,
    Split,
    forest_weight_estimator,
)
from torchcad.functional import p_values
from torchcad.martingales import AlarmConfig, PowerMartingale
from torchcad.metrics import false_discovery_rate, statistical_power

from .helpers import assert_at_most, ignore_floor, needs_river, trials


@pytest.fixture(scope="module")
def loaded():
    from benchmarks.quality import shuttle

    return shuttle.load()


@pytest.fixture(scope="module")
def data(loaded):
    rng = np.random.default_rng(0)
    train, rest = loaded.halves(rng)
    return train, *loaded.batch(rng, rest)


@ignore_floor
@pytest.mark.parametrize(
    ("options", "n_rows", "alpha"),
    [
        ({"strategy": Split(1_000), "seed": 42}, None, 0.2),
        ({"strategy": CrossValidation(k=10, mode="plus")}, 500, 0.2),
        ({"strategy": CrossValidation.jackknife(mode="plus")}, 200, 0.2),
        ({"strategy": JackknifeBootstrap(n_bootstraps=100, mode="plus")}, 500, 0.2),
        ({"strategy": Split(1_000), "estimation": Empirical()}, None, 0.2),
        (
            {
                "strategy": Split(1_000),
                "estimation": ConditionalEmpirical(method="simes", delta=0.1),
            },
            None,
            0.2,
        ),
    ],
)
@needs_river
def test_selection_listings(data, options, n_rows, alpha):
    x_train, x_test, y_test = data
    detector = ConformalDetector(detector=IForest(), **options).fit(x_train[:n_rows])
    decisions = detector.select(x_test, alpha=alpha)
    assert decisions.shape == y_test.shape
    assert statistical_power(y_test, decisions) > 0.8
    assert false_discovery_rate(y_test, decisions) < 2 * alpha


@ignore_floor
@needs_river
def test_weighted_listing(loaded):
    # Pruning is random, and now and then empties a batch, so this takes the mean over several.
    rng = np.random.default_rng(0)
    train, rest = loaded.halves(rng)
    detector = ConformalDetector(
        detector=IForest(), strategy=Split(1_000), weight_estimator=forest_weight_estimator()
    ).fit(train)
    batches = [loaded.batch(rng, rest) for _ in range(10)]
    labels, decisions = batches[0][1], np.stack([detector.select(x, 0.1) for x, _ in batches])
    assert_at_most(false_discovery_rate(labels, decisions), 0.1)
    assert statistical_power(labels, decisions).mean() > 0.8


@needs_river
def test_martingale_listing(data):
    x_train, x_test, _ = data
    detector = ConformalDetector(
        detector=IsolationForest(random_state=42), strategy=Split(n_calib=0.2)
    ).fit(x_train)
    martingale = PowerMartingale(epsilon=0.5, alarm_config=AlarmConfig(ville_threshold=100))
    alerts = [
        "ville" in martingale.update(detector.compute_p_value(x_t)).triggered_alarms
        for x_t in x_test[870:]
    ]
    assert not any(alerts[:30]) and alerts[-1]


def test_online_fdr_holds_with_power():
    calibration, scores, labels = trials(300, 20_000, 200, 40, 5)
    order = torch.randperm(200)
    streams, labels, decisions = p_values(calibration, scores[:, order]).tolist(), labels[order], []
    for stream in streams:
        rule = Lond(alpha=0.1, original=False)
        decisions.append([rule.test_one(p) for p in stream])
    assert_at_most(false_discovery_rate(labels, decisions), 0.1)
    assert statistical_power(labels, decisions).mean() > 0.7
