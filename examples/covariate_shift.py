"""Normal data drifts along one feature. Plain BH loses its FDR; weighted selection keeps it."""

import warnings

import torch

from torchcad import ConformalDetector, ConformalWarning, TorchDetector, logistic_weight_estimator
from torchcad.metrics import false_discovery_rate, statistical_power
from torchcad.weighting import KnownWeights

torch.manual_seed(0)
warnings.filterwarnings("ignore", "Nothing was selected", ConformalWarning)
model = TorchDetector(torch.nn.Identity(), score=lambda _, x: x.sum(1))
estimators = {
    "no weights": None,
    "true weights": KnownWeights(lambda x: x[:, 0].exp()),  # N(1, 1) over N(0, 1)
    "estimated weights": logistic_weight_estimator(features=lambda x: x[:, 0], clip_quantile=None),
}

is_anomaly = torch.arange(500) < 100
selections = {name: [] for name in estimators}
for trial in range(50):
    calibration, test = torch.randn(2000, 2), torch.randn(500, 2)
    test[:, 0] += 1  # the shift, which is no anomaly
    test[is_anomaly, 1] += 5
    for name, estimator in estimators.items():
        detector = ConformalDetector(model, weight_estimator=estimator, seed=trial)
        selections[name].append(detector.calibrate(calibration).select(test, alpha=0.1))

print("Means over 50 batches, at a target FDR of 0.1")
for name, masks in selections.items():
    fdr = false_discovery_rate(is_anomaly, torch.stack(masks)).mean()
    power = statistical_power(is_anomaly, torch.stack(masks)).mean()
    print(f"{name:18} FDR: {fdr:.2f}  Power: {power:.2f}")
