"""Routes agree where p <= alpha * k / m is an equality, and a column is never misread silently."""

import numpy as np
import pytest
import torch
from scipy.stats import false_discovery_control

from torchcad import ConformalLayer, ConformalWarning, distributed, metrics
from torchcad import functional as F
from torchcad._kernels.step_up import harmonic_number

from ..helpers import assert_equal, normal

DTYPES = [torch.float32, torch.float64]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.3, 0.001, 1 / 3, 0.05 / 7, 1e-8])
def test_equality_on_paper_selects_on_every_route(alpha, dtype):
    beyond = 1 + (1e-11 if dtype == torch.float64 else 1e-6)
    for m in range(1, 60):
        # Row k holds k p-values at their bound, and ones.
        k = torch.arange(1, m + 1, dtype=torch.float64)
        expected = k <= k[:, None]
        for factor, chosen in ((1, expected), (beyond, expected & False)):
            exact = torch.where(expected, factor * alpha * k[:, None] / m, 1)
            p = exact.to(dtype)
            assert torch.equal(F.bh(p, alpha), chosen)
            assert torch.equal(F.bh(p[m // 2], alpha), chosen[m // 2])
            assert torch.equal(F.adjusted_p_values(p) <= alpha, chosen)
            assert torch.equal(F.e_bh((1 / exact).to(dtype), alpha), chosen)


@pytest.mark.parametrize("dtype", DTYPES)
def test_an_adjusted_p_value_is_a_level_that_selects_its_point(dtype):
    p = (torch.rand(200, dtype=torch.float64) ** 4 / 2).to(dtype)
    adjusted = F.adjusted_p_values(p)
    tolerance = 1e-14 if dtype == torch.float64 else 2e-7
    np.testing.assert_allclose(adjusted, false_discovery_control(p.double()), tolerance)
    for level in adjusted.tolist():
        assert torch.equal(F.bh(p, level), adjusted <= level)


def test_adjusted_p_values_share_the_slack_of_bh():
    p = torch.tensor([0.05 * (1 + 5e-13)], dtype=torch.float64)
    assert F.bh(p, 0.05) and F.adjusted_p_values(p) <= 0.05
    assert F.adjusted_p_values(torch.tensor([0.0, 1.0])).tolist() == [0, 1]


@pytest.mark.parametrize("m", [1, 2, 99, 100, 101, 5000])
def test_harmonic_number(m):
    assert harmonic_number(m) == pytest.approx(sum(1 / k for k in range(m, 0, -1)), rel=1e-14)


S, T, P = normal(99), normal(20, 1), torch.rand(20, 1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: F.bh(P, 0.1),
        lambda: F.bh(P.expand(3, -1, -1), 0.1),
        lambda: F.by(P, 0.1),
        lambda: F.storey_bh(P, 0.1, n_calibration=99),
        lambda: F.adjusted_p_values(P),
        lambda: F.e_bh(P, 0.1),
        lambda: F.e_values(S, T, 0.1),
        lambda: F.select(S, T, 0.1),
        lambda: F.select(S[None], T, 0.1),
        lambda: F.select(S[:, None], T[:, 0], 0.1),
        lambda: F.p_values(S[:, None], T[:, 0]),
        lambda: F.p_values(T, T),
        lambda: F.wcs(S, T, S.exp(), P, 0.1),
        lambda: F.sequential_p_values(T),
        lambda: F.sequential_p_values(T, history=S),
        lambda: ConformalLayer().calibrate(S[None]).select(T),
    ],
)
def test_a_column_gets_one_warning_with_its_cure(call):
    with pytest.warns(ConformalWarning, match=r"squeeze\(-1\)") as caught:
        call()
    assert len(caught) == 1 and caught[0].filename == __file__


def test_shapes_that_have_one_reading_are_quiet():
    assert_equal(F.p_values(S, T), F.p_values(S, T[:, 0])[:, None])
    own, scores = normal(20, 99), 3 * normal(20, 1)  # one test for each of 20 calibrations
    assert_equal(F.select(own, scores, 0.1), F.p_values(own, scores) <= 0.1)
    assert F.bh(torch.tensor([[0.01]]), 0.05).tolist() == [[True]]


def test_shards_and_metrics_read_a_column_as_samples():
    scores = torch.cat([normal(50), normal(20) + 5])
    layer = distributed.calibrate(ConformalLayer(), S[:, None])
    expected = F.select(S, scores, 0.1)
    assert expected.any()
    assert_equal(distributed.select(layer, scores[:, None], 0.1), expected[:, None])
    y, selected = np.array([0, 1, 1, 1]), np.array([[True], [True], [False], [False]])
    for truth in (y, y[:, None]):
        assert metrics.false_discovery_rate(truth, selected) == 0.5
        assert metrics.statistical_power(truth, selected) == 1 / 3
    with pytest.raises(ValueError, match=r"y.squeeze\(-1\)"):
        metrics.statistical_power(y[:, None], selected[:, 0])
