"""Module state that keeps its dtype, changes its size, and is replaced whole or not at all."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, cast

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .numerics import CPU, float64_device, has_float64
from .settings import plain
from .types import Record

STATE_VERSION = 1


def encode_json(value: object) -> Tensor:
    text = json.dumps(value, sort_keys=True, default=plain)
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def decode_json(encoded: Tensor) -> Record:
    return cast(Record, json.loads(bytes(encoded.tolist())))


def place(values: Tensor, device: torch.device) -> Tensor:
    """Move state unrounded: float64 stays on the CPU if ``device`` cannot hold it."""
    return values.to(float64_device(device) if values.dtype == torch.float64 else device)


class ExactModule(nn.Module, ABC):
    """A module whose buffers follow ``.to(device)`` but ignore every change of dtype.

    Its ``state_dict`` holds tensors only. Plain values travel as JSON in the entry ``settings``.
    """

    _home: torch.device | None = None
    # Buffers that older states lack. They are stored only when they hold something.
    _optional_buffers: tuple[str, ...] = ()

    @abstractmethod
    def _settings(self) -> Record:
        """The plain values to store beside the buffers."""

    @abstractmethod
    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        """Check ``settings``, then adopt them and ``buffers``."""

    def __setstate__(self, attributes: Record) -> None:
        super().__setstate__(attributes)  # type: ignore[no-untyped-call]
        for name in self._optional_buffers:
            self._buffers.setdefault(name, torch.empty(0, dtype=torch.float32))

    def _replace_buffers(self, buffers: Mapping[str, Tensor]) -> None:
        self._buffers.update(buffers)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for child in self.children() if recurse else ():
            child._apply(fn)  # noqa: SLF001  (torch's protocol for moving submodules)
        probe = torch.empty(0, dtype=torch.uint8, device=self._home or CPU)
        target = fn(probe).device
        for name, buffer in self._buffers.items():
            assert buffer is not None
            destination = fn(buffer.new_empty(0, dtype=torch.uint8)).device
            if buffer.dtype != torch.float64 or has_float64(target):
                self._buffers[name] = place(buffer, destination)
        if target != probe.device:
            self._home = target
        return self

    def _save_to_state_dict(self, destination: Record, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        for name in self._optional_buffers:
            if destination[prefix + name].numel() == 0:
                del destination[prefix + name]
        destination[prefix + "settings"] = encode_json(
            {"version": STATE_VERSION} | self._settings()
        )

    def _load_from_state_dict(self, state_dict: Record, prefix: str, *reports: Any) -> None:
        _, _, missing_keys, unexpected_keys, _ = reports
        names = {*self._buffers, *self._parameters, "settings"}
        given = {key[len(prefix) :].split(".")[0] for key in state_dict if key.startswith(prefix)}
        unexpected_keys.extend(prefix + name for name in sorted(given - names - set(self._modules)))
        if missing := sorted(names - given - set(self._optional_buffers)):
            missing_keys.extend(prefix + name for name in missing)
            return
        settings = decode_json(state_dict[prefix + "settings"])
        if settings["version"] > STATE_VERSION:
            raise ValueError(
                f"the state has format version {settings['version']}, and this torchcad reads up "
                f"to {STATE_VERSION}. Upgrade torchcad."
            )
        absent = torch.empty(0, dtype=torch.float32)
        buffers = {x: state_dict.get(prefix + x, absent).detach().clone() for x in self._buffers}
        if self._home is not None:
            buffers = {name: place(value, self._home) for name, value in buffers.items()}
        self._restore(settings, buffers)
        for name, parameter in self.named_parameters(recurse=False):
            parameter.data.copy_(state_dict[prefix + name])
