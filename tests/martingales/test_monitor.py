import io
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchcad import (
    ConformalDetector,
    ConformalLayer,
    CrossValidation,
    ExchangeabilityMonitor,
    logistic_weight_estimator,
)
from torchcad.functional import sequential_p_values
from torchcad.martingales import AlarmConfig, PowerMartingale, SimpleMixtureMartingale

from .. import definitions
from ..helpers import Distance, assert_at_most, assert_equal, draws, generator, normal

SCORES = st.lists(
    st.sampled_from([-math.inf, -0.0, 0.0, 1.0, math.inf]) | st.floats(-2, 2), max_size=40
)


@given(SCORES, SCORES)
def test_sequential_p_values_equal_the_quadratic_definition(device, scores, history):
    expected = definitions.sequential_p_values(
        scores, history, draws(generator(), len(scores)).tolist()
    )
    scores, history = (
        torch.tensor(x, dtype=torch.float64, device=device) for x in (scores, history)
    )
    found = sequential_p_values(scores, history=history, generator=generator())
    assert found.tolist() == pytest.approx(expected)


def test_sequential_p_values_of_several_streams(device):
    scores, u = torch.randint(5, (2, 37)), draws(generator(), 37, 2)
    found = sequential_p_values(scores.to(device), generator=generator())
    for row in range(2):
        expected = definitions.sequential_p_values(scores[row].tolist(), [], u[:, row].tolist())
        assert found[row].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("scale", [0, 1])
def test_sequential_p_values_are_uniform_and_uncorrelated(scale):
    p = sequential_p_values(scale * normal(20_000))
    assert stats.kstest(p, "uniform").pvalue > 0.001
    assert stats.pearsonr(p[1:], p[:-1]).pvalue > 0.001


@pytest.mark.parametrize("streams", [(), (3,)])
def test_any_chunking_ranks_among_all_earlier_scores(device, streams):
    layer = ConformalLayer().calibrate(torch.randint(50, (30,), device=device))
    scores = torch.randint(60, (*streams, 6000), device=device)
    whole = ExchangeabilityMonitor(layer, seed=1).update_many(scores)
    monitor = ExchangeabilityMonitor(layer, seed=1)
    parts = [
        monitor.update_many(x).p_values
        for x in scores[..., :5700].tensor_split([0, 5000, 5300], -1)
    ]
    states = [monitor.update(x) for x in scores[..., 5700:].unbind(-1)]
    assert_equal(
        torch.cat([*parts, torch.stack([x.p_value for x in states], -1)], -1), whole.p_values
    )
    torch.testing.assert_close(states[-1].log_cusum, whole.log_cusum[..., -1])
    stream = [*layer.calibration_scores.tolist(), *scores.reshape(-1, 6000)[0].tolist()]
    low, high = (definitions.p_values(stream[:-1], stream[-1:], draws=[u])[0] for u in (0, 1))
    assert low < whole.p_values.reshape(-1, 6000)[0, -1].item() <= high


def test_keeps_villes_bound_where_fixed_calibration_breaks_it(device):
    layer = ConformalLayer().calibrate(normal(300, 200, device=device))
    scores = normal(300, 4000, device=device)
    martingale = SimpleMixtureMartingale([0.5, 0.8, 0.9, 0.95], AlarmConfig(20, 20))
    for monitor in (ExchangeabilityMonitor(layer, martingale), ExchangeabilityMonitor(layer)):
        trace, level = (
            monitor.update_many(scores),
            monitor.martingale.alarm_config.restarted_ville_threshold,
        )
        for name in monitor.martingale.alarm_config.log_thresholds:
            assert_at_most(trace.first_alarm(name) >= 0, 1 / level)
        changed = monitor.update_many(normal(300, 300, device=device) + 1.5)
        assert (changed.first_alarm("restarted_ville") >= 0).double().mean() > 0.95
    fixed = martingale.update_many(layer(scores)).first_alarm("ville") >= 0
    assert fixed.double().mean() > 0.1


def test_resumes_exactly_and_survives_bad_input():
    detector, x = (
        ConformalDetector(Distance()).fit(normal(200, 2).round()),
        normal(400, 2).round().numpy(),
    )
    first, second, file = (
        ExchangeabilityMonitor(detector),
        ExchangeabilityMonitor(detector),
        io.BytesIO(),
    )
    first.update_many(x[:300])
    first.update(x[300])
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    with pytest.raises(ValueError, match="NaN"):
        second.update_many([[0, 0], [math.nan, 0]])
    other = ExchangeabilityMonitor(detector, PowerMartingale())
    with pytest.raises(ValueError, match="state is that of"):
        second.load_state_dict(other.state_dict())
    assert_equal(
        second.update_many(x[301:]).log_martingale, first.update_many(x[301:]).log_martingale
    )
    assert second.update(x[0]).step == 401


def test_a_new_calibration_needs_a_reset():
    layer = ConformalLayer().calibrate(normal(50))
    monitor = ExchangeabilityMonitor(layer)
    monitor.update(0.5)
    saved = monitor.state_dict()
    layer.calibrate(normal(50))
    with pytest.raises(RuntimeError, match="reset"):
        monitor.update(0.5)
    monitor.reset()
    assert monitor.update(0.5).step == 1
    with pytest.raises(ValueError, match="different calibration"):
        monitor.load_state_dict(saved)


@pytest.mark.parametrize(
    ("options", "groups", "message"),
    [
        ({"strategy": CrossValidation()}, None, "one frozen model"),
        ({"weight_estimator": logistic_weight_estimator()}, None, "weights"),
        ({}, [0, 1] * 25, "groups"),
    ],
)
def test_refuses_what_has_no_guarantee(options, groups, message):
    detector = ConformalDetector(Distance(), **options).fit(normal(50, 2), groups=groups)
    with pytest.raises(ValueError, match=message):
        ExchangeabilityMonitor(detector)
