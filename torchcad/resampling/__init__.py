"""Strategies: how normal data is shared between training and calibration."""

from ._strategies import CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split

__all__ = ["CrossValidation", "DerandomizedSplits", "JackknifeBootstrap", "Split"]
