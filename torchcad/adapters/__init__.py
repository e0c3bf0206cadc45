"""Adapters: any model and any input to one tensor of scores."""

from ._cells import CellDetector
from ._detectors import AutoencoderDetector, ForecastDetector, TorchDetector
from ._estimators import AnomalyDetector
from ._features import MahalanobisDetector, NeighborsDetector
from ._outputs import ReconstructionError

__all__ = ["AnomalyDetector", "AutoencoderDetector", "ReconstructionError", "TorchDetector"]
__all__ += ["CellDetector", "ForecastDetector", "MahalanobisDetector", "NeighborsDetector"]
