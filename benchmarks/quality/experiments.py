"""One trial of each of the paper's experiments. Each yields its table rows' measurements."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

import torchcad as tc
from torchcad.martingales import AlarmConfig, PowerMartingale
from torchcad.metrics import false_discovery_rate, statistical_power
from torchcad.weighting import KnownWeights


class Size(NamedTuple):
    trees: int = 100
    bootstraps: int = 100
    folds: int = 10
    epochs: int = 10


def _detector(size, seed, strategy, **options):
    forest = IsolationForest(n_estimators=size.trees)
    return tc.ConformalDetector(forest, strategy, seed=seed, progress=False, **options)


def _outcome(labels, selected):
    return {
        "FDP": false_discovery_rate(labels, selected),
        "Power": statistical_power(labels, selected),
    }


def _reestimated(detector, estimation, seed):
    """Another estimation on the same scores, which spares fitting the models again."""
    layer = tc.ConformalLayer(estimation, generator=torch.Generator().manual_seed(seed))
    return layer.calibrate(detector.layer_.calibration_scores)


def split(data, rng, seed, size):
    train, rest = data.halves(rng)
    x, labels = data.batch(rng, rest)
    torch.manual_seed(seed)
    module = nn.Sequential(
        nn.Linear(9, 32), nn.ReLU(), nn.Linear(32, 4), nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 9)
    )
    autoencoder = tc.AutoencoderDetector(module, standardize=True, epochs=size.epochs)
    for name, detector in {
        "Isolation Forest": _detector(size, seed, tc.Split(1000)),
        "Autoencoder": tc.ConformalDetector(autoencoder, tc.Split(1000), seed=seed, progress=False),
    }.items():
        yield name, _outcome(labels, detector.fit(train).select(x, 0.2))


def strategies(data, rng, seed, size):
    train, rest = data.halves(rng)
    x, labels = data.batch(rng, rest)
    for name, strategy in {
        "Split": tc.Split(0.5),
        "CV+": tc.CrossValidation(size.folds),
        "JaB+": tc.JackknifeBootstrap(size.bootstraps),
    }.items():
        for n in (250, 500, 1000):
            detector = _detector(size, seed, strategy).fit(train[:n])
            result = detector.detect(x, 0.1)
            kernel = _reestimated(detector, tc.Probabilistic(), seed).select(result.scores, 0.1)
            smooth = {f"Kernel {key}": value for key, value in _outcome(labels, kernel).items()}
            yield f"{name}, {n:,} rows", _outcome(labels, result.selected) | smooth


def conditional(data, rng, seed, size):
    train, rest = data.halves(rng)
    x, labels = data.batch(rng, rest)
    for name, rows in (("half the normal rows", train), ("1,000 rows", train[:1000])):
        detector = _detector(size, seed, tc.JackknifeBootstrap(size.bootstraps)).fit(rows)
        scores = detector.score_samples(x)
        for method in ("marginal", "simes", "mc", "asymptotic"):
            draws = 100 * size.bootstraps
            estimation = (
                None if method == "marginal" else tc.ConditionalEmpirical(method, 0.1, draws)
            )
            selected = _reestimated(detector, estimation, seed).select(scores, 0.1)
            yield f"{method}, {name}", _outcome(labels, selected)


def shift(data, rng, seed, size):
    component = make_pipeline(StandardScaler(), PCA(1), StandardScaler()).fit(data.inliers)

    def z(rows):
        return component.transform(np.asarray(rows))[:, 0]

    train, rest = data.halves(rng)
    x, labels = data.batch(rng, rest[rng.random(len(rest)) < expit(z(rest))])
    designs = {
        "test shifted": (train, lambda rows: expit(z(rows))),
        "both shifted": (
            train[rng.random(len(train)) < expit(-z(train))],
            lambda rows: np.exp(z(rows).clip(max=300)),
        ),
    }
    for design, (rows, ratio) in designs.items():
        plain = _detector(size, seed, tc.Split(1000)).fit(rows)
        yield f"no weights, {design}", _outcome(labels, plain.select(x, 0.1))
        estimators = {"logistic": tc.logistic_weight_estimator(), "true": KnownWeights(ratio)}
        for name, estimator in estimators.items():
            detector = _detector(size, seed, tc.Split(1000), weight_estimator=estimator).fit(rows)
            for pruning in ("deterministic", "homogeneous"):
                selected = detector.select(x, 0.1, pruning=pruning)
                yield f"{name}, {pruning}, {design}", _outcome(labels, selected)


def ramp(data, rng, inliers):
    """2,000 steps. After step 1,000 the share of anomalies rises linearly to 1."""
    is_anomaly = rng.random(2000) < (np.arange(1, 2001) - 1000) / 1000
    rows = (rng.choice(part, 2000, replace=False) for part in (data.anomalies, inliers))
    return np.where(is_anomaly[:, None], *rows)


def stream(data, rng, seed, size):
    train, rest = data.halves(rng)
    x, detector = ramp(data, rng, rest), _detector(size, seed, tc.Split(0.2)).fit(train)
    martingale = PowerMartingale(0.5, AlarmConfig(1000, 1000))
    for name, trace in {
        "monitor": tc.ExchangeabilityMonitor(detector, martingale, seed).update_many(x),
        "fixed calibration": martingale.update_many(detector.compute_p_values(x)),
    }.items():
        for alarm in ("ville", "restarted_ville"):
            step = trace.first_alarm(alarm) + 1
            yield (
                f"{alarm}, {name}",
                {"Alarm step": step or np.nan, "False alarms": 0 < step <= 1000},
            )
