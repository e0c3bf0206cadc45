"""Carries a callback's results from spawned workers back to the process that made it."""

from __future__ import annotations

import multiprocessing
import os
import shutil
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

import torch

from ..persistence._files import write_atomically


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

    def send(self, state: dict[str, Any]) -> None:
        if self._is_worker:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            write_atomically(state, self._folder / "state")

    def receive(self) -> dict[str, Any] | None:
        path = self._folder / "state"
        if os.getpid() != self._owner or not path.exists():
            return None
        # A pickle is safe here: our own worker wrote it, to a private folder with a random name.
        state = torch.load(path, weights_only=False)
        path.unlink()
        return state


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
