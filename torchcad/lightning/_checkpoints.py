"""Reading the best checkpoint, and writing the calibrated one."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import torch

from ..detector import ConformalDetector
from ..persistence._files import RECORD_KEY, write_atomically
from ..persistence._records import record_of
from ._packages import VERSION


def best_checkpointer(trainer: Any) -> Any:
    monitoring = [x for x in trainer.checkpoint_callbacks if getattr(x, "monitor", None)]
    if not monitoring:
        raise ValueError(
            "checkpoint='best' needs a ModelCheckpoint(monitor=...) among the Trainer's callbacks. "
            "Add one, or use checkpoint='last'."
        )
    return monitoring[0]


def load_best_weights(trainer: Any, module: Any) -> None:
    path = trainer.strategy.broadcast(best_checkpointer(trainer).best_model_path)
    if not path:
        raise ValueError("checkpoint='best' was asked for, but ModelCheckpoint has saved none")
    trainer.strategy.barrier()
    # This run wrote the file itself, and its hyperparameters may be any objects.
    checkpoint = trainer.strategy.load_checkpoint(path, weights_only=False)
    module.load_state_dict(checkpoint["state_dict"], strict=module.strict_loading)


def output_path(trainer: Any, filename: str, n_earlier: int) -> str:
    """Beside the run's other checkpoints. Callbacks that share a name get numbered files."""
    folder = getattr(trainer.checkpoint_callback, "dirpath", None)
    path = Path(
        folder if folder and "://" not in str(folder) else trainer.default_root_dir, filename
    )
    return str(path.with_stem(f"{path.stem}-{n_earlier}") if n_earlier else path)


def _loads_safely(value: Any) -> bool:
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer)
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except Exception:
        return False
    return True


def write_checkpoint(
    path: str, trainer: Any, module: Any, detector: ConformalDetector, callbacks: dict[str, Any]
) -> None:
    """One file that both ``torchcad.load`` and Lightning read, with the weights stored once."""
    record = record_of(detector)
    content = {
        RECORD_KEY: record,
        "state_dict": dict(
            zip(module.state_dict(), record["modules"][0]["weights"].values(), strict=True)
        ),
        "callbacks": callbacks,
        "epoch": trainer.current_epoch,
        "global_step": trainer.global_step,
        "pytorch-lightning_version": VERSION,
        "hyper_parameters": {k: v for k, v in dict(module.hparams).items() if _loads_safely(v)},
    }
    write_atomically(content, path)
