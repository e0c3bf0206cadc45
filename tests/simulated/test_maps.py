"""ConformalMap on the simulated accelerator."""

import pytest
import torch
from torch import nn

from torchcad import ConformalMap, ReconstructionError

from .device import DEVICE, SimulatedDevice


def inspect(device, size, tolerated, dtype, validate=True):
    torch.manual_seed(0)
    errors = ReconstructionError(nn.ReLU(), map_dims=2)
    first, second, test = (errors(torch.randn(20, 2, size, size).to(device)) for _ in range(3))
    maps = ConformalMap(tolerated, validate=validate).calibrate(first).update(second)
    test = (2 * test).to(dtype)
    return maps(test), maps.mask(test, 0.1), maps.image_p_values(test), maps.threshold(0.1)


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize(("tolerated", "dtype"), [(0, torch.float32), (3, torch.float16)])
@pytest.mark.filterwarnings("ignore:100% of the batch")
def test_stays_on_the_device_and_agrees_with_the_cpu(tolerated, dtype, float64):
    syncs = []
    for size in (64, 8):
        with SimulatedDevice(float64=float64) as traffic:
            results = inspect(DEVICE, size, tolerated, dtype)
        assert traffic.elements_to_host <= 6  # two counts for each call's check of the scale
        syncs.append(traffic.syncs)
    assert syncs[0] <= syncs[1]  # larger maps take no more
    for found, expected in zip(results, inspect("cpu", 8, tolerated, dtype), strict=True):
        assert found.device == DEVICE
        torch.testing.assert_close(found.cpu(), expected, check_dtype=float64)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_threshold_that_half_precision_rounds_up_is_still_exceeded(dtype):
    with SimulatedDevice():
        maps = ConformalMap().calibrate(torch.tensor([[1 - 1e-6]]).to(DEVICE))
        test = torch.tensor([[0.99], [1.0]], dtype=dtype).to(DEVICE)
        assert maps.mask(test, 0.5).tolist() == [[False], [True]]


def test_never_syncs_without_validation():
    with SimulatedDevice() as traffic:
        inspect(DEVICE, 8, 3, torch.float32, validate=False)
    assert traffic.syncs == 0


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_state_moves_without_rounding(float64, dtype):
    maps = ConformalMap().calibrate(torch.tensor([[0.0], [1 - 1e-12], [2]], dtype=torch.float64))
    with SimulatedDevice(float64=float64):
        fresh = ConformalMap().to(DEVICE)
        fresh.load_state_dict(maps.state_dict())
        for twin in (fresh, maps.to(DEVICE, torch.float16)):
            one = torch.ones(1, 1, dtype=dtype).to(DEVICE)
            assert (twin.calibration_scores.device == DEVICE) == float64
            assert twin(one).item() == 0.5 and twin.mask(one, 0.5).item()
            assert twin.update(one)(one).item() == pytest.approx(0.6)
