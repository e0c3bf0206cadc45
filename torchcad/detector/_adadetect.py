"""AdaDetect: a score that is learned from the test batch itself."""

import copy
from collections.abc import Sequence
from inspect import signature
from typing import cast

import torch
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn
from typing_extensions import Self

from .._base.checks import check_integer, check_scores, check_training, describe_offenders
from .._base.numerics import CPU, to_device
from .._base.seeds import SeedSequence, seeded
from .._base.types import FilePath, Method, Record, rowwise
from .._data.arrays import ArrayRows
from .._data.bad_cells import naming_bad_cells
from .._data.batches import BatchFunction
from .._data.masks import sole_input
from .._data.reading import read_calibration_samples, read_samples
from .._data.samples import Samples
from .._data.schema import Schema, SchemaLearner
from .._format.encoding import Encoder
from .._format.files import write_record
from .._kernels.blocks import unsort
from .._mistakes.inputs import ScaleCheck, warn_of_labelled_anomalies
from .._run.scoring import FunctionScorer, Observer, score_all
from ..adapters._classifiers import fit_estimator_logits, fit_module_logits, join_samples
from ..adapters._libraries import Estimator, is_outlier_model
from ..layer._batch import Procedure, ScoredBatch, read_batch
from ..layer._calibration import build_calibration
from ..resampling._strategies import Split
from ..scoring import Empirical
from ._records import PARTS, encode_record, warn_of_overrides
from ._result import ConformalResult, detects, presented
from ._review import Review, review
from ._setup import Inputs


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
        max_samples: Train on at most this many rows of each side, chosen at random. The guarantee
            stays exact, and training no longer grows with the batch.
    """

    reference_: Tensor
    calibration_: Tensor
    _schema: Schema
    _streams: SeedSequence
    max_samples: int | None = None  # older pickles lack it

    def __init__(
        self,
        classifier: Estimator,
        n_calib: float = 0.5,
        seed: int | None = None,
        *,
        epochs: int = 20,
        lr: float = 1e-2,
        batch_size: int = 256,
        max_samples: int | None = None,
    ) -> None:
        self.classifier = classifier
        self.n_calib = n_calib
        self.seed = seed
        self.epochs = epochs
        self.lr = lr
        self.batch_size = batch_size
        self.max_samples = max_samples

    def fit(self, x: object, y: object = None) -> Self:
        """Split and keep the normal data ``x``. ``y`` is ignored."""
        self._check_arguments()
        warn_of_labelled_anomalies(y)
        samples = read_calibration_samples(x, Schema(), in_order=False)
        seeds = SeedSequence(self.seed)
        learner = SchemaLearner(samples.schema, samples.has_fixed_shape)
        rows = load_rows(samples, seeds, [learner])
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
        procedure = Procedure(alpha, method)
        procedure.check(Empirical(), weighted=False, grouped=False)
        samples = read_samples(x, self._schema, in_order=True)
        with self._streams.undone_on_error():
            batch = self._scored(samples)
            selected = batch.select(procedure, None)
            batch.warn_if_held_back(selected, procedure, "adadetect")
        result = ConformalResult(
            scores=batch.scores,
            p_values=batch.p_values(None),
            selected=selected,
            alpha=alpha,
            calibration_scores=batch.calibration.scores,
        )
        return presented(result, samples.present)

    def review(self, x: object, k: int, *, confidence: float = 0.95) -> Review:
        """The ``k`` most unusual rows of ``x``; see :meth:`ConformalDetector.review`."""
        self._check_fitted()
        samples = read_samples(x, self._schema, in_order=True)
        with self._streams.undone_on_error():
            return review(
                {None: self._scored(samples)}, Inputs(samples), k, confidence, self._streams
            )

    def _scored(self, samples: Samples) -> ScoredBatch:
        scale = ScaleCheck(samples.schema)
        test = load_rows(samples, self._streams, [scale])
        scale.warn()
        return learn_scores(self, test, self._streams)

    def save(self, path: FilePath) -> None:
        """Write the detector, with its normal data, to one file for :func:`torchcad.load`."""
        self._check_fitted()
        warn_of_overrides(self, AdaDetect)
        write_record(adadetect_record(self, Encoder(PARTS)), path)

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

    def _check_arguments(self) -> None:
        check_training(self.epochs, self.lr, self.batch_size)
        if self.max_samples is not None:
            check_integer(self.max_samples, "max_samples")
        methods = ("predict_proba", "decision_function")
        is_estimator = any(hasattr(self.classifier, name) for name in methods)
        is_classifier = is_estimator and not is_outlier_model(self.classifier)
        if not (is_classifier or isinstance(self.classifier, nn.Module)):
            raise TypeError(
                "classifier must be a torch module, or a supervised classifier, "
                f"got {self.classifier!r}"
            )

    def _check_fitted(self) -> None:
        if not hasattr(self, "reference_"):
            raise NotFittedError("This AdaDetect is not fitted: call fit(x) on normal data.")


# BestOf gives an AdaDetect its own split and its own seeds, through the functions below.


def load_rows(samples: Samples, seeds: SeedSequence, observers: Sequence[Observer] = ()) -> Tensor:
    reader, seed = FunctionScorer(sole_input, CPU), seeds.optional_seed("loading")
    with naming_bad_cells(samples):
        return check_rows(score_all(reader, samples, observers=observers, seed=seed))


def check_rows(rows: Tensor) -> Tensor:
    if (is_nan := rows.isnan()).any():
        raise ValueError(f"x has {describe_offenders(is_nan, 'NaN value')}")
    return rows


def with_rows(
    template: AdaDetect, reference: Tensor, calibration: Tensor, schema: Schema, seed: int | None
) -> AdaDetect:
    """A fitted copy of ``template``."""
    own = copy.copy(template)
    own._check_arguments()  # noqa: SLF001
    own._keep(reference, check_rows(calibration), schema, SeedSequence(seed))  # noqa: SLF001
    return own


def schema_of(detector: AdaDetect) -> Schema:
    detector._check_fitted()  # noqa: SLF001
    return detector._schema  # noqa: SLF001


def learn_scores(detector: AdaDetect, test: Tensor, seeds: SeedSequence) -> ScoredBatch:
    """Train a classifier for the rows ``test``, and score them and the calibration rows."""
    n, most, reference = len(detector.calibration_), detector.max_samples, detector.reference_
    test = test.reshape(len(test), *reference.shape[1:])
    pool = torch.cat([to_device(detector.calibration_, test.device), test])
    # Training and scoring see the pool in random order, so neither can tell its parts apart.
    generator = seeded(seeds.seed("pool"))
    order = torch.randperm(len(pool), generator=generator, device=CPU)
    if most is not None and len(reference) > most:
        reference = reference[
            torch.randperm(len(reference), generator=generator, device=CPU)[:most]
        ]
    inputs, labels = join_samples(to_device(reference, pool.device), pool[order[:most]])
    classifier, seed = detector.classifier, seeds.seed("model")
    if is_network := isinstance(classifier, nn.Module):
        training = (detector.epochs, detector.lr, detector.batch_size)
        logits = fit_module_logits(classifier, inputs, labels, seed, *training)
    else:
        logits = fit_estimator_logits(classifier, inputs, labels, seed)
    scorer = FunctionScorer(cast(BatchFunction, logits), pool.device, may_draw=is_network)
    scores = score_all(scorer, ArrayRows(pool, Schema()).subset(order), seed=seed)
    scores = unsort(scores, order.to(scores.device))
    calibration = build_calibration(scores[:n], Empirical())
    return read_batch(calibration, check_scores(scores[n:], "scores"))


def adadetect_record(detector: AdaDetect, encode: Encoder) -> Record:
    seeds = detector._streams  # noqa: SLF001
    state = {"reference": detector.reference_, "calibration": detector.calibration_}
    extra = {"schema": schema_of(detector).to_record(), "draws": seeds.used}
    arguments = {name: getattr(detector, name) for name in signature(AdaDetect).parameters}
    # The draws go on from the seed of the fit, even if another has been assigned since.
    return encode_record("AdaDetect", state | extra, arguments | {"seed": seeds.root}, encode)
