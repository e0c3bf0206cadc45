"""Random draws that stay apart from torch's global generator, and so from other threads."""

import os
import threading
from functools import cache
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from typing_extensions import Self

from .numerics import CPU
from .seeds import seeded
from .types import Device

# torch keeps one flag for all threads' dispatch modes, which overlapping ones would leave set.
_ONE_AT_A_TIME = threading.RLock()
_ACTIVE = threading.local()
ACCELERATORS = ("cuda", "mps", "xpu")


class OwnGenerator(TorchDispatchMode):
    """Inside it, this thread's torch calls draw what they would after ``manual_seed(seed)``.

    It can be entered again to go on with the same stream. Each torch call costs some microseconds
    more, so it should cover only code that may draw.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.seed, self.has_drawn = seed, False
        self._generators: dict[torch.device, torch.Generator] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first draw would import the compiler, which takes seconds

    def __enter__(self) -> Self:
        _ONE_AT_A_TIME.acquire()
        vars(_ACTIVE).setdefault("modes", []).append(self)
        self._global_seed = torch.initial_seed()
        super().__enter__()  # type: ignore[no-untyped-call]
        return self

    def __exit__(self, *error: object) -> None:
        try:
            super().__exit__(*error)  # type: ignore[no-untyped-call]
        finally:
            _ACTIVE.modes.pop()
            _ONE_AT_A_TIME.release()

    def __torch_dispatch__(
        self, func: Any, types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if (
            torch.Tag.nondeterministic_seeded not in func.tags
            or kwargs.get("generator") is not None
        ):
            return func(*args, **kwargs)
        if torch.initial_seed() != self._global_seed:  # the code inside has chosen its own seed
            self.has_drawn = True
            return func(*args, **kwargs)
        with self:  # dropout, for one, is made of an operation that takes a generator
            if (composed := func.decompose(*args, **kwargs)) is not NotImplemented:
                return composed
        # A loader draws one integer at its start, whether or not anything in it is random.
        self.has_drawn |= not (func is torch.ops.aten.random_.default and args[0].dim() == 0)
        first = next((x.device for x in args if isinstance(x, Tensor)), CPU)
        device = resolve_device(kwargs.get("device") or first) or CPU
        if device not in self._generators:
            self._generators[device] = seeded(self.seed, device)
        if (overload := _taking_generator(func)) is not None:
            return overload(*args, **kwargs | {"generator": self._generators[device]})
        # The few that take none, such as an accelerator's fused dropout, borrow the global one.
        before = global_state(device)
        try:
            set_global_state(self._generators[device].get_state(), device)
            return func(*args, **kwargs)
        finally:
            self._generators[device].set_state(global_state(device))
            set_global_state(before, device)


@cache
def _taking_generator(func: Any) -> Any:
    """The overload that differs from ``func`` only by having a generator argument."""

    def arguments(overload: Any) -> list[tuple[str, str]]:
        return [(x.name, str(x.type)) for x in overload._schema.arguments]  # noqa: SLF001

    wanted = [x for x in arguments(func) if x[0] != "generator"]
    for overload in (getattr(func.overloadpacket, x) for x in func.overloadpacket.overloads()):
        own = arguments(overload)
        if len(own) > len(wanted) and [x for x in own if x[0] != "generator"] == wanted:
            return overload
    return None


def global_state(device: torch.device) -> Tensor:
    if device.type in ACCELERATORS:
        return cast(Tensor, getattr(torch, device.type).get_rng_state(device))
    return torch.get_rng_state()


def set_global_state(state: Tensor, device: torch.device) -> None:
    if device.type in ACCELERATORS:
        getattr(torch, device.type).set_rng_state(state, device)
    else:
        torch.set_rng_state(state)


def _leave_in_child() -> None:
    """A loader's forked worker has a seed of its own, and must not wait for its parent's lock."""
    global _ONE_AT_A_TIME
    for mode in reversed(getattr(_ACTIVE, "modes", [])):
        TorchDispatchMode.__exit__(mode, None, None, None)
    _ONE_AT_A_TIME, _ACTIVE.modes = threading.RLock(), []


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_in_child)


def resolve_device(device: Device) -> torch.device | None:
    """The device with its index, as its tensors report it."""
    return None if device is None else torch.empty(0, dtype=torch.uint8, device=device).device
