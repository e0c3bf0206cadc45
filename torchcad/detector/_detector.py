"""The estimator that wires a model, a strategy, an estimation and weights together."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, cast

from torch import Tensor, nn
from typing_extensions import Self

from .. import _engine as engine
from .. import certificates
from .._base import types
from .._base.checks import check_integer
from .._data.reading import read_one_sample, read_samples
from .._engine import Candidate, ConformalResult, Model, State, setup_of
from .._engine.frozen import exchangeable_layer
from .._engine.results import detects
from .._engine.subjects import SubjectScore
from .._format.encoding import Encoder
from .._mistakes.inputs import warn_of_labelled_anomalies
from .._run.batching import RunOptions
from ..layer import ConformalLayer
from ..layer._batch import Procedure
from ..resampling import Split, Strategy
from ..scoring import Estimation
from ..weighting._base import Weighting
from ._cleaning import highest_rows, without_rows
from ._explaining import explain
from ._flagging import flag
from ._front import Front, model_of
from ._module import DetectorModule
from ._records import frozen_record, save
from ._released import from_evidence, from_fitted_state
from ._review import Review, review

if TYPE_CHECKING:
    from ..diagnosis import Diagnosis
    from ..functional import Events


class ConformalDetector(Front):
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

    _how_to_fit = "call fit(x), or calibrate(x) for a model that is trained already."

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

    def set_params(self, **params: object) -> Self:
        """Set parameters. All but ``n_jobs``, ``progress`` and ``batch_size`` undo a fit."""
        return self._with_params(params)

    def __sklearn_tags__(self) -> object:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, attributes: types.Record) -> None:
        evidence, owns_models = (attributes.pop(x, None) for x in ("_evidence", "_owns_models"))
        super().__setstate__({"subject_score": "mean"} | attributes)
        if evidence is not None:
            self._state = from_evidence(evidence, setup_of(self), bool(owns_models))
        elif isinstance(released := attributes.get("_state"), SimpleNamespace):
            self._state = from_fitted_state(released)

    @property
    def layer_(self) -> ConformalLayer:
        return self.state_.frozen.layer

    @property
    def n_features_in_(self) -> int:
        """The number of columns, if samples are flat."""
        shape = self.state_.frozen.schema.shape
        if shape is None or len(shape) != 1 or shape[0] is None:
            raise AttributeError("n_features_in_ is defined for flat samples only")
        return shape[0]

    @property
    def models_(self) -> list[Any]:
        return [scorer.model for scorer in self.state_.frozen.scorers()]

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
        setup = setup_of(self)
        self._state = engine.fit(
            {None: Model.untrained(setup)},
            x,
            setup.strategy or Split(),
            self._options(),
            self.seed,
            groups=groups,
            subjects=subjects,
        )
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
        before, options = self._state, self._options()
        if append and before is not None:
            self._state = engine.append(before, x, options, groups=groups, subjects=subjects)
            return self
        model = self._trained(setup_of(self))
        self._state = engine.calibrate(
            {None: model}, x, options, self.seed, groups=groups, subjects=subjects, before=before
        )
        return self

    @types.rowwise
    def score_samples(self, x: object) -> object:
        """The anomaly scores of ``x``: higher is more anomalous, whatever the model's own way."""
        state = self.state_
        with state.runner.agreement():
            samples = read_samples(x, state.frozen.schema, in_order=True)
        with state.seeds.undone_on_error():
            return samples.present(engine.score_rows(state, samples, self._options()))

    @types.rowwise
    def compute_p_values(
        self, x: object, *, groups: types.Groups | None = None, subjects: types.Groups | None = None
    ) -> object:
        """The conformal p-values of ``x``."""
        found, p_values = self._p_values(x, groups=groups, subjects=subjects)
        return found.present(p_values)

    def compute_p_value(self, sample: object, *, group: Hashable = None) -> float:
        """The p-value of one ``sample``, in its ``group``. For a decision, use :meth:`flag`."""
        self.state_.frozen.refuse_subjects("compute_p_value")
        self.state_.runner.refuse("compute_p_value")
        groups = None if group is None else [group]
        return self._p_values(sample, groups=groups, read=read_one_sample)[1].item()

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
        max_share: float | None = None,
    ) -> object:
        """A mask of the anomalies in ``x``, with a false discovery rate of at most ``alpha``.

        Args:
            x: The whole test batch. Selecting in parts is a different test.
            alpha: The target false discovery rate, in ``(0, 1)``.
            groups: Required if the calibration had groups.
            subjects: Required if it had subjects. Each row gets its subject's result.
            method: ``"bh"`` (WCS with a weight estimator), ``"by"`` or ``"storey"``.
            pruning: For WCS; see :func:`torchcad.functional.wcs`.
            max_share: The largest share of anomalies that you expect. Nothing is selected from a
                batch that has moved further. None selects as usual, but warns beyond 0.2.
        """
        procedure, options = Procedure(alpha, method, pruning, max_share), self._options()
        return engine.detect(
            self.state_,
            x,
            procedure,
            options,
            groups=groups,
            subjects=subjects,
            with_p_values=False,
        ).selected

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
        max_share: float | None = None,
    ) -> ConformalResult[object]:
        """:meth:`select`, with the scores and p-values behind it, from one pass of the model."""
        procedure, options = Procedure(alpha, method, pruning, max_share), self._options()
        return engine.detect(self.state_, x, procedure, options, groups=groups, subjects=subjects)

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
        return flag(self.state_, x, rate, confidence, self._options(), groups, subjects)

    def review(
        self,
        x: object,
        k: int,
        *,
        confidence: float = 0.95,
        groups: types.Groups | None = None,
        subjects: types.Groups | None = None,
        max_share: float | None = None,
    ) -> Review:
        """The ``k`` most unusual rows of ``x``, and how many of them are anomalies.

        Args:
            x: The whole batch.
            k: How many rows a person can look at. Fewer come back if ``x`` has fewer.
            confidence: The probability with which ``at_least`` holds.
            groups: Required if the calibration had groups. Rows are then ordered by p-value.
            subjects: Required if it had subjects. The list then holds subjects.
        """
        member = self.state_.frozen
        member.refuse_weights("review")
        member.refuse_e_values("review")
        member.layer.calibration.warn_unless_held_out("The bound of review")
        return review(self.state_, x, k, confidence, self._options(), groups, subjects, max_share)

    def explain(self, x: object) -> Any:
        """What each column or pixel adds to the score, in the shape and container of ``x``.

        For an autoencoder these are the terms of the error that was scored, and they add up to the
        score. The built-in detectors have exact formulas too. For other models on flat rows, each
        is how far the score falls when that column takes its median in the calibration, or its
        commonest value if it holds text. That takes one pass of the model for each column. It is
        advice, and has no guarantee. For one sample without a batch dimension, the result has
        none either.
        """
        return explain(self.state_, x, self._options())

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
        layer = exchangeable_layer(self.state_, "fpr_bounds")
        generator = self.state_.seeds.generator("certificate")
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
        state = self.state_
        layer = exchangeable_layer(state, "fdp_bounds", of_rows=True)
        envelope: types.Record = {"draws": draws, "method": method, "cutoff_range": cutoff_range}
        with state.seeds.undone_on_error():
            found = engine.evaluate(state, x, self._options())
            scores = found.present(found.batches[None].scores)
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

        Several series share one budget. A series with at least 100 calibration samples, which span
        four windows or more, is judged in units of their median and spread. The shorter that
        history, the more cautious the threshold. Any other series is judged against all.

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
        from ..series._detecting import detect_events

        return detect_events(self.state_, x, groups, self._options(), alpha, false_events, gap)

    def diagnose(
        self,
        x: object,
        alpha: float = 0.05,
        *,
        groups: types.Groups | None = None,
        subjects: types.Groups | None = None,
        method: types.Method = "bh",
        pruning: types.Pruning = "homogeneous",
        max_share: float | None = None,
    ) -> Diagnosis:
        """Explain what :meth:`select` gives for these arguments, above all if it is nothing.

        Each finding gives a fact, the figures behind it, and the call to make next.
        """
        from ..diagnosis._estimators import diagnose

        procedure = Procedure(alpha, method, pruning, max_share)
        return diagnose(self.state_, x, procedure, self._options(), groups, subjects)

    def suspects(self, k: int, *, group: Hashable = None) -> Any:
        """The ``k`` highest-scoring calibration rows, highest first, for a person to inspect.

        Args:
            k: How many. Fewer come back if the calibration has fewer.
            group: Look in this group alone. Use it where groups' scores differ in scale.

        Returns:
            Positions in what ``fit`` or ``calibrate`` was given, or the labels of its pandas
            index. With subjects, the subjects' labels.
        """
        return highest_rows(self.state_.frozen, check_integer(k, "k", 0), group)

    def drop_calibration_rows(self, rows: object) -> Self:
        """Remove rows from the calibration, without scoring again. The models stay as they are.

        Drop only rows that were confirmed as anomalies: dropping normal ones voids the guarantee.

        Args:
            rows: Named as :meth:`suspects` names them.
        """
        state = self.state_
        state.frozen.check_weights()
        self._state = State.of(without_rows(state.frozen, rows), state.seeds)
        return self

    def save(self, path: types.FilePath) -> None:
        """Write the calibrated detector to one file, atomically, for :func:`torchcad.load`."""
        save(self, ConformalDetector, path)

    def _p_values(self, x: object, **arguments: Any) -> tuple[engine.Evaluation, Tensor]:
        state = self.state_
        if state.frozen.has_e_values:
            raise ValueError(
                "DerandomizedSplits gives e-values, not p-values: use select(x), or "
                "detect(x).e_values"
            )
        with state.seeds.undone_on_error():
            found = engine.evaluate(state, x, self._options(), **arguments)
            return found, engine.p_values(found.batches[None], found.seeds)

    def _trained(self, setup: engine.Setup) -> Model:
        """The model that was fitted, whatever has been assigned since; else ``setup``'s own."""
        if self._state is None or not self._state.owns_models:
            return Model.as_it_stands(setup)
        model = self._state.frozen.candidate(unchanged=False)
        setup = setup._replace(
            detector=model.setup.detector, score_polarity=model.setup.score_polarity
        )
        return replace(model, setup=setup)

    def _candidate(self, device: types.Device, seed: int | None, *, trained: bool) -> Candidate:
        """It stands in for its model, to give that a polarity, a device or a subject's score."""
        setup = setup_of(self)
        if setup.strategy or setup.estimation or setup.weight_estimator:
            raise ValueError(
                "a candidate cannot have a strategy, an estimation or weights of its own: all "
                "candidates share one split and use classical p-values"
            )
        setup = setup._replace(device=device if setup.device is None else setup.device, seed=seed)
        return self._trained(setup) if trained else model_of(setup, trained=False)

    def _record(self, encode: Encoder, signatures: types.Record | None) -> types.Record:
        return frozen_record(self.state_, self._options(), encode, signatures)


def as_detector(state: State, options: RunOptions) -> ConformalDetector:
    detector = ConformalDetector(**state.frozen.setup._asdict(), **options._asdict())
    detector.state_ = state
    return detector
