"""What a DataLoader draws, and in which order."""

from collections.abc import Iterable, Sequence, Sized
from itertools import pairwise
from typing import Any, TypeVar, cast

import torch
from torch.utils import data

from .._base.generators import BorrowedGenerators
from .._base.lightning_internals import unwrap_batch_sampler, unwrap_distributed_sampler
from .._base.numerics import CPU
from .._base.seeds import seeded
from .._base.types import Record

Item = TypeVar("Item")
_RANDOM_SAMPLERS = (data.RandomSampler, data.SubsetRandomSampler, data.WeightedRandomSampler)


def is_indexed(loader: data.DataLoader[object]) -> bool:
    """Whether the loader collates single samples that it fetches by index."""
    return not isinstance(loader.dataset, data.IterableDataset) and loader.batch_sampler is not None


def _peek(sampler: Iterable[Item]) -> list[Item]:
    """What a sampler gives, without moving the global generator that it may draw from."""
    with BorrowedGenerators(0, CPU):
        return list(sampler)


def is_plain(loader: data.DataLoader[object]) -> bool:
    """Whether its batches can be rebuilt from its dataset: no subclass has a hand in them."""
    kind, hooks = type(loader), ("__iter__", "_get_iterator")
    return is_indexed(loader) and all(
        getattr(kind, x) is getattr(data.DataLoader, x) for x in hooks
    )


def _batch_sampler(loader: data.DataLoader[object]) -> Any:
    return unwrap_batch_sampler(loader.batch_sampler)


def row_sampler(loader: data.DataLoader[object]) -> Any:
    """The sampler of single indices, or the flattened output of a custom batch sampler."""
    batches = _batch_sampler(loader)
    if batches is None:
        return loader.sampler
    if type(batches) is data.BatchSampler:
        return batches.sampler
    drawn = _peek(batches)
    return _Drawn(int(row) for batch in drawn for row in batch)


class _Drawn(list[int]):
    """Indices in the order that a sampler, not the user, chose."""


def unwrap_distributed(sampler: Any) -> Any:
    """The user's sampler, which Lightning spreads over ranks by wrapping it."""
    if isinstance(sampler, data.DistributedSampler):
        return unwrap_distributed_sampler(sampler)
    return sampler


def distinct_rows(loader: data.DataLoader[object]) -> range | list[int]:
    """The rows of its dataset that the loader draws from, over all ranks, in ascending order."""
    sampler = unwrap_distributed(row_sampler(loader))
    if isinstance(sampler, data.SequentialSampler | data.RandomSampler):
        return range(len(sampler.data_source))
    if isinstance(sampler, data.WeightedRandomSampler):
        return sampler.weights.nonzero().flatten().tolist()
    if isinstance(sampler, data.DistributedSampler):
        return range(len(cast(Sized, loader.dataset)))
    if isinstance(sampler, data.SubsetRandomSampler):
        return sorted({int(row) for row in sampler.indices})
    return sorted(set(drawn_rows(sampler)))


def drawn_rows(sampler: Iterable[int]) -> list[int]:
    return [int(row) for row in _peek(sampler)]


def check_no_repeats(loader: data.DataLoader[object]) -> None:
    if is_indexed(loader) and getattr(row_sampler(loader), "replacement", False):
        raise ValueError(
            "the calibration loader samples with replacement, and repeated rows void the "
            "guarantee. Use a loader that gives each row once."
        )


def check_keeps_order(loader: data.DataLoader[object]) -> None:
    """Results are matched to rows by position, so the loader must give all rows in order."""
    parts = (loader, _batch_sampler(loader), loader.sampler)
    if any(getattr(part, "drop_last", False) for part in parts):
        raise ValueError(
            "the loader drops its last batch, so some samples would get no result. "
            "Use drop_last=False."
        )
    if reorders(loader):
        raise ValueError(
            "the loader shuffles or reorders its samples, so results could not be matched to "
            "them. Use shuffle=False and no random sampler."
        )


def reorders(loader: data.DataLoader[object]) -> bool:
    outer = None if isinstance(loader.dataset, data.IterableDataset) else row_sampler(loader)
    is_racing = not getattr(loader, "in_order", True)
    return is_racing or _shuffles(outer) or _shuffles(unwrap_distributed(outer))


def _shuffles(sampler: Iterable[int] | None) -> bool:
    if isinstance(sampler, data.DistributedSampler):
        return sampler.shuffle
    if isinstance(sampler, data.BatchSampler):
        return _shuffles(sampler.sampler)
    is_explicit = type(sampler) in (list, tuple, range) or hasattr(sampler, "__array__")
    if sampler is None or is_explicit or isinstance(sampler, data.SequentialSampler):
        return False
    if isinstance(sampler, _RANDOM_SAMPLERS):
        return True
    if hasattr(sampler, "__next__"):  # looking at it would use it up
        return False
    return any(a > b for a, b in pairwise(_peek(sampler)))


def batch_size_of(loader: data.DataLoader[object]) -> int:
    return loader.batch_size or getattr(_batch_sampler(loader), "batch_size", None) or 32


def training_loader(
    loader: data.DataLoader[object], dataset: data.Subset[object]
) -> data.DataLoader[object]:
    """A shuffling loader over ``dataset`` that batches and reads as ``loader`` does."""
    size = batch_size_of(loader)
    return data.DataLoader(
        dataset,
        batch_size=size,
        shuffle=True,
        drop_last=loader.drop_last and len(dataset) >= size,
        persistent_workers=loader.persistent_workers,
        **_way_of_reading(loader),
    )


def loader_of_batches(
    loader: data.DataLoader[object], batches: Iterable[Sequence[int]], seed: int | None
) -> data.DataLoader[object]:
    """Reads those rows as ``loader`` would. With a ``seed`` it leaves the global one alone."""
    sampler: Any = batches
    options = _way_of_reading(loader) | {"generator": None if seed is None else seeded(seed)}
    return data.DataLoader(loader.dataset, batch_sampler=sampler, **options)


def _way_of_reading(loader: data.DataLoader[object]) -> Record:
    names = ("collate_fn", "pin_memory", "timeout", "multiprocessing_context")
    names_of_workers = ("num_workers", "prefetch_factor", "worker_init_fn")
    return {name: getattr(loader, name) for name in (*names, *names_of_workers)}


def holds_plain_tensors(dataset: object) -> bool:
    while type(dataset) is data.Subset:
        dataset = dataset.dataset
    return type(dataset) in (torch.Tensor, data.TensorDataset, list)


def doubt_of_order(loader: data.DataLoader[object]) -> str | None:
    """Why a test loader's results may not match its dataset's rows, though it does not shuffle."""
    if isinstance(loader.dataset, data.IterableDataset) and loader.num_workers > 1:
        return "Several workers interleave the batches of an IterableDataset, or repeat them"
    return None
