"""Tensor helpers that bound memory and keep CPU work in cache."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.numerics import is_traced

CPU_BLOCK = 2**17
_ACCELERATOR_BLOCK = 2**22


def block_size(device: torch.device) -> int:
    return CPU_BLOCK if device.type == "cpu" else _ACCELERATOR_BLOCK


def blockwise(
    function: Callable[..., Tensor], first: Tensor, *others: Tensor | None, size: int | None = None
) -> Tensor:
    """Apply an elementwise ``function`` to equally shaped tensors, a block at a time."""
    size = size or block_size(first.device)
    if is_traced() or first.numel() <= size:
        return function(first, *others)
    flat = [None if tensor is None else tensor.reshape(-1) for tensor in (first, *others)]

    def block(start: int) -> Tensor:
        return function(*(None if part is None else part[start : start + size] for part in flat))

    head = block(0)
    result = head.new_empty(first.numel())
    result[:size] = head
    for start in range(size, first.numel(), size):
        result[start : start + size] = block(start)
    return result.view(first.shape)


def broadcast_rows(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """Broadcast every dimension but the last."""
    rows = torch.broadcast_shapes(left.shape[:-1], right.shape[:-1])
    return left.expand(*rows, left.shape[-1]), right.expand(*rows, right.shape[-1])


def lookup(table: Tensor, index: Tensor) -> Tensor:
    """``table[..., index]`` row by row. One shared ``(n,)`` table serves any shape."""
    if table.dim() == 1:
        return table.index_select(0, index.reshape(-1)).view(index.shape)
    table, index = broadcast_rows(table, index)
    return table.gather(-1, index.long())


def histogram(index: Tensor, bins: int) -> Tensor:
    """Count each of ``range(bins)`` along the last dimension, without a device sync."""
    index = index.long()
    counts = index.new_zeros(*index.shape[:-1], bins)
    return counts.scatter_add_(-1, index, index.new_ones(1).expand(index.shape))


def positions(values: Tensor) -> Tensor:
    """``0, 1, ...`` along the last dimension of ``values``."""
    return torch.arange(values.shape[-1], device=values.device)


def run_starts(ordered: Tensor) -> Tensor:
    """For each entry of a sorted row, the position of the first entry equal to it."""
    changed = ordered != ordered.roll(1, -1)
    return (positions(ordered) * changed).cummax(-1).values


def unsort(values: Tensor, order: Tensor) -> Tensor:
    return torch.empty_like(values).scatter_(-1, order, values)
