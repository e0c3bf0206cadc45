"""Calibrate inside a plain training loop, save, and get the same p-values in a second process."""

import subprocess
import sys
import tempfile
from pathlib import Path

import digits
import torch
from torch.utils.data import DataLoader

import torchcad
from torchcad.metrics import statistical_power

torch.manual_seed(0)
train, calibration, test, is_anomaly = digits.load()
model = digits.autoencoder()

if len(sys.argv) > 1:  # the second process
    p_values = torchcad.load(sys.argv[1], module=model).compute_p_values(test)
    torch.testing.assert_close(p_values, torch.load(sys.argv[2]))
    print("A second process got the same p-values")
    sys.exit()

detector = torchcad.ConformalDetector(torchcad.ReconstructionError(model))
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
for epoch in range(1, 101):
    for batch in DataLoader(train, batch_size=64, shuffle=True):
        optimizer.zero_grad()
        (model(batch) - batch).square().mean().backward()
        optimizer.step()
    detector.calibrate(DataLoader(calibration, batch_size=256))
    if epoch % 50 == 0:
        power = statistical_power(is_anomaly, detector.select(test, alpha=0.2))
        print(f"Epoch {epoch}. Power: {power:.2f}")

with tempfile.TemporaryDirectory() as folder:
    saved, expected = Path(folder, "detector.pt"), Path(folder, "p_values.pt")
    detector.save(saved)
    torch.save(detector.compute_p_values(test), expected)
    subprocess.run([sys.executable, __file__, saved, expected], check=True)
