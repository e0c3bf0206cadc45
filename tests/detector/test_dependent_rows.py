"""Ordered splits, subjects, and events through the detector."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchcad as tc
from torchcad.metrics import false_discovery_rate, statistical_power

from .. import definitions
from ..helpers import (
    Distance,
    FirstFeature,
    assert_at_most,
    assert_equal,
    generator,
    ignore_floor,
    ignore_moved,
)

pytestmark = ignore_floor
STRATEGIES = [
    tc.Split(0.5),
    tc.Split(0.5, shuffle=False, gap=1),
    tc.CrossValidation(3),
    tc.CrossValidation(3, "single_model"),
    tc.JackknifeBootstrap(4),
    tc.DerandomizedSplits(2, 0.5, 0.05),
]


def splits(strategy, n, groups=None):
    return [[x.tolist() for x in pair] for pair in strategy.split(n, groups, generator())]


def test_ordered_splits():
    assert splits(tc.Split(3, shuffle=False, gap=2), 10) == [[[0, 1, 2, 3, 4], [7, 8, 9]]]
    assert splits(tc.CrossValidation(3, shuffle=False, gap=1), 9) == [
        [[4, 5, 6, 7, 8], [0, 1, 2]],
        [[0, 1, 7, 8], [3, 4, 5]],
        [[0, 1, 2, 3, 4], [6, 7, 8]],
    ]
    machines = torch.arange(12) // 6
    expected = [[[0, 1, 2, 7, 8], [4, 5, 10, 11]]]
    assert splits(tc.Split(4, shuffle=False, gap=1), 12, machines) == expected
    with pytest.raises(ValueError, match="needs shuffle=False"):
        tc.Split(gap=3)
    with pytest.raises(ValueError, match="gap=8 leaves no training rows"):
        splits(tc.Split(2, shuffle=False, gap=8), 10)


def test_the_median_of_out_of_bag_scores(rng):
    x, strategy = rng.normal(size=(20, 2)), tc.JackknifeBootstrap(12, out_of_bag="median")
    trained_on = []

    class Recording(Distance):
        def fit(self, rows):
            trained_on.append(rows)
            return super().fit(rows)

    found = tc.ConformalDetector(Recording(), strategy).fit(x).layer_.calibration_scores
    scores = [
        [Distance().fit(t).decision_function(row[None])[0] for t in trained_on if row[0] not in t]
        for row in x
    ]
    np.testing.assert_allclose(found, sorted(np.median(own) for own in scores if own))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_subject_stays_on_one_side(strategy, rng):
    ids = rng.integers(30, size=200) * 7

    class Checking:
        def fit(self, x):
            self.trained = set(x[:, 0])
            self.is_whole = all(
                (x[:, 0] == own).sum() >= (ids == own).sum() for own in self.trained
            )

        def decision_function(self, x):
            return np.array([own in self.trained or not self.is_whole for own in x[:, 0]], float)

    detector = tc.ConformalDetector(Checking(), strategy, seed=0).fit(ids[:, None], subjects=ids)
    assert (
        detector.layer_.calibration_scores.max() == 0
        and 10 < detector.layer_.calibration.size <= 30
    )


@pytest.mark.parametrize(("name", "reduce"), [("mean", np.mean), ("max", np.max)])
def test_each_row_gets_its_subjects_result(name, reduce, rng, tmp_path):
    def table(n):
        frame = pd.DataFrame({"x": rng.normal(size=n), "id": rng.integers(n // 5, size=n)})
        return frame.assign(site=np.where(frame["id"] % 2, "a", "b"), id=frame["id"].astype(str))

    normal, test = table(200), table(60).add_prefix("row ", axis=0)
    detector = tc.ConformalDetector(FirstFeature(), subject_score=name)
    detector.calibrate(normal[["x"]], subjects=normal["id"], groups=normal["site"]).save(
        tmp_path / "file"
    )
    expected = [
        definitions.p_values(
            [reduce(rows["x"]) for _, rows in normal[normal["site"] == row.site].groupby("id")],
            [reduce(test["x"][test["id"] == row.id])],
        )[0]
        for row in test.itertuples()
    ]
    for own in (detector, tc.load(tmp_path / "file", module=FirstFeature())):
        found = own.compute_p_values(test[["x"]], subjects=test["id"][::-1], groups=test["site"])
        assert found.tolist() == definitions.floats(expected)


def patients(rng, count, n_sick=0):
    ids = np.repeat(np.arange(count), rng.integers(3, 9, count))
    centres = rng.normal(size=(count, 4)) + 4 * (np.arange(count) < n_sick)[:, None]
    return centres[ids] + 0.1 * rng.normal(size=(len(ids), 4)), ids


class Nearest:
    """It remembers its training rows, so other rows of their subjects look far too normal."""

    def fit(self, x):
        self.x = torch.tensor(x)

    def decision_function(self, x):
        return torch.cdist(torch.tensor(x), self.x).amin(1)


@pytest.mark.parametrize("strategy", [*STRATEGIES[:1], *STRATEGIES[2:], "paired"])
@ignore_moved
def test_subjects_hold_the_fdr_with_power(strategy, rng):
    parts = (
        {"strategy": tc.CrossValidation(3), "aggregation": "paired"}
        if strategy == "paired"
        else {"strategy": strategy}
    )
    selections = []
    for _ in range(25):
        (normal, ids), (test, test_ids) = patients(rng, 160), patients(rng, 40, 10)
        selected = (
            tc.ConformalDetector(Nearest(), **parts)
            .fit(normal, subjects=ids)
            .select(test, 0.2, subjects=test_ids)
        )
        selections.append(selected[np.unique(test_ids, return_index=True)[1]])
        assert_equal(selected, selections[-1][test_ids])
    assert_at_most(false_discovery_rate(np.arange(40) < 10, np.stack(selections)), 0.2)
    assert statistical_power(np.arange(40) < 10, np.stack(selections)).mean() > 0.8


def test_misuse_of_subjects(rng):
    (x, ids), detector = patients(rng, 20), tc.ConformalDetector(Distance())
    detector.fit(x, subjects=ids)
    weighted = tc.ConformalDetector(Distance(), weight_estimator=tc.logistic_weight_estimator())
    for call, message in (
        (lambda: detector.select(x), "subjects must be given for both"),
        (lambda: detector.select(x, subjects=ids[1:]), "one label a sample"),
        (lambda: detector.compute_p_value(x[0]), "one score a subject"),
        (lambda: tc.ExchangeabilityMonitor(detector), "one score a subject"),
        (
            lambda: detector.fit(x, subjects=ids, groups=np.arange(len(x)) % 2),
            "subject 0 is in group 1",
        ),
        (lambda: detector.fit(x, subjects=0 * ids), "subjects for both training and calibration"),
        (lambda: weighted.fit(x, subjects=ids), "weight_estimator"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def series(rng, steps):
    return np.convolve(rng.normal(size=steps + 9), np.ones(10) / 10**0.5, "valid")


def test_events_of_a_windowed_series_hold_their_budget(rng):
    n_false, n_found = [], []
    for _ in range(30):
        detector = tc.ConformalDetector(Distance(), tc.Split(0.7, shuffle=False, gap=16))
        detector.fit(tc.windows(series(rng, 12_000), 16))
        test, starts = series(rng, 4000), np.arange(500, 4000, 1000)
        test[(starts[:, None] + np.arange(30)).ravel()] += 6
        found = detector.detect_events(tc.windows(test, 16), false_events=2)
        hits = (found.start[:, None] < starts + 30) & (found.stop[:, None] > starts - 16)
        n_false.append((~hits.any(1)).sum()), n_found.append(hits.any(0).mean())
    assert_at_most(n_false, 2)
    assert np.mean(n_found) > 0.95


def test_events_have_timestamps_and_need_an_ordered_calibration(rng):
    normal, test = series(rng, 3000), series(rng, 1000)
    test[400] += 30
    times = pd.date_range("2024-01-01", periods=1000, freq="min")
    detector = tc.ConformalDetector(FirstFeature()).calibrate(normal[:, None])
    found = detector.detect_events(pd.DataFrame(test, times), false_events=0.4)
    assert found.peak.tolist() == [400] and list(found.peak_time) == [times[400]]
    assert torch.is_tensor(
        detector.detect_events(torch.tensor(test[:, None]), false_events=1).start
    )
    for strategy in (tc.Split(), tc.CrossValidation(2)):
        shuffled = tc.ConformalDetector(Distance(), strategy).fit(normal[:, None])
        with pytest.raises(ValueError, match="shuffle=False"):
            shuffled.detect_events(test[:, None], false_events=1)
