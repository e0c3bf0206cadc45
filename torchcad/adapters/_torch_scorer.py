"""Scoring with a torch module."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.checksum import checksum
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU
from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch, batch_length, map_columns, model_input, own_copy
from .._data.samples import Rows
from .._run.batching import RunOptions
from .._run.modules import (
    autocast_as,
    current_autocast,
    evaluating,
    gradient_marks,
    learning,
    module_device,
    module_dtype,
    to_module,
    tracking_gradients,
    trainable_copy,
)
from ._frozen import ScoreModule
from ._outputs import (
    ReconstructionError,
    as_scores,
    element_errors,
    own_output,
    score_or_reconstruction,
)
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
    layer: str | None = None  # whose output it needs, in place of the module's
    shared: Any = None  # stands in for the module while other scores share its forward pass

    def __init__(
        self,
        module: nn.Module,
        rule: ScoreFunction,
        train: TrainFunction | None,
        device: torch.device | None,
    ) -> None:
        self.module, self.rule = module, rule
        self.train_function, self.pinned_device = train, device

    @property
    def model(self) -> nn.Module:
        return self.module

    @property
    def device(self) -> torch.device:
        return self.pinned_device or module_device(self.module) or CPU

    @property
    def can_train(self) -> bool:  # type: ignore[override]
        return self.train_function is not None

    @property
    def runnable(self) -> nn.Module:
        """What a score is given as the module."""
        return self.module if self.shared is None else cast(nn.Module, self.shared)

    @property
    def has_full_precision(self) -> bool:
        return (self.autocast or module_dtype(self.module) or torch.float32).itemsize >= 4

    def modules(self) -> list[nn.Module]:
        return [self.module]

    def learned(self) -> Record:
        return {"module": self.module, "autocast": self.autocast} | super().learned()

    def as_trained(self) -> Self:
        return super().as_trained().with_learned(autocast=current_autocast(self.device))

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        if self.pinned_device is not None and module_device(self.module) != self.pinned_device:
            with torch.inference_mode(False):
                self.module.to(self.pinned_device)
        with evaluating(self.module), autocast_as(self.device, self.autocast):
            yield

    def score_batch(self, batch: Batch) -> Tensor:
        """Gradients are off, unless the score turns out to need them."""
        if not self.needs_gradients:
            try:
                return self.oriented(as_scores(self.run_model(batch), batch_length(batch)))
            except RuntimeError as error:
                if not _ASKS_FOR_GRADIENTS.search(str(error)):
                    raise
        with tracking_gradients(self.module):
            scores = as_scores(self.run_model(map_columns(own_copy, batch)), batch_length(batch))
        self.needs_gradients = True  # spares later batches the failed attempt
        return self.oriented(scores)

    def run_model(self, batch: Batch) -> object:
        is_errors = self.rule is own_output and type(self.module) is ReconstructionError
        copies_itself = is_errors or self.rule is score_or_reconstruction
        return self.rule(self.runnable, self.to_model(batch, copy=not copies_itself))

    def error_terms(self, batch: Batch) -> Tensor | None:
        module = self.module
        if self.rule is own_output and isinstance(module, ReconstructionError):
            return element_errors(module.module, model_input(self.to_model(batch)), module.error)
        if self.rule is score_or_reconstruction:
            return element_errors(module, model_input(self.to_model(batch)), "mse")
        return None

    def as_module(self) -> nn.Module:
        if self.needs_gradients:
            raise ValueError(
                "as_module cannot hold a score that takes gradients, since no exporter runs a "
                "backward pass. Compute the scores in Python, and export detector.layer_."
            )
        return ScoreModule(self.module, self.rule, self.autocast, keep_integers=self.keep_integers)

    def to_model(self, batch: Batch, *, copy: bool = True) -> Batch:
        """``copy`` keeps a model that works in place from changing the caller's data."""
        device, keep = self.pinned_device, self.keep_integers
        batch = to_module(batch, self.module, device, copy=copy, keep_integers=keep)
        if self.shared is not None:
            self.shared.begin_next_score(batch)
        return batch

    def train(
        self, rows: Rows, tasks: Iterable[TrainingTask], n_tasks: int, options: RunOptions
    ) -> Iterator[tuple[TrainingTask, Self]]:
        if self.train_function is None:
            raise ValueError(
                "fit needs a way to train the module: pass TorchDetector(module, train=...) or "
                "AutoencoderDetector(module). For a trained module, call calibrate(x) instead."
            )
        for task in tasks:
            trained = self.with_learned(module=trainable_copy(self.module, self.pinned_device))
            with (
                BorrowedGenerators(task.seed, self.device, exclusive=False),
                learning(self.device),
            ):
                data = rows.for_training(task.rows)
                data = trained.to_model(data) if isinstance(data, Tensor) else data
                before = gradient_marks(self.module)
                self.train_function(trained.module, data)
            _warn_if_untrained(self.module, trained.module, before)
            yield task, trained.as_trained()


def _warn_if_untrained(original: nn.Module, twin: nn.Module, gradients: list[int | None]) -> None:
    modules = (original, twin)
    has_gradients = any(parameter.grad is not None for parameter in twin.parameters())
    has_gradients |= gradient_marks(original) != gradients
    if has_gradients and len({checksum(module.parameters()) for module in modules}) == 1:
        warn(
            "train computed gradients but left the module's copy as it was. Build the optimizer "
            "inside train, from the module that it is given, and run that module."
        )
