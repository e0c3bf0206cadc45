"""Facts about a user's module, and the modes it is run in."""

import copy
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import chain

import torch
from torch import Tensor, nn

from .._base.numerics import CPU
from .._data.batches import Batch, move_batch

_MEMBER_TABLES = ("_modules", "_parameters", "_buffers")
_MODES = threading.RLock()
# For each submodule that some call needs in eval mode: how many do, and the mode that it had.
_HELD: dict[int, tuple[int, bool]] = {}
_GRADIENTS = threading.RLock()


def _tensors(module: nn.Module) -> Iterator[Tensor]:
    return chain(module.parameters(), module.buffers())


def module_device(module: nn.Module) -> torch.device | None:
    return next((tensor.device for tensor in _tensors(module)), None)


def module_dtype(module: nn.Module) -> torch.dtype | None:
    for tensors in (module.parameters, module.buffers):  # loops, which older compilers can trace
        for tensor in tensors():
            if tensor.is_floating_point():
                return tensor.dtype
    return None


def reads_tokens(module: nn.Module) -> bool:
    """Whether integer input may be indices, which must not become floats."""
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())


class Survey:
    """What a walk over a module finds. A walk can take longer than a small model's forward pass."""

    def __init__(self, module: nn.Module) -> None:
        self.module, self.parts = module, list(module.modules())
        self.tensors = list(_tensors(module))
        self.reads_tokens = reads_tokens(module)
        self._first_float = next((x for x in self.tensors if x.is_floating_point()), None)
        tables = [vars(part).get(name) for part in self.parts for name in _MEMBER_TABLES]
        # These views are live, so they show a replaced layer or weight without another walk.
        self._views = [table.values() for table in tables if isinstance(table, dict)]
        self._members = list(chain.from_iterable(self._views))
        self._ids = list(map(id, self._members)) if len(self._views) == len(tables) else None
        self.has_plain_modes = self._ids is not None and all(
            type(part).train is nn.Module.train
            and "train" not in vars(part)
            and "training" in vars(part)
            and not hasattr(part, "_orig_mod")
            for part in self.parts
        )

    def is_current(self) -> bool:
        return list(map(id, chain.from_iterable(self._views))) == self._ids

    @property
    def device(self) -> torch.device | None:
        return self.tensors[0].device if self.tensors else None

    @property
    def dtype(self) -> torch.dtype | None:
        return None if self._first_float is None else self._first_float.dtype


def _surveyed(module: nn.Module | Survey) -> Survey:
    return module if isinstance(module, Survey) else Survey(module)


class BatchMover:
    """Brings batches to a module's device and dtype, as they are when it is made."""

    def __init__(
        self,
        module: nn.Module | Survey,
        device: torch.device | None = None,
        *,
        copy: bool = True,
        keep_integers: bool = False,
    ) -> None:
        survey = _surveyed(module)
        self.device, self.dtype = survey.device or device, survey.dtype
        as_numbers = torch.int64 if survey.reads_tokens else self.dtype or torch.get_default_dtype()
        self.integers, self.copy = None if keep_integers else as_numbers, copy

    def __call__(self, batch: Batch) -> Batch:
        if type(batch) is Tensor and batch.dtype == self.dtype and batch.device == self.device:
            batch = batch.detach() if batch.requires_grad else batch
            return (
                batch.clone(memory_format=torch.contiguous_format)
                if self.copy
                else batch.contiguous()
            )
        # A module without tensors runs wherever its input is.
        first = batch[0] if isinstance(batch, list | tuple) and batch else batch
        device = self.device or (first.device if isinstance(first, Tensor) else CPU)
        return move_batch(batch, device, self.dtype, integers=self.integers, copy=self.copy)


def _set_mode(module: nn.Module, training: bool) -> None:
    if hasattr(module, "training"):  # a frozen or exported graph has one mode only
        with suppress(NotImplementedError):
            module.train(training)


class evaluating:
    """Eval mode without gradients. A submodule gets its mode back once no thread needs it."""

    def __init__(self, module: nn.Module | Survey) -> None:
        self._survey = _surveyed(module)

    def __enter__(self) -> None:
        survey = self._survey
        with _MODES:
            if survey.has_plain_modes:
                self._held = [part for part in survey.parts if part.training or id(part) in _HELD]
            else:
                self._held = [part for part in survey.parts if hasattr(part, "training")]
            is_first = bool(self._held) and id(self._held[0]) not in _HELD
            for part in self._held:
                users, mode = _HELD.get(id(part), (0, part.training))
                _HELD[id(part)] = (users + 1, mode)
            self._had_gradients = torch.is_grad_enabled()
            try:
                if survey.has_plain_modes:
                    for part in self._held:
                        part.__dict__["training"] = False
                elif is_first:
                    _set_mode(survey.module, False)
            except BaseException:
                self.__exit__()
                raise
        torch.set_grad_enabled(False)

    def __exit__(self, *error: object) -> None:
        torch.set_grad_enabled(self._had_gradients)
        if not self._held:
            return
        with _MODES:
            released = []
            for part in self._held:
                users, mode = _HELD.pop(id(part))
                if users > 1:
                    _HELD[id(part)] = (users - 1, mode)
                else:
                    released.append((part, mode))
            is_plain = self._survey.has_plain_modes
            if not is_plain and released and released[0][0] is self._held[0]:
                # train() may do more than set the flag, such as unmerging low-rank weights.
                _set_mode(self._survey.module, released[0][1])
            for part, mode in released:
                if is_plain:
                    part.__dict__["training"] = mode
                else:
                    part.training = mode


@contextmanager
def tracking_gradients(module: nn.Module) -> Iterator[None]:
    """Gradients on for a score. It finds none from training, and leaves none of its own."""
    with _GRADIENTS, torch.inference_mode(False), torch.enable_grad():
        saved = [(parameter, parameter.grad) for parameter in module.parameters()]
        try:
            module.zero_grad(set_to_none=True)
            yield
        finally:
            for parameter, gradient in saved:
                parameter.grad = gradient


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
