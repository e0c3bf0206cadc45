"""Collectives that gloo and NCCL both have. Without a process group there is one rank."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._base.module import decode_json, encode_json, place
from .._base.numerics import CPU
from .._base.types import Record

Value = TypeVar("Value")

# A rank sends its dtype to the others as an index into this tuple.
_DTYPES = (
    *(torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64),
    *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
)


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def own_rank(group: dist.ProcessGroup | None) -> int:
    return dist.get_rank(group) if is_distributed() else 0


def member_ranks(group: dist.ProcessGroup | None) -> list[int]:
    return dist.get_process_group_ranks(group or dist.group.WORLD) if is_distributed() else [0]


def _supported_device_types(group: dist.ProcessGroup | None) -> list[str]:
    """The device types that the group supports, from a string such as "cpu:gloo,cuda:nccl"."""
    return [pair.split(":")[0] for pair in dist.get_backend_config(group).split(",")]


def _default_device(near: torch.device, group: dist.ProcessGroup | None) -> torch.device:
    """A device of the same type on every rank, whatever each was given.

    NCCL takes no CPU tensor: a rank that sent one would fail alone, and leave the others waiting.
    """
    device_types = _supported_device_types(group)
    if "cpu" in device_types:
        return CPU
    if near.type == device_types[0]:
        return near
    bound = getattr(group or dist.group.WORLD, "bound_device_id", None)
    return bound or torch.device(device_types[0])  # without an index: the current one


def _gather_equal(values: Tensor, group: dist.ProcessGroup | None) -> list[Tensor]:
    parts = [torch.empty_like(values) for _ in range(dist.get_world_size(group))]
    dist.all_gather(parts, values, group=group)
    return parts


def _exchange_metadata(
    values: Tensor, group: dist.ProcessGroup | None
) -> tuple[list[tuple[int, torch.dtype]], torch.device]:
    """Every rank's length and dtype, and the device on which all of them send ``values``."""
    default = _default_device(values.device, group)
    device_type = values.device.type
    is_sendable = device_type != "cpu" and device_type in _supported_device_types(group)
    own = torch.tensor([len(values), _DTYPES.index(values.dtype), is_sendable], device=default)
    rows = torch.stack(_gather_equal(own, group)).tolist()
    device = values.device if all(sendable for *_, sendable in rows) else default
    return [(size, _DTYPES[code]) for size, code, _ in rows], device


def all_sum(values: Tensor, group: dist.ProcessGroup | None) -> Tensor:
    """The sum of every rank's flat ``values``, on their device."""
    if not is_distributed():
        return values.clone()
    total = values.to(_exchange_metadata(values, group)[1], copy=True)
    dist.all_reduce(total, group=group)
    return total.to(values.device)


def broadcast_from_first(values: Tensor, group: dist.ProcessGroup | None) -> Tensor:
    """Rank 0's flat ``values`` on every rank. The others add zeros, so the sum is exact."""
    return all_sum(values if own_rank(group) == 0 else torch.zeros_like(values), group)


def gather_shards(values: Tensor, group: dist.ProcessGroup | None) -> list[Tensor]:
    """Every rank's flat ``values``, of any lengths, in one dtype that rounds none of them."""
    if not is_distributed():
        return [values]
    shards, device = _exchange_metadata(values, group)
    # An empty shard's dtype is often a default, so it is ignored.
    used = [dtype for size, dtype in shards if size] or [shards[0][1]]
    dtype = reduce(torch.promote_types, used)
    if dtype.is_floating_point and not all(kind.is_floating_point for kind in used):
        dtype = torch.float64
    padded = torch.zeros(max(1, *(size for size, _ in shards)), dtype=dtype, device=device)
    padded[: len(values)] = values
    parts = _gather_equal(padded.view(torch.uint8), group)
    return [
        place(part.view(dtype)[:size], values.device)
        for part, (size, _) in zip(parts, shards, strict=True)
    ]


def gather_integers(values: list[int], near: torch.device) -> list[list[int]]:
    """Every rank's ``values``, of which all have equally many, in a single collective."""
    own = torch.tensor(values, dtype=torch.int64, device=_default_device(near, None))
    return torch.stack(_gather_equal(own, None)).tolist()


def gather_objects(value: Value) -> list[Value]:
    """Every rank's small ``value``, by pickle."""
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def object_from(rank: int, value: Value) -> Value:
    """The ``value`` of ``rank`` on every rank, by pickle."""
    values = [value]
    dist.broadcast_object_list(values, rank)
    return values[0]


class Agreement:
    """What each rank reports before the data moves. Filled in by :func:`agreement`."""

    def __init__(self) -> None:
        self.same: Record = {}  # must be equal on every rank
        self.own: Record = {}
        self.everyone: list[Record] = []  # every rank's ``own``


@contextmanager
def agreement(device: torch.device, group: dist.ProcessGroup | None) -> Iterator[Agreement]:
    """Run one rank's checks so that a failure raises on all ranks and none is left waiting."""
    report = Agreement()
    failure = None
    try:
        yield report
    except Exception as error:
        failure = error
    message = None if failure is None else f"{type(failure).__name__}: {failure}"
    encoded = encode_json({"error": message, "same": report.same, "own": report.own})
    if is_distributed():
        encoded = encoded.to(_default_device(device, group))
    reports = [decode_json(shard) for shard in gather_shards(encoded, group)]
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
