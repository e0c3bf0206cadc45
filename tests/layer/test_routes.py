"""The CPU's short routes and kept tables give the definition's answer, whatever came before."""

import copy
import dataclasses
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.stats import false_discovery_control
from torch import nn

from torchcad import ConditionalEmpirical, ConformalLayer, ConformalWarning, Empirical, certificates
from torchcad import functional as F
from torchcad.distributed import RankHistogram

from ..helpers import assert_equal, generator, ignore_floor, normal


def ranks(calibration, scores):
    ordered = np.sort(calibration.double().numpy())
    return len(ordered) + 1 - ordered.searchsorted(scores.double().numpy())


def classical(calibration, scores):
    return ranks(calibration, scores) / (len(calibration) + 1)


def batch(m):
    return normal(m) + 4 * (torch.arange(m) % 7 == 0)


@pytest.fixture
def threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


# The sizes lie on both sides of each switch between routes.
@ignore_floor
@pytest.mark.parametrize("m", [0, 1, 383, 384, 9000, 20_000, 2**18, 2**18 + 1])
@pytest.mark.parametrize(("n", "decimals"), [(1, 9), (700, 1), (70_000, 9)])
def test_every_size(n, m, decimals):
    calibration, scores = normal(n).round(decimals=decimals), batch(m).round(decimals=decimals)
    scores = scores.float() if m % 2 else scores
    layer, p = ConformalLayer().calibrate(calibration), classical(calibration, scores)
    chosen = false_discovery_control(p) <= 0.1 + 1e-14 if m else p > 0
    assert chosen.any() or n == 1 or m <= 1
    for _ in range(2):  # the second round may find a table
        for given in (scores, scores.numpy()):
            for found, expected in ((layer(given), p), (layer.select(given, 0.1), chosen)):
                assert type(found) is type(given)
                assert_equal(found, expected)
    assert_equal(F.p_values(calibration, scores), p)
    assert_equal(F.select(calibration, scores, 0.1), chosen)
    assert_equal(F.bh(torch.from_numpy(p), 0.1), chosen)


def test_a_batch_in_threads(threads):
    calibration, scores = normal(5000).float(), batch(2**21 + 5).float()
    layer, rank = ConformalLayer().calibrate(calibration), ranks(calibration, scores)
    counts = np.bincount(rank, minlength=5002)
    (passing,) = (np.arange(5002) * len(scores) * 10 <= counts.cumsum() * 5001).nonzero()
    assert_equal(layer(scores), rank / 5001)
    assert_equal(layer.select(scores, 0.1), rank <= passing[-1])
    assert_equal(RankHistogram(layer).update(scores).counts, counts[1:])
    scores[-2] = math.nan
    for call in (layer, layer.select, lambda x: F.select(calibration, x, 0.1)):
        with pytest.raises(ValueError, match=f"1 NaN.*{len(scores) - 2}"):
            call(scores)


@pytest.mark.parametrize("m", [3000, 300_000])
@pytest.mark.parametrize(
    ("estimation", "method"),
    [(Empirical(), "by"), (Empirical(), "storey"), (ConditionalEmpirical("simes"), "bh")],
)
def test_flat_and_batched_routes_agree(estimation, method, m):
    layer, scores = ConformalLayer(estimation).calibrate(normal(20_000)), batch(m)
    expected = layer.select(scores[None], 0.2, method=method)[0]
    assert expected.any()
    assert_equal(layer.select(scores, 0.2, method=method), expected)


def test_the_floor_is_explained_in_a_large_batch():
    scores = torch.zeros(300_000)
    scores[:2] = 9
    with pytest.warns(ConformalWarning, match="2 of 300,000"):
        assert not ConformalLayer().calibrate(torch.rand(100)).select(scores).any()


def test_one_float_and_awkward_containers():
    calibration = torch.tensor([0.1, 0.2, 0.3])  # as float32, each lies above its decimal
    layer = ConformalLayer().calibrate(calibration)
    assert [layer(x) for x in (0.3, 0.30000002, -math.inf, math.inf)] == [0.5, 0.25, 1, 0.25]
    assert type(layer(0.3)) is float
    with pytest.raises(ValueError, match="NaN"):
        layer(math.nan)
    assert math.isnan(ConformalLayer(validate=False).calibrate(calibration)(math.nan))
    scores = torch.rand(40, 30, dtype=torch.float64)
    frozen = scores.numpy()[::-1, ::2]
    frozen.flags.writeable = False
    for given in (scores.T, scores[0, 0], scores[:1].expand(3, -1), frozen, frozen.astype(">f8")):
        plain = given if torch.is_tensor(given) else torch.tensor(given.tolist(), dtype=float)
        assert_equal(layer(given), classical(calibration, plain))
    assert not layer(scores.requires_grad_()).requires_grad


CHANGES = {
    "calibrate": lambda layer, new: layer.calibrate(new.calibration_scores),
    "load_state_dict": lambda layer, new: layer.load_state_dict(new.state_dict()),
    "assign": lambda layer, new: setattr(layer, "calibration_scores", new.calibration_scores),
    "in place": lambda layer, new: layer.calibration_scores.copy_(new.calibration_scores),
    "through data": lambda layer, new: layer.calibration_scores.data.copy_(new.calibration_scores),
    "new data": lambda layer, new: setattr(
        layer.calibration_scores, "data", new.calibration_scores
    ),
    "shared memory": lambda layer, new: layer.calibration_scores.share_memory_().data.copy_(
        new.calibration_scores
    ),
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("change", CHANGES)
def test_a_kept_table_follows_the_buffers(change, mode):
    old, new, scores = normal(500), normal(500) + 1, batch(10_000)
    with mode():
        layer = ConformalLayer().calibrate(old)
        assert_equal(layer(scores), classical(old, scores))
        layer(0.5), layer(scores.half())
        CHANGES[change](layer, ConformalLayer().calibrate(new))
    assert_equal(layer(scores), classical(new, scores))
    assert_equal(layer(scores.half()), classical(new, scores.half()))
    assert layer(0.5) == classical(new, torch.tensor(0.5))


def test_copies_carry_no_table_and_stand_alone():
    calibration, scores = normal(500), batch(10_000)
    layer = ConformalLayer().calibrate(calibration)
    sizes = [len(pickle.dumps(x)) for x in (layer, layer.calibration)]
    layer(scores)
    for x, size in zip((layer, layer.calibration), sizes, strict=True):
        assert len(pickle.dumps(x)) < size + 200
    twins = copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))
    moved = nn.Sequential(copy.deepcopy(layer)).to("cpu", torch.float16)[0]
    layer.calibrate(calibration + 1)
    for twin in (*twins, moved):
        assert_equal(twin(scores), classical(calibration, scores))


def test_kept_tables_serve_weights_groups_and_random_ties():
    calibration, scores = normal(600).round(decimals=2), batch(12_000).round(decimals=2)
    w, v = normal(600).exp(), normal(12_000).exp()
    g, h = torch.arange(600) % 3, torch.arange(12_000) % 3
    above, tied = calibration > scores[:, None], calibration == scores[:, None]
    u = 1 - torch.rand(12_000, dtype=torch.float64, generator=generator())
    weighted = ConformalLayer(Empirical("randomized")).calibrate(calibration, weights=w)
    grouped = ConformalLayer().calibrate(calibration, groups=g)
    for _ in range(2):
        torch.testing.assert_close(
            weighted(scores, weights=v, generator=generator()),
            (above.double() @ w + u * (tied.double() @ w + v)) / (w.sum() + v),
        )
        at_least = ((above | tied) & (g == h[:, None])).sum(1).double()
        assert_equal(grouped(scores, groups=h), (1 + at_least) / 201)


def test_threads_share_a_layer_that_is_recalibrated():
    calibrations, scores = [normal(300), normal(400) + 1], batch(3000)
    answers = [classical(x, scores) for x in calibrations]
    layer = ConformalLayer().calibrate(calibrations[0])

    def work(step):
        if step % 20 == 0:
            layer.calibrate(calibrations[step // 20 % 2])
        found = layer(scores).numpy()
        return any((found == answer).all() for answer in answers)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(300)))


@pytest.mark.parametrize(("origin", "cure"), [("resampled", "Split"), ("reweighted", "without")])
def test_a_guarantee_asked_of_other_scores_warns(origin, cure):
    layer = ConformalLayer().calibrate(normal(99))
    layer.calibration = dataclasses.replace(layer.calibration, origin=origin)
    for ask in (lambda: layer.threshold(0.1), lambda: certificates.fpr_bounds(layer)):
        with pytest.warns(ConformalWarning, match=f"no guarantee.*{cure}"):
            ask()


def test_an_unchecked_nan_is_not_selected_even_where_storey_takes_all():
    layer = ConformalLayer(validate=False).calibrate(torch.arange(99.0))
    scores = torch.tensor([math.nan, -1.0, *[200.0] * 40])
    assert layer.select(scores, 0.5, method="storey").tolist() == [False] + [True] * 41
    assert layer.select(scores[1:], 0.5, method="storey").all()
