"""A warning for test scores that cannot be on the calibration's scale."""

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.numerics import to_device
from .._base.warnings import warn
from ..layer import Calibration

_LEAST_SIZE = 20
_MOST_COMPARED = 512
_NEARLY_ALL = 0.9


def warn_if_beyond(calibration: Calibration, scores: Tensor) -> bool:
    """True if it warned. It looks at evenly spaced scores, so its cost is bounded."""
    if len(scores) < _LEAST_SIZE or calibration.size < _LEAST_SIZE:
        return False
    some, ordered = scores[:: -(-len(scores) // _MOST_COMPARED)], calibration.scores
    if some.is_cpu and ordered.is_cpu and ordered.dim() == 1:
        values, known = to_numpy(some), to_numpy(ordered[:: len(ordered) - 1])
        counts = [np.count_nonzero(values > known[1]), np.count_nonzero(values < known[0])]
    else:
        high, low = (to_device(end, some.device) for end in (ordered.max(), ordered.min()))
        counts = torch.stack([(some > high).sum(), (some < low).sum()]).tolist()
    if max(counts) < _NEARLY_ALL * len(some):
        return False
    side = "above" if counts[0] > counts[1] else "below"
    warn(
        f"{max(counts) / len(some):.0%} of x scores {side} "
        f"all {calibration.size:,} calibration points. Unless x is nearly all anomalies, it was "
        "prepared differently: look for other units or scaling, or for a row number or time among "
        "the columns. diagnose(x) shows which columns moved."
    )
    return True
