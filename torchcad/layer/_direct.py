"""The short way for the commonest call: CPU scores whose ranks alone decide the result.

Each function gives None for whatever it does not cover, bad input included, and the caller then
takes the general way. So all checks and their messages exist there only.
"""

import numpy as np
import torch
from torch import Tensor

from .._base.host import host_array
from .._base.numerics import is_traced
from .._base.types import Array, Method
from .._kernels.host_ranks import HostRanks
from .._kernels.step_up import harmonic_number, storey_factor, storey_rank
from ._calibration import Calibration

_DTYPES = {
    np.dtype(np.float32): torch.float32,
    np.dtype(np.float64): torch.float64,
    np.dtype(np.int64): torch.int64,
}


def _read(calibration: Calibration, scores: object) -> tuple[HostRanks, Array] | None:
    if isinstance(scores, Tensor):
        array, dtype = host_array(scores), scores.dtype
    elif not is_traced() and type(scores) is np.ndarray and scores.dtype in _DTYPES:
        array, dtype = scores, _DTYPES[scores.dtype]
    else:
        return None
    if array is None:
        return None
    ranks = calibration.host_ranks(dtype)
    return None if ranks is None else (ranks, array)


def direct_p_value(calibration: Calibration, score: float) -> float | None:
    """The p-value of one Python float."""
    ranks = None if is_traced() else calibration.host_ranks(torch.float64)
    return None if ranks is None else ranks.p_value(score)


def direct_p_values(calibration: Calibration, scores: object) -> Tensor | Array | None:
    if (read := _read(calibration, scores)) is None:
        return None
    ranks, array = read
    if (result := ranks.p_values(array if array.ndim == 1 else array.reshape(-1))) is None:
        return None
    if array.ndim != 1:
        result = result.reshape(array.shape)
    return result if array is scores else torch.from_numpy(result)


def direct_select(
    calibration: Calibration, scores: object, level: float, method: Method, may_warn: bool
) -> Tensor | Array | None:
    """``level`` comes from ``Procedure.check``."""
    if (read := _read(calibration, scores)) is None or read[1].ndim != 1:
        return None
    ranks, flat = read
    m = len(flat)
    level = adapted = level / harmonic_number(m) if method == "by" else level
    if method == "storey":
        n = calibration.size
        adapted = m / (1 + ranks.count_from(flat, storey_rank(n))) * storey_factor(level, n)
    if not 0 < adapted < 1 or (selection := ranks.select(flat, adapted)) is None:
        return None
    if may_warn and selection.n_extreme:
        calibration.warn_of_floor(selection.n_extreme, ranks.table.item(0), m, level)
    return selection.mask if flat is scores else torch.from_numpy(selection.mask)
