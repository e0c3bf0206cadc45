"""The cell score, and the reasons of the three built-in detectors, against their formulas."""

import math
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.covariance import LedoitWolf

import torchcad as tc


def of_number(value, column):
    n, present = len(column), [x for x in column if not math.isnan(x)]
    if math.isnan(value):
        n_gaps = n - len(present)
        as_rare = n_gaps if n_gaps < len(present) else n
        return -math.log((1 + as_rare) / (n + 1)) + math.log(n + 1) * (n_gaps == 0)
    as_far = min(sum(x <= value for x in present), sum(x >= value for x in present))
    surprise = -math.log((1 + as_far) / (n + 1))
    beyond = max(min(present) - value, value - max(present), 0)
    if min(present) == max(present):
        return surprise + math.log(n + 1) * (beyond > 0)
    return surprise + math.log(1 + beyond / np.abs(present - np.mean(present)).mean())


def of_label(value, column):
    counts, n = Counter(column), len(column)
    as_rare = sum(counts[x] <= max(counts[value], 1) for x in column)
    if value == "gap" and not counts[value]:
        as_rare = 0
    return -math.log((1 + as_rare) / (n + 1)) + math.log(n + 1) * (as_rare == 0)


def mixed(rng, size):
    return pd.DataFrame(
        {
            "amount": rng.lognormal(size=size),
            "count": rng.poisson(3, size).astype(float),
            "sparse": np.where(rng.random(size) < 0.2, np.nan, rng.normal(size=size)),
            "constant": 7.0,
            "method": rng.choice(["card", "cash", None], size, p=[0.7, 0.2, 0.1]),
            "customer": [f"c{x}" for x in rng.integers(300, size=size)],
        }
    )


def test_each_cell_follows_the_definition(rng):
    train, batch = mixed(rng, 150), mixed(rng, 40)
    faults = {"amount": -50, "count": np.nan, "constant": 7.5, "method": "crad", "customer": None}
    for row, (column, value) in enumerate(faults.items()):
        batch.loc[row, column] = value
    expected = {}
    for name in train:
        formula, (old, new) = of_number, (train[name], batch[name])
        if name in ("method", "customer"):
            formula, old, new = of_label, old.fillna("gap"), new.fillna("gap")
        expected[name] = [formula(value, old.tolist()) for value in new]
    expected = pd.DataFrame(expected)
    detector = tc.ConformalDetector(tc.CellDetector().fit(train)).calibrate(mixed(rng, 50))
    pd.testing.assert_frame_equal(detector.explain(batch), expected, atol=1e-5)
    np.testing.assert_allclose(detector.score_samples(batch), expected.max(axis=1), atol=1e-5)
    assert expected[:5].idxmax(axis=1).tolist() == list(faults)


def test_the_parts_of_the_distances_to_neighbors(rng):
    train, batch = rng.normal(size=(80, 4)) * [1, 10, 100, 0.1], rng.normal(size=(9, 4))
    detector = tc.ConformalDetector(tc.NeighborsDetector(3).fit(train))
    squares = ((batch[:, None] - train) / train.std(0)) ** 2
    expected = [own[own.sum(1).argsort()[:3]].mean(0) for own in squares]
    found = detector.calibrate(train[:30] * 1.1).explain(batch)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [(300, 4), (12, 20)])
def test_the_fall_of_the_mahalanobis_distance(shape, rng):
    mixing = rng.normal(size=(shape[1], shape[1]))
    train, held_out, batch = (rng.normal(size=(n, shape[1])) @ mixing for n in (shape[0], 30, 5))
    precision = LedoitWolf().fit((train - train.mean(0)) / train.std(0)).precision_
    slopes = (batch - train.mean(0)) / train.std(0) @ precision
    detector = tc.ConformalDetector(tc.MahalanobisDetector().fit(train)).calibrate(held_out)
    np.testing.assert_allclose(detector.explain(batch), slopes**2 / precision.diagonal(), rtol=1e-5)


def test_each_row_gets_the_reason_of_the_candidate_that_sees_it(rng):
    def sales(size):
        net = rng.normal(100, 20, size)
        columns = {
            "net": net,
            "tax": 0.2 * net,
            "gross": 1.2 * net,
            "weight": rng.normal(size=size),
        }
        noisy = pd.DataFrame(columns) + 0.3 * rng.normal(size=(size, 4))
        return noisy.assign(shop=rng.choice(["north", "south"], size))

    best, batch = tc.BestOf(seed=0).fit(sales(2000)), sales(300)
    batch.loc[:9, "tax"] += np.where(batch["tax"][:10] > 20, -6, 6)  # usual by itself
    batch.loc[10:14, "shop"], batch.loc[15:19, "weight"] = "nroth", np.nan
    expected = ["tax"] * 10 + ["shop"] * 5 + ["weight"] * 5
    assert best.explain(batch[:20]).idxmax(axis=1).tolist() == expected
    listed = best.review(batch, 20).to_frame()["reason"]
    assert len(found := listed[listed.index < 20]) >= 10
    assert found.tolist() == [expected[row] for row in found.index]


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", [tc.CellDetector, tc.NeighborsDetector, tc.MahalanobisDetector])
def test_gaps_in_a_graph(kind, tmp_path):
    import onnxruntime

    x = torch.randn(440, 3).masked_fill(torch.rand(440, 3) < torch.tensor([0.1, 0, 0]), torch.nan)
    x[400, 1], x[401, 2] = torch.nan, 30
    detector = tc.ConformalDetector(kind(), tc.Split(0.5)).fit(x[:400])
    module, expected = detector.as_module(), detector.compute_p_values(x[400:])
    assert expected[1] == 1 / 201 and (expected[0] == 1 / 201) == (kind is tc.CellDetector)
    compiled = torch.compile(module, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(x[400:]), expected)
    shapes = ({0: torch.export.Dim("batch")},)
    torch.onnx.export(module, (x[:2],), tmp_path / "m.onnx", dynamic_shapes=shapes, dynamo=True)
    (found,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x[400:].numpy()})
    np.testing.assert_allclose(found, expected, atol=0.011)


@pytest.mark.parametrize("kind", [tc.CellDetector, tc.NeighborsDetector, tc.MahalanobisDetector])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_huge_value_is_an_anomaly_and_does_no_harm_in_training(kind, dtype, rng):
    x, largest = 0.1 * rng.normal(size=(503, 4)).astype(dtype), np.finfo(dtype).max
    x[500, :2], x[501, 1:3], x[502, 3] = largest, (largest, -largest), 9
    split = tc.Split(0.5, shuffle=False)
    assert tc.ConformalDetector(kind(), split).fit(x[:500]).flag(x[500:], 0.01).all()
    x[3, 0] = largest
    assert tc.ConformalDetector(kind(), split).fit(x[:500]).flag(x[501:], 0.01).all()


@pytest.mark.parametrize(
    "model",
    [tc.NeighborsDetector(), tc.NeighborsDetector(metric="cosine"), tc.MahalanobisDetector()],
)
def test_an_embedding_that_is_all_nan_does_not_pass(model):
    detector = tc.ConformalDetector(model, tc.Split(100)).fit(torch.rand(200, 64))
    broken = torch.full((1, 64), torch.nan)
    assert detector.flag(broken, 0.01).all() and detector.as_module()(broken) == 1 / 101
