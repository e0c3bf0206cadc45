"""The built-in detectors on an accelerator: where results lie, and what a search launches."""

import pytest
import torch

import torchcad as tc

from ..helpers import ignore_floor
from .device import DEVICE, SimulatedDevice

pytestmark = ignore_floor
MODELS = {
    "cells": tc.CellDetector(),
    "neighbors": tc.NeighborsDetector(),
    "cosine": tc.NeighborsDetector(metric="cosine"),
    "mahalanobis": tc.MahalanobisDetector(),
}


def with_gaps(size):
    x = torch.randn(size, 4)
    x[::9, 1] = torch.nan
    return x


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_scores_and_reasons_stay_on_the_device(name, float64):
    normal, batch = with_gaps(400), with_gaps(5000)
    expected = tc.ConformalDetector(MODELS[name], seed=0).fit(normal)
    with SimulatedDevice(float64=float64) as traffic:
        detector = tc.ConformalDetector(MODELS[name], seed=0).fit(normal.to(DEVICE))
        before = traffic.elements_to_host
        scores, reasons = (x(batch.to(DEVICE)) for x in (detector.score_samples, detector.explain))
        assert scores.device == reasons.device == DEVICE
        assert traffic.elements_to_host - before < 100
        torch.testing.assert_close(
            scores.cpu(), expected.score_samples(batch), atol=1e-4, rtol=1e-4
        )
        torch.testing.assert_close(reasons.cpu(), expected.explain(batch), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("float64", [True, False])
def test_a_screening_and_a_contest_without_a_split(float64):
    x = with_gaps(300)
    x[292:] = 12 * torch.cat([torch.eye(4), -torch.eye(4)])
    with SimulatedDevice(float64=float64):
        found = tc.screen(x.to(DEVICE), 5, seed=0)
        assert found.rows.device == found.scores.device == DEVICE and (found.rows >= 292).all()
        best = tc.BestOf(n_calib="all", seed=0).fit(x[:200].to(DEVICE))
        selected = best.select(x[200:].to(DEVICE), 0.1, max_share=0.3)
        assert selected.device == DEVICE and selected[92:].all()


def test_one_pass_over_a_large_reference_serves_many_queries():
    reference, queries = torch.randn(2**18, 4), torch.randn(2048, 4)
    with SimulatedDevice():
        detector = tc.NeighborsDetector(1, standardize=False).fit(reference.to(DEVICE))
    with SimulatedDevice() as traffic:
        found = detector.decision_function(queries.to(DEVICE))
    # Eight blocks of about 15 launches each. A pass for every 32 queries would take 900.
    assert traffic.launches < 200
    expected = (queries[:20, None] - reference).norm(dim=2).amin(1)
    torch.testing.assert_close(found.cpu()[:20], expected)


@pytest.mark.parametrize("float64", [True, False])
def test_a_review_that_two_candidates_fill(float64):
    columns = {
        x: tc.TorchDetector(torch.nn.Identity(), lambda _, r, x=x: r[:, int(x)]) for x in "01"
    }
    normal, batch = torch.rand(3000, 2), torch.rand(300, 2)
    batch[:4, 0], batch[4:34, 1] = 9, torch.linspace(0.99, 0.997, 30)
    expected = tc.BestOf(columns, seed=0).calibrate(normal).review(batch, 20)
    with SimulatedDevice(float64=float64):
        best = tc.BestOf(columns, seed=0).calibrate(normal.to(DEVICE))
        found = best.review(batch.to(DEVICE), 20)
        assert found.rows.device == found.p_values.device == DEVICE
        assert found.rows.tolist() == expected.rows.tolist() and found.chosen == "1"
        assert found.rows[:4].tolist() == [0, 1, 2, 3]
