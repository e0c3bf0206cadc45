"""Pure functions on tensors. Higher scores are more anomalous; samples lie along the last axis."""

from ._bands import conditional_band
from ._event_table import Events
from ._events import events
from ._p_values import p_values, sequential_p_values
from ._selection import (
    adjusted_p_values,
    bh,
    by,
    e_bh,
    e_values,
    select,
    select_best,
    storey_bh,
    wcs,
)

__all__ = ["conditional_band", "p_values", "sequential_p_values"]
__all__ += ["adjusted_p_values", "bh", "by", "e_bh", "e_values", "select", "storey_bh", "wcs"]
__all__ += ["select_best"]
__all__ += ["Events", "events"]
