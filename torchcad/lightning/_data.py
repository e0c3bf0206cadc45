"""Where calibration data comes from, and where predicted rows belong."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, Subset, TensorDataset

from .._warnings import warn
from ..adapters._loaders import distinct_rows, is_indexed, row_sampler
from ..distributed._collectives import gather_shards


def each_loader(loaders: Any) -> Iterator[Any]:
    """The loaders in any of the collections that a Trainer accepts."""
    parts = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    is_nested = isinstance(parts, list | tuple) and all(
        isinstance(part, DataLoader | list | tuple | Mapping) for part in parts
    )
    if is_nested and _holds_loader(parts):
        for part in parts:
            yield from each_loader(part)
    elif loaders is not None:
        yield loaders


def _holds_loader(value: Any) -> bool:
    parts = value.values() if isinstance(value, Mapping) else value
    is_collection = isinstance(value, list | tuple | Mapping)
    return isinstance(value, DataLoader) or (is_collection and any(map(_holds_loader, parts)))


def _origin(data: Any) -> tuple[Any, Any]:
    """What identifies the underlying samples, and which rows of them ``data`` has, if not all."""
    rows: Any = None
    if isinstance(data, DataLoader):
        data, rows = data.dataset, distinct_rows(data) if is_indexed(data) else None
    while isinstance(data, Subset):
        rows = data.indices if rows is None else [data.indices[row] for row in rows]
        data = data.dataset
    if isinstance(data, TensorDataset):
        data = data.tensors[0]
    return ((data.data_ptr(), data.shape) if isinstance(data, Tensor) else id(data)), rows


def warn_if_reused(calibration: Any, used: dict[str, Any]) -> None:
    source, rows = _origin(calibration)
    for name, loaders in used.items():
        for other, other_rows in map(_origin, each_loader(loaders)):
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


def in_dataset_order(scores: Tensor, loader: Any) -> Tensor:
    """All ranks' scores, each row once. A ``DistributedSampler`` deals rows out and pads them."""
    places = torch.arange(len(scores), device=scores.device)
    is_mapped = isinstance(loader, DataLoader) and is_indexed(loader)
    sampler = row_sampler(loader) if is_mapped else None
    shards = gather_shards(scores, None)
    if isinstance(sampler, DistributedSampler):
        places = (sampler.rank + sampler.num_replicas * places) % len(sampler.dataset)  # type: ignore[arg-type]
    elif sampler is not None:
        places = torch.tensor(list(sampler)[: len(scores)], dtype=torch.int64, device=scores.device)
    else:  # a stream has no indices, so each rank is taken to have read its own part
        return torch.cat(shards)
    ordered, order = torch.cat(gather_shards(places, None)).sort(stable=True)
    is_first = ordered.diff(prepend=ordered.new_full((1,), -1)) > 0
    return torch.cat(shards)[order[is_first]]
