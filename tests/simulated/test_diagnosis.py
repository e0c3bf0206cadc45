"""A diagnosis on the simulated accelerator."""

import pytest
import torch

import torchcad as tc
from torchcad._data.columns import Columns, ColumnSample
from torchcad.diagnosis._batch import case_of
from torchcad.diagnosis._checks import run_checks
from torchcad.layer._batch import Procedure, read_batch

from ..helpers import FirstFeature
from .device import DEVICE, SimulatedDevice

N = 600
EXTRAS = {
    "plain": lambda size: {},
    "weights": lambda size: {"weights": torch.rand(size) + 0.5},
    "groups": lambda size: {"groups": torch.arange(size) % 2},
}


def run(m, device, extras, shift):
    """Anomalies in the calibration hide those of the batch, and column 1 moves by ``shift``."""
    torch.manual_seed(0)
    own, x = torch.randn(N, 2), torch.randn(m, 2) + torch.tensor([0, shift])
    own[::25, 0] += 9
    x[::8, 0] += 9
    own, x, samples = own.to(device), x.to(device), (ColumnSample(), ColumnSample())
    first, second = ({k: v.to(device) for k, v in extras(size).items()} for size in (N, m))
    samples[0].add(own)
    samples[1].add(x)
    layer = tc.ConformalLayer().calibrate(own[:, 0], **first)
    batch = read_batch(layer.calibration, x[:, 0], **second)
    selected = batch.select(Procedure(0.1), torch.Generator().manual_seed(0))
    case = case_of(batch, Procedure(0.1), selected, "layer")
    return run_checks(case, Columns(samples[0].summary(), samples[1]))


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", EXTRAS)
@pytest.mark.parametrize("shift", [0, 2])
def test_same_findings_and_the_batch_stays_there(shift, name, float64):
    with SimulatedDevice(float64=float64) as traffic:
        found = run(40_000, DEVICE, EXTRAS[name], shift)
    # Weights are taken to absorb a shift of the columns.
    assert ("shift" if shift and name != "weights" else "contamination") in found.kinds
    assert found.kinds == run(40_000, "cpu", EXTRAS[name], shift).kinds
    if float64:  # without it, selection sums weights on the host
        assert traffic.elements_to_host < 10_000


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("grouped", [False, True])
def test_cleaning_on_the_device(float64, grouped):
    history, batch = torch.randn(2000, 2), torch.randn(1000, 2)
    history[:40] += 12
    batch[:50] += 12
    groups = [torch.arange(len(x)) % 2 if grouped else None for x in (history, batch)]
    with SimulatedDevice(float64=float64):
        detector = tc.ConformalDetector(FirstFeature(), device=DEVICE)
        detector.calibrate(history.to(DEVICE), groups=groups[0])
        diagnosis = detector.diagnose(batch.to(DEVICE), 0.1, groups=groups[1])
        suspects = detector.suspects(40)
        detector.drop_calibration_rows(suspects)
        selected = detector.select(batch.to(DEVICE), 0.1, groups=groups[1])
        assert sorted(suspects.tolist()) == list(range(40))
    assert "contamination" in diagnosis.kinds
    assert selected.device == DEVICE and selected.cpu()[:50].all()
