"""Deep detectors of PyOD and pytorch-ood, through the documented routes. `.ci/extended` runs it."""

import importlib

import pytest
import pytorch_ood.detector as ood
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc

from ..helpers import assert_equal

QUICK = {"verbose": 0, "epoch_num": 3}
PYOD = {
    "auto_encoder.AutoEncoder": QUICK,
    "vae.VAE": QUICK,
    "deep_svdd.DeepSVDD": {"n_features": 8, "epochs": 3, "verbose": 0},
    "ae1svm.AE1SVM": {"epochs": 2},
    "lunar.LUNAR": {"n_epochs": 20},
}


def assert_valid_and_powerful(detector, normal, anomalies):
    batch = torch.cat([torch.as_tensor(normal), torch.as_tensor(anomalies)])
    is_flagged = (detector.compute_p_values(batch) <= 0.1).double()
    # The calibration sample adds about as much noise as the test sample has.
    assert is_flagged[: len(normal)].mean() < 0.1 + 4 * (2 * 0.09 / len(normal)) ** 0.5
    assert is_flagged[len(normal) :].mean() > 0.8


@pytest.mark.parametrize("name", PYOD)
def test_pyod(name, tmp_path, rng):
    module, kind = name.split(".")
    model = getattr(importlib.import_module(f"pyod.models.{module}"), kind)(**PYOD[name])
    x, test, before = rng.normal(size=(1200, 8)), rng.normal(size=(500, 8)), torch.get_rng_state()
    first, second = (tc.ConformalDetector(model, tc.Split(500), seed=0).fit(x) for _ in range(2))
    first.save(tmp_path / "file")
    expected = second.compute_p_values(test)
    for detector in (first, tc.load(tmp_path / "file", trust=True)):
        assert_equal(detector.compute_p_values(test), expected)
    assert torch.equal(torch.get_rng_state(), before)
    assert_valid_and_powerful(first, test, 6 * test[:100])
    assert 0 < first.compute_p_value(test[0]) <= 1


def classes(n):
    labels = torch.arange(n) % 4
    return torch.randn(n, 8) / 2 + 4 * torch.eye(8)[labels], labels


@pytest.fixture(scope="module")
def classifier():
    torch.manual_seed(0)
    model, (x, y) = nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 4)), classes(800)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(60):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    return model


OOD = {
    "MaxSoftmax": lambda m: ood.MaxSoftmax(m),
    "EnergyBased": lambda m: ood.EnergyBased(m),
    "Entropy": lambda m: ood.Entropy(m),
    "MaxLogit": lambda m: ood.MaxLogit(m),
    "ODIN": lambda m: ood.ODIN(m, eps=0.002),
    "GradNorm": lambda m: ood.GradNorm(m, param_filter=lambda name: name.startswith("2.")),
    "Mahalanobis": lambda m: ood.Mahalanobis(m[:2]),
    "KNN": lambda m: ood.KNN(m[:2]),
    "MCD": lambda m: ood.MCD(nn.Sequential(m[:2], nn.Dropout(0.1), m[2]), mode="mean"),
}


@pytest.mark.parametrize("name", OOD)
def test_pytorch_ood(name, classifier):
    method = OOD[name](classifier)
    method.fit(DataLoader(TensorDataset(*classes(400)), 100))
    model = tc.TorchDetector(classifier, lambda module, x: method(x))
    detector = tc.ConformalDetector(model, seed=0).calibrate(classes(500)[0])
    between_the_classes = torch.randn(100, 8) / 2 + 4 * torch.eye(8)[4:].mean(0)
    assert_valid_and_powerful(detector, classes(500)[0], between_the_classes)
    assert 0 < detector.compute_p_value(between_the_classes[0]) <= 1
    assert classifier.training
