"""The table against NumPy's binary search, on data that suits it and data that does not."""

import math

import numpy as np
import pytest
import torch

from torchcad._kernels.host_search import Search, map_blocks
from torchcad._kernels.search_table import SearchTable

pytestmark = pytest.mark.filterwarnings("error")

SHAPES = {
    "normal": lambda rng, k: rng.normal(size=k),
    "log-normal": lambda rng, k: np.exp(5 * rng.normal(size=k)),
    "negative": lambda rng, k: -np.exp(5 * rng.normal(size=k)),
    "cauchy": lambda rng, k: rng.standard_cauchy(k),
    "offset": lambda rng, k: 1e6 + rng.normal(size=k),
    "tied": lambda rng, k: rng.normal(size=k).round(1),
    "half zero": lambda rng, k: rng.normal(size=k) * rng.integers(0, 2, k),
    "far clusters": lambda rng, k: rng.normal(size=k) + rng.choice([-1e30, 0, 1e5], k),
    "subnormal": lambda rng, k: rng.normal(size=k) * 1e-42,
    "huge": lambda rng, k: rng.uniform(-3e38, 3e38, k),
    "infinite": lambda rng, k: rng.choice([-math.inf, math.inf], k),
    "constant": lambda rng, k: np.full(k, -0.0),
}


def assert_searches_alike(ordered, scores):
    for side in ("left", "right"):
        found = SearchTable(ordered, side).search(scores)
        np.testing.assert_array_equal(found, ordered.searchsorted(scores, side))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", SHAPES)
def test_floats(rng, name, dtype):
    limits = np.finfo(dtype)
    edges = np.array([0, limits.smallest_subnormal, limits.tiny, limits.max, math.inf], dtype)
    for n in (1, 2, 9, 300, 5000):
        ordered = np.sort(SHAPES[name](rng, n).astype(dtype))
        beside = [np.nextafter(ordered, dtype(end)) for end in (-math.inf, math.inf)]
        scores = [SHAPES[name](rng, 2000).astype(dtype), ordered, -ordered, *beside, edges, -edges]
        assert_searches_alike(ordered, np.concatenate(scores))
        assert_searches_alike(np.sort(np.r_[ordered, edges, -edges]), np.concatenate(scores))


@pytest.mark.parametrize(("low", "high"), [(0, 9), (2**54, 2**54 + 10**4), (-(2**63), 2**63 - 1)])
def test_integers(rng, low, high):
    ordered, scores = np.sort(rng.integers(low, high, 3000)), rng.integers(low, high, 3000)
    scores = np.r_[scores, ordered, ordered + 1, -(2**63), 2**63 - 1]
    assert_searches_alike(ordered, scores)
    assert_searches_alike(np.r_[ordered, 2**63 - 1], scores)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("name", SHAPES)
def test_a_large_batch_among_few_values(rng, name, side):
    for n in (1, 16, 17):
        ordered = np.sort(SHAPES[name](rng, n))
        scores = np.r_[SHAPES[name](rng, 20_000), ordered, -math.inf, math.inf]
        search = Search(ordered, side)
        search.expect(len(scores))
        np.testing.assert_array_equal(search.find(scores), ordered.searchsorted(scores, side))


def test_nan_stays_within_bounds(rng):
    found = SearchTable(np.sort(rng.normal(size=99)), "left").search(np.array([np.nan, -np.nan]))
    assert ((found >= 0) & (found <= 99)).all()


def test_threads_keep_the_order_and_pass_errors_on(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert map_blocks(lambda block: block.start, 1000, 10) == list(range(0, 1000, 10))
    with pytest.raises(ZeroDivisionError):
        map_blocks(lambda block: 1 / (block.start - 500), 1000, 10)


def test_work_goes_on_where_no_thread_can_start(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    assert map_blocks(lambda block: block.start, 1000, 10) == list(range(0, 1000, 10))
