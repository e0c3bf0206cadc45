"""Strategies: which rows train each model, and which calibrate."""

from ._strategies import CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split, Strategy

__all__ = ["CrossValidation", "DerandomizedSplits", "JackknifeBootstrap", "Split", "Strategy"]
