import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchcad import ConditionalEmpirical, ConformalLayer, Probabilistic
from torchcad import functional as F
from torchcad.metrics import false_discovery_rate, statistical_power

from ..helpers import assert_at_most, assert_equal, generator, normal, trials

METHODS = ["simes", "mc", "asymptotic", "dkwm"]


def test_bands_match_reference_values():
    expected = {
        "simes": [0.00459458, 0.01700814, 0.14155433],
        "asymptotic": [0.0039856, 0.01939869, 0.1283381],
        "dkwm": [i / 1001 + math.sqrt(math.log(20) / 2000) for i in (1, 10, 100)],
    }
    for method, values in expected.items():
        assert F.conditional_band(1000, 0.1, method)[[0, 9, 99]].tolist() == pytest.approx(
            values, abs=5e-9
        )


@pytest.mark.parametrize("n", [2, 3, 10, 21])
def test_simes_follows_its_definition(n):
    k = n // 2
    expected = [1 - (0.1 * math.perm(n - i, k) / math.perm(n, k)) ** (1 / k) for i in range(n + 1)]
    assert F.conditional_band(n, 0.1, "simes").tolist() == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [20, 500])
def test_bands_cover(method, n):
    band = F.conditional_band(n, 0.1, method)
    assert band.shape == (n + 1,) and band[-1] == 1 and (band.diff() >= 0).all()
    crossed = (torch.rand(10_000, n, dtype=torch.float64).sort().values > band[:-1]).any(-1)
    assert_at_most(crossed, 0.1)
    assert crossed.double().mean() > 0.01  # and are not vacuous


def test_mc_is_simes_or_tighter():
    simes = F.conditional_band(300, 0.1, "simes")
    bands = [F.conditional_band(300, 0.1, "mc", generator=generator(seed)) for seed in range(12)]
    assert all((band <= simes).all() for band in bands)
    assert any(band[150] < simes[150] - 0.1 for band in bands)
    assert_equal(F.conditional_band(300, 0.1, "mc", generator=generator(0)), bands[0])


@pytest.mark.parametrize(
    ("n", "method", "usable"), [(16, "asymptotic", "simes"), (1, "simes", "dkwm")]
)
def test_too_few_points_name_a_method_that_works(n, method, usable):
    with pytest.raises(ValueError, match=f"at least.*Use .*{usable}"):
        F.conditional_band(n, 0.1, method)
    assert len(F.conditional_band(n, 0.1, usable)) == n + 1


@pytest.mark.parametrize("method", METHODS)
def test_conditional_p_values_are_the_band_at_the_rank(device, method):
    layer = ConformalLayer(ConditionalEmpirical(method, 0.1), generator=generator())
    layer.calibrate(torch.arange(999, device=device))
    band = F.conditional_band(999, 0.1, method, generator=generator())
    assert_equal(layer(torch.arange(999, -1, -1, device=device)), band)
    scores = torch.randint(1500, (400,), device=device)
    expected = stats.false_discovery_control(layer(scores).cpu()) <= 0.2
    assert expected.any()
    assert_equal(layer.select(scores, 0.2), expected)
    with pytest.raises(ValueError, match="cannot be used with weights"):
        layer.calibrate(scores, weights=scores)


def test_conditional_selection_holds_the_fdr_with_power(device):
    calibration, scores, labels = trials(500, 1000, 200, 40, 4, device)
    layer = ConformalLayer(ConditionalEmpirical("simes", 0.1)).calibrate(calibration)
    selected = layer.select(scores, 0.1)
    assert_at_most(false_discovery_rate(labels, selected), 0.1)
    assert statistical_power(labels, selected).mean() > 0.8


SHAPES = {
    "normal": lambda: normal(2000),
    "uniform": lambda: torch.rand(2000, dtype=torch.float64),
    "cauchy": lambda: normal(2000) / normal(2000),
    "log-normal": lambda: (4 * normal(2000)).exp(),
    "tied": lambda: torch.randint(4, (2000,)).double(),
    "mostly zero": lambda: (normal(2000) - 1.5).clamp(min=0),
    "constant": lambda: torch.full((50,), 3.0, dtype=torch.float64),
    "one": lambda: torch.zeros(1, dtype=torch.float64),
    "infinite": lambda: torch.cat([normal(100), torch.tensor([math.inf, -math.inf])]),
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_kernel_estimate_equals_the_direct_sum(device, shape, weighted):
    calibration = SHAPES[shape]()
    w = torch.rand_like(calibration) if weighted else torch.ones_like(calibration)
    layer = ConformalLayer(Probabilistic()).calibrate(
        calibration.to(device), weights=w if weighted else None
    )
    h, finite = float(layer.kernel_bandwidth), calibration[calibration.isfinite()]
    assert 0 < h < math.inf
    bulk = torch.cat(
        [finite + 3 * h * torch.randn_like(finite), finite.min() - h * torch.arange(20.0).double()]
    )
    tail = finite.max() + h * torch.linspace(0, 35, 300, dtype=torch.float64)
    for scores, tolerance in ((bulk, 2e-3), (tail, 2e-2)):
        expected = stats.norm.sf((scores[:, None] - calibration) / h) @ (w / w.sum()).numpy()
        found = layer(scores.to(device), weights=torch.ones_like(scores) if weighted else None)
        np.testing.assert_allclose(found.cpu(), expected, rtol=tolerance)


def test_kernel_tail_stays_positive_and_falling(device):
    layer = ConformalLayer(Probabilistic(0.5)).calibrate(torch.randn(500, device=device))
    assert (layer(torch.linspace(3, 18, 1000, device=device)).diff() < 0).all()
    extremes = layer(torch.tensor([-math.inf, -1e30, 1e30, math.inf], device=device)).tolist()
    assert extremes[:2] == pytest.approx([1, 1]) and 0 < extremes[3] <= extremes[2] < 1e-300


def test_bandwidth_is_near_the_unbinned_optimum():
    calibration = torch.cat([normal(300) - 3, normal(300) + 3])
    grid = torch.linspace(0.05, 1.5, 100, dtype=torch.float64)
    distances = (calibration[:, None] - calibration).fill_diagonal_(math.inf)
    likelihood = torch.stack(
        [((distances / h).square().mul(-0.5).exp().sum(1) / h).log().sum() for h in grid]
    )
    found = ConformalLayer(Probabilistic()).calibrate(calibration).kernel_bandwidth
    assert float(found) == pytest.approx(float(grid[likelihood.argmax()]), rel=0.2)


def test_weighted_kernel_selects_by_bh(device):
    scores, weights = 3 * normal(200, device=device), torch.rand(200, device=device)
    layer = ConformalLayer(Probabilistic()).calibrate(normal(200, device=device), weights=weights)
    expected = stats.false_discovery_control(layer(scores, weights=weights).cpu()) <= 0.1
    assert expected.any()
    assert_equal(layer.select(scores, 0.1, weights=weights), expected)
