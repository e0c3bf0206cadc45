"""The estimator that wires a model, a strategy, an estimation and weights together."""

from collections.abc import Hashable
from typing import Any, cast

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from torch import Tensor, nn
from typing_extensions import Self

from .. import certificates
from .._base import types
from .._base.checks import check_integer, check_probability
from .._base.seeds import SeedSequence
from .._data.labels import one_label
from .._data.reading import is_one_sample, read_one_sample, read_samples
from .._mistakes.inputs import warn_of_labelled_anomalies
from .._run.batching import RunOptions
from ..diagnosis import Diagnosis
from ..functional import Events
from ..layer import ConformalLayer
from ..layer._batch import Procedure
from ..resampling._strategies import Strategy
from ..resampling._subjects import SubjectScore
from ..scoring import Estimation
from ..weighting._base import Weighting
from ._building import calibrate_more, calibrate_trained, train_and_calibrate
from ._cleaning import highest_rows, without_rows
from ._diagnosing import diagnose
from ._events import detect_events
from ._explaining import explain, explain_one
from ._flagging import check_can_flag, flags
from ._module import DetectorModule
from ._records import save_state, warn_of_overrides
from ._result import ConformalResult, detects, presented
from ._review import Review, review
from ._setup import Inputs, read_inputs, setup_of
from ._sharded import ShardedState, calibrate_if_sharded
from ._state import FittedState, migrate


class ConformalDetector(BaseEstimator):  # type: ignore[misc]
    """Turns any anomaly detector into p-values and selections with a controlled FDR.

    ``x`` is a tensor or array of any rank, a list, a pandas, polars or pyarrow table, a sparse
    matrix, a ``Dataset`` or a ``DataLoader``. Results come back in its kind of container; for
    datasets and loaders, as tensors on the model's device. Once calibrated, it can serve many
    threads at once.

    Of a dict or dataclass, a model gets the entry ``x``, ``input``, ``inputs``, ``image``,
    ``features``, ``pixel_values``, ``input_ids`` or ``data``, or else the only tensor that is not
    labels. A scikit-learn pipeline gets text, records and sparse matrices untouched, and tables in
    the library that it was fitted with. A pandas index inside an Arrow table is no feature.

    A bare module's output is a score if it has one value a sample or a ``pred_score`` field. It is
    a reconstruction if it has the input's shape. Of a tuple the first entry counts, and of a dict
    or object ``reconstruction``, ``recon``, ``recon_x``, ``x_recon``, ``x_hat`` or ``sample``.

    A pandas Series beside the rows is matched by label. If the two indexes differ and either is a
    default one, there is a warning, and a match by position unless all labels are found.

    Args:
        detector: A torch module, an adapter, or a scikit-learn, PyOD or protocol detector.
        strategy: From :mod:`torchcad.resampling`; ``Split()`` by default.
        estimation: From :mod:`torchcad.scoring`; ``Empirical()`` by default.
        weight_estimator: From :mod:`torchcad.weighting`, for covariate shift.
            ``RobustWeightEstimator()`` is the first choice.
        aggregation: How several models' test scores combine: ``"median"``, ``"mean"``, ``"min"``,
            ``"max"``, or ``"paired"`` for cross-validation.
        score_polarity: ``"higher_is_anomalous"``, ``"higher_is_normal"``, ``"auto"`` (refuse a
            model that is not recognised) or None (take such a model's high scores as anomalous).
        device: Where torch models run and scores are ranked; the model's own device by default. It
            moves the copy in :meth:`fit`, and your own module in :meth:`calibrate`.
        seed: Makes fitting and every later call reproducible, without touching global generators.
        n_jobs: Processes for fitting several CPU models, as in joblib.
        progress: Whether to show progress bars; if None, on a terminal or in a notebook.
        batch_size: Rows scored at once; by default chosen from the size of a sample.
        subject_score: How the scores of a subject's rows combine: ``"mean"`` or ``"max"``.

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
        subject_score: SubjectScore = "mean",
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
        self.subject_score = subject_score

    _state: FittedState | None = None

    def set_params(self, **params: object) -> Self:
        """Set parameters. All but ``n_jobs``, ``progress`` and ``batch_size`` undo a fit."""
        super().set_params(**params)
        if set(params) - set(RunOptions._fields):
            self._state = None
        return self

    def __sklearn_tags__(self) -> object:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return self._state is not None

    def __setstate__(self, attributes: types.Record) -> None:
        released, owns_models = (attributes.pop(x, None) for x in ("_evidence", "_owns_models"))
        super().__setstate__({"subject_score": "mean"} | attributes)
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
        return self.state_.fit.layer

    @property
    def n_features_in_(self) -> int:
        """The number of columns, if samples are flat."""
        shape = self.state_.fit.schema.shape
        if shape is None or len(shape) != 1 or shape[0] is None:
            raise AttributeError("n_features_in_ is defined for flat samples only")
        return shape[0]

    @property
    def models_(self) -> list[Any]:
        return [member.model for member in self.state_.fit.scorer.members]

    def fit(
        self,
        x: object,
        y: object = None,
        *,
        groups: types.Groups | None = None,
        subjects: types.Groups | None = None,
    ) -> Self:
        """Train copies of the model on normal data, and calibrate them.

        Args:
            x: Normal samples.
            y: Not used. If it marks anomalies, that is a warning.
            groups: Any hashable label a row. p-values are then valid within each group.
            subjects: A label a row, such as a patient's. A subject's rows stay on one side of
                every split and are tested as one, so the guarantee counts subjects.
        """
        warn_of_labelled_anomalies(y)
        seeds = SeedSequence(self.seed)
        fit = train_and_calibrate(setup_of(self), options_of(self), seeds, x, groups, subjects)
        self._state = FittedState(fit, seeds)
        return self

    def calibrate(
        self,
        x: object,
        *,
        groups: types.Groups | None = None,
        subjects: types.Groups | None = None,
        append: bool = False,
    ) -> Self:
        """Calibrate a trained model on normal data that it has never seen.

        After :meth:`fit` that model is the trained copy; otherwise it is ``detector`` as it stands.
        Call this again whenever its weights change.

        Args:
            x: Held-out normal samples.
            groups: As in :meth:`fit`.
            subjects: As in :meth:`fit`.
            append: Add ``x`` to the calibration, in place of replacing it. The result is that of
                calibrating on both at once, and :meth:`suspects` counts positions in that order.
        """
        setup, options, before = setup_of(self), options_of(self), self._state
        if sharded := calibrate_if_sharded(setup, options, before, x, groups, subjects, append):
            self._state = sharded
            return self
        if append and before is not None:
            before.guard.check()
            fit = calibrate_more(before.fit, options, x, groups, subjects)
        else:
            previous = None if before is None else before.fit
            fit = calibrate_trained(setup, options, previous, x, groups, subjects)
        # Later calls go on with fresh draws, while the same data give the same calibration.
        self._state = FittedState(
            fit, SeedSequence(self.seed, before.seeds.used if before else None)
        )
        return self

    @types.rowwise
    def score_samples(self, x: object) -> object:
        """The anomaly scores of ``x``: higher is more anomalous, whatever the model's own way."""
        state, (samples, *_) = self._read(x)
        with state.seeds.undone_on_error():
            return samples.present(state.checked_scores(samples, options_of(self)))

    @types.rowwise
    def compute_p_values(
        self, x: object, *, groups: types.Groups | None = None, subjects: types.Groups | None = None
    ) -> object:
        """The conformal p-values of ``x``."""
        state, inputs = self._read(x, groups, subjects)
        return inputs.samples.present(state.p_values(inputs, options_of(self)))

    def compute_p_value(self, sample: object, *, group: Hashable = None) -> float:
        """The p-value of one ``sample``, in its ``group``. For a decision, use :meth:`flag`."""
        state = self.state_
        state.fit.refuse_subjects("compute_p_value")
        state.refuse_sharded("compute_p_value")
        samples = read_one_sample(sample, state.fit.schema)
        inputs = Inputs(samples, None if group is None else [group])
        return state.p_values(inputs, options_of(self)).item()

    @types.rowwise
    def select(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        groups: types.Groups | None = None,
        subjects: types.Groups | None = None,
        method: types.Method = "bh",
        pruning: types.Pruning = "homogeneous",
    ) -> object:
        """A mask of the anomalies in ``x``, with a false discovery rate of at most ``alpha``.

        Args:
            x: The whole test batch. Selecting in parts is a different test.
            alpha: The target false discovery rate, in ``(0, 1)``.
            groups: Required if the calibration had groups.
            subjects: Required if it had subjects. Each row gets its subject's result.
            method: ``"bh"`` (WCS with a weight estimator), ``"by"`` or ``"storey"``.
            pruning: For WCS; see :func:`torchcad.functional.wcs`.
        """
        procedure = Procedure(alpha, method, pruning)
        state, inputs = self._read(x, groups, subjects)
        result = state.detect(inputs, procedure, options_of(self), with_p_values=False)
        return inputs.samples.present(result.selected)

    @detects
    def detect(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        groups: types.Groups | None = None,
        subjects: types.Groups | None = None,
        method: types.Method = "bh",
        pruning: types.Pruning = "homogeneous",
    ) -> ConformalResult[object]:
        """:meth:`select`, with the scores and p-values behind it, from one pass of the model."""
        state, inputs = self._read(x, groups, subjects)
        procedure = Procedure(alpha, method, pruning)
        result = state.detect(inputs, procedure, options_of(self), with_p_values=True)
        return presented(result, inputs.samples.present)

    @types.rowwise
    def flag(
        self,
        x: object,
        rate: float = 0.01,
        *,
        confidence: float | None = None,
        groups: types.Groups | None = None,
        subjects: types.Groups | None = None,
    ) -> object:
        """A mask that marks at most ``rate`` of normal samples. Each is judged on its own.

        A rate that the calibration is too small for is an error. With cross-validation or the
        bootstrap the rate is approximate. Ties are never broken at random.

        Args:
            x: Samples. One sample without a batch dimension gives a ``bool``.
            rate: The false-positive rate, on average over calibration sets.
            confidence: With this probability, the rate holds for the calibration at hand. With
                groups, that is so for each group on its own.
            groups: Required if the calibration had groups. For one sample, its label.
            subjects: Required if it had subjects. The rate then counts subjects.
        """
        if isinstance(self._state, ShardedState):
            return self._state.flag(x, rate, confidence, groups, subjects, options_of(self))
        state, rate = self.state_, check_probability(rate, "rate")
        if confidence is not None:
            confidence = check_probability(confidence, "confidence")
        check_can_flag(state.fit, confidence)
        if is_one := subjects is None and is_one_sample(x, state.fit.schema):
            inputs = Inputs(read_one_sample(x, state.fit.schema), one_label(groups))
        else:
            inputs = self._read(x, groups, subjects)[1]
        with state.seeds.undone_on_error():
            mask = flags(state.fit, state.checked(inputs, options_of(self)), rate, confidence)
        return bool(mask) if is_one else inputs.samples.present(inputs.by_row(mask))

    def review(
        self,
        x: object,
        k: int,
        *,
        confidence: float = 0.95,
        groups: types.Groups | None = None,
        subjects: types.Groups | None = None,
    ) -> Review:
        """The ``k`` most unusual rows of ``x``, and how many of them are anomalies.

        Args:
            x: The whole batch.
            k: How many rows a person can look at. Fewer come back if ``x`` has fewer.
            confidence: The probability with which ``at_least`` holds.
            groups: Required if the calibration had groups. Rows are then ordered by p-value.
            subjects: Required if it had subjects. The list then holds subjects.
        """
        state, inputs = self._read(x, groups, subjects)
        state.fit.refuse_weights("review")
        state.fit.refuse_e_values("review")
        state.fit.layer.calibration.warn_unless_held_out("The bound of review")
        with state.seeds.undone_on_error():
            batch = state.checked(inputs, options_of(self))
            return review({None: batch}, inputs, k, confidence, state.seeds)

    def explain(self, x: object) -> Any:
        """What each column or pixel adds to the score, in the shape and container of ``x``.

        For an autoencoder these are the terms of the error that was scored, and they add up to the
        score. For other models on flat rows, each is how far the score falls when that column
        takes its median in the calibration, or its commonest value if it holds text. That takes
        one pass of the model for each column. It is advice, and has no guarantee. For one
        sample without a batch dimension, the result has none either.
        """
        if is_one_sample(x, self.state_.fit.schema):
            return explain_one(self.state_, x, options_of(self))
        state, inputs = self._read(x)
        return explain(state, inputs.samples, options_of(self))

    def as_module(self) -> nn.Module:
        """A module from raw samples to p-values, for ``torch.compile``, ``torch.export`` and ONNX.

        It holds frozen copies of the models, with their scaling, polarity, aggregation and ties.
        Call it as ``module(x)``, or as ``module(x, groups)`` if the calibration had groups. It
        takes tensors, with the columns of a table in their fitted order.
        """
        return DetectorModule(self.state_)

    def fpr_bounds(
        self, confidence: float = 0.95, *, method: types.BandMethod = "simes"
    ) -> certificates.FPRCertificate:
        """Certify score thresholds; see :func:`torchcad.certificates.fpr_bounds`.

        Args:
            method: The band; see :func:`torchcad.functional.conditional_band`.
        """
        state = self.state_
        layer, generator = (
            state.exchangeable_layer("fpr_bounds"),
            state.seeds.generator("certificate"),
        )
        return certificates.fpr_bounds(layer, confidence, method=method, generator=generator)

    def fdp_bounds(
        self,
        x: object,
        confidence: float = 0.95,
        *,
        draws: int = 1000,
        method: types.EnvelopeMethod = "arcsine",
        cutoff_range: tuple[float, float] | None = None,
    ) -> certificates.FDPCertificate:
        """Certify p-value cutoffs on ``x``; see :func:`torchcad.certificates.fdp_bounds`.

        Args:
            draws: Simulated batches.
            method: The envelope.
            cutoff_range: Where to make the bound tightest.
        """
        state, inputs = self._read(x)
        layer = state.exchangeable_layer("fdp_bounds", of_rows=True)
        envelope: types.Record = {"draws": draws, "method": method, "cutoff_range": cutoff_range}
        with state.seeds.undone_on_error():
            scores = inputs.samples.present(state.checked(inputs, options_of(self)).scores)
            generator = state.seeds.generator("certificate")
            return certificates.fdp_bounds(
                layer, cast("types.Numbers", scores), confidence, generator=generator, **envelope
            )

    def detect_events(
        self,
        x: object,
        alpha: float | None = None,
        *,
        false_events: float | None = None,
        gap: int | None = None,
        groups: types.Groups | None = None,
    ) -> Events[Tensor] | Events[types.Array]:
        """The incidents in one series or several; see :func:`torchcad.functional.events`.

        The calibration must be stretches of normal data in time order: use
        ``Split(shuffle=False, gap=...)`` or :meth:`calibrate`. The guarantee is approximate.

        Several series share one budget. A series with at least 100 calibration samples is judged
        against those, in units of their median and spread. Any other is judged against all.

        Args:
            x: Consecutive samples, such as :func:`torchcad.windows` of a series. Their stride may
                be no larger than at calibration.
            alpha: The share of the reported events that may be false, on average.
            false_events: In place of ``alpha``, how many false events to expect in all of ``x``.
            gap: Exceedances at most this many samples apart are one event; by default chosen from
                the calibration scores.
            groups: Each sample's series, if ``x`` does not know it from ``windows(by=...)``.

        Returns:
            Events in time order. Positions count the samples of each series. With times or a
            pandas index, events also have those.
        """
        state, inputs = self._read(x, groups)
        return detect_events(state, inputs, options_of(self), alpha, false_events, gap)

    def diagnose(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        groups: types.Groups | None = None,
        subjects: types.Groups | None = None,
        method: types.Method = "bh",
        pruning: types.Pruning = "homogeneous",
    ) -> Diagnosis:
        """Explain what :meth:`select` gives for these arguments, above all if it is nothing.

        Each finding gives a fact, the figures behind it, and the call to make next.
        """
        state, inputs = self._read(x, groups, subjects)
        return diagnose(state, inputs, Procedure(alpha, method, pruning), options_of(self))

    def suspects(self, k: int, *, group: Hashable = None) -> Any:
        """The ``k`` highest-scoring calibration rows, highest first, for a person to inspect.

        Args:
            k: How many. Fewer come back if the calibration has fewer.
            group: Look in this group alone. Use it where groups' scores differ in scale.

        Returns:
            Positions in what ``fit`` or ``calibrate`` was given, or the labels of its pandas
            index. With subjects, the subjects' labels.
        """
        return highest_rows(self.state_.fit, check_integer(k, "k", 0), group)

    def drop_calibration_rows(self, rows: object) -> Self:
        """Remove rows from the calibration, without scoring again. The models stay as they are.

        Drop only rows that were confirmed as anomalies: dropping normal ones voids the guarantee.

        Args:
            rows: Named as :meth:`suspects` names them.
        """
        state = self.state_
        state.guard.check()
        self._state = FittedState(without_rows(state.fit, rows), state.seeds)
        return self

    def save(self, path: types.FilePath) -> None:
        """Write the calibrated detector to one file, atomically, for :func:`torchcad.load`."""
        warn_of_overrides(self, ConformalDetector)
        save_state(self.state_, options_of(self), path)

    def _read(
        self, x: object, groups: types.Groups | None = None, subjects: types.Groups | None = None
    ) -> tuple[FittedState, Inputs]:
        state = self.state_
        if isinstance(state, ShardedState):
            return state, state.read(x, groups, subjects)
        samples = read_samples(x, state.fit.schema, in_order=True)
        return state, read_inputs(samples, groups, subjects, state.fit.setup.subject_score)


def options_of(detector: ConformalDetector) -> RunOptions:
    if detector.batch_size is not None:
        check_integer(detector.batch_size, "batch_size")
    return RunOptions(detector.batch_size, detector.n_jobs, detector.progress)
