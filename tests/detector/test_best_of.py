"""Choosing among models: the guarantee, the power, and the detector's conveniences."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc
from torchcad import functional as F

from ..helpers import (
    Distance,
    assert_at_most,
    assert_equal,
    autoencoder,
    batch_with_anomalies,
    ignore_floor,
    ignore_moved,
)


def column(position):
    return tc.TorchDetector(nn.Identity(), score=lambda _, x: x[:, position])


def mixed():
    return {
        "network": tc.AutoencoderDetector(autoencoder(), epochs=1),
        "distance": Distance(),
        "neighbors": tc.NeighborsDetector(),
        "learned": tc.AdaDetect(LogisticRegression()),
    }


@ignore_floor
@ignore_moved
def test_it_keeps_the_fdr_and_finds_the_one_good_score():
    best, errors, powers = tc.BestOf({str(i): column(i) for i in range(12)}), [], []
    for trial in range(80):
        batch, n_anomalies = torch.randn(40, 12), 10 * (trial % 2)
        batch[:n_anomalies, 5] += 5
        result = best.calibrate(torch.randn(300, 12)).detect(batch, 0.2)
        errors.append(result.selected[n_anomalies:].sum() / result.selected.sum().clamp(min=1))
        if n_anomalies:
            powers.append(result.selected[:10].double().mean())
            assert result.chosen == "5"
    assert_at_most(errors[::2], 0.2)
    assert_at_most(errors[1::2], 0.2)
    assert np.mean(powers) > 0.9


def test_the_result_is_that_of_the_candidates_on_one_split():
    x, (batch, _) = torch.randn(600, 4), batch_with_anomalies()
    best = tc.BestOf({"first": column(0), "second": column(1), "distance": Distance()}).fit(x)
    result, names = best.detect(batch, 0.1), ["first", "second", "distance"]
    assert result.counts == {name: best[name].select(batch, 0.1).sum() for name in names}
    assert result.counts[result.chosen] == max(result.counts.values())
    assert_equal(result.scores, best[result.chosen].score_samples(batch))
    rows = best["first"].suspects(300).sort().values
    assert_equal(best["distance"].suspects(300).sort().values, rows)
    assert_equal(best["second"].layer_.calibration_scores, x[rows, 1].sort().values)
    only = tc.BestOf({"first": column(0)}).calibrate(x).detect(batch, 0.1)
    assert_equal(only.selected, F.select(x[:, 0], batch[:, 0], 0.1))
    assert_equal(only.p_values, F.p_values(x[:, 0], batch[:, 0]))


@pytest.mark.parametrize("shape", [(600, 5), (60, 200)])
@ignore_moved
def test_the_default_on_awkward_tables(shape, rng):
    def table(size, start):
        values = rng.normal(size=(size, shape[1])) * np.logspace(-3, 3, shape[1])
        return pd.DataFrame(values, range(start, start + size)).assign(fixed=7).rename(columns=str)

    batch = table(100, 5000)
    batch.iloc[:50, :-1] *= 8
    selected = tc.BestOf(seed=0).fit(table(shape[0], 0)).select(batch.iloc[:, ::-1], 0.2)
    assert selected.index.equals(batch.index)
    assert selected[:50].mean() > 0.9 and selected[50:].sum() < 20


def test_known_anomalies_find_what_distances_miss():
    def draw(size, anomalies=0):
        rows = torch.randn(size, 40)
        rows[:anomalies, :2] = 3.5 + 0.3 * rows[:anomalies, :2]
        return rows

    x, batch, best = (
        draw(2000),
        draw(1000, 25),
        tc.BestOf({"far": tc.MahalanobisDetector()}, seed=0),
    )
    result = best.fit(x, anomalies=draw(10, 10)).detect(batch, 0.1)
    assert result.counts["far"] < 20 and result.chosen.startswith("known")
    assert result.selected[:25].sum() >= 22 and result.selected[25:].sum() <= 8
    with pytest.raises(ValueError, match="anomalies must be samples in the form of x"):
        best.fit(x, torch.zeros(2000))


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head, self.rows = nn.Linear(4, 8), nn.Linear(8, 3), []

    def forward(self, x):
        self.rows.append(len(x))
        return self.head(self.body(x))


def energy(module, x):
    return -module(x).logsumexp(1)


def spread(module, x):
    return module(x).mul_(2).std(1)


def of_one_network(module):
    return {
        "spread": tc.TorchDetector(module, spread),
        "energy": tc.TorchDetector(module, energy),
        "body": tc.NeighborsDetector(features=(module, "body")),
        "head": tc.MahalanobisDetector(features=module),
    }


@ignore_floor  # pruning is random, and now and then empties a selection
def test_scores_of_one_network_share_its_forward_pass(tmp_path):
    module, (batch, _) = Counting(), batch_with_anomalies(shift=20)
    best = tc.BestOf(of_one_network(module), seed=0).fit(torch.randn(400, 4))
    module.rows.clear()
    result = best.detect(batch, 0.1)
    assert module.rows == [len(batch)]
    assert result.counts == {x: best[x].select(batch, 0.1).sum() for x in result.counts}

    best.save(tmp_path / "file")
    assert len(torch.load(tmp_path / "file")["torchcad"]["modules"]) == 1
    with pytest.raises(ValueError, match=r"score=\{'energy': ...\}"):
        tc.load(tmp_path / "file", module=Counting(), score={"spread": spread})
    with pytest.raises(ValueError, match="candidate 'energy' failed.*other scores"):
        tc.load(tmp_path / "file", module=Counting(), score=spread)
    loaded = tc.load(
        tmp_path / "file", module=Counting(), score={"spread": spread, "energy": energy}
    )
    assert_equal(loaded.detect(batch, 0.1).p_values, best.detect(batch, 0.1).p_values)
    nn.init.zeros_(module.head.bias)
    with pytest.raises(RuntimeError, match="candidate 'spread' failed.*Recalibrate"):
        best.select(batch)


def test_it_is_seeded_and_survives_saving(tmp_path):
    x, (batch, labels), candidates = torch.randn(400, 4), batch_with_anomalies(), mixed()
    before = torch.get_rng_state()
    best = tc.BestOf(candidates, seed=3).fit(x, anomalies=batch[:3] + 1)
    best.save(tmp_path / "file")
    twins = [clone(best).fit(x, anomalies=batch[:3] + 1), pickle.loads(pickle.dumps(best))]
    expected = best.detect(batch, 0.1)
    assert expected.selected[labels].all() and torch.equal(torch.get_rng_state(), before)
    for twin in (*twins, tc.load(tmp_path / "file", module=autoencoder(), trust=True)):
        found = twin.detect(batch, 0.1)
        assert found.counts == expected.counts
        assert_equal(found.selected, expected.selected)
        assert_equal(found.p_values, expected.p_values)


@ignore_moved
def test_loaders_and_recalibration():
    def loader(x, **options):
        return DataLoader(TensorDataset(x, torch.zeros(len(x))), 64, **options)

    best, (batch, labels) = tc.BestOf(mixed()), batch_with_anomalies()
    best.fit(loader(torch.randn(400, 4), shuffle=True))
    assert best.select(loader(batch), 0.1)[labels].all()
    best.calibrate(loader(torch.randn(150, 4))).calibrate(torch.randn(70, 4), append=True)
    assert len(best["learned"].calibration_) == best["network"].layer_.calibration.size == 220
    best["distance"].calibrate(torch.randn(5, 4))
    assert best.select(batch, 0.1)[labels].all() and len(best.select(batch[:0])) == 0


@ignore_moved
def test_a_users_model_needs_a_pipeline_for_text(rng):
    def table(size, shift=0):
        return pd.DataFrame(
            {"site": rng.choice(["a", "b"], size), "load": rng.normal(shift, 1, size)}
        )

    with pytest.raises(TypeError, match="must be numeric.*'site'"):
        tc.BestOf({"forest": IsolationForest()}).fit(table(200))
    encoder = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["site"]), remainder="passthrough"
    )
    candidates = {
        "forest": make_pipeline(encoder, IsolationForest(n_estimators=10)),
        "neighbors": make_pipeline(encoder, tc.NeighborsDetector()),
    }
    batch = pd.concat([table(30, 9), table(70)], ignore_index=True)
    assert tc.BestOf(candidates).fit(table(400)).select(batch, 0.1)[:30].all()


class Broken(Distance):
    def decision_function(self, x):
        raise ZeroDivisionError("no luck")


def test_a_failure_names_its_candidate_and_keeps_the_fit(capsys):
    x, (batch, labels) = torch.randn(300, 4), batch_with_anomalies()
    best = tc.BestOf({"good": Distance()}, progress=True).fit(x)
    assert "fitting" in capsys.readouterr().err
    best.candidates = {"good": Distance(), "bad": Broken()}
    with pytest.raises(ZeroDivisionError, match="candidate 'bad' failed: no luck"):
        best.fit(x)
    assert best.select(batch, 0.1)[labels].all()
    with pytest.raises(KeyError, match="only \\['good'\\]"):
        best["bad"]
    with pytest.raises(TypeError, match="dict from names"):
        tc.BestOf([Distance()]).fit(x)
    with pytest.raises(ValueError, match="not trained"):
        tc.BestOf().calibrate(x)


def test_an_empty_selection_is_explained_once():
    best = tc.BestOf({"first": column(0), "second": column(1)}).calibrate(torch.randn(100, 4))
    batch = torch.randn(1000, 4)
    batch[:80, 1] += 20
    with pytest.warns(tc.ConformalWarning, match="candidate 'second'.*append=True"):
        assert not best.select(batch, 0.02).any()
    assert set(best.review(batch, 80).rows.tolist()) == set(range(80))
    best.select(batch, 0.02)
