"""The forests among ``BestOf``'s own candidates. Their import is slow, so it waits until needed."""

from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.ensemble import ExtraTreesClassifier, IsolationForest
from typing_extensions import Self

from .._base.threads import in_threads
from .._base.types import Array
from ..adapters._encoding import Encoding, ReadsCells, for_trees

# The default models keep or train on this many rows at most, so that their time stays bounded.
MOST_ROWS = 20_000


class TableForest(IsolationForest, ReadsCells):  # type: ignore[misc]
    """An isolation forest that gets tables encoded."""

    def decision_function(self, x: Array) -> Array:
        return in_threads(super().decision_function, x)


class PoolTrees(ExtraTreesClassifier):  # type: ignore[misc]
    """Extra trees on torch's threads. Each row's votes add up in one order, however many run."""

    def fit(self, x: Array, y: Array) -> Self:
        self.n_jobs: int | None = torch.get_num_threads()
        super().fit(x, y)
        self.n_jobs = None
        return self

    def predict_proba(self, x: Array) -> Array:
        return in_threads(super().predict_proba, x)


class KnownAnomalyTrees(BaseEstimator, ReadsCells):  # type: ignore[misc]
    """Extra trees that tell ``anomalies`` from the training rows."""

    def __init__(self, anomalies: Array, random_state: int | None = None) -> None:
        self.anomalies, self.random_state = anomalies, random_state

    def encoded_by(self, encoding: Encoding) -> Self:
        known = torch.tensor(self.anomalies, dtype=torch.float64, device=encoding.fills.device)
        encoded = for_trees(encoding(known.reshape(len(known), -1)))
        return type(self)(encoded.numpy(), self.random_state)

    def fit(self, x: Array) -> Self:
        kept = np.random.default_rng(self.random_state).permutation(len(x))[:MOST_ROWS]
        rows = np.concatenate([part.reshape(len(part), -1) for part in (x[kept], self.anomalies)])
        trees = PoolTrees(random_state=self.random_state)
        self.trees_ = trees.fit(rows, np.arange(len(rows)) >= len(kept))
        return self

    def decision_function(self, x: Array) -> Any:
        return self.trees_.predict_proba(x.reshape(len(x), -1))[:, 1]
