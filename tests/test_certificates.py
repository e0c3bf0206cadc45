import math

import pytest
import torch
from scipy import stats

from torchcad import ConditionalEmpirical, ConformalLayer, ConformalWarning, Empirical
from torchcad import functional as F
from torchcad._kernels.fdp import false_discovery_bound, null_rank_counts
from torchcad.certificates import fdp_bounds, fpr_bounds

from .helpers import assert_at_most, assert_equal, generator, normal, trials


def test_one_percent_is_certified_from_a_thousand_points(device):
    exceeded, rates = [], []
    for calibration in torch.rand(1000, 1000, dtype=torch.float64).to(device):
        certificate = fpr_bounds(calibration)
        threshold = certificate.threshold_for(0.01)
        assert certificate.bound_at(threshold) <= 0.01
        rates.append(1 - float(threshold))
        exceeded.append(bool((1 - calibration > certificate.bound_at(calibration)).any()))
    assert_at_most(exceeded, 0.05)
    assert sum(rates) / len(rates) > 0.002  # the threshold is not needlessly high


def test_fpr_bound_is_the_band_and_has_a_floor():
    certificate, band = fpr_bounds(torch.arange(100), 0.9), F.conditional_band(100, 0.1, "simes")
    assert [certificate.bound_at(x) for x in (500, 99, 98.5, -1)] == pytest.approx(
        band[[0, 0, 1, 100]].tolist()
    )
    with pytest.warns(ConformalWarning, match="flags nothing"):
        assert certificate.threshold_for(0.001) == math.inf


@pytest.mark.parametrize("n", [1, 6, 8])
def test_simulated_counts_are_beta_binomial(n):
    counts = null_rank_counts(5000, n, 12, generator())
    assert (counts[:, -1] == 12).all()
    for rank in range(1, n + 1):
        expected = stats.betabinom(12, rank, n + 1 - rank).cdf(range(13))
        found = (counts[:, rank - 1, None] <= torch.arange(13)).double().mean(0).numpy()
        assert abs(found - expected).max() < 0.03  # DKW: fails with probability below 3e-4


def test_certain_discoveries_carry_over():
    selected, envelope = torch.tensor([0, 10, 11, 30]), torch.tensor([1, 2, 9, 40])
    assert false_discovery_bound(selected, envelope).tolist() == [0, 2, 3, 22]


@pytest.mark.parametrize("n_anomalies", [0, 100])
def test_fdp_bound_holds_at_all_cutoffs_and_is_useful(device, n_anomalies):
    calibration, scores, labels = trials(400, 199, 300, n_anomalies, 4, device)
    cutoffs = torch.arange(1, 201, dtype=torch.float64, device=device) / 200
    failed, at_two_percent = [], []
    for own, batch in zip(calibration, scores, strict=True):
        certificate = fdp_bounds(own, batch, 0.9, draws=99)
        selected = F.p_values(own, batch) <= cutoffs[:, None]
        assert_equal(certificate.n_selected, selected.sum(-1))
        realised = (selected & ~labels).sum(-1).double() / selected.sum(-1).clamp(min=1)
        failed.append(bool((realised > certificate.bound_at(cutoffs)).any()))
        at_two_percent.append(certificate.bound_at(0.02))
    assert_at_most(failed, 0.1)
    assert sum(at_two_percent) / 400 < 0.25 if n_anomalies else sum(failed) > 10


def test_cutoffs_are_the_layers_own_p_values():
    layer = ConformalLayer(ConditionalEmpirical("simes")).calibrate(normal(200))
    scores = 3 * normal(100)
    certificate = fdp_bounds(layer, scores)
    assert certificate.n_selected[9] == (layer(scores) <= certificate.cutoffs[9]).sum()
    assert certificate.bound_at(0.0) == 0
    assert fdp_bounds(layer, scores[:0]).bound_at(0.5) == 0


def test_refusals():
    weighted = ConformalLayer().calibrate(normal(9), weights=torch.ones(9))
    with pytest.raises(ValueError, match="no guarantee with weights"):
        fpr_bounds(weighted)
    with pytest.raises(ValueError, match="no guarantee with groups"):
        fdp_bounds(ConformalLayer().calibrate(normal(2), groups=[1, 2]), normal(3))
    with pytest.raises(ValueError, match="rank alone"):
        fdp_bounds(ConformalLayer(Empirical("randomized")).calibrate(normal(9)), normal(3))
    with pytest.raises(ValueError, match="draws must be at least"):
        fdp_bounds(normal(9), normal(3), 0.9999)
