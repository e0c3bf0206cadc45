"""Arrays, Series and lists to tensors and back, without importing pandas."""

from __future__ import annotations

import math
import sys
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from .numerics import to_device
from .types import Array

if TYPE_CHECKING:
    import pandas as pd


def is_pandas(value: object) -> TypeGuard[pd.DataFrame]:
    return hasattr(value, "iloc") and hasattr(value, "to_numpy")


def _pandas_to_array(values: Any, name: str) -> object:
    dtypes = values.dtypes.items() if values.ndim == 2 else [(values.name, values.dtype)]
    kinds = {column: dtype.kind for column, dtype in dtypes}
    if others := [column for column, kind in kinds.items() if kind not in "biuf"]:
        raise TypeError(
            f"{name} must be numeric, got text or other non-numeric columns {others}. "
            "Encode or drop them."
        )
    if set(kinds.values()) <= set("bi") and not values.isna().to_numpy().any():
        return values.to_numpy(dtype="int64")
    return values.to_numpy(dtype="float64", na_value=math.nan)


def _array_to_tensor(array: Array, name: str) -> Tensor:
    if array.dtype.kind == "O" and not any(isinstance(x, str | bytes) for x in array.flat):
        array = array.astype("float64")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    if isinstance(array, np.ma.MaskedArray) and array.mask.any():
        array = np.ma.filled(array.astype("float64"), math.nan)
    dtype = "float64" if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
    # torch shares the memory of native, writable arrays with positive strides only.
    copy = not array.flags.writeable or min(array.strides, default=0) < 0
    return torch.from_numpy(array.__array__().astype(dtype, order="C", copy=copy))


def as_tensor(values: object, name: str) -> Tensor:
    """Convert without rounding: Python floats become float64."""
    if isinstance(values, Tensor):
        return values
    if is_pandas(values):
        values = _pandas_to_array(values, name)
    if hasattr(values, "__array__"):
        return _array_to_tensor(np.asanyarray(values), name)
    try:
        if isinstance(values, list | tuple) and values and getattr(values[0], "shape", ()):
            return torch.stack([as_tensor(row, name) for row in values])
        tensor = torch.tensor(values)
        return torch.tensor(values, dtype=torch.float64) if tensor.is_floating_point() else tensor
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, an array or an evenly nested list of numbers, "
            f"got {type(values).__name__} ({error})"
        ) from None


def to_numpy(values: Tensor) -> Array:
    values = values.detach().cpu()
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy()


def like(result: Tensor, original: object) -> object:
    """Return ``result`` in the kind of container that ``original`` came in."""
    if isinstance(original, Tensor):
        return to_device(result, original.device)
    if isinstance(original, int | float) and result.dim() == 0:
        return result.item()
    if is_pandas(original) and result.shape == original.shape[:1]:
        return sys.modules["pandas"].Series(to_numpy(result), original.index)
    return to_numpy(result)
