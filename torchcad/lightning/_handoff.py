"""Carries a callback's results from spawned workers back to the process that made it."""

import io
import multiprocessing
import os
import pickle
import shutil
import tempfile
import uuid
import weakref
from pathlib import Path

import torch

from .._base.types import Record
from .._base.warnings import warn
from .._format.files import write_atomically


class Handoff:
    """Lightning runs no hook in the parent of ``ddp_spawn``, and drops the workers' state."""

    def __init__(self) -> None:
        self._owner = os.getpid()
        self._folder = Path(tempfile.gettempdir()) / f"torchcad-{uuid.uuid4().hex}"
        weakref.finalize(self, _remove, self._folder, self._owner)

    @property
    def _is_worker(self) -> bool:
        parent = multiprocessing.parent_process()
        return parent is not None and os.getpid() != self._owner and parent.pid == self._owner

    def send(self, state: Record, score: object) -> None:
        """``score`` may be a lambda under ``ddp_fork``, and the parent has it, so it stays here."""
        if not self._is_worker:
            return

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: object) -> str | None:
                return "score" if score is not None and value is score else None

        pickled = {}
        for name, value in state.items():
            file = io.BytesIO()
            try:
                Pickler(file).dump(value)
                pickled[name] = file.getvalue()
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                warn(
                    f"callback.{name} cannot be sent to the parent process ({error}). "
                    "Use torchcad.load(callback.checkpoint_path, module=...) there."
                )
        self._folder.mkdir(mode=0o700, exist_ok=True)
        write_atomically(pickled, self._folder / "state")

    def receive(self, score: object) -> Record:
        path = self._folder / "state"
        if os.getpid() != self._owner or not path.exists():
            return {}
        # A pickle is safe here: our own worker wrote it, to a private folder with a random name.
        pickled = torch.load(path, weights_only=False)
        path.unlink()

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, _: object) -> object:
                return score

        return {name: Unpickler(io.BytesIO(data)).load() for name, data in pickled.items()}


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
