"""One process of the streaming case: counts its share of the scores, and prints its cost."""

import json
import os
import sys

import torch
import torch.distributed as dist
from measure import host_peak, seconds

from torchcad import ConformalLayer
from torchcad.distributed import RankHistogram

device, count, processes, store, rank = sys.argv[1:]
share, times = int(count) // int(processes), []
torch.set_num_threads(1)
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
dist.init_process_group("gloo", f"file://{store}", world_size=int(processes), rank=int(rank))


def stream():
    torch.manual_seed(0)
    counts = RankHistogram(ConformalLayer().calibrate(torch.randn(10**5).to(device)))
    torch.manual_seed(1 + int(rank))
    chunk = torch.empty(min(5 * 10**6, share), device=device)
    for _ in range(share // len(chunk)):
        chunk.normal_()[::50] += 5
        counts.update(chunk)
    counts.all_reduce().threshold(0.05)
    if counts.total != int(count):
        sys.exit(f"counted {counts.total} of {count} scores")


dist.barrier()
peak = host_peak(lambda: times.append(seconds(stream)))
print(json.dumps([*times, peak]))
dist.destroy_process_group()
