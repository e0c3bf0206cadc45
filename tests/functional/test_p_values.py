import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchcad._kernels.ranks import count_below
from torchcad.functional import p_values

from .. import definitions
from ..helpers import assert_equal, draws, generator, normal, trials

FLOATS = [torch.float16, torch.bfloat16, torch.float32, torch.float64]
AWKWARD = [0.0, -0.0, 1.0, 0.1, 1 + 2**-30, 2.0**24, 2.0**53, 1e300, 5e-324, math.inf, -math.inf]


@st.composite
def any_scores(draw, min_size=0):
    dtype = draw(st.sampled_from([*FLOATS, torch.int64, torch.uint8, torch.uint32, torch.bool]))
    if dtype in FLOATS:
        values = st.sampled_from(AWKWARD) | st.floats(-3, 3)
    elif dtype == torch.int64:
        values = st.sampled_from([2**24 + 1, 2**53 + 1, 2**53, -(2**62)]) | st.integers(-3, 3)
    else:
        values = st.integers(0, 1 if dtype == torch.bool else 255)
    return torch.tensor(draw(st.lists(values, min_size=min_size, max_size=12)), dtype=dtype)


def test_known_value(device):
    calibration, scores = torch.tensor([1, 2, 3, 4]), torch.tensor([0, 4, 5])
    assert p_values(calibration.to(device), scores.to(device)).tolist() == [1, 0.4, 0.2]


@given(any_scores(1), any_scores(), st.booleans())
def test_any_dtypes_compare_exactly(device, calibration, scores, randomized):
    u = draws(generator(), len(scores)).tolist() if randomized else None
    expected = definitions.p_values(calibration.tolist(), scores.tolist(), draws=u)
    found = p_values(
        calibration.to(device), scores.to(device), randomized=randomized, generator=generator()
    )
    assert (found.dtype, found.device) == (torch.float64, device)
    assert found.tolist() == pytest.approx(definitions.floats(expected), rel=1e-14)


@pytest.mark.parametrize("randomized", [False, True])
def test_weighted_follows_the_definition(device, rng, randomized):
    for case in range(200):
        s, t = rng.integers(0, 6, 9), rng.integers(0, 7, 7)
        w, v = (
            10.0 ** rng.choice([-150, -3, 0, 0, 2, 150], k) * (rng.random(k) > 0.2) for k in (9, 7)
        )
        u = draws(generator(case), 7).tolist() if randomized else None
        expected = definitions.p_values(s.tolist(), t.tolist(), w.tolist(), v.tolist(), u)
        s, t, w, v = (torch.tensor(x, device=device) for x in (s, t, w, v))
        options = {"randomized": randomized, "generator": generator(case)}
        found = p_values(s, t, calibration_weights=w, weights=v, **options)
        assert found.tolist() == pytest.approx(definitions.floats(expected), rel=1e-12, abs=0)


DISTRIBUTIONS = {
    "normal": lambda k: normal(k),
    "log-normal": lambda k: (3 * normal(k)).exp(),
    "float32": lambda k: torch.randn(k).exp(),
    "offset": lambda k: 1e9 + normal(k),
    "integers": lambda k: torch.randint(10**6, (k,)) + 2**54,
}


@pytest.mark.parametrize("or_equal", [False, True])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_grid_route_equals_numpy(name, or_equal):
    ordered = DISTRIBUTIONS[name](5000).sort().values
    scores = torch.cat([DISTRIBUTIONS[name](600_000), ordered, -ordered])
    if scores.is_floating_point():
        edges = [ordered.nextafter(ordered * 2), ordered.nextafter(-ordered)]
        scores = torch.cat([scores, *edges, torch.tensor(AWKWARD, dtype=scores.dtype)])
        ordered[-1] = math.inf
    expected = np.searchsorted(ordered.numpy(), scores.numpy(), "right" if or_equal else "left")
    assert_equal(count_below(ordered, scores, or_equal=or_equal), expected)


@pytest.mark.parametrize("values", [[1.0], [0.0, 1.0], [-math.inf, math.inf], [-1e308, 1e308]])
def test_large_batches_with_degenerate_calibrations(values):
    calibration = torch.tensor(values, dtype=torch.float64).repeat(100)
    scores = torch.cat([normal(600_000), calibration])
    expected = (1 + (calibration[:, None] >= scores).sum(0)).double() / (len(calibration) + 1)
    assert_equal(p_values(calibration, scores), expected)


def test_leading_dimensions_broadcast(device):
    calibration, scores = normal(3, 20, device=device), normal(2, 1, 7, device=device)
    w, v = torch.rand(20, device=device), torch.rand(2, 1, 7, device=device)
    for options in ({}, {"calibration_weights": w, "weights": v}):
        found = p_values(calibration, scores, **options)
        assert found.shape == (2, 3, 7)
        for i, j in np.ndindex(2, 3):
            weights = (w.tolist(), v[i, 0].tolist()) if options else ()
            expected = definitions.p_values(
                calibration[j].tolist(), scores[i, 0].tolist(), *weights
            )
            assert found[i, j].tolist() == pytest.approx(definitions.floats(expected))
    assert p_values(calibration[0], scores[0, 0, 0]).shape == ()
    assert p_values(calibration[0], scores[..., :0]).shape == (2, 1, 0)


def test_validity_and_power(device):
    calibration, scores, _ = trials(20_000, 19, 2, 1, 3, device)
    anomalous, null = p_values(calibration, scores).T
    assert stats.binomtest(int((null <= 0.1).sum()), 20_000, 0.1).pvalue > 0.001
    assert (anomalous <= 0.1).double().mean() > 0.9
    tied = p_values(calibration.round(), scores.round(), randomized=True)[:, 1]
    assert stats.kstest(tied.cpu(), "uniform").pvalue > 0.001


def test_a_generator_leaves_the_global_one_alone_and_moves_on():
    before, source, ties = torch.get_rng_state(), generator(), torch.zeros(5)
    first, second = (p_values(ties, ties, randomized=True, generator=source) for _ in range(2))
    assert (first != second).all()
    assert torch.equal(torch.get_rng_state(), before)


def test_unvalidated_nan_gives_nan():
    scores = normal(600_000)
    scores[7] = math.nan
    assert p_values(normal(1000), scores, validate=False).isnan().nonzero().tolist() == [[7]]


ONES = torch.ones(3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scores": torch.tensor([0, math.nan, math.nan])}, r"scores has 2 NaN.*index 1"),
        ({"calibration": torch.tensor([math.nan])}, "calibration has 1 NaN"),
        ({"calibration": torch.empty(0)}, "calibration is empty"),
        ({"calibration": torch.ones(2, 3), "scores": torch.ones(3, 3)}, "broadcast"),
        ({"scores": [1.0]}, "scores must be a tensor"),
        ({"scores": ONES * 1j}, "real"),
        ({"scores": torch.tensor([2**63], dtype=torch.uint64)}, "below 2"),
        ({"weights": ONES}, "test points only"),
        ({"calibration_weights": ONES}, "calibration points only"),
        ({"calibration_weights": ONES, "weights": -ONES}, "negative"),
        ({"calibration_weights": ONES, "weights": ONES * math.nan}, "NaN"),
        ({"calibration_weights": ONES * math.inf, "weights": ONES}, "infinite"),
        ({"calibration_weights": ONES * 0, "weights": ONES}, "positive total"),
        ({"calibration_weights": ONES, "weights": ONES[:1]}, "one weight a score"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        p_values(**{"calibration": ONES, "scores": ONES} | arguments)


def test_a_batch_that_runs_in_blocks_equals_numpy(device):
    calibration, scores = normal(1000).sort().values, normal(2**21 + 12_345)
    w, v = torch.rand_like(calibration), torch.rand_like(scores)
    below = np.searchsorted(calibration.numpy(), scores.numpy())
    tail = np.append(w.numpy()[::-1].cumsum()[::-1], 0)
    s, t = calibration.to(device), scores.to(device)
    assert_equal(p_values(s, t), (1001 - below) / 1001)
    found = p_values(s, t, calibration_weights=w.to(device), weights=v.to(device))
    np.testing.assert_allclose(
        found.cpu(), (tail[below] + v.numpy()) / (tail[0] + v.numpy()), 1e-12
    )
