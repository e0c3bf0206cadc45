"""Conformal anomaly detection in PyTorch: p-values, FDR control and change alarms."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from . import certificates, distributed, functional, martingales, metrics, scoring
from ._base.warnings import ConformalWarning
from ._format.pickles import register_former_modules as _register_former_modules
from .diagnosis import Diagnosis, Finding
from .layer import ConformalLayer, ConformalMap
from .scoring import ConditionalEmpirical, Empirical, Probabilistic

if TYPE_CHECKING:
    from . import adapters, monitor, resampling, weighting
    from .adapters import (
        AnomalyDetector,
        AutoencoderDetector,
        CellDetector,
        ForecastDetector,
        MahalanobisDetector,
        NeighborsDetector,
        ReconstructionError,
        TorchDetector,
    )
    from .detector import (
        AdaDetect,
        BestOf,
        BestOfResult,
        ConformalDetector,
        ConformalResult,
        Review,
        Screening,
        screen,
    )
    from .monitor import Event, EventMonitor, ExchangeabilityMonitor
    from .persistence import load
    from .resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap, Split
    from .series._windows import windows
    from .weighting import RobustWeightEstimator, forest_weight_estimator, logistic_weight_estimator
else:
    # These are loaded on first use, so that work on scores does not wait for scikit-learn.
    _DEFERRED = {
        "series._windows": "windows",
        "adapters": "AnomalyDetector AutoencoderDetector MahalanobisDetector NeighborsDetector "
        "CellDetector ForecastDetector ReconstructionError TorchDetector",
        "detector": "AdaDetect BestOf BestOfResult ConformalDetector ConformalResult Review "
        "Screening screen",
        "monitor": "Event EventMonitor ExchangeabilityMonitor",
        "persistence": "load",
        "resampling": "CrossValidation DerandomizedSplits JackknifeBootstrap Split",
        "weighting": "RobustWeightEstimator forest_weight_estimator logistic_weight_estimator",
    }

    def __getattr__(name):
        for home, names in _DEFERRED.items():
            if name == home or name in names.split():
                module = _import_module(f".{home}", __name__)
                return globals().setdefault(name, module if name == home else getattr(module, name))
        is_integration = name in ("anomalib", "lightning", "plots")
        hint = f". Import it first: import torchcad.{name}" if is_integration else ""
        raise AttributeError(f"module 'torchcad' has no attribute {name!r}{hint}")

    def __dir__():
        return sorted({*globals(), *__all__})


_register_former_modules()

__version__ = "0.4.0"

__all__ = ["AdaDetect", "ConformalDetector", "ConformalResult", "ExchangeabilityMonitor", "load"]
__all__ += ["AnomalyDetector", "AutoencoderDetector", "ReconstructionError", "TorchDetector"]
__all__ += ["BestOf", "BestOfResult", "MahalanobisDetector", "NeighborsDetector", "Review"]
__all__ += ["CrossValidation", "DerandomizedSplits", "JackknifeBootstrap", "Split"]
__all__ += ["ConditionalEmpirical", "ConformalLayer", "ConformalMap", "Empirical", "Probabilistic"]
__all__ += ["RobustWeightEstimator"]
__all__ += ["ConformalWarning", "forest_weight_estimator", "logistic_weight_estimator"]
__all__ += ["Diagnosis", "Finding"]
__all__ += ["adapters", "certificates", "distributed", "functional", "martingales", "metrics"]
__all__ += ["monitor", "resampling", "scoring", "weighting"]
__all__ += ["Event", "EventMonitor", "ForecastDetector", "windows"]
__all__ += ["CellDetector", "Screening", "screen"]
