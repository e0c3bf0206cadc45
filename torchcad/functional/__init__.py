"""Pure functions on tensors. Higher scores are more anomalous; samples lie along the last axis."""

from typing import TYPE_CHECKING

from ._bands import conditional_band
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

if TYPE_CHECKING:
    from ..series._functional import events
    from ..series._table import Events
else:

    def __getattr__(name):
        if name not in ("Events", "events"):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from ..series import _functional

        return getattr(_functional, name)

    def __dir__():
        return sorted({*globals(), *__all__})


__all__ = ["conditional_band", "p_values", "sequential_p_values"]
__all__ += ["adjusted_p_values", "bh", "by", "e_bh", "e_values", "select", "storey_bh", "wcs"]
__all__ += ["select_best"]
__all__ += ["Events", "events"]
