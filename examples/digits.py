"""The data and model that the examples share: handwritten digits, with the zeros as anomalies."""

import torch
from sklearn.datasets import load_digits
from torch import nn


def load(seed=0):
    """800 training and 500 calibration images without zeros, then test images and their labels."""
    images, digits = (torch.tensor(part) for part in load_digits(return_X_y=True))
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(seed))
    images, is_anomaly = images[order].float() / 16, digits[order] == 0
    normal = images[~is_anomaly]
    test = torch.cat([normal[1300:], images[is_anomaly]])
    return normal[:800], normal[800:1300], test, torch.arange(len(test)) >= len(normal) - 1300


def autoencoder():
    return nn.Sequential(
        nn.Linear(64, 48),
        nn.ReLU(),
        nn.Linear(48, 8),
        nn.Linear(8, 48),
        nn.ReLU(),
        nn.Linear(48, 64),
    )
