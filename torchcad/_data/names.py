"""Labels of any kind as integers, read once, so that all later work on them is integer work."""

import sys
from collections import defaultdict
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from itertools import count
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import decoded, has_method
from .._base.settings import plain
from .._base.types import Array
from .._base.values import as_builtin


@dataclass(frozen=True)
class Names:
    """One label a sample. ``distinct`` is in no order, and may hold unused labels."""

    distinct: list[Hashable]
    codes: Tensor

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Tensor) -> "Names":
        return Names(self.distinct, self.codes[index])

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        names: Array = object_array(self.distinct)[self.codes.numpy()]
        return names

    def used(self) -> list[Hashable]:
        counts = np.bincount(self.codes.numpy(), minlength=len(self.distinct))
        return [name for name, size in zip(self.distinct, counts.tolist(), strict=True) if size]


def object_array(labels: Collection[Hashable]) -> Array:
    """A flat array, also of tuples, which ``np.array`` would take for rows."""
    return np.fromiter(labels, object, len(labels))


def read_names(labels: Any) -> Names:
    """A flat sequence as :class:`Names`. A label that cannot be hashed is a ``TypeError``."""
    codes, distinct = _factorize(decoded(labels))
    return Names(list(map(plain_label, distinct)), torch.from_numpy(codes.astype(np.int64)))


def plain_label(label: Any) -> Hashable:
    """The built-in value of a label, so that equal labels from all libraries hash alike."""
    if isinstance(label, tuple):
        return tuple(map(plain_label, label))
    if isinstance(label, np.datetime64 | np.timedelta64):
        return _clock_values(np.array([label]))[0]
    return cast(Hashable, as_builtin(plain(label)))


def _clock_values(times: Array) -> list[Hashable]:
    """Python's dates and durations. They end at microseconds, so finer ones stay NumPy's."""
    if np.datetime_data(times.dtype)[0] != "ns":
        return list(times.tolist())
    coarse = times.astype(f"{times.dtype.kind}8[us]")
    is_exact = (coarse == times) | np.isnat(times)
    return [a if exact else b for a, b, exact in zip(coarse.tolist(), times, is_exact, strict=True)]


def _factorize(labels: Any) -> tuple[Array, list[Any]]:
    """Each container's own way, which makes no Python object for each row."""
    if has_method(labels, "factorize"):  # pandas
        codes, distinct = labels.factorize()
        return codes % (len(distinct) + 1), [*distinct.tolist(), None]  # -1 stands for missing
    if has_method(labels, "to_pylist"):  # pyarrow
        if labels.null_count or str(labels.type) not in ("string", "large_string"):
            return _factorize_objects(labels.to_pylist())
        whole = labels.combine_chunks() if has_method(labels, "chunks") else labels
        encoded = whole.dictionary_encode()
        return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
    if has_method(labels, "to_physical"):  # polars
        if labels.null_count() or not (len(labels) and isinstance(labels[0], str)):
            return _factorize_objects(labels.to_list())
        text = labels.cast(str)
        distinct = text.unique().to_list()
        return text.cast(sys.modules["polars"].Enum(distinct)).to_physical().to_numpy(), distinct
    if isinstance(labels, list | tuple | range):
        return _factorize_objects(labels)
    array = np.asarray(labels)
    if array.dtype.kind in "mM":
        times, codes = np.unique(array, return_inverse=True)
        return codes, _clock_values(times)
    return _factorize_objects(array.tolist())


def _factorize_objects(labels: Collection[Any]) -> tuple[Array, list[Any]]:
    code_of: defaultdict[Any, int] = defaultdict(count().__next__)
    return np.fromiter(map(code_of.__getitem__, labels), np.int64, len(labels)), list(code_of)
