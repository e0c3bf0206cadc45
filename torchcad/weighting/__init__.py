"""Weight estimators: the ratio of the test to the calibration density, for covariate shift."""

from ._base import FrozenWeights, KnownWeights, WeightEstimator
from ._estimators import (
    BootstrapBaggedWeightEstimator,
    SklearnWeightEstimator,
    TorchWeightEstimator,
    forest_weight_estimator,
    logistic_weight_estimator,
)
from ._robust import RobustWeightEstimator

__all__ = ["FrozenWeights", "KnownWeights", "RobustWeightEstimator", "WeightEstimator"]
__all__ += ["forest_weight_estimator", "logistic_weight_estimator"]
__all__ += ["BootstrapBaggedWeightEstimator", "SklearnWeightEstimator", "TorchWeightEstimator"]
