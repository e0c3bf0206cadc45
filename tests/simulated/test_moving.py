"""A detector that was calibrated on the CPU serves on a device, with float64 or without."""

import pytest
import torch

import torchcad as tc

from ..helpers import autoencoder, ignore_moved
from .device import DEVICE, SimulatedDevice

KINDS = [tc.NeighborsDetector, tc.MahalanobisDetector]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("route", ["network", "module", "file", "calibrate"])
def test_distances_and_their_ties(kind, float64, route, tmp_path):
    row = torch.tensor([5.1, -6.3, 7.7, 4.9], dtype=torch.float64)
    held_out = torch.cat([torch.randn(996, 4).double(), row.repeat(3, 1)])
    network = autoencoder(4, 4)[0] if route == "network" else None
    model = kind(features=network).fit(torch.randn(200, 4).double())
    detector = tc.ConformalDetector(model).calibrate(held_out)
    detector.save(tmp_path / "file")
    with SimulatedDevice(float64=float64):
        serve = detector.compute_p_values
        if route == "network":
            network.to(DEVICE)
        elif route == "module":
            serve = detector.as_module().to(DEVICE)
        elif route == "file":
            serve = tc.load(tmp_path / "file", device=DEVICE).compute_p_values
        else:
            detector.set_params(device=DEVICE).calibrate(held_out)
        batch = torch.stack([row, 2 * row]).float().to(DEVICE)
        for _ in range(2):  # moving must not count as a change of weights
            found = serve(batch)
            assert found.device == DEVICE and found.tolist() == pytest.approx([0.004, 0.001])


@ignore_moved
def test_the_best_of_several_with_float64_calibration_scores(tmp_path):
    candidates = {kind.__name__: kind() for kind in KINDS}
    tc.BestOf(candidates).fit(torch.randn(400, 4).double()).save(tmp_path / "file")
    with SimulatedDevice(float64=False):
        batch = (torch.randn(10, 4) + 20).to(DEVICE)
        assert tc.load(tmp_path / "file", device=DEVICE).select(batch, 0.1).all()
