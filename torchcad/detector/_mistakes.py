"""Warnings for a test batch whose scores cannot be on the calibration's scale."""

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.numerics import to_device
from .._base.warnings import warn
from ..layer import Calibration
from ..layer._batch import ScoredBatch

_LEAST_SIZE = 20
_MOST_COMPARED = 512
_NEARLY_ALL = 0.9


def warn_if_beyond(calibration: Calibration, scores: Tensor, codes: Tensor | None = None) -> bool:
    """True if it warned. It looks at evenly spaced scores, so its cost is bounded."""
    if len(scores) < _LEAST_SIZE or calibration.size < _LEAST_SIZE:
        return False
    step = -(-len(scores) // _MOST_COMPARED)
    some, ordered = scores[::step], calibration.scores
    if some.is_cpu and ordered.is_cpu and ordered.dim() == 1:
        values, known = to_numpy(some), to_numpy(ordered[:: len(ordered) - 1])
        counts = [int(np.count_nonzero(x)) for x in (values > known[1], values < known[0])]
    else:
        high, low = (to_device(end, some.device) for end in (ordered.max(), ordered.min()))
        counts = torch.stack([(some > high).sum(), (some < low).sum()]).tolist()
    if codes is not None and calibration.groups is not None:
        is_above = ScoredBatch(calibration, some, None, codes[::step]).at_resolution_floor()
        is_large = calibration.groups.bounds.diff().to(codes.device)[codes[::step]] >= _LEAST_SIZE
        counts[0] = max(counts[0], int((is_above & is_large).sum()))
    if max(counts) < _NEARLY_ALL * len(some):
        return False
    side = "above" if counts[0] > counts[1] else "below"
    warn(
        f"{max(counts) / len(some):.0%} of x scores {side} "
        f"all calibration points{'' if codes is None else ' of its group'}. "
        "Unless x is nearly all anomalies, it was "
        "prepared differently: look for other units or scaling, or for a row number or time among "
        "the columns. diagnose(x) shows which columns moved."
    )
    return True


def warn_of_subject_sizes(sizes: Tensor, fewest: int, most: int) -> None:
    """A mean of fewer rows is noisier and a maximum of more is higher, with nothing amiss."""
    if 2 * int(((2 * sizes < fewest) | (sizes > 2 * most)).sum()) > len(sizes):
        warn(
            f"The subjects of x typically have {int(sizes.median()):,} rows, but those of the "
            f"calibration had {fewest:,} to {most:,}. Their scores are not comparable, so p-values "
            "may be invalid. Calibrate on subjects with about as many rows."
        )
