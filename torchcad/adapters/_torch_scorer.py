"""Scoring with a torch module."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.checksum import checksum
from .._base.numerics import CPU
from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch, BatchFunction, batch_length, map_columns, own_copy
from .._data.samples import RowLimit, Rows
from .._run.batching import RunOptions, row_limit
from .._run.modules import (
    BatchMover,
    Survey,
    autocast_as,
    current_autocast,
    evaluating,
    learning,
    tracking_gradients,
    trainable_copy,
)
from .._run.randomness import seeded_globals
from ._outputs import ReconstructionError, as_scores, own_output, score_or_reconstruction
from ._scorer import ModelScorer, TrainingTask

_ASKS_FOR_GRADIENTS = re.compile(r"requires?[ _]grad|inference tensor", re.IGNORECASE)
ScoreFunction = Callable[[Any, Any], object]  # the user's own module and batch
TrainFunction: TypeAlias = ScoreFunction


class TorchScorer(ModelScorer):
    # The autocast dtype in force at calibration. Test scores must come from the same arithmetic.
    autocast: torch.dtype | None = None
    keep_integers = False
    is_network = True
    needs_gradients = False
    _survey: Survey | None = None

    def __init__(
        self,
        module: nn.Module,
        rule: ScoreFunction,
        train: TrainFunction | None,
        device: torch.device | None,
    ) -> None:
        self.module, self.rule = module, rule
        self.train_function, self.pinned_device = train, device

    def __getstate__(self) -> Record:
        return vars(self) | {"_survey": None}

    @property
    def survey(self) -> Survey:
        if self._survey is None or not self._survey.is_current():
            self._survey = Survey(self.module)
        return self._survey

    @property
    def model(self) -> nn.Module:
        return self.module

    @property
    def device(self) -> torch.device:
        return self.pinned_device or self.survey.device or CPU

    def row_limit(self, batch_size: int | None) -> RowLimit:
        return row_limit(self.device, batch_size)

    def learned(self) -> Record:
        return {"module": self.module, "autocast": self.autocast, "sources": self.sources}

    def as_trained(self) -> Self:
        return self.with_learned(autocast=current_autocast(self.device), sources=None)

    @contextmanager
    def _frozen(self) -> Iterator[None]:
        if self.pinned_device is not None and self.survey.device != self.pinned_device:
            with torch.inference_mode(False):
                self.module.to(self.pinned_device)
        survey = self.survey
        with evaluating(survey), autocast_as(survey.device or self.device, self.autocast):
            yield

    def _batch_function(self) -> Callable[[Batch], object]:
        return self._function_for(self.survey)

    def _function_for(self, survey: Survey) -> Callable[[Batch], object]:
        is_errors = self.rule is own_output and type(self.module) is ReconstructionError
        copies_itself = is_errors or self.rule is score_or_reconstruction
        feed = BatchMover(
            survey,
            self.pinned_device,
            copy=not copies_itself,
            keep_integers=self.keep_integers,
        )
        return lambda batch: self.rule(self.module, feed(batch))

    @contextmanager
    def scoring(self) -> Iterator[BatchFunction]:
        with self._frozen():
            function = self._batch_function()
            yield lambda batch: self._oriented(self._scores_with(function, batch))

    def score_batch(self, batch: Batch) -> Tensor:
        survey = self.survey
        is_at_home = self.pinned_device is None and not torch.is_autocast_enabled("cpu")
        if not (
            type(self) is TorchScorer
            and is_at_home
            and self.autocast is None
            and survey.device == CPU
        ):
            return super().score_batch(batch)
        # What scoring() comes to in the usual case, without its contexts' overhead.
        with evaluating(survey):
            return self._oriented(self._scores_with(self._function_for(survey), batch))

    def _scores_with(self, function: Callable[[Batch], object], batch: Batch) -> Tensor:
        """Gradients are off, unless the score turns out to need them."""
        if not self.needs_gradients:
            try:
                return as_scores(function(batch), batch_length(batch))
            except RuntimeError as error:
                if not _ASKS_FOR_GRADIENTS.search(str(error)):
                    raise
        with tracking_gradients(self.module):
            scores = as_scores(function(map_columns(own_copy, batch)), batch_length(batch))
        self.needs_gradients = True
        return scores

    def train(
        self, rows: Rows, tasks: Iterable[TrainingTask], n_tasks: int, options: RunOptions
    ) -> Iterator[Self]:
        if self.train_function is None:
            raise ValueError(
                "fit needs a way to train the module: pass TorchDetector(module, train=...) or "
                "AutoencoderDetector(module). For a trained module, call calibrate(x) instead."
            )
        for task in tasks:
            module = trainable_copy(self.module, self.pinned_device)
            with seeded_globals(task.seed, self.device), learning(self.device):
                data = rows.for_training(task.rows)
                if isinstance(data, Tensor):
                    data = BatchMover(module, self.pinned_device, keep_integers=self.keep_integers)(
                        data
                    )
                self.train_function(module, data)
            trained = self.with_learned(module=module).as_trained()
            has_gradients = any(parameter.grad is not None for parameter in module.parameters())
            if has_gradients and checksum(module.parameters()) == checksum(
                self.module.parameters()
            ):
                warn(
                    "train computed gradients but left the module's copy as it was. Build the "
                    "optimizer inside train, from the module that it is given."
                )
            yield trained
