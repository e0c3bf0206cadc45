"""Collectives that gloo and NCCL both have. Without a process group there is one rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

import torch
import torch.distributed as dist
from torch import Tensor

from .._base.module import decode_json, encode_json
from .._base.types import Record


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def own_rank(group: dist.ProcessGroup | None) -> int:
    return dist.get_rank(group) if is_distributed() else 0


def member_ranks(group: dist.ProcessGroup | None) -> list[int]:
    return dist.get_process_group_ranks(group or dist.group.WORLD) if is_distributed() else [0]


def all_sum(values: Tensor, group: dist.ProcessGroup | None) -> Tensor:
    total = values.clone()
    if is_distributed():
        dist.all_reduce(total, group=group)
    return total


def _gather_equal(values: Tensor, group: dist.ProcessGroup | None) -> list[Tensor]:
    if not is_distributed():
        return [values]
    parts = [torch.empty_like(values) for _ in range(dist.get_world_size(group))]
    dist.all_gather(parts, values, group=group)
    return parts


def gather_shards(values: Tensor, group: dist.ProcessGroup | None) -> list[Tensor]:
    """Every rank's flat ``values``, of any lengths, in one dtype that rounds none of them."""
    if not is_distributed():
        return [values]
    dtypes = _DTYPES
    own = torch.tensor([len(values), dtypes.index(values.dtype)], device=values.device)
    shards = [
        (size, dtypes[code]) for size, code in torch.stack(_gather_equal(own, group)).tolist()
    ]
    # An empty shard's dtype is often a default, so it has no say.
    used = [dtype for size, dtype in shards if size] or [shards[0][1]]
    dtype = reduce(torch.promote_types, used)
    if dtype.is_floating_point and not all(kind.is_floating_point for kind in used):
        dtype = torch.float64
    padded = values.new_zeros(max(1, *(size for size, _ in shards)), dtype=dtype)
    padded[: len(values)] = values
    parts = _gather_equal(padded.view(torch.uint8), group)
    return [part.view(dtype)[:size] for part, (size, _) in zip(parts, shards, strict=True)]


_DTYPES = (
    *(torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64),
    *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
)


class Agreement:
    """What each rank reports before the data moves. Filled in by :func:`agreement`."""

    def __init__(self) -> None:
        self.same: Record = {}  # must be equal on every rank
        self.own: Record = {}
        self.everyone: list[Record] = []  # every rank's ``own``


@contextmanager
def agreement(device: torch.device, group: dist.ProcessGroup | None) -> Iterator[Agreement]:
    """Run one rank's checks so that a failure raises on all ranks and none is left waiting."""
    report, failure = Agreement(), None
    try:
        yield report
    except Exception as error:
        failure = error
    message = None if failure is None else f"{type(failure).__name__}: {failure}"
    encoded = encode_json({"error": message, "same": report.same, "own": report.own})
    shards = gather_shards(encoded.to(device), group) if is_distributed() else [encoded]
    reports = [decode_json(shard) for shard in shards]
    if failure is not None:
        raise failure
    for rank, other in enumerate(reports):
        if other["error"] is not None:
            raise ValueError(f"rank {rank} failed with {other['error']}")
    for rank, other in enumerate(reports):
        for name, value in reports[0]["same"].items():
            if other["same"][name] != value:
                raise ValueError(
                    f"{name} must be the same on every rank, but ranks 0 and {rank} differ"
                )
    report.everyone = [other["own"] for other in reports]
