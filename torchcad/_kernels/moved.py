"""Whether a batch has moved: anomalies change only their own p-values, but drift moves the bulk.

With a share of at most ``max_share`` of anomalies, at least ``(1 - max_share) / 2`` of a batch
should have a p-value above one half. Those rows are called usual here.
"""

import math
from typing import TypeVar

from torch import Tensor

from .._base.numerics import size_as_float, widest_float

USUAL_MAX_SHARE = 0.2  # beyond this there is a warning, unless the caller names another share
_ENOUGH_ROWS = 2**13  # they tell a share to within 0.01

Count = TypeVar("Count", float, Tensor)


def least_share(n_usual: Count, m: float | Tensor, n: float | Tensor) -> Count:
    """The share of anomalies that it takes to explain so few usual rows, less two standard errors.

    The batch has moved if this exceeds ``max_share``.
    """
    return 1 - 2 * n_usual / m - 2 * (1 / m + 1 / n) ** 0.5  # type: ignore[return-value]


def has_moved(n_usual: Tensor, m: int, n: float | Tensor, max_share: float) -> Tensor:
    counts = n_usual.to(widest_float(n_usual.device))
    return least_share(counts, size_as_float(m, counts.device), n) > max_share


def first_usual_count(n: int) -> int:
    """A classical p-value is above one half if at least so many calibration scores reach it."""
    return (n + 1) // 2


def sampling_step(m: int) -> int:
    """A step through a batch of ``m``, for a warning. It falls in with no short period."""
    step = max(m // _ENOUGH_ROWS, 1)
    while math.gcd(step, 2 * 3 * 5 * 7) != 1:
        step -= 1
    return step
