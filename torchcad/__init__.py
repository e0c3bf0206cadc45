"""Conformal anomaly detection in PyTorch: p-values, FDR control and change alarms."""

from . import adapters, certificates, distributed, functional, martingales, metrics  # isort: skip
from . import monitor, resampling, scoring, weighting  # isort: skip
from ._base.warnings import ConformalWarning
from ._format.pickles import register_former_modules as _register_former_modules
from .adapters import AnomalyDetector, AutoencoderDetector, ReconstructionError, TorchDetector
from .detector import AdaDetect, ConformalDetector, ConformalResult
from .layer import ConformalLayer
from .monitor import ExchangeabilityMonitor
from .persistence import load
from .resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split
from .scoring import ConditionalEmpirical, Empirical, Probabilistic
from .weighting import forest_weight_estimator, logistic_weight_estimator

_register_former_modules()

__version__ = "0.1.0"

__all__ = ["AdaDetect", "ConformalDetector", "ConformalResult", "ExchangeabilityMonitor", "load"]
__all__ += ["AnomalyDetector", "AutoencoderDetector", "ReconstructionError", "TorchDetector"]
__all__ += ["CrossValidation", "DerandomizedSplits", "JackknifeBootstrap", "Split"]
__all__ += ["ConditionalEmpirical", "ConformalLayer", "Empirical", "Probabilistic"]
__all__ += ["ConformalWarning", "forest_weight_estimator", "logistic_weight_estimator"]
__all__ += ["adapters", "certificates", "distributed", "functional", "martingales", "metrics"]
__all__ += ["monitor", "resampling", "scoring", "weighting"]
