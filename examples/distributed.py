"""One BH over the scores of all processes.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import os

import torch
import torch.distributed as dist

from torchcad import ConformalLayer, distributed
from torchcad.metrics import false_discovery_rate, statistical_power

rank, device = int(os.environ.get("RANK", 0)), "cpu"
if torch.cuda.device_count() >= int(os.environ.get("LOCAL_WORLD_SIZE", 1)):
    device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
    torch.cuda.set_device(device)
if "RANK" in os.environ:
    dist.init_process_group("gloo" if device == "cpu" else "nccl")
torch.manual_seed(rank)

# Each rank has its own shards, of different sizes. In practice these are a model's scores.
calibration = torch.randn(20_000 * (rank + 1), device=device)
is_anomaly = torch.rand(500_000 * (rank + 1), device=device) < 0.01
scores = torch.randn(len(is_anomaly), device=device) + 5 * is_anomaly

layer = distributed.calibrate(ConformalLayer(), calibration)
selected = distributed.select(layer, scores, alpha=0.1)
print(
    f"Rank {rank} selected {int(selected.sum()):,} of {len(scores):,}. "
    f"False discovery proportion: {false_discovery_rate(is_anomaly, selected):.2f}  "
    f"Power: {statistical_power(is_anomaly, selected):.2f}"
)
if dist.is_initialized():
    dist.destroy_process_group()
