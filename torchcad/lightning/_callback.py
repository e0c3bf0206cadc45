"""The callback: when to calibrate, and what to collect."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Literal, TypeAlias, cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._base.checks import check_choice, check_optional_callable, check_probability
from .._base.lightning_internals import loaders_of
from .._base.seeds import SeedSequence
from .._base.types import FilePath, Record
from .._base.warnings import warn
from .._data.loaders import check_keeps_order, is_indexed
from .._data.schema import Schema
from .._run.guard import fingerprint
from ..adapters._hooked import HookedScorer
from ..adapters._torch_scorer import ScoreFunction
from ..detector import ConformalDetector, ConformalResult
from ..detector._result import presented
from ..detector._setup import setup_of
from ..detector._state import FittedState
from ..layer import ConformalLayer
from ..layer._batch import Procedure, read_batch
from ..scoring import Estimation, resolve_estimation
from ._calibrating import (
    calibrate_on_all_ranks,
    check_same_hooks,
    hooked_of,
    on_all_ranks,
    recipe,
    score_name,
    share_buffers,
    uncalibrated_detector,
)
from ._checkpoints import best_checkpointer, load_best_weights, output_path, write_checkpoint
from ._data import Collected, in_dataset_order, warn_if_reused
from ._handoff import Handoff
from ._packages import Callback, LightningModule, Trainer

_NO_DATA = (
    "pass ConformalCallback(calibration_data), or define calibration_dataloader() on the "
    "datamodule or the module. The validation data is never used: it has chosen the model, and "
    "often holds anomalies."
)
_Result: TypeAlias = ConformalResult[Tensor]
_HANDED_OFF = ("_detector", "_result", "_checkpoint_path")


class ConformalCallback(Callback):
    """Calibrates the module after training, and selects anomalies after ``predict`` and ``test``.

    Args:
        calibration_data: Held-out normal data. By default ``calibration_dataloader()`` of the
            datamodule or the module.
        score: ``score(module, batch)`` gives one value a sample. By default the module's
            ``anomaly_score(batch)``, or else its output as a score or a reconstruction.
        estimation: From :mod:`torchcad.scoring`; ``Empirical()`` by default.
        alpha: The target false discovery rate of ``result``.
        checkpoint: ``"last"`` calibrates the final weights. ``"best"`` first loads those of
            ``ModelCheckpoint`` into the module.
        filename: Where weights and calibration are written, relative to the run's checkpoint
            folder; None writes nothing.
        seed: For random ties and the ``"mc"`` band.
    """

    def __init__(
        self,
        calibration_data: object = None,
        *,
        score: ScoreFunction | None = None,
        estimation: Estimation | None = None,
        alpha: float = 0.05,
        checkpoint: Literal["last", "best"] = "last",
        filename: FilePath | None = "calibrated.ckpt",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        check_optional_callable(score, "score")
        check_choice(checkpoint, "checkpoint", ("last", "best"))
        self.calibration_data, self.score, self.seed = calibration_data, score, seed
        self.estimation = resolve_estimation(estimation)
        self.alpha, self.checkpoint = check_probability(alpha, "alpha"), checkpoint
        self.filename = None if filename is None else os.fspath(filename)
        self._detector: ConformalDetector | None = None
        self._result: _Result | list[_Result] | None = None
        self._checkpoint_path: str | None = None
        self._datamodule: object = None
        self._restored: list[Record] = []
        self._scores: dict[int, Collected] = defaultdict(Collected)
        self._handoff = Handoff()

    @property
    def detector(self) -> ConformalDetector:
        """The calibrated detector."""
        self._receive()
        if self._detector is None:
            raise RuntimeError("the callback is not calibrated yet: run fit, test or predict first")
        return self._detector

    @property
    def result(self) -> _Result | list[_Result] | None:
        """One selection over the last predicted or tested loader; a list for several loaders."""
        self._receive()
        return self._result

    @property
    def checkpoint_path(self) -> str | None:
        """The file with weights and calibration, once it is written."""
        self._receive()
        return self._checkpoint_path

    @property
    def state_key(self) -> str:
        parts = (
            self.filename,
            score_name(self.score),
            self.estimation,
            self.alpha,
            self.checkpoint,
        )
        return f"ConformalCallback{parts!r}"

    def state_dict(self) -> Record:
        if self._detector is None:
            return {}
        state = self._detector.state_
        return {
            "layer": {name: value.cpu() for name, value in state.layer.state_dict().items()},
            "schema": asdict(state.schema),
            "recipe": recipe(self._detector, state.guard.fingerprint),
        }

    def load_state_dict(self, state_dict: Record) -> None:
        self._restored = [state_dict, *self._restored]

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: Record
    ) -> None:
        # A calibration also serves a callback with another alpha or filename, and so another key.
        states = checkpoint.get("callbacks", {})
        self._restored = [states[key] for key in states if str(key).startswith("ConformalCallback")]

    def __getstate__(self) -> Record:
        self._receive()
        return dict(vars(self))

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._receive()
        if trainer.datamodule is not None and trainer.datamodule is not self._datamodule:
            # Another datamodule may bring other calibration data, or other transfer hooks.
            has_data = self._source(pl_module, trainer.datamodule) is not None
            self._datamodule = trainer.datamodule
            self._detector = None if has_data else self._detector
        if stage != "fit":
            return
        if self._source(pl_module, self._datamodule) is None:
            raise ValueError(f"ConformalCallback has no calibration data: {_NO_DATA}")
        if self.checkpoint == "best" and not trainer.fast_dev_run:
            best_checkpointer(trainer)
        # EMA and SWA swap their weights in during their own on_train_end, so run after them.
        trainer.callbacks = sorted(
            trainer.callbacks, key=lambda x: isinstance(x, ConformalCallback)
        )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._detector, self._result, self._checkpoint_path, self._restored = None, None, None, []

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loop = trainer.fit_loop
        used = {"training": loaders_of(loop), "validation": loaders_of(loop.epoch_loop.val_loop)}
        warn_if_reused(self._data(pl_module), used)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.checkpoint == "best" and not trainer.fast_dev_run:
            load_best_weights(trainer, pl_module)
        self._ensure_calibrated(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Resuming a finished run skips on_train_end, and the module's own hook runs after ours.
        device = pl_module.device
        if self._detector is None:
            self.on_train_end(trainer, pl_module)
        else:
            self._ensure_calibrated(trainer, pl_module)
        pl_module.to(device)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate" and self._detector is not None:
            self._ensure_calibrated(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start_collecting(trainer, pl_module, trainer.test_loop)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start_collecting(trainer, pl_module, trainer.predict_loop)

    def on_predict_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        assert self._detector is not None  # the property would look for a hand-off file each batch
        scorer = cast(HookedScorer, self._detector.state_.scorer)
        self._scores[dataloader_idx].append(scorer.score_transferred(batch))

    on_test_batch_start = on_predict_batch_start

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pl_module.log_dict(self._select(trainer, trainer.test_loop), reduce_fx="max")

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _log(trainer, self._select(trainer, trainer.predict_loop))

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if trainer.is_global_zero:
            self._handoff.send({name: getattr(self, name) for name in _HANDED_OFF}, self.score)

    def _receive(self) -> None:
        for name, value in self._handoff.receive(self.score).items():
            setattr(self, name, value)

    def _source(self, module: LightningModule, datamodule: object) -> Callable[[], object] | None:
        """A function that gives the calibration data, or None."""
        if self.calibration_data is not None:
            return lambda: self.calibration_data
        hooks = (getattr(owner, "calibration_dataloader", None) for owner in (datamodule, module))
        return next(filter(None, hooks), None)

    def _data(self, module: LightningModule) -> object:
        source = self._source(module, self._datamodule)
        return source and source()

    def _ensure_calibrated(self, trainer: Trainer, module: LightningModule) -> None:
        share_buffers(trainer, module)
        detector = uncalibrated_detector(
            trainer, module, self._datamodule, self.score, self.estimation, self.seed
        )
        setup, wanted = setup_of(detector), recipe(detector, fingerprint([module]))

        def fitting(states: list[Record]) -> Record | None:
            found = next((x for x in states if x.get("recipe") == wanted), None)
            everywhere = trainer.strategy.reduce_boolean_decision(found is not None, all=True)
            return found if everywhere else None

        state = fitting([self.state_dict()])
        if state is not None and hooked_of(self.detector).module is module:
            return
        if state is None and self.calibration_data is None:
            state = fitting(self._restored)
        if state is not None:
            layer = ConformalLayer(self.estimation).to(trainer.strategy.root_device)
            layer.load_state_dict(state["layer"])
            schema, seeds = Schema(**state["schema"]), SeedSequence(setup.seed)
            detector.state_ = FittedState(setup, setup.scorer(trained=True), layer, schema, seeds)
        elif (data := self._data(module)) is not None:
            detector.state_ = calibrate_on_all_ranks(setup, trainer, data)
        else:
            raise RuntimeError(
                "the module's weights, score, precision and hooks have no matching calibration, "
                f"and there is no calibration data to recalibrate with: {_NO_DATA}"
            )
        self._detector = detector
        _log(trainer, self._metrics(trainer, calibration_size=detector.layer_.calibration.size))
        if state is None and self.filename is not None and not trainer.fast_dev_run:
            self._write(trainer, module, self.filename)

    def _peers_before(self, trainer: Trainer) -> list[ConformalCallback]:
        peers = [x for x in trainer.callbacks if isinstance(x, ConformalCallback)]
        return peers[: peers.index(self)]

    def _write(self, trainer: Trainer, module: LightningModule, filename: str) -> None:
        n_earlier = sum(peer.filename == filename for peer in self._peers_before(trainer))
        path = output_path(trainer, filename, n_earlier, self.detector.state_.guard.fingerprint)
        with on_all_ranks(trainer):
            if trainer.is_global_zero:
                write_checkpoint(
                    path, trainer, module, self.detector, {self.state_key: self.state_dict()}
                )
        self._checkpoint_path = path

    def _start_collecting(self, trainer: Trainer, module: LightningModule, loop: Any) -> None:
        self._result = None
        self._scores.clear()
        for loader, n_batches in zip(loaders_of(loop), loop.max_batches, strict=True):
            if isinstance(loader, DataLoader):
                check_keeps_order(loader)
                if is_indexed(loader) and n_batches < len(loader) and not trainer.fast_dev_run:
                    warn(f"callback.result will cover only {n_batches} of {len(loader)} batches.")
        self._ensure_calibrated(trainer, module)
        check_same_hooks(trainer, self.detector)

    def _select(self, trainer: Trainer, loop: object) -> dict[str, float]:
        state, results = self.detector.state_, []
        state.guard.check()
        for position, loader in enumerate(loaders_of(loop)):
            collected, device = self._scores.pop(position, Collected()), state.scorer.device
            if trainer.world_size > 1:
                scores = in_dataset_order(collected, loader, device)
            else:
                scores = collected.scores.result(device)
            batch = read_batch(state.layer.calibration, state.with_ties(scores))
            result = presented(state.decide(batch, Procedure(self.alpha)), lambda values: values)
            results.append(cast(_Result, result))
        self._result = results[0] if len(results) == 1 else results
        n_selected = sum(int(result.selected.sum()) for result in results)
        size = state.layer.calibration.size
        return self._metrics(trainer, calibration_size=size, n_selected=n_selected)

    def _metrics(self, trainer: Trainer, **values: int) -> dict[str, float]:
        prefix = f"conformal{len(self._peers_before(trainer)) or ''}"
        return {f"{prefix}/{name}": float(value) for name, value in values.items()}


def _log(trainer: Trainer, metrics: dict[str, float]) -> None:
    """Lightning allows no ``self.log`` once training has ended, or while predicting."""
    trainer.callback_metrics.update({name: torch.tensor(value) for name, value in metrics.items()})
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step=trainer.global_step)
        logger.save()
