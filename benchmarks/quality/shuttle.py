"""The Statlog (Shuttle) data that river ships, and the samples that the experiments draw."""

from typing import NamedTuple

import numpy as np
from river.datasets import Shuttle


class Data(NamedTuple):
    inliers: np.ndarray
    anomalies: np.ndarray

    def halves(self, rng):
        """A random half of the inliers for training, and the other half for testing."""
        return np.array_split(rng.permutation(self.inliers), 2)

    def batch(self, rng, inliers):
        """900 inliers and then 100 anomalies, and their labels."""
        parts = (
            rng.choice(inliers, 900, replace=False),
            rng.choice(self.anomalies, 100, replace=False),
        )
        return np.concatenate(parts), np.arange(1000) >= 900


def load():
    rows = np.array([[*features.values(), label] for features, label in Shuttle()], dtype=float)
    return Data(rows[rows[:, -1] == 0, :-1], rows[rows[:, -1] == 1, :-1])
