"""The engine's nouns: candidates, the members that calibration makes of them, and their state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, NamedTuple, cast

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.checks import check_both_or_neither
from .._base.numerics import to_device
from .._base.seeds import SeedSequence
from .._base.types import Record
from .._data.batches import Batch, BatchFunction
from .._data.columns import ColumnSummary
from .._data.samples import Rows
from .._data.schema import Schema
from .._run.batching import RunOptions
from .._run.scoring import Observer
from ..adapters._scorer import AnomalyScorer, ModelScorer, TrainingTask
from ..layer._batch import Procedure, ScoredBatch
from ..layer._standing import Owner
from .columns import CalibrationColumns
from .inputs import Inputs, Name
from .rows import CalibrationRows
from .runners import Runner
from .setup import Setup
from .sharded import runner_for

if TYPE_CHECKING:
    from .frozen import Frozen


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate(ABC):
    """A score that is still to be calibrated, and perhaps to be trained."""

    setup: Setup
    schema: Schema  # what it is known to take, and which rows it was trained on
    scorer: ModelScorer | None = None  # None if it can score only once the test batch is there
    is_fitted: bool = False  # it comes from a member, whose schema is complete and stays

    def modules(self) -> list[nn.Module]:
        return [] if self.scorer is None else self.scorer.modules()

    def helpers(self, name: Name) -> Mapping[Name, ModelScorer]:
        """The models whose scores it takes in place of its own, if it has that ``name``."""
        return {}

    def ready_for(self, x: object) -> Self:
        """Itself, if nothing about the form of its input is left to find out from ``x``."""
        return self

    @abstractmethod
    def trained(
        self, rows: Rows, task: TrainingTask, options: RunOptions, before: Mapping[Name, Candidate]
    ) -> Self:
        """A copy that has learned from the task's rows, as the candidates ``before`` it have."""

    @abstractmethod
    def keeping(self) -> AbstractContextManager[BatchFunction | None]:
        """A context with a function that gives what it keeps of calibration samples, if any."""

    @abstractmethod
    def member(
        self, scores: Tensor | None, kept: Tensor | None, inputs: Inputs, facts: Record
    ) -> Member:
        """From what one pass over ``inputs`` gave. ``facts`` are the fields of every member."""


class Turn(NamedTuple):
    """A member's part in one pass over a test batch."""

    scorer: AnomalyScorer | None
    observers: Sequence[Observer]
    finish: Callable[[Tensor | None], ScoredBatch]  # gets the scorer's scores after the pass


@dataclass(frozen=True, eq=False, kw_only=True)
class Member(ABC):
    """One calibrated score, as a value that never changes."""

    setup: Setup
    schema: Schema
    owns_models: bool = False  # torchcad trained or loaded them, so they are not the caller's
    rows: CalibrationRows | None = None
    subject_sizes: Tensor | None = None  # the rows of each subject, if there are subjects
    columns: CalibrationColumns | None = None

    is_pooled = False  # whether its calibration scores depend on the test batch

    @property
    @abstractmethod
    def owner(self) -> Owner:
        """Which calls can serve it alone, for a message that names a cure."""

    @property
    def by_subject(self) -> bool:
        return self.subject_sizes is not None

    @property
    def is_in_sequence(self) -> bool:
        """Whether the calibration scores are those of consecutive rows, in their order."""
        return self.rows is not None and self.rows.is_in_sequence

    @abstractmethod
    def scorers(self) -> Sequence[ModelScorer]:
        """Of the frozen models that it runs."""

    @abstractmethod
    def check_weights(self, n_samples: int | None = None) -> None:
        """Raise if its models have changed. Without ``n_samples``, all weights are compared."""

    @abstractmethod
    def check_procedure(self, procedure: Procedure) -> None:
        """Refuse a way to select that has no guarantee with it."""

    @abstractmethod
    def turn(self, inputs: Inputs, state: State, options: RunOptions, contexts: ExitStack) -> Turn:
        """Prepare for a pass over ``inputs``. ``contexts`` end with that pass."""

    def helpers(self, name: Name) -> Mapping[Name, ModelScorer]:
        """As ``Candidate.helpers``. Its turn then finishes with their scores."""
        return {}

    def reads_column(self, batch: Batch, position: int, value: float) -> bool:
        """Whether the scores of ``batch`` may change if that column takes ``value``."""
        return True

    @abstractmethod
    def candidate(self, *, unchanged: bool) -> Candidate:
        """To calibrate again. For appending, it must score exactly as it did: ``unchanged``."""

    @abstractmethod
    def marks(self) -> Tensor:
        """A number for each calibration sample, which is the same for a copy of that sample."""

    @abstractmethod
    def followed_by(self, more: Self) -> Self:
        """What calibrating on the samples of both at once gives."""

    def facts(self) -> Record:
        return {field.name: getattr(self, field.name) for field in fields(Member)}

    def facts_with(self, more: Member) -> Record:
        """The facts of :meth:`followed_by`."""
        check_both_or_neither(self.by_subject, more.by_subject, "subjects")
        rows, columns = None, more.columns
        if self.rows is not None and more.rows is not None:
            rows = self.rows.followed_by(more.rows, by_subject=self.by_subject)
        if self.columns is not None and more.columns is not None:
            columns = self.columns.joined(more.columns)
        sizes = joined_rows(self.subject_sizes, more.subject_sizes)
        return self.facts() | {"rows": rows, "subject_sizes": sizes, "columns": columns}

    def to_record(self) -> Record:
        """For an ``Encoder``. These keys, and those of subclasses, are part of the saved format."""
        summary = self.columns and self.columns.summary
        return {
            "schema": self.schema.to_record(),
            "rows": self.rows and self.rows.to_record(),
            "subject_sizes": self.subject_sizes,
            "columns": summary and summary._asdict(),
        }


def facts_from(record: Record, setup: Setup) -> Record:
    """The inverse of ``Member.to_record``."""
    rows, columns = record.get("rows"), record.get("columns")
    return {
        "setup": setup,
        "schema": Schema.from_record(record["schema"]),
        "owns_models": True,
        "rows": rows and CalibrationRows.from_record(rows),
        "subject_sizes": record.get("subject_sizes"),
        "columns": columns and CalibrationColumns(ColumnSummary.from_record(columns)),
    }


def joined_rows(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return None
    return torch.cat([to_device(first, second.device), second])


class State:
    """All that an estimator has learned. It is swapped in whole, and only its seeds change.

    Members with names compete, and share their calibration samples.
    """

    def __init__(
        self, members: Mapping[Name, Member], seeds: SeedSequence, *, owns_models: bool
    ) -> None:
        self.members, self.seeds, self.owns_models = members, seeds, owns_models
        self.schemas = {name: member.schema for name, member in members.items()}
        self.runner: Runner = runner_for([x for own in members.values() for x in own.scorers()])
        self.is_contest = None not in members
        # Asking again would otherwise give a new draw, and the best of several has no guarantee.
        self.draws_by_batch = self.is_contest or members[None].is_pooled
        self._alone: dict[Name, State] = {}

    @classmethod
    def of(cls, member: Member, seeds: SeedSequence | None = None) -> State:
        """With one member. Its seeds start afresh, unless some are given."""
        seeds = seeds or SeedSequence(member.setup.seed)
        return cls({None: member}, seeds, owns_models=member.owns_models)

    @classmethod
    def contest(
        cls, states: Mapping[str, State], seeds: SeedSequence, *, owns_models: bool
    ) -> State:
        """The inverse of :meth:`alone`."""
        state = cls({x: own.first for x, own in states.items()}, seeds, owns_models=owns_models)
        state._alone.update(states.items())
        return state

    def alone(self, name: Name) -> State:
        """One member on its own. It keeps its seeds from call to call."""
        if name not in self._alone:
            self._alone[name] = State.of(self.members[name])
        return self._alone[name]

    @property
    def first(self) -> Member:
        return next(iter(self.members.values()))

    @property
    def frozen(self) -> Frozen:
        """The member of a ``ConformalDetector``."""
        return cast("Frozen", self.members[None])

    @property
    def owner(self) -> Owner:
        if not self.is_contest:
            return self.first.owner
        return "unsplit" if any(x.owner == "unsplit" for x in self.members.values()) else "best"
