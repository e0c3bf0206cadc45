"""Reading the best checkpoint, and writing the calibrated one."""

import copy
import os
import posixpath
from typing import Any

import torch

from .._base.lightning_internals import hparams_name
from .._base.settings import plain
from .._base.types import Record
from .._base.warnings import warn
from .._format import storage
from .._format.digest import is_intact
from .._format.files import RECORD_KEY, check_archive, loads_safely, read_file, write_record
from .._format.modules import plain_name
from .._run.sharded import is_sharded
from ..detector._records import checkpoint_record
from ._calibrating import hooked_of
from ._calibrations import Calibrated
from ._packages import VERSION, LightningModule, Trainer


def best_checkpointer(trainer: Trainer) -> Any:
    monitoring = [x for x in trainer.checkpoint_callbacks if getattr(x, "monitor", None)]
    if not monitoring:
        raise ValueError(
            "checkpoint='best' needs a ModelCheckpoint(monitor=...) among the Trainer's callbacks. "
            "Add one, or use checkpoint='last'."
        )
    return monitoring[0]


def load_best_weights(trainer: Trainer, module: LightningModule) -> None:
    path = trainer.strategy.broadcast(best_checkpointer(trainer).best_model_path)
    if not path:
        raise ValueError("checkpoint='best' was asked for, but ModelCheckpoint has saved none")
    trainer.strategy.barrier()
    # This run wrote the file itself, and its hyperparameters may be any objects.
    checkpoint = trainer.strategy.load_checkpoint(path, weights_only=False)
    # The same steps as for ckpt_path="best".
    module.on_load_checkpoint(checkpoint)
    if not is_sharded([module]):  # whose strategy has loaded the weights in place
        module.load_state_dict(checkpoint["state_dict"], strict=module.strict_loading)
    if (key := type(trainer.datamodule).__qualname__) in checkpoint:
        trainer.datamodule.load_state_dict(checkpoint[key])


def stored_calibrations(trainer: Trainer, checkpoint: Record) -> list[Record]:
    """The states of all our callbacks in a checkpoint that Lightning has read without a check."""
    callbacks = checkpoint.get("callbacks", {})
    states = [callbacks[key] for key in callbacks if str(key).startswith("ConformalCallback")]
    path = trainer.ckpt_path
    is_training = trainer.state.fn == "fit" and trainer.strategy.lightning_restore_optimizer
    if is_training and RECORD_KEY in checkpoint and "optimizer_states" not in checkpoint:
        raise ValueError(
            f"{path} holds the calibrated weights but no optimizer state, so training cannot "
            "resume from it. Pass one of Lightning's own checkpoints as ckpt_path, such as "
            "trainer.checkpoint_callback.best_model_path."
        )
    if RECORD_KEY in checkpoint and path and storage.is_file(path):
        # From the file, since the module's own hook has been free to change what was read.
        read_file(path)
    elif states and path and storage.is_file(path):
        check_archive(path)
    if not all(map(is_intact, states)):
        raise ValueError(f"{path} is corrupt: its calibration does not match its checksum")
    return states


def output_path(trainer: Trainer, filename: str, n_earlier: int, fingerprint: int) -> str:
    """Beside the run's other checkpoints. Callbacks that share a name get numbered files."""
    folder = getattr(trainer.checkpoint_callback, "dirpath", None)
    folder = os.fspath(folder or trainer.default_root_dir)
    join = posixpath.join if storage.is_url(folder) else os.path.join
    path = filename if "://" in filename else join(folder, filename)
    stem, suffix = os.path.splitext(path if storage.is_url(path) else storage.local_path(path))
    stem += f"-{n_earlier}" if n_earlier else ""
    # Only training may replace the file: it can be the one copy of the trained weights.
    if trainer.state.fn != "fit" and storage.is_file(stem + suffix):
        stem += f"-{fingerprint % 16**8:08x}"
    return str(trainer.strategy.broadcast(stem + suffix))


def _safe_entries(entries: Record) -> Record:
    entries = {
        name: value if torch.is_tensor(value) else plain(value) for name, value in entries.items()
    }
    if dropped := [name for name, value in entries.items() if not loads_safely(value)]:
        warn(
            f"The calibrated checkpoint leaves out {dropped}, since loading them would run code. "
            "Give them to the module yourself when you load it."
        )
    return {name: value for name, value in entries.items() if name not in dropped}


def write_checkpoint(
    path: str,
    trainer: Trainer,
    module: LightningModule,
    calibrated: Calibrated,
    callbacks: Record,
    gathered: dict[int, torch.Tensor],
) -> None:
    """One file that both ``torchcad.load`` and Lightning read, with the weights stored once."""
    record = checkpoint_record(calibrated.detector, calibrated.signature or {}, gathered)
    weights = record["modules"][0]["weights"]
    content: Record = {
        "state_dict": copy.copy(own := module.state_dict()),
        "callbacks": callbacks,
        "epoch": trainer.current_epoch,
        "global_step": trainer.global_step,
        "pytorch-lightning_version": VERSION,
        "hyper_parameters": _safe_entries(dict(module.hparams)),
    }
    content["state_dict"].update(
        {x: weights[plain_name(x)] for x in own if plain_name(x) in weights}
    )
    if name := hparams_name(module):
        content["hparams_name"] = name
    # The module, and a datamodule whose hooks the score passes through, may have more state.
    extended = content | {"state_dict": dict(content["state_dict"]), "optimizer_states": []}
    datamodule: Any = hooked_of(calibrated.setup).datamodule
    if datamodule is not None and (state := datamodule.state_dict()):
        extended[type(datamodule).__qualname__] = state
    module.on_save_checkpoint(extended)
    added = [name for name in extended if name not in (*content, "optimizer_states")]
    if extended["state_dict"].keys() - content["state_dict"].keys():
        added.append("state_dict")  # on_load_checkpoint will look for what was renamed or added
    write_record(record, path, content | _safe_entries({name: extended[name] for name in added}))
