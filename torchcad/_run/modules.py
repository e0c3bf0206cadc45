"""Facts about a user's module, and the modes it is run in."""

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import chain

import torch
from torch import Tensor, nn

from .._base.numerics import CPU
from .._base.types import Device
from .._data.batches import Batch, move_batch


def _tensors(module: nn.Module) -> Iterator[Tensor]:
    return chain(module.parameters(), module.buffers())


def module_device(module: nn.Module) -> torch.device | None:
    return next((tensor.device for tensor in _tensors(module)), None)


def module_dtype(module: nn.Module) -> torch.dtype | None:
    return next((tensor.dtype for tensor in _tensors(module) if tensor.is_floating_point()), None)


def reads_tokens(module: nn.Module) -> bool:
    """Whether integer input may be indices, which must not become floats."""
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())


def resolve_device(device: Device) -> torch.device | None:
    """The device with its index, as its tensors report it."""
    return None if device is None else torch.empty(0, dtype=torch.uint8, device=device).device


class BatchMover:
    """Brings batches to a module's device and dtype, as they are when it is made."""

    def __init__(
        self,
        module: nn.Module,
        device: torch.device | None = None,
        *,
        copy: bool = True,
        keep_integers: bool = False,
    ) -> None:
        self.device, self.dtype = module_device(module) or device, module_dtype(module)
        as_numbers = (
            torch.int64 if reads_tokens(module) else self.dtype or torch.get_default_dtype()
        )
        self.integers, self.copy = None if keep_integers else as_numbers, copy

    def __call__(self, batch: Batch) -> Batch:
        # A module without tensors runs wherever its input is.
        first = batch[0] if isinstance(batch, list | tuple) and batch else batch
        device = self.device or (first.device if isinstance(first, Tensor) else CPU)
        return move_batch(batch, device, self.dtype, integers=self.integers, copy=self.copy)


def _set_mode(module: nn.Module, training: bool) -> None:
    if hasattr(module, "training"):  # a frozen or exported graph has one mode only
        with suppress(NotImplementedError):
            module.train(training)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Eval mode without gradients. Afterwards each submodule has its own mode again."""
    modes = [(part, part.training) for part in module.modules() if hasattr(part, "training")]
    try:
        _set_mode(module, False)
        with torch.no_grad():
            yield
    finally:
        # train() may do more than set the flag, such as unmerging low-rank weights.
        _set_mode(module, bool(modes) and modes[0][1])
        for part, mode in modes:
            part.training = mode


@contextmanager
def learning(device: torch.device) -> Iterator[None]:
    """Gradients on and autocast off, whatever the caller is in."""
    with torch.inference_mode(False), torch.enable_grad(), autocast_as(device, None):
        yield


def trainable_copy(module: nn.Module, device: torch.device | None) -> nn.Module:
    with torch.inference_mode(False):
        # deepcopy refuses tensors with a history, such as the weight that weight_norm derives.
        values = (value for part in module.modules() for value in vars(part).values())
        memo = {
            id(x): x.detach().clone() for x in values if isinstance(x, Tensor) and not x.is_leaf
        }
        twin = copy.deepcopy(module, memo).to(device)
        for parameter in twin.parameters():
            if not parameter.is_leaf:  # TorchScript copies them with their history
                parameter.detach_().requires_grad_()
        return twin


def current_autocast(device: torch.device) -> torch.dtype | None:
    is_on = device.type in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


def autocast_as(device: torch.device, dtype: torch.dtype | None) -> AbstractContextManager[object]:
    if current_autocast(device) == dtype:
        return nullcontext()
    return torch.autocast(device.type, dtype, enabled=dtype is not None)
