"""Seeding the global generators for a while, for user code that draws from them."""

import os
import random
import threading
from contextlib import ExitStack
from typing import Any, Literal, cast

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from .numerics import CPU
from .seeds import seeded

Source = Literal["torch", "host"]  # "host" stands for NumPy's and Python's generators

_ACCELERATORS = ("cuda", "mps", "xpu")
_LOCK = threading.RLock()


class BorrowedGenerators:
    """A context in which the global generators start from ``seed``. They are restored after it.

    Without a seed it does nothing. While it lasts, other threads' own draws are disturbed.

    Args:
        exclusive: Make other seeded calls wait. Training must not, since it may wait for threads.
    """

    def __init__(self, seed: int | None, device: torch.device, *, exclusive: bool = True) -> None:
        self._seed, self._device, self._is_exclusive = seed, device, exclusive
        self._undo: ExitStack | None = None
        self._is_needed = False

    def __enter__(self) -> Self:
        if self._seed is not None:
            with ExitStack() as undo:
                self._borrow(self._seed, undo)
                self._start = generator_states(self._device)
                self._undo = undo.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        if self._undo is not None:
            undo, self._undo = self._undo, None
            undo.close()

    def give_back_if_unused(self) -> None:
        """Call it after the first step of some work. One that has not drawn yet never will."""
        if self._undo is None or self._is_needed:
            return
        now, (first, *others) = generator_states(self._device), self._start["torch"]
        # A DataLoader draws one integer at its start, whether or not anything in it is random.
        generator = torch.Generator().set_state(first)
        torch.empty((), dtype=torch.int64, device=CPU).random_(generator=generator)
        after_a_loader = self._start | {"torch": [generator.get_state(), *others]}
        self._is_needed = all(moved_since(then, now) for then in (self._start, after_a_loader))
        if not self._is_needed:
            self.__exit__()

    def _borrow(self, seed: int, undo: ExitStack) -> None:
        device = self._device
        if self._is_exclusive:
            undo.enter_context(_LOCK)
        if device.type in _ACCELERATORS:
            # A model's own torch.manual_seed reaches every device, so all of theirs are restored.
            backend = getattr(torch, device.type)
            indices = range(backend.device_count())
            undo.enter_context(torch.random.fork_rng(indices, device_type=device.type))
            backend.set_rng_state(seeded(seed, device).get_state(), device)
        else:
            undo.enter_context(torch.random.fork_rng([], device_type="cpu"))
        torch.default_generator.manual_seed(seed)
        undo.callback(np.random.set_state, np.random.get_state())
        undo.callback(random.setstate, random.getstate())
        np.random.seed(seed % 2**32)
        random.seed(seed)


def generator_states(device: torch.device) -> dict[Source, Any]:
    torch_states = [torch.get_rng_state()]
    if device.type in _ACCELERATORS:
        torch_states.append(cast(Tensor, getattr(torch, device.type).get_rng_state(device)))
    _, keys, *position = cast("tuple[Any, ...]", np.random.get_state())
    return {"torch": torch_states, "host": (keys.tobytes(), position, random.getstate())}


def moved_since(then: dict[Source, Any], now: dict[Source, Any]) -> tuple[Source, ...]:
    moved: dict[Source, bool] = {
        "torch": not all(map(torch.equal, then["torch"], now["torch"])),
        "host": then["host"] != now["host"],
    }
    return tuple(source for source in moved if moved[source])


def _unlock_in_child() -> None:
    """A loader's forked worker must not wait for a thread of its parent."""
    global _LOCK
    _LOCK = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_in_child)
