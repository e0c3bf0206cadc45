"""A module's weights, with enough of its structure to notice that another one was supplied."""

import copy
from collections import defaultdict
from contextlib import ExitStack, suppress
from functools import reduce
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from .._base.checksum import checksum
from .._base.module import ExactModule
from .._base.types import Record
from .._run.modules import module_device
from .._run.sharded import plain_type, refuse_sharded
from .files import loads_safely

_NO_EFFECT_ON_SCORES = ("Dropout", "Identity", "Loss")
# What DataParallel, DDP and activation checkpointing call the module inside them.
_WRAPPER_NAMES = ("module", "_checkpoint_wrapped_module")


def uncompiled(module: nn.Module) -> nn.Module:
    return getattr(module, "_orig_mod", module)


def plain_name(name: str) -> str:
    return name.replace("_orig_mod.", "").replace("._orig_mod", "")


def _unwrapped_name(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in _WRAPPER_NAMES)


def with_names_of(module: nn.Module, saved: Record) -> Record:
    """``saved`` under this module's names, if only one of the two is in a wrapper such as DDP."""
    if not isinstance(module, nn.Module):
        return saved
    paths = [plain_name(x) for x, _ in uncompiled(module).named_modules(remove_duplicate=False)]
    if set(saved["weights"]) <= set(_state(module)) and set(saved["layers"]) <= set(paths):
        return saved
    innermost = {_unwrapped_name(path): path for path in paths}

    def own_path(path: str) -> str:
        return innermost.get(_unwrapped_name(path), path)

    def own_name(name: str) -> str:
        path, _, leaf = name.rpartition(".")
        return f"{own_path(path)}.{leaf}".lstrip(".")

    def renamed(entries: Record) -> Record:
        return {own_name(name): value for name, value in entries.items()}

    return saved | {
        "weights": renamed(saved["weights"]),
        "layers": {own_path(path): kind for path, kind in saved["layers"].items()},
        "lazy": [own_name(name) for name in saved.get("lazy", ())],
        "non_persistent": renamed(saved.get("non_persistent", {})),
        "attributes": {"dict": renamed(saved.get("attributes", {}).get("dict", {}))},
    }


def _layers(module: nn.Module) -> dict[str, str]:
    """torch's own leaf layers by name. The user's classes are left out, and free to be renamed."""
    return {
        plain_name(name): (getattr(part, "cls_to_become", None) or plain_type(part)).__name__
        for name, part in module.named_modules()
        if plain_type(part).__module__.startswith("torch.nn.")
        and next(part.children(), None) is None
        and not any(word in plain_type(part).__name__ for word in _NO_EFFECT_ON_SCORES)
    }


def shares_weights(module: nn.Module, other: nn.Module) -> bool:
    first, second = ({id(x) for x in (*m.parameters(), *m.buffers())} for m in (module, other))
    return not first.isdisjoint(second)


def _buffers(module: nn.Module) -> dict[str, Tensor]:
    """By name, but for those of torchcad's own modules, which restore themselves."""
    exact = _exact_prefixes(module)
    named = module.named_buffers(remove_duplicate=False)
    return {plain_name(x): value for x, value in named if not plain_name(x).startswith(exact)}


def _exact_prefixes(module: nn.Module) -> tuple[str, ...]:
    parts = module.named_modules(remove_duplicate=False)
    return tuple(plain_name(x and f"{x}.") for x, part in parts if isinstance(part, ExactModule))


def _state(module: nn.Module) -> Record:
    return {plain_name(name): x for name, x in module.state_dict(keep_vars=True).items()}


def _owner(module: nn.Module, name: str) -> tuple[nn.Module, str]:
    *path, own_name = name.split(".")  # scripted modules have no get_submodule
    return uncompiled(reduce(getattr, path, module)), own_name


def describe_module(module: nn.Module, gathered: dict[int, Tensor] | None = None) -> Record:
    """``gathered`` has the full values of sharded weights, by their ``id``."""
    copies = dict(gathered or {})  # tied weights are stored once

    def stored(name: str, value: object) -> object:
        if not isinstance(value, Tensor):
            if not loads_safely(value):
                raise TypeError(
                    f"the module's {name} must be tensors and plain values, so that loading runs "
                    f"no code, got {type(value).__name__}"
                )
            return copy.deepcopy(value)
        if id(value) not in copies:
            copies[id(value)] = value.detach().to("cpu", copy=True)
        return copies[id(value)]

    state = _state(module)
    lazy = [name for name, value in state.items() if nn.parameter.is_lazy(value)]
    return {
        "weights": {name: stored(name, x) for name, x in state.items() if name not in lazy},
        "layers": _layers(module),
        "lazy": lazy,
        "non_persistent": {
            name: stored(name, x) for name, x in _buffers(module).items() if name not in state
        },
    }


def _is_unset(module: nn.Module, name: str) -> bool:
    """Whether ``name`` waits, as None, for a tensor that training gives it."""
    with suppress(AttributeError):
        owner, own_name = _owner(module, name)
        if getattr(owner, own_name) is None:
            return own_name in vars(owner)["_buffers"]  # torch lists no buffer that is None
    return False


def check_matches(module: nn.Module, saved: Record, keyword: str) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"{keyword} must be a torch.nn.Module, got {type(module).__name__}")
    refuse_sharded([module], "load")
    own, weights, layers = _state(module), saved["weights"], _layers(module)
    exact = _exact_prefixes(module)
    optional = {x for x in own.keys() ^ weights.keys() if x.startswith(exact)}
    optional = {x for x in optional if f"{x.rpartition('.')[0]}.settings".lstrip(".") in weights}
    optional |= set(saved.get("lazy", ()))
    lacking = [name for name in weights if name not in own and name not in optional]
    faults = [f"it lacks {name}" for name in lacking if not _is_unset(module, name)]
    faults += [f"it has an extra {x}" for x in own if x not in weights and x not in optional]
    empty = {name for name, value in _buffers(module).items() if _is_empty(value)}
    faults += [
        f"{name} has shape {tuple(value.shape)}, not {tuple(weights[name].shape)}"
        for name, value in own.items()
        if name in weights and not name.startswith(exact) and name not in empty
        if _is_sized(value) and value.shape != weights[name].shape
    ]
    faults += [
        f"layer {name!r} is {layers.get(name)}, not {saved['layers'].get(name)}"
        for name in sorted(layers.keys() | saved["layers"].keys())
        if layers.get(name) != saved["layers"].get(name)
    ]
    faults += _wrong_ties(own, weights)
    if faults:
        raise ValueError(f"{keyword} does not match the saved module: {'; '.join(faults[:4])}")


def _wrong_ties(own: Record, weights: Record) -> list[str]:
    """Of two tied weights that were saved apart, the second would overwrite the first."""
    first: dict[int, str] = {}
    named = [name for name in own if name in weights and isinstance(own[name], Tensor)]
    pairs = [(name, first.setdefault(id(own[name]), name)) for name in named]
    return [
        f"it ties {name} to {other}, which were saved with other values"
        for name, other in pairs
        if weights[name] is not weights[other]
        and checksum([weights[name]]) != checksum([weights[other]])
    ]


def _is_sized(value: object) -> bool:
    return isinstance(value, Tensor) and not nn.parameter.is_lazy(value)


def _is_empty(value: Tensor) -> bool:
    return _is_sized(value) and value.numel() == 0


def load_weights(module: nn.Module, saved: Record) -> None:
    """Load in the saved dtypes: any other would give scores that were not calibrated."""
    _load_buffers(module, saved)
    own = module.state_dict(keep_vars=True)
    names = {plain_name(name): name for name in own}
    weights = copy.copy(own)  # with the layers' versions, which decide how they read their keys
    weights.clear()
    weights.update({names.get(name, name): value for name, value in saved["weights"].items()})
    exact = _exact_prefixes(module)
    with torch.no_grad():
        for name, value in own.items():
            is_cast = _is_sized(value) and not plain_name(name).startswith(exact)
            if is_cast and name in weights and value.dtype != weights[name].dtype:
                value.data = value.data.to(weights[name].dtype)
    module.load_state_dict(weights, strict=not saved.get("lazy"))
    _separate_views(module, weights)


def _separate_views(module: nn.Module, weights: Record) -> None:
    """Parameters that share memory lose that in a copy, and so may have been trained apart."""
    sharing = defaultdict(list)
    for name, value in module.named_parameters():
        if name in weights and type(value) is nn.Parameter and value.layout == torch.strided:
            sharing[value.untyped_storage().data_ptr()].append((value, weights[name]))
    for value, saved in (pair for pairs in sharing.values() if len(pairs) > 1 for pair in pairs):
        if checksum([value]) != checksum([saved]):
            value.data = saved.to(value.device, copy=True)


def _load_buffers(module: nn.Module, saved: Record) -> None:
    """Those that ``load_state_dict`` would not take: unset, of another size, or not persistent."""
    own, state, loose = _buffers(module), _state(module), saved.get("non_persistent", {})
    device = module_device(module)
    for name, value in (saved["weights"] | loose).items():
        if name in own:
            is_due = _is_sized(own[name]) and (name in loose or own[name].shape != value.shape)
        else:
            is_due = name not in state and _is_unset(module, name)
        if is_due:
            target = own[name].device if name in own else device
            setattr(*_owner(module, name), value.to(target, copy=True))
    for name in own.keys() & state.keys() - saved["weights"].keys() - set(saved.get("lazy", ())):
        setattr(*_owner(module, name), None)  # only when a failed load is undone


def plain_attributes(module: nn.Module, template: nn.Module | None) -> Record:
    """Outside the ``state_dict``: tensors, arrays, and numbers that differ from ``template``."""
    found = {}
    for path, part in module.named_modules():
        for own_name, value in vars(part).items():
            name = plain_name(f"{path}.{own_name}".lstrip("."))
            is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
            is_number = isinstance(value, int | float | np.number) and own_name != "training"
            is_learned = is_number and template is not None
            is_learned = is_learned and repr(value) != repr(_attribute(template, name))
            if is_array or is_learned or type(value) is Tensor:
                found[name] = value
    return found


def _attribute(module: nn.Module | None, name: str) -> object:
    try:
        owner, own_name = _owner(cast(nn.Module, module), name)
    except AttributeError:
        return None
    return vars(owner).get(own_name) if isinstance(owner, nn.Module) else None


def set_attributes(module: nn.Module, attributes: Record, undo: ExitStack) -> None:
    for name, value in attributes.items():
        owner, own_name = _owner(module, name)
        own, before = vars(owner), vars(owner).get(own_name)
        if own_name in own:
            undo.callback(own.__setitem__, own_name, before)
        else:
            undo.callback(own.pop, own_name)
        if isinstance(value, Tensor):
            value = value.to(before.device if isinstance(before, Tensor) else module_device(module))
        own[own_name] = value
