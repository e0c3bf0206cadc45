"""A fit at work: the way from test samples to decisions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from types import SimpleNamespace
from typing import cast

import torch
from torch import Tensor

from .._base.checks import check_both_or_neither, check_choice, check_scores
from .._base.seeds import SeedSequence
from .._base.types import Record
from .._data.bad_cells import naming_bad_cells
from .._data.samples import Samples
from .._kernels.moments import effective_sample_size
from .._kernels.ties import Ties, find_ties
from .._mistakes.inputs import ScaleCheck
from .._mistakes.scores import LEAST_SIZE, evenly_spaced, warn_if_beyond, warn_of_subject_sizes
from .._run.batching import RunOptions
from .._run.guard import WeightGuard
from .._run.scoring import Observer, Scorer, score_all
from ..adapters._ensemble import Ensemble, aggregate, as_one_scorer
from ..functional import e_bh, e_values
from ..layer import ConformalLayer
from ..layer._batch import Procedure, ScoredBatch, read_batch
from ..layer._diagnosis import first_split
from ..resampling import DerandomizedSplits
from ..scoring import is_randomized
from ._fit import Fit, stored_sizes, with_origin
from ._result import ConformalResult, for_each_sample
from ._reweighting import Reweighting
from ._setup import Inputs, Setup

CHANGED = (
    "the model's weights have changed since calibration, so its scores no longer match the "
    "calibration scores. Recalibrate with calibrate(x) on held-out data."
)
OTHER_SCALE = (
    "Look for other units or scaling, or for a row number or time among the columns. diagnose(x) "
    "shows which columns moved."
)


class FittedState:
    """A ``Fit``, with what changes as it is used: the seeds, and the guard of the weights."""

    def __init__(self, fit: Fit, seeds: SeedSequence, guard: WeightGuard | None = None) -> None:
        self.fit, self.seeds = fit, seeds
        self.guard = guard or WeightGuard(fit.scorer.modules(), CHANGED)
        self.ties = _ties_of(fit)
        self.reweighting = None
        if fit.setup.weight_estimator is not None and fit.embedded is not None:
            self.reweighting = Reweighting(fit.setup.weight_estimator, fit.embedded)

    def __setstate__(self, attributes: Record) -> None:
        if "fit" not in attributes:  # release 0.2 had the fields of the fit here
            own = {field.name: attributes.pop(field.name, None) for field in fields(Fit)}
            fit = Fit(**own | {"subject_sizes": stored_sizes(own["subject_sizes"], own["layer"])})
            attributes = {"reweighting": None} | attributes | {"fit": fit, "ties": _ties_of(fit)}
        vars(self).update(attributes)

    def refuse_sharded(self, purpose: str) -> None:
        """Raises in the state of a sharded module."""

    def scores(
        self,
        samples: Samples,
        options: RunOptions,
        observers: Sequence[Observer] = (),
        scorer: Scorer | None = None,
    ) -> Tensor:
        """One score a row, from the fit's own scorer unless another is given."""
        self.guard.check(samples.length)
        scorer = scorer or self.fit.scorer
        needs_seed = scorer.may_draw or samples.runs_user_code
        seed = self.seeds.optional_seed("scoring") if needs_seed else None
        with naming_bad_cells(samples):
            scores = check_scores(score_all(scorer, samples, options, observers, seed), "x")
        return self.with_ties(scores)

    def checked_scores(self, samples: Samples, options: RunOptions) -> Tensor:
        """:meth:`scores`, with a warning if the samples are on another scale."""
        scale = ScaleCheck(samples.schema)
        scores = self.scores(samples, options, [scale])
        scale.warn()
        return scores

    def with_ties(self, scores: Tensor) -> Tensor:
        is_count = self.fit.scorer.folds is not None and scores.dim() == 1
        return scores if self.ties is None or is_count else self.ties.restore(scores)

    def member_scores(
        self, inputs: Inputs, options: RunOptions, observers: Sequence[Observer] = ()
    ) -> Tensor:
        """Each unit's score under each model, shape ``(m, K)``."""
        self._check_beside(inputs)
        scorer = self.fit.scorer
        scorer = scorer.uncombined if isinstance(scorer, Ensemble) else scorer
        scores = self.scores(inputs.samples, options, observers, scorer)
        return inputs.by_unit(scores.view(-1, len(scorer.members)))

    def scored(
        self, inputs: Inputs, options: RunOptions, observers: Sequence[Observer] = ()
    ) -> ScoredBatch:
        """One score a unit, with the calibration that ranks it."""
        self._check_beside(inputs)
        calibration, scorer = self.fit.layer.calibration, self.fit.scorer
        if self.reweighting is not None:
            return self.reweighting.batch(self, inputs.samples, options, observers)
        if scorer.folds is not None and (inputs.subjects is not None or self.ties is not None):
            scores = cast(Ensemble, scorer).combine(self.member_scores(inputs, options, observers))
        elif inputs.subjects is None:
            scores = self.scores(inputs.samples, options, observers)
        else:
            scores = self.with_ties(inputs.by_unit(self.scores(inputs.samples, options, observers)))
        is_grouped = inputs.groups is not None  # the scores are checked already
        batch = read_batch(calibration, scores, None, inputs.groups, validate=is_grouped)
        batch.is_checked = True
        return batch

    def checked(self, inputs: Inputs, options: RunOptions) -> ScoredBatch:
        """:meth:`scored`, with a warning if the batch cannot be compared with the calibration."""
        scale = ScaleCheck(inputs.samples.schema)
        batch = self.scored(inputs, options, [scale])
        if not scale.warn() and batch.weights is None:
            self.warn_if_unlike(batch.scores, batch.codes, inputs)
        return batch

    def warn_if_unlike(
        self, scores: Tensor, codes: Tensor | None = None, inputs: Inputs | None = None
    ) -> bool:
        """True if the scores are on another scale."""
        calibration, sizes, above_own = self.fit.layer.calibration, self.fit.subject_sizes, None
        if codes is not None and calibration.groups is not None:
            some = ScoredBatch(calibration, evenly_spaced(scores), None, evenly_spaced(codes))
            above_own = some.at_resolution_floor() & (some.floors() <= 1 / (LEAST_SIZE + 1))
        if warn_if_beyond(calibration.scores, scores, OTHER_SCALE, above_own):
            return True
        if inputs is not None and inputs.subjects is not None and sizes is not None:
            warn_of_subject_sizes(sizes, inputs.subjects.sizes)
        return False

    def p_values(self, inputs: Inputs, options: RunOptions) -> Tensor:
        if isinstance(self.fit.setup.strategy, DerandomizedSplits):
            raise ValueError(
                "DerandomizedSplits gives e-values, not p-values: use select(x), or "
                "detect(x).e_values"
            )
        with self.seeds.undone_on_error():
            return inputs.by_row(self.p_values_of(self.checked(inputs, options)))

    def p_values_of(self, batch: ScoredBatch) -> Tensor:
        is_random = is_randomized(batch.calibration.estimation)
        ties = self.seeds.generator("ties", batch.scores.device) if is_random else None
        return batch.p_values(ties)

    def detect(
        self, inputs: Inputs, procedure: Procedure, options: RunOptions, with_p_values: bool
    ) -> ConformalResult[Tensor]:
        self.check_procedure(procedure)
        with self.seeds.undone_on_error():
            if isinstance(self.fit.setup.strategy, DerandomizedSplits):
                result = self._detect_by_e_values(inputs, procedure, options)
            else:
                result = self.decide(self.checked(inputs, options), procedure, with_p_values)
        return result if inputs.subjects is None else for_each_sample(result, inputs.by_row)

    def check_procedure(self, procedure: Procedure) -> None:
        calibration = self.fit.layer.calibration
        weighted, grouped = self.reweighting is not None, calibration.groups is not None
        procedure.check(calibration.estimation, weighted=weighted, grouped=grouped)

    def decide(
        self, batch: ScoredBatch, procedure: Procedure, with_p_values: bool = True
    ) -> ConformalResult[Tensor]:
        calibration, p_values, own = batch.calibration, None, batch.calibration.weights
        if with_p_values or is_randomized(calibration.estimation):
            p_values = self.p_values_of(batch)
        pruning = None if own is None else self.seeds.generator("pruning", batch.scores.device)
        selected = batch.select(procedure, pruning, p_values)
        batch.warn_if_held_back(selected, procedure, self.fit.owner)
        return ConformalResult(
            scores=batch.scores,
            p_values=p_values,
            selected=selected,
            alpha=procedure.alpha,
            calibration_scores=calibration.scores,
            weights=batch.weights,
            calibration_weights=own,
            effective_sample_size=None if own is None else float(effective_sample_size(own)),
        )

    def _detect_by_e_values(
        self, inputs: Inputs, procedure: Procedure, options: RunOptions
    ) -> ConformalResult[Tensor]:
        calibration, scale = self.fit.layer.calibration, ScaleCheck(inputs.samples.schema)
        each = self.member_scores(inputs, options, [scale])
        mean, scores = (
            self.mean_e_values(each, procedure),
            aggregate(each, self.fit.setup.aggregation),
        )
        selected = e_bh(mean, procedure.alpha)
        if not scale.warn():
            self.warn_if_unlike(scores, None, inputs)
        if len(selected) and not selected.any():
            standing = first_split(calibration, each).standing(procedure)
            calibration.warn_of_obstacle(standing, self.fit.owner)
        return ConformalResult(
            scores=scores,
            e_values=mean,
            selected=selected,
            alpha=procedure.alpha,
            calibration_scores=calibration.scores,
        )

    def mean_e_values(self, scores: Tensor, procedure: Procedure) -> Tensor:
        """``scores`` has a column, and the calibration a row, for each derandomized split."""
        check_choice(procedure.method, "method, with DerandomizedSplits and its e-BH,", ("bh",))
        calibrations, rows = self.fit.layer.calibration_scores, self.fit.rows
        n_dropped = [0] * len(calibrations)  # each split's lowest scores stand in for those
        if rows is not None and rows.is_dropped is not None:
            n_dropped = rows.is_dropped.view(len(calibrations), -1).sum(1).tolist()
        level = cast(DerandomizedSplits, self.fit.setup.strategy).alpha_bh or procedure.alpha / 10
        total = torch.zeros((), device=scores.device)
        for calibration, skipped, own in zip(calibrations, n_dropped, scores.T, strict=True):
            total = total + e_values(calibration[skipped:], own, level)
        return total / len(calibrations)

    def exchangeable_layer(self, purpose: str, *, of_rows: bool = False) -> ConformalLayer:
        """The layer, if its scores and those of new normal samples are exchangeable."""
        fit = self.fit
        if fit.layer.calibration.origin == "resampled" or fit.layer.calibration_scores.dim() > 1:
            fit.setup.refuse_resampling(purpose)
        fit.refuse_weights(purpose)
        if of_rows:
            fit.refuse_subjects(purpose)
        self.guard.check()
        return fit.layer

    def _check_beside(self, inputs: Inputs) -> None:
        grouped = bool(self.fit.layer.calibration.buffers.group_keys.numel())
        check_both_or_neither(grouped, inputs.groups is not None, "groups")
        check_both_or_neither(self.fit.by_subject, inputs.subjects is not None, "subjects")


def _ties_of(fit: Fit) -> Ties | None:
    calibration, folds = fit.layer.calibration, fit.scorer.folds
    groups, model = calibration.groups, fit.scorer.members[0]
    smallest_group = None if groups is None else int(groups.bounds.diff().min())
    ordered = calibration.scores if folds is None else folds
    return find_ties(ordered, model.rounding, smallest_group, model.row_length)


def migrate(released: SimpleNamespace, setup: Setup, owns_models: bool) -> FittedState:
    """From what a pickle of release 0.1 held in place of a ``FittedState``."""
    ensemble, embedded = released.ensemble, vars(released).get("embedded")
    scorer = as_one_scorer(ensemble.members, ensemble.aggregation, ensemble.folds)
    layer = with_origin(released.layer, setup)
    fit = Fit(setup, scorer, layer, released.schema, embedded, owns_models)
    state = FittedState(fit, released.streams)
    state.guard.fingerprint = ensemble.fingerprint
    return state
