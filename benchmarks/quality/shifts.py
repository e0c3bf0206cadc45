"""Power and false discovery rate of the weight estimators under covariate shifts.

    python benchmarks/quality/shifts.py [--runs 100] [DESIGN ...]

Each design trains one detector and scores its pools once. A run draws a calibration set and a
batch from them, and selects at alpha = 0.1.
"""

import argparse
import math
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import shuttle
import torch
from river.datasets import ImageSegments
from sklearn.datasets import load_breast_cancer
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from sklearn.preprocessing import StandardScaler

from torchcad import ConformalWarning, RobustWeightEstimator, logistic_weight_estimator
from torchcad import functional as F
from torchcad.metrics import false_discovery_rate, statistical_power

ALPHA = 0.1
SHARES = (0, 0.02, 0.05, 0.1)
POOL = 30_000
METHODS = ("No weights", "Logistic", "Robust", "Robust, logistic base", "Fresh calibration")


def forest(x):
    model = IsolationForest(random_state=0).fit(x)
    return lambda rows: -model.score_samples(rows)


def mixture(x, components=3):
    model = GaussianMixture(components, reg_covar=1e-3, random_state=0).fit(x)
    return lambda rows: -model.score_samples(rows)


def neighbours(x):
    model = NearestNeighbors(algorithm="brute").fit(x)
    return lambda rows: model.kneighbors(rows)[0].mean(1)


def local_factor(x):
    model = LocalOutlierFactor(novelty=True, algorithm="brute").fit(x)
    return lambda rows: -model.score_samples(rows)


def reconstruction(x):
    model = PCA(x.shape[1] // 3, random_state=0).fit(x)
    return lambda rows: ((rows - model.inverse_transform(model.transform(rows))) ** 2).mean(1)


def scorer(detector, train):
    """From rows to the same rows with their scores as a last column."""
    scale = StandardScaler().fit(train).transform
    score = detector(scale(train))
    return lambda rows: np.column_stack([rows, score(scale(rows))])


class Pools(NamedTuple):
    before: np.ndarray
    after: np.ndarray  # for a table, the same rows as before
    odds: np.ndarray | None  # for a table, each row's chance to be in the batch
    anomalies: np.ndarray

    def draw(self, rng, n, m, share):
        """Calibration rows, a batch with its anomalies first, and fresh calibration rows."""
        k = round(share * m)
        chances = None if self.odds is None else self.odds / self.odds.sum()
        shifted = rng.choice(self.after, m - k + n, p=chances)
        batch = np.concatenate([rng.choice(self.anomalies, k), shifted[n:]])
        parts = rng.choice(self.before, n), batch, shifted[:n], np.arange(m) < k
        return map(torch.as_tensor, parts)


def simulated(columns, detector, shift, start=lambda x, rng: x):
    def build(rng):
        def before(size):
            return start(rng.normal(size=(size, columns)), rng)

        score, away = scorer(detector, before(1500)), rng.normal(size=(3000, columns))
        away *= (5 + columns**0.5 / 2) / np.linalg.norm(away, axis=1, keepdims=True)
        anomalies = shift(before(3000), rng) + away * before(3000).std(0)
        return Pools(score(before(POOL)), score(shift(before(POOL), rng)), None, score(anomalies))

    return build


def along_all(distance):
    return lambda x, rng: x + distance / x.shape[1] ** 0.5


def stretched(x, rng):
    return x * np.r_[2, np.ones(x.shape[1] - 1)]


def rotated(x, rng):
    cosine, sine = np.cos(0.4), np.sin(0.4)
    return np.column_stack([x[:, :2] @ [[cosine, sine], [-sine, cosine]], x[:, 2:]])


def second_cluster(share):
    return lambda x, rng: x + 3 / x.shape[1] ** 0.5 * (rng.random((len(x), 1)) < share)


def bent(x, rng):
    return np.column_stack([x[:, 0] + 0.4 * x[:, 1] * x[:, 2], x[:, 1:]])


def heavier(x, rng):
    return x / np.sqrt(rng.chisquare(20, (len(x), 1)) / 20)


def segments():
    rows = list(ImageSegments())
    return np.array([[*x.values()] for x, _ in rows]), np.array([y == "grass" for _, y in rows])


def shuttles():
    data = shuttle.load()
    return np.concatenate(data), np.arange(sum(map(len, data))) >= len(data.inliers)


def tumours():
    x, is_benign = load_breast_cancer(return_X_y=True)
    return x, is_benign == 0


def table(load, detector, tilt):
    """Both samples are drawn with replacement from the rows that did not train the detector."""

    def build(rng):
        x, is_anomaly = load()
        normal = rng.permutation(x[~is_anomaly])
        train, rest = np.split(normal, [min(len(normal) // 3, 2000)])
        score = scorer(detector, train)
        pool = score(rest)
        return Pools(pool, pool, tilt(StandardScaler().fit_transform(rest)), score(x[is_anomaly]))

    return build


def first_component(z, strength=0.7):
    component = PCA(1, whiten=True, random_state=0).fit_transform(z)[:, 0]
    return np.exp(strength * component.clip(-3, 3))


def first_column(z):
    return 1 / (1 + np.exp(-2 * z[:, 0]))


def outskirts(z):
    return np.exp(2 * (z**2).sum(1).argsort().argsort() / len(z))


GAUSSIAN = partial(mixture, components=1)
# Name: how to build the pools, calibration size, batch size.
DESIGNS = {
    "No shift, 6 columns": (simulated(6, mixture, lambda x, rng: x), 1000, 1000),
    "Mean, 3 columns": (simulated(3, mixture, along_all(0.7)), 2000, 500),
    "Mean, 10 columns": (simulated(10, forest, along_all(1)), 2000, 1000),
    "Mean, 60 columns": (simulated(60, reconstruction, along_all(1.5)), 1000, 1000),
    "Mean, small samples": (simulated(5, neighbours, along_all(0.8)), 300, 200),
    "Scale up": (simulated(6, GAUSSIAN, lambda x, rng: 1.2 * x), 2000, 1000),
    "Scale up, far": (simulated(2, GAUSSIAN, lambda x, rng: 1.5 * x), 2000, 1000),
    "One column doubled": (simulated(8, GAUSSIAN, stretched), 2000, 1000),
    "Scale down": (simulated(6, local_factor, lambda x, rng: 0.85 * x), 1000, 500),
    "Rotation": (simulated(5, GAUSSIAN, rotated, stretched), 2000, 1000),
    "Rare cluster grows": (
        simulated(6, neighbours, second_cluster(0.15), second_cluster(0.02)),
        2000,
        1000,
    ),
    "Interaction": (simulated(4, mixture, bent), 1000, 1000),
    "Heavier tails": (simulated(10, GAUSSIAN, heavier), 2000, 1000),
    "Shuttle, no shift": (table(shuttles, forest, lambda z: np.ones(len(z))), 2000, 1000),
    "Shuttle, first component": (table(shuttles, forest, first_component), 2000, 1000),
    "Shuttle, first column": (table(shuttles, forest, first_column), 2000, 1000),
    "Shuttle, outskirts": (table(shuttles, neighbours, outskirts), 2000, 1000),
    "Segments, first component": (table(segments, mixture, first_component), 1000, 500),
    "Breast cancer, first column": (table(tumours, neighbours, first_column), 300, 200),
}


def selections(calibration, batch, fresh):
    """One mask for each of METHODS."""
    rows, scores = (calibration[:, :-1], batch[:, :-1]), (calibration[:, -1], batch[:, -1])
    logistic = logistic_weight_estimator()
    weights = (
        logistic.estimate(*rows),
        RobustWeightEstimator().estimate(*scores),
        RobustWeightEstimator(logistic).estimate(*rows, scores=scores),
    )
    weighted = (F.wcs(*scores, *pair, ALPHA) for pair in weights)
    return torch.stack(
        [F.select(*scores, ALPHA), *weighted, F.select(fresh[:, -1], scores[1], ALPHA)]
    )


def measure(name, runs):
    """The mean FDP and power, shape (2, shares, methods)."""
    (build, n, m), rng = DESIGNS[name], np.random.default_rng(list(name.encode()))
    torch.manual_seed(0)
    pools, results = build(rng), torch.zeros(2, len(SHARES), len(METHODS), dtype=torch.float64)
    for position, share in enumerate(SHARES):
        for _ in range(runs):
            *samples, labels = pools.draw(rng, n, m, share)
            selected = selections(*samples)
            results[0, position] += false_discovery_rate(labels, selected) / runs
            results[1, position] += (
                statistical_power(labels, selected) / runs if share else math.nan
            )
    return results


def print_row(name, rates, powers):
    cells = (f"{rate:.3f} / {power:.2f}" for rate, power in zip(rates, powers, strict=True))
    print(f"| {name} | {' | '.join(cells)} |".replace(" / nan", ""), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), metavar="DESIGN")
    parser.add_argument("--runs", type=int, default=100, help="for each share of anomalies")
    arguments = parser.parse_args()
    if unknown := set(arguments.designs) - set(DESIGNS):
        parser.error(f"no designs {sorted(unknown)}; there are {list(DESIGNS)}")
    warnings.simplefilter("ignore", ConformalWarning)
    print(f"| FDR / power | {' | '.join(METHODS)} |\n{'|---' * (len(METHODS) + 1)}|")
    results = []
    for name in arguments.designs:
        results.append(measure(name, arguments.runs))
        print_row(name, results[-1][0].mean(0), results[-1][1, 1:].mean(0))
    rates, powers = torch.stack(results, 1)
    print_row("**Mean**", rates.mean((0, 1)), powers[:, 1:].mean((0, 1)))
    print_row("**Worst**", rates.mean(1).amax(0), powers[:, 1:].mean(1).amin(0))
    for position, share in enumerate(SHARES):
        print_row(f"Mean at {share:.0%}", rates[:, position].mean(0), powers[:, position].mean(0))
        print_row(f"Worst at {share:.0%}", rates[:, position].amax(0), powers[:, position].amin(0))


if __name__ == "__main__":
    main()
