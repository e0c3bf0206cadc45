"""The one interface behind which every kind of model is trained and scored."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.types import Polarity, Record
from .._data.batches import Batch, BatchFunction
from .._data.samples import RowLimit, Rows, Samples
from .._data.schema import Schema, Untouched
from .._run.batching import RunOptions, map_batches
from .._run.randomness import Draws, Source, WatchedDraws, own_draws, seeded_globals


class Scorer(ABC):
    """Samples in, one score each out, higher for anomalies."""

    folds: Tensor | None = None  # see Ensemble

    @property
    @abstractmethod
    def members(self) -> Sequence[ModelScorer]:
        """The scorers of the single models behind this one."""

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @abstractmethod
    def row_limit(self, batch_size: int | None) -> RowLimit: ...

    @abstractmethod
    def scoring(self) -> AbstractContextManager[BatchFunction]:
        """A function from a batch to its scores, valid inside the context."""

    def score_batch(self, batch: Batch) -> Tensor:
        with self.scoring() as score:
            return score(batch)

    def modules(self) -> list[nn.Module]:
        """Whatever the caller could change after calibration."""
        return [member.model for member in self.members if member.is_network]

    def score(
        self,
        samples: Samples,
        options: RunOptions,
        also: Callable[[Batch], None] | None = None,
        seed: Callable[[], int] | None = None,
    ) -> Tensor:
        """All scores, in one pass.

        Args:
            samples: What to score.
            options: How to run.
            also: Sees each batch once it has been scored.
            seed: Gives the seed for whatever the model or a loader draws. Called at most once.
        """
        sources = self.draws_from
        if sources is None:  # a first pass, which also finds out what the model draws from
            with seeded_globals(seed and seed(), self.device):
                watched = WatchedDraws(self.device)
                scores = self._score(samples, options, also, watched)
                for member in self.members:
                    member.sources = watched.sources()
            return scores
        if seed is None or not (sources or samples.runs_user_code):
            return self._score(samples, options, also, None)
        with own_draws(seed(), sources, self.device) as draws:
            return self._score(samples, options, also, draws)

    @property
    def draws_from(self) -> Collection[Source] | None:
        """The global generators that scoring draws from; None if that is not known yet."""
        known = [member.sources for member in self.members if member.sources is not None]
        return set(chain(*known)) if len(known) == len(self.members) else None

    def _score(
        self,
        samples: Samples,
        options: RunOptions,
        also: Callable[[Batch], None] | None,
        draws: Draws | None,
    ) -> Tensor:
        device = self.device
        with self.scoring() as score:

            def visit(batch: Batch) -> Tensor:
                scores = score(batch)
                if also is not None:
                    also(batch)
                return scores

            function = visit if draws is None else draws.scoring(visit)
            limit = self.row_limit(options.batch_size)
            return map_batches(samples, function, limit, device, options.progress, draws)


class TrainingTask(NamedTuple):
    """One model to train."""

    rows: Tensor
    seed: int


class ModelScorer(Scorer):
    """The scorer of one model, which can also train copies of it."""

    model: Any
    is_network = False
    is_reversed = False  # whether the model's own scores are higher for normal samples
    columns: list[Hashable] | None = None  # those that the model was fitted on, if it knows them
    training_schema: Schema | None = None  # of a model that was fitted on its own
    sources: tuple[Source, ...] | None = None  # see draws_from

    @property
    def members(self) -> Sequence[ModelScorer]:
        return [self]

    @property
    def draws_from(self) -> Collection[Source] | None:
        return self.sources

    def untouched(self, *, trained: bool) -> tuple[Untouched, ...]:
        """The kinds of input that the model reads in the caller's own container."""
        return ()

    @abstractmethod
    def train(
        self, rows: Rows, tasks: Iterable[TrainingTask], n_tasks: int, options: RunOptions
    ) -> Iterator[Self]:
        """Train one copy a task, in order. This scorer's own model is left as it is."""

    @abstractmethod
    def as_trained(self) -> Self:
        """This scorer, for a calibration that is about to be made of its model as it stands."""

    @abstractmethod
    def learned(self) -> Record:
        """The attributes that set a trained scorer apart. Their names are in the saved format."""

    def with_learned(self, **learned: object) -> Self:
        twin = copy.copy(self)
        vars(twin).update(learned)
        return twin

    @contextmanager
    def scoring_all(self, members: Sequence[Self]) -> Iterator[BatchFunction]:
        """A function from a batch to the scores of all ``members``, shape ``(B, K)``."""
        with ExitStack() as stack:
            functions = [stack.enter_context(member.scoring()) for member in members]
            yield lambda batch: torch.stack([function(batch) for function in functions], -1)

    def _oriented(self, scores: Tensor) -> Tensor:
        if not self.is_reversed:
            return scores
        return -(scores if scores.is_floating_point() else scores.long())


def is_reversed(polarity: Polarity | None, known: bool | None, model: object) -> bool:
    """Whether to flip the model's scores. ``known`` is the answer where its family gives one."""
    if polarity == "auto" and known is None:
        raise ValueError(
            f"score_polarity='auto' does not recognise {type(model).__name__}. Pass "
            "'higher_is_anomalous' or 'higher_is_normal'."
        )
    return bool(known) if polarity in ("auto", None) else polarity == "higher_is_normal"


Effort = RunOptions  # the name in pickles of release 0.1
