import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from torch.utils.data import DataLoader

import torchcad as tc
from torchcad import ConformalWarning, RobustWeightEstimator, logistic_weight_estimator
from torchcad import functional as F
from torchcad.metrics import false_discovery_rate, statistical_power
from torchcad.weighting import BootstrapBaggedWeightEstimator
from torchcad.weighting._shift_curve import bin_counts, bin_edges
from torchcad.weighting._shift_tail import Tail, fit_pareto, fit_tail, most_normal_points, pile_up

from ..helpers import (
    Distance,
    FirstFeature,
    assert_at_most,
    assert_equal,
    ignore_floor,
    normal,
    standard_error,
)

pytestmark = ignore_floor
LABELS = torch.arange(1000) < 50


def trial(estimator, score, shift, plant):
    """The FDP and the power with ``estimator``, and the FDP with no weights."""
    before, after = normal(2000, 4), shift(normal(1000, 4))
    after[LABELS] = plant(after[LABELS])
    scores = score(before), score(after)
    selected = F.wcs(*scores, *estimator.estimate(before, after, scores=scores), 0.1)
    plain = false_discovery_rate(LABELS, F.select(*scores, 0.1))
    return torch.tensor(
        [false_discovery_rate(LABELS, selected), statistical_power(LABELS, selected), plain]
    )


def length(x):
    return x.norm(dim=-1)


SHIFTS = {
    "mean": (length, lambda x: x + 0.6),
    "scale": (length, lambda x: 1.25 * x),
    "heavy-tailed scores": (lambda x: length(x).exp(), lambda x: 1.25 * x),
    "tied scores": (lambda x: (3 * length(x)).round().long(), lambda x: x + 0.6),
}


@pytest.mark.parametrize("name", SHIFTS)
def test_it_holds_the_fdr_with_power_where_no_weights_fail(name):
    estimator = RobustWeightEstimator()
    fdp, power, plain = torch.stack(
        [trial(estimator, *SHIFTS[name], lambda x: x + 5) for _ in range(50)], 1
    )
    assert_at_most(fdp, 0.1)
    assert power.mean() > 0.8 and plain.mean() > 0.2


def squares(n, first=1):
    return (normal(n, 8) * torch.tensor([first] + [1] * 7)).square().sum(1)


# The calibration scores, the normal test scores, and where the anomalies lie.
STRETCHES = {
    "doubled": (normal, lambda n: 2 * normal(n), 10),
    "one column doubled": (squares, lambda n: squares(n, 2), 130),
}


@pytest.mark.parametrize("n_anomalies", [0, 50])
@pytest.mark.parametrize("name", STRETCHES)
def test_it_holds_the_fdr_when_normal_scores_pass_the_calibration(name, n_anomalies):
    (before, after, place), labels = STRETCHES[name], torch.arange(1000) < n_anomalies
    selected = []
    for _ in range(150):
        scores = before(2000), torch.where(labels, place + normal(1000), after(1000))
        selected.append(F.wcs(*scores, *RobustWeightEstimator().estimate(*scores), 0.1))
    assert_at_most(false_discovery_rate(labels, torch.stack(selected)), 0.1)
    if n_anomalies:
        assert statistical_power(labels, torch.stack(selected)).mean() > 0.35


@pytest.mark.parametrize("scale", [1.5, 2])
def test_the_top_weight_is_the_share_of_normal_scores_beyond_the_calibration(scale):
    found, exact = [], []
    for calibration in normal(100, 2000):
        scores = torch.where(LABELS, 8 * scale, scale * normal(1000))
        before, after = RobustWeightEstimator().estimate(calibration, scores)
        found.append(after.max() / (after.max() + before.sum()))
        exact.append(torch.special.ndtr(-calibration.max() / scale))
    # A conformal p-value is right on average over calibrations, not for each.
    assert 0.8 < sum(found) / sum(exact) < 1.5


@pytest.mark.parametrize("index", [0, 0.5])
def test_the_tail_follows_exponential_and_pareto_scores(index):
    def quantile(p):
        return (p**-index - 1) / index if index else -p.log()

    p = torch.arange(5000, 0, -1, dtype=torch.float64) / 5001
    scores = quantile(p)
    tail = fit_tail(fit_pareto(scores), scores[-1], torch.ones(5001, dtype=torch.float64), 0)
    assert 0.05 < float(tail.share_above(quantile(p[-1:] / 10))) < 0.2


def test_the_scores_just_beyond_the_top_bound_the_normal_ones_among_anomalies():
    tail = Tail(torch.tensor(0.0), scale=1, power=4)
    normals = torch.linspace(0, 1, 402)[1:-1] ** -0.25 - 1
    scores = torch.cat([-torch.ones(900), normals, 50 + torch.rand(300)])
    assert 400 <= most_normal_points(tail, scores, 700) <= 420
    # Whole numbers leave the windows below 1 empty, which is no sign that there are few.
    assert 400 <= most_normal_points(tail, scores.ceil(), 700) <= 420


@pytest.mark.parametrize("rate", [1, 0.5])
def test_exponential_scores_pile_up_as_their_rate_says(rate):
    def quantiles(n):
        return -(torch.arange(n, 0, -1, dtype=torch.float64) / (n + 1)).log()

    found = pile_up(fit_pareto(quantiles(20_000)), quantiles(200_000) / rate)
    assert found == pytest.approx(math.exp(-2 * rate), rel=0.2)  # the ranges are 2 units wide


def test_it_finds_anomalies_that_reach_into_the_calibration():
    before, after = normal(150, 2000), normal(150, 1000) + 0.3 + 4 * LABELS
    pairs = zip(before, after, strict=True)
    selected = torch.stack([F.wcs(*x, *RobustWeightEstimator().estimate(*x), 0.1) for x in pairs])
    assert_at_most(false_discovery_rate(LABELS, selected), 0.1)
    assert statistical_power(LABELS, selected).mean() > 0.5


def test_the_fdr_is_slightly_above_alpha_if_far_normal_scores_stay_while_the_others_fall():
    """The method misses alpha = 0.1 here: over 3,000 runs its FDR is 0.113 +- 0.001."""

    def draw(n, shift):
        return torch.where(torch.rand(n) < 0.008, 6 + normal(n), normal(n) + shift)

    pairs = [(draw(2000, 0), torch.where(LABELS, 12, draw(1000, -0.8))) for _ in range(400)]
    selected = torch.stack([F.wcs(*x, *RobustWeightEstimator().estimate(*x), 0.1) for x in pairs])
    assert 0.1 < false_discovery_rate(LABELS, selected).mean() < 0.12
    assert statistical_power(LABELS, selected).mean() > 0.99


def test_a_shift_beyond_repair_warns_and_selects_nothing():
    calibration = torch.special.ndtri(torch.linspace(0, 1, 2002)[1:-1])
    scores = 6 * calibration[::2]  # a standard normal passes 3.29 / 6 with probability 0.29
    with pytest.warns(ConformalWarning, match="29% .* too large for weights.* recent normal data"):
        weights = RobustWeightEstimator().estimate(calibration, scores)
    assert not F.wcs(calibration, scores, *weights, 0.2).any()


def test_many_anomalies_are_not_taken_for_a_shift_beyond_repair():
    labels = torch.arange(1000) < 300
    scores = normal(2000), normal(1000) + 0.3 + 9 * labels
    selected = F.wcs(*scores, *RobustWeightEstimator().estimate(*scores), 0.1)
    assert selected[labels].all()
    # One batch is no estimate of the FDR. This only rules out selecting far too much.
    assert false_discovery_rate(labels, selected) < 0.2


def test_heavier_tails_exceed_alpha_without_a_warning_as_the_manual_says():
    """The documented failure in docs/benchmarks/shift.md: an FDR of 0.22 at alpha = 0.1."""
    student = torch.distributions.StudentT(torch.tensor(5.0, dtype=torch.float64))
    calibration = normal(300, 2000)
    scores = torch.where(LABELS, 7 + normal(300, 1000), student.sample((300, 1000)))
    pairs = zip(calibration, scores, strict=True)
    selected = torch.stack([F.wcs(*x, *RobustWeightEstimator().estimate(*x), 0.1) for x in pairs])
    fdp = false_discovery_rate(LABELS, selected)
    assert fdp.mean() - 3 * standard_error(fdp) > 0.1
    # The manual's figure is a mean of 300 runs too, so the difference has twice the variance.
    assert float(fdp.mean()) == pytest.approx(0.22, abs=3 * math.sqrt(2) * standard_error(fdp))
    assert fdp.mean() < false_discovery_rate(LABELS, F.select(calibration, scores, 0.1)).mean()


def test_without_a_shift_it_costs_little_power():
    calibration, scores = normal(300, 2000), normal(300, 1000) + 4 * LABELS
    pairs = zip(calibration, scores, strict=True)
    selected = torch.stack([F.wcs(*x, *RobustWeightEstimator().estimate(*x), 0.1) for x in pairs])
    assert_at_most(false_discovery_rate(LABELS, selected), 0.1)
    plain = statistical_power(LABELS, F.select(calibration, scores, 0.1)).mean()
    assert plain > 0.8
    assert_at_most(plain - statistical_power(LABELS, selected), 0.1)


def test_a_base_sees_a_shift_that_only_the_highest_scores_show():
    def score(x):
        return x[:, 0].abs() + 10 * (x[:, 1] > 2.7)

    def plant(x):
        return x + torch.tensor([30, 0, 0, 0])

    design = score, lambda x: x + torch.tensor([0, 1, 0, 0]), plant
    alone, helped = (
        torch.stack([trial(RobustWeightEstimator(base), *design) for _ in range(100)], 1)
        for base in (None, logistic_weight_estimator(max_samples=800))
    )
    assert_at_most(helped[0], 0.1)
    assert_at_most(1 - helped[1], 0.2)
    assert alone[0].mean() > 0.15


def test_it_finds_a_known_ratio_whatever_the_anomalies():
    calibration, scores = normal(50_000), normal(50_000) + 0.5
    exact = (0.5 * calibration - 0.125).exp()
    for n_anomalies in (0, 5000):
        scores[:n_anomalies] = 10 + normal(n_anomalies)
        weights, _ = RobustWeightEstimator().estimate(calibration, scores)
        for low in (0, 1, 2, 2.5):
            top = calibration > low
            assert float(weights[top].sum() / exact[top].sum()) == pytest.approx(1, abs=0.15)


def test_test_weights_fall_beyond_the_top_score_and_stop_at_one():
    calibration = normal(2000)
    beyond = calibration.max() + torch.tensor([0, 0.3, 0.6, 100, math.inf]).double()
    _, weights = RobustWeightEstimator().estimate(
        calibration, torch.cat([normal(2000) + 0.8, beyond])
    )
    assert weights[0] == weights[-5] > weights[-4] > weights[-3] > 1 == weights[-2] == weights[-1]


@pytest.mark.parametrize("n", [1, 2, 7, 300])
def test_bin_counts_share_tied_points_among_their_gaps(device, n):
    calibration, scores = torch.randint(20, (n,)).sort().values, torch.randint(-2, 44, (90,)) / 2
    gaps = torch.zeros(n + 1, dtype=torch.float64)
    for score in scores:
        first, last = int((calibration > score).sum()), int((calibration >= score).sum())
        gaps[first : last + 1] += 1 / (last - first + 1)
    edges = bin_edges(n)
    assert edges[:2].tolist() == [0, 1] and edges[-1] == n + 1
    expected = torch.stack([part.sum() for part in gaps.split(edges.diff().tolist())])
    torch.testing.assert_close(
        bin_counts(calibration.to(device), scores.to(device), edges), expected
    )


AWKWARD = {
    "one": (torch.zeros(1), torch.tensor([-1.0, 1.0])),
    "constant": (torch.ones(50), torch.ones(30)),
    "mostly zero": ((torch.arange(500.0) - 496).clamp(min=0), torch.arange(40.0) // 38 * 9),
    "infinite": (torch.tensor([-math.inf, 0, 1, math.inf] * 30), torch.tensor([math.inf, 0, 0])),
    "all lower": (torch.arange(1000), -torch.arange(1, 5000)),
    "half": (torch.arange(300.0).half(), torch.arange(0, 400, 3.0).bfloat16()),
    "empty": (torch.arange(9.0), torch.empty(0)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_scores_get_usable_weights(name):
    calibration, scores = AWKWARD[name]
    before, after = RobustWeightEstimator().estimate(calibration, scores)
    assert before.shape == calibration.shape and after.shape == scores.shape
    assert all(x.isfinite().all() and (x > 0).all() for x in (before, after))


def test_order_unit_and_container_do_not_matter():
    calibration, scores, order = normal(500), 1.3 * normal(400), torch.randperm(500)
    before, after = RobustWeightEstimator().estimate(calibration, scores)
    series = pd.Series(7 * scores.numpy() - 3, index=range(400, 800))
    first, second = RobustWeightEstimator().estimate(7 * calibration[order].numpy() - 3, series)
    np.testing.assert_allclose(first, before[order])
    np.testing.assert_allclose(second[series.index], after)


def test_a_batch_that_lies_beyond_the_calibration_warns():
    with pytest.warns(ConformalWarning, match="100% .* too large for weights.* select nothing"):
        RobustWeightEstimator().estimate(normal(500), normal(100) + 8)


def test_a_majority_beyond_the_calibration_warns_if_the_lower_scores_have_not_moved():
    calibration = torch.special.ndtri(torch.linspace(0, 1, 2002)[1:-1])
    scores = torch.cat([calibration[::5], torch.full((600,), 9.0)])
    with pytest.warns(ConformalWarning, match="6[01]% .* Either most are anomalies"):
        RobustWeightEstimator().estimate(calibration, scores)


def test_bad_input_is_refused():
    x, s, based = normal(30, 2), normal(30), RobustWeightEstimator(logistic_weight_estimator())
    for message, call in {
        "one anomaly score for each": lambda: RobustWeightEstimator().estimate(x, x),
        "NaN": lambda: RobustWeightEstimator().estimate(s, s * math.nan),
        "empty": lambda: RobustWeightEstimator().estimate(s[:0], s),
        "single test sample": lambda: RobustWeightEstimator().estimate(s, s[:1]),
        "with base": lambda: based.estimate(x, x),
        "expected scores=": lambda: based.estimate(x, x, scores=s),
        "30 test samples, got 9": lambda: based.estimate(x, x, scores=(s, s[:9])),
        "30 calibration samples, got 9": lambda: based.estimate(x, x, scores=(s[:9], s)),
        "base must be None": lambda: RobustWeightEstimator("logistic"),
        "base must be a": lambda: BootstrapBaggedWeightEstimator(based),
        "only weights that are fitted": lambda: based.frozen(x).frozen(x),
        "at least 2 samples": lambda: based.frozen(x[:1]),
        "needs a detector": lambda: based.frozen(x).estimate(x, x),
        "n_estimators must be at most": lambda: tc.forest_weight_estimator(10**9),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def calibrated(estimator, x):
    model = tc.TorchDetector(FirstFeature())
    return tc.ConformalDetector(model, weight_estimator=estimator, seed=0).calibrate(x)


@pytest.mark.parametrize("base", [None, logistic_weight_estimator()])
def test_the_detector_uses_the_estimators_weights_and_reads_a_loader_once(base, tmp_path):
    before, after, reads = torch.randn(600, 2), torch.randn(300, 2) + 0.5, []
    estimator = RobustWeightEstimator(base)
    detector = calibrated(estimator, before)
    own, expected = estimator.estimate(before, after, scores=(before[:, 0], after[:, 0]))
    loader = DataLoader(after, 64, collate_fn=lambda rows: reads.extend(rows) or torch.stack(rows))
    detector.save(tmp_path / "file.pt")
    loaded = tc.load(tmp_path / "file.pt", module=FirstFeature())
    for result in (detector.detect(after), detector.detect(loader), loaded.detect(after)):
        torch.testing.assert_close(result.weights, expected)
        torch.testing.assert_close(result.calibration_weights, own[before[:, 0].argsort()])
    assert len(reads) < 2 * 300  # one pass, and a few rows to probe the model
    assert detector.select(after[:0]).shape == (0,)


def test_it_works_with_cross_validation_and_frames():
    frames = [pd.DataFrame(x.numpy(), columns=[*"abc"]) for x in (normal(900, 3), normal(1000, 3))]
    detector = tc.ConformalDetector(
        Distance(), tc.CrossValidation(3), weight_estimator=RobustWeightEstimator(), seed=0
    )
    selected = (
        clone(detector).fit(frames[0]).select(frames[1] + 0.3 + 9 * LABELS[:, None].numpy(), 0.1)
    )
    assert selected[:50].all() and selected[50:].mean() < 0.02


@pytest.mark.parametrize(
    "estimator",
    [
        logistic_weight_estimator(),
        RobustWeightEstimator(),
        RobustWeightEstimator(logistic_weight_estimator()),
    ],
)
def test_frozen_weights_are_the_references_for_any_batch(estimator, tmp_path):
    before, reference = torch.randn(600, 2), torch.randn(300, 2) + 0.7
    expected, given = (
        calibrated(estimator, before).compute_p_values(reference),
        reference.numpy().copy(),
    )
    detector = calibrated(estimator.frozen(given), before)
    given[:] = 0
    mixed = torch.cat([reference[:5], torch.randn(500, 2) - 3])
    torch.testing.assert_close(detector.compute_p_values(mixed)[:5], expected[:5])
    detector.save(tmp_path / "file.pt")
    loaded = tc.load(tmp_path / "file.pt", module=FirstFeature())
    for other in (detector, loaded, pickle.loads(pickle.dumps(detector))):
        assert float(other.compute_p_value(reference[7])) == pytest.approx(float(expected[7]))
    again = detector.calibrate(before + 0.7).compute_p_values(reference)
    assert_equal(again, calibrated(estimator, before + 0.7).compute_p_values(reference))


def test_frozen_weights_are_fitted_once():
    fits = []

    class Counting(tc.weighting.WeightEstimator):
        def fit_log_ratio(self, calibration, test, seed):
            fits.append(len(test))
            return lambda rows: rows[:, 1] / 4

    detector = calibrated(Counting().frozen(torch.randn(77, 2)), torch.randn(200, 2))
    for size in (1, 30, 5):
        assert len(detector.select(torch.randn(size, 2))) == size
    assert fits == [77]
