"""Workflows from samples to decisions."""

from ._adadetect import AdaDetect
from ._detector import ConformalDetector
from ._result import ConformalResult

__all__ = ["AdaDetect", "ConformalDetector", "ConformalResult"]
