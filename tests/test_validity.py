"""The exact test of validity, on every route to a p-value.

Each of n + 1 normal units is left out in turn, and tested against a calibration on the others.
Whatever the model and the data, the k-th smallest of those p-values must be at least k / (n + 1).
"""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import ExtraTreesClassifier
from torch import nn
from torch.utils.data import DataLoader

import torchcad as tc
from torchcad.lightning import ConformalCallback

from . import lightning_models
from .helpers import assert_valid, generator, others
from .lightning.marks import QUIET

pytestmark = [*QUIET, pytest.mark.filterwarnings("ignore::torchcad.ConformalWarning")]
SIZE = 40
COSINE = partial(tc.NeighborsDetector, metric="cosine")

# Each is computed value by value, so that its rounding is the same in a batch of any size.
SCORES = {
    "smooth": lambda z: z,
    "saturating": lambda z: 1 / (1 + (-15 - 3 * z.double()).exp()).float(),
    "saturating at both ends": lambda z: (40 * z).clamp(-1, 1) + 2e-7 * z.clamp(-1, 1).round(),
    "tied": lambda z: z.round(),
    "heavy-tailed": lambda z: 1 / z**2,
    "integer": lambda z: (2 * z).long(),
    "float16": lambda z: (1 + z / 400).half(),
    "bfloat16": lambda z: (1 + z / 50).bfloat16(),
    "partly infinite": lambda z: z.masked_fill(z > 1, torch.inf),
}


class Pointwise(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.gain = kind, nn.Parameter(torch.ones(()))

    def forward(self, x):
        return SCORES[self.kind](self.gain * x[:, 0])


class Estimator:
    def __init__(self, kind):
        self.kind = kind

    def fit(self, x):
        return self

    def decision_function(self, x):
        return SCORES[self.kind](torch.tensor(x[:, 0]).float()).double().numpy()


def samples(size=SIZE):
    return torch.randn(size, 2, generator=generator(size))


def loaded(detector, x, row, folder):
    detector.save(folder / "file")
    module = Pointwise(detector.detector.kind)
    return tc.load(folder / "file", module=module).compute_p_value(x[row])


USES = {
    "one sample": lambda detector, x, row, _: detector.compute_p_value(x[row]),
    "batch": lambda detector, x, row, _: detector.compute_p_values(x.repeat(2, 1))[row],
    "array": lambda detector, x, row, _: detector.detect(x.numpy()).p_values[row],
    "loader": lambda detector, x, row, _: detector.compute_p_values(DataLoader(x, 16))[row],
    "layer": lambda detector, x, row, _: detector.layer_(detector.score_samples(x))[row],
    "pickled": lambda detector, x, row, _: pickle.loads(pickle.dumps(detector)).compute_p_value(
        x[row]
    ),
    "loaded": loaded,
}


@pytest.mark.parametrize("kind", SCORES)
def test_a_calibrated_detector(kind, tmp_path):
    x, found = samples(), {name: [] for name in USES}
    for row in range(SIZE):
        detector = tc.ConformalDetector(Pointwise(kind)).calibrate(others(x, row))
        for name, use in USES.items():
            found[name].append(float(use(detector, x, row, tmp_path)))
    for p_values in found.values():
        assert_valid(p_values)
        assert p_values == found["batch"]
    # The highest scores keep the p-value of their definition, so that p = 1 would not pass.
    scores = Pointwise(kind)(x)
    assert min(found["batch"]) == int((scores == scores.max()).sum()) / SIZE


@pytest.mark.parametrize("kind", SCORES)
@pytest.mark.parametrize("is_torch", [False, True])
def test_a_fitted_detector(kind, is_torch):
    x, model, p_values = samples(), Estimator(kind), []
    if is_torch:
        model = tc.TorchDetector(Pointwise(kind), train=lambda module, data: None)
    for row in range(SIZE):
        detector = tc.ConformalDetector(model, tc.Split(SIZE - 1, shuffle=False))
        detector.fit(torch.cat([samples(5), others(x, row)]))
        p_values.append(detector.compute_p_value(x[row]))
    assert_valid(p_values)


@pytest.mark.parametrize("kind", SCORES)
def test_groups(kind):
    x, groups, p_values = samples(), torch.arange(SIZE) % 4 // 3, []
    for row in range(SIZE):
        detector = tc.ConformalDetector(Pointwise(kind))
        detector.calibrate(others(x, row), groups=others(groups, row))
        p_values.append(detector.compute_p_values(x, groups=groups)[row])
    for group in (0, 1):
        assert_valid(torch.stack(p_values)[groups == group])


@pytest.mark.parametrize("kind", SCORES)
@pytest.mark.parametrize("reduction", ["mean", "max"])
def test_subjects(kind, reduction):
    subjects = torch.arange(30).repeat_interleave(torch.arange(30) % 3 + 1)
    x, p_values = samples(len(subjects)), []
    for subject in range(30):
        detector, is_own = tc.ConformalDetector(Pointwise(kind)), subjects == subject
        detector.subject_score = reduction
        detector.calibrate(x[~is_own], subjects=subjects[~is_own])
        p_values.append(detector.compute_p_values(x[is_own], subjects=subjects[is_own])[0])
    assert_valid(p_values)


@pytest.mark.parametrize("kind", SCORES)
@pytest.mark.parametrize("tolerated", [0, 2])
def test_maps(kind, tolerated):
    maps, images, pixels = SCORES[kind](torch.randn(SIZE, 2, 3)), [], []
    for row in range(SIZE):
        calibrated, fresh = tc.ConformalMap(tolerated), tc.ConformalMap()
        fresh.load_state_dict(calibrated.calibrate(others(maps, row)).state_dict())
        images.append(fresh.image_p_values(maps)[row])
        pixels.append(fresh(maps[row : row + 1]).flatten().sort().values[tolerated])
    assert_valid(images)
    assert_valid(pixels)


@pytest.mark.parametrize("kind", ["saturating", "heavy-tailed", "integer", "float16"])
def test_the_callback(kind, tmp_path):
    def score(module, batch):
        return SCORES[kind](batch[0][:, 0])

    x, model = torch.randn(16, 4), lightning_models.Model()
    predicted, from_file = [], []
    for row in range(len(x)):
        callback = ConformalCallback(lightning_models.loader(others(x, row)), score=score)
        lightning_models.trainer(tmp_path / str(row), callback).predict(
            model, lightning_models.loader(x)
        )
        predicted.append(callback.result.p_values[row])
        detector = tc.load(callback.checkpoint_path, module=model, score=score)
        from_file.append(detector.compute_p_value(x[row]))
    assert_valid(predicted)
    assert_valid(from_file)


def test_the_test_notices_a_score_that_is_raised():
    scores = SCORES["saturating"](samples()[:, 0])
    raised = [
        tc.functional.p_values(others(scores, row), scores[row].nextafter(torch.tensor(2.0)))
        for row in range(SIZE)
    ]
    with pytest.raises(AssertionError):
        assert_valid(raised)


def rounded(values, bits):
    """To a mantissa that is shorter by ``bits``: 13 gives TF32, and 16 bfloat16."""
    words = values.contiguous().view(torch.int32) + (1 << bits - 1)
    return (words >> bits << bits).view(torch.float32)


class CoarseInBatches(nn.Linear):
    """As on a GPU, whose kernel for one row keeps more digits than that for many."""

    bits = 13

    def forward(self, x):
        if len(x) == 1:
            return x @ self.weight.T
        return rounded(x, self.bits) @ rounded(self.weight, self.bits).T


@pytest.mark.parametrize("bits", [2, 13, 16])
@pytest.mark.parametrize("batch_size", [None, 1])
def test_a_recurring_sample_keeps_its_ties(bits, batch_size, tmp_path):
    def coarse():
        module = CoarseInBatches(8, 8, bias=False)
        module.weight.data, module.bits = torch.eye(8) + 0.05 * torch.randn(8, 8), bits
        return module

    for _ in range(10 if batch_size is None else 3):
        idle = 3 * torch.randn(1, 8)
        held_out = torch.cat([torch.randn(200, 8), idle.repeat(50, 1)])
        tc.ConformalDetector(coarse(), batch_size=batch_size).calibrate(held_out).save(
            tmp_path / "f"
        )
        detector = tc.load(tmp_path / "f", module=coarse()).set_params(batch_size=None)
        p_values = detector.compute_p_values(torch.cat([idle, 3 * idle]))
        assert min(detector.compute_p_value(idle[0]), p_values[0]) >= 51 / 251
        assert p_values[1] == 1 / 251


def test_a_recurring_sample_under_autocast():
    for _ in range(10):
        model = nn.Sequential(nn.Linear(64, 256), nn.Tanh(), nn.Linear(256, 64))
        idle = 3 * torch.randn(1, 64)
        with torch.autocast("cpu", torch.bfloat16):
            detector = tc.ConformalDetector(model)
            detector.calibrate(torch.cat([torch.randn(200, 64), idle.repeat(50, 1)]))
        assert detector.compute_p_value(idle[0]) >= 51 / 251


def test_a_recurring_row_for_an_estimator_and_in_a_small_group():
    class Unsteady(Estimator):
        def decision_function(self, x):
            return x[:, 0] * (1 + 1e-15 * (len(x) == 1))

    x, groups = np.r_[np.random.rand(2000, 1), np.full((5, 1), 2.0)], [0] * 1990 + [1] * 15
    detector = tc.ConformalDetector(Unsteady(None)).calibrate(x, groups=groups)
    assert detector.compute_p_value(x[-1], group=1) == 6 / 16


@pytest.mark.parametrize("kind", SCORES)
def test_the_later_routes(kind):
    """Appending, the module, ``flag``, ``review`` and the best of several scores."""
    x, found = samples(), {name: [] for name in ("append", "module", "flag", "review", "best")}
    candidates = {
        "own": Pointwise(kind),
        "other": tc.TorchDetector(nn.Identity(), lambda _, x: x[:, 1]),
    }
    for row in range(SIZE):
        rest = others(x, row)
        detector = tc.ConformalDetector(Pointwise(kind)).calibrate(rest[:9])
        found["append"].append(detector.calibrate(rest[9:], append=True).compute_p_value(x[row]))
        found["module"].append(detector.as_module()(x)[row])
        found["flag"].append(0.25 if detector.flag(x[row], 0.25) else 1)
        found["review"].append(detector.review(x[row : row + 1], 1).p_values[0])
        # The batch's other rows are fixed, and make the choice of a score matter.
        batch = torch.cat([x[row : row + 1], samples(6) + 1.5])
        found["best"].append(tc.BestOf(candidates).calibrate(rest).detect(batch, 0.4).p_values[0])
    for p_values in found.values():
        assert_valid(p_values)


@pytest.mark.parametrize(
    "model", [tc.NeighborsDetector, tc.MahalanobisDetector, tc.CellDetector, COSINE]
)
def test_the_distance_detectors(model):
    x, fitted = samples().round(), model().fit(samples(30).round())
    calibrated = (tc.ConformalDetector(fitted).calibrate(others(x, row)) for row in range(SIZE))
    assert_valid([detector.compute_p_value(x[row]) for row, detector in enumerate(calibrated)])


def learners():
    trees = ExtraTreesClassifier(5, min_samples_leaf=2)
    network = nn.Sequential(nn.Linear(2, 8), nn.Dropout(0.2), nn.Linear(8, 1))
    return {
        "trees": tc.AdaDetect(trees, seed=0),
        "part of the pool": tc.AdaDetect(trees, seed=0, max_samples=15),
        "network": tc.AdaDetect(network, seed=0, epochs=2, batch_size=16),
    }


@pytest.mark.parametrize("kind", learners())
@pytest.mark.parametrize("is_tied", [False, True])
def test_a_learner_of_the_pool(kind, is_tied):
    """With a seed, it learns the same from the same pool, whichever row is the test row."""
    x = samples().round() if is_tied else samples()
    detector, p_values = learners()[kind].fit(samples(60)), []
    for row in range(SIZE):
        batch = torch.cat([x[row : row + 1], samples(6) + 3])
        p_values.append(detector.calibrate(others(x, row)).detect(batch).p_values[0])
    assert_valid(p_values)
    assert min(p_values) < 0.3


def test_subjects_under_a_learner_and_the_best_of_several():
    subjects = torch.arange(30).repeat_interleave(torch.arange(30) % 3 + 1)
    candidates = {"learned": learners()["trees"], "near": tc.NeighborsDetector(1)}
    x, best = samples(len(subjects)), tc.BestOf(candidates, seed=0).fit(samples(50))
    found = {"best": [], "learned": []}
    for subject in range(30):
        is_own = subjects == subject
        best.calibrate(x[~is_own], subjects=subjects[~is_own])
        batch = torch.cat([x[is_own], samples(6) + 3])
        ids = torch.cat([subjects[is_own], torch.arange(100, 106)])
        found["best"].append(best.detect(batch, 0.4, subjects=ids).p_values[0])
        found["learned"].append(best["learned"].detect(batch, 0.4, subjects=ids).p_values[0])
    for p_values in found.values():
        assert_valid(p_values)


def mixed_table(size):
    numbers = samples(size).double().numpy()
    shop = np.array(["north", "south", "west", None])[(2 * abs(numbers[:, 0])).astype(int) % 4]
    table = pd.DataFrame({"x": numbers[:, 0].round(1), "y": numbers[:, 1], "shop": shop})
    return table.assign(
        y=table["y"].where(table["y"] > -1), id=[f"r{size} {x}" for x in table.index]
    )


@pytest.mark.parametrize("n_calib", [0.5, "all"])
def test_the_default_candidates_on_a_mixed_table(n_calib):
    """With a split that is the learner on other scores; without one, the models of the pool."""
    size = 24
    table, fixed = mixed_table(size), mixed_table(6).assign(x=lambda own: own["x"] + 3)
    best, found = tc.BestOf(n_calib=n_calib, seed=0).fit(mixed_table(60)), {}
    for row in range(size):
        batch = pd.concat([table[row : row + 1], fixed])
        result = best.calibrate(table.drop(index=row)).detect(batch, 0.4)
        alone = {x: best[x].detect(batch, 0.4) for x in result.counts if n_calib != "all"}
        for name, own in (alone | {"best": result}).items():
            found.setdefault(name, []).append(own.p_values.iloc[0])
    for p_values in found.values():
        assert_valid(p_values)
        assert min(p_values) < 0.3
