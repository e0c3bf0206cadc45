"""A diagnosis on the simulated accelerator."""

import pytest
import torch

import torchcad as tc
from torchcad.diagnosis._columns import Columns, ColumnSample
from torchcad.layer._batch import Procedure, read_batch
from torchcad.layer._diagnosis import diagnose_batch

from .device import DEVICE, SimulatedDevice

N = 600
EXTRAS = {
    "plain": lambda size: {},
    "weights": lambda size: {"weights": torch.rand(size) + 0.5},
    "groups": lambda size: {"groups": torch.arange(size) % 2},
}


def run(m, device, extras):
    """The calibration holds anomalies, and column 1 moves."""
    torch.manual_seed(0)
    own, x = torch.randn(N, 2), torch.randn(m, 2) + torch.tensor([0, 2])
    own[::25, 0] += 9
    own, x, samples = own.to(device), x.to(device), (ColumnSample(), ColumnSample())
    first, second = ({k: v.to(device) for k, v in extras(size).items()} for size in (N, m))
    samples[0].add(own)
    samples[1].add(x)
    layer = tc.ConformalLayer().calibrate(own[:, 0], **first)
    batch = read_batch(layer.calibration, x[:, 0], **second)
    return diagnose_batch(batch, Procedure(0.1), Columns(samples[0].summary(), samples[1]))


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", EXTRAS)
def test_same_findings_and_the_batch_stays_there(name, float64):
    with SimulatedDevice(float64=float64) as traffic:
        found = run(40_000, DEVICE, EXTRAS[name])
    assert "contamination" in found.kinds
    assert found.kinds == run(40_000, "cpu", EXTRAS[name]).kinds
    if float64:  # without it, selection sums weights on the host
        assert traffic.elements_to_host < 10_000
