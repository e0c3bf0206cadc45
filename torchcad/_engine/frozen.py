"""The frozen member: models that are fixed before the test batch, and their calibration scores."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from .._base.checks import check_both_or_neither
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, to_device
from .._base.seeds import SeedSequence
from .._base.types import Groups, Record
from .._data.batches import Batch, BatchFunction, take_rows
from .._data.cells import with_column
from .._data.labels import Labels, joined_labels
from .._data.names import Names
from .._data.reading import read_samples
from .._data.samples import Rows
from .._data.schema import Schema
from .._data.tables import is_table
from .._kernels.blocks import unsort
from .._kernels.groups import GroupIndex
from .._kernels.ties import Ties, find_ties
from .._run.batching import RunOptions
from .._run.guard import WeightGuard, guard_for
from ..adapters._ensemble import Ensemble, as_one_scorer
from ..adapters._independence import PROBE_ROWS
from ..adapters._scorer import AnomalyScorer, ModelScorer, TrainingTask
from ..layer import ConformalLayer
from ..layer._batch import Procedure, ScoredBatch, read_batch
from ..layer._calibration import Origin
from ..layer._standing import Owner
from ..resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap
from .inputs import Inputs, Name
from .members import Candidate, Member, State, Turn, facts_from, joined_rows
from .rows import CalibrationRows
from .setup import Reweighter, Setup

_CHANGED = (
    "the model's weights have changed since calibration, so its scores no longer match the "
    "calibration scores. Recalibrate with calibrate(x) on held-out data."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Candidate):
    """The candidate of a frozen member."""

    scorer: ModelScorer
    needs_training: bool = False

    @classmethod
    def untrained(cls, setup: Setup, *, may_be_trained: bool = False) -> Model:
        """With ``may_be_trained``, a network without a training loop is taken as it is."""
        scorer = setup.scorer(trained=False)
        kinds = scorer.untouched(trained=False)
        if setup.weight_estimator is not None:  # it would take the numbers of labels for sizes
            kinds = tuple(kind for kind in kinds if kind != "cells")
        schema = Schema(untouched=kinds)
        if may_be_trained and not scorer.can_train:
            return cls(setup=setup, schema=schema, scorer=scorer.as_trained())
        return cls(setup=setup, schema=schema, scorer=scorer, needs_training=True)

    @classmethod
    def as_it_stands(cls, setup: Setup) -> Model:
        """For a model that the caller has trained."""
        scorer = setup.scorer(trained=True).as_trained()
        schema = Schema(scorer.columns, untouched=scorer.untouched(trained=True))
        return cls(setup=setup, schema=schema.trained_as(scorer.training_schema), scorer=scorer)

    def ready_for(self, x: object) -> Model:
        """A pipeline that starts with the caller's own step does not say that it needs tables."""
        kinds = self.scorer.untouched(trained=False)
        is_open = "tables" in kinds and "tables" not in self.schema.untouched
        if self.is_fitted or not is_open or not is_table(x):
            return self
        # Any other failure comes again in the real pass, which explains it.
        with suppress(Exception), BorrowedGenerators(0, CPU):
            rows = read_samples(x, self.schema, in_order=False).indexed()
            try:
                self.scorer.score_batch(rows.take(torch.arange(len(rows), device=CPU)[:PROBE_ROWS]))
            except (AttributeError, LookupError):
                return replace(self, schema=replace(self.schema, untouched=kinds))
        return self

    def trained(
        self, rows: Rows, task: TrainingTask, options: RunOptions, before: Mapping[Name, Candidate]
    ) -> Model:
        if not self.needs_training:
            return self
        ((_, scorer),) = self.scorer.train(rows, [task], 1, options)
        return replace(self, scorer=scorer, needs_training=False)

    def keeping(self) -> AbstractContextManager[BatchFunction | None]:
        weights = self.setup.weight_estimator
        return nullcontext() if weights is None else weights.embedding()

    def member(
        self, scores: Tensor | None, kept: Tensor | None, inputs: Inputs, facts: Record
    ) -> Frozen:
        scores = inputs.by_unit(cast(Tensor, scores), self.setup.subject_score)
        return Frozen.from_scores(self.scorer, scores, groups=inputs.groups, embedded=kept, **facts)


@dataclass(frozen=True, eq=False, kw_only=True)
class Frozen(Member):
    """With resampling, ``scorer`` runs several models."""

    scorer: AnomalyScorer
    layer: ConformalLayer  # with DerandomizedSplits, one row of calibration scores for each split
    guard: WeightGuard
    embedded: Tensor | None = None  # for the weight estimator, in the order of the sorted scores
    reweighting: Reweighter | None = None
    ties: Ties | None = field(init=False)

    def __post_init__(self) -> None:
        calibration, folds, model = self.layer.calibration, self.scorer.folds, self.scorers()[0]
        groups, ordered = calibration.groups, calibration.scores if folds is None else folds
        ties = find_ties(ordered, groups, model.rounding, model.row_length, self.schema.dtype)
        vars(self)["ties"] = ties

    @classmethod
    def of(
        cls, scorer: AnomalyScorer, layer: ConformalLayer, embedded: Tensor | None, **facts: Any
    ) -> Frozen:
        """It is tied to the weights that its models have now."""
        weights, reweighting = facts["setup"].weight_estimator, None
        if weights is not None and embedded is not None:
            reweighting = weights.bound_to(embedded)
        guard = guard_for(scorer.modules(), _CHANGED)
        return cls(
            scorer=scorer,
            layer=layer,
            guard=guard,
            embedded=embedded,
            reweighting=reweighting,
            **facts,
        )

    @classmethod
    def from_scores(
        cls,
        scorer: AnomalyScorer,
        scores: Tensor,
        *,
        groups: Groups | None = None,
        embedded: Tensor | None = None,
        origin: Origin = "held_out",
        **facts: Any,
    ) -> Frozen:
        """The one place where a layer is calibrated for an estimator."""
        setup = facts["setup"]
        layer = ConformalLayer(setup.estimation)
        layer.calibrate(scores, groups=groups, generator=SeedSequence(setup.seed).generator("band"))
        origin = "reweighted" if origin == "held_out" and embedded is not None else origin
        if origin != "held_out":
            layer.calibration = replace(layer.calibration, origin=origin)
        if embedded is not None:
            embedded = embedded[scores.argsort(stable=True).to(embedded.device)]
        return cls.of(scorer, layer, embedded, **facts)

    def to_record(self) -> Record:
        return {
            "members": [model.learned() for model in self.scorers()],
            "folds": self.scorer.folds,
            "layer": self.layer.state_dict(),
            "embedded": self.embedded,
        } | super().to_record()

    @classmethod
    def from_record(cls, record: Record, setup: Setup, *, owns_models: bool = True) -> Frozen:
        template = setup.scorer(trained=False)
        layer = ConformalLayer(setup.estimation).to(template.device)
        layer.load_state_dict(record["layer"])
        models = [template.with_learned(**learned) for learned in record["members"]]
        folds = None if record["folds"] is None else to_device(record["folds"], template.device)
        facts = facts_from(record, setup) | {"owns_models": owns_models}
        facts["subject_sizes"] = stored_sizes(facts["subject_sizes"], layer)
        scorer = as_one_scorer(models, setup.aggregation, folds)
        return cls.of(scorer, with_origin(layer, setup), record["embedded"], **facts)

    @property
    def owner(self) -> Owner:
        if self.has_e_values:
            return "derandomized"
        return "resampled" if self.layer.calibration.origin == "resampled" else "detector"

    @property
    def has_e_values(self) -> bool:
        return isinstance(self.setup.strategy, DerandomizedSplits)

    def scorers(self) -> list[ModelScorer]:
        return list(self.scorer.members)

    def check_weights(self, n_samples: int | None = None) -> None:
        self.guard.check(n_samples)

    def check_procedure(self, procedure: Procedure) -> None:
        calibration = self.layer.calibration
        weighted, grouped = self.reweighting is not None, calibration.groups is not None
        procedure.check(calibration.estimation, weighted=weighted, grouped=grouped)

    def turn(self, inputs: Inputs, state: State, options: RunOptions, contexts: ExitStack) -> Turn:
        is_grouped = self.layer.calibration.groups is not None
        check_both_or_neither(is_grouped, inputs.groups is not None, "groups")
        if self.reweighting is not None:
            return self.reweighting.turn(inputs, state, options, contexts)
        scorer = self.scorer
        # A paired score is a count, so subjects and ties must be seen to before it is taken.
        is_paired = scorer.folds is not None and (inputs.subjects or self.ties) is not None
        if is_paired or self.has_e_values:
            apart = scorer.uncombined if isinstance(scorer, Ensemble) else scorer
            return Turn(apart, (), partial(self._batch_of_each_model, inputs))
        return Turn(scorer, (), partial(self.batch, inputs))

    def batch(self, inputs: Inputs, scores: Tensor | None) -> ScoredBatch:
        """From one checked score a row."""
        scores = self.with_ties(cast(Tensor, scores))
        if inputs.subjects is not None:
            scores = self.with_ties(inputs.by_unit(scores, self.setup.subject_score))
        is_grouped = inputs.groups is not None
        batch = read_batch(self.layer.calibration, scores, None, inputs.groups, validate=is_grouped)
        batch.is_checked = True
        return batch

    def _batch_of_each_model(self, inputs: Inputs, scores: Tensor | None) -> ScoredBatch:
        each = self.with_ties(cast(Tensor, scores).view(-1, len(self.scorer.members)))
        each = inputs.by_unit(each, self.setup.subject_score)
        if self.has_e_values:
            return ScoredBatch(self.layer.calibration, each.T)
        return read_batch(self.layer.calibration, cast(Ensemble, self.scorer).combine(each))

    def with_ties(self, scores: Tensor) -> Tensor:
        is_count = self.scorer.folds is not None and scores.dim() == 1
        return scores if self.ties is None or is_count else self.ties.restore(scores)

    def reads_column(self, batch: Batch, position: int, value: float) -> bool:
        scorer = self.scorers()[0]
        rows = take_rows(batch, slice(PROBE_ROWS))
        scores = []
        for own in (rows, with_column(rows, position, value)):
            with (
                BorrowedGenerators(0 if scorer.may_draw else None, scorer.device),
                scorer.evaluating(),
            ):
                scores.append(scorer.score_batch(own))
        return not torch.equal(*scores)

    def candidate(self, *, unchanged: bool) -> Model:
        scorer, *others = self.scorers()
        if others:
            self.setup.refuse_resampling("calibrate")
        scorer = scorer if unchanged else scorer.as_trained()
        return Model(setup=self.setup, schema=self.schema, scorer=scorer, is_fitted=True)

    def marks(self) -> Tensor:
        given = self.layer.calibration.unsorted_scores
        return self.layer.calibration.scores if given is None else given

    def followed_by(self, more: Frozen) -> Frozen:
        labels, more_labels = self.group_labels(), more.group_labels()
        check_both_or_neither(labels is not None, more_labels is not None, "groups")
        if labels is not None and more_labels is not None:
            labels = joined_labels(labels, more_labels)
        (scorer,), (other,) = self.scorers(), more.scorers()
        return Frozen.from_scores(
            scorer.with_learned(rounding=max(scorer.rounding, other.rounding)),
            cast(Tensor, joined_rows(self.marks(), more.marks())),
            groups=labels,
            embedded=joined_rows(self.embedded_rows(), more.embedded_rows()),
            origin=self.layer.calibration.origin,
            **self.facts_with(more),
        )

    # The four methods below follow the order in which the calibration scores were given.

    def known_rows(self) -> tuple[CalibrationRows, Tensor]:
        """The calibration rows and their scores."""
        scores = self.layer.calibration.unsorted_scores
        if self.rows is None or scores is None or scores.numel() != len(self.rows.names):
            raise ValueError(
                "this calibration does not know which row had which score: it was read in a random "
                "order, made by the Lightning callback or with a sharded module, or stored by "
                "release 0.1. Call calibrate(x) or fit(x) again in one process, on data that keeps "
                "its order."
            )
        return self.rows, scores

    def group_codes(self) -> Tensor:
        calibration = self.layer.calibration
        codes, order = cast(GroupIndex, calibration.groups).codes(), calibration.order
        return codes if order is None else unsort(codes, order.to(codes.device))

    def group_labels(self) -> Labels | None:
        calibration = self.layer.calibration
        if calibration.groups is None:
            return None
        if calibration.group_names:
            return Names(list(calibration.group_names), self.group_codes().cpu())
        return calibration.buffers.group_labels[self.group_codes()]

    def embedded_rows(self) -> Tensor | None:
        if self.embedded is None or (order := self.layer.calibration.order) is None:
            return self.embedded
        return self.embedded[order.argsort().to(self.embedded.device)]

    def refuse_weights(self, purpose: str) -> None:
        if self.embedded is not None:
            raise ValueError(
                f"{purpose} has no guarantee with weights: it needs calibration and test samples "
                "from the same distribution. Use a detector without a weight_estimator."
            )

    def refuse_e_values(self, purpose: str) -> None:
        if self.has_e_values:
            raise ValueError(
                f"{purpose} needs p-values, but DerandomizedSplits gives e-values, which hold only "
                "for selection in a whole batch. Fit with Split() or CrossValidation()."
            )

    def refuse_subjects(self, purpose: str) -> None:
        if self.by_subject:
            raise ValueError(
                f"{purpose} looks at single rows, but the calibration has one score a subject. "
                "Use compute_p_values(x, subjects=...), or calibrate without subjects."
            )


def exchangeable_layer(state: State, purpose: str, *, of_rows: bool = False) -> ConformalLayer:
    """A detector's layer, if its scores and those of new normal samples are exchangeable."""
    member = state.frozen
    if of_rows:
        state.runner.refuse(purpose)
    with state.runner.agreement():
        if member.has_e_values or member.layer.calibration.origin == "resampled":
            member.setup.refuse_resampling(purpose)
        member.refuse_weights(purpose)
        if of_rows:
            member.refuse_subjects(purpose)
        member.check_weights()
    return member.layer


def with_origin(layer: ConformalLayer, setup: Setup) -> ConformalLayer:
    """Release 0.1 stored no origin, so there the arguments tell."""
    if isinstance(setup.strategy, CrossValidation | JackknifeBootstrap):
        layer.calibration = replace(layer.calibration, origin="resampled")
    elif setup.weight_estimator is not None and layer.calibration.origin == "held_out":
        layer.calibration = replace(layer.calibration, origin="reweighted")
    return layer


def stored_sizes(sizes: Tensor | tuple[int, int] | None, layer: ConformalLayer) -> Tensor | None:
    """Release 0.2 stored the smallest and the largest, which then stand for half of all each."""
    if sizes is None or isinstance(sizes, Tensor):
        return sizes
    return torch.tensor(sizes, device=CPU).repeat(layer.calibration.size // 2 + 1)
