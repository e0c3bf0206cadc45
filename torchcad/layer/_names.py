"""String labels as integers, read once, so that all later work on them is integer work."""

import sys
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array

_WORTH_HASHING = 1024
_HASH_BITS = 20


@dataclass(frozen=True)
class Names:
    """One string a sample. ``distinct`` is in no order, and may hold unused strings."""

    distinct: list[str]
    codes: Tensor

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Tensor) -> "Names":
        return Names(self.distinct, self.codes[index])

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        names: Array = np.array(self.distinct, object)[self.codes.numpy()]
        return names

    def used(self) -> list[str]:
        counts = np.bincount(self.codes.numpy(), minlength=len(self.distinct))
        return [name for name, size in zip(self.distinct, counts.tolist(), strict=True) if size]


def read_names(groups: Any) -> Names | None:
    """``groups`` as :class:`Names`, or None unless it is flat and all strings."""
    if getattr(groups, "ndim", 1) != 1 or not hasattr(groups, "__len__") or not len(groups):
        return None
    first = groups.iloc[0] if hasattr(groups, "iloc") else next(iter(groups))
    if not isinstance(first.as_py() if hasattr(first, "as_py") else first, str):
        return None
    try:
        codes, distinct = _factorize(groups)
    except TypeError:  # a label that cannot be hashed
        return None
    if codes is None or not all(isinstance(name, str) for name in distinct):
        return None
    return Names(list(map(str.__str__, distinct)), torch.from_numpy(codes.astype(np.int64)))


def _factorize(groups: Any) -> tuple[Array | None, list[Any]]:
    """Each container's own way, which makes no Python string for each row."""
    if hasattr(groups, "factorize"):  # pandas
        codes, distinct = groups.factorize()
        return None if codes.min() < 0 else codes, distinct.tolist()
    if hasattr(groups, "dictionary_encode") and not groups.null_count:  # pyarrow
        whole = groups.combine_chunks() if hasattr(groups, "chunks") else groups
        encoded = whole.dictionary_encode()
        return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
    if hasattr(groups, "to_physical") and not groups.null_count():  # polars
        text = groups.cast(str)
        distinct = text.unique().to_list()
        return text.cast(sys.modules["polars"].Enum(distinct)).to_physical().to_numpy(), distinct
    if hasattr(groups, "__array__"):
        array = np.asarray(groups)
        is_text = array.dtype.kind == "U" and len(array) >= _WORTH_HASHING
        return _factorize_text(array) if is_text else _factorize_objects(array.tolist())
    return _factorize_objects(groups) if isinstance(groups, list | tuple) else (None, [])


def _factorize_objects(labels: Collection[Any]) -> tuple[Array, list[Any]]:
    code_of: defaultdict[Any, int] = defaultdict(count().__next__)
    return np.fromiter(map(code_of.__getitem__, labels), np.int64, len(labels)), list(code_of)


def _factorize_text(text: Array) -> tuple[Array, list[Any]]:
    """Hash fixed-width strings into slots. Those that collide take the slow way."""
    size, bits = len(text), min(len(text).bit_length(), _HASH_BITS)
    letters = np.ascontiguousarray(text).view(np.uint32).reshape(size, -1)
    factors = np.full(letters.shape[1], 0x9E3779B1, np.uint32).cumprod(dtype=np.uint32)
    slots = (np.einsum("ij,j->i", letters, factors) >> (32 - bits)).astype(np.intp)
    table = np.full(2**bits, -1)
    table[slots] = np.arange(size)
    (taken,) = (table >= 0).nonzero()
    owners = table[taken]
    table[taken] = np.arange(len(taken))
    codes = table.take(slots)
    differs = letters[owners].take(codes, axis=0) != letters
    others = np.unique(differs.reshape(-1).nonzero()[0] // letters.shape[1])
    other_codes, other_names = _factorize_objects(text[others].tolist())
    codes[others] = len(owners) + other_codes
    return codes, text[owners].tolist() + other_names
