"""The one interface behind which every kind of model is trained and scored."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.generators import Source
from .._base.numerics import CPU
from .._base.seeds import seeded
from .._base.types import Polarity, Record
from .._data.batches import Batch
from .._data.samples import Rows
from .._data.schema import Schema, Untouched
from .._run.batching import RunOptions
from .._run.scoring import Scorer


class AnomalyScorer(Scorer):
    """One score a sample, higher for anomalies, from one model or several."""

    folds: Tensor | None = None  # see Ensemble

    @property
    @abstractmethod
    def members(self) -> Sequence[ModelScorer]:
        """The scorers of the single models behind this one."""

    def modules(self) -> list[nn.Module]:
        """Whatever the caller could change after calibration."""
        return [module for member in self.members for module in member.modules()]


class TrainingTask(NamedTuple):
    """One model to train. A strategy's tasks also name the units that the model leaves out."""

    rows: Tensor
    seed: int
    held_out: Tensor | None = None

    def at_most(self, size: int | None) -> Tensor:
        """So many of the rows, chosen at random and in their order."""
        if size is None or len(self.rows) <= size:
            return self.rows
        order = torch.randperm(len(self.rows), generator=seeded(self.seed), device=CPU)
        return self.rows[order[:size].sort().values]


class ModelScorer(AnomalyScorer):
    """The scorer of one model, which can also train copies of it."""

    model: Any
    is_network = False
    can_train = True
    precedence = 0  # among the built-in detectors' reasons; see Distance
    is_reversed = False  # whether the model's own scores are higher for normal samples
    columns: list[Hashable] | None = None  # those that the model was fitted on, if it knows them
    training_schema: Schema | None = None  # of a model that was fitted on its own
    # What calibration finds out. Until then, and in files of release 0.1, the sources are unknown.
    sources: tuple[Source, ...] | None = None  # the global generators that it draws from
    rounding = 0.0  # how much its scores change with the batch size; see _kernels/ties.py
    # Of the rows between which it measures a distance, if it does, in the unit of its scores.
    row_length: float | None = None

    @property
    def members(self) -> Sequence[ModelScorer]:
        return [self]

    @property
    def may_draw(self) -> bool:
        return self.sources != ()

    def modules(self) -> list[nn.Module]:
        return []

    def untouched(self, *, trained: bool) -> tuple[Untouched, ...]:
        """The kinds of input that the model reads in the caller's own container."""
        return ()

    @abstractmethod
    def train(
        self, rows: Rows, tasks: Iterable[TrainingTask], n_tasks: int, options: RunOptions
    ) -> Iterator[tuple[TrainingTask, Self]]:
        """Train one copy a task, in order. This scorer's own model is left as it is."""

    def as_trained(self) -> Self:
        """This scorer, for a calibration that is about to be made of its model as it stands."""
        return self.with_learned(sources=None, rounding=0.0)

    def learned(self) -> Record:
        """The attributes that set a trained scorer apart. Their names are in the saved format."""
        return {"sources": self.sources, "rounding": self.rounding}

    def with_learned(self, **learned: object) -> Self:
        twin = copy.copy(self)
        vars(twin).update(learned)
        return twin

    def stacked(self, members: Sequence[Self]) -> Scorer | None:
        """A scorer that runs all ``members`` as one batched model, if they can be."""
        return None

    @property
    def transfer_key(self) -> Hashable:
        """Equal for scorers whose :meth:`transfer` is the same. None if there is none to make."""
        return None

    def transfer(self, batch: Batch) -> Batch:
        """What hooks outside the model make of a batch, before it is scored."""
        return batch

    def after_transfer(self) -> Self:
        """This scorer, for batches that :meth:`transfer` has given."""
        return self

    def error_terms(self, batch: Batch) -> Tensor | None:
        """If the score is a reconstruction error: the error of each element of the input."""
        return None

    def reasons(self, batch: Batch) -> Tensor | None:
        """What each element of the input adds to the score, if a formula gives that."""
        terms = self.error_terms(batch)
        return None if terms is None else self.oriented(terms) / terms[0].numel()

    def for_own_rows(self) -> Self:
        """A scorer under which its training rows score as nearly as it can like new ones."""
        return self

    def as_module(self) -> nn.Module:
        """A frozen copy, from samples to the model's own scores."""
        raise TypeError(
            f"as_module needs a torch model, got a {type(self.model).__name__}. Export that with "
            "its own tools, such as skl2onnx, and export detector.layer_ beside it. The layer "
            "turns scores into p-values, and needs them as score_samples gives them: "
            f"{'the negative of ' if self.is_reversed else ''}the model's own."
        )

    def oriented(self, scores: Tensor) -> Tensor:
        """From the model's own scores to ones that are higher for anomalies."""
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
