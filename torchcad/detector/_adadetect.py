"""AdaDetect: a score that is learned from the test batch itself."""

from inspect import signature
from typing import cast

import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn
from typing_extensions import Self

from .._base.checks import check_training, describe_offenders
from .._base.numerics import CPU, to_device
from .._base.seeds import SeedSequence, seeded
from .._base.types import FilePath, Method, Record, rowwise
from .._data.bad_cells import naming_bad_cells
from .._data.batches import BatchFunction, model_input
from .._data.reading import read_calibration_samples, read_samples
from .._data.samples import Samples
from .._data.schema import Schema, SchemaLearner
from .._format.files import write_record
from .._kernels.blocks import unsort
from .._mistakes.inputs import ScaleCheck, warn_of_labelled_anomalies
from .._run.scoring import FunctionScorer, Observer, score_all
from ..adapters._classifiers import Logits, fit_estimator_logits, fit_module_logits, join_samples
from ..adapters._libraries import Estimator, is_outlier_model
from ..layer import ConformalLayer
from ..layer._batch import Procedure
from ..resampling._strategies import Split
from ..scoring import Empirical
from ._records import encode_record, warn_of_overrides
from ._result import ConformalResult, detects, presented


class AdaDetect(BaseEstimator):  # type: ignore[misc]
    """Learns what sets each test batch apart, and keeps exact FDR control (Marandon et al. 2024).

    A classifier learns to tell part of the normal data from a shuffled pool of the rest and the
    test batch. It finds anomalies that resemble each other, even where normal data is dense.
    It holds the normal data and each test batch in memory.

    Args:
        classifier: A scikit-learn classifier, or a module that gives one logit a sample or two.
            A fresh copy is trained for each batch.
        n_calib: The normal rows that join the pool and calibrate, as a count or a share.
        seed: Makes fitting and every later call reproducible.
        epochs: For a module: passes of Adam over the data.
        lr: For a module: the learning rate.
        batch_size: For a module: the most rows in a step.
    """

    reference_: Tensor
    calibration_: Tensor
    _schema: Schema
    _streams: SeedSequence

    def __init__(
        self,
        classifier: Estimator,
        n_calib: float = 0.5,
        seed: int | None = None,
        *,
        epochs: int = 20,
        lr: float = 1e-2,
        batch_size: int = 256,
    ) -> None:
        self.classifier = classifier
        self.n_calib = n_calib
        self.seed = seed
        self.epochs = epochs
        self.lr = lr
        self.batch_size = batch_size

    def fit(self, x: object, y: object = None) -> Self:
        """Split and keep the normal data ``x``. ``y`` is ignored."""
        check_training(self.epochs, self.lr, self.batch_size)
        methods = ("predict_proba", "decision_function")
        is_estimator = any(hasattr(self.classifier, name) for name in methods)
        is_classifier = is_estimator and not is_outlier_model(self.classifier)
        if not (is_classifier or isinstance(self.classifier, nn.Module)):
            raise TypeError(
                "classifier must be a torch module, or a supervised classifier, "
                f"got {self.classifier!r}"
            )
        warn_of_labelled_anomalies(y)
        samples, seeds = (
            read_calibration_samples(x, Schema(), in_order=False),
            SeedSequence(self.seed),
        )
        learner = SchemaLearner(samples.schema, samples.has_fixed_shape)
        rows = _load(samples, seeds, learner)
        generator = seeded(seeds.seed("split"))
        ((training, held_out),) = Split(self.n_calib).split(len(rows), None, generator)
        self._keep(rows[training], rows[held_out], learner.schema(), seeds)
        return self

    @rowwise
    def select(self, x: object, alpha: float = 0.05, *, method: Method = "bh") -> object:
        """A mask of the anomalies in ``x``, with a false discovery rate of at most ``alpha``."""
        return self.detect(cast(Tensor, x), alpha, method=method).selected

    @detects
    def detect(
        self, x: object, alpha: float = 0.05, *, method: Method = "bh"
    ) -> ConformalResult[object]:
        """:meth:`select`, with the learned scores and their p-values."""
        self._check_fitted()
        Procedure(alpha, method).check(Empirical(), weighted=False, grouped=False)
        samples = read_samples(x, self._schema, in_order=True)
        with self._streams.undone_on_error():
            return presented(self._detect(samples, alpha, method), samples.present)

    def _detect(self, samples: Samples, alpha: float, method: Method) -> ConformalResult[Tensor]:
        scale = ScaleCheck(samples.schema)
        test, n = _load(samples, self._streams, scale), len(self.calibration_)
        scale.warn()
        test = test.reshape(len(test), *self.calibration_.shape[1:])
        pool = torch.cat([to_device(self.calibration_, test.device), test])
        # Training and scoring see the pool in random order, so neither can tell its parts apart.
        order = torch.randperm(len(pool), generator=seeded(self._streams.seed("pool")))
        pool, seed = pool[order], self._streams.seed("model")
        logits = self._train(*join_samples(to_device(self.reference_, pool.device), pool), seed)
        may_draw = isinstance(self.classifier, nn.Module)
        scorer = FunctionScorer(cast(BatchFunction, logits), pool.device, may_draw)
        scores = score_all(scorer, read_samples(pool, Schema(), in_order=True), seed=seed)
        scores = unsort(scores, order.to(scores.device))
        layer = ConformalLayer().calibrate(scores[:n])
        return ConformalResult(
            scores=scores[n:],
            p_values=layer(scores[n:]),
            selected=layer.select(scores[n:], alpha, method=method),
            alpha=alpha,
            calibration_scores=layer.calibration_scores,
        )

    def save(self, path: FilePath) -> None:
        """Write the detector, with its normal data, to one file for :func:`torchcad.load`."""
        self._check_fitted()
        state = {"reference": self.reference_, "calibration": self.calibration_}
        extra = {"schema": self._schema.to_record(), "draws": self._streams.used}
        arguments = {name: getattr(self, name) for name in signature(AdaDetect).parameters}
        # The draws go on from the seed of the fit, even if another has been assigned since.
        arguments["seed"] = self._streams.root
        warn_of_overrides(self, AdaDetect)
        write_record(encode_record("AdaDetect", state | extra, arguments), path)

    @classmethod
    def from_record(cls, state: Record, arguments: Record) -> Self:
        """For :func:`torchcad.load`."""
        own, seeds = cls(**arguments), SeedSequence(arguments["seed"], state["draws"])
        own._keep(
            state["reference"], state["calibration"], Schema.from_record(state["schema"]), seeds
        )
        return own

    def _keep(
        self, reference: Tensor, calibration: Tensor, schema: Schema, seeds: SeedSequence
    ) -> None:
        # In one step, so that another thread or an interrupt finds all or none of it.
        self.__dict__.update(
            reference_=reference, calibration_=calibration, _schema=schema, _streams=seeds
        )

    def _check_fitted(self) -> None:
        if not hasattr(self, "reference_"):
            raise NotFittedError("This AdaDetect is not fitted: call fit(x) on normal data.")

    def _train(self, inputs: Tensor, labels: Tensor, seed: int) -> Logits:
        if not isinstance(self.classifier, nn.Module):
            return fit_estimator_logits(self.classifier, inputs, labels, seed)
        training = (self.epochs, self.lr, self.batch_size)
        return fit_module_logits(self.classifier, inputs, labels, seed, *training)


def _load(samples: Samples, seeds: SeedSequence, observer: Observer) -> Tensor:
    reader, seed = FunctionScorer(model_input, CPU), seeds.optional_seed("loading")
    with naming_bad_cells(samples):
        rows = score_all(reader, samples, observers=[observer], seed=seed)
        if (is_nan := rows.isnan()).any():
            raise ValueError(f"x has {describe_offenders(is_nan, 'NaN value')}")
    return rows
