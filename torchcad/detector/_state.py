"""All that a fit produced, and the way from test samples to decisions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeAlias, cast

from torch import Tensor

from .._base.checks import check_both_or_neither, check_choice, check_scores
from .._base.numerics import to_device
from .._base.seeds import SeedSequence
from .._base.types import Record
from .._data.batches import Batch
from .._data.inspection import raise_with_bad_cell
from .._data.samples import Samples
from .._data.schema import Schema
from .._kernels.moments import effective_sample_size
from .._kernels.ties import repeated_scores, snap_to
from .._run.batching import RunOptions, both
from .._run.guard import WeightGuard
from ..adapters._ensemble import Ensemble, aggregate, as_one_scorer
from ..adapters._scorer import Scorer
from ..diagnosis._columns import ColumnSummary
from ..layer import Calibration, ConformalLayer
from ..layer._batch import Procedure, ScoredBatch, read_batch
from ..resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap
from ..resampling._calibration import HeldOutScores
from ..scoring import is_randomized
from ._columns import CalibrationColumns
from ._e_values import select_by_e_values
from ._inputs import Inputs
from ._mistakes import warn_if_beyond, warn_of_subject_sizes
from ._result import ConformalResult, for_each_sample
from ._reweighting import Reweighting
from ._setup import Setup
from ._suspects import CalibrationRows

_CHANGED = (
    "the model's weights have changed since calibration, so its scores no longer match the "
    "calibration scores. Recalibrate with calibrate(x) on held-out data."
)
Also: TypeAlias = Callable[[Batch], None] | None


@dataclass(frozen=True, eq=False)
class FittedState:
    """One immutable value, which a detector swaps in whole."""

    setup: Setup
    scorer: Scorer
    layer: ConformalLayer  # with DerandomizedSplits, one row of calibration scores for each split
    schema: Schema
    seeds: SeedSequence
    embedded: Tensor | None = None  # for the weight estimator, in the order of the sorted scores
    owns_models: bool = False  # the detector trained or loaded them, so they are not the caller's
    rows: CalibrationRows | None = None
    subject_sizes: tuple[int, int] | None = None  # the fewest and most rows, if there are subjects
    columns: CalibrationColumns | None = None

    guard: WeightGuard = field(init=False)
    reweighting: Reweighting | None = field(init=False, default=None)
    repeated: Tensor | None = field(init=False, default=None)  # scores that rounding must not move

    def __post_init__(self) -> None:
        self.schema.is_frozen = True
        derived, modules, estimator = vars(self), self.scorer.modules(), self.setup.weight_estimator
        derived["guard"] = WeightGuard(modules, _CHANGED)
        if estimator is not None and self.embedded is not None:
            derived["reweighting"] = Reweighting(estimator, self.embedded)
        if self.scorer.folds is None and modules and modules[0].state_dict():
            derived["repeated"] = repeated_scores(self.layer.calibration_scores)

    def to_record(self) -> Record:
        """What was learned, for an ``Encoder``. These keys are part of the saved format."""
        self.guard.check()
        summary = self.columns and self.columns.summary
        return {
            "members": [member.learned() for member in self.scorer.members],
            "folds": self.scorer.folds,
            "layer": self.layer.state_dict(),
            "embedded": self.embedded,
            "schema": asdict(self.schema),
            "draws": dict(self.seeds.used),
            "rows": self.rows and self.rows.to_record(),
            "subject_sizes": self.subject_sizes,
            "columns": summary and summary._asdict(),
        }

    @classmethod
    def from_record(cls, record: Record, setup: Setup) -> FittedState:
        template = setup.scorer(trained=False)
        layer = ConformalLayer(setup.estimation).to(template.device)
        layer.load_state_dict(record["layer"])
        members = [template.with_learned(**learned) for learned in record["members"]]
        folds = None if record["folds"] is None else to_device(record["folds"], template.device)
        return cls(
            setup,
            as_one_scorer(members, setup.aggregation, folds),
            _with_origin(layer, setup),
            Schema(**record["schema"]),
            SeedSequence(setup.seed, record["draws"]),
            record["embedded"],
            owns_models=True,
            rows=record.get("rows") and CalibrationRows.from_record(record["rows"]),
            subject_sizes=record.get("subject_sizes"),
            columns=record.get("columns")
            and CalibrationColumns(ColumnSummary(**record["columns"])),
        )

    @property
    def by_subject(self) -> bool:
        return self.subject_sizes is not None

    @property
    def is_in_sequence(self) -> bool:
        """Whether the calibration scores are those of consecutive rows, in their order."""
        return self.rows is not None and self.rows.is_in_sequence

    def exchangeable_layer(self, purpose: str, *, of_rows: bool = False) -> ConformalLayer:
        """The layer, if its scores and those of new normal samples are exchangeable."""
        if self.layer.calibration.origin == "resampled" or self.layer.calibration_scores.dim() > 1:
            self.setup.refuse_resampling(purpose)
        self.refuse_weights(purpose)
        if of_rows:
            self.refuse_subjects(purpose)
        self.guard.check()
        return self.layer

    def refuse_weights(self, purpose: str) -> None:
        if self.reweighting is not None:
            raise ValueError(
                f"{purpose} has no guarantee with weights: it needs calibration and test samples "
                "from the same distribution. Use a detector without a weight_estimator."
            )

    def refuse_subjects(self, purpose: str) -> None:
        if self.by_subject:
            raise ValueError(
                f"{purpose} looks at single rows, but the calibration has one score a subject. "
                "Use compute_p_values(x, subjects=...), or calibrate without subjects."
            )

    def with_ties(self, scores: Tensor) -> Tensor:
        return scores if self.repeated is None else snap_to(self.repeated, scores)

    def scores(
        self, samples: Samples, options: RunOptions, also: Also = None, scorer: Scorer | None = None
    ) -> Tensor:
        """One score a row."""
        self.guard.check(samples.length)
        seed = None if self.seeds.root is None else partial(self.seeds.seed, "scoring")
        try:
            scores = (scorer or self.scorer).score(samples, options, also, seed)
            if scores.numel() != 1 or math.isnan(scores.item()):
                check_scores(scores, "x")
        except (ValueError, TypeError) as error:
            raise_with_bad_cell(error, samples)
            raise
        return self.with_ties(scores)

    def p_values(self, inputs: Inputs, options: RunOptions) -> Tensor:
        if isinstance(self.setup.strategy, DerandomizedSplits):
            raise ValueError(
                "DerandomizedSplits gives e-values, not p-values: use select(x), or "
                "detect(x).e_values"
            )
        with self.seeds.undone_on_error():
            return inputs.by_row(self._p_values(self.scored(inputs, options)))

    def detect(
        self, inputs: Inputs, procedure: Procedure, options: RunOptions, with_p_values: bool
    ) -> ConformalResult[Tensor]:
        calibration = self.layer.calibration
        weighted, grouped = self.reweighting is not None, calibration.groups is not None
        procedure.check(calibration.estimation, weighted=weighted, grouped=grouped)
        with self.seeds.undone_on_error():
            if isinstance(self.setup.strategy, DerandomizedSplits):
                scores = self.member_scores(inputs, options)
                result = self.decide_by_e_values(calibration, scores, procedure)
                result = replace(result, scores=aggregate(scores, self.setup.aggregation))
                self._check_scale(inputs, result.scores)
            else:
                result = self.decide(self.scored(inputs, options), procedure, with_p_values)
        return result if inputs.subjects is None else for_each_sample(result, inputs.by_row)

    def decide(
        self, batch: ScoredBatch, procedure: Procedure, with_p_values: bool = True
    ) -> ConformalResult[Tensor]:
        calibration, p_values, own = batch.calibration, None, batch.calibration.weights
        if with_p_values or is_randomized(calibration.estimation):
            p_values = self._p_values(batch)
        pruning = None if own is None else self.seeds.generator("pruning", batch.scores.device)
        return ConformalResult(
            scores=batch.scores,
            p_values=p_values,
            selected=batch.select(procedure, pruning, p_values),
            alpha=procedure.alpha,
            calibration_scores=calibration.scores,
            weights=batch.weights,
            calibration_weights=own,
            effective_sample_size=None if own is None else float(effective_sample_size(own)),
        )

    def decide_by_e_values(
        self, calibration: Calibration, scores: Tensor, procedure: Procedure
    ) -> ConformalResult[Tensor]:
        check_choice(procedure.method, "method, with DerandomizedSplits and its e-BH,", ("bh",))
        n_dropped = [0] * len(calibration.scores)
        if self.rows is not None and self.rows.is_dropped is not None:
            n_dropped = self.rows.is_dropped.view(len(n_dropped), -1).sum(1).tolist()
        alpha_bh = cast(DerandomizedSplits, self.setup.strategy).alpha_bh
        return select_by_e_values(calibration, n_dropped, scores, procedure.alpha, alpha_bh)

    def member_scores(self, inputs: Inputs, options: RunOptions, also: Also = None) -> Tensor:
        """Each unit's score under each model, shape ``(m, K)``."""
        self._check_beside(inputs)
        members = self.scorer.members
        scores = self.scores(inputs.samples, options, also, Ensemble(members, None))
        return inputs.by_unit(scores.view(-1, len(members)))

    def scored(self, inputs: Inputs, options: RunOptions, also: Also = None) -> ScoredBatch:
        """One score a unit, with the calibration that ranks it."""
        self._check_beside(inputs)
        calibration, samples, scorer = self.layer.calibration, inputs.samples, self.scorer
        if self.reweighting is not None:

            def score(other: Samples, *, also: Also, own: Also = also) -> Tensor:
                return self.scores(other, options, both(also, own if other is samples else None))

            return self.reweighting.batch(calibration, samples, score, scorer.device, self.seeds)
        if inputs.subjects is None:
            scores = self.scores(samples, options, also)
        elif isinstance(scorer, Ensemble) and scorer.folds is not None:
            scores = scorer.combine(self.member_scores(inputs, options, also))
        else:
            scores = self.with_ties(inputs.by_unit(self.scores(samples, options, also)))
        batch = ScoredBatch(calibration, scores)
        if inputs.groups is not None:
            batch = read_batch(calibration, scores, None, inputs.groups)
        self._check_scale(inputs, scores, batch.codes)
        return batch

    def _check_beside(self, inputs: Inputs) -> None:
        grouped = self.layer.calibration.groups is not None
        check_both_or_neither(grouped, inputs.groups is not None, "groups")
        check_both_or_neither(self.by_subject, inputs.subjects is not None, "subjects")

    def _check_scale(self, inputs: Inputs, scores: Tensor, codes: Tensor | None = None) -> None:
        if inputs.samples.has_warned or warn_if_beyond(self.layer.calibration, scores, codes):
            return
        if inputs.subjects is not None and self.subject_sizes is not None:
            warn_of_subject_sizes(inputs.subjects.sizes, *self.subject_sizes)

    def _p_values(self, batch: ScoredBatch) -> Tensor:
        is_random = is_randomized(batch.calibration.estimation)
        ties = self.seeds.generator("ties", batch.scores.device) if is_random else None
        return batch.p_values(ties)


def calibrated_state(
    setup: Setup,
    scorer: Scorer,
    held_out: HeldOutScores,
    schema: Schema,
    seeds: SeedSequence,
    **others: Any,
) -> FittedState:
    """The one place where a layer is calibrated for a detector. ``others`` are further fields."""
    scores, embedded, origin, groups = held_out
    layer = ConformalLayer(setup.estimation)
    layer.calibrate(scores, groups=groups, generator=SeedSequence(setup.seed).generator("band"))
    origin = "reweighted" if origin == "held_out" and embedded is not None else origin
    if origin != "held_out":
        layer.calibration = replace(layer.calibration, origin=origin)
    if embedded is not None:
        embedded = embedded[scores.argsort(stable=True).to(embedded.device)]
    return FittedState(setup, scorer, layer, schema, seeds, embedded, **others)


def _with_origin(layer: ConformalLayer, setup: Setup) -> ConformalLayer:
    """Release 0.1 stored no origin, so there the arguments tell."""
    if isinstance(setup.strategy, CrossValidation | JackknifeBootstrap):
        layer.calibration = replace(layer.calibration, origin="resampled")
    elif setup.weight_estimator is not None and layer.calibration.origin == "held_out":
        layer.calibration = replace(layer.calibration, origin="reweighted")
    return layer


def migrate(released: SimpleNamespace, setup: Setup, owns_models: bool) -> FittedState:
    """From what a pickle of release 0.1 held in place of a ``FittedState``."""
    layer, ensemble, embedded = released.layer, released.ensemble, vars(released).get("embedded")
    scorer = as_one_scorer(ensemble.members, ensemble.aggregation, ensemble.folds)
    layer, schema, seeds = _with_origin(layer, setup), released.schema, released.streams
    state = FittedState(setup, scorer, layer, schema, seeds, embedded, owns_models)
    state.guard.fingerprint = ensemble.fingerprint
    return state
