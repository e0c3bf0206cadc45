"""Warnings for test scores that cannot be compared with their calibration."""

import math

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.host import host_array
from .._base.numerics import to_device
from .._base.warnings import warn
from .._kernels.surplus import find_surplus

LEAST_SIZE = 20  # fewer scores may all lie beyond the others by chance, or all be anomalies
_MOST_COMPARED = 512  # of a batch's scores, which bounds the cost
_NEARLY_ALL = 0.9
_SIZE_FACTOR = 1.5  # subjects' sizes within this factor count as alike
_SIZE_LEVEL = 0.01  # the chance of a warning about subjects that are like the calibration's


def evenly_spaced(scores: Tensor) -> Tensor:
    return scores[:: max(math.ceil(len(scores) / _MOST_COMPARED), 1)]


def warn_if_beyond(
    ordered: Tensor,
    scores: Tensor,
    cure: str,
    above_own_group: Tensor | None = None,
    *,
    above: bool = True,
) -> bool:
    """Warn if nearly all of a batch lies on one side of its whole calibration. True if it did."""
    if len(scores) < LEAST_SIZE or ordered.shape[-1] < LEAST_SIZE:
        return False
    some = evenly_spaced(scores)
    if ordered.dim() == 1 and ordered.is_cpu and (values := host_array(some)) is not None:
        lowest, highest = to_numpy(ordered[:: len(ordered) - 1])
        n_above = int(np.count_nonzero(values > highest))
        n_below = int(np.count_nonzero(values < lowest))
    else:
        low, high = (to_device(end, some.device) for end in ordered.aminmax())
        n_above, n_below = torch.stack([(some > high).sum(), (some < low).sum()]).tolist()
    if not above:
        n_above = 0
    elif above_own_group is not None:
        n_above = max(n_above, int(above_own_group.sum()))
    if max(n_above, n_below) < _NEARLY_ALL * len(some):
        return False
    side = "above" if n_above > n_below else "below"
    warn(
        f"{max(n_above, n_below) / len(some):.0%} of the batch scores {side} all calibration "
        f"samples{'' if above_own_group is None else ' of its group'}. Unless it is nearly all "
        f"anomalies, it was prepared in another way, and its p-values mean nothing. {cure}"
    )
    return True


def warn_of_subject_sizes(calibration: Tensor, sizes: Tensor) -> None:
    """A mean of fewer rows is noisier and a maximum of more is higher, with nothing amiss.

    At a few sizes, Fisher's test compares the share of subjects beyond that size in both samples.
    """
    known, found = np.sort(calibration.numpy()), np.sort(sizes.numpy())
    n, m = len(known), len(found)
    if m == 0:
        return
    cuts = np.unique(np.quantile(found, [0, 0.02, 0.1, 0.5, 0.9, 0.98, 1], method="nearest"))
    sides = {
        "more": [(n, (known * _SIZE_FACTOR >= x).sum(), (found >= x).sum()) for x in cuts],
        "fewer": [(n, (known <= x * _SIZE_FACTOR).sum(), (found <= x).sum()) for x in cuts],
    }
    for side, counts in sides.items():
        table = [(n, int(n_beyond), int(m_beyond)) for n, n_beyond, m_beyond in counts]
        surplus = find_surplus(m, table)
        if surplus.log_chance <= math.log(_SIZE_LEVEL / len(sides)):
            size = cuts[table.index((n, surplus.n_high, surplus.m_high))]
            warn(
                f"{surplus.m_high:,} of the {m:,} subjects of x have {size:,} rows or {side}, but "
                f"those of the calibration typically have {known[n // 2]:,} rows ({known[0]:,} "
                f"to {known[-1]:,}). A subject's score depends on its size, so p-values may be "
                "invalid. Calibrate on subjects with about as many rows."
            )
            return
