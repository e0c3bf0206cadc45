"""Conformal anomaly detection in PyTorch: p-values, FDR control and change alarms."""

from . import (
    adapters,
    certificates,
    distributed,
    functional,
    martingales,
    metrics,
    monitor,
    resampling,
    scoring,
    weighting,
)
from ._warnings import ConformalWarning
from .adapters import AnomalyDetector, AutoencoderDetector, ReconstructionError, TorchDetector
from .detector import AdaDetect, ConformalDetector, ConformalResult
from .layer import ConformalLayer
from .monitor import ExchangeabilityMonitor
from .persistence import load
from .resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split
from .scoring import ConditionalEmpirical, Empirical, Probabilistic
from .weighting import forest_weight_estimator, logistic_weight_estimator

__version__ = "0.1.0"

__all__ = [
    "AdaDetect",
    "AnomalyDetector",
    "AutoencoderDetector",
    "ConditionalEmpirical",
    "ConformalDetector",
    "ConformalLayer",
    "ConformalResult",
    "ConformalWarning",
    "CrossValidation",
    "DerandomizedSplits",
    "Empirical",
    "ExchangeabilityMonitor",
    "JackknifeBootstrap",
    "Probabilistic",
    "ReconstructionError",
    "Split",
    "TorchDetector",
    "adapters",
    "certificates",
    "distributed",
    "forest_weight_estimator",
    "functional",
    "load",
    "logistic_weight_estimator",
    "martingales",
    "metrics",
    "monitor",
    "resampling",
    "scoring",
    "weighting",
]
