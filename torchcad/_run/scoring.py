"""The one loop that runs a model over samples."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import torch
from torch import Tensor

from .._base.generators import BorrowedGenerators
from .._data.batches import Batch, BatchFunction
from .._data.samples import Samples
from .batching import Batches, BatchSize, RowBuffer, RunOptions, is_out_of_memory, row_limit
from .progress import progress_bar

QUIET = RunOptions(progress=False)


class Scorer(ABC):
    """Batches in, one row of results for each sample out."""

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @abstractmethod
    def score_batch(self, batch: Batch) -> Tensor:
        """Call it inside :meth:`evaluating`."""

    def evaluating(self) -> AbstractContextManager[object]:
        """Holds the model in the mode that it scores in."""
        return nullcontext()

    @property
    def may_draw(self) -> bool:
        """Whether scoring may use the global random generators."""
        return False

    @property
    def has_full_precision(self) -> bool:
        """Whether it computes in float32 or wider."""
        return True

    def row_limit(self, batch_size: int | None) -> BatchSize:
        return row_limit(self.device, batch_size)

    def by_name(self, scores: Tensor) -> dict[str | None, Tensor]:
        """What it gave for all samples, as each of the models that it runs side by side did."""
        return {None: scores}


class WrappingScorer(Scorer):
    """Runs ``scorer`` in its own way, on the same device, in the same mode and batch size."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer

    @property
    def device(self) -> torch.device:
        return self._scorer.device

    @property
    def may_draw(self) -> bool:
        return self._scorer.may_draw

    def evaluating(self) -> AbstractContextManager[object]:
        return self._scorer.evaluating()

    def row_limit(self, batch_size: int | None) -> BatchSize:
        return self._scorer.row_limit(batch_size)


class Observer(Protocol):
    """Whatever else needs the samples, so that they are read only once."""

    def observe(self, batch: Batch, scores: Tensor) -> None: ...


def score_all(
    scorer: Scorer,
    samples: Samples,
    options: RunOptions = QUIET,
    observers: Sequence[Observer] = (),
    seed: int | None = None,
) -> Tensor:
    """All scores, from one pass. ``seed`` is for whatever the model or a dataset draws."""
    limit, device = scorer.row_limit(options.batch_size), scorer.device
    batches, scores = Batches(samples, limit), RowBuffer(samples.length)
    progress = False if options.progress is None and samples.is_quick(limit) else options.progress
    with (
        BorrowedGenerators(seed, device) as generators,
        scorer.evaluating(),
        progress_bar(progress, "scoring", samples.length, "rows") as bar,
    ):
        for batch in batches:
            if seed is not None and not scorer.may_draw:
                generators.give_back_if_unused()  # by the dataset
            try:
                found = scorer.score_batch(batch)
            except (RuntimeError, MemoryError) as error:
                if is_out_of_memory(error) and batches.retry_in_halves(batch):
                    continue
                raise
            for observer in observers:
                observer.observe(batch, found)
            scores.append(found)
            bar.update(found.shape[0])
    return scores.result(device)


class FunctionScorer(Scorer):
    """For a function of batches that is no anomaly score, such as an embedding."""

    def __init__(
        self, function: BatchFunction, device: torch.device, may_draw: bool = False
    ) -> None:
        self._function, self._device, self._may_draw = function, device, may_draw

    @property
    def may_draw(self) -> bool:
        return self._may_draw

    @property
    def device(self) -> torch.device:
        return self._device

    def score_batch(self, batch: Batch) -> Tensor:
        return self._function(batch)


class Collector:
    """An observer that keeps what ``function`` gives for each batch."""

    def __init__(self, function: BatchFunction, length: int | None) -> None:
        self._function, self.rows = function, RowBuffer(length)

    def observe(self, batch: Batch, scores: Tensor) -> None:
        self.rows.append(self._function(batch))
