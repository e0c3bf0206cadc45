"""The callback: when to calibrate, and what to collect."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Literal, TypeAlias, cast

import torch
from torch import Tensor

from .._base.checks import check_choice, check_max_share, check_optional_callable, check_probability
from .._base.lightning_internals import Fetched, watch_fetches
from .._base.numerics import CPU
from .._base.types import FilePath, Record
from .._base.warnings import warn
from .._engine import setup_of
from .._format.digest import is_intact
from .._run.sharded import gather_weights, is_sharded, raise_unsupported
from ..adapters._torch_scorer import ScoreFunction
from ..detector import ConformalDetector, ConformalResult
from ..scoring import Estimation, is_classical, resolve_estimation
from ._calibrating import (
    Score,
    bound_values,
    check_same_hooks,
    left_on_its_device,
    on_all_ranks,
    present_setup,
    score_name,
    share_buffers,
)
from ._calibrations import NO_DATA, Calibrated, Calibrations
from ._checkpoints import (
    best_checkpointer,
    load_best_weights,
    output_path,
    stored_calibrations,
    write_checkpoint,
)
from ._collecting import Run
from ._data import loaders_of, warn_if_reused
from ._handoff import Handoff
from ._packages import Callback, LightningModule, Trainer

_Result: TypeAlias = ConformalResult[Tensor]
# What a spawned worker sends back, by the public name that needs it.
_HANDED_OFF = {
    "detector": "_calibrations",
    "result": "_result",
    "checkpoint_path": "_checkpoint_path",
}


class ConformalCallback(Callback):
    """Calibrates the module after training, and selects anomalies after ``predict`` and ``test``.

    The score runs under the trainer's precision and batch-transfer hooks, with ``trainer.training``
    false. To load a file whose datamodule has such hooks, pass ``datamodule=`` to ``load``. The
    callback logs ``conformal/calibration_size`` and ``conformal/n_selected``.

    It scores a few extra samples to notice a changed score. During a run it does so when a number
    or text of the module changes, and at each loader's ends. A change that is undone in between
    goes unnoticed.

    Several loaders give a list of results. So does a ``CombinedLoader``, without its repeated
    batches, unless its batches are packed as the calibration's were. Two callbacks can coexist if
    their settings differ. After ``ddp_spawn``, the detector has its own copy of the module.

    Args:
        calibration_data: Held-out normal data. By default ``calibration_dataloader()`` of the
            datamodule or the module.
        score: ``score(module, batch)`` gives one value a sample. By default the module's
            ``anomaly_score(batch)``, or else its output as a score or a reconstruction. With a
            dict of named scores, the selection uses the best of them, as :class:`torchcad.BestOf`
            does, from one forward pass.
        estimation: From :mod:`torchcad.scoring`; ``Empirical()`` by default.
        alpha: The target false discovery rate of ``result``.
        checkpoint: ``"last"`` calibrates the final weights. ``"best"`` first loads those of
            ``ModelCheckpoint`` into the module.
        filename: Where weights and calibration are written, relative to the run's checkpoint
            folder, which may be an fsspec URL; None writes nothing.
        seed: For random ties and the ``"mc"`` band.
        max_share: For ``result``, as in :meth:`torchcad.ConformalDetector.select`.
    """

    max_share: float | None = None  # older pickles lack it
    _run: Run | None = None
    _bound_values = ""

    def __init__(
        self,
        calibration_data: object = None,
        *,
        score: ScoreFunction | Mapping[str, ScoreFunction] | None = None,
        estimation: Estimation | None = None,
        alpha: float = 0.05,
        checkpoint: Literal["last", "best"] = "last",
        filename: FilePath | None = "calibrated.ckpt",
        seed: int | None = None,
        max_share: float | None = None,
    ) -> None:
        super().__init__()
        check_choice(checkpoint, "checkpoint", ("last", "best"))
        self.calibration_data, self.seed = calibration_data, seed
        self.score = _checked_score(score, estimation)
        self.estimation = resolve_estimation(estimation)
        self.alpha, self.checkpoint = check_probability(alpha, "alpha"), checkpoint
        self.max_share = check_max_share(max_share)
        self.filename = None if filename is None else os.fspath(filename)
        self._calibrations = Calibrations()
        self._result: _Result | list[_Result] | None = None
        self._checkpoint_path: str | None = None
        self._datamodule: object = None
        self._restored: list[Record] = []
        self._bound_values = bound_values(self.score)
        self._handoff = Handoff()

    @property
    def detector(self) -> ConformalDetector:
        """The calibrated detector. With named scores it is a :class:`torchcad.BestOf`."""
        self._receive()
        if self._calibrations.current is None:
            raise RuntimeError(
                "the callback is not calibrated yet, or a hook has changed the score since: run "
                "fit, test or predict first"
            )
        return cast(ConformalDetector, self._calibrations.current.detector)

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
        share = "" if self.max_share is None else f", max_share={self.max_share:g}"
        return f"ConformalCallback{parts!r}{self._bound_values}{share}"

    def state_dict(self) -> Record:
        current = self._calibrations.current
        return {} if current is None else current.state_dict()

    def load_state_dict(self, state_dict: Record) -> None:
        if not is_intact(state_dict):
            raise ValueError("state_dict is corrupt: it does not match its checksum")
        self._restored = [state_dict, *self._restored]

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: Record
    ) -> None:
        # A calibration also serves a callback with another alpha or filename, and so another key.
        self._restored = stored_calibrations(trainer, checkpoint)

    def __getstate__(self) -> Record:
        self._receive()
        return vars(self) | {"_run": None}

    def __setstate__(self, attributes: Record) -> None:
        released = attributes.pop("_detector", None)
        attributes.pop("_scores", None)
        current = released and Calibrated(setup_of(released), released, None)
        attributes.setdefault("_calibrations", Calibrations(current))
        vars(self).update(attributes)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._receive()
        if trainer.datamodule is not None and trainer.datamodule is not self._datamodule:
            # Another datamodule may bring other calibration data, or other transfer hooks.
            self._datamodule = trainer.datamodule
            if self._source(pl_module) is not None:
                self._calibrations = Calibrations()
        if stage != "fit":
            return
        if self._source(pl_module) is None:
            raise ValueError(f"ConformalCallback has no calibration data: {NO_DATA}")
        if self.checkpoint == "best" and not trainer.fast_dev_run:
            best_checkpointer(trainer)
        # EMA and SWA swap their weights in during their own on_train_end, so run after them.
        trainer.callbacks = sorted(
            trainer.callbacks, key=lambda x: isinstance(x, ConformalCallback)
        )

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._refuse_named_scores(pl_module)
        self._calibrations, self._restored = Calibrations(), []
        self._result, self._checkpoint_path = None, None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loop, source = trainer.fit_loop, self._source(pl_module)
        used = {"training": loaders_of(loop), "validation": loaders_of(loop.epoch_loop.val_loop)}
        warn_if_reused(source and source(), used)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.checkpoint == "best" and not trainer.fast_dev_run:
            load_best_weights(trainer, pl_module)
        self._calibrate(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Resuming a finished run skips on_train_end, and the module's own hook runs after ours.
        with left_on_its_device(pl_module):
            if self._calibrations.current is None:
                self.on_train_end(trainer, pl_module)
            else:
                self._calibrate(trainer, pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate" and self._calibrations.current is not None:
            self._calibrate(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start_run(trainer, pl_module, trainer.test_loop)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._start_run(trainer, pl_module, trainer.predict_loop)

    def on_predict_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if steps := cast(Run, self._run).steps:
            steps.announce()
        run = self._before_first_step(trainer, pl_module)
        if not run.takes_fetched:
            run.offer(batch, dataloader_idx)
        if steps:
            steps.begin()

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if steps := cast(Run, self._run).steps:
            steps.end()
        self._after_last_hook(trainer, pl_module).score_next()

    on_test_batch_start = on_predict_batch_start
    on_test_batch_end = on_predict_batch_end

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pl_module.log_dict(self._select(trainer, pl_module), reduce_fx="max")

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _log(trainer, self._select(trainer, pl_module))

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        run, self._run = self._run, None
        if run is not None and run.steps:
            run.steps.remove_hooks()
        if is_sharded([pl_module]):  # trying the score takes all ranks, and this one may be alone
            self._calibrations.current = None
        with suppress(Exception):  # the first error is the one to see
            self._settle(pl_module)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit" and self._calibrations.current is not None:
            try:  # the module's on_fit_end has run after ours
                self.on_fit_end(trainer, pl_module)
            except Exception as error:  # such as data that the datamodule has closed by now
                self._settle(pl_module)
                warn(f"The score changed in on_fit_end, and could not be recalibrated: {error}")
        else:
            self._settle(pl_module)
        if trainer.is_global_zero:
            state = {name: getattr(self, own) for name, own in _HANDED_OFF.items()}
            self._handoff.send(state, self.score)

    def _refuse_named_scores(self, module: LightningModule) -> None:
        if isinstance(self.score, dict) and is_sharded([module]):
            raise_unsupported("a dict of scores")

    def _receive(self) -> None:
        for name, value in self._handoff.receive(self.score).items():
            setattr(self, _HANDED_OFF[name], value)

    def _source(self, module: LightningModule) -> Callable[[], object] | None:
        """A function that gives the calibration data, or None."""
        if self.calibration_data is not None:
            return lambda: self.calibration_data
        hooks = (getattr(x, "calibration_dataloader", None) for x in (self._datamodule, module))
        return next(filter(None, hooks), None)

    def _calibrate(
        self, trainer: Trainer, module: LightningModule, *, is_final: bool = True
    ) -> Calibrated:
        """Make the calibration that of the module as it is now. Only a final one is written."""
        share_buffers(trainer, module)
        setup = present_setup(
            trainer, module, self._datamodule, self.score, self.estimation, self.seed
        )
        restored = self._restored if self.calibration_data is None else []
        previous, source = self._calibrations.current, self._source(module)
        chosen = self._calibrations.choose(trainer, setup, restored, source, warns=is_final)
        if chosen is not previous:
            _log(trainer, self._metrics(trainer, calibration_size=chosen.size))
        if is_final and chosen.needs_file and self.filename and not trainer.fast_dev_run:
            self._write(trainer, module, chosen, self.filename)
        self._checkpoint_path = chosen.path or self._checkpoint_path
        return chosen

    def _settle(self, module: LightningModule) -> None:
        with left_on_its_device(module):
            self._calibrations.settle()
        if (current := self._calibrations.current) is not None:
            self._checkpoint_path = current.path or self._checkpoint_path

    def _peers_before(self, trainer: Trainer) -> list[ConformalCallback]:
        peers = [x for x in trainer.callbacks if isinstance(x, ConformalCallback)]
        return peers[: peers.index(self)]

    def _write(
        self, trainer: Trainer, module: LightningModule, chosen: Calibrated, filename: str
    ) -> None:
        n_earlier = sum(peer.filename == filename for peer in self._peers_before(trainer))
        path = output_path(trainer, filename, n_earlier, chosen.fingerprint)
        gathered = gather_weights([module])
        with on_all_ranks(trainer):
            if trainer.is_global_zero:
                callbacks = {self.state_key: self.state_dict()}
                write_checkpoint(path, trainer, module, chosen, callbacks, gathered)
        chosen.path, chosen.needs_file = path, False

    # Lightning calls each hook of a callback before the module's, which may change the score. So
    # the calibration that counts is chosen after the first step. Two earlier attempts serve the
    # hooks and steps that use ``callback.detector``; their errors recur in the last.

    def _start_run(self, trainer: Trainer, module: LightningModule, loop: object) -> None:
        self._refuse_named_scores(module)
        self._result = None
        self._run = run = Run(trainer, loop)
        with suppress(Exception):
            self._calibrate(trainer, module, is_final=False)
        if run.step_pulls_batches:
            watch_fetches(loop, partial(self._score_pulled, trainer, module))
        elif run.takes_fetched:
            watch_fetches(loop, run.offer_fetched)

    def _before_first_step(self, trainer: Trainer, module: LightningModule) -> Run:
        run = cast(Run, self._run)
        if not run.has_started:
            run.has_started = True
            with suppress(Exception):
                self._calibrate(trainer, module, is_final=False)
        return run

    def _after_last_hook(self, trainer: Trainer, module: LightningModule) -> Run:
        run = self._before_first_step(trainer, module)  # a rank may have had no batch
        if run.calibrated is None:
            chosen = self._calibrate(trainer, module)
            check_same_hooks(trainer, chosen.setup)
            run.begin(chosen)
        return run

    def _score_pulled(self, trainer: Trainer, module: LightningModule, fetched: Fetched) -> None:
        run = self._after_last_hook(trainer, module)
        run.offer_fetched(fetched)
        run.score_next()

    def _select(self, trainer: Trainer, module: LightningModule) -> dict[str, float]:
        steps = cast(Run, self._run).steps
        while steps and steps.is_announced():  # what the ranks with a batch do, in their order
            self._before_first_step(trainer, module)
            steps.follow()
            self._after_last_hook(trainer, module).score_next()
        run, self._run = self._after_last_hook(trainer, module), None
        results = run.results(self.alpha, self.max_share)
        self._result = results[0] if len(results) == 1 else results
        run.warn_if_incomplete()
        n_selected = sum(int(result.selected.sum()) for result in results)
        size = cast(Calibrated, run.calibrated).size
        return self._metrics(trainer, calibration_size=size, n_selected=n_selected)

    def _metrics(self, trainer: Trainer, **values: int) -> dict[str, float]:
        prefix = f"conformal{len(self._peers_before(trainer)) or ''}"
        return {f"{prefix}/{name}": float(value) for name, value in values.items()}


def _checked_score(
    score: ScoreFunction | Mapping[str, ScoreFunction] | None, estimation: Estimation | None
) -> Score:
    if not isinstance(score, Mapping):
        check_optional_callable(score, "score")
        return score
    if not score or not all(isinstance(name, str) and callable(x) for name, x in score.items()):
        raise TypeError(
            f"score must be a function, or a dict from names to functions, got {score!r}"
        )
    if not is_classical(resolve_estimation(estimation)):
        raise ValueError(f"several scores need classical p-values, got estimation={estimation!r}")
    return dict(score)


def _log(trainer: Trainer, metrics: dict[str, float]) -> None:
    """Lightning allows no ``self.log`` once training has ended, or while predicting."""
    trainer.callback_metrics.update(
        {name: torch.tensor(value, device=CPU) for name, value in metrics.items()}
    )
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step=trainer.global_step)
        logger.save()
