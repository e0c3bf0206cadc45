"""One forward pass of a network for several scores."""

import threading
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only
from torch.utils.hooks import RemovableHandle

from .._base.numerics import tensor_version
from .._data.batches import Batch, map_columns
from .._data.masks import MASK
from ._outputs import embedding_in


class _Call(NamedTuple):
    names: object  # the arguments, with a name in place of each tensor of the batch
    arguments: object
    output: object
    layers: dict[str, Tensor]


class _Turn:
    """What the score that now runs has done, for a module and all its parts."""

    def __init__(self) -> None:
        self.begin()

    def begin(self) -> None:
        self.served: set[int] = set()
        self.next_hook = RemovableHandle.next_id

    @property
    def has_hooks(self) -> bool:
        """A hook of the score's own needs a real forward pass."""
        return self.next_hook != RemovableHandle.next_id


class SharedModule:
    """Stands in for a module in score functions, for one batch.

    A call that another score has made is not run again. One that a score repeats is, since it may
    draw random numbers.

    Args:
        layers: The layers whose embeddings any of the scores needs.
    """

    def __init__(
        self, module: nn.Module, layers: Collection[str] = (), turn: _Turn | None = None
    ) -> None:
        self._shared_module, self._shared_layers = module, layers
        self._shared_turn = turn or _Turn()
        self._shared_calls: list[_Call] = []
        self._shared_parts: dict[int, SharedModule] = {}
        self._shared_columns: dict[int, tuple[Tensor, str, int]] = {}

    def begin_next_score(self, batch: Batch) -> None:
        """While a score leaves its copy of the batch as it is, comparing that takes no sync."""
        self._shared_turn.begin()
        columns: list[object] = []
        map_columns(columns.append, batch)
        for position, column in enumerate(columns):
            if isinstance(column, Tensor) and not column.is_inference():  # that has no version
                entry = column, f"column {position} as {column.dtype}", tensor_version(column)
                self._shared_columns[id(column)] = entry

    def _shared_identity(self, argument: Tensor) -> object:
        _, name, version = self._shared_columns.get(id(argument), (None, None, None))
        return name if version == tensor_version(argument) else object()  # which equals nothing

    def __call__(self, *args: object, **kwargs: object) -> Any:
        # With gradients, each score needs a graph of its own.
        if torch.is_grad_enabled() or self._shared_turn.has_hooks:
            return self._shared_module(*args, **kwargs)
        return _copied(self._shared_call(args, kwargs).output)

    def embedding_of_layer(self, layer: str, /, *args: object, **kwargs: object) -> Tensor:
        return found_layer(self._shared_call(args, kwargs).layers, layer)

    def _shared_call(self, args: tuple[object, ...], kwargs: dict[str, object]) -> _Call:
        given = (args, sorted(kwargs.items()))  # the order of keywords makes no other call
        names = tree_map_only(Tensor, self._shared_identity, given)
        turn = self._shared_turn
        for call in (x for x in self._shared_calls if id(x) not in turn.served):
            if _are_equal(call.names, names) or _are_equal(call.arguments, given):
                turn.served.add(id(call))
                return call
        arguments = _copied(given)  # the module may work in place
        with recording(self._shared_module, self._shared_layers, kwargs.get(MASK)) as layers:
            output = self._shared_module(*args, **kwargs)
        self._shared_calls.append(call := _Call(names, arguments, output, layers))
        turn.served.add(id(call))
        turn.next_hook = RemovableHandle.next_id  # the hooks of the recording are not the score's
        return call

    def _shared_part(self, value: object) -> object:
        if not isinstance(value, nn.Module):
            return value
        return self._shared_parts.setdefault(id(value), SharedModule(value, (), self._shared_turn))

    def __getattr__(self, name: str) -> object:
        if name == "forward":
            return self
        return self._shared_part(getattr(self._shared_module, name))

    def __getitem__(self, key: object) -> object:
        module: Any = self._shared_module
        return self._shared_part(module[key])

    def __iter__(self) -> Iterator[object]:
        module: Any = self._shared_module
        return map(self._shared_part, module)

    def __len__(self) -> int:
        module: Any = self._shared_module
        return len(module)

    def __bool__(self) -> bool:
        return True

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._shared_module)  # for a score's isinstance


def _copied(values: object) -> object:
    return tree_map_only(Tensor, Tensor.clone, values)


def _are_equal(first: object, second: object) -> bool:
    """On an accelerator this costs a sync, and it saves a forward pass."""
    (ours, our_layout), (theirs, their_layout) = tree_flatten(first), tree_flatten(second)
    return our_layout == their_layout and all(map(_is_equal, ours, theirs))


def _is_equal(first: object, second: object) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.dtype == second.dtype and torch.equal(first, second)
    # Any other object may have been changed in between.
    return isinstance(first, int | float | str | None) and first == second


@contextmanager
def recording(
    module: nn.Module, layers: Collection[str], mask: object = None
) -> Iterator[dict[str, Tensor]]:
    """The embeddings that ``layers`` give in this thread, by name."""
    found: dict[str, Tensor] = {}
    with ExitStack() as hooks:
        for name in layers:
            hook = partial(_record, found, name, threading.get_ident(), mask)
            hooks.enter_context(module.get_submodule(name).register_forward_hook(hook))
        yield found


def _record(found: dict[str, Tensor], name: str, thread: int, mask: object, *call: object) -> None:
    if threading.get_ident() == thread:
        found[name] = embedding_in(call[-1], mask).clone()  # the next layer may work in place


def found_layer(found: dict[str, Tensor], name: str) -> Tensor:
    if name not in found:
        raise ValueError(f"features names the layer {name!r}, which the forward pass did not call")
    return found[name]
