"""A module's weights, with enough of its structure to notice that another one was supplied."""

import torch
from torch import Tensor, nn

from .._base.module import ExactModule
from .._base.types import Record
from .files import loads_safely

_NO_EFFECT_ON_SCORES = ("Dropout", "Identity", "Loss")


def uncompiled(module: nn.Module) -> nn.Module:
    return getattr(module, "_orig_mod", module)


def _plain_name(name: str) -> str:
    return name.replace("_orig_mod.", "").replace("._orig_mod", "")


def _layers(module: nn.Module) -> dict[str, str]:
    """torch's own leaf layers by name. The user's classes are left out, and free to be renamed."""
    return {
        _plain_name(name): (getattr(part, "cls_to_become", None) or type(part)).__name__
        for name, part in module.named_modules()
        if type(part).__module__.startswith("torch.nn.")
        and next(part.children(), None) is None
        and not any(word in type(part).__name__ for word in _NO_EFFECT_ON_SCORES)
    }


def describe_module(module: nn.Module) -> Record:
    weights = {
        _plain_name(name): value.to("cpu", copy=True) if isinstance(value, Tensor) else value
        for name, value in module.state_dict().items()
    }
    for name, value in weights.items():
        if not isinstance(value, Tensor) and not loads_safely(value):
            raise TypeError(
                f"the module's {name} must be tensors and plain values, so that loading runs no "
                f"code, got {type(value).__name__}"
            )
    return {"weights": weights, "layers": _layers(module)}


def check_matches(module: nn.Module, saved: Record, keyword: str) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"{keyword} must be a torch.nn.Module, got {type(module).__name__}")
    own = {_plain_name(name): value for name, value in module.state_dict().items()}
    weights, layers = saved["weights"], _layers(module)
    resizable = tuple(
        f"{name}." for name, part in module.named_modules() if isinstance(part, ExactModule)
    )
    optional = {x for x in own.keys() ^ weights.keys() if x.startswith(resizable)}
    optional = {x for x in optional if f"{x.rpartition('.')[0]}.settings" in weights}
    faults = [f"it lacks {name}" for name in weights if name not in own and name not in optional]
    faults += [f"it has an extra {x}" for x in own if x not in weights and x not in optional]
    faults += [
        f"{name} has shape {tuple(value.shape)}, not {tuple(weights[name].shape)}"
        for name, value in own.items()
        if name in weights and not name.startswith(resizable) and _is_sized(value)
        if value.shape != weights[name].shape
    ]
    faults += [
        f"layer {name!r} is {layers.get(name)}, not {saved['layers'].get(name)}"
        for name in sorted(layers.keys() | saved["layers"].keys())
        if layers.get(name) != saved["layers"].get(name)
    ]
    if faults:
        raise ValueError(f"{keyword} does not match the saved module: {'; '.join(faults[:4])}")


def _is_sized(value: object) -> bool:
    return isinstance(value, Tensor) and not nn.parameter.is_lazy(value)


def load_weights(module: nn.Module, saved: Record) -> None:
    """Load in the saved dtypes: any other would give scores that were not calibrated."""
    own = module.state_dict(keep_vars=True)
    names = {_plain_name(name): name for name in own}
    weights = {names.get(name, name): value for name, value in saved["weights"].items()}
    with torch.no_grad():
        for name, value in own.items():
            if _is_sized(value) and name in weights and value.dtype != weights[name].dtype:
                value.data = value.data.to(weights[name].dtype)
    module.load_state_dict(weights)
