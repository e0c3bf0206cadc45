"""Watch a stream of handwritten digits while the scanner slowly loses a row of pixels."""

import digits
import torch

from torchcad import AutoencoderDetector, ConformalDetector, ExchangeabilityMonitor, Split

torch.manual_seed(0)
train, calibration, test, is_anomaly = digits.load()
model = AutoencoderDetector(digits.autoencoder(), epochs=60, lr=3e-3)
detector = ConformalDetector(model, Split(n_calib=200), seed=0).fit(train)

stream, change = torch.cat([calibration, test[~is_anomaly]]), 500
fading = torch.linspace(1, -1, len(stream) - change).clamp(min=0)
stream[change:, 24:32] *= fading[:, None]

monitor = ExchangeabilityMonitor(detector, seed=0)
print(f"The drift starts after step {change}")
for image in stream:
    state = monitor.update(image)
    if state.triggered_alarms:
        print(f"Alarm at step {state.step}")
        break
else:
    print("No alarm")
