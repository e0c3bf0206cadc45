"""When NumPy may work on a tensor's memory. On the CPU its calls cost a fraction of torch's."""

import torch
from torch import Tensor

from .numerics import is_traced
from .types import Array

# The dtypes that the NumPy routes search in.
SEARCHABLE = (torch.float32, torch.float64, torch.int64)


def is_host(values: object) -> bool:
    """Whether ``values`` is plain CPU memory, and nothing is watching torch's operations."""
    return (
        not is_traced()
        and type(values) is Tensor
        and values.is_cpu
        and values.layout is torch.strided
        and not torch._C._len_torch_dispatch_stack()  # noqa: SLF001 (torch has no public test)
    )


def host_array(values: Tensor) -> Array | None:
    """``values`` without a copy, if the NumPy routes can take them as they are."""
    return values.numpy(force=True) if values.dtype in SEARCHABLE and is_host(values) else None


def has_nan(flat: Array) -> bool:
    # argmax stops at the first NaN, and costs a sixth of max() on a few values.
    return len(flat) > 0 and (largest := flat.item(flat.argmax())) != largest
