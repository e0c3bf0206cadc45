"""Exact comparisons of test scores with sorted calibration scores."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.numerics import comparable, comparable_dtype, float64_device, is_traced, round_toward
from .blocks import blockwise, broadcast_rows
from .grid_search import grid_search

# Below this size, joining the blocks would cost more than whole temporaries do.
_WORTH_BLOCKS = 2**21


def _aligned(reference: Tensor, scores: Tensor, *, up: bool) -> Tensor:
    dtype = comparable_dtype(scores.dtype)
    if dtype == torch.float64:
        reference = reference.to(float64_device(reference.device))
    return round_toward(reference, dtype, up=up).to(scores.device)


def counter(
    ordered: Tensor, scores: Tensor, *, or_equal: bool = False
) -> Callable[[Tensor], Tensor]:
    """Return a function that counts the entries of ``ordered`` below each of a block's scores.

    ``scores`` is the whole batch: its size, dtype and device decide the route.
    """
    ordered = _aligned(ordered, scores, up=or_equal)
    fast = None
    if ordered.dim() == 1 and scores.device.type == "cpu" and not is_traced():
        fast = grid_search(ordered, scores, or_equal)

    def count(block: Tensor) -> Tensor:
        block = comparable(block)
        if fast is not None:
            return blockwise(fast, block)
        rows, block = (ordered, block) if ordered.dim() == 1 else broadcast_rows(ordered, block)
        return torch.searchsorted(rows.contiguous(), block.contiguous(), right=or_equal)

    return count


def map_scores(
    function: Callable[..., Tensor], ordered: Tensor, scores: Tensor, *others: Tensor | None
) -> Tensor:
    """Run ``function`` in blocks, unless each row has a calibration of its own."""
    if ordered.dim() == 1 and not is_traced() and scores.numel() > _WORTH_BLOCKS:
        return blockwise(function, scores, *others)
    return function(scores, *others)


def count_below(ordered: Tensor, scores: Tensor, *, or_equal: bool = False) -> Tensor:
    count = counter(ordered, scores, or_equal=or_equal)
    return map_scores(count, ordered, scores).long()


def count_at_least(ordered: Tensor, scores: Tensor) -> Tensor:
    """One less than each score's rank, and so its index into a table of p-values."""
    return count_below(ordered, scores).neg_().add_(ordered.shape[-1])


def exceeds(scores: Tensor, threshold: Tensor, *, or_equal: bool = False) -> Tensor:
    """``scores > threshold``, exactly. ``threshold`` has shape ``(*, 1)``."""
    threshold = _aligned(threshold, scores, up=or_equal)
    compare = torch.ge if or_equal else torch.gt
    if scores.dtype == threshold.dtype:
        return compare(scores, threshold)
    return map_scores(lambda block: compare(comparable(block), threshold), threshold, scores)


def rank_threshold(ordered: Tensor, rank: Tensor) -> Tensor:
    """The value that exactly the scores of at most ``rank`` exceed: infinity for rank 0."""
    n = ordered.shape[-1]
    rank = rank.to(ordered.device).reshape(1)
    value = ordered.index_select(-1, (n - rank).clamp(0, n - 1)).squeeze(-1)
    if not value.is_floating_point():
        value = round_toward(value.to(float64_device(value.device)), torch.float64, up=True)
    return value.masked_fill(rank[0].to(value.device) == 0, torch.inf)
