"""Every way to search gives the distances of the definition."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import cosine_distances
from torch.overrides import TorchFunctionMode

import torchcad as tc
from torchcad._kernels import neighbors


def nearest(distances, k):
    return np.sort(distances, 1)[:, :k].mean(1)


TABLES = {
    "narrow, for a tree": lambda rng, n: rng.lognormal(size=(n, 3)),
    "tied": lambda rng, n: rng.poisson(4, size=(n, 4)).astype(float),
    "independent, for a product": lambda rng, n: rng.normal(size=(n, 14)),
    "far clusters": lambda rng, n: rng.normal(size=(n, 20)) + 300 * rng.integers(2, size=(n, 1)),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("k", [1, 5])
@pytest.mark.parametrize("n", [3000, 70_000])
def test_the_distances(name, k, n, rng):
    train, batch = TABLES[name](rng, n), TABLES[name](rng, 150)
    detector = tc.NeighborsDetector(k).fit(train)
    expected = nearest(cdist(batch / train.std(0), train / train.std(0)), k)
    for own in (detector, pickle.loads(pickle.dumps(detector)), copy.deepcopy(detector)):
        np.testing.assert_allclose(own.decision_function(batch), expected, rtol=1e-7)


def test_a_tree_is_taken_only_where_it_visits_few_points(rng):
    assert neighbors.tree_if_faster(rng.normal(size=(20_000, 3)), 5) is not None
    assert neighbors.tree_if_faster(rng.normal(size=(20_000, 14)), 5) is None
    assert neighbors.tree_if_faster(np.zeros((20_000, 3)), 5) is None


def test_a_tree_takes_infinite_and_huge_rows(rng):
    detector = tc.NeighborsDetector().fit(rng.normal(size=(5000, 2)))
    assert (detector.decision_function([[np.inf, 0], [1e308, -1e308], [1e100, 0]]) > 1e99).all()


class Rounded(TorchFunctionMode):
    """Products whose float32 factors lose ``bits``: 13 under TF32, and 16 under bfloat16."""

    def __init__(self, bits):
        super().__init__()
        self.bits = bits

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.addmm and args[-1].dtype == torch.float32:
            words = (x.contiguous().view(torch.int32) + (1 << self.bits - 1) for x in args[-2:])
            args = (args[0], *((x >> self.bits << self.bits).view(torch.float32) for x in words))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("bits", [13, 16])
@pytest.mark.parametrize(("width", "far_share"), [(6, 0.5), (200, 0.5), (30, 0.003)])
def test_products_that_are_rounded_after_calibration(bits, width, far_share):
    x = torch.randn(9000, width) + 300 * (torch.rand(9000, 1) < far_share)
    model = tc.NeighborsDetector(standardize=False).fit(x[:6000])
    expected = nearest(cdist(x[6000:], x[:6000]), 5)
    with Rounded(bits):
        np.testing.assert_allclose(model.decision_function(x[6000:]), expected, rtol=0.01)


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.parametrize("shape", [(200, 64), (4000, 3)])
def test_cosine(k, shape, rng, tmp_path):
    train, batch = (
        rng.normal(1, 1, (n, shape[1])) * rng.lognormal(size=(n, 1)) for n in (shape[0], 90)
    )
    batch[0] = 0
    model = tc.NeighborsDetector(k, metric="cosine").fit(train)
    expected = nearest(cosine_distances(batch, train), k)
    for factor in (1, 1e-200, 1e200):
        np.testing.assert_allclose(model.decision_function(factor * batch), expected, atol=1e-9)
    tc.ConformalDetector(model).calibrate(batch[30:]).save(tmp_path / "file")
    detector = tc.load(tmp_path / "file")
    np.testing.assert_allclose(detector.score_samples(batch), expected, atol=1e-9)
    np.testing.assert_allclose(detector.explain(batch[1:]).sum(1), expected[1:], atol=1e-9)
    p_values = [(1 + (expected[30:] >= x).sum()) / 61 for x in expected[:30]]
    np.testing.assert_allclose(detector.as_module()(torch.tensor(batch[:30])), p_values)


def test_an_unknown_metric():
    with pytest.raises(ValueError, match="metric.*cosine"):
        tc.NeighborsDetector(metric="manhattan")


def test_a_module_that_loads_other_rows_searches_those():
    first, second = (
        tc.ConformalDetector(tc.NeighborsDetector()).fit(torch.rand(4000, 2)) for _ in range(2)
    )
    module, batch = first.as_module(), torch.rand(50, 2)
    module(batch)
    module.members.load_state_dict(second.as_module().members.state_dict())
    torch.testing.assert_close(module.members[0](batch, module.schema), second.score_samples(batch))
