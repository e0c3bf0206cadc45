"""The conformal layer: scores in, p-values and selections out."""

from ._calibration import Calibration
from ._layer import ConformalLayer
from ._map import ConformalMap

__all__ = ["Calibration", "ConformalLayer", "ConformalMap"]
