"""Where calibration data comes from, and where predicted rows belong."""

import copy
from collections.abc import Sequence, Sized
from contextlib import suppress
from typing import cast

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, Subset, TensorDataset

from .._base.lightning_internals import combined_loader
from .._base.numerics import CPU
from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch, batch_length, find_input, map_columns, named_parts
from .._data.loaders import distinct_rows, is_indexed, row_sampler
from .._kernels.blocks import positions, run_starts
from .._run.batching import RowBuffer
from ..distributed._collectives import gather_shards


def _origin(data: object) -> tuple[object, Sequence[int] | None]:
    """What identifies the underlying samples, and which rows of them ``data`` has, if not all."""
    rows: Sequence[int] | None = None
    if isinstance(data, DataLoader):
        rows, data = distinct_rows(data) if is_indexed(data) else None, data.dataset
    while isinstance(data, Subset):
        rows = data.indices if rows is None else [data.indices[row] for row in rows]
        data = data.dataset
    if isinstance(data, TensorDataset):
        data = data.tensors[0]
    return ((data.data_ptr(), data.shape) if isinstance(data, Tensor) else id(data)), rows


def warn_if_reused(calibration: object, used: Record) -> None:
    source, rows = _origin(calibration)
    for name, loaders in used.items():
        for other, other_rows in map(_origin, loaders):
            if other == source and (
                rows is None
                or other_rows is None
                or set(map(int, rows)) & set(map(int, other_rows))
            ):
                warn(
                    f"The calibration data shares samples with the {name} data. The model has been "
                    "fitted or chosen on those, so p-values will be too small. "
                    "Hold out a third set."
                )


def loaders_of(loop: object) -> list[object]:
    """A loop's iterables, flattened as Lightning numbers them."""
    combined = combined_loader(loop)
    return [] if combined is None else list(combined.flattened)


def copy_of(batch: Batch, device: torch.device | None = None) -> Batch:
    """A copy that a step or a hook which works in place does not reach."""
    if batch_length(batch) is None and find_input(batch) is None:
        with suppress(Exception):  # an object of its own kind, such as a graph
            return copy.deepcopy(batch)
    return map_columns(
        lambda x: x.detach().to(device, copy=True) if isinstance(x, Tensor) else copy.copy(x), batch
    )


def layout_of(batch: Batch) -> str:
    """How a batch is packed, and the rank of each tensor in it."""
    if isinstance(batch, list | tuple) and not (batch and isinstance(batch[0], str)):
        return f"({', '.join(map(layout_of, batch))})"
    if (parts := named_parts(batch)) is not None:
        return f"{{{', '.join(sorted(f'{key}: {layout_of(x)}' for key, x in parts.items()))}}}"
    return str(getattr(batch, "ndim", "?"))


class Collected:
    """One loader's scores on this rank, batch by batch."""

    def __init__(self) -> None:
        self.scores = RowBuffer()
        self.batch_sizes: list[int] = []

    def append(self, scores: Tensor) -> None:
        self.scores.append(scores)
        self.batch_sizes.append(len(scores))


def gather_rows(scores: Tensor) -> list[Tensor]:
    """Each rank's scores, which have shape ``(m,)`` or ``(m, K)``."""
    return [x.view(-1, *scores.shape[1:]) for x in gather_shards(scores.flatten(), None)]


def in_dataset_order(collected: Collected, scores: Tensor, loader: object) -> Tensor:
    """All ranks' scores, each row once. A ``DistributedSampler`` deals items out and pads them."""
    shards, device = gather_rows(scores), scores.device
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return torch.cat(shards)  # a stream has no indices, and is taken to shard itself
    # An item is one row, unless the dataset holds whole batches.
    sizes = [1] * len(scores) if is_indexed(loader) else collected.batch_sizes
    sampler = row_sampler(loader)
    if isinstance(sampler, DistributedSampler):
        dealt = sampler.rank + sampler.num_replicas * torch.arange(len(sizes), device=CPU)
        items = dealt % len(cast(Sized, sampler.dataset))
    else:
        items = torch.tensor(list(sampler)[: len(sizes)], dtype=torch.int64, device=CPU)
    items = items.repeat_interleave(torch.tensor(sizes, dtype=torch.int64, device=CPU))
    places = items * 2**24 + positions(items) - run_starts(items)
    ordered, order = torch.cat(gather_shards(places.to(device), None)).sort(stable=True)
    merged, is_first = torch.cat(shards)[order], run_starts(ordered) == positions(ordered)
    # Without that sampler, ranks may read the same dataset or each one of its own.
    is_same_data = torch.allclose(merged, merged[run_starts(ordered)], rtol=1e-3)
    if isinstance(sampler, DistributedSampler) or is_same_data:
        return merged[is_first]
    return torch.cat(shards)
