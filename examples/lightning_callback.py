"""Calibrate after a Lightning run, and get the same p-values from its file in a second process."""

import subprocess
import sys
import tempfile
from pathlib import Path

import digits
import lightning
import torch
from torch.utils.data import DataLoader

import torchcad
from torchcad.lightning import ConformalCallback
from torchcad.metrics import statistical_power


class Autoencoder(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = digits.autoencoder()

    def forward(self, x):
        return self.net(x)

    def anomaly_score(self, batch):
        return (self(batch) - batch).square().mean(1)

    def training_step(self, batch):
        return self.anomaly_score(batch).mean()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=3e-3)


def train_and_predict(folder):
    train, calibration, test, is_anomaly = digits.load()
    callback = ConformalCallback(DataLoader(calibration, batch_size=256), alpha=0.2)
    trainer = lightning.Trainer(
        callbacks=[callback],
        max_epochs=100,
        accelerator="cpu",
        default_root_dir=folder,
        logger=False,
        enable_progress_bar=False,
    )
    model = Autoencoder()
    trainer.fit(model, DataLoader(train, batch_size=64, shuffle=True))
    trainer.predict(model, DataLoader(test, batch_size=256))
    print(f"Power: {statistical_power(is_anomaly, callback.result.selected):.2f}")
    return callback


def serve(checkpoint, expected):
    detector = torchcad.load(checkpoint, module=Autoencoder())
    p_values = detector.compute_p_values(digits.load()[2])
    torch.testing.assert_close(p_values, torch.load(expected))
    print("A second process got the same p-values")


if len(sys.argv) > 1:
    serve(*sys.argv[1:])
else:
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        callback, expected = train_and_predict(folder), Path(folder, "p_values.pt")
        torch.save(callback.result.p_values, expected)
        subprocess.run([sys.executable, __file__, callback.checkpoint_path, expected], check=True)
