"""Calibration after training, for Trainers of ``lightning.pytorch`` and ``pytorch_lightning``."""

from ._callback import ConformalCallback

__all__ = ["ConformalCallback"]
