"""The CPU fallback: scikit-learn, PyOD and anything with ``fit`` and ``decision_function``."""

import copy
from collections.abc import Callable, Hashable, Iterable, Iterator
from importlib import import_module
from importlib.util import find_spec
from itertools import starmap
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from joblib import Parallel, delayed
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from torch import Tensor
from typing_extensions import Self

from .._base.containers import to_numpy
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, to_device
from .._base.types import Array, Polarity, Record
from .._base.warnings import warn
from .._data.batches import Batch, UntouchedRows, batch_length
from .._data.masks import sole_input
from .._data.samples import Rows
from .._data.schema import Untouched
from .._data.tables import table_of
from .._run.batching import BatchSize, RunOptions
from ._encoding import Encoding, for_trees
from ._libraries import (
    Estimator,
    check_fitted,
    check_usable,
    doubt_of_polarity,
    higher_is_normal,
    innermost,
    may_reshape,
    seeded_copy,
    untouched_inputs,
)
from ._outputs import as_scores
from ._scorer import ModelScorer, TrainingTask, is_reversed

_BATCH = BatchSize(2**16, 2**23)  # larger than a network's, since each call checks its input


@runtime_checkable
class AnomalyDetector(Protocol):
    """Any detector: it gets float64 arrays on the CPU and returns one score a row."""

    def fit(self, x: Array, /) -> object:
        """Learn from the normal samples ``x``. A ``random_state`` attribute is seeded first."""

    def decision_function(self, x: Array, /) -> ArrayLike:
        """One score for each sample of ``x``, which comes in the samples' own shape."""


def to_array(inputs: Tensor, *, flat: bool) -> Array:
    """A float64 copy, which the model is free to overwrite."""
    array = np.array(to_numpy(inputs), dtype=np.float64, order="C")
    return array.reshape(len(array), -1) if flat else array


def _fit(
    estimator: Estimator, data: object, task: TrainingTask, override: bool
) -> tuple[TrainingTask, Estimator]:
    with BorrowedGenerators(task.seed, CPU, exclusive=False):
        model, own_seed = seeded_copy(estimator, task.seed, override=override)
        with BorrowedGenerators(None if own_seed == task.seed else own_seed, CPU, exclusive=False):
            model.fit(data)
    return task, model


def _scored_another_way(method: Callable[[Any], Array], data: Any, complaint: str) -> Array | None:
    """Scores from a library model that has failed for a known reason of its own."""
    if "dtype mismatch" in complaint and hasattr(data, "astype"):  # it was fitted on float32
        return method(data.astype(np.float32))
    if "array element with a sequence" in complaint and isinstance(data, np.ndarray):
        # PyOD's AE1SVM fails if its last inner batch has a single row.
        return method(np.concatenate([data, data[:1]]))[:-1]
    return None


class EstimatorScorer(ModelScorer):
    def __init__(
        self, estimator: Estimator, polarity: Polarity | None, device: torch.device | None
    ) -> None:
        inner = innermost(estimator)
        check_usable(inner)
        known = higher_is_normal(inner)
        self.estimator, self._device = estimator, device or CPU
        self.is_reversed = is_reversed(polarity, known, inner)
        self._needs_rows = known is not None and not may_reshape(estimator)
        if polarity in (None, "auto") and (doubt := doubt_of_polarity(inner)):
            warn(doubt)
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

    def row_limit(self, batch_size: int | None) -> BatchSize:
        return _BATCH if batch_size is None else BatchSize(batch_size)

    def learned(self) -> Record:
        return {"estimator": self.estimator} | super().learned()

    def as_trained(self) -> Self:
        check_fitted(innermost(self.estimator))
        # A snapshot, so that refitting the original cannot silently outdate the calibration.
        try:
            return super().as_trained().with_learned(estimator=copy.deepcopy(self.estimator))
        except (TypeError, RuntimeError):  # it holds a handle that cannot be copied
            return super().as_trained()

    def untouched(self, *, trained: bool) -> tuple[Untouched, ...]:
        return untouched_inputs(self.estimator, trained=trained)

    def _data(self, batch: Batch, columns: list[Hashable] | None) -> Any:
        if isinstance(batch, UntouchedRows):
            return batch.read()
        array = to_array(sole_input(batch), flat=self._needs_rows)
        if columns is None or array.shape[1:] != (len(columns),):
            return array
        # The model was fitted on names, and may pick its columns by them.
        if find_spec("pandas"):
            return import_module("pandas").DataFrame(array, columns=columns)
        return table_of(dict(zip(columns, array.T, strict=True)))

    def score_batch(self, batch: Batch) -> Tensor:
        method = getattr(self.estimator, "decision_function", None) or self.estimator.score_samples
        data = self._data(batch, self.columns)
        try:
            output = method(data)
        except ValueError as error:
            if (output := _scored_another_way(method, data, str(error))) is None:
                raise
        if type(output) is np.ndarray and output.dtype == np.float64:
            output = torch.from_numpy(output.copy())  # skips the checks that other outputs need
        scores = self.oriented(as_scores(output, batch_length(batch)))
        return scores if self._device == CPU else to_device(scores, self._device)

    def train(
        self, rows: Rows, tasks: Iterable[TrainingTask], n_tasks: int, options: RunOptions
    ) -> Iterator[tuple[TrainingTask, Self]]:
        # A pipeline may pick columns by name.
        columns = rows.schema.columns if isinstance(self.estimator, Pipeline) else None
        jobs = (
            (self.estimator, self._data(rows.take(task.rows), columns), task, n_tasks > 1)
            for task in tasks
        )
        if n_tasks == 1 or options.n_jobs == 1:  # joblib would take longer than a simple model
            fitted = starmap(_fit, jobs)
        else:
            fitted = Parallel(options.n_jobs, return_as="generator")(starmap(delayed(_fit), jobs))
        for task, model in fitted:
            yield task, self.with_learned(estimator=model)


class EncodedScorer(EstimatorScorer):
    """For torchcad's own forests, which get flat rows through an encoding."""

    encoding: Encoding | None = None

    def learned(self) -> Record:
        return super().learned() | {"encoding": self.encoding and self.encoding.stored()}

    def with_learned(self, **learned: object) -> Self:
        if isinstance(stored := learned.get("encoding"), dict):
            learned["encoding"] = Encoding.restored(stored, CPU)
        return super().with_learned(**learned)

    def untouched(self, *, trained: bool) -> tuple[Untouched, ...]:
        return ("sparse",) if trained else ("sparse", "cells")

    def _data(self, batch: Batch, columns: list[Hashable] | None) -> Any:
        if self.encoding is None or isinstance(batch, UntouchedRows):
            return super()._data(batch, columns)
        rows = torch.from_numpy(to_array(sole_input(batch), flat=True))
        return for_trees(self.encoding(rows)).numpy()

    def train(
        self, rows: Rows, tasks: Iterable[TrainingTask], n_tasks: int, options: RunOptions
    ) -> Iterator[tuple[TrainingTask, Self]]:
        for task in tasks:
            batch, own = rows.take(task.rows), self
            if not isinstance(batch, UntouchedRows) and sole_input(batch).dim() <= 2:
                cells = torch.from_numpy(to_array(sole_input(batch), flat=True))
                encoding = Encoding.of(cells, rows.schema.labels)
                estimator = self.estimator.encoded_by(encoding)
                own = self.with_learned(encoding=encoding, estimator=estimator)
            _, model = _fit(own.estimator, own._data(batch, None), task, n_tasks > 1)  # noqa: SLF001
            yield task, own.with_learned(estimator=model)
