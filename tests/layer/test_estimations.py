import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchcad import ConditionalEmpirical, ConformalLayer, Probabilistic
from torchcad import functional as F
from torchcad.metrics import false_discovery_rate, statistical_power

from ..helpers import assert_at_most, assert_equal, draws, generator, normal, trials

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


@pytest.mark.parametrize("seed", range(4))
def test_mc_spends_half_on_simes_and_the_rest_on_the_middle(seed):
    band = F.conditional_band(300, 0.1, "mc", generator=generator(seed))
    assert_equal(F.conditional_band(300, 0.1, "mc", generator=generator(seed)), band)
    simes = F.conditional_band(300, 0.1, "simes")
    assert band[0] <= 1 - 0.05 ** (1 / 150) + 1e-12 < 1.3 * simes[0]
    assert band[150] < simes[150] - 0.1
    crossed = (torch.rand(10_000, 300).sort().values > band[:-1]).any(-1).double()
    # The band's own 10,000 draws and these each have a standard error of 0.003.
    assert float(crossed.mean()) == pytest.approx(0.1, abs=3 * 0.003 * math.sqrt(2))


def test_mc_with_too_few_draws_is_simes():
    assert_equal(
        F.conditional_band(50, 0.01, "mc", draws=20), F.conditional_band(50, 0.01, "simes")
    )


def test_absurd_sizes_are_refused():
    for call in (
        lambda: F.conditional_band(10**12, 0.1, "simes"),
        lambda: F.conditional_band(10, 0.1, "mc", draws=10**12),
        lambda: ConditionalEmpirical(draws=10**12),
    ):
        with pytest.raises(ValueError, match="must be at most"):
            call()


def test_randomized_conditional_p_values_lie_between_the_ends_of_the_tie(device):
    calibration, scores = torch.randint(8, (200,)), torch.randint(-2, 20, (300,)) / 2
    layer = ConformalLayer(ConditionalEmpirical("simes", 0.1, tie_break="randomized"))
    found = layer.calibrate(calibration.to(device))(scores.to(device), generator=generator())
    band, share = F.conditional_band(200, 0.1, "simes"), draws(generator(), 300)
    low, high = (
        band[above(calibration, scores[:, None]).sum(-1)] for above in (torch.gt, torch.ge)
    )
    torch.testing.assert_close(found.cpu(), (1 - share) * low + share * high)
    selected = layer.select(scores.to(device), 0.5, generator=generator())
    assert selected.any()
    assert_equal(selected, stats.false_discovery_control(found.cpu()) <= 0.5)
    with pytest.raises(ValueError, match="rank alone"):
        layer.threshold(0.1)


def test_randomized_conditional_p_values_hold_for_most_calibration_sets_and_gain_power():
    # Five equally likely scores. Two p-values a score give its whole uniform distribution.
    calibration, values = torch.randint(5, (2000, 100)), torch.arange(5).expand(2000, 5)
    layer = ConformalLayer(ConditionalEmpirical("simes", 0.1, tie_break="randomized"))
    layer.calibrate(calibration)
    first, second = (layer(values, generator=generator(seed)) for seed in (0, 1))
    u, v = (draws(generator(seed), 2000, 5) for seed in (0, 1))
    width = ((first - second) / (u - v)).clamp(min=1e-9)
    levels = torch.linspace(0.005, 0.995, 199, dtype=torch.float64)[:, None, None]
    below = ((levels - (first - u * width)) / width).clamp(0, 1).mean(-1)
    assert_at_most((below > levels[..., 0] + 1e-6).any(0), 0.1)
    classical = ConformalLayer(ConditionalEmpirical("simes", 0.1)).calibrate(calibration)(values)
    assert (first[:, -1] < 0.15).double().mean() > 0.3 > 0.01 > (classical < 0.15).double().mean()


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


DENSITIES = {
    "exponential": lambda u: np.exp(-40 * abs(u)),
    "box": np.ones_like,
    "triangular": lambda u: 1 - abs(u),
    "epanechnikov": lambda u: 1 - u**2,
    "biweight": lambda u: (1 - u**2) ** 2,
    "triweight": lambda u: (1 - u**2) ** 3,
    "tricube": lambda u: (1 - abs(u) ** 3) ** 3,
    "cosine": lambda u: np.cos(np.pi * u / 2),
}


@pytest.mark.parametrize("shape", ["normal", "cauchy", "tied", "one", "infinite"])
@pytest.mark.parametrize("kernel", DENSITIES)
def test_other_kernels_equal_the_sum_of_their_integrated_densities(device, kernel, shape):
    edges = np.linspace(-1, 1, 20_001)
    middles = (edges[1:] + edges[:-1]) / 2
    mass = DENSITIES[kernel](middles) / DENSITIES[kernel](middles).sum()
    tail, deviation = np.append(mass[::-1].cumsum()[::-1], 0), math.sqrt(mass @ middles**2)
    calibration = SHAPES[shape]()[-300:]
    w, finite = torch.rand_like(calibration), calibration[calibration.isfinite()]
    layer = ConformalLayer(Probabilistic(0.3, kernel)).calibrate(calibration.to(device), weights=w)
    scores = torch.cat([finite + normal(len(finite)), finite.max() + torch.linspace(-2, 2, 200)])
    each = np.interp((scores[:, None] - calibration) / 0.3 * deviation, edges, tail)
    found = layer(scores.to(device), weights=torch.ones_like(scores)).cpu()
    # A chord across the box's corner is off by 0.45% of the mass that lies at that one score.
    heaviest = float(((finite[:, None] == calibration).double() @ w).max() / w.sum())
    np.testing.assert_allclose(found, each @ (w / w.sum()).numpy(), 2e-3, 5e-3 * heaviest)
    assert (found > 0).all() and (found[-200:].diff() <= 0).all()


def test_the_exponential_kernel_has_its_far_tail():
    layer = ConformalLayer(Probabilistic(2.0, "exponential")).calibrate(torch.zeros(3))
    scores = torch.linspace(1, 120, 50, dtype=torch.float64)
    np.testing.assert_allclose(layer(scores), stats.laplace.sf(scores, scale=2**0.5), rtol=1e-6)


@pytest.mark.parametrize(
    "estimation", [Probabilistic(kernel="box"), ConditionalEmpirical(tie_break="randomized")]
)
def test_a_state_keeps_the_kernel_and_the_tie_break(estimation):
    scores, fresh = torch.randint(9, (100,)), ConformalLayer()
    layer = ConformalLayer(estimation).calibrate(scores)
    fresh.load_state_dict(layer.state_dict())
    assert_equal(fresh(scores, generator=generator()), layer(scores, generator=generator()))
    with pytest.raises(ValueError, match="was calibrated for"):
        ConformalLayer(type(estimation)()).load_state_dict(layer.state_dict())


def test_unknown_options_are_refused():
    with pytest.raises(ValueError, match=r"kernel.*'gaussian'.*'normal'"):
        Probabilistic(kernel="normal")
    with pytest.raises(ValueError, match="tie_break"):
        ConditionalEmpirical(tie_break="random")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shift", [0, 50])
def test_kernel_p_values_of_a_large_batch_with_a_long_tail(dtype, shift):
    calibration = torch.randn(500, dtype=torch.float64).mul(2).exp().to(dtype)
    scores = (torch.randn(2, 150_000).mul(2).exp() + shift).to(dtype)
    scores[0, :3] = torch.tensor([-torch.inf, -9, torch.inf])
    layer = ConformalLayer(Probabilistic(bandwidth=0.5)).calibrate(calibration)
    found = layer(scores)
    distances = calibration.double() - scores[:, :2000, None].double()
    expected = torch.special.ndtr(distances / 0.5).mean(-1)
    torch.testing.assert_close(found[:, :2000], expected, rtol=0, atol=1e-3)
    in_parts = torch.cat([layer(part) for part in scores.split(10_000, -1)], -1)
    torch.testing.assert_close(found, in_parts, rtol=1e-12, atol=0)
