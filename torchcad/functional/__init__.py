"""Pure functions on tensors. Higher scores are more anomalous; samples lie along the last axis."""

from ._bands import conditional_band
from ._e_values import e_bh, e_values
from ._p_values import p_values
from ._selection import adjusted_p_values, bh, by, select, storey_bh
from ._sequential import sequential_p_values
from ._wcs import wcs

__all__ = [
    "adjusted_p_values",
    "bh",
    "by",
    "conditional_band",
    "e_bh",
    "e_values",
    "p_values",
    "select",
    "sequential_p_values",
    "storey_bh",
    "wcs",
]
