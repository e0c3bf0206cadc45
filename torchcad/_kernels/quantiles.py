"""Columns as quantiles, and the test of whether they have moved."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import CPU

MISSING = 1e38  # what stands for a missing or infinite value in a column
_LEVELS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)


class Quantiles(NamedTuple):
    """Of several columns. Each quantile gives a cut just below it and one just above, for ties."""

    cuts: Tensor  # (columns, cuts), ascending
    shares: Tensor  # of the rows that are at most each cut

    @classmethod
    def of(cls, ordered: Tensor) -> "Quantiles":
        """``ordered`` has shape ``(columns, rows)``, is finite, and ascends along its rows."""
        values = ordered[:, [int(level * ordered.shape[1]) for level in _LEVELS]]
        precision = torch.finfo(values.dtype)
        margin = (values.abs() * (8 * precision.eps)).clamp(min=precision.tiny)
        cuts = torch.cat([values - margin, values + margin], 1).sort().values
        return cls(cuts, shares_below(ordered, cuts))


def shares_below(ordered: Tensor, cuts: Tensor) -> Tensor:
    counts = torch.searchsorted(ordered.contiguous(), cuts.contiguous(), right=True)
    return counts.float() / ordered.shape[1]


class Loss(NamedTuple):
    """For each column, the range of values that the batch has most clearly left."""

    z: Tensor
    before: Tensor  # the calibration's share in that range
    after: Tensor
    low: Tensor
    high: Tensor
    is_outside: Tensor  # the range is all but (low, high]

    def describe(self, column: int) -> tuple[float, float, str]:
        _, before, after, low, high, is_outside = (float(part[column]) for part in self)
        if low > -torch.inf and _is_missing(high) and high < MISSING:  # all values above, no gaps
            place = "below {} or missing" if is_outside else "above {}"
            return before, after, place.format(_short(low))
        if low == -torch.inf or high == torch.inf:
            is_low_end = (low == -torch.inf) != bool(is_outside)
            cut = high if low == -torch.inf else low
            return before, after, f"{'below' if is_low_end else 'above'} {_short(cut)}"
        if _short(low) == _short(high):
            return before, after, f"{'away from' if is_outside else 'at'} {_short(low)}"
        place = "outside {} to {}" if is_outside else "between {} and {}"
        return before, after, place.format(_short(low), _short(high))


def _is_missing(value: float) -> bool:
    return math.isclose(abs(value), MISSING, rel_tol=1e-3)


def _short(value: float) -> str:
    if _is_missing(value):
        return "missing or infinite values"
    is_zero = abs(value) in (torch.finfo(torch.float32).tiny, torch.finfo(torch.float64).tiny)
    return "0" if is_zero else f"{value:.4g}"


def largest_loss(
    reference: Quantiles,
    shares: Tensor,
    n: float,
    m: float,
    tolerated: float,
    smallest: tuple[float, float],
    slack: float = 0,
) -> Loss:
    """Compare a batch's ``shares`` below the cuts with the calibration's, all on the host.

    Anomalies add rows and take none away. If they are a share ``tolerated`` of the batch, every
    range of values keeps at least ``1 - tolerated`` of its share, wherever they fall. Only a
    shift of the normal rows loses more. ``slack`` is a share of the calibration that may vanish.
    ``smallest`` is the least share of a range at the low end, and of any other.
    """
    pad, size = torch.nn.functional.pad, reference.cuts.shape[1] + 2
    first, last = torch.triu_indices(size, size, 1, device=CPU)

    def ranges(below: Tensor) -> Tensor:
        below = pad(pad(below, (1, 0)), (0, 1), value=1)
        inside = below[:, last] - below[:, first]
        return torch.cat([inside, 1 - inside], 1)

    before, after = ranges(reference.shares), ranges(shares)
    least = (1 - tolerated) * (before - slack).clamp(min=0)
    variance = (1 - tolerated) ** 2 * before * (1 - before) / n + least * (1 - least) / m
    z = (least - after - 0.5 / m - 1 / n) / variance.clamp(min=1e-12).sqrt()
    is_low = torch.cat([first == 0, last == size - 1])
    is_small = before < torch.where(is_low, *smallest)
    z, best = z.masked_fill(is_small, -torch.inf).max(1, keepdim=True)
    cuts = pad(pad(reference.cuts, (1, 0), value=-torch.inf), (0, 1), value=torch.inf)
    low, high = (cuts.gather(1, end[best % len(first)]) for end in (first, last))
    parts = z, before.gather(1, best), after.gather(1, best), low, high, best >= len(first)
    return Loss(*(part[:, 0] for part in parts))
