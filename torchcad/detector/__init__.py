"""Workflows from samples to decisions."""

from .._engine import BestOfResult, ConformalResult
from ._adadetect import AdaDetect
from ._best_of import BestOf
from ._detector import ConformalDetector
from ._review import Review
from ._screening import Screening, screen

__all__ = ["AdaDetect", "BestOf", "BestOfResult", "ConformalDetector", "ConformalResult", "Review"]
__all__ += ["Screening", "screen"]
