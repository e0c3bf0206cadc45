"""Scoring with a torch module."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._checksum import checksum
from .._warnings import warn
from ..functional._numerics import CPU
from ._batches import batch_length
from ._modules import (
    Feeder,
    autocast_as,
    current_autocast,
    evaluating,
    learning,
    module_device,
    trainable_copy,
)
from ._outputs import ReconstructionError, as_scores, own_output, score_or_reconstruction
from ._running import private_randomness, row_limit
from ._samples import RowLimit, Rows
from ._scorer import BatchFunction, Effort, Scorer, Task

ScoreFunction = Callable[[Any, Any], Any]
TrainFunction = Callable[[Any, Any], Any]


class TorchScorer(Scorer):
    # The autocast dtype in force at calibration. Test scores must come from the same arithmetic.
    autocast: torch.dtype | None = None
    keep_integers = False

    def __init__(
        self,
        module: nn.Module,
        rule: ScoreFunction,
        train: TrainFunction | None,
        device: torch.device | None,
    ) -> None:
        self.module, self.rule, self.train_function, self.pinned_device = (
            module,
            rule,
            train,
            device,
        )

    @property
    def model(self) -> nn.Module:
        return self.module

    @property
    def device(self) -> torch.device:
        return self.pinned_device or module_device(self.module) or CPU

    def row_limit(self, batch_size: int | None) -> RowLimit:
        return row_limit(self.device, batch_size)

    def weights(self) -> list[Tensor]:
        state = self.module.state_dict(keep_vars=True)
        unsaved = [buffer for name, buffer in self.module.named_buffers() if name not in state]
        return [value for value in state.values() if isinstance(value, Tensor)] + unsaved

    def learned(self) -> dict[str, Any]:
        return {"module": self.module, "autocast": self.autocast}

    def as_trained(self) -> Any:
        return self.with_learned(autocast=current_autocast(self.device))

    @contextmanager
    def _frozen(self) -> Iterator[None]:
        if self.pinned_device is not None and module_device(self.module) != self.pinned_device:
            with torch.inference_mode(False):
                self.module.to(self.pinned_device)
        with evaluating(self.module), autocast_as(self.device, self.autocast):
            yield

    def _batch_function(self) -> BatchFunction:
        is_errors = self.rule is own_output and type(self.module) is ReconstructionError
        copies_itself = is_errors or self.rule is score_or_reconstruction
        feed = Feeder(
            self.module,
            self.pinned_device,
            copy=not copies_itself,
            keep_integers=self.keep_integers,
        )
        return lambda batch: self.rule(self.module, feed(batch))

    @contextmanager
    def scoring(self) -> Iterator[BatchFunction]:
        with self._frozen():
            function = self._batch_function()
            yield lambda batch: self._oriented(as_scores(function(batch), batch_length(batch)))

    def train(
        self, rows: Rows, tasks: Iterable[Task], n_tasks: int, effort: Effort
    ) -> Iterator[Any]:
        if self.train_function is None:
            raise ValueError(
                "fit needs a way to train the module: pass TorchDetector(module, train=...) or "
                "AutoencoderDetector(module). For a trained module, call calibrate(x) instead."
            )
        for task in tasks:
            module = trainable_copy(self.module, self.pinned_device)
            with private_randomness(task.seed, self.device), learning(self.device):
                data = rows.for_training(task.rows)
                if isinstance(data, Tensor):
                    data = Feeder(module, self.pinned_device, keep_integers=self.keep_integers)(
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
