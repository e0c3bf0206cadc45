"""Rates and figures of the findings on scores. The benchmarks have the wider spread."""

import re
from collections import Counter

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchcad as tc
from torchcad import ConformalLayer

from ..helpers import FirstFeature, generator, ignore_floor

TRIALS = 30
SCALES = {"plain": lambda z: z, "heavy": lambda z: np.exp(z / 2), "negative": lambda z: z * 9 - 99}


def sample(rng, size, share=0.0, shift=7.0, memory=0.0):
    """The anomalies come last, in one block."""
    noise = lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=size))
    return noise + shift * (np.arange(size) >= size * (1 - share))


def widely(rng, size, share):
    """Anomalies of all strengths, with no gap below them."""
    return sample(rng, size, share, 2.5 + 3 * rng.exponential(size=size))


def diagnose(calibration, scores, alpha=0.1, estimation=None):
    return ConformalLayer(estimation).calibrate(calibration).diagnose(scores, alpha)


def rates(make):
    counts = Counter(kind for _ in range(TRIALS) for kind in make().kinds)
    return Counter({kind: count / TRIALS for kind, count in counts.items()})


def only(diagnosis, kind):
    (finding,) = [finding for finding in diagnosis.findings if finding.kind == kind]
    return finding


@pytest.mark.parametrize("scale", SCALES.values(), ids=SCALES)
def test_clean_data_give_no_finding(rng, scale):
    designs = [(0, 0), (0.05, 1), (0.2, 1), (0.05, 2), (0.2, 2), (0.05, 7), (0.2, 7), (0.35, 7)]
    found = [
        diagnose(scale(sample(rng, 1000)), scale(sample(rng, 1000, *design))).kinds
        for design in designs * 10
    ]
    assert np.mean([kinds == () for kinds in found]) >= 0.9


PLANTED = {
    "resolution, tiny": lambda r: (sample(r, 30), sample(r, 1000, 0.01)),
    "resolution, few anomalies": lambda r: (sample(r, 100), sample(r, 1000, 0.06)),
    "resolution, huge batch": lambda r: (sample(r, 1000), sample(r, 20_000, 0.006)),
    "contamination": lambda r: (sample(r, 2000, 0.02), sample(r, 1000, 0.05)),
    "contamination, small": lambda r: (sample(r, 500, 0.02), sample(r, 500, 0.05)),
    "contamination, short batch": lambda r: (sample(r, 2000, 0.02), sample(r, 500, 0.05)),
    "contamination, large": lambda r: (sample(r, 100_000, 0.01, 5), sample(r, 20_000, 0.05, 5)),
    "shift, up": lambda r: (sample(r, 1000), sample(r, 1000, 0.05) + 0.6),
    "shift, down": lambda r: (sample(r, 1000), sample(r, 1000, 0.05) - 0.6),
    "shift, wider": lambda r: (sample(r, 1000), sample(r, 1000) * 2),
    "shift, a little wider": lambda r: (sample(r, 2000), sample(r, 1000) * 1.35),
    "shift, slight": lambda r: (sample(r, 10_000), sample(r, 5000) + 0.25),
    "contamination, moderate": lambda r: (sample(r, 2000, 0.02, 4), sample(r, 1000, 0.05, 4)),
    "dependence": lambda r: (sample(r, 1000, memory=0.9), sample(r, 1000, 0.05, memory=0.9)),
    "dependence, batch": lambda r: (sample(r, 1000), sample(r, 1000, 0.05, memory=0.4)),
    "dependence, subjects": lambda r: (
        sample(r, 100).repeat(10) + sample(r, 1000),
        sample(r, 1000) * 2**0.5,
    ),
    "ties, rounded": lambda r: (sample(r, 1000).round(), sample(r, 1000, 0.05).round()),
    "ties, capped": lambda r: (sample(r, 1000).clip(max=2.2), sample(r, 1000, 0.05).clip(max=2.2)),
    "polarity": lambda r: (-sample(r, 1000), -sample(r, 1000, 0.05, 4)),
}


@pytest.mark.parametrize("name", PLANTED)
def test_a_planted_cause_is_named_and_little_else(rng, name):
    scales = list(SCALES.values())

    def trial():
        scale = scales[rng.integers(len(scales))]
        return diagnose(*map(scale, PLANTED[name](rng)))

    found = rates(trial)
    assert found.pop(name.split(",")[0]) >= 0.9 and found.total() <= 0.2


@pytest.mark.parametrize("n", [70, 120, 200])
@pytest.mark.parametrize("scale", SCALES.values(), ids=SCALES)
def test_a_modest_calibration_is_no_fault_if_nothing_stands_out(rng, scale, n):
    found = [diagnose(scale(sample(rng, n)), scale(sample(rng, 500)), 0.05) for _ in range(100)]
    assert np.mean([diagnosis.kinds == () for diagnosis in found]) >= 0.9


@pytest.mark.parametrize("unit", [1e-200, 1e200])
@pytest.mark.parametrize("name", ["contamination", "shift, up", "resolution, huge batch"])
def test_the_unit_of_the_scores_does_not_matter(rng, name, unit):
    own, scores = PLANTED[name](rng)
    assert diagnose(own * unit, scores * unit).kinds == (name.split(",")[0],)


def test_harmless_ties_and_sorted_scores_are_no_finding(rng):
    def trial():
        calibration, scores = (sample(rng, 1000, share).clip(0).round(1) for share in (0, 0.05))
        return diagnose(np.sort(calibration), np.sort(scores)[::-1].copy())

    assert rates(trial).total() <= 0.1


@ignore_floor
@pytest.mark.parametrize("method", ["bh", "by"])
def test_the_calibration_size_that_is_named_would_do(rng, method):
    scores = sample(rng, 2000, 0.005, 9)
    layer = ConformalLayer().calibrate(sample(rng, 500))
    finding = only(layer.diagnose(scores, 0.1, method=method), "resolution")
    least = 2000 / (0.1 * 10) * (sum(1 / k for k in range(1, 2001)) if method == "by" else 1)
    assert least <= finding.rows <= 2 * least and f"{finding.rows:,}" in finding.message
    assert not layer.select(scores, 0.1, method=method).any()
    assert layer.calibrate(sample(rng, finding.rows)).select(scores, 0.1, method=method)[-10:].all()


def test_the_alpha_that_is_named_would_do(rng):
    layer, scores = ConformalLayer().calibrate(sample(rng, 500)), sample(rng, 1000, 0.01, 9)
    alpha = re.search(r"`alpha=([\d.]+)`", only(layer.diagnose(scores, 0.05), "resolution").message)
    assert layer.select(scores, float(alpha[1]))[-10:].all()


def test_the_rows_to_inspect_hold_the_contamination(rng):
    calibration = sample(rng, 2000, 0.02)
    finding = only(diagnose(calibration, sample(rng, 1000, 0.05)), "contamination")
    assert 40 <= finding.rows <= 70


@pytest.mark.parametrize(
    "make",
    [
        lambda r: (sample(r, 100), sample(r, 1000, 0.02)),
        lambda r: (sample(r, 1000, 0.02), sample(r, 1000, 0.05)),
        lambda r: (widely(r, 2000, 0.02), widely(r, 1000, 0.1)),
        lambda r: (sample(r, 5000), sample(r, 5000, 0.2, 1)),
    ],
)
def test_the_diagnosis_repeats_the_warning(rng, make):
    calibration, scores = make(rng)
    layer = ConformalLayer().calibrate(calibration)
    with pytest.warns(tc.ConformalWarning, match="Nothing was selected") as caught:
        layer.select(scores, 0.01)
    said = str(caught[0].message).removeprefix("Nothing was selected. ")
    diagnosis = " ".join(str(layer.diagnose(scores, 0.01)).split())
    if "A gap sets" in diagnosis:  # which only the diagnosis looks for, and which settles the cause
        said = said[: said.index("Either")]
    assert said in diagnosis


def test_an_empty_selection_always_gets_a_reason_and_a_next_step(rng):
    diagnosis = diagnose(sample(rng, 1000), sample(rng, 1000).clip(max=2.5))
    assert diagnosis.kinds == () and "Chance can explain" in diagnosis.summary
    assert "at least 10 rows" in diagnosis.summary and "select_best" in diagnosis.summary


def test_the_size_that_is_named_stays_finite_at_the_boundary(rng):
    scores = rng.permutation(np.r_[np.full(10, 1995.5), np.linspace(0, 1900, 490)])
    assert all(x.rows < 10**5 for x in diagnose(np.arange(2000.0), scores).findings if x.rows)


def test_the_counts_in_a_finding_are_true(rng):
    calibration, scores = sample(rng, 2000, 0.02), sample(rng, 1000, 0.05)
    message = only(diagnose(calibration, scores, 0.02), "contamination").message
    n_rows, n_outscoring = map(int, re.search(r"(\d+) of its .* only (\d+) of", message).groups())
    assert ((calibration >= scores[:, None]).sum(1) <= n_outscoring).sum() == n_rows


def test_rows_too_few_to_be_proven_still_get_the_size_that_would_tell(rng):
    diagnosis = diagnose(sample(rng, 100), sample(rng, 1000, 0.005, 9))
    size = re.search(r"About ([\d,]+) calibration", " ".join(str(diagnosis).split()))[1]
    assert int(size.replace(",", "")) > 500 and "Calibrate" in str(diagnosis)


def test_a_long_normal_tail_is_no_contamination(rng):
    def trial():
        return diagnose(*(rng.standard_t(3, size) for size in (2000, 1000)))

    assert rates(trial).total() <= 0.1


def test_the_figure_for_dependence(rng):
    message = only(
        diagnose(sample(rng, 20_000, memory=0.8), sample(rng, 100)), "dependence"
    ).message
    correlation, time = map(float, re.findall(r"(?:of|about) (\d[\d.]*\d|\d)", message))
    assert correlation == pytest.approx(6 / np.pi * np.arcsin(0.8 / 2), abs=0.02)
    assert 0.5 < time / ((1 + 0.8) / (1 - 0.8)) < 2


def test_weak_anomalies_are_explained_without_a_finding(rng):
    diagnosis = diagnose(sample(rng, 5000), sample(rng, 5000, 0.2, 1), alpha=0.01)
    assert diagnosis.kinds == () and "separates them poorly" in diagnosis.summary
    assert diagnosis.summary.index("Try other scores") < diagnosis.summary.index("Inspect")


def test_each_step_is_advised_once_and_the_cheapest_first(rng):
    detector = tc.ConformalDetector(FirstFeature())
    for shift in (0, 1, 1.5):
        detector.calibrate(torch.tensor(sample(rng, 300))[:, None])
        text = " ".join(str(detector.diagnose(sample(rng, 5000, 0.1, shift)[:, None])).split())
        assert text.count("review(") == 1 and text.index("review(") < text.index("BestOf")


def test_estimations_without_the_fault_do_not_report_it(rng):
    calibration, scores = sample(rng, 1000).round(), sample(rng, 1000, 0.05).round()
    assert "ties" not in diagnose(calibration, scores, 0.1, tc.Empirical("randomized")).kinds
    calibration, scores = sample(rng, 50), sample(rng, 1000, 0.01)
    assert "resolution" not in diagnose(calibration, scores, 0.1, tc.Probabilistic()).kinds
    # A band's smallest p-value is several times the classical one.
    calibration, scores = sample(rng, 1000), sample(rng, 1000, 0.02)
    assert diagnose(calibration, scores).n_selected >= 20
    assert (
        "resolution" in diagnose(calibration, scores, 0.1, tc.ConditionalEmpirical("simes")).kinds
    )


def grouped(rng, press=lambda calibration, scores: (calibration, scores)):
    """Groups that differ in level, scale and share, and that come one after the other."""
    own, scores = press(sample(rng, 800), sample(rng, 1000, 0.05))
    calibration = np.r_[own, 50 + 10 * sample(rng, 2000)]
    layer = ConformalLayer().calibrate(calibration, groups=["press"] * len(own) + ["lathe"] * 2000)
    scores = np.r_[scores, 50 + 10 * sample(rng, 400, 0.05)]
    return layer.diagnose(scores, 0.1, groups=["press"] * 1000 + ["lathe"] * 400)


def test_groups_are_compared_within_themselves(rng):
    assert rates(lambda: grouped(rng)).total() <= 0.1


@pytest.mark.parametrize(
    ("kind", "press"),
    [
        ("shift", lambda own, scores: (own, scores + 1)),
        ("contamination", lambda own, scores: (np.r_[own[12:], own[:12] + 7], scores)),
        ("ties", lambda own, scores: (own.round(), scores.round())),
        ("resolution", lambda own, scores: (own[:25], scores)),
    ],
)
def test_a_fault_of_one_group(rng, kind, press):
    finding = only(grouped(rng, press), kind)
    assert finding.group == "press" and "'press'" in finding.message


def test_weights_absorb_a_shift_only_if_they_are_right(rng):
    def trial(slope):
        calibration, scores = sample(rng, 3000), sample(rng, 1000) + 0.8
        layer = ConformalLayer().calibrate(calibration, weights=np.exp(slope * calibration))
        return layer.diagnose(scores, 0.1, weights=np.exp(slope * scores))

    assert rates(lambda: trial(0.8)).total() <= 0.1
    assert rates(lambda: trial(0.1))["shift"] >= 0.9


def test_huge_weights_of_anomalies_are_named(rng):
    layer = ConformalLayer().calibrate(sample(rng, 2000), weights=np.ones(2000))
    scores = sample(rng, 1000, 0.05)
    diagnosis = layer.diagnose(scores, 0.1, weights=np.where(scores > 4, 100.0, 1.0))
    assert "RobustWeightEstimator" in only(diagnosis, "resolution").message


@ignore_floor
def test_it_agrees_with_select_and_changes_nothing(rng):
    layer = ConformalLayer(generator=generator()).calibrate(sample(rng, 1000))
    scores = sample(rng, 500, 0.1, 4)
    states = torch.get_rng_state(), layer.generator.get_state()
    diagnosis = layer.diagnose(scores, 0.1)
    assert diagnosis.n_selected == layer.select(scores, 0.1).sum() > 0
    tied = ConformalLayer(tc.Empirical("randomized"), generator=layer.generator)
    tied.calibrate(sample(rng, 100).round())
    assert str(tied.diagnose(scores.round())) == str(tied.diagnose(scores.round()))
    assert all(map(torch.equal, states, (torch.get_rng_state(), layer.generator.get_state())))
    for own, tests in diagnosis.curve.T[1:]:
        depth = round(1000 * own + 500 * tests)
        threshold = np.sort(np.r_[layer.calibration.scores, scores])[-depth]
        assert (scores >= threshold).mean() == pytest.approx(tests)


def test_select_still_warns_afterwards(rng):
    layer, scores = ConformalLayer().calibrate(sample(rng, 50)), sample(rng, 1000, 0.1)
    assert layer.diagnose(scores).kinds == ("resolution",)
    with pytest.warns(tc.ConformalWarning, match="Nothing was selected"):
        layer.select(scores)


ODD = {
    "constant": lambda z: z * 0,
    "infinite": lambda z: z.masked_fill(z > 1, torch.inf).masked_fill(z < -1, -torch.inf),
    "huge": lambda z: z.double() * 1e300,
    "tiny": lambda z: z.double() * 1e-300,
    "integer": lambda z: (z * 2).long(),
    "half": lambda z: z.half(),
    "with gradients": lambda z: z.requires_grad_(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("odd", ODD.values(), ids=ODD)
def test_odd_scores_and_sizes(odd):
    for n, m in [(1, 0), (1, 1), (2, 40), (35, 3), (300, 1), (300, 300)]:
        own, scores = odd(torch.randn(n)), odd(torch.randn(m) + 9 * (torch.arange(m) % 50 == 0))
        for name, make in {
            "weights": torch.ones,
            "groups": lambda k, n=n: torch.arange(k) % min(n, 3),
        }.items():
            layer = ConformalLayer().calibrate(own, **{name: make(n)})
            text = str(layer.diagnose(scores, 0.1, **{name: make(m)}))
            assert not re.search(r"\bnan\b", text)
        assert diagnose(own, scores).n_test == m


def test_bad_input():
    layer = ConformalLayer(validate=False).calibrate(torch.randn(100))
    with pytest.raises(RuntimeError, match="not calibrated"):
        ConformalLayer().diagnose(torch.randn(5))
    with pytest.raises(ValueError, match="alpha"):
        layer.diagnose(torch.randn(5), 1.5)
    with pytest.raises(ValueError, match="NaN"):
        layer.diagnose(torch.tensor([0.0, torch.nan]))
    with pytest.raises(ValueError, match=r"shape \(m,\), got \(2, 5\)"):
        layer.diagnose(torch.randn(2, 5))
    with pytest.raises(ValueError, match=r"diagnose needs calibration of shape \(n,\)"):
        layer.calibrate(torch.randn(2, 50)).diagnose(torch.randn(2, 5))


def test_display(rng):
    layer = ConformalLayer().calibrate(sample(rng, 20), groups=["<b>"] * 20)
    diagnosis = layer.diagnose(sample(rng, 100), groups=["<b>"] * 100)
    text, page = str(diagnosis), diagnosis._repr_html_()
    assert max(map(len, text.splitlines())) <= 88
    assert only(diagnosis, "resolution").message in " ".join(text.split())
    assert "&lt;b&gt;" in page and "<b>" not in page and "<code>groups=</code>" in page
