"""Batches: a tensor, or tuples, dicts and dataclasses that hold some."""

import copy
import dataclasses
from collections import UserDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeAlias, TypeGuard, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import as_tensor
from .._base.numerics import sent_to
from .._base.types import Array

Batch: TypeAlias = object
Column: TypeAlias = Tensor | Array | Sequence[str]
BatchFunction: TypeAlias = Callable[[Batch], Tensor]

INPUT_KEYS = ("x", "input", "inputs", "image", "features", "pixel_values", "input_ids", "data")


@dataclasses.dataclass(frozen=True)
class UntouchedRows:
    """A batch of rows that a scikit-learn model is to get as the caller gave them."""

    # As a dataclass with one column, it is cut and joined like any other batch.
    select: Callable[[Array], object]  # from positions to the caller's own kind of container
    numbers: Callable[[Tensor], Tensor]  # the same rows for anything else that reads them
    positions: Tensor

    def read(self) -> object:
        return self.select(self.positions.numpy())


def _is_column(value: object) -> TypeGuard[Column]:
    """Whether ``value`` has an entry a sample, as a tensor or as collated strings have."""
    if isinstance(value, list | tuple):
        return bool(value) and isinstance(value[0], str)
    return isinstance(value, Tensor | np.ndarray) and value.ndim > 0


def named_parts(batch: Batch) -> Mapping[object, object] | None:
    if dataclasses.is_dataclass(batch) and not isinstance(batch, type):
        return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    return batch if isinstance(batch, Mapping) else None


def map_columns(function: Callable[..., object], batch: Batch, *others: Any) -> Batch:
    """Rebuild ``batch`` with ``function`` applied to its columns and to those of ``others``."""
    if _is_column(batch):
        return function(batch, *others)
    if isinstance(batch, list | tuple):
        items = [map_columns(function, *parts) for parts in zip(batch, *others, strict=True)]
        return getattr(batch, "_make", type(batch))(items)
    if (parts := named_parts(batch)) is None:
        return batch
    rest = [named_parts(other) or {} for other in others]
    mapped = {key: map_columns(function, parts[key], *(x[key] for x in rest)) for key in parts}
    if isinstance(batch, Mapping):
        return same_mapping(batch, mapped)
    record = copy.copy(batch)
    for name, value in mapped.items():
        object.__setattr__(record, str(name), value)
    return record


def same_mapping(original: Any, entries: dict[Any, object]) -> object:
    """``entries`` in the kind of mapping that ``original`` is, such as a tokenizer's."""
    if type(original) is dict:
        return entries
    # A copy of any other class might share its entries with the original.
    if (
        isinstance(original, dict | UserDict)
        and getattr(original, "__dict__", None) is not original
    ):
        twin = copy.copy(original)
        for key, value in entries.items():
            twin[key] = value
        return twin
    for arguments, keywords in (((entries,), {}), ((), entries)):
        with suppress(TypeError, ValueError):
            if (twin := type(original)(*arguments, **keywords)).keys() == entries.keys():
                return twin
    return entries


def columns_of(batch: Batch) -> Iterator[Column]:
    if _is_column(batch):
        yield batch
    else:
        parts = batch if isinstance(batch, list | tuple) else (named_parts(batch) or {}).values()
        for part in parts:
            yield from columns_of(part)


def input_key(parts: Mapping[object, object]) -> object:
    tensors = {key: value for key, value in parts.items() if isinstance(value, Tensor | np.ndarray)}
    named = [key for key in INPUT_KEYS if key in tensors]
    wide = [key for key in tensors if tensors[key].ndim > 1]
    return next((keys[0] for keys in (named[:1], [*tensors], wide) if len(keys) == 1), None)


def find_input(batch: Batch) -> Tensor | Array | None:
    """The model's input: a tuple's first entry, or a dict's evident one. None if there is none."""
    if isinstance(batch, Tensor | np.ndarray):
        return batch
    if isinstance(batch, list | tuple):
        return find_input(batch[0]) if batch else None
    if isinstance(batch, UntouchedRows):
        return None
    parts = named_parts(batch) or {}
    return cast("Tensor | Array | None", parts.get(input_key(parts)))


def model_input(batch: Batch) -> Tensor:
    if type(batch) is Tensor and not batch.requires_grad:
        return batch
    if isinstance(batch, UntouchedRows):
        return batch.numbers(batch.positions)
    found = find_input(batch)
    if found is None:
        parts = named_parts(batch)
        raise TypeError(
            "expected a batch to be a tensor, a tuple that starts with one, or a dict with one of "
            f"the keys {INPUT_KEYS}, got {list(parts) if parts else type(batch).__name__}. "
            "For other batches use TorchDetector(module, score=...)."
        )
    return as_tensor(found, "x").detach()


def batch_length(batch: Batch) -> int | None:
    """The number of samples, or None for a batch that cannot be cut into rows."""
    if isinstance(batch, Tensor):
        return batch.shape[0]
    lengths = {len(column) for column in columns_of(batch)}
    return lengths.pop() if len(lengths) == 1 else None


def take_rows(batch: Batch, rows: slice | Array) -> Batch:
    """A view for a slice, and a copy for positions."""

    def take(column: Column) -> Column:
        if isinstance(column, np.ndarray):
            return column[rows]
        if isinstance(rows, slice):
            return column[rows]
        if isinstance(column, Tensor):
            return column.detach().index_select(0, sent_to(torch.from_numpy(rows), column.device))
        return [column[row] for row in rows.tolist()]

    return map_columns(take, batch)


def concatenate(batches: list[Batch]) -> Batch:
    def join(*columns: Column) -> object:
        if isinstance(columns[0], Tensor | np.ndarray):
            return torch.cat([as_tensor(column, "x") for column in columns])
        return [entry for column in columns for entry in column]

    return map_columns(join, *batches)


def move_input(values: Tensor, device: torch.device, dtype: torch.dtype | None) -> Tensor:
    # Cast first where that shrinks the transfer; the device may also lack the wider dtype.
    if dtype is not None and dtype.itemsize < values.element_size():
        values = values.to(dtype)
    return sent_to(values, device).to(dtype or values.dtype)


def move_batch(
    batch: Batch,
    device: torch.device,
    dtype: torch.dtype | None,
    *,
    integers: torch.dtype | None,
    copy: bool,
) -> Batch:
    """Bring a batch to a model. An integer input becomes ``integers``; labels stay as they are."""
    if not isinstance(batch, Tensor | list | tuple | Mapping) and not any(
        True for _ in columns_of(batch)
    ):
        return batch.to(device) if hasattr(batch, "to") else batch
    main = find_input(batch)

    def move(column: Column) -> Column:
        if isinstance(column, list | tuple) or (
            isinstance(column, np.ndarray) and column.dtype.kind in "OSU"
        ):
            return column
        values, target = as_tensor(column, "x").detach(), None
        if values.is_floating_point():
            target = dtype
        elif column is main and not values.is_complex():
            target = integers
        moved = move_input(values, device, target)
        # A model that works in place must not change the caller's data.
        return (
            moved.clone(memory_format=torch.contiguous_format)
            if copy and moved is values
            else moved.contiguous()
        )

    return map_columns(move, batch)


def own_copy(column: Column) -> Column:
    """A loader may write each batch into the memory of the one before."""
    return column.detach().clone() if isinstance(column, Tensor) else copy.copy(column)
