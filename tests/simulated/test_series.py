"""Events and monitors on the simulated accelerator."""

import pytest
import torch

import torchcad as tc
from torchcad import functional as F

from ..helpers import FirstFeature
from .device import DEVICE, SimulatedDevice


def series(steps):
    torch.manual_seed(0)
    calibration, scores = torch.randn(4000), torch.randn(steps)
    scores[:: steps // 400] += 9
    return calibration, scores


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("level", [{"alpha": 0.3}, {"false_events": 50}])
@pytest.mark.parametrize("gap", [5, None])
def test_events_stay_on_the_device(float64, level, gap):
    traffic = []
    for steps in (160_000, 20_000):
        calibration, scores = series(steps)
        with SimulatedDevice(float64=float64) as counted:
            found = F.events(calibration.to(DEVICE), scores.to(DEVICE), gap=gap, **level)
            mask = found.mask()
        traffic.append((counted.syncs, counted.elements_to_host))
    assert traffic[0][0] == traffic[1][0] <= 20
    if float64:
        assert traffic[0][1] == traffic[1][1] < (10 if gap else 4010)
    assert traffic[0][1] < 20_000
    expected = F.events(calibration, scores, gap=gap, **level)
    assert len(expected) >= 390 and torch.equal(mask.cpu(), expected.mask())
    for name in ("start", "stop", "peak", "peak_score", "expected_false", "threshold"):
        ours = getattr(found, name)
        assert ours.device == DEVICE
        torch.testing.assert_close(ours.cpu(), getattr(expected, name), check_dtype=float64)


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("block", [1, 7, "auto"])
def test_a_monitor_follows_its_stream_to_the_device(float64, block):
    def run(device, steps):
        calibration, scores = series(steps)
        if block == "auto":
            calibration = calibration.unfold(0, 3, 1).mean(1)
        layer = tc.ConformalLayer().calibrate(calibration)
        monitor = tc.ExchangeabilityMonitor(layer, seed=0, block=block)
        for score in scores[:10].tolist():
            monitor.update(score)
        layer.to(device)
        scores = scores.to(device)
        trace = monitor.update_many(scores[10:] + 1)
        monitor.load_state_dict(monitor.state_dict())
        states = [monitor.update(score) for score in scores[:8].unbind()]
        rings = trace.new_alarm("restarted_ville"), states[-1].new_alarm("restarted_ville")
        return trace.log_cusum, trace.p_values, *(x.log_cusum for x in states), *rings

    with SimulatedDevice(float64=float64) as traffic:
        results = run(DEVICE, 20_000)
    assert not float64 or traffic.elements_to_host < 10_000  # the calibration, for its checksum
    for found, expected in zip(results, run("cpu", 20_000), strict=True):
        assert found.device == DEVICE
        tolerance = {} if float64 else {"rtol": 1e-3, "atol": 1e-3}
        torch.testing.assert_close(found.cpu(), expected, check_dtype=float64, **tolerance)


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize(("score", "reduce"), [("mean", torch.mean), ("max", torch.amax)])
def test_subjects_are_ranked_on_the_device(float64, score, reduce):
    normal, batch = torch.randn(99 * 4, 2), torch.randn(10 * 4, 2)
    with SimulatedDevice(float64=float64):
        detector = tc.ConformalDetector(FirstFeature(), subject_score=score, device=DEVICE)
        detector.calibrate(normal.to(DEVICE), subjects=torch.arange(99 * 4) // 4)
        found = detector.compute_p_values(batch.to(DEVICE), subjects=torch.arange(10 * 4) // 4)
    own, tests = (reduce(x[:, 0].view(-1, 4), 1) for x in (normal, batch))
    expected = ((1 + (own >= tests[:, None]).sum(1)) / 100).repeat_interleave(4)
    assert found.device == DEVICE
    torch.testing.assert_close(found.cpu().float(), expected)


def test_windows_stay_on_the_device():
    values = torch.randn(20, 2)
    with SimulatedDevice() as counted:
        found = tc.windows(values.to(DEVICE), 5, 3)
    assert found.device == DEVICE and counted.syncs == 0
    assert torch.equal(found.cpu(), torch.stack([values[at : at + 5] for at in range(0, 16, 3)]))
