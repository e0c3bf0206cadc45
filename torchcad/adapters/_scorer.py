"""The one interface behind which every kind of model is trained and scored."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from ._samples import RowLimit, Rows

_Self = TypeVar("_Self", bound="Scorer")
BatchFunction = Callable[[Any], Tensor]

POLARITIES = ("higher_is_anomalous", "higher_is_normal", "auto", None)


class Effort(NamedTuple):
    """Options that change how work is done, but not its result."""

    batch_size: int | None = None
    n_jobs: int | None = None
    progress: bool | None = None


class Task(NamedTuple):
    """One model to train."""

    rows: Tensor
    seed: int


class Scorer:
    """Gives one score a sample, higher for anomalies."""

    model: Any
    is_reversed = False  # whether the model's own scores are higher for normal samples
    columns: list[Any] | None = None  # those that the model was fitted on, if it knows them

    @property
    def device(self) -> torch.device:
        raise NotImplementedError

    def row_limit(self, batch_size: int | None) -> RowLimit:
        raise NotImplementedError

    def scoring(self) -> AbstractContextManager[BatchFunction]:
        """A function from a batch to its scores, valid inside the context."""
        raise NotImplementedError

    def train(
        self: _Self, rows: Rows, tasks: Iterable[Task], n_tasks: int, effort: Effort
    ) -> Iterator[_Self]:
        """Train one copy a task, in order. This scorer's own model is left as it is."""
        raise NotImplementedError

    def as_trained(self: _Self) -> _Self:
        """This scorer, for a calibration that is about to be made of its model as it stands."""
        raise NotImplementedError

    def weights(self) -> list[Tensor]:
        """Whatever the caller could change after calibration."""
        return []

    def learned(self) -> dict[str, Any]:
        """The attributes that set a trained scorer apart. Their names are in the saved format."""
        raise NotImplementedError

    def with_learned(self: _Self, **learned: Any) -> _Self:
        twin = copy.copy(self)
        vars(twin).update(learned)
        return twin

    @contextmanager
    def scoring_all(self: _Self, members: Sequence[_Self]) -> Iterator[BatchFunction]:
        """A function from a batch to the scores of all ``members``, shape ``(B, K)``."""
        with ExitStack() as stack:
            functions = [stack.enter_context(member.scoring()) for member in members]
            yield lambda batch: torch.stack([function(batch) for function in functions], -1)

    def _oriented(self, scores: Tensor) -> Tensor:
        if not self.is_reversed:
            return scores
        return -(scores if scores.is_floating_point() else scores.long())


def is_reversed(polarity: str | None, known: bool | None, model: Any) -> bool:
    """Whether to flip the model's scores. ``known`` is the answer where its family gives one."""
    if polarity == "auto" and known is None:
        raise ValueError(
            f"score_polarity='auto' does not recognise {type(model).__name__}. Pass "
            "'higher_is_anomalous' or 'higher_is_normal'."
        )
    return bool(known) if polarity in ("auto", None) else polarity == "higher_is_normal"
