"""Scoring a LightningModule as its Trainer would, also in a process that has no Trainer."""

from __future__ import annotations

import copy
import threading
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._data.batches import Batch, Column, map_columns
from .._run.modules import autocast_as
from ._detectors import ModuleDetector
from ._outputs import score_or_reconstruction
from ._torch_scorer import ScoreFunction, TorchScorer

NamedScores: TypeAlias = dict[str, ScoreFunction]

TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_DTYPES = {"16": torch.float16, "bf16": torch.bfloat16, "64": torch.float64}
_TRAINER_LOCK = threading.Lock()
_DEFAULT_DTYPE_LOCK = threading.RLock()  # torch has one default dtype for all threads


def overrides(owner: object, hook: str) -> bool:
    method = getattr(owner, hook, None)
    return method is not None and not getattr(method, "__qualname__", "").startswith("DataHooks.")


class _NamedPrecision:
    """Does for a name such as ``"bf16-mixed"`` what Lightning's precision plugin does."""

    def __init__(self, name: str, device: torch.device) -> None:
        bits, _, kind = name.partition("-")
        self.dtype, self.is_mixed, self.device = _DTYPES.get(bits), kind == "mixed", device

    def convert_input(self, batch: Batch) -> object:
        def convert(column: Column) -> Column:
            if isinstance(column, Tensor) and column.is_floating_point():
                return column.to(self.dtype)
            return column

        return batch if self.dtype is None or self.is_mixed else map_columns(convert, batch)

    @contextmanager
    def forward_context(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.is_mixed:
                stack.enter_context(autocast_as(self.device, self.dtype))
            elif self.dtype is not None:
                stack.enter_context(_DEFAULT_DTYPE_LOCK)
                stack.callback(torch.set_default_dtype, torch.get_default_dtype())
                torch.set_default_dtype(self.dtype)
            yield


class _PredictingTrainer:
    """What hooks see as ``self.trainer``, so that they skip training-time augmentation."""

    training = validating = testing = sanity_checking = evaluating = False
    predicting = True

    def __init__(self, trainer: object) -> None:
        self.own_trainer, self.n_calls = trainer, 0

    def __getattr__(self, name: str) -> object:
        return getattr(vars(self).get("own_trainer"), name)


def _trainer_of(owner: Any) -> object:
    try:
        return owner.trainer
    except RuntimeError:  # a LightningModule's answer when it has none
        return None


@contextmanager
def _predicting(owner: Any) -> Iterator[None]:
    """Of calls that overlap, the last to end gives ``owner`` its trainer back."""
    is_lightnings = hasattr(owner, "prepare_data_per_node")
    if not is_lightnings or getattr(owner, "fabric", None) is not None:
        yield
        return
    with _TRAINER_LOCK:
        if not isinstance(stand_in := _trainer_of(owner), _PredictingTrainer):
            owner.trainer = stand_in = _PredictingTrainer(stand_in)
        stand_in.n_calls += 1
    try:
        yield
    finally:
        with _TRAINER_LOCK:
            stand_in.n_calls -= 1
            if stand_in.n_calls == 0:
                owner.trainer = stand_in.own_trainer


def _anomaly_score(module: Any, batch: Batch) -> object:
    return module.anomaly_score(batch)


@dataclass(eq=False)
class HookedDetector(ModuleDetector):
    """A module with its trainer's precision, and the datamodule if that has transfer hooks."""

    score: ScoreFunction | NamedScores | None = None
    uses_anomaly_score: bool = False
    precision: str = "32-true"
    datamodule: object = None

    # The trainer's own precision plugin, while it is at hand.
    plugin: Any = field(default=None, init=False, repr=False)

    def by_name(self) -> dict[str | None, HookedDetector]:
        """One for each of several named scores, or else itself."""
        if not isinstance(self.score, dict):
            return {None: self}
        each: dict[str | None, HookedDetector] = {}
        for name, score in self.score.items():
            each[name] = copy.copy(self)
            each[name].score = score
        return each

    def _untrained(self, device: torch.device | None) -> HookedScorer:
        if self.uses_anomaly_score and not hasattr(self.module, "anomaly_score"):
            raise ValueError("the calibration is of module.anomaly_score, which this module lacks")
        score = cast("ScoreFunction | None", self.score)
        rule = _anomaly_score if self.uses_anomaly_score else score or score_or_reconstruction
        return HookedScorer(self.module, rule, self, device)


class HookedScorer(TorchScorer):
    is_transferred = False  # whether the trainer has put batches through the transfer hooks already

    def __init__(
        self,
        module: nn.Module,
        rule: ScoreFunction,
        setup: HookedDetector,
        device: torch.device | None,
    ) -> None:
        super().__init__(module, rule, None, device)
        self.setup = setup

    @property
    def has_full_precision(self) -> bool:
        return super().has_full_precision and self.setup.precision.startswith(("32", "64"))

    def _precision(self) -> _NamedPrecision:
        return self.setup.plugin or _NamedPrecision(self.setup.precision, self.device)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with _predicting(self.module), _predicting(self.setup.datamodule), super().evaluating():
            yield

    @property
    def transfer_key(self) -> Hashable:
        setup = self.setup
        return (
            None
            if self.is_transferred
            else (id(self.module), id(setup.datamodule), setup.precision)
        )

    def after_transfer(self) -> Self:
        return self.with_learned(is_transferred=True)

    def transfer(self, batch: Batch, dataloader_idx: int = 0) -> object:
        def call(hook: str, batch: object, *arguments: object) -> Batch:
            owners = (x for x in (self.setup.datamodule, self.module) if overrides(x, hook))
            owner = next(owners, self.module)
            method = getattr(owner, hook, None)
            return batch if method is None else method(batch, *arguments, dataloader_idx)

        before, transfer, after = TRANSFER_HOOKS
        # Hooks may work in place.
        batch = map_columns(lambda x: x.clone() if isinstance(x, Tensor) else x, batch)
        batch = call(before, self._precision().convert_input(batch))
        return call(after, call(transfer, batch, self.device))

    def run_model(self, batch: Batch) -> object:
        batch = self.to_model(batch if self.is_transferred else self.transfer(batch))
        with self._precision().forward_context():
            return self.rule(self.runnable, batch)

    def error_terms(self, batch: Batch) -> Tensor | None:
        batch = self.transfer(batch)
        with self._precision().forward_context():
            return super().error_terms(batch)

    def as_module(self) -> nn.Module:
        owners = (self.setup.datamodule, self.module)
        if hooks := [hook for hook in TRANSFER_HOOKS if any(overrides(x, hook) for x in owners)]:
            raise ValueError(
                f"as_module cannot hold Lightning's hooks {hooks}. Move their work into the score, "
                "or export your own module with detector.layer_ after it."
            )
        precision = _NamedPrecision(self.setup.precision, self.device)
        autocast = precision.dtype if precision.is_mixed else self.autocast
        return TorchScorer.as_module(self.with_learned(autocast=autocast))


NamedScoresScorer = HookedScorer  # in pickles of release 0.3; see lightning/_calibrations.py
