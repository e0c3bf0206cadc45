"""The candidates that ``BestOf`` brings itself: the default ones, and those for known anomalies."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from .._base.checks import describe_offenders
from .._base.containers import to_numpy
from .._base.numerics import CPU
from .._base.types import Array
from .._data.bad_cells import naming_bad_cells
from .._data.batches import model_input
from .._data.reading import is_one_sample, read_one_sample, read_samples
from .._data.schema import Schema
from .._run.scoring import FunctionScorer, score_all
from ..adapters import MahalanobisDetector, NeighborsDetector
from ..adapters._features import KnownNeighborsDetector
from ..adapters._side_by_side import errors_prefixed
from ._adadetect import AdaDetect

# The default models keep or train on this many rows at most, so that their time stays bounded.
_MOST_ROWS = 20_000
_TEXT_CURE = (
    "The built-in candidates need numbers, also those for anomalies=. Move an id to the index, and "
    "encode other text first. Or, without anomalies=, pass candidates that are pipelines, "
    "such as BestOf({'forest': make_pipeline(make_column_transformer((OneHotEncoder(handle_unknown="
    "'ignore', sparse_output=False), text_columns), remainder='passthrough'), IsolationForest())})."
)


def default_candidates() -> dict[str, object]:
    from sklearn.ensemble import IsolationForest, RandomForestClassifier  # slow to import

    # A leaf of one row would only learn which rows are in the pool.
    forest = RandomForestClassifier(min_samples_leaf=5)
    return {
        "neighbors": NeighborsDetector(5, max_samples=_MOST_ROWS),
        "nearest": NeighborsDetector(1, standardize=False, max_samples=_MOST_ROWS),
        "mahalanobis": MahalanobisDetector(),
        "isolation_forest": IsolationForest(),
        "adadetect": AdaDetect(forest, max_samples=_MOST_ROWS),
    }


class KnownAnomalyTrees(BaseEstimator):  # type: ignore[misc]
    """Extra trees that tell ``anomalies`` from the training rows."""

    def __init__(self, anomalies: Array, random_state: int | None = None) -> None:
        self.anomalies, self.random_state = anomalies, random_state

    def fit(self, x: Array) -> "KnownAnomalyTrees":
        from sklearn.ensemble import ExtraTreesClassifier

        kept = np.random.default_rng(self.random_state).permutation(len(x))[:_MOST_ROWS]
        rows = np.concatenate([part.reshape(len(part), -1) for part in (x[kept], self.anomalies)])
        trees = ExtraTreesClassifier(random_state=self.random_state)
        self.trees_ = trees.fit(rows, np.arange(len(rows)) >= len(kept))
        return self

    def decision_function(self, x: Array) -> Any:
        return self.trees_.predict_proba(x.reshape(len(x), -1))[:, 1]


@contextmanager
def needing_numbers(is_needed: bool) -> Iterator[None]:
    """An error about text in the samples then shows how to encode it."""
    try:
        yield
    except TypeError as error:
        if is_needed and ("numeric" in str(error) or "real numbers" in str(error)):
            raise TypeError(f"{str(error).partition('. Convert')[0]}. {_TEXT_CURE}") from None
        raise


def supervised_candidates(anomalies: object, x: object) -> dict[str, object]:
    schema = read_samples(x, Schema(), in_order=False).schema
    with errors_prefixed("anomalies must be samples in the form of x, not labels"):
        if is_one_sample(anomalies, schema):
            samples = read_one_sample(anomalies, schema)
        else:
            samples = read_samples(anomalies, schema, in_order=False)
        with naming_bad_cells(samples):
            known = score_all(FunctionScorer(model_input, CPU), samples)
            if (is_bad := ~known.isfinite()).any():
                raise ValueError(f"there are {describe_offenders(is_bad, 'NaN or infinite value')}")
    if len(known) == 0:
        return {}
    return {
        "known_trees": KnownAnomalyTrees(to_numpy(known)),
        "known_neighbors": KnownNeighborsDetector(known, _MOST_ROWS),
    }
