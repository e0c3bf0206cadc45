import io
import math
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scipy.stats import false_discovery_control

from torchcad import (
    ConditionalEmpirical,
    ConformalLayer,
    ConformalWarning,
    Empirical,
    Probabilistic,
    distributed,
)
from torchcad.distributed import RankHistogram

from ..helpers import LOOPBACK, assert_equal, normal, run_python


@pytest.mark.parametrize("estimation", [Empirical(), ConditionalEmpirical("simes")])
def test_chunks_merges_and_files_give_bh_over_everything(device, estimation):
    layer = ConformalLayer(estimation).calibrate(normal(3000, device=device))
    scores = torch.cat([normal(9000), normal(1000) + 4]).to(device)
    first, second, resumed, file = *(RankHistogram(layer) for _ in range(3)), io.BytesIO()
    first.update(scores[:10]).update(scores[:0]).update(scores[10:4000].view(-1, 10))
    torch.save(first.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    with pytest.raises(ValueError, match="NaN"):
        resumed.update(torch.tensor([9, math.nan]))
    resumed.merge(second.update(scores[4000:])).all_reduce()
    expected = false_discovery_control(layer(scores).cpu()) <= 0.1
    assert expected.any() and resumed.total == 10_000 and resumed.counts.dtype == torch.int64
    assert_equal(scores > resumed.threshold(0.1), expected)
    assert_equal(distributed.select(layer, scores, 0.1), expected)


def test_counts_beyond_int32():
    layer = ConformalLayer().calibrate(torch.arange(99.0))
    counts = RankHistogram(layer).update([0, 0, 0, 200])
    for _ in range(34):
        counts = RankHistogram(layer).merge(counts).merge(counts)
    assert counts.total == 2**36 and counts.threshold(0.04) == 98
    with pytest.warns(ConformalWarning, match="resolution floor"):
        assert counts.threshold(0.0399) == math.inf


def test_other_calibrations_are_refused():
    layer = ConformalLayer().calibrate(normal(9))
    counts, other = RankHistogram(layer), RankHistogram(ConformalLayer().calibrate(normal(9)))
    assert counts.threshold(0.1) == math.inf
    with pytest.raises(ValueError, match="different calibration"):
        counts.merge(other)
    with pytest.raises(ValueError, match="different calibration"):
        counts.load_state_dict(other.state_dict())
    layer.calibrate(normal(9))
    with pytest.raises(ValueError, match="different calibration"):
        counts.update(normal(3))


@pytest.mark.parametrize(
    ("estimation", "options", "cause"),
    [
        (Empirical("randomized"), {}, "randomized"),
        (Probabilistic(), {}, "Probabilistic"),
        (None, {"weights": [1, 1]}, "weights"),
        (None, {"groups": [1, 2]}, "groups"),
    ],
)
def test_p_values_that_ranks_do_not_decide_are_refused(estimation, options, cause):
    layer = ConformalLayer(estimation).calibrate([1, 2], **options)
    with pytest.raises(ValueError, match=cause):
        RankHistogram(layer)
    with pytest.raises(ValueError, match=cause):
        distributed.select(layer, normal(3), 0.1)


@pytest.mark.parametrize("world", [2, 3])
def test_gloo_processes_equal_one(world, tmp_path):
    def start(rank):
        arguments = ("-m", "tests.workers.distributed", rank, world, tmp_path / "store")
        return run_python(*arguments, env=os.environ | LOOPBACK)

    with ThreadPoolExecutor(world) as pool:
        assert all("all checks ran" in output for output in pool.map(start, range(world)))


@pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="this torch has no FSDP2 on the CPU"
)
def test_sharded_modules_equal_the_plain_one(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    torchrun = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1")
    worker = (f"--master-port={port}", "-m", "tests.workers.sharded", tmp_path)
    output = run_python(*torchrun, *worker, env=os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1"})
    assert output.count("all checks ran") == 2
