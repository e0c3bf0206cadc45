"""Scoring and training wait for the device at no batch."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc
from torchcad.weighting._logistic import fit_logistic

from ..helpers import autoencoder, ignore_floor, ignore_moved
from .device import DEVICE, SimulatedDevice

pytestmark = ignore_floor
SOURCES = {
    "device": lambda x: x.to(DEVICE),
    "host": lambda x: x,
    "array": lambda x: x.double().numpy(),
    "loader": lambda x: DataLoader(TensorDataset(x, torch.zeros(len(x))), 20),
}
MODELS = {
    "autoencoder": lambda: tc.AutoencoderDetector(
        autoencoder().to(DEVICE), standardize=True, epochs=2, batch_size=20
    ),
    "neighbors": lambda: tc.NeighborsDetector(features=(autoencoder().to(DEVICE), "0")),
}


def traffic_of(call, *arguments):
    with SimulatedDevice() as traffic:
        call(*arguments)
    return traffic


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("strategy", [tc.Split(0.5), tc.CrossValidation(2)], ids=["split", "folds"])
def test_more_batches_take_no_more_waits(source, model, strategy):
    counts = []
    for size in (400, 800):
        with SimulatedDevice():
            x, more = (SOURCES[source](torch.randn(size, 4)) for _ in range(2))
            detector = tc.ConformalDetector(MODELS[model](), strategy, seed=0, batch_size=20)
        calls = [traffic_of(detector.fit, x), traffic_of(detector.compute_p_values, more)]
        counts.append([(x.syncs + x.blocking_uploads, x.uploads) for x in calls])
    for (waits, uploads), (more_waits, more_uploads) in zip(*counts, strict=True):
        assert more_waits <= waits
        assert source != "device" or more_uploads <= uploads


@ignore_moved
def test_scores_of_one_network_wait_at_no_batch():
    counts = []
    for size in (200, 400):
        with SimulatedDevice():
            module, x = nn.Linear(4, 3).to(DEVICE), torch.randn(size, 4).to(DEVICE)
            scores = [lambda module, x: module(x).amax(1), lambda module, x: module(x).std(1)]
            candidates = {str(i): tc.TorchDetector(module, own) for i, own in enumerate(scores)}
            best = tc.BestOf(candidates, batch_size=20).calibrate(torch.randn(99, 4).to(DEVICE))
            x[: size // 2] *= 50
        counts.append(traffic_of(best.select, x, 0.2).syncs)
    assert counts[1] <= counts[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_logistic_weights_stop_on_convergence(dtype):
    features, labels = torch.randn(600, 64, dtype=dtype), torch.arange(600) >= 300
    features[300:] += 0.3
    with SimulatedDevice() as traffic:
        found = fit_logistic(features.to(DEVICE), labels.to(DEVICE), 1.0).cpu()
    assert traffic.launches < 400
    torch.testing.assert_close(found, fit_logistic(features, labels, 1.0), rtol=1e-3, atol=1e-3)


def test_the_default_batch_fits_attention_kernels():
    sizes = []

    def score(_, x):
        sizes.append(len(x))
        if len(x) > 40_000:
            raise RuntimeError("Invalid buffer size: 18.00 GB")
        return x[:, 0]

    with SimulatedDevice():
        found = tc.TorchDetector(nn.Linear(1, 1).to(DEVICE), score).decision_function(
            torch.ones(70_000, 1)
        )
    assert sizes[:2] == [65_535, 32_768] and len(found) == 70_000
