"""Trains on two processes, and saves what each ends with."""

import json
import sys
from pathlib import Path

import torch

from torchcad.anomalib import ConformalPostProcessor

from .models import build, data, engine, raw

if __name__ == "__main__":
    root, folders = Path(sys.argv[1]), json.loads(sys.argv[2])
    model, module = build("fre", ConformalPostProcessor(0.1)), data(folders)
    runner = engine(root, devices=2, strategy="ddp_find_unused_parameters_true")
    runner.fit(model, datamodule=module)
    found = model.post_processor.calibration.images.calibration_scores
    expected = raw(model, module.val_dataloader())[1].sort().values
    torch.save((found, expected), root / f"{runner.trainer.global_rank}.pt")
