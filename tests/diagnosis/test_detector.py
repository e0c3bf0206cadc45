import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.ensemble import IsolationForest
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc

from ..helpers import Distance, FirstFeature, assert_equal, ignore_floor, needs_polars_columns

NAMES = ["flow", "heat", "load", "speed"]
SETUPS = {
    "split": {"strategy": tc.Split(0.5)},
    "cross-validation": {"strategy": tc.CrossValidation()},
    "paired": {"strategy": tc.CrossValidation(), "aggregation": "paired"},
    "bootstrap": {"strategy": tc.JackknifeBootstrap(5)},
    "derandomized": {"strategy": tc.DerandomizedSplits(3, 0.5)},
}


def readings(rng, size, anomalies=0):
    rows = rng.normal(size=(size, 4))
    rows[:anomalies] += 5 * rng.choice([-1, 1], (anomalies, 4))
    return pd.DataFrame(rows, columns=NAMES)


def moved(diagnosis):
    return {name for finding in diagnosis.findings for name in finding.columns}


@pytest.mark.parametrize("setup", SETUPS.values(), ids=SETUPS)
def test_every_strategy(rng, setup):
    def fitted(x):
        return tc.ConformalDetector(Distance(), **setup, seed=0).fit(x)

    batch, detector = readings(rng, 1000, 50), fitted(readings(rng, 2000))
    clean = detector.diagnose(batch, 0.1)
    assert clean.kinds == () and clean.n_selected == detector.select(batch, 0.1).sum() >= 50
    assert moved(detector.diagnose(batch.assign(heat=batch["heat"] + 1)[NAMES[::-1]])) == {"heat"}
    assert "resolution" in fitted(readings(rng, 80)).diagnose(batch, 0.05).kinds

    detector = fitted(readings(rng, 2000, 40))
    (finding,) = detector.diagnose(batch, 0.1).findings
    assert "suspects(" in finding.message and str(finding.rows) in finding.message
    suspects = detector.suspects(finding.rows * getattr(setup["strategy"], "n_repetitions", 1))
    detector.drop_calibration_rows([row for row in suspects if row < 40])
    assert detector.select(batch, 0.1)[:50].all()


def test_two_percent_that_hide_five_are_named_and_clean_batches_are_not(rng):
    def kinds(n_dirty, n_anomalies):
        forest = IsolationForest(n_estimators=30, random_state=0)
        detector = tc.ConformalDetector(forest, tc.Split(0.5)).fit(readings(rng, 4000, n_dirty))
        return detector.diagnose(readings(rng, 1000, n_anomalies), 0.1).kinds

    assert np.mean(["contamination" in kinds(80, 50) for _ in range(30)]) >= 0.9
    assert np.mean([kinds(0, 0) == () for _ in range(30)]) >= 0.9


def test_reversed_scores_show_without_anomalies(rng):
    detector = tc.ConformalDetector(Distance(), score_polarity="higher_is_normal", seed=0)
    (finding,) = detector.fit(readings(rng, 3000)).diagnose(readings(rng, 300), 0.1).findings
    assert finding.kind == "polarity" and "score_polarity" in finding.message


def test_another_mix_of_groups_is_no_shift(rng):
    def draw(size, share):
        groups = (rng.random(size) < share).astype(int)
        return readings(rng, size) + 3 * groups[:, None], groups

    (x, groups), (batch, others) = draw(4000, 0.2), draw(1000, 0.8)
    detector = tc.ConformalDetector(Distance(), tc.Split(0.5), seed=0)
    assert "shift" in detector.fit(x).diagnose(batch, 0.1).kinds
    assert detector.fit(x, groups=groups).diagnose(batch, 0.1, groups=others).kinds == ()


@pytest.mark.parametrize("share", [0, 0.04])
def test_a_small_far_group_is_no_contamination(rng, share):
    def draw(size, share, anomalies=0):
        groups = (rng.random(size) < share).astype(int)
        return readings(rng, size, anomalies) + 12 * groups[:, None], groups

    def kinds():
        (x, groups), (batch, others) = draw(3000, 0.04), draw(1000, share, 20)
        return (
            tc.ConformalDetector(FirstFeature())
            .calibrate(x, groups=groups)
            .diagnose(batch, 0.1, groups=others)
            .kinds
        )

    assert np.mean(["contamination" in kinds() for _ in range(20)]) <= 0.1


def test_weights_cure_the_shift(rng):
    history, batch = readings(rng, 6000), readings(rng, 1000, 50)
    batch["heat"] += 1.5
    detector = tc.ConformalDetector(Distance(), tc.Split(0.5), seed=0)
    assert moved(detector.fit(history).diagnose(batch, 0.1)) == {"heat"}
    detector.set_params(weight_estimator=tc.RobustWeightEstimator())
    assert detector.fit(history).diagnose(batch, 0.1).kinds == ()


def test_subjects_cure_the_dependence(rng):
    def draw(count):
        return readings(rng, count).to_numpy().repeat(5, 0) + 0.2 * readings(rng, 5 * count)

    x, batch, detector = draw(1200), draw(200), tc.ConformalDetector(Distance(), seed=0)
    assert detector.fit(x).diagnose(batch, 0.1).kinds == ("dependence",)
    detector.fit(x, subjects=np.arange(6000) // 5)
    assert detector.diagnose(batch, 0.1, subjects=np.arange(1000) // 5).kinds == ()


@pytest.mark.parametrize(
    "container", [pd.DataFrame, pytest.param(pl.DataFrame, marks=needs_polars_columns)]
)
def test_a_table_with_text(rng, container):
    def table(size, shift):
        columns = dict(zip(NAMES, rng.normal(size=(4, size)), strict=True))
        return container({"site": ["north"] * size} | columns | {"load": columns["load"] + shift})

    model = make_pipeline(make_column_transformer(("passthrough", NAMES)), GaussianMixture())
    detector = tc.ConformalDetector(model, seed=0).fit(table(3000, 0))
    assert moved(detector.diagnose(table(500, 1), 0.1)) == {"load"}


def test_images_from_a_loader():
    def loader(images):
        return DataLoader(TensorDataset(images, torch.zeros(len(images))), 64)

    model = tc.TorchDetector(
        torch.nn.Identity(), score=lambda _, batch: batch[0][:, 0].amax((1, 2))
    )
    detector = tc.ConformalDetector(model).calibrate(loader(torch.randn(500, 3, 16, 16)))
    images = torch.randn(300, 3, 16, 16)
    assert detector.diagnose(loader(images), 0.1).kinds == ()
    images[:, 2] += 0.1
    assert detector.diagnose(loader(images), 0.1).findings[0].columns[0] == "x[:, 2]"


def test_it_survives_saving(rng, tmp_path):
    detector = tc.ConformalDetector(FirstFeature()).calibrate(readings(rng, 1000))
    batch = readings(rng, 500).assign(load=lambda x: x["load"] * 3)
    detector.save(tmp_path / "file")
    expected = detector.diagnose(batch)
    assert moved(expected) == {"load"}
    for twin in (
        tc.load(tmp_path / "file", module=FirstFeature()),
        pickle.loads(pickle.dumps(detector)),
    ):
        assert twin.diagnose(batch).findings == expected.findings


@ignore_floor
def test_later_draws_are_unchanged(rng):
    x, batch, results = readings(rng, 1000), readings(rng, 200, 20), []
    for diagnoses in (True, False):
        detector = tc.ConformalDetector(Distance(), None, tc.Empirical("randomized"), seed=0).fit(x)
        if diagnoses:
            detector.diagnose(batch)
        results.append(detector.compute_p_values(batch))
    assert_equal(*results)
