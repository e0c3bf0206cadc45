"""Exact comparisons of test scores with sorted calibration scores."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._base.host import SEARCHABLE, array_view, has_nan, host_array, is_host
from .._base.numerics import (
    comparable,
    comparable_dtype,
    float64_device,
    is_exported,
    is_traced,
    round_toward,
)
from .._base.types import Array
from .blocks import blockwise, broadcast_rows, lookup
from .host_ranks import FoundNaN
from .host_search import Kept, Search

# Below this size, joining the blocks would cost more than whole temporaries do.
_WORTH_BLOCKS = 2**21
_WORTH_NUMPY = 2**13  # without a kept table


def sorted_array(values: Array) -> Array:
    """A copy with each row ascending. NumPy's sort is no quicker on values that are so already."""
    copy = np.array(values, order="C")
    if copy.size < _WORTH_NUMPY or not (copy[..., :-1] <= copy[..., 1:]).all():
        copy.sort()
    return copy


def sorted_values(values: Tensor) -> Tensor:
    """A copy with each row ascending."""
    if (array := host_array(values)) is None:
        return values.sort(dim=-1).values
    return torch.from_numpy(sorted_array(array))


def aligned(reference: Tensor, scores: Tensor, *, up: bool) -> Tensor:
    """``reference`` where and as ``scores`` can be compared with it; see ``round_toward``."""
    dtype = comparable_dtype(scores.dtype)
    if dtype == torch.float64:
        reference = reference.to(float64_device(reference.device))
    return round_toward(reference, dtype, up=up).to(scores.device)


def are_on_host(calibration: Tensor, scores: Tensor) -> bool:
    """Whether the NumPy routes take these unchecked arguments: one calibration, and any scores."""
    if not (is_host(calibration) and is_host(scores)):
        return False
    are_searchable = calibration.dtype in SEARCHABLE and scores.dtype in SEARCHABLE
    return are_searchable and calibration.dim() == 1 and len(calibration) > 0


def host_pair(calibration: Tensor, scores: Tensor) -> tuple[Array, Array]:
    """Tensors that :func:`are_on_host`, as arrays of one dtype."""
    if has_nan(values := array_view(calibration)):
        raise FoundNaN
    if calibration.dtype != scores.dtype:
        values = round_toward(calibration.detach(), scores.dtype, up=False).numpy()
    return values, array_view(scores)


def host_search(
    ordered: Tensor, dtype: torch.dtype, or_equal: bool = False, kept: Kept | None = None
) -> Search:
    """The search of CPU scores of a comparable ``dtype`` in the flat CPU tensor ``ordered``."""
    key = (id(ordered), dtype, or_equal)
    search: Search | None = None if kept is None else kept.get(key)
    if search is None:
        values = round_toward(ordered, dtype, up=or_equal).numpy(force=True)
        if kept is None:
            return Search(values, "right" if or_equal else "left")
        search = Search(values.copy(), "right" if or_equal else "left", is_kept=True)
        kept.put(key, search, ordered)
    return search


def counter(
    ordered: Tensor, scores: Tensor, *, or_equal: bool = False, kept: Kept | None = None
) -> Callable[[Tensor], Tensor]:
    """Return a function that counts the entries of ``ordered`` below each of a block's scores.

    ``scores`` is the whole batch: its size, dtype and device decide the route.
    """
    on_host = ordered.dim() == 1 and is_host(scores) and is_host(ordered)
    if on_host and ordered.numel() and (kept is not None or scores.numel() >= _WORTH_NUMPY):
        search = host_search(ordered, comparable_dtype(scores.dtype), or_equal, kept)
        search.expect(scores.numel())

        def count_on_host(block: Tensor) -> Tensor:
            found = search.find_all(array_view(comparable(block)).reshape(-1))
            return torch.from_numpy(found.reshape(block.shape))

        return count_on_host

    if is_exported() and ordered.dtype == torch.float64 and scores.is_floating_point():
        # ONNX cannot round toward a side, so here the scores are widened instead.
        return lambda block: search_rows(ordered, block.double(), or_equal)
    ordered = aligned(ordered, scores, up=or_equal)
    return lambda block: search_rows(ordered, comparable(block), or_equal)


def search_rows(ordered: Tensor, scores: Tensor, or_equal: bool) -> Tensor:
    """The entries below each score, in its own row of ``ordered``. Both have one dtype."""
    if ordered.dim() > 1:
        ordered, scores = broadcast_rows(ordered, scores)
    if is_exported() and not isinstance(ordered.shape[-1], torch.SymInt):
        return _search_by_halving(ordered, scores, or_equal)
    return torch.searchsorted(ordered.contiguous(), scores.contiguous(), right=or_equal)


def _search_by_halving(ordered: Tensor, scores: Tensor, or_equal: bool) -> Tensor:
    """``searchsorted`` as a fixed number of look-ups, since ONNX has no such operator."""
    passes = torch.le if or_equal else torch.lt
    found, span = torch.zeros_like(scores, dtype=torch.int64), int(ordered.shape[-1])
    while span:  # the position is one of found, ..., found + span
        step = (span + 1) // 2
        found = found + step * passes(lookup(ordered, found + (step - 1)), scores).long()
        span -= step
    return found


def map_scores(
    function: Callable[..., Tensor], ordered: Tensor, scores: Tensor, *others: Tensor | None
) -> Tensor:
    """Run ``function`` in blocks, unless each row has a calibration of its own."""
    if ordered.dim() == 1 and not is_traced() and scores.numel() > _WORTH_BLOCKS:
        return blockwise(function, scores, *others)
    return function(scores, *others)


def count_below(
    ordered: Tensor, scores: Tensor, *, or_equal: bool = False, kept: Kept | None = None
) -> Tensor:
    return map_scores(counter(ordered, scores, or_equal=or_equal, kept=kept), ordered, scores)


def count_at_least(ordered: Tensor, scores: Tensor, kept: Kept | None = None) -> Tensor:
    """One less than each score's rank, and so its index into a table of p-values."""
    return count_below(ordered, scores, kept=kept).neg_().add_(ordered.shape[-1])


def exceeds(scores: Tensor, threshold: Tensor, *, or_equal: bool = False) -> Tensor:
    """``scores > threshold``, exactly. ``threshold`` has shape ``(*, 1)``."""
    threshold = aligned(threshold, scores, up=or_equal)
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
