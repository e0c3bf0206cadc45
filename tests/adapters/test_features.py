"""The distance detectors, against scipy and scikit-learn."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.covariance import LedoitWolf
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc

from ..helpers import assert_equal


def mean_distances(reference, queries, k):
    return np.sort(cdist(queries, reference), 1)[:, :k].mean(1)


def network():
    return nn.Sequential(nn.Conv2d(1, 6, 3), nn.ReLU(inplace=True), nn.Flatten(), nn.Linear(96, 3))


@pytest.mark.parametrize(("n", "d", "k"), [(3, 2, 5), (300, 1, 1), (5000, 7, 5), (40, 90, 3)])
@pytest.mark.parametrize("standardize", [False, True])
def test_neighbors(n, d, k, standardize, rng):
    reference, queries = (rng.normal(size=(size, d)) * np.arange(1, d + 1) for size in (n, 50))
    scale = reference.std(0) if standardize else 1
    found = (
        tc.NeighborsDetector(k, standardize=standardize).fit(reference).decision_function(queries)
    )
    np.testing.assert_allclose(found, mean_distances(reference / scale, queries / scale, k))


@pytest.mark.parametrize("layout", ["far from zero", "near-duplicates", "two far clusters"])
def test_neighbors_are_accurate_in_float32(layout):
    reference = torch.randn(3000, 16)
    if layout == "near-duplicates":
        reference = (50 * reference[:100]).repeat(30, 1) + 1e-3 * reference
    reference[:: 2 if layout == "two far clusters" else 1] += (
        0 if layout == "near-duplicates" else 1e4
    )
    queries = reference[:200] + 1e-2 * torch.randn(200, 16)
    found = tc.NeighborsDetector(3, standardize=False).fit(reference).decision_function(queries)
    assert found.dtype == torch.float32
    np.testing.assert_allclose(found, mean_distances(reference, queries, 3), rtol=1e-4)


@pytest.mark.parametrize(("n", "d"), [(500, 6), (20, 50)])
def test_mahalanobis(n, d, rng):
    mixing = rng.normal(size=(d, d))
    reference, queries = (rng.normal(size=(size, d)) @ mixing + 1e6 for size in (n, 30))
    mean, scale = reference.mean(0), reference.std(0)
    expected = LedoitWolf().fit((reference - mean) / scale).mahalanobis((queries - mean) / scale)
    found = tc.MahalanobisDetector().fit(reference).decision_function(queries)
    np.testing.assert_allclose(found, np.sqrt(expected), rtol=1e-6)


@pytest.mark.parametrize("kind", [tc.NeighborsDetector, tc.MahalanobisDetector])
def test_a_change_in_a_constant_column_stands_out(kind):
    x = torch.cat([torch.randn(400, 3), torch.full((400, 1), 0.1)], 1)
    batch = x[:2] + torch.tensor([[0.1, 0, 0, 0], [0, 0, 0, 9]])
    first, second = tc.ConformalDetector(kind(), tc.Split(0.5)).fit(x).compute_p_values(batch)
    assert first > second == 1 / 201


@pytest.mark.parametrize("layer", [None, "0"])
def test_embeddings_of_a_network(layer):
    module, images, batch = network(), torch.randn(80, 1, 6, 6), torch.randn(9, 1, 6, 6)
    with torch.no_grad():
        embedded = [module[0](x).mean((2, 3)) if layer else module(x) for x in (images, batch)]
    detector = tc.NeighborsDetector(
        2, standardize=False, features=(module, layer) if layer else module
    )
    detector.fit(DataLoader(TensorDataset(images, torch.zeros(80)), 32, shuffle=True))
    np.testing.assert_allclose(
        detector.decision_function(batch), mean_distances(*embedded, 2), rtol=1e-4
    )
    assert module.training


@pytest.mark.parametrize("kind", [tc.NeighborsDetector, tc.MahalanobisDetector])
@pytest.mark.parametrize("strategy", [tc.Split(), tc.CrossValidation(2)])
@pytest.mark.parametrize("keyword", [None, "module", "features"])
def test_they_load_without_pickle_and_are_guarded(kind, strategy, keyword, tmp_path):
    images, module = torch.randn(100, 1, 6, 6), network()
    model = kind(features=(module, "2")) if keyword else kind()
    detector = tc.ConformalDetector(model, strategy).fit(images[:90])
    detector.save(tmp_path / "file")
    loaded = tc.load(tmp_path / "file", **({keyword: network()} if keyword else {}))
    assert_equal(loaded.compute_p_values(images[90:]), detector.compute_p_values(images[90:]))
    next(iter(detector.models_[0].state_dict().values())).add_(1)
    with pytest.raises(RuntimeError, match="Recalibrate"):
        detector.compute_p_values(images[90:])


def test_the_reference_is_a_copy():
    x = torch.randn(50, 3)
    detector, batch = tc.NeighborsDetector().fit(x), torch.randn(4, 3)
    expected = detector.decision_function(batch)
    x.zero_()
    assert_equal(detector.decision_function(batch), expected)


def test_bad_input():
    with pytest.raises(ValueError, match="not fitted"):
        tc.ConformalDetector(tc.NeighborsDetector()).calibrate(torch.randn(9, 2))
    with pytest.raises(ValueError, match="layer 'fc'.*'3'"):
        tc.MahalanobisDetector(features=(network(), "fc"))
    x = torch.randn(50, 3)
    detector = tc.ConformalDetector(tc.NeighborsDetector()).fit(x)
    x[7, 1] = torch.inf
    with pytest.raises(ValueError, match="inf in row 7, column 1"):
        detector.fit(x)
    behind = tc.ConformalDetector(tc.NeighborsDetector(features=nn.Linear(3, 2))).fit(x[8:])
    x[7, 1] = torch.nan
    for call in (behind.select, behind.fit):
        with pytest.raises(ValueError, match="nan in row 7, column 1"):
            call(x)


@pytest.mark.parametrize("kind", [tc.NeighborsDetector, tc.MahalanobisDetector])
@pytest.mark.parametrize("with_network", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_idle_row_ties_with_its_copies_alone_and_in_either_dtype(kind, with_network, dtype):
    idle, x = (
        torch.tensor([0.3, -0.7, 1.1, 0.2], dtype=torch.float64),
        torch.randn(2000, 4).double(),
    )
    x[torch.arange(2000) % 30 > 0] = idle
    network = nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, 32))
    detector = tc.ConformalDetector(kind(features=network if with_network else None))
    detector.fit(x.to(dtype))
    assert detector.compute_p_value(idle) > 0.9
    assert detector.compute_p_value(idle.float()) > 0.9
    assert detector.compute_p_value(idle + 0.01) < 0.1
