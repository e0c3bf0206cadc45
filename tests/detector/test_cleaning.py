"""Label-Trim: ``suspects`` and ``drop_calibration_rows``."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader

import torchcad as tc
from torchcad.metrics import false_discovery_rate, statistical_power
from torchcad.weighting import KnownWeights

from .. import definitions
from ..helpers import (
    ROOT,
    Distance,
    FirstFeature,
    assert_at_most,
    assert_equal,
    autoencoder,
    ignore_floor,
)
from ..released.programs import difference

pytestmark = ignore_floor
X = np.random.default_rng(0).normal(size=(60, 2))
HIGHEST = np.argsort(-X[:, 0])


def first_feature(*parts, **options):
    model = tc.TorchDetector(FirstFeature(), train=lambda *_: None)
    return tc.ConformalDetector(model, *parts, seed=0, **options)


def reloaded(detector, folder, **supplied):
    detector.save(folder / "file")
    return tc.load(folder / "file", module=FirstFeature(), **supplied)


def ratio(x):
    return x[:, 1].exp()


@pytest.mark.parametrize(
    "x",
    [
        X,
        torch.tensor(X),
        DataLoader(torch.tensor(X), 7),
        DataLoader(torch.tensor(X), 7, shuffle=True),
        DataLoader(torch.tensor(X).flip(0), 7, sampler=range(59, -1, -1)),
    ],
)
def test_suspects_are_positions_in_what_was_given(x):
    assert first_feature().calibrate(x).suspects(5).tolist() == HIGHEST[:5].tolist()
    assert first_feature(tc.CrossValidation(3)).fit(x).suspects(99).tolist() == HIGHEST.tolist()
    detector = first_feature().fit(x)
    assert_equal(
        X[np.asarray(detector.suspects(12)), 0], detector.layer_.calibration_scores.flip(0)
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(300, 0, -5),
        pd.Index([f"part {i}" for i in range(60)], name="part"),
        pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Paris"),
        pd.period_range("2020-01", periods=60, freq="M"),
        pd.Index([datetime.date(2024, 1, 1) + datetime.timedelta(i) for i in range(60)]),
        pd.MultiIndex.from_product([list("abc"), range(20)], names=["site", "run"]),
    ],
)
def test_suspects_are_labels_of_an_index_and_survive_saving(index, tmp_path):
    detector = first_feature().calibrate(pd.DataFrame(X, index))
    for own in (reloaded(detector, tmp_path), detector):
        assert own.suspects(4).tolist() == index[HIGHEST[:4]].tolist()
        assert own.drop_calibration_rows(own.suspects(4)[1:3]) is own
        again = reloaded(own, tmp_path)
        assert again.suspects(2).tolist() == index[HIGHEST[[0, 3]]].tolist()
        assert_equal(again.layer_.calibration_scores, np.sort(np.delete(X[:, 0], HIGHEST[1:3])))


@pytest.mark.parametrize("strategy", [None, tc.CrossValidation(3), tc.JackknifeBootstrap(30)])
@pytest.mark.parametrize("kind", ["plain", "groups", "weights", "conditional", "paired"])
def test_dropping_equals_calibrating_without_those_rows(strategy, kind, tmp_path):
    if kind == "paired" and not isinstance(strategy, tc.CrossValidation):
        strategy = tc.CrossValidation.jackknife()
    options = {
        "weights": {"weight_estimator": KnownWeights(ratio)},
        "conditional": {"estimation": tc.ConditionalEmpirical("simes")},
    }.get(kind, {})
    groups, gone = np.array(list("abc") * 20) if kind == "groups" else None, HIGHEST[[0, 2, 9]]
    detector = first_feature(
        strategy, aggregation="paired" if kind == "paired" else "median", **options
    )
    (detector.fit if strategy else detector.calibrate)(X, groups=groups)
    detector = reloaded(detector, tmp_path, **{"fn": ratio} if kind == "weights" else {})
    detector.drop_calibration_rows(gone[:1]).drop_calibration_rows(gone[1:].tolist())
    kept = None if groups is None else np.delete(groups, gone)
    clean = first_feature(**options).calibrate(np.delete(X, gone, 0), groups=kept)
    found, expected = (x.compute_p_values(X + 0.1, groups=groups) for x in (detector, clean))
    np.testing.assert_allclose(found, expected)


def test_derandomized_splits_drop_a_row_wherever_it_calibrates():
    detector, test = first_feature(tc.DerandomizedSplits(3, 40, 0.3)).fit(X), X[:30] + 1.5
    splits, gone = detector.layer_.calibration_scores.tolist(), detector.suspects(3)
    assert len(set(gone)) == 3
    each = [
        definitions.e_values(
            [s for s in own if s not in X[gone, 0]], list(test[:, 0]), definitions.exact(0.3)
        )
        for own in splits
    ]
    found = detector.drop_calibration_rows(gone).detect(test).e_values
    np.testing.assert_allclose(found, np.mean(each, 0))
    assert not set(gone) & set(detector.suspects(60))


def test_one_groups_suspects_and_subjects():
    groups = np.arange(60) % 2
    suspects = first_feature().calibrate(X, groups=groups).suspects(3, group=1)
    assert suspects.tolist() == [row for row in HIGHEST if row % 2][:3]
    ids = [f"patient {row // 6}" for row in range(60)]
    detector, means = first_feature().calibrate(X, subjects=ids), X[:, 0].reshape(10, 6).mean(1)
    assert detector.suspects(1).tolist() == [f"patient {means.argmax()}"]
    detector.drop_calibration_rows(detector.suspects(1))
    np.testing.assert_allclose(detector.layer_.calibration_scores, np.sort(means)[:-1])


@pytest.mark.parametrize(
    ("rows", "message"),
    [([3, 60], "1 are not, such as 60"), (X[:, 0] > 1, "not a mask"), (range(60), "one must stay")],
)
def test_bad_rows_change_nothing(rows, message):
    detector = first_feature().calibrate(X)
    with pytest.raises((ValueError, TypeError), match=message):
        detector.drop_calibration_rows(rows)
    assert detector.drop_calibration_rows([]).layer_.calibration.size == 60


def test_rows_that_cannot_be_named():
    with pytest.warns(tc.ConformalWarning, match="iloc"):
        suspects = first_feature().calibrate(pd.DataFrame(X, [0, 1] * 30)).suspects(2)
    assert suspects.tolist() == HIGHEST[:2].tolist()
    with pytest.raises(ValueError, match="release 0.1"):
        tc.load(
            ROOT / "tests/fixtures/9fefcfb/split.pt", module=autoencoder(), error=difference
        ).suspects(1)


def test_fifty_labels_restore_the_power_of_a_clean_calibration(rng):
    def sample(n, share):
        is_anomaly = np.arange(n) < share * n
        away = rng.normal(size=(n, 5))
        return rng.normal(size=(n, 5)) + 5.5 * is_anomaly[:, None] * away / np.linalg.norm(
            away, axis=1
        )[:, None], is_anomaly

    model, outcomes = Distance().fit(sample(500, 0)[0]), {"clean": [], "dirty": [], "cleaned": []}
    for _ in range(60):
        (dirty, is_anomaly), (test, labels) = sample(2000, 0.02), sample(1000, 0.05)
        detector = tc.ConformalDetector(model)
        outcomes["clean"].append(detector.calibrate(dirty[~is_anomaly]).select(test, 0.1))
        outcomes["dirty"].append(detector.calibrate(dirty).select(test, 0.1))
        rows = detector.suspects(50)
        outcomes["cleaned"].append(
            detector.drop_calibration_rows(rows[is_anomaly[rows]]).select(test, 0.1)
        )
    power = {k: statistical_power(labels, np.stack(v)).mean() for k, v in outcomes.items()}
    assert power["dirty"] < 0.3 < 0.7 < power["clean"] < power["cleaned"] + 0.05
    assert_at_most(false_discovery_rate(labels, np.stack(outcomes["cleaned"])), 0.1)
