import pytest
import torch

from torchcad import ConformalLayer
from torchcad import functional as F
from torchcad._kernels.wcs import wcs_candidates
from torchcad.metrics import false_discovery_rate, statistical_power

from .. import definitions
from ..helpers import assert_at_most, assert_equal, draws, generator, normal, standard_error

PRUNINGS = ("homogeneous", "heterogeneous", "deterministic")


def random_case(rng):
    n, m, top = rng.integers(1, 25), rng.integers(1, 11), rng.choice([5, 1000])
    choices = [[0, 1, 1, 2, 3], [0.3, 1.7, 0.01, 40.0], [1]][rng.integers(3)]
    w, v = rng.choice(choices, n), rng.choice(choices, m)
    w[0] = w[0] or 1
    scores = rng.integers(0, top, m) + rng.integers(0, 2, m) * top * 3 // 4
    return rng.integers(0, top, n), scores, w, v, rng.choice([0.1, 0.2, 0.25, 0.5, 0.75])


@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize("pruning", PRUNINGS)
def test_equals_m_runs_of_bh(device, rng, pruning, randomized, monkeypatch):
    n_nonempty = 0
    for case in range(1000):
        *arrays, alpha = random_case(rng)
        scores, m = arrays[1], len(arrays[1])
        ties = draws(generator(case), m).tolist() if randomized else None
        # The pruning draws go to the points in order of falling score.
        xi = draws(generator(-case), m if pruning == "heterogeneous" else 1)
        monkeypatch.setattr(
            "torchcad._kernels.wcs.uniform", lambda shape, at, _, xi=xi: xi[: shape[-1]].to(at)
        )
        place = (-scores).argsort(kind="stable").argsort()
        own = [1] * m if pruning == "deterministic" else xi.expand(m)[place].tolist()
        lists = [array.tolist() for array in arrays]
        expected = definitions.wcs(*lists, definitions.exact(alpha), own, ties)
        tensors = [torch.tensor(array, device=device) for array in arrays]
        found = F.wcs(
            *tensors, alpha, pruning=pruning, randomized=randomized, generator=generator(case)
        )
        assert found.tolist() == expected, (lists, alpha)
        n_nonempty += any(expected)
    assert n_nonempty > 300


@pytest.mark.parametrize("pruning", PRUNINGS)
@pytest.mark.parametrize("weight", [1e-150, 0.1, 1e150])
def test_equal_weights_are_bh(device, pruning, weight):
    calibration = torch.randint(2000, (99_999,), device=device)
    scores = torch.randint(2200, (5000,), device=device)
    w, v = (
        torch.full(x.shape, weight, dtype=torch.float64, device=device)
        for x in (calibration, scores)
    )
    expected = F.select(calibration, scores, 0.1)
    assert expected.any()
    assert_equal(F.wcs(calibration, scores, w, v, 0.1, pruning=pruning), expected)
    assert_equal(
        F.p_values(calibration, scores, calibration_weights=w, weights=v),
        F.p_values(calibration, scores),
    )


def test_scaling_batching_and_the_layer_change_nothing(device):
    calibration, scores = normal(6, 300, device=device), 3 * normal(6, 80, device=device)
    w, v = (torch.rand_like(x) + 0.5 for x in (calibration, scores))
    options = {"alpha": 0.3, "pruning": "deterministic"}
    rows = [F.wcs(*row, **options) for row in zip(calibration, scores, w, v, strict=True)]
    expected = torch.stack(rows)
    assert expected.any()
    for scale in (1, 1e-150, 1e150):
        assert_equal(F.wcs(calibration, scores, w * scale, v * scale, **options), expected)
    layer = ConformalLayer().calibrate(calibration, weights=w)
    assert_equal(layer.select(scores, weights=v, **options), expected)
    assert F.wcs(calibration, scores[:, :0], w, v[:, :0], 0.1).shape == (6, 0)


def test_candidates_are_the_top_alpha_share():
    layer = ConformalLayer().calibrate(torch.arange(100), weights=torch.ones(100))
    marked = wcs_candidates(
        layer.calibration_scores, layer.calibration.tail_weights, torch.arange(100), 0.1001
    )
    assert marked.nonzero().flatten().tolist() == list(range(90, 100))


@pytest.mark.parametrize("pruning", ["homogeneous", "heterogeneous"])
@pytest.mark.parametrize("randomized", [False, True])
def test_holds_the_fdr_under_a_shift_where_bh_fails(device, pruning, randomized):
    labels = torch.arange(200, device=device) < 40
    x_calibration, x_test = normal(600, 1000, device=device), normal(600, 200, device=device) + 1
    calibration = x_calibration + 0.5 * torch.randn_like(x_calibration)
    scores = x_test + 0.5 * torch.randn_like(x_test) + 4 * labels
    naive = false_discovery_rate(labels, F.select(calibration, scores, 0.1))
    assert naive.mean() > 0.1 + 10 * standard_error(naive)
    weights = (x_calibration.exp(), x_test.exp())
    selected = F.wcs(calibration, scores, *weights, 0.1, pruning=pruning, randomized=randomized)
    assert_at_most(false_discovery_rate(labels, selected), 0.1)
    assert statistical_power(labels, selected).mean() > 0.5
