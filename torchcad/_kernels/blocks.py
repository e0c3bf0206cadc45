"""Tensor helpers that bound memory and keep CPU work in cache."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.numerics import has_float64, is_traced

CPU_BLOCK = 2**17
_ACCELERATOR_BLOCK = 2**22
_SCAN_ROW = 1024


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
    if index.is_cpu and not is_traced():
        counts = index.new_zeros(*index.shape[:-1], bins)
        return counts.scatter_add_(-1, index, index.new_ones(1).expand(index.shape))
    # An accelerator's atomic additions to one bin wait for each other. A sort has none.
    edges = torch.arange(bins + 1, device=index.device).expand(*index.shape[:-1], -1)
    return torch.searchsorted(index.sort(dim=-1).values.contiguous(), edges.contiguous()).diff()


def running_max(values: Tensor) -> Tensor:
    """``cummax`` along the last dimension, of values without NaN."""
    if values.is_cpu or is_traced():
        return values.cummax(-1).values
    length = values.shape[-1]
    if not has_float64(values.device):  # MPS, which has no cummax before torch 2.8
        for power in range(max(length - 1, 0).bit_length()):
            done, rest = values[..., : 2**power], values[..., 2**power :]
            values = torch.cat([done, rest.maximum(values[..., : -(2**power)])], -1)
        return values
    if length <= 4 * _SCAN_ROW:
        return values.cummax(-1).values
    # CUDA gives each row to one block of threads, so a long row is scanned as many short ones.
    padding = values[..., -1:].expand(*values.shape[:-1], -length % _SCAN_ROW)
    rows: Tensor = torch.cat([values, padding], -1).unflatten(-1, (-1, _SCAN_ROW)).cummax(-1).values
    carried = running_max(rows[..., :-1, -1])
    rows[..., 1:, :].clamp_(min=carried.unsqueeze(-1))
    return rows.flatten(-2)[..., :length]


def positions(values: Tensor) -> Tensor:
    """``0, 1, ...`` along the last dimension of ``values``."""
    return torch.arange(values.shape[-1], device=values.device)


def run_starts(ordered: Tensor) -> Tensor:
    """For each entry of a sorted row, the position of the first entry equal to it."""
    changed = ordered != ordered.roll(1, -1)
    return running_max(positions(ordered) * changed)


def unsort(values: Tensor, order: Tensor) -> Tensor:
    return torch.empty_like(values).scatter_(-1, order, values)
