"""One value for each set of scores that share a key."""

from typing import Literal

from torch import Tensor

from .._base.numerics import comparable, widest_float
from .blocks import histogram


def reduce_by_key(
    keys: Tensor, values: Tensor, size: int, how: Literal["mean", "median", "max"]
) -> Tensor:
    """Reduce ``values``, shape ``(m, ...)``, for each key. All of ``range(size)`` must occur."""
    keys, values = keys.to(values.device), comparable(values)
    spread = keys.view(-1, *[1] * (values.dim() - 1)).expand_as(values)

    def extreme(end: str) -> Tensor:
        return values.new_zeros(size, *values.shape[1:]).scatter_reduce_(
            0, spread, values, end, include_self=False
        )

    if how == "max":
        return extreme("amax")
    wide, counts = values.to(widest_float(values.device)), histogram(keys, size)
    if how == "mean":
        totals = wide.new_zeros(size, *values.shape[1:]).index_add_(0, keys, wide)
        middle = totals / counts.view(-1, *[1] * (values.dim() - 1))
    else:
        rising, order = wide.sort(stable=True)
        rising, starts = rising[keys[order].argsort(stable=True)], counts.cumsum(0) - counts
        middle = rising[starts + (counts - 1) // 2] / 2 + rising[starts + counts // 2] / 2
    # Rounding must not move the mean of equal scores, which would break their ties.
    middle = middle.clamp(extreme("amin").to(wide.dtype), extreme("amax").to(wide.dtype))
    return middle.to(values.dtype) if values.is_floating_point() else middle
