"""The estimator that wires a model, a strategy, an estimation and weights together."""

import copy
from contextlib import nullcontext
from typing import Any

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor
from typing_extensions import Self

from .. import certificates
from .._base import types
from .._base.checks import check_integer
from .._base.seeds import SeedSequence
from .._data.reading import read_calibration_samples, read_one_sample, read_samples
from .._data.samples import Samples
from .._data.schema import Schema
from .._format.files import RECORD_KEY, write_atomically
from .._run.batching import RunOptions
from .._run.randomness import seeded_globals
from ..adapters._canary import canary_scores
from ..layer import ConformalLayer
from ..layer._batch import Procedure
from ..layer._labels import Labels, learn_codes, read_labels
from ..resampling import Split
from ..resampling._calibration import calibrate
from ..resampling._fitting import fit_strategy
from ..resampling._strategies import Strategy
from ..scoring import Estimation
from ..weighting._base import Weighting
from ._records import record_of
from ._result import ConformalResult, detects, presented
from ._setup import setup_of
from ._state import FittedState, calibrated_state, migrate


class ConformalDetector(BaseEstimator):  # type: ignore[misc]
    """Turns any anomaly detector into p-values and selections with a controlled FDR.

    ``x`` is a tensor or array of any rank, a list, a DataFrame, a ``Dataset`` or a ``DataLoader``.
    Results come back as tensors on the input's device, as arrays, or as a Series; for datasets and
    loaders, as tensors on the model's device.

    Args:
        detector: A torch module, an adapter, or a scikit-learn, PyOD or protocol detector.
        strategy: From :mod:`torchcad.resampling`; ``Split()`` by default.
        estimation: From :mod:`torchcad.scoring`; ``Empirical()`` by default.
        weight_estimator: From :mod:`torchcad.weighting`, for covariate shift.
        aggregation: How several models' test scores combine: ``"median"``, ``"mean"``, ``"min"``,
            ``"max"``, or ``"paired"`` for cross-validation.
        score_polarity: ``"higher_is_anomalous"``, ``"higher_is_normal"``, ``"auto"`` (refuse a
            model that is not recognised) or None (take such a model's high scores as anomalous).
        device: Where torch models run and scores are ranked; the model's own device by default.
        seed: Makes fitting and every later call reproducible, without touching global generators.
        n_jobs: Processes for fitting several CPU models, as in joblib.
        progress: Whether to show progress bars; if None, on a terminal or in a notebook.
        batch_size: Rows scored at once; by default chosen from the size of a sample.

    Attributes:
        layer_: The calibrated :class:`ConformalLayer`, without weights.
        models_: The trained modules or estimators that score test samples.

    Example:
        >>> import torch
        >>> from sklearn.neighbors import KernelDensity
        >>> x = torch.randn(1000, 2, generator=torch.Generator().manual_seed(0))
        >>> detector = ConformalDetector(KernelDensity(), seed=0).fit(x)
        >>> detector.select(torch.tensor([[0.0, 0.0], [9.0, 9.0]]), alpha=0.05)
        tensor([False,  True])
    """

    def __init__(
        self,
        detector: object,
        strategy: Strategy | None = None,
        estimation: Estimation | None = None,
        weight_estimator: Weighting | None = None,
        *,
        aggregation: types.Aggregation = "median",
        score_polarity: types.Polarity | None = None,
        device: types.Device = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        batch_size: int | None = None,
    ) -> None:
        self.detector = detector
        self.strategy = strategy
        self.estimation = estimation
        self.weight_estimator = weight_estimator
        self.aggregation = aggregation
        self.score_polarity = score_polarity
        self.device = device
        self.seed = seed
        self.n_jobs = n_jobs
        self.progress = progress
        self.batch_size = batch_size

    _state: FittedState | None = None

    def set_params(self, **params: object) -> Self:
        """Set parameters. All but ``n_jobs``, ``progress`` and ``batch_size`` undo a fit."""
        super().set_params(**params)
        if set(params) - set(RunOptions._fields):
            self._state = None
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __setstate__(self, attributes: types.Record) -> None:
        released, owns_models = (attributes.pop(x, None) for x in ("_evidence", "_owns_models"))
        super().__setstate__(attributes)
        if released is not None:
            self._state = migrate(released, setup_of(self), bool(owns_models))

    @property
    def state_(self) -> FittedState:
        """All that the fit produced. Its contents are private."""
        if self._state is None:
            raise NotFittedError(
                "This ConformalDetector is not fitted: call fit(x), or calibrate(x) for a model "
                "that is trained already."
            )
        return self._state

    @state_.setter
    def state_(self, state: FittedState) -> None:
        self._state = state

    @property
    def layer_(self) -> ConformalLayer:
        return self.state_.layer

    @property
    def models_(self) -> list[Any]:
        return [member.model for member in self.state_.scorer.members]

    def fit(self, x: object, y: object = None, *, groups: types.Groups | None = None) -> Self:
        """Train copies of the model on normal data, and calibrate them. ``y`` is ignored.

        With ``groups``, an integer or string label a row, p-values are valid within each group.
        """
        setup, options = setup_of(self), options_of(self)
        setup.check(grouped=groups is not None)
        template, seeds = setup.scorer(trained=False), SeedSequence(setup.seed)
        with seeded_globals(seeds.optional_seed("loading"), template.device):
            rows = read_samples(x, Schema(), in_order=groups is not None).indexed()
            labels = None if groups is None else read_labels(groups, (len(rows),))
            codes = None if labels is None else learn_codes(labels)[1].cpu()
            scorer, index, held_out = fit_strategy(
                setup.strategy or Split(), template, rows, codes, setup.aggregation, seeds, options
            )
            if setup.weight_estimator is not None:
                embedded = setup.weight_estimator.embed(rows.subset(index), scorer.device)
                held_out = held_out._replace(embedded=embedded)
        held_out = held_out._replace(groups=_take(labels, index))
        self._state = calibrated_state(setup, scorer, held_out, rows.schema, seeds, True)
        return self

    def calibrate(self, x: object, *, groups: types.Groups | None = None) -> Self:
        """Calibrate a trained model on normal data that it has never seen.

        After :meth:`fit` that model is the trained copy; otherwise it is ``detector`` as it stands.
        Call this again whenever its weights change.
        """
        setup, options, previous = setup_of(self), options_of(self), self._state
        setup.check(grouped=groups is not None)
        if not isinstance(setup.strategy, Split | None):
            setup.refuse_resampling("calibrate")
        if previous is not None and previous.owns_models:
            scorer, schema = previous.scorer.members[0].as_trained(), copy.copy(previous.schema)
        else:
            scorer = setup.scorer(trained=True).as_trained()
            schema = Schema(scorer.columns)
        samples = read_calibration_samples(x, schema, in_order=groups is not None)
        estimator, seed = (
            setup.weight_estimator,
            SeedSequence(setup.seed).optional_seed("calibration"),
        )
        with nullcontext() if estimator is None else estimator.embedding() as embed:
            held_out = calibrate(scorer, samples, options, seed, embed=embed)._replace(
                groups=groups
            )
        # Later calls go on with fresh draws, while the same data gives the same calibration.
        seeds = SeedSequence(setup.seed, previous.seeds.used if previous else None)
        owns_models = previous is not None and previous.owns_models
        self._state = calibrated_state(setup, scorer, held_out, schema, seeds, owns_models)
        return self

    @types.rowwise
    def score_samples(self, x: object) -> object:
        """The anomaly scores of ``x``: higher is more anomalous, whatever the model's own way."""
        state, samples = self._read(x)
        return samples.present(state.scores(samples, options_of(self)))

    @types.rowwise
    def compute_p_values(self, x: object, *, groups: types.Groups | None = None) -> object:
        """The conformal p-values of ``x``."""
        state, samples = self._read(x)
        return samples.present(state.p_values(samples, groups, options_of(self)))

    def compute_p_value(self, sample: object, *, group: int | str | None = None) -> float:
        """The p-value of one sample. To watch a stream, use ``ExchangeabilityMonitor``."""
        state, groups = self.state_, None if group is None else [group]
        return float(
            state.p_values(read_one_sample(sample, state.schema), groups, options_of(self))
        )

    @types.rowwise
    def select(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        groups: types.Groups | None = None,
        method: types.Method = "bh",
        pruning: types.Pruning = "homogeneous",
    ) -> object:
        """A mask of the anomalies in ``x``, with a false discovery rate of at most ``alpha``.

        Args:
            x: The whole test batch. Selecting in parts is a different test.
            alpha: The target false discovery rate, in ``(0, 1)``.
            groups: Required if the calibration had groups.
            method: ``"bh"`` (WCS with a weight estimator), ``"by"`` or ``"storey"``.
            pruning: For WCS; see :func:`torchcad.functional.wcs`.
        """
        (state, samples), procedure = self._read(x), Procedure(alpha, method, pruning)
        result = state.detect(samples, groups, procedure, options_of(self), with_p_values=False)
        return samples.present(result.selected)

    @detects
    def detect(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        groups: types.Groups | None = None,
        method: types.Method = "bh",
        pruning: types.Pruning = "homogeneous",
    ) -> ConformalResult[object]:
        """:meth:`select`, with the scores and p-values behind it, from one pass of the model."""
        (state, samples), procedure = self._read(x), Procedure(alpha, method, pruning)
        result = state.detect(samples, groups, procedure, options_of(self), with_p_values=True)
        return presented(result, samples.present)

    def fpr_bounds(
        self, confidence: float = 0.95, *, method: types.BandMethod = "simes"
    ) -> certificates.FPRCertificate:
        """Certify score thresholds; see :func:`torchcad.certificates.fpr_bounds`."""
        state = self.state_
        layer, generator = (
            state.exchangeable_layer("fpr_bounds"),
            state.seeds.generator("certificate"),
        )
        return certificates.fpr_bounds(layer, confidence, method=method, generator=generator)

    def fdp_bounds(
        self, x: object, confidence: float = 0.95, *, draws: int = 1000
    ) -> certificates.FDPCertificate:
        """Certify p-value cutoffs on ``x``; see :func:`torchcad.certificates.fdp_bounds`."""
        state, samples = self._read(x)
        layer, scores = (
            state.exchangeable_layer("fdp_bounds"),
            state.scores(samples, options_of(self)),
        )
        generator = state.seeds.generator("certificate")
        return certificates.fdp_bounds(layer, scores, confidence, draws=draws, generator=generator)

    def save(self, path: types.FilePath) -> None:
        """Write the calibrated detector to one file, atomically, for :func:`torchcad.load`."""
        state = self.state_
        record = record_of(state, options_of(self))
        record["canary"] = canary_scores(state.scorer.members[0], state.schema)
        write_atomically({RECORD_KEY: record}, path)

    def _read(self, x: object) -> tuple[FittedState, Samples]:
        state = self.state_
        return state, read_samples(x, state.schema, in_order=True)


def options_of(detector: ConformalDetector) -> RunOptions:
    if detector.batch_size is not None:
        check_integer(detector.batch_size, "batch_size")
    return RunOptions(detector.batch_size, detector.n_jobs, detector.progress)


def _take(labels: Labels | None, index: Tensor) -> Labels | None:
    return None if labels is None else labels[index]
