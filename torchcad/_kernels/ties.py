"""Restoring ties that rounding has broken.

A network's rounding varies with the batch size. A sample that recurs, as from an idle sensor,
could then land just above all its copies in the calibration, every time.
"""

import torch
from torch import Tensor

from .blocks import blockwise, lookup
from .ranks import counter

_LEAST_SHARE = 0.005
_ROUNDING_UNITS = 1024


def repeated_scores(ordered: Tensor) -> Tensor | None:
    """The values that a notable share of the sorted scores have, and their reach: ``(2, k)``."""
    lag = max(int(_LEAST_SHARE * ordered.shape[-1]), 2)
    if ordered.dim() > 1 or ordered.dtype not in (torch.float32, torch.float64):
        return None
    values = ordered[lag:][(ordered[lag:] == ordered[:-lag]) & ordered[lag:].isfinite()]
    if len(values) == 0:
        return None
    values = values.unique_consecutive()
    unit, span = torch.finfo(values.dtype).eps * values.abs(), ordered[-1] - ordered[0]
    # Scores far from zero can differ meaningfully by few units, so their span caps the reach.
    capped = (_ROUNDING_UNITS * unit).minimum(1e-3 * span)
    return torch.stack([values, torch.where(span > 8 * unit, capped, 8 * unit)])


def snap_to(repeated: Tensor, scores: Tensor) -> Tensor:
    """Replace each score that is within reach of a repeated value by that value."""
    if scores.dtype != repeated.dtype:
        return scores
    values, reach = repeated.to(scores.device)
    nearest_of = counter(values[:-1] / 2 + values[1:] / 2, scores)

    def snap(block: Tensor) -> Tensor:
        index = nearest_of(block)
        nearest = lookup(values, index)
        return nearest.where((block - nearest).abs() <= lookup(reach, index), block)

    return blockwise(snap, scores)
