"""Robust weights, certificates and the other estimations on the simulated accelerator."""

import pytest
import torch

import torchcad as tc
from torchcad import certificates

from ..helpers import generator, ignore_floor
from .device import DEVICE, SimulatedDevice
from .test_entry_points import Data

pytestmark = ignore_floor


def p_values(estimator):
    return lambda d: d.calibrated(weight_estimator=estimator(d)).compute_p_values(d.x)


def fdp(d):
    return certificates.fdp_bounds(d.s, d.t, method="mc_bj", draws=50, generator=generator())


CASES = {
    "robust": p_values(lambda d: tc.RobustWeightEstimator()),
    "estimate": lambda d: torch.cat(tc.RobustWeightEstimator().estimate(d.s, d.t)),
    "base": p_values(
        lambda d: tc.RobustWeightEstimator(tc.logistic_weight_estimator(max_samples=300))
    ),
    "frozen": p_values(lambda d: tc.logistic_weight_estimator().frozen(d.x[:200])),
    "kernel": lambda d: d.layer(tc.Probabilistic(kernel="biweight"))(d.t),
    "ties": lambda d: d.layer(tc.ConditionalEmpirical("simes", tie_break="randomized"))(d.t),
    "fdp": lambda d: fdp(d).select(0.02),
    "fpr": lambda d: certificates.fpr_bounds(d.s).select(d.t, target_fpr=0.1),
}


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_stays_on_the_device_and_agrees_with_the_cpu(name, float64):
    with SimulatedDevice(float64=float64) as traffic:
        found = CASES[name](Data(20_000, DEVICE))
    assert found.device == DEVICE and traffic.elements_to_host < 5000
    expected = CASES[name](Data(20_000, "cpu"))
    torch.testing.assert_close(found.cpu(), expected, check_dtype=float64, rtol=1e-3, atol=1e-4)
