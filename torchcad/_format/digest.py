"""A checksum of stored content, which is the same before saving and after loading."""

import hashlib
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from .._base.types import Record

_KEY = "checksums"
_SCALARS = (bool, int, float, complex, str, bytes, bytearray, torch.dtype)


def _tensor_bytes(tensor: Tensor) -> Iterator[bytes | memoryview]:
    yield f"{tensor.dtype}{list(tensor.shape)}".encode()
    if tensor.is_meta:
        return
    if tensor.layout != torch.strided:
        sparse = tensor.detach().to_sparse().coalesce()
        yield from _tensor_bytes(sparse.indices())
        yield from _tensor_bytes(sparse.values())
        return
    values = tensor.dequantize() if tensor.is_quantized else tensor.detach()
    flat = values.cpu().resolve_conj().resolve_neg().reshape(-1)
    if flat.stride() != (1,):  # contiguous() would leave a single element's stride as it is
        flat = flat.clone(memory_format=torch.contiguous_format)
    if len(flat):
        yield flat.view(torch.uint8).numpy().data


def _digest(value: object, seen: dict[int, bytes]) -> bytes:
    """``seen`` spares a second pass over a tensor that is stored under two names."""
    if isinstance(value, Tensor):
        if id(value) not in seen:
            running = hashlib.sha256()
            for piece in _tensor_bytes(value):
                running.update(piece)
            seen[id(value)] = running.digest()
        return seen[id(value)]
    if isinstance(value, Mapping):
        parts = [b"dict", *(_digest(x, seen) for pair in value.items() for x in pair)]
    elif isinstance(value, list | tuple):
        parts = [b"list", *(_digest(entry, seen) for entry in value)]
    elif isinstance(value, set | frozenset):
        parts = [b"set", *sorted(_digest(entry, seen) for entry in value)]
    else:
        parts = [(ascii(value) if isinstance(value, _SCALARS) else type(value).__name__).encode()]
    return hashlib.sha256(b"".join(parts)).digest()


def _checksums(record: Record, beside: Record) -> dict[str, str]:
    seen: dict[int, bytes] = {}
    own = {key: value for key, value in record.items() if key != _KEY}
    return {str(key): _digest(x, seen).hex() for key, x in (beside | {"": own}).items()}


def with_checksums(record: Record, beside: Record | None = None) -> Record:
    """``record``, with a checksum of itself and of each entry that is stored beside it."""
    return record | {_KEY: _checksums(record, beside or {})}


def has_checksums(record: Record) -> bool:
    return _KEY in record


def is_intact(record: Record, beside: Record | None = None) -> bool:
    """Whether all that has a checksum matches it. Entries that were added beside it have none."""
    if not has_checksums(record):
        return True
    stored, found = record[_KEY], _checksums(record, beside or {})
    if not isinstance(stored, dict) or "" not in stored:
        return False
    return all(stored[key] == found[key] for key in stored.keys() & found.keys())
