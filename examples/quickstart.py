"""Train an autoencoder on digits other than zero, then find the zeros at a chosen FDR."""

import digits
import torch

from torchcad import AutoencoderDetector, ConformalDetector, Split
from torchcad.metrics import false_discovery_rate, statistical_power

torch.manual_seed(0)
device = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
train, calibration, test, is_anomaly = digits.load()

model = AutoencoderDetector(digits.autoencoder(), epochs=100, lr=3e-3)
detector = ConformalDetector(model, Split(n_calib=500), device=device, seed=0)
detector.fit(torch.cat([train, calibration]))
selected = detector.select(test, alpha=0.2)

print(f"Selected {int(selected.sum())} of {len(test)} images on {device}, at a target FDR of 0.2")
print(f"False discovery proportion: {false_discovery_rate(is_anomaly, selected):.2f}")
print(f"Power: {statistical_power(is_anomaly, selected):.2f}")
