"""Facts about a module whose weights lie on several ranks, under FSDP2 or tensor parallelism."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial, wraps
from typing import Any, NoReturn, cast

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..distributed._collectives import is_distributed, own_rank


def _is_instance(value: object, package: str, name: str) -> bool:
    """Imports nothing: these packages are slow to load, and without them there is no instance."""
    return isinstance(value, getattr(sys.modules.get(package), name, ()))


def is_dtensor(value: object) -> bool:
    return _is_instance(value, "torch.distributed.tensor", "DTensor")


def _is_unit(module: nn.Module) -> bool:
    return _is_instance(module, "torch.distributed.fsdp", "FSDPModule")


def units_of(modules: Iterable[nn.Module]) -> list[Any]:
    """The parts that ``fully_shard`` was applied to. Each gathers its weights when it is called."""
    return [part for module in modules for part in module.modules() if _is_unit(part)]


@contextmanager
def before_gathers(units: Sequence[nn.Module], announce: Callable[[int], None]) -> Iterator[None]:
    """Call ``announce`` with a unit's number before each call in which it gathers its weights."""
    running: set[int] = set()  # these hold their weights, so a call within a call gathers nothing

    def enter(number: int, *_: object) -> None:
        if number not in running:
            announce(number)
            running.add(number)

    def leave(number: int, *_: object) -> None:
        running.discard(number)

    def announced(number: int, method: Callable[..., object]) -> Callable[..., object]:
        @wraps(method)
        def call(*args: object, **kwargs: object) -> object:
            enter(number)
            try:
                return method(*args, **kwargs)
            finally:
                leave(number)

        return call

    with ExitStack() as undo:
        for number, unit in enumerate(units):
            undo.enter_context(unit.register_forward_pre_hook(partial(enter, number), prepend=True))
            undo.enter_context(unit.register_forward_hook(partial(leave, number), always_call=True))
            # These gather without running any hook.
            own = vars(unit)
            registered = {name: value for name, value in own.items() if _is_registered(value)}
            undo.callback(own.update, registered)
            undo.callback(own.pop, "unshard", None)
            for name in (*registered, "unshard"):
                own[name] = announced(number, getattr(unit, name))
        yield


def _is_registered(value: object) -> bool:
    """Whether ``register_fsdp_forward_method`` made it. torch keeps no list of those."""

    def is_from_fsdp(function: object) -> bool:
        home = getattr(function, "__globals__", {}).get("__name__", "")
        return bool(home.startswith("torch.distributed.fsdp"))

    return inspect.isroutine(value) and is_from_fsdp(inspect.unwrap(value, stop=is_from_fsdp))


def is_sharded(modules: Iterable[nn.Module]) -> bool:
    if not is_distributed():
        return False
    parts = (part for module in modules for part in module.modules())
    return any(_is_unit(x) or any(map(is_dtensor, x.parameters(recurse=False))) for x in parts)


def raise_unsupported(purpose: str) -> NoReturn:
    raise ValueError(
        f"{purpose} cannot be used with a sharded module. That supports calibrate(x), detect, "
        "select, compute_p_values, score_samples, flag and save of a ConformalDetector. For "
        "anything else, use the plain module in one process."
    )


def refuse_sharded(modules: Iterable[nn.Module], purpose: str) -> None:
    if is_sharded(modules):
        raise_unsupported(purpose)


def _refuse_offloaded(weight: Any) -> None:
    """Batches follow the weights to the CPU, but the model would compute on the mesh's device."""
    if weight.is_cpu and (device_type := weight.device_mesh.device_type) != "cpu":
        raise ValueError(
            f"the module is sharded over {device_type} devices but keeps its weights on the CPU, "
            "as under CPUOffloadPolicy, which is not supported. Call fully_shard without "
            "offload_policy, or use the plain module in one process."
        )


def plain_type(module: nn.Module) -> type:
    """``fully_shard`` gives a module a new class, which derives from its own."""
    return type(module).__bases__[-1] if _is_unit(module) else type(module)


def reshard(modules: Iterable[nn.Module]) -> None:
    """A forward pass leaves gathered copies, maybe of another dtype, in place of some weights."""
    for unit in units_of(modules):
        unit.reshard()


def abandon_forward(modules: Iterable[nn.Module]) -> None:
    """Tell FSDP2 that a forward pass has ended halfway. Older releases of torch cannot be told."""
    for unit in units_of(modules):
        if hasattr(unit, "reset_iter_state"):
            with suppress(RuntimeError):  # only a root takes the call, and nothing public names it
                unit.reset_iter_state()


def local_part(tensor: Tensor) -> Tensor:
    return cast(Any, tensor.detach()).to_local() if is_dtensor(tensor) else tensor


def whole(tensor: Tensor) -> Tensor:
    """For a sharded tensor this is a collective."""
    if not is_dtensor(tensor):
        return tensor
    _refuse_offloaded(tensor)
    return cast(Tensor, cast(Any, tensor.detach()).full_tensor())


def gather_weights(modules: Iterable[nn.Module]) -> dict[int, Tensor]:
    """On rank 0, each sharded weight in full, by its ``id``. A device holds one at a time."""
    gathered = {}
    for module in modules:
        reshard([module])
        for tensor in filter(is_dtensor, [*module.parameters(), *module.buffers()]):
            full = whole(tensor)
            if own_rank(None) == 0:
                gathered[id(tensor)] = full.to(torch.device("cpu"), copy=True)
    return gathered


def batch_sharers(modules: Iterable[nn.Module]) -> list[int]:
    """The ranks that compute one batch together under tensor parallelism, this one among them."""
    ranks = {own_rank(None)}
    for module in modules:
        reshard([module])
        under_fsdp = {id(x) for unit in units_of([module]) for x in unit.parameters()}
        for weight in cast("Iterable[Any]", filter(is_dtensor, module.parameters())):
            _refuse_offloaded(weight)
            mesh, first = weight.device_mesh, 0
            if id(weight) in under_fsdp:
                # FSDP2's dimensions come first: perhaps one that replicates, then one that shards.
                first = 2 if weight.placements[0].is_replicate() else 1
            for dimension in range(first, mesh.ndim):
                ranks.update(dist.get_process_group_ranks(mesh.get_group(dimension)))
    return sorted(ranks)
