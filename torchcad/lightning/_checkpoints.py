"""Reading the best checkpoint, and writing the calibrated one."""

from pathlib import Path
from typing import Any

import torch

from .._base.settings import plain
from .._base.types import Record
from .._base.warnings import warn
from .._format.files import RECORD_KEY, loads_safely, write_atomically
from ..detector import ConformalDetector
from ..detector._detector import options_of
from ..detector._records import record_of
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
    module.load_state_dict(checkpoint["state_dict"], strict=module.strict_loading)


def output_path(trainer: Trainer, filename: str, n_earlier: int, fingerprint: int) -> str:
    """Beside the run's other checkpoints. Callbacks that share a name get numbered files."""
    folder = getattr(trainer.checkpoint_callback, "dirpath", None)
    path = Path(
        folder if folder and "://" not in str(folder) else trainer.default_root_dir, filename
    )
    path = path.with_stem(f"{path.stem}-{n_earlier}") if n_earlier else path
    # Only training may replace the file: it can be the one copy of the trained weights.
    if trainer.state.fn != "fit" and path.exists():
        path = path.with_stem(f"{path.stem}-{fingerprint % 16**8:08x}")
    return str(trainer.strategy.broadcast(str(path)))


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
    detector: ConformalDetector,
    callbacks: Record,
) -> None:
    """One file that both ``torchcad.load`` and Lightning read, with the weights stored once."""
    record = record_of(detector.state_, options_of(detector))
    content: Record = {
        RECORD_KEY: record,
        "state_dict": dict(
            zip(module.state_dict(), record["modules"][0]["weights"].values(), strict=True)
        ),
        "callbacks": callbacks,
        "epoch": trainer.current_epoch,
        "global_step": trainer.global_step,
        "pytorch-lightning_version": VERSION,
        "hyper_parameters": _safe_entries(dict(module.hparams)),
    }
    if name := getattr(module, "_hparams_name", None):
        content["hparams_name"] = name
    # The module may keep state of its own in the checkpoint.
    extended = content | {"state_dict": dict(content["state_dict"]), "optimizer_states": []}
    module.on_save_checkpoint(extended)
    added = extended.keys() - content.keys() - {"optimizer_states"}
    write_atomically(content | _safe_entries({name: extended[name] for name in added}), path)
