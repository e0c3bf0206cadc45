"""When NumPy may work on a tensor's memory. On the CPU its calls cost a fraction of torch's."""

import numpy as np
import torch
from torch import Tensor

from .numerics import is_traced
from .types import Array

# The dtypes that the NumPy routes search in.
SEARCHABLE = (torch.float32, torch.float64, torch.int64)
_TYPE_CODES = {
    dtype: np.dtype(str(dtype).removeprefix("torch.")).str
    for dtype in (*SEARCHABLE, torch.uint8, torch.int16, torch.int32)
}


def is_host(values: object) -> bool:
    """Whether ``values`` is plain CPU memory, and nothing is watching torch's operations."""
    return (
        not is_traced()
        and type(values) is Tensor
        and values.is_cpu
        and values.layout is torch.strided
        and not torch._C._len_torch_dispatch_stack()  # noqa: SLF001 (torch has no public test)
    )


class _Memory:
    __slots__ = ("__array_interface__", "owner")

    def __init__(self, values: Tensor, owner: Tensor | None) -> None:
        strides = None
        if not values.is_contiguous():
            strides = tuple(step * values.element_size() for step in values.stride())
        self.owner = owner
        self.__array_interface__ = {
            "data": (values.data_ptr(), False),
            "shape": values.shape,
            "strides": strides,
            "typestr": _TYPE_CODES[values.dtype],
            "version": 3,
        }


def unowned_view(values: Tensor) -> Array:
    """A CPU tensor's memory, which this does not keep alive. Check its address before each use."""
    return np.asarray(_Memory(values, None))


def array_view(values: Tensor) -> Array:
    """A CPU tensor's memory, for one call. ``.numpy()`` would forbid the caller to resize it."""
    if values.dtype not in _TYPE_CODES or values.is_neg():
        return values.numpy(force=True)
    if not values.data_ptr():
        return np.empty(values.shape, _TYPE_CODES[values.dtype])
    return np.asarray(_Memory(values, values))


def host_array(values: Tensor) -> Array | None:
    """``values`` without a copy, if the NumPy routes can take them as they are."""
    return array_view(values) if values.dtype in SEARCHABLE and is_host(values) else None


def has_nan(flat: Array) -> bool:
    # argmax stops at the first NaN, and costs a sixth of max() on a few values.
    return len(flat) > 0 and (largest := flat.item(flat.argmax())) != largest
