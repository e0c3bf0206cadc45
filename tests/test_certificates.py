import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from torchcad import ConditionalEmpirical, ConformalLayer, ConformalWarning, Empirical
from torchcad import functional as F
from torchcad._kernels.fdp import false_discovery_bound, null_rank_counts
from torchcad.certificates import fdp_bounds, fpr_bounds

from .helpers import ROOT, assert_at_most, assert_equal, generator, normal, trials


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


ENVELOPES = [{"method": name} for name in ("mc_thc", "mc_hc", "mc_bj", "mc_ks", "ks")]
ENVELOPES.append({"cutoff_range": (0.05, 0.2)})


def envelope_of(n, m, confidence, **options):
    """The bound on the number of false points at each rank, read off batches of one rank."""
    found = []
    for rank in range(n + 1):
        batch = torch.full((m,), n - rank - 0.5)
        certificate = fdp_bounds(
            torch.arange(n), batch, confidence, generator=generator(), **options
        )
        found.append(round(m * float(certificate.bounds[rank])))
    return torch.tensor(found)


@pytest.mark.parametrize("options", ENVELOPES, ids=str)
def test_every_envelope_fails_about_as_often_as_allowed(options):
    envelope = envelope_of(39, 200, 0.9, draws=1500, **options)
    p_values = F.p_values(normal(4000, 39), normal(4000, 200))
    counts = (p_values[..., None] <= (torch.arange(40) + 1.5) / 40).sum(1)
    failures = float((counts > envelope).any(-1).double().mean())
    error = 3 * math.sqrt(0.09 / 1500 + 0.09 / 4000)
    assert (0.002 if options.get("method") == "ks" else 0.09 - error) < failures <= 0.1 + error


def test_envelopes_have_their_shapes():
    mean = 10_000 * torch.arange(1, 31) / 31
    flat = envelope_of(30, 10_000, 0.9, method="mc_ks", draws=99)[:30] - mean
    assert flat[:15].max() - flat[:15].min() <= 1
    scaled = envelope_of(30, 10_000, 0.9, method="mc_hc", draws=99)[:30] - mean
    scaled /= (mean * (10_000 - mean)).sqrt()
    assert scaled[:15].std() < 1e-3 * scaled[0]
    shares = envelope_of(30, 10_000, 0.9, method="mc_bj", draws=99)[:15] / 10_000
    divergence = stats.entropy(*(torch.stack([x, 1 - x]) for x in (shares, mean[:15] / 10_000)))
    assert divergence.std() < 1e-2 * divergence[0]


def test_a_cutoff_range_tightens_inside_and_loosens_outside():
    whole = envelope_of(39, 500, 0.9, draws=400)
    part = envelope_of(39, 500, 0.9, draws=400, cutoff_range=(0.4, 0.5))
    assert (part[15:20] < whole[15:20]).all()
    assert (part[:15] == part[15]).all() and (part[20:] == 500).all()


def test_fdp_selection_precision_and_table(device):
    calibration, scores = normal(999, device=device), normal(600, device=device)
    scores[:200] += 5
    scores[-1] = -math.inf
    certificate, p_values = fdp_bounds(calibration, scores), F.p_values(calibration, scores)
    scores.zero_()
    for cutoff in (0, 0.001, 0.0105, 0.5, 1):
        assert_equal(certificate.select(cutoff), p_values <= cutoff)
        assert certificate.precision_at(cutoff) == 1 - certificate.bound_at(cutoff)
    table = certificate.to_frame()
    assert table.threshold.tolist() == p_values.unique().tolist()
    assert table.discoveries.tolist() == [int((p_values <= x).sum()) for x in table.threshold]
    assert table.fdp_upper_bound.tolist() == [certificate.bound_at(x) for x in table.threshold]
    assert (table.precision_lower_bound == 1 - table.fdp_upper_bound).all()
    assert certificate.to_frame([0.5, 0, 0.5]).discoveries[1] == 0 == len(certificate.to_frame([]))
    most = table.discoveries[table.fdp_upper_bound <= 0.1].max()
    assert certificate.select(target_fdp=0.1).sum() == most >= 190


def test_an_uncertified_target_selects_nothing():
    with pytest.warns(ConformalWarning, match="selects nothing"):
        assert not fdp_bounds(normal(99), normal(50)).select(target_fdp=0.01).any()
    for method in ("arcsine", "ks"):
        empty = fdp_bounds(normal(99), normal(0), method=method)
        assert len(empty.select(target_fdp=0.1)) == len(empty.to_frame()) == 0


def test_fpr_selection_and_table(device):
    calibration = torch.arange(1000, device=device) // 2
    certificate, scores = fpr_bounds(calibration), torch.tensor([3, 497, 499, 600], device=device)
    assert certificate.select(scores, threshold=499).tolist() == [False, False, False, True]
    expected = certificate.bound_at(scores - 0.5) <= 0.01
    assert_equal(certificate.select(scores, target_fpr=0.01), expected)
    assert expected.tolist() == [False, False, True, True]
    table = certificate.to_frame()
    assert table.threshold.tolist() == list(range(500))
    assert table.alarm_counts.tolist() == list(range(998, -1, -2))
    assert (table.empirical_fpr == table.alarm_counts / 1000).all()
    band = F.conditional_band(1000, 0.05, "simes")
    assert table.fpr_upper_bound.tolist() == pytest.approx(band[:999:2].flip(0).tolist())
    assert certificate.to_frame([600.0, -1.0]).alarm_counts.tolist() == [0, 1000]


def test_masks_come_in_the_batchs_container():
    scores = pd.Series([0.0, 200.0], index=["a", "b"])
    rates, errors = fpr_bounds(np.arange(99)), fdp_bounds(np.arange(99), scores)
    for mask in (
        rates.select(scores, threshold=50),
        pickle.loads(pickle.dumps(errors)).select(0.1),
    ):
        assert mask.to_dict() == {"a": False, "b": True}
    assert rates.select(60.0, threshold=50) is True


def test_bad_choices_are_refused():
    rates, errors = fpr_bounds(normal(99)), fdp_bounds(normal(99), normal(9))
    stored = pickle.loads((ROOT / "tests/fixtures/9fefcfb/fdp_certificate.pkl").read_bytes())
    assert len(stored.to_frame())
    for message, call in {
        "got neither": errors.select,
        "one of threshold and target_fpr": lambda: rates.select([1], threshold=1, target_fpr=0.1),
        "one number": lambda: errors.select([0.1, 0.2]),
        "NaN": lambda: rates.select([1], threshold=math.nan),
        r"shape \(k,\)": lambda: errors.to_frame([[0.1]]),
        "method": lambda: fdp_bounds(normal(9), normal(9), method="hc"),
        "lower < upper": lambda: fdp_bounds(normal(9), normal(9), cutoff_range=(0.5, 0.1)),
        "a pair": lambda: fdp_bounds(normal(9), normal(9), cutoff_range=0.5),
        "simulated": lambda: fdp_bounds(normal(9), normal(9), method="ks", cutoff_range=(0, 0.1)),
        "at most": lambda: fdp_bounds(normal(9), normal(9), draws=10**12),
        "without its batch": lambda: stored.select(0.1),
    }.items():
        with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
            call()
