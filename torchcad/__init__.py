"""Conformal anomaly detection in PyTorch."""

from ._warnings import ConformalWarning

__version__ = "0.1.0"
__all__ = ["ConformalWarning"]
