"""Scoring a window by the error of a forecast."""

import pytest
import torch
from torch import nn

import torchcad as tc

from ..helpers import assert_equal


def linear(horizon, *more):
    return nn.Sequential(nn.Flatten(), nn.Linear(2 * (10 - horizon), 2 * horizon), *more)


def waves(steps):
    return (torch.arange(steps)[:, None] / torch.tensor([3, 5])).sin() + 0.05 * torch.randn(
        steps, 2
    )


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_score_is_the_error_of_the_last_steps(horizon):
    module, x = linear(horizon, nn.Unflatten(1, (horizon, 2))), torch.randn(30, 10, 2)
    detector = tc.ConformalDetector(tc.ForecastDetector(module, horizon, error="mae")).calibrate(x)
    errors = (module(x[:, :-horizon]) - x[:, -horizon:]).abs().detach()
    torch.testing.assert_close(detector.score_samples(x), errors.mean((1, 2)))
    shares = detector.explain(x)
    torch.testing.assert_close(shares[:, -horizon:], errors / (2 * horizon))
    assert not shares[:, :-horizon].any()


@pytest.mark.parametrize("strategy", [tc.Split, tc.CrossValidation])
def test_it_learns_saves_and_exports(strategy, tmp_path):
    model = tc.ForecastDetector(linear(2), 2, standardize=True, epochs=10, lr=1e-2)
    detector = tc.ConformalDetector(model, strategy(shuffle=False, gap=10))
    detector.fit(tc.windows(100 + waves(1500), 10)).save(tmp_path / "file")
    new = 100 + waves(200)
    new[120] = 200 - new[120]  # an ordinary value, at the wrong time
    batch = tc.windows(new, 10)
    assert detector.detect_events(batch, false_events=1).row_mask()[120]
    expected = detector.compute_p_values(batch)
    assert_equal(tc.load(tmp_path / "file", module=linear(2)).compute_p_values(batch), expected)
    assert_equal(detector.as_module()(batch), expected)


def test_wrong_shapes_are_named():
    x = torch.randn(9, 10, 2)
    with pytest.raises(ValueError, match=r"shape \(9, 1, 2\), from the shape \(9, 9, 2\)"):
        tc.ForecastDetector(nn.Identity()).decision_function(x)
    with pytest.raises(ValueError, match="more than horizon=10 steps"):
        tc.ForecastDetector(nn.Identity(), 10).decision_function(x)
