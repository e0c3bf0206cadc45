"""The CPU fallback: scikit-learn, PyOD and anything with ``fit`` and ``decision_function``."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import torch
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin, OutlierMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted
from torch import Tensor
from typing_extensions import Self

from .._base.containers import to_numpy
from .._base.numerics import CPU, to_device
from .._base.seeds import derive_seed
from .._base.types import Array, Polarity, Record
from .._base.warnings import warn
from .._data.batches import BatchFunction, model_input
from .._data.samples import RowLimit, Rows
from .._run.batching import RunOptions
from .._run.randomness import seeded_globals
from ._outputs import as_scores
from ._scorer import ModelScorer, TrainingTask, is_reversed

if TYPE_CHECKING:
    import pandas as pd

_BATCH_DEPENDENT = {"CD", "COF", "COPOD", "DIF", "ECOD", "LMDD", "LOCI", "ROD", "SOD", "SOS"}
_LIKELIHOOD_MODELS = {"KernelDensity", "PCA", "FactorAnalysis", "BernoulliRBM"}

Estimator: TypeAlias = Any  # scikit-learn and PyOD have no types


@runtime_checkable
class AnomalyDetector(Protocol):
    """Any detector: it gets float64 arrays on the CPU and returns one score a row."""

    def fit(self, x: Array, /) -> object: ...

    def decision_function(self, x: Array, /) -> ArrayLike: ...


def is_estimator(model: Estimator) -> bool:
    scores = any(hasattr(model, name) for name in ("decision_function", "score_samples"))
    is_known = isinstance(model, BaseEstimator) and is_outlier_model(_innermost(model))
    return not isinstance(model, type) and hasattr(model, "fit") and (scores or is_known)


def is_outlier_model(model: Estimator) -> bool:
    return isinstance(model, OutlierMixin) or bool(_library_names(model, "pyod"))


def _library_names(model: Estimator, library: str) -> set[str]:
    classes = type(model).__mro__
    return {kind.__name__ for kind in classes if kind.__module__.split(".")[0] == library}


def _innermost(model: Estimator) -> Estimator:
    """The model that gives the scores, inside pipelines, searches and frozen estimators."""
    if isinstance(model, Pipeline):
        return _innermost(model.steps[-1][1])
    if _library_names(model, "sklearn") & {"BaseSearchCV", "FrozenEstimator"}:
        return _innermost(vars(model).get("best_estimator_", model.estimator))
    return model


def _may_reshape(model: Estimator) -> bool:
    """Whether a pipeline starts with the user's own code, which may expect the samples' shape."""
    if not isinstance(model, Pipeline) or len(model) == 1:
        return False
    library = type(model[0]).__module__.split(".")[0]
    return (
        library != "sklearn" or isinstance(model[0], FunctionTransformer) or _may_reshape(model[0])
    )


def _higher_is_normal(model: Estimator) -> bool | None:
    if _library_names(model, "pyod"):
        return False
    is_known = isinstance(model, OutlierMixin | DensityMixin)
    return True if is_known or _library_names(model, "sklearn") & _LIKELIHOOD_MODELS else None


def _check_usable(model: Estimator) -> None:
    if names := _library_names(model, "pyod") & _BATCH_DEPENDENT:
        raise ValueError(
            f"{min(names)} scores each sample relative to the rest of its batch, so calibration "
            "and test scores are not comparable and p-values would be invalid. Use a detector "
            "that is fixed once trained, such as IForest, KNN or HBOS."
        )
    is_lof = "LocalOutlierFactor" in _library_names(model, "sklearn")
    if (is_lof or "LOF" in _library_names(model, "pyod")) and not model.novelty:
        raise ValueError(f"{type(model).__name__} needs novelty=True to score new samples")


def to_array(inputs: Tensor, *, flat: bool) -> Array:
    """A float64 copy, which the model is free to overwrite."""
    array = np.array(to_numpy(inputs), dtype=np.float64, order="C")
    return array.reshape(len(array), -1) if flat else array


def seeded_copy(estimator: Estimator, seed: int, *, override: bool) -> Estimator:
    """An unfitted copy. A ``random_state`` that the user set stays, unless ``override``."""
    if not isinstance(estimator, BaseEstimator):
        twin = copy.deepcopy(estimator)
        if hasattr(twin, "random_state") and (override or twin.random_state is None):
            twin.random_state = seed % 2**31
        return twin
    try:
        twin = clone(estimator)
    except RuntimeError:  # some PyOD constructors change their arguments
        twin = copy.deepcopy(estimator)
    seeds = {
        name: derive_seed(seed, name) % 2**31
        for name, value in twin.get_params().items()
        if name.split("__")[-1] == "random_state" and (override or value is None)
    }
    return twin.set_params(**seeds)


def _fit(estimator: Estimator, data: object, seed: int, override: bool) -> Estimator:
    with seeded_globals(seed, CPU):
        model = seeded_copy(estimator, seed, override=override)
        model.fit(data)
    return model


class EstimatorScorer(ModelScorer):
    def __init__(
        self, estimator: Estimator, polarity: Polarity | None, device: torch.device | None
    ) -> None:
        inner = _innermost(estimator)
        _check_usable(inner)
        known = _higher_is_normal(inner)
        self.estimator, self._device = estimator, device or CPU
        self.is_reversed = is_reversed(polarity, known, inner)
        self._needs_rows = known is not None and not _may_reshape(estimator)
        if polarity is None and known is None and not hasattr(estimator, "decision_function"):
            warn(
                f"{type(inner).__name__}.score_samples is taken to be higher for anomalies, but a "
                "density is higher for normal samples. Set score_polarity."
            )

    @property
    def model(self) -> Estimator:
        return self.estimator

    @property
    def device(self) -> torch.device:
        return self._device

    @property
    def columns(self) -> list[Hashable] | None:  # type: ignore[override]
        names = getattr(self.estimator, "feature_names_in_", None)
        return None if names is None else list(names)

    def row_limit(self, batch_size: int | None) -> RowLimit:
        return lambda sample_size: batch_size or max(min(2**23 // sample_size, 2**16), 1)

    def learned(self) -> Record:
        return {"estimator": self.estimator}

    def as_trained(self) -> Self:
        inner = _innermost(self.estimator)
        if type(inner).__module__.split(".")[0] == "sklearn":
            check_is_fitted(inner, msg=_NOT_FITTED)
        elif _library_names(inner, "pyod") and not hasattr(inner, "threshold_"):
            raise NotFittedError(_NOT_FITTED % {"name": type(inner).__name__})
        # A snapshot, so that refitting the original cannot silently outdate the calibration.
        try:
            return self.with_learned(estimator=copy.deepcopy(self.estimator))
        except (TypeError, RuntimeError):  # it holds a handle that cannot be copied
            return self

    def _data(self, batch: object, columns: list[Hashable] | None) -> Array | pd.DataFrame:
        array = to_array(model_input(batch), flat=self._needs_rows)
        if columns is None or array.shape[1:] != (len(columns),):
            return array
        import pandas

        return pandas.DataFrame(array, columns=columns)

    @contextmanager
    def scoring(self) -> Iterator[BatchFunction]:
        estimator, columns = self.estimator, self.columns
        method = getattr(estimator, "decision_function", None) or estimator.score_samples

        def score(batch: object) -> Tensor:
            data = self._data(batch, columns)
            try:
                scores = method(data)
            except ValueError as error:  # compiled code of a model that was fitted on float32
                if "dtype mismatch" not in str(error):
                    raise
                scores = method(data.astype(np.float32))
            return to_device(self._oriented(as_scores(scores, len(data))), self._device)

        yield score

    def train(
        self, rows: Rows, tasks: Iterable[TrainingTask], n_tasks: int, options: RunOptions
    ) -> Iterator[Self]:
        # A pipeline may pick columns by name.
        columns = rows.schema.columns if isinstance(self.estimator, Pipeline) else None
        jobs = (
            delayed(_fit)(self.estimator, self._data(rows.take(index), columns), seed, n_tasks > 1)
            for index, seed in tasks
        )
        for model in Parallel(options.n_jobs if n_tasks > 1 else 1, return_as="generator")(jobs):
            yield self.with_learned(estimator=model)


_NOT_FITTED = (
    "This %(name)s is not fitted, and calibrate needs a trained model. Fit it first, or call "
    "ConformalDetector.fit, which trains and calibrates."
)
