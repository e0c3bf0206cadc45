"""Scores of normal rows and of anomalies, from random tables and detectors and from plain laws."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors
from sklearn.preprocessing import StandardScaler
from sklearn.svm import OneClassSVM

N_NORMAL, N_ANOMALIES, N_KINDS = 8000, 600, 4


class Population(NamedTuple):
    """Ascending scores, which stand for two distributions."""

    normal: np.ndarray
    anomalous: np.ndarray

    def power(self, share, alpha):
        """That of BH with endless calibration data, if ``share`` of a batch are anomalies."""
        false = 1 - np.searchsorted(self.normal, self.anomalous) / len(self.normal)
        found = 1 - np.arange(len(self.anomalous)) / len(self.anomalous)
        return found[false <= alpha * (share * found + (1 - share) * false)].max(initial=0)


def draw(rng, ascending, size):
    places = rng.random(size) * (len(ascending) - 1)
    return np.interp(places, np.arange(len(ascending)), ascending)


def between(rng, low, high, size=None):
    """Evenly on a logarithmic scale."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _clusters(rng, size, width, shares, distance):
    labels, rows = rng.choice(len(shares), size, p=shares), rng.normal(size=(size, width))
    for label in range(len(shares)):
        mixing = rng.normal(size=(width, width)) / width**0.5 * rng.choice([0, 0.5, 1])
        spread = (np.eye(width) + mixing) / (1 + mixing.var() * width) ** 0.5
        centre = rng.normal(size=width)
        rows[labels == label] @= spread * rng.lognormal(0, 0.25)
        rows[labels == label] += centre * distance / np.linalg.norm(centre)
    return rows


def _normal_rows(rng, size, width):
    count = 1 if rng.random() < 0.3 else rng.integers(2, 11)
    shares = rng.dirichlet(np.full(count, rng.choice([1, 3, 10])))
    rows = _clusters(rng, size, width, shares, between(rng, 1, 8))
    rows -= rows.mean(0)
    if rng.random() < 0.35:  # heavy tails, of whole rows or of each value
        degrees = between(rng, 4, 60)
        rows /= np.sqrt(rng.chisquare(degrees, (size, rng.choice([1, width]))) / degrees)
    if rng.random() < 0.35:  # a part of the normal rows is more varied, each to its own degree
        odd = np.flatnonzero(rng.random(size) < between(rng, 0.005, 0.1))
        degree = between(rng, 0.5, 4) * rng.exponential(size=(len(odd), 1))
        direction = rng.normal(size=(rng.choice([1, len(odd)]), width))
        rows[odd] += degree * direction * rows.std(0)
    if rng.random() < 0.25:  # a few are far out
        odd = np.flatnonzero(rng.random(size) < between(rng, 0.0005, 0.01))
        columns = rng.integers(rng.integers(1, width + 1), size=len(odd))
        rows[odd, columns] += between(rng, 3, 30) * rng.lognormal(0, rng.uniform(0.2, 1), len(odd))
    return rows


def _anomalies(rng, normal):
    (rows, width), kind = (rng.choice(normal, N_ANOMALIES), normal.shape[1]), rng.integers(6)
    spread, strength = normal.std(0), between(rng, 1, 8)
    if kind == 0:  # classes of their own
        shares = rng.dirichlet(np.full(rng.integers(1, 5), 2))
        distance = (strength + 0.3 * width**0.5) * spread.mean() * 1.5
        return _clusters(rng, N_ANOMALIES, width, shares, distance)
    if kind == 1:
        return rows + 0.7 * strength * spread * rng.normal(size=rows.shape)
    if kind == 2:
        return rng.uniform(-1, 1, rows.shape) * spread * (1 + strength)
    if kind == 3:
        return rows * (1 + strength / 2)
    moved = rng.permutation(width) < rng.integers(1, width + 1)
    step = 1.5 * strength * spread * moved * rng.choice([-1, 1], width) / moved.sum() ** 0.25
    return rows + step * (1 if kind == 4 else rng.lognormal(0, 0.4, (N_ANOMALIES, 1)))


def _measurement(rng, normal):
    """How columns are recorded: skewed, rounded, cut off at zero or bounded."""
    width, spread = normal.shape[1], normal.std(0)
    skewed, rounded, cut, bounded = rng.random((4, width)) < (
        rng.random((4, 1)) * (rng.random((4, 1)) < 0.25)
    )
    skew, zero = rng.uniform(0.2, 1.1, width), rng.uniform(-1.5, 3, width)

    def measure(rows):
        rows = rows / spread
        rows = np.where(bounded, 2 * np.tanh(rows / 2), rows)
        rows = np.where(cut, np.maximum(rows, zero), rows)
        rows = np.where(skewed, np.exp(skew * rows.clip(max=12)), rows)
        return np.where(rounded, np.round(2 * rows), rows)

    return measure


def fit_detector(rng, rows):
    """A random detector, as a function from rows to scores."""
    scale, seed, kind = StandardScaler().fit(rows).transform, rng.integers(2**31), rng.integers(9)
    rows = scale(rows)
    if kind == 0:
        model = NearestNeighbors(n_neighbors=rng.choice([1, 5, 20]), algorithm="brute").fit(rows)
        return lambda x: model.kneighbors(scale(x))[0].mean(1)
    if kind == 1:
        model = PCA(max(rows.shape[1] // 3, 1), random_state=seed).fit(rows)
        return lambda x: np.square(
            scale(x) - model.inverse_transform(model.transform(scale(x)))
        ).mean(1)
    if kind == 2:
        return lambda x: np.linalg.norm(scale(x), axis=1)
    model = [
        IsolationForest(n_estimators=30, random_state=seed),
        IsolationForest(n_estimators=30, random_state=seed),
        GaussianMixture(reg_covar=1e-3, init_params="random", random_state=seed),
        GaussianMixture(rng.integers(1, 6), reg_covar=1e-3, max_iter=10, random_state=seed),
        LocalOutlierFactor(novelty=True, algorithm="brute"),
        OneClassSVM(nu=rng.choice([0.1, 0.5])),
    ][kind - 3].fit(rows)
    return lambda x: -model.score_samples(scale(x))


def from_a_table(rng):
    """One detector on one table, with several kinds of anomalies."""
    size = int(between(rng, 300, 1500))
    normal = _normal_rows(rng, size + N_NORMAL, int(between(rng, 2, 50)))
    measure = _measurement(rng, normal)
    kinds = [measure(_anomalies(rng, normal)) for _ in range(N_KINDS)]
    training, normal = np.split(measure(normal), [size])
    if rng.random() < 0.4:  # as when a dirty history is split
        training = np.r_[training, kinds[0][: int(size * between(rng, 0.005, 0.06))]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        score = fit_detector(rng, training)
        own = np.sort(score(normal))
        return [Population(own, np.sort(score(rows))) for rows in kinds]


def from_a_law(rng):
    laws = (
        stats.norm(),
        stats.lognorm(rng.uniform(0.1, 1.2)),
        stats.gamma(between(rng, 0.5, 20)),
        stats.gumbel_r(),
        stats.t(between(rng, 3, 30)),
        stats.beta(between(rng, 1, 5), between(rng, 1, 10)),
    )
    law = laws[rng.integers(len(laws))]
    normal = law.ppf((np.arange(4 * N_NORMAL) + 0.5) / (4 * N_NORMAL))
    step = (law.isf(1e-3) - law.median()) * between(rng, 0.2, 3)
    anomalous = law.rvs(N_ANOMALIES, random_state=rng) * rng.choice([1, between(rng, 0.3, 3)])
    scores = [normal, anomalous + step]
    if rng.random() < 0.25:  # a score that stretches high values, or saturates
        bend = rng.uniform(-2, 2) / (law.isf(1e-3) - law.median())
        scores = [np.expm1((bend * values).clip(-30, 30)) / bend for values in scores]
    return [Population(*map(np.sort, scores))]
