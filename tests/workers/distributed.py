"""Started by test_distributed.py once for each rank. Any failed check ends it with an error."""

import copy
import datetime
import math
import sys

import pytest
import torch
import torch.distributed as dist

from torchcad import ConditionalEmpirical, ConformalLayer, distributed
from torchcad import functional as F

rank, world, store = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
dist.init_process_group(
    "gloo", f"file://{store}", datetime.timedelta(seconds=60), world_size=world, rank=rank
)
torch.manual_seed(0)
calibration = torch.randn(2000, dtype=torch.float64).round(decimals=2)
scores = (torch.randn(3001, dtype=torch.float64) + 5 * (torch.rand(3001) < 0.1)).round(decimals=2)
w, v = 1 + torch.rand(2000) / 10, 1 + torch.rand(3001) / 10
torch.manual_seed(rank)


def shard(values, cuts):
    own = values.tensor_split(cuts[: world - 1])[rank]
    return own if len(own) else torch.empty(0)  # of another dtype, as an empty loader gives


def same_everywhere(value):
    values = [None] * world
    dist.all_gather_object(values, value)
    return all(other == value for other in values)


for cuts in ([0, 700], [13, 13], [1500, 5000]):
    layer = distributed.calibrate(ConformalLayer(), shard(calibration, cuts))
    assert torch.equal(layer.calibration_scores, calibration.sort().values)
    expected = F.select(calibration, scores, 0.1)
    assert expected.any()
    assert (
        distributed.select(layer, shard(scores, cuts), 0.1).tolist()
        == shard(expected, cuts).tolist()
    )

    counts = distributed.RankHistogram(layer).update(shard(scores, cuts)).all_reduce().all_reduce()
    assert counts.total == 3001 and torch.equal(scores > counts.threshold(0.1), expected)

    weighted = distributed.calibrate(
        ConformalLayer(), shard(calibration, cuts), weights=shard(w, cuts)
    )
    local = {"local_scores": shard(scores, cuts), "alpha": 0.1, "weights": shard(v, cuts)}
    expected = F.wcs(calibration, scores, w, v, 0.1, pruning="deterministic")
    assert expected.any()
    found = distributed.select(weighted, **local, pruning="deterministic")
    assert found.tolist() == shard(expected, cuts).tolist()

# One pruning draw: each weight appears on every rank, so all must decide alike.
sizes = set()
for _ in range(20):
    mask = distributed.select(weighted, scores, 0.1, weights=v**30)
    assert same_everywhere(mask.tolist())
    sizes.add(int(mask.sum()))
assert len(sizes) > 1

# CUDA's cumsum can round differently on each rank.
nudged = copy.deepcopy(weighted)
nudged.weight_tail.mul_(1 + rank * 2**-52)
found = distributed.select(nudged, **local, pruning="deterministic")
assert found.tolist() == shard(expected, cuts).tolist()
other = ConformalLayer().calibrate(calibration, weights=w + rank)
with pytest.raises(ValueError, match="calibration must be the same"):
    distributed.select(other, **local)

banded = distributed.calibrate(
    ConformalLayer(ConditionalEmpirical(draws=200)), shard(calibration, cuts).bfloat16()
)
assert same_everywhere(banded.band.tolist()) and banded.calibration_scores.dtype == torch.bfloat16
assert (
    distributed.select(banded, shard(scores, cuts), 0.1).tolist()
    == shard(banded.select(scores, 0.1), cuts).tolist()
)

bad = torch.tensor([math.nan if rank == 1 else 0.0])
with pytest.raises(ValueError, match="NaN"):
    distributed.select(layer, bad, 0.1)
with pytest.raises(ValueError, match="NaN"):
    distributed.calibrate(layer, bad)
with pytest.raises(ValueError, match="alpha must be the same"):
    distributed.select(layer, scores, 0.1 + rank / 10)
with pytest.raises(ValueError, match="calibration must be the same"):
    distributed.RankHistogram(ConformalLayer().calibrate(calibration[rank:])).all_reduce()
assert len(layer.calibration_scores) == 2000

resumed = distributed.RankHistogram(layer).merge(counts).update(scores).all_reduce()
assert resumed.total == 3001 * (1 + world)

last = dist.new_group([world - 1])
if rank == world - 1:
    with pytest.raises(ValueError, match="one group"):
        resumed.all_reduce(last)
    assert torch.equal(
        distributed.select(layer, scores, 0.1, group=last), layer.select(scores, 0.1)
    )
dist.barrier()
dist.destroy_process_group()
print("all checks ran")
