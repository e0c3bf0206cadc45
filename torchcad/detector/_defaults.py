"""The candidates that ``BestOf`` brings itself: the default ones, and those for known anomalies."""

from dataclasses import replace
from typing import TYPE_CHECKING

from .._base.checks import describe_offenders
from .._base.containers import to_numpy
from .._base.numerics import CPU
from .._data.bad_cells import naming_bad_cells
from .._data.batches import model_input
from .._data.reading import is_one_sample, read_one_sample, read_samples
from .._data.schema import Schema
from .._engine import Adaptive
from .._run.scoring import FunctionScorer, score_all
from ..adapters import CellDetector, MahalanobisDetector, NeighborsDetector
from ..adapters._features import KnownNeighborsDetector
from ..adapters._side_by_side import errors_prefixed
from ._adadetect import AdaDetect

WITHOUT_SPLIT = ("neighbors", "nearest", "mahalanobis")

if not TYPE_CHECKING:

    def __getattr__(name):
        if name != "KnownAnomalyTrees":  # where the files of release 0.3 look for it
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ._forests import KnownAnomalyTrees

        return KnownAnomalyTrees


def default_candidates() -> dict[str, object]:
    from ._forests import MOST_ROWS, PoolTrees, TableForest

    return {
        "neighbors": NeighborsDetector(5, max_samples=MOST_ROWS),
        "nearest": NeighborsDetector(1, standardize=False, max_samples=MOST_ROWS),
        "mahalanobis": MahalanobisDetector(),
        "isolation_forest": TableForest(),
        "cells": CellDetector(max_samples=MOST_ROWS),
        # A leaf of one row would only learn which rows are in the pool.
        "adadetect": AdaDetect(PoolTrees(min_samples_leaf=8), max_samples=MOST_ROWS),
    }


def stacked(learner: Adaptive) -> Adaptive:
    """The default learner. It reads any table, and sees the earlier candidates' scores."""
    from ._forests import MOST_ROWS

    return replace(learner, schema=Schema(untouched=("cells",)), stacked_rows=MOST_ROWS)


def supervised_candidates(anomalies: object, x: object) -> dict[str, object]:
    from ._forests import MOST_ROWS, KnownAnomalyTrees

    schema = read_samples(x, Schema(untouched=("cells",)), in_order=False).schema
    with errors_prefixed("anomalies must be samples in the form of x, not labels"):
        if is_one_sample(anomalies, schema):
            samples = read_one_sample(anomalies, schema)
        else:
            samples = read_samples(anomalies, schema, in_order=False)
        with naming_bad_cells(samples):
            known = score_all(FunctionScorer(model_input, CPU), samples)
            is_flat = known.dim() <= 2
            if (is_bad := known.isinf() if is_flat else ~known.isfinite()).any():
                what = "infinite value" if is_flat else "NaN or infinite value"
                raise ValueError(f"there are {describe_offenders(is_bad, what)}")
    if len(known) == 0:
        return {}
    return {
        "known_trees": KnownAnomalyTrees(to_numpy(known)),
        "known_neighbors": KnownNeighborsDetector(known, MOST_ROWS),
    }
