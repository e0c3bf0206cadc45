"""Facts about a user's module, and the modes it is run in."""

import copy
import operator
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from types import CellType, FunctionType, MethodType
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._base.numerics import CPU, tensor_version
from .._base.warnings import warn
from .._data.batches import Batch, move_batch
from .sharded import refuse_sharded

_MODES = threading.RLock()
# For each submodule that some call needs in eval mode: how many do, and the mode that it had.
_HELD: dict[int, tuple[int, bool]] = {}
_GRADIENTS = threading.RLock()


# A module's own parameters, buffers or submodules, by torch's name for that dict.
_table: Callable[[nn.Module, str], dict[str, Any]] = getattr


def parts_of(module: nn.Module) -> list[nn.Module]:
    """As ``module.modules()``, which can take longer than a small model's forward pass."""
    parts, seen = [module], {id(module), id(None)}
    for part in parts:
        for child in _table(part, "_modules").values():
            if id(child) not in seen:
                seen.add(id(child))
                parts.append(child)
    return parts


def tensors_of(module: nn.Module) -> list[Tensor]:
    """The parameters and the buffers, as quickly."""
    tables = [
        _table(part, name) for part in parts_of(module) for name in ("_parameters", "_buffers")
    ]
    return [tensor for table in tables if table for tensor in table.values() if tensor is not None]


def _first_tensor(module: nn.Module, table: str, *, floating: bool) -> Tensor | None:
    for tensor in _table(module, table).values():
        if tensor is not None and (tensor.is_floating_point() or not floating):
            return cast(Tensor, tensor)
    for child in _table(module, "_modules").values():
        found = None if child is None else _first_tensor(child, table, floating=floating)
        if found is not None:
            return found
    return None


def _leading_tensor(module: nn.Module, *, floating: bool) -> Tensor | None:
    """The first parameter, or else the first buffer."""
    found = _first_tensor(module, "_parameters", floating=floating)
    return _first_tensor(module, "_buffers", floating=floating) if found is None else found


def module_device(module: nn.Module) -> torch.device | None:
    return None if (first := _leading_tensor(module, floating=False)) is None else first.device


def module_dtype(module: nn.Module) -> torch.dtype | None:
    if torch.compiler.is_compiling():  # which follows torch's own methods only
        tensors = [*module.parameters(), *module.buffers()]
        dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
        return dtypes[0] if dtypes else None
    return None if (first := _leading_tensor(module, floating=True)) is None else first.dtype


def reads_tokens(module: nn.Module) -> bool:
    """Whether integer input may be indices, which must not become floats."""
    return any(isinstance(part, nn.Embedding | nn.EmbeddingBag) for part in module.modules())


def to_module(
    batch: Batch,
    module: nn.Module,
    device: torch.device | None = None,
    *,
    copy: bool = True,
    keep_integers: bool = False,
) -> Batch:
    """``batch`` on the module's device and in its dtype. ``device`` serves one without tensors."""
    device, dtype = module_device(module) or device, module_dtype(module)
    if type(batch) is Tensor and batch.dtype == dtype and batch.device == device:
        batch = batch.detach() if batch.requires_grad else batch
        return batch.clone(memory_format=torch.contiguous_format) if copy else batch.contiguous()
    first = batch[0] if isinstance(batch, list | tuple) and batch else batch
    device = device or (first.device if isinstance(first, Tensor) else CPU)
    integers = torch.int64 if reads_tokens(module) else dtype or torch.get_default_dtype()
    return move_batch(batch, device, dtype, integers=None if keep_integers else integers, copy=copy)


def _mode_is_a_flag(part: nn.Module) -> bool:
    """False if ``train()`` may do more than set it, such as unmerging low-rank weights."""
    own = vars(part)
    is_wrapper = "_orig_mod" in _table(part, "_modules")
    return (
        type(part).train is nn.Module.train
        and "training" in own
        and not ("train" in own or is_wrapper)
    )


def _call_train(module: nn.Module, training: bool) -> None:
    with suppress(NotImplementedError):  # an exported graph has one mode only
        module.train(training)


class evaluating:
    """Eval mode without gradients. A submodule gets its mode back once no thread needs it."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module

    def __enter__(self) -> None:
        self._had_gradients, parts = torch.is_grad_enabled(), parts_of(self._module)
        with _MODES:
            self._held = [x for x in parts if getattr(x, "training", False) or id(x) in _HELD]
            self._sets_flags = not self._held or all(map(_mode_is_a_flag, parts))
            if not self._sets_flags:  # train() will reach all of them
                self._held = [part for part in parts if hasattr(part, "training")]
            is_first = bool(self._held) and id(self._held[0]) not in _HELD
            for part in self._held:
                users, mode = _HELD.get(id(part), (0, part.training))
                _HELD[id(part)] = (users + 1, mode)
            try:
                if self._sets_flags:
                    for part in self._held:
                        vars(part)["training"] = False  # Module.__setattr__ is slow
                elif is_first:
                    _call_train(self._module, False)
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
            if not self._sets_flags and released and released[0][0] is self._held[0]:
                _call_train(self._module, released[0][1])
            for part, mode in released:
                if self._sets_flags:
                    vars(part)["training"] = mode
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
    refuse_sharded([module], "a call that copies the module")
    with torch.inference_mode(False):
        # deepcopy refuses tensors with a history, such as the weight that weight_norm derives.
        values = (value for part in module.modules() for value in vars(part).values())
        memo = {
            id(x): x.detach().clone() for x in values if isinstance(x, Tensor) and not x.is_leaf
        }
        twin = copy.deepcopy(module, memo).to(device)
        _rebind_functions(module, twin)
        for parameter in twin.parameters():
            if not parameter.is_leaf:  # TorchScript copies them with their history
                parameter.detach_().requires_grad_()
        return twin


def _rebind_functions(original: nn.Module, twin: nn.Module) -> None:
    """deepcopy shares functions, so ``forward = torch.compile(forward)`` would run the original."""
    copies = dict(zip(map(id, original.modules()), twin.modules(), strict=False))
    for part in twin.modules():
        for name, value in list(vars(part).items()):
            if isinstance(value, FunctionType):
                vars(part)[name] = _rebound(value, copies, ())


def _rebound(value: object, copies: dict[int, nn.Module], outer: tuple[object, ...]) -> object:
    """``value``, with the copies in place of the modules that it is, is bound to or closes over."""
    if isinstance(value, MethodType) and id(value.__self__) in copies:
        return MethodType(value.__func__, copies[id(value.__self__)])
    if not isinstance(value, FunctionType) or value in outer:
        return copies.get(id(value), value)
    cells = list(value.__closure__ or ())
    for position, cell in enumerate(cells):
        with suppress(ValueError):  # a variable that is not assigned yet
            content = _rebound(cell.cell_contents, copies, (*outer, value))
            if content is not cell.cell_contents:
                cells[position] = CellType(content)
    if all(map(operator.is_, cells, value.__closure__ or ())):
        return value
    twin = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, tuple(cells))
    twin.__kwdefaults__ = value.__kwdefaults__
    return twin


def gradient_marks(module: nn.Module) -> list[int | None]:
    """They change whenever a gradient reaches one of the module's parameters."""
    return [None if x.grad is None else tensor_version(x.grad) for x in module.parameters()]


@contextmanager
def left_untrained(module: nn.Module) -> Iterator[None]:
    """Warn if training a copy of ``module`` sends gradients to ``module`` itself."""
    before = gradient_marks(module)
    yield
    if gradient_marks(module) != before:
        warn(
            "fit trains a copy of the module, but gradients reached the original, so a part of the "
            "copy stayed untrained. Look for a function or hook that names the module by a "
            "global variable, and reach it through self or the function's argument."
        )


def current_autocast(device: torch.device) -> torch.dtype | None:
    is_on = device.type in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


def autocast_as(device: torch.device, dtype: torch.dtype | None) -> AbstractContextManager[object]:
    if current_autocast(device) == dtype:
        return nullcontext()
    return torch.autocast(device.type, dtype, enabled=dtype is not None)
