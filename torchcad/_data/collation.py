"""Samples that hold plain lists of numbers, which torch's ``default_collate`` transposes.

Of B lists of d numbers it makes d tensors of length B, and the first would pass for the input.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from .._base.containers import as_tensor, is_number_or_missing
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU
from .batches import Batch, input_key, same_mapping


def _is_number_list(value: object) -> bool:
    """Also a list of such lists, but not a pair such as ``[[0.5, 1.5], label]``."""
    if not (isinstance(value, list) and value):
        return False
    if isinstance(value[0], list):
        return all(map(_is_number_list, value))
    return set(map(type, value)) <= {float, int} or all(map(is_number_or_missing, value))


def _holds_number_list(sample: object) -> bool:
    if isinstance(sample, Mapping):
        return any(map(_holds_number_list, sample.values()))
    if isinstance(sample, list | tuple):
        return _is_number_list(sample) or any(map(_holds_number_list, sample))
    return False


def _with_tensors(sample: Any) -> object:
    if _is_number_list(sample):
        return as_tensor(sample, "a list in a sample")
    if isinstance(sample, Mapping):
        return same_mapping(sample, {key: _with_tensors(sample[key]) for key in sample})
    if isinstance(sample, list | tuple):
        return getattr(sample, "_make", type(sample))([_with_tensors(part) for part in sample])
    return sample


def collate_samples(samples: Sequence[Any]) -> Batch:
    """As ``default_collate``, but a list of numbers counts as a tensor."""
    if not _holds_number_list(samples[0]):
        return default_collate(list(samples))
    converted = [_with_tensors(sample) for sample in samples]
    try:
        return default_collate(converted)
    except RuntimeError as error:
        raise ValueError(
            f"the samples hold lists, and cannot be joined into a batch ({error}). If their "
            "lengths differ, pass a DataLoader with a collate_fn that pads them."
        ) from error


def _is_spread(value: object) -> bool:
    """Whether ``default_collate`` may have made this of lists of numbers."""
    if not (isinstance(value, list) and value):
        return False
    return all(x.dim() == 1 if isinstance(x, Tensor) else _is_spread(x) for x in value)


def _input_is_spread(batch: Batch) -> bool:
    """A list beside the input, such as an image's size, does no harm."""
    if isinstance(batch, Mapping):
        spread = {key: torch.empty(0, 0, device=CPU) for key in batch if _is_spread(batch[key])}
        return bool(spread) and input_key({**batch, **spread}) in (None, *spread)
    if isinstance(batch, list | tuple) and batch:
        return _is_spread(batch) or _input_is_spread(batch[0])
    return False


def check_not_transposed(batch: Batch, loader: DataLoader[object] | None) -> Batch:
    if loader is None or loader.collate_fn is not default_collate or not _input_is_spread(batch):
        return batch
    # Pairs of a number and a label give such a batch too, and only a sample tells them apart.
    # None is taken from a stream, which might not give it again, so there two count as a pair.
    if isinstance(loader.dataset, IterableDataset):
        if isinstance(batch, list) and len(batch) == 2 and isinstance(batch[0], Tensor):
            return batch
    else:
        with BorrowedGenerators(0, CPU):
            if not _holds_number_list(loader.dataset[0]):
                return batch
    raise ValueError(
        "the loader gives a list of tensors, one for each feature, in place of one tensor with a "
        "row for each sample. A DataLoader does that to samples that hold Python lists. Pass the "
        'dataset without a loader, or make it give tensors, as with_format("torch") does for a '
        "Hugging Face dataset."
    )
