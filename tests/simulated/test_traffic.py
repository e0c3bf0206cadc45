"""What the unvalidated calls cost an accelerator: no sync, no atomics, and few launches."""

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchcad as tc
from torchcad import distributed
from torchcad import functional as F
from torchcad._kernels import blocks

from ..helpers import assert_equal, ignore_floor
from .device import DEVICE, SimulatedDevice

pytestmark = ignore_floor
STATIC, FIXED = {"validate": False}, {"pruning": "deterministic"}


class Inputs:
    def __init__(self, m, device):
        torch.manual_seed(0)
        self.s, self.t = torch.randn(999), torch.randn(m) + 4 * (torch.arange(m) % 5 == 0)
        self.w, self.v, self.p = torch.rand(999) + 0.5, torch.full((m,), 0.5), torch.rand(m) ** 4
        self.g, self.h = torch.arange(999) % 3, torch.arange(m) % 3
        vars(self).update({name: value.to(device) for name, value in vars(self).items()})
        self.plain, self.banded = self.layer(), self.layer(tc.ConditionalEmpirical("simes"))
        self.weighted, self.grouped = self.layer(weights=self.w), self.layer(groups=self.g)

    def layer(self, estimation=None, **options):
        return tc.ConformalLayer(estimation, **STATIC).calibrate(self.s, **options)


# Each call, and the most launches that it may take. docs/deployment.md lists them.
CALLS = {
    "p_values": (lambda d: F.p_values(d.s, d.t, **STATIC), 8),
    "bh": (lambda d: F.bh(d.p, 0.1, **STATIC), 14),
    "select": (lambda d: F.select(d.s, d.t, 0.1, **STATIC), 22),
    "wcs": (lambda d: F.wcs(d.s, d.t, d.w, d.v, 0.1, **FIXED, **STATIC), 48),
    "layer": (lambda d: d.plain(d.t), 7),
    "layer.select": (lambda d: d.plain.select(d.t, 0.1), 21),
    "by": (lambda d: d.plain.select(d.t, 0.3, method="by"), 21),
    "storey": (lambda d: d.plain.select(d.t, 0.1, method="storey"), 33),
    "band": (lambda d: d.banded.select(d.t, 0.1), 19),
    "groups": (lambda d: d.grouped.select(d.t, 0.1, groups=d.h), 37),
    "layer wcs": (lambda d: d.weighted.select(d.t, 0.1, weights=d.v, **FIXED), 39),
}


def traffic_of(call, m):
    with SimulatedDevice():
        inputs = Inputs(m, DEVICE)
    with SimulatedDevice() as traffic:
        result = call(inputs)
    assert traffic.syncs == traffic.uploads == traffic.atomics == 0
    assert result.device == DEVICE
    return result.cpu(), traffic


@pytest.mark.parametrize("name", CALLS)
def test_no_sync_no_atomics_and_few_launches(name):
    call, most = CALLS[name]
    for m in (1000, 30_000):
        found, traffic = traffic_of(call, m)
        assert found.any()
        assert_equal(found, call(Inputs(m, "cpu")))
        assert traffic.launches <= most


@pytest.mark.parametrize("name", CALLS)
def test_batches_of_many_blocks(name, monkeypatch):
    monkeypatch.setattr(blocks, "_ACCELERATOR_BLOCK", 700)
    monkeypatch.setattr("torchcad._kernels.ranks._WORTH_BLOCKS", 1000)
    call = CALLS[name][0]
    assert_equal(traffic_of(call, 3001)[0], call(Inputs(3001, "cpu")))


@pytest.mark.parametrize("pruning", ["homogeneous", "heterogeneous"])
def test_random_draws_are_made_on_the_device(pruning):
    def call(d):
        return F.wcs(d.s, d.t, d.w, d.v, 0.1, pruning=pruning, randomized=True, **STATIC)

    anomalous = torch.arange(1000) % 5 == 0
    assert tc.metrics.statistical_power(anomalous, traffic_of(call, 1000)[0]) > 0.8


def test_the_counters_count():
    with SimulatedDevice() as traffic:
        index = torch.zeros(9, dtype=torch.int64).to(DEVICE)
        index.view(3, 3).scatter_add(0, index.view(3, 3), index.view(3, 3)).sum().item()
    assert (traffic.uploads, traffic.atomics, traffic.syncs, traffic.launches) == (1, 9, 1, 4)


@pytest.mark.parametrize("has_scans", [True, False])
@pytest.mark.parametrize("shape", [(0,), (1,), (3, 17), (4097,), (2, 5120)])
def test_running_max(shape, has_scans):
    values = torch.randn(shape).cumsum(-1)
    with SimulatedDevice(float64=has_scans, cummax=has_scans):
        found = blocks.running_max(values.to(DEVICE))
    assert_equal(found, np.maximum.accumulate(values.numpy(), -1))


@pytest.fixture
def device_only_backend(monkeypatch):
    """Two ranks that hold the same shard, over a backend that refuses CPU tensors, as NCCL does."""

    def all_gather(parts, values, group):
        assert {x.device.type for x in (*parts, values)} == {DEVICE.type}
        for part in parts:
            part.copy_(values)

    def all_reduce(values, group):
        assert values.device.type == DEVICE.type
        values.mul_(1 if values.is_floating_point() else 2)  # floats come from rank 0 alone

    answers = {
        "is_initialized": True,
        "get_rank": 0,
        "get_world_size": 2,
        "get_process_group_ranks": [0, 1],
        "get_backend_config": f"{DEVICE.type}:nccl",
    }
    for name, answer in answers.items():
        monkeypatch.setattr(dist, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(dist, "all_gather", all_gather)
    monkeypatch.setattr(dist, "all_reduce", all_reduce)


@pytest.mark.parametrize("home", ["cpu", DEVICE])
@pytest.mark.parametrize("give", [torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.clone])
def test_host_shards_never_reach_a_backend_for_devices(device_only_backend, give, home):
    d = Inputs(200, "cpu")
    s, t, w, v = (x.repeat(2) for x in (d.s, d.t, d.w, d.v))
    with SimulatedDevice():
        layer = distributed.calibrate(tc.ConformalLayer().to(home), give(d.s))
        assert_equal(distributed.select(layer, give(d.t), 0.1), F.select(s, t, 0.1)[:200])
        assert len(distributed.select(layer, give(d.t[:0]), 0.1)) == 0
        assert distributed.RankHistogram(layer).update(give(d.t)).all_reduce().total == 400
        layer = distributed.calibrate(layer, give(d.s), weights=give(d.w))
        found = distributed.select(layer, give(d.t), 0.1, weights=give(d.v), **FIXED)
        assert found.any()
        assert_equal(found, F.wcs(s, t, w, v, 0.1, **FIXED)[:200])
        with pytest.raises(ValueError, match="NaN"):
            distributed.select(layer, give(d.t * torch.nan), 0.1, weights=give(d.v))
