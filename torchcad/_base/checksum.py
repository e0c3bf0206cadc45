"""A checksum of tensors' bits that is computed where they are and is equal on every device."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .types import Array

_BLOCK = 2**18
# Odd 64-bit constants. Products wrap, and integer sums do not depend on their order.
_MIX, _CHAIN = -0x61C8864680B583EB, 0x5851F42D4C957F2D
_GAP = -1e38  # stands for every NaN, since their bits vary between libraries


def _words(tensor: Tensor) -> Tensor:
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    flat = tensor.detach().reshape(-1).contiguous()
    if len(flat) == 1:  # counts as contiguous whatever its stride
        flat = flat.clone(memory_format=torch.contiguous_format)
    return flat.view(torch.int32) if flat.element_size() >= 4 else flat.view(torch.uint8)


def as_words(tensor: Tensor) -> list[Tensor]:
    """Its bits as int32, but for a few bytes at either end.

    :func:`checksum` reads narrow dtypes byte by byte, and stored values depend on that. Of these
    parts it gives another value, in a quarter of the operations.
    """
    flat = _words(tensor)
    if flat.dtype == torch.int32:
        return [flat]
    start = -int(flat.storage_offset()) % 4
    stop = len(flat) - (len(flat) - start) % 4
    if stop <= start:
        return [flat]
    return [flat[:start], flat[start:stop].view(torch.int32), flat[stop:]]


def _blocks(tensors: Iterable[Tensor]) -> Iterator[Tensor]:
    """Join small tensors and cut large ones, by their sizes alone."""
    pending: list[Tensor] = []
    size = 0
    for tensor in tensors:
        for piece in _words(tensor).split(_BLOCK) if tensor.numel() else ():
            pending.append(piece.to(pending[0].device) if pending else piece)
            size += len(piece)
            if size >= _BLOCK:
                yield torch.cat(pending)
                pending, size = [], 0
    if pending:
        yield torch.cat(pending)


@lru_cache(maxsize=8)
def _host_multipliers(size: int) -> Array:
    return hash_multipliers(size, torch.device("cpu")).numpy()


def hash_multipliers(size: int, device: torch.device) -> Tensor:
    mixed = torch.arange(1, size + 1, device=device).mul_(_MIX)
    return mixed.bitwise_xor_(mixed >> 29).bitwise_or_(1)


def row_hashes(rows: Tensor) -> Tensor:
    """One int64 for each row of a float32 matrix. Adding zero makes -0.0 and 0.0 alike."""
    if rows.is_cpu:  # several times quicker for a small table
        words = np.add(rows.numpy(), 0, order="C").view(np.int32)
        return torch.from_numpy(words.astype(np.int64) @ _host_multipliers(rows.shape[1]))
    bits = (rows + 0.0).contiguous().view(torch.int32).long()
    return bits.mul_(hash_multipliers(rows.shape[1], rows.device)).sum(1)


def sum_of_rows(values: Tensor) -> Tensor:
    """A number for a set of rows in float32. It depends neither on their order nor on batches."""
    rows = values.detach().reshape(len(values), -1).float().nan_to_num(_GAP)
    hashes = row_hashes(rows)
    # Unmixed, the sum would only depend on each column's total, which one-hot batches often share.
    return hashes.bitwise_xor(hashes >> 29).mul_(_MIX).sum()


def checksum(tensors: Iterable[Tensor]) -> int:
    total = multipliers = None
    for block in _blocks(tensors):
        if multipliers is None or len(multipliers) < len(block):
            multipliers = hash_multipliers(len(block), block.device)
        part = block.long().mul_(multipliers[: len(block)].to(block.device)).sum()
        total = part if total is None else total * _CHAIN + part.to(total.device)
    return 0 if total is None else int(total)
