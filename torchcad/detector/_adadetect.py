"""AdaDetect: a score that is learned from the test batch itself."""

from __future__ import annotations

import copy
from dataclasses import replace
from inspect import signature
from typing import TYPE_CHECKING, cast

from torch import Tensor
from typing_extensions import Self

from .. import _engine as engine
from .._base.seeds import SeedSequence
from .._base.types import Device, FilePath, Groups, Method, Record, rowwise
from .._data.schema import Schema
from .._engine import Adaptive, ConformalResult, Pooled, Setup, State
from .._engine.results import detects
from .._format.encoding import Encoder
from .._mistakes.inputs import warn_of_labelled_anomalies
from .._run.batching import RunOptions
from .._run.scoring import QUIET
from ..adapters._classifiers import PoolClassifier
from ..adapters._libraries import Estimator
from ..layer._batch import Procedure
from ..resampling import Split
from ._front import Front
from ._records import encode_record, save
from ._review import Review, review

if TYPE_CHECKING:
    from ..diagnosis import Diagnosis


class AdaDetect(Front):
    """Learns what sets each test batch apart, and keeps exact FDR control (Marandon et al. 2024).

    A classifier learns to tell part of the normal data from a shuffled pool of the rest and the
    test batch. It finds anomalies that resemble each other, even where normal data is dense.
    It holds the normal data and each test batch in memory.

    Args:
        classifier: A scikit-learn classifier, or a module that gives one logit a sample or two.
            A fresh copy is trained for each batch.
        n_calib: The normal rows that join the pool and calibrate, as a count or a share.
        seed: Makes fitting reproducible, and gives the same batch the same answer in every call.
        epochs: For a module: passes of Adam over the data.
        lr: For a module: the learning rate.
        batch_size: For a module: the most rows in a step.
        max_samples: Train on at most this many rows of each side, chosen at random. The guarantee
            stays exact, and training no longer grows with the batch.
    """

    _how_to_fit = "call fit(x) on normal data."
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

    def __setstate__(self, attributes: Record) -> None:
        names = ("reference_", "calibration_", "_schema", "_streams")  # up to release 0.3
        reference, calibration, schema, seeds = (attributes.pop(name, None) for name in names)
        super().__setstate__(attributes)
        if reference is not None:
            rows = {"reference": reference, "calibration": calibration}
            self._restore(rows | {"schema": schema.to_record()}, seeds)

    @property
    def reference_(self) -> Tensor:
        """The normal rows that the classifier tells each pool from."""
        return self._member().reference

    @property
    def calibration_(self) -> Tensor:
        """The normal rows that join each pool."""
        return self._member().calibration

    def fit(self, x: object, y: object = None, *, subjects: Groups | None = None) -> Self:
        """Split and keep the normal data.

        Args:
            x: Normal samples.
            y: Not used. If it marks anomalies, that is a warning.
            subjects: As in :meth:`ConformalDetector.fit`. A subject's score is its rows' mean.
        """
        candidate = self._candidate(None, self.seed, trained=False)
        warn_of_labelled_anomalies(y)
        split = Split(self.n_calib)
        self._state = engine.fit({None: candidate}, x, split, QUIET, self.seed, subjects=subjects)
        return self

    def calibrate(self, x: object, *, subjects: Groups | None = None, append: bool = False) -> Self:
        """After :meth:`fit`, let other normal rows join each pool.

        Args:
            x: Normal samples that :meth:`fit` was not given.
            subjects: As in :meth:`fit`.
            append: Add them to the calibration, in place of replacing it.
        """
        before = self.state_
        if append:
            self._state = engine.append(before, x, QUIET, subjects=subjects)
            return self
        candidate, seed = before.first.candidate(unchanged=False), before.seeds.root
        self._state = engine.calibrate(
            {None: candidate}, x, QUIET, seed, subjects=subjects, before=before
        )
        return self

    @rowwise
    def select(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        method: Method = "bh",
        subjects: Groups | None = None,
        max_share: float | None = None,
    ) -> object:
        """A mask of the anomalies in ``x``, with a false discovery rate of at most ``alpha``."""
        # A subclass's own detect may be older than these keywords.
        keywords: Record = {"subjects": subjects, "max_share": max_share}
        given = {name: value for name, value in keywords.items() if value is not None}
        return self.detect(cast(Tensor, x), alpha, method=method, **given).selected

    @detects
    def detect(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        method: Method = "bh",
        subjects: Groups | None = None,
        max_share: float | None = None,
    ) -> ConformalResult[object]:
        """:meth:`select`, with the learned scores and their p-values."""
        return engine.detect(
            self._current(),
            x,
            Procedure(alpha, method, max_share=max_share),
            QUIET,
            subjects=subjects,
        )

    def review(
        self,
        x: object,
        k: int,
        *,
        confidence: float = 0.95,
        subjects: Groups | None = None,
        max_share: float | None = None,
    ) -> Review:
        """The ``k`` most unusual rows of ``x``; see :meth:`ConformalDetector.review`."""
        return review(self._current(), x, k, confidence, QUIET, None, subjects, max_share)

    def diagnose(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        method: Method = "bh",
        subjects: Groups | None = None,
        max_share: float | None = None,
    ) -> Diagnosis:
        """Explain what :meth:`select` gives; see :meth:`ConformalDetector.diagnose`."""
        from ..diagnosis._estimators import diagnose

        return diagnose(
            self._current(), x, Procedure(alpha, method, max_share=max_share), QUIET, None, subjects
        )

    def save(self, path: FilePath) -> None:
        """Write the detector, with its normal data, to one file for :func:`torchcad.load`."""
        save(self, AdaDetect, path)

    @classmethod
    def from_record(cls, state: Record, arguments: Record) -> Self:
        """For :func:`torchcad.load`."""
        own = cls(**arguments)
        own._restore(state, SeedSequence(arguments["seed"], state["draws"]))
        return own

    def _restore(self, record: Record, seeds: SeedSequence) -> None:
        member = Pooled.from_record(record, self._setup(seeds.root), self._learner())
        self._state = State.of(member, seeds)

    def _member(self) -> Pooled:
        return cast(Pooled, self.state_.first)

    def _current(self) -> State:
        """Nothing is trained before a batch comes, so parameters set since the fit count."""
        return State.of(replace(self._member(), learner=self._learner()), self.state_.seeds)

    def _learner(self) -> PoolClassifier:
        training = (self.epochs, self.lr, self.batch_size)
        return PoolClassifier(self.classifier, *training, self.max_samples)

    def _setup(self, seed: int | None) -> Setup:
        unfitted = copy.copy(self)
        unfitted._state = None  # noqa: SLF001
        return Setup(unfitted, seed=seed)

    def _options(self) -> RunOptions:
        return QUIET

    def _candidate(self, device: Device, seed: int | None, *, trained: bool) -> Adaptive:
        setup, learner = self._setup(seed), self._learner()
        if not trained:
            return Adaptive(setup=setup, schema=Schema(), learner=learner)
        own = self._member().candidate(unchanged=False)
        return replace(own, setup=setup, learner=learner, stack=own.stack and own.stack.apart())

    def _record(self, encode: Encoder, signatures: Record | None) -> Record:
        seeds = self.state_.seeds
        arguments = {name: getattr(self, name) for name in signature(AdaDetect).parameters}
        state = self._member().to_record() | {"draws": seeds.used}
        # The draws go on from the seed of the fit, even if another has been assigned since.
        return encode_record("AdaDetect", state, arguments | {"seed": seeds.root}, encode)
