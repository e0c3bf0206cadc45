"""A candidate of ``BestOf`` scores as it does alone."""

import numpy as np
import pytest
import torch
from sklearn.tree import DecisionTreeClassifier
from torch import nn

import torchcad as tc

from ..helpers import assert_equal, ignore_moved


class Heads(nn.Module):
    def __init__(self):
        super().__init__()
        self.heads = nn.ModuleDict({"a": nn.Linear(4, 4), "b": nn.Linear(4, 4)})

    def forward(self, x):
        return self.heads["a"](x)


def over_heads(module, x):
    assert "a" in module.heads
    return sum(module.heads[name](x).sum(1) for name in module.heads)


def hooked(module, x):
    seen = []
    with module.heads["a"].register_forward_hook(lambda *call: seen.append(call[-1])):
        module(x)
    return seen[0].amax(1)


def beside_another(module, score, x):
    first = tc.TorchDetector(module, lambda module, x: module(x).sum(1))
    return tc.BestOf({"first": first, "own": tc.TorchDetector(module, score)}).calibrate(x)["own"]


@pytest.mark.parametrize("score", [over_heads, hooked])
def test_a_score_may_look_inside_a_shared_module(score):
    module, x = Heads(), torch.randn(100, 4)
    expected = score(module, x).detach().sort().values
    assert_equal(beside_another(module, score, x).layer_.calibration_scores, expected)


def test_a_score_that_samples_a_shared_module_gets_a_draw_for_each_call():
    class Noisy(nn.Module):
        def forward(self, x):
            return x + torch.randn_like(x)

    def variance(module, x):
        return torch.stack([module(x) for _ in range(8)]).var(0).mean(1)

    scores = beside_another(Noisy(), variance, torch.randn(500, 4)).layer_.calibration_scores
    assert float(scores.mean()) == pytest.approx(1, abs=4 * (2 / 7 / 2000) ** 0.5)


@pytest.mark.parametrize(
    "model", [tc.NeighborsDetector(), tc.AutoencoderDetector(nn.Linear(4, 4), epochs=3, lr=0.05)]
)
def test_a_fitted_detector_brings_its_trained_model(model):
    detector, held_out = tc.ConformalDetector(model).fit(torch.randn(300, 4)), torch.randn(99, 4)
    best = tc.BestOf({"own": detector}).calibrate(held_out)
    expected = detector.score_samples(held_out).sort().values
    assert_equal(best["own"].layer_.calibration_scores, expected)


def test_the_review_names_the_candidate_that_ranked_it():
    columns = {x: tc.TorchDetector(nn.Identity(), lambda _, r, x=x: r[:, int(x)]) for x in "01"}
    best, batch = tc.BestOf(columns).calibrate(torch.randn(500, 2)), torch.randn(100, 2)
    batch[:10, 1] += 9
    assert best.review(batch, 10).chosen == "1"


@ignore_moved
def test_a_row_number_that_only_adadetect_sees_warns():
    rows = np.column_stack([np.arange(900), np.random.default_rng(0).normal(size=900)])
    best = tc.BestOf({"ada": tc.AdaDetect(DecisionTreeClassifier(min_samples_leaf=20))}, seed=0)
    with pytest.warns(tc.ConformalWarning, match="column 0 .* running id"):
        best.fit(rows[:600]).select(rows[600:] + np.array([50, 0]))


def test_many_mild_anomalies_do_not_push_gross_ones_off_the_list():
    columns = {x: tc.TorchDetector(nn.Identity(), lambda _, r, x=x: r[:, int(x)]) for x in "01"}
    best, batch = tc.BestOf(columns).calibrate(torch.rand(3000, 2)), torch.rand(300, 2)
    batch[:4, 0], batch[4:34, 1] = 9, torch.linspace(0.99, 0.997, 30)
    review = best.review(batch, 20)
    assert review.chosen == "1" and review.rows[:4].tolist() == [0, 1, 2, 3]
    assert review.scores[:4].eq(9).all() and review.p_values.diff().ge(0).all()
    assert len(review.rows.unique()) == 20 and 5 < review.at_least <= (review.rows < 34).sum()
