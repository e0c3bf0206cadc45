"""The pooled member, which scores its calibration rows anew together with each test batch.

Its learner sees one pool, in an order that cannot tell the two apart. So they stay exchangeable.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import Protocol, cast

import torch
from torch import Tensor

from .._base.checks import check_calibration, check_scores, describe_offenders
from .._base.checksum import row_hashes, sum_of_rows
from .._base.numerics import CPU, sent_to, to_device
from .._base.seeds import SeedSequence, derive_seed, seeded
from .._base.types import Record
from .._data.batches import BatchFunction
from .._data.masks import sole_input
from .._data.samples import Rows
from .._data.schema import Schema
from .._kernels.blocks import unsort
from .._kernels.ranks import sorted_values
from .._kernels.segments import reduce_by_key
from .._run.batching import RunOptions
from .._run.progress import progress_bar
from .._run.scoring import Collector, FunctionScorer, score_all
from ..adapters._scorer import ModelScorer, TrainingTask
from ..layer._batch import Procedure, ScoredBatch, read_batch
from ..layer._calibration import build_calibration
from ..layer._standing import Owner
from ..scoring import Empirical
from .frozen import Model
from .inputs import Inputs, Name
from .members import Candidate, Member, State, Turn, facts_from, joined_rows
from .setup import Setup
from .stacking import Stack


class Learner(Protocol):
    def score_pool(
        self, reference: Tensor, pool: Tensor, schema: Schema, seeds: SeedSequence
    ) -> Tensor:
        """One score for each row of the shuffled ``pool``. ``reference`` holds training rows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Adaptive(Candidate):
    """The candidate of a pooled member. Training only keeps the rows."""

    learner: Learner
    reference: Tensor | None = None
    # If given, it keeps at most so many training rows, and the models before it are its helpers.
    stacked_rows: int | None = None
    stack: Stack | None = None

    def trained(
        self, rows: Rows, task: TrainingTask, options: RunOptions, before: Mapping[Name, Candidate]
    ) -> Adaptive:
        kept, stack = rows.subset(task.at_most(self.stacked_rows)), None
        reference = _checked(score_all(FunctionScorer(sole_input, CPU), kept), self.schema)
        if self.stacked_rows is not None:
            helpers = {str(name): own for name, own in before.items() if isinstance(own, Model)}
            stack = Stack.of(helpers, kept, options)
        return replace(self, reference=reference, stack=stack)

    def helpers(self, name: Name) -> Mapping[Name, ModelScorer]:
        return {} if self.stack is None else self.stack.scorers(name)

    def keeping(self) -> AbstractContextManager[BatchFunction]:
        return nullcontext(sole_input)

    def member(
        self, scores: Tensor | None, kept: Tensor | None, inputs: Inputs, facts: Record
    ) -> Pooled:
        rows, subjects = _checked(cast(Tensor, kept), self.schema), inputs.subjects
        check_calibration(rows.new_zeros(len(rows)))
        if subjects is not None:
            subjects.check_rows(len(rows))
        if _is_unsplit(cast(Tensor, self.reference)):  # then these are the fitted rows
            hashes = sorted_values(_hashes(rows))
            schema = replace(facts["schema"], training_hashes=hashes, training_part=1.0)
            facts = facts | {"schema": schema}
        return Pooled(
            learner=self.learner,
            reference=cast(Tensor, self.reference),
            calibration=rows,
            subject_codes=None if subjects is None else subjects.codes,
            stack=self.stack,
            helper_scores=scores,
            **facts,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Member):
    learner: Learner
    reference: Tensor
    calibration: Tensor
    subject_codes: Tensor | None = None  # of each calibration row, from 0
    stack: Stack | None = None
    helper_scores: Tensor | None = None  # of the calibration rows

    is_pooled = True

    def to_record(self) -> Record:
        names = ("reference", "calibration", "subject_codes", "helper_scores")
        own = {name: getattr(self, name) for name in names}
        return own | {"stack": self.stack and self.stack.to_record()} | super().to_record()

    @classmethod
    def from_record(cls, record: Record, setup: Setup, learner: Learner) -> Pooled:
        return cls(
            learner=learner,
            reference=record["reference"],
            calibration=record["calibration"],
            subject_codes=record.get("subject_codes"),
            stack=record.get("stack") and Stack.from_record(record["stack"]),
            helper_scores=record.get("helper_scores"),
            **facts_from(record, setup),
        )

    @property
    def owner(self) -> Owner:
        return "unsplit" if _is_unsplit(self.reference) else "adadetect"

    def scorers(self) -> list[ModelScorer]:
        return []

    def check_weights(self, n_samples: int | None = None) -> None:
        """It keeps no weights."""

    def check_procedure(self, procedure: Procedure) -> None:
        procedure.check(Empirical(), weighted=False, grouped=False)

    def helpers(self, name: Name) -> Mapping[Name, ModelScorer]:
        return {} if self.stack is None else self.stack.scorers(name)

    def turn(self, inputs: Inputs, state: State, options: RunOptions, contexts: ExitStack) -> Turn:
        kept = Collector(sole_input, inputs.samples.length)

        def finish(helper_scores: Tensor | None) -> ScoredBatch:
            with progress_bar(options.progress, "learning from the batch", 1, "model"):
                return self._batch(kept.rows.result(CPU), helper_scores, inputs)

        return Turn(None, [kept], finish)

    def _batch(self, test: Tensor, helper_scores: Tensor | None, inputs: Inputs) -> ScoredBatch:
        n, how = len(self.calibration), self.setup.subject_score
        test = _checked(test.reshape(len(test), *self.calibration.shape[1:]), self.schema)
        pool = torch.cat([to_device(self.calibration, test.device), test])
        reference, (order, seeds) = self.reference, _shuffled(pool, self.setup.seed)
        if self.stack is not None:
            pool_scores = cast(Tensor, joined_rows(self.helper_scores, helper_scores))
            reference, pool = self.stack.columns(reference, pool, pool_scores, self.schema)
        found = self.learner.score_pool(reference, pool[order], self.schema, seeds)
        scores = check_scores(unsort(found, order.to(found.device)), "scores")
        known = scores[:n]
        if self.subject_codes is not None and self.subject_sizes is not None:
            known = reduce_by_key(self.subject_codes, known, len(self.subject_sizes), how)
        return read_batch(build_calibration(known, Empirical()), inputs.by_unit(scores[n:], how))

    def candidate(self, *, unchanged: bool) -> Adaptive:
        schema = self.schema
        if _is_unsplit(self.reference):  # its hashes are of the calibration, which may be replaced
            schema = replace(schema, training_hashes=None)
        return Adaptive(
            setup=self.setup,
            schema=schema,
            is_fitted=True,
            learner=self.learner,
            reference=self.reference,
            stack=self.stack,
        )

    def marks(self) -> Tensor:
        return _hashes(self.calibration)

    def followed_by(self, more: Pooled) -> Pooled:
        facts, codes = self.facts_with(more), None
        if self.subject_sizes is not None and more.subject_codes is not None:
            codes = joined_rows(self.subject_codes, more.subject_codes + len(self.subject_sizes))
        rows = torch.cat([self.calibration, to_device(more.calibration, self.calibration.device)])
        scores = joined_rows(self.helper_scores, more.helper_scores)
        return replace(self, calibration=rows, subject_codes=codes, helper_scores=scores, **facts)


def _is_unsplit(reference: Tensor) -> bool:
    """Under ``n_calib="all"`` there are no training rows."""
    return len(reference) == 0


def _checked(rows: Tensor, schema: Schema) -> Tensor:
    takes_gaps = "cells" in schema.untouched and rows.dim() <= 2
    if not takes_gaps and (is_nan := rows.isnan()).any():
        raise ValueError(f"x has {describe_offenders(is_nan, 'NaN value')}")
    return rows


def _hashes(rows: Tensor) -> Tensor:
    return row_hashes(rows.reshape(len(rows), -1).float())


def _shuffled(pool: Tensor, seed: int | None) -> tuple[Tensor, SeedSequence]:
    """A random order of the pool, and the seeds for learning from it.

    With a seed, both follow from which rows the pool holds, and not from where they stand. So the
    same batch gets the same scores, and another batch gets other draws.
    """
    if seed is None:
        order = torch.randperm(len(pool), device=CPU)
        return sent_to(order, pool.device), SeedSequence(None)
    seeds = SeedSequence(derive_seed(seed, int(sum_of_rows(pool))))
    order = torch.randperm(len(pool), generator=seeded(seeds.seed("pool")), device=CPU)
    return _hashes(pool).argsort(stable=True)[sent_to(order, pool.device)], seeds
