import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import false_discovery_control

from torchcad import ConformalLayer
from torchcad import functional as F
from torchcad.distributed import RankHistogram
from torchcad.metrics import false_discovery_rate, statistical_power

from .. import definitions
from ..helpers import assert_at_most, assert_equal, ignore_floor, normal, trials
from .test_p_values import any_scores

ALPHAS = st.sampled_from([0.05, 0.1, 0.2, 0.25, 0.3, 0.5, 0.6, 0.9])
INTEGERS = st.lists(st.integers(0, 12), min_size=1, max_size=20)


@given(
    st.lists(st.integers(0, 100), max_size=25),
    ALPHAS,
    st.sampled_from([torch.float32, torch.float64]),
)
def test_bh_holds_exact_boundaries(device, percents, alpha, dtype):
    expected = definitions.bh([Fraction(x, 100) for x in percents], definitions.exact(alpha))
    p = torch.tensor([x / 100 for x in percents], dtype=dtype, device=device)
    assert F.bh(p, alpha).tolist() == expected
    assert F.bh(p.expand(2, -1), alpha).tolist() == [expected] * 2


@ignore_floor
@given(any_scores(1), any_scores(), ALPHAS)
def test_every_route_selects_the_same_set(device, calibration, scores, alpha):
    p = definitions.p_values(calibration.tolist(), scores.tolist())
    expected = definitions.bh(p, definitions.exact(alpha))
    calibration, scores = calibration.to(device), scores.to(device)
    layer = ConformalLayer().calibrate(calibration)
    weights = [torch.full(x.shape, 0.1, device=device) for x in (calibration, scores)]
    assert F.select(calibration, scores, alpha).tolist() == expected
    assert F.select(calibration[None], scores, alpha).tolist() == [expected]
    assert F.bh(F.p_values(calibration, scores), alpha).tolist() == expected
    assert layer.select(scores, alpha).tolist() == expected
    assert RankHistogram(layer).update(scores).select(scores, alpha).tolist() == expected
    assert F.wcs(calibration, scores, *weights, alpha).tolist() == expected


@pytest.mark.parametrize("k", [10, 30, 70, 290, 570])
def test_equality_on_paper_selects(device, k):
    calibration = torch.arange(999.0, device=device)
    scores = torch.full((1000,), -1.0, device=device)
    scores[:k] = 999 - k // 10 + 0.5  # p = k / 10,000, which is alpha * k / m
    assert F.select(calibration, scores, 0.1).sum() == k
    assert F.bh(F.p_values(calibration, scores), 0.1).sum() == k
    assert F.select(calibration, scores, 0.1 * (1 - 1e-10)).sum() == 0


@pytest.mark.parametrize("alpha", [0.05, 0.7])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16])
def test_large_batches_equal_scipy(device, alpha, dtype):
    calibration, scores, _ = trials(1, 5000, 400_000, 20_000, 3, device)
    calibration, scores = calibration[0], scores[0].to(dtype)
    p = F.p_values(calibration, scores)
    expected = false_discovery_control(p.cpu()) <= alpha
    assert expected.any()
    assert_equal(F.bh(p, alpha), expected)
    assert_equal(F.select(calibration, scores, alpha), expected)


def test_by_and_adjusted_equal_scipy(device):
    p = torch.rand(5, 300, dtype=torch.float64).pow(5).round(decimals=4)
    adjusted = false_discovery_control(p, axis=-1)
    assert F.adjusted_p_values(p.to(device)).cpu().numpy() == pytest.approx(adjusted, rel=1e-14)
    expected = false_discovery_control(p, axis=-1, method="by") <= 0.1
    assert 0 < expected.sum() < (adjusted <= 0.1).sum()
    assert_equal(F.by(p.to(device), 0.1), expected)


@ignore_floor
@given(INTEGERS, INTEGERS, ALPHAS)
def test_storey_by_and_e_values_follow_their_definitions(device, calibration, scores, alpha):
    level, p = definitions.exact(alpha), definitions.p_values(calibration, scores)
    storey = definitions.storey(p, level, len(calibration))
    by = definitions.bh(p, level / sum(Fraction(1, k + 1) for k in range(len(p))))
    e = definitions.e_values(calibration, scores, level)
    s, t = torch.tensor(calibration, device=device), torch.tensor(scores, device=device)
    layer = ConformalLayer().calibrate(s)
    assert F.storey_bh(layer(t), alpha, n_calibration=len(s)).tolist() == storey
    assert layer.select(t, alpha, method="storey").tolist() == storey
    assert layer.select(t, alpha, method="by").tolist() == by
    assert F.e_values(s, t, alpha).tolist() == pytest.approx(e)
    assert F.e_values(s.expand(2, -1), t, alpha)[1].tolist() == pytest.approx(e)


def test_e_bh():
    e = torch.tensor([20.0, 20.0, 9.0, -0.0])  # two need m / (2 alpha) = 20; three need 13.3
    assert F.e_bh(e, 0.1).tolist() == [True, True, False, False]
    assert F.e_bh(torch.tensor([math.inf, 0.0]), 0.1).tolist() == [True, False]
    with pytest.raises(ValueError, match="negative"):
        F.e_bh(-e, 0.1)


def test_error_rates_and_power(device):
    calibration, scores, labels = trials(2000, 499, 100, 50, 3, device)
    p = F.p_values(calibration, scores)
    selections = {
        "bh": F.select(calibration, scores, 0.1),
        "by": F.by(p, 0.1),
        "storey": F.storey_bh(p, 0.1, n_calibration=499),
        "e": F.e_bh(F.e_values(calibration, scores, 0.05), 0.1),
    }
    power = {name: statistical_power(labels, x).mean() for name, x in selections.items()}
    for name, selected in selections.items():
        assert_at_most(false_discovery_rate(labels, selected), 0.05 if name == "bh" else 0.1)
    assert power["storey"] > power["bh"] + 0.02 > power["by"] > 0.6
    assert power["e"] > 0.6


def test_unvalidated_nan_is_never_selected():
    scores = torch.tensor([math.nan, 9.0, 9.0])
    assert F.select(normal(99), scores, 0.1, validate=False).tolist() == [False, True, True]
    assert F.bh(torch.tensor([math.nan, 0.01]), 0.1, validate=False).tolist() == [False, True]


@pytest.mark.parametrize("alpha", [0, 1, -0.1, 5, math.nan, "0.1", None, True])
def test_bad_alpha(alpha):
    with pytest.raises((ValueError, TypeError), match="alpha"):
        F.select(normal(9), normal(3), alpha)


@pytest.mark.parametrize("value", [math.nan, -0.1, 1.1])
def test_bad_p_values(value):
    with pytest.raises(ValueError, match=r"p_values must be in \[0, 1\].*index 1"):
        F.bh(torch.tensor([0.5, value]), 0.1)


def test_metrics():
    y, selected = [0, 1, 1, 0, 1], torch.tensor([True, True, False, False, False])
    assert (false_discovery_rate(y, selected), statistical_power(y, selected)) == (0.5, 1 / 3)
    assert (false_discovery_rate([1], [False]), statistical_power([0], [True])) == (0, 0)
    with pytest.raises(ValueError, match="labels == -1"):
        statistical_power([-1, 1], [True, True])
    with pytest.raises(ValueError, match="shape"):
        statistical_power([[0], [1]], [True, True])
