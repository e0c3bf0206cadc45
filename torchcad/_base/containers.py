"""Arrays, Series and lists to tensors and back. No table library is imported before it is used."""

from __future__ import annotations

import math
import sys
from numbers import Number
from typing import TYPE_CHECKING, Any, TypeGuard, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .numerics import CPU, to_device
from .settings import plain
from .types import Array
from .warnings import warn

if TYPE_CHECKING:
    import pandas as pd

Beside = TypeVar("Beside")
_FLOATS = (np.dtype(np.float64), np.dtype(np.float32))
_TABLE_LIBRARIES = ("polars", "pyarrow")


def has_method(value: object, name: str) -> bool:
    """Asks the class, since a table or a Series also has its labels as attributes."""
    return hasattr(type(value), name)


def is_pandas(value: object) -> TypeGuard[pd.DataFrame]:
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def index_of(value: object) -> pd.Index | None:
    return value.index if is_pandas(value) else None


def _is_index(value: object) -> TypeGuard[pd.Index]:
    return has_method(value, "get_indexer")


def table_library(value: object) -> str | None:
    """The name of the library of a table or a column, if it is one besides pandas."""
    roots = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((root for root in roots if root in _TABLE_LIBRARIES), None)


def decoded(column: Any) -> Any:
    """A pyarrow dictionary column as a plain one. NumPy would read its nulls as a category."""
    if table_library(column) == "pyarrow" and hasattr(getattr(column, "type", None), "index_type"):
        return column.cast(column.type.value_type)
    return column


def is_missing(value: object) -> bool:
    is_nan = isinstance(value, float) and math.isnan(value)
    return value is None or is_nan or type(value).__name__ in ("NAType", "NaTType")


def is_number_or_missing(value: object) -> bool:
    return isinstance(value, Number | np.bool_) or is_missing(value)


def _objects_as_numbers(array: Array, name: str) -> Array:
    numbers = np.empty(array.shape, dtype=np.float64)
    for position, value in np.ndenumerate(array):
        try:
            if isinstance(value, str | bytes | np.datetime64):
                raise TypeError
            numbers[position] = math.nan if is_missing(value) else value
        except (TypeError, ValueError):
            place = ", column ".join(map(str, position[:2])) or "0"
            raise TypeError(
                f"{name} must hold real numbers, got {plain(value)!r} in row {place}"
            ) from None
    return numbers


def _array_to_tensor(array: Array, name: str) -> Tensor:
    if type(array) is np.ndarray and array.dtype in _FLOATS and array.flags.carray:
        return torch.from_numpy(array)
    if array.dtype.kind in "OSU":
        array = _objects_as_numbers(array, name)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    if isinstance(array, np.ma.MaskedArray) and array.mask.any():
        array = np.ma.filled(array.astype("float64"), math.nan)
    dtype = "float64" if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
    # torch shares the memory of native, writable arrays with positive strides only.
    copy = not array.flags.writeable or min(array.strides, default=0) < 0
    return torch.from_numpy(np.asarray(array).astype(dtype, order="C", copy=copy))


def _pandas_to_array(values: pd.DataFrame) -> Array:
    kinds = {dtype.kind for dtype in (values.dtypes if values.ndim == 2 else [values.dtype])}
    if not kinds <= set("biuf"):
        return values.to_numpy(dtype=object)
    if kinds <= set("bi") and not values.isna().to_numpy().any():
        return values.to_numpy(dtype="int64")
    return values.to_numpy(dtype="float64", na_value=math.nan)


def as_tensor(values: object, name: str) -> Tensor:
    """Convert without rounding: Python floats become float64."""
    if isinstance(values, Tensor):
        return values
    if isinstance(values, np.ndarray):
        return _array_to_tensor(values, name)
    if type(values) is float:
        return torch.from_numpy(np.array(values))
    if is_pandas(values):
        return _array_to_tensor(_pandas_to_array(values), name)
    if hasattr(values, "__array__"):
        return _array_to_tensor(np.asarray(decoded(values)), name)
    try:
        if isinstance(values, list | tuple) and values and getattr(values[0], "shape", ()):
            return torch.stack([as_tensor(row, name) for row in values])
        tensor = torch.tensor(values, device=CPU)
        return (
            torch.tensor(values, dtype=torch.float64, device=CPU)
            if tensor.is_floating_point()
            else tensor
        )
    except (TypeError, ValueError, RuntimeError) as error:
        try:
            cells = np.array(values if isinstance(values, list | tuple) else [], dtype=object)
        except (TypeError, ValueError, RuntimeError):  # such as arrays of several shapes
            cells = np.empty(0, dtype=object)
        if any(cell is None or isinstance(cell, str) for cell in cells.flat):
            return _array_to_tensor(cells, name)  # reads None as missing, or names the text
        raise TypeError(
            f"{name} must be a tensor, an array or an evenly nested list of numbers, "
            f"got {type(values).__name__} ({error})"
        ) from None


def to_numpy(values: Tensor) -> Array:
    values = values.detach().cpu() if values.requires_grad or not values.is_cpu else values
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def like(result: Tensor, original: object) -> object:
    """Return ``result`` in the kind of container that ``original`` came in."""
    if isinstance(original, Tensor):
        is_there = result.device == original.device
        return result if is_there else to_device(result, original.device)
    if isinstance(original, (int, float)) and result.dim() == 0:
        return result.item()
    array = to_numpy(result)
    if (
        isinstance(original, np.ndarray)
        or array.shape != getattr(original, "shape", array.shape)[:1]
    ):
        return array
    library = table_library(original)
    if library == "pyarrow" and isinstance(original, sys.modules[library].Array):
        return sys.modules[library].array(array)
    return as_column(array, library, index_of(original))


def as_column(array: Array, library: str | None, index: pd.Index | None) -> object:
    """A pandas Series if there is an ``index``, else a column of ``library`` if there is one."""
    if index is not None:
        return sys.modules["pandas"].Series(array, index)
    if library == "polars":
        return sys.modules[library].Series(array)
    return array if library is None else sys.modules[library].chunked_array([array])


def matched_to_rows(values: Beside, rows: object, name: str) -> Beside:
    """What is passed beside ``rows`` or their index, in their order. pandas goes by label."""
    own, wanted = index_of(values), rows if _is_index(rows) else index_of(rows)
    if own is None or wanted is None or len(own) != len(wanted) or own.equals(wanted):
        return values  # a wrong length has its own error
    found = own.get_indexer(wanted) if own.is_unique and wanted.is_unique else None
    has_all = found is not None and found.min() >= 0
    # A default index may hold labels, or may only be what rebuilding a table has left.
    default = sys.modules["pandas"].RangeIndex(len(own))
    is_ambiguous = own.equals(default) or wanted.equals(default)
    if is_ambiguous or not has_all:
        first = next(row for row, (a, b) in enumerate(zip(own, wanted, strict=True)) if a != b)
        labels = [plain(index[first]) for index in (own, wanted)]
        problem = "{} has another index than its rows: label {!r} where they have {!r}".format(
            name, *labels
        )
        cure = f"Give it their index, or pass {name}.to_numpy() to match by position."
        if not is_ambiguous:
            raise ValueError(f"{problem}. {cure}")
        warn(f"{problem}, so they are matched by {'label' if has_all else 'position'}. {cure}")
    return (
        cast(Beside, cast("pd.Series", values).iloc[found])
        if has_all and found is not None
        else values
    )
