"""Counting each score's earlier, higher scores without a loop over time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.numerics import uniform
from .blocks import positions, run_starts, unsort
from .p_values import tail_share
from .ranks import count_below


def ranked_after(
    runs: Sequence[Tensor], scores: Tensor, generator: torch.Generator | None
) -> Tensor:
    """:func:`sequential_p_values` after a history that is held as sorted runs."""
    at_least, above = _count_earlier(scores)
    earlier = positions(scores)
    for run in runs:
        size = run.shape[-1]
        at_least = at_least + (size - count_below(run, scores))
        above = above + (size - count_below(run, scores, or_equal=True))
        earlier = earlier + size
    # Time is the first dimension, so that each step gets the same draw however a stream is chunked.
    draws = uniform((scores.shape[-1], *scores.shape[:-1]), scores.device, generator)
    return tail_share(at_least, earlier, 1, above, draws.movedim(0, -1))


def _count_earlier(scores: Tensor) -> tuple[Tensor, Tensor]:
    """How many earlier scores are at least, and above, each score."""
    length = scores.shape[-1]
    if length <= 1 or scores.numel() == 0:
        none = torch.zeros(scores.shape, dtype=torch.int64, device=scores.device)
        return none, none
    descending, order = scores.sort(dim=-1, descending=True, stable=True)
    at_least = _count_smaller_before(order)
    return at_least, at_least - unsort(positions(scores) - run_starts(descending), order)


def _count_smaller_before(order: Tensor) -> Tensor:
    """For each time in the permutation ``order``, count the smaller times that stand before it.

    A stable partition on each bit, from the highest, sorts the permutation. A time whose bit is
    set is larger than all the times in its segment whose bit is clear.
    """
    length = order.shape[-1]
    levels = (length - 1).bit_length()
    padding = torch.arange(length, 2**levels, device=order.device).expand(*order.shape[:-1], -1)
    # The low bits hold the time and the high bits its count, so that one scatter moves both.
    packed = torch.cat([order, padding], -1)
    for level in reversed(range(levels)):
        half = 2**level
        packed = packed.view(-1, 2 * half)
        is_late = (packed >> level).bitwise_and_(1)
        late_so_far = is_late.cumsum(-1)
        early_so_far = positions(packed) + 1 - late_so_far
        packed.addcmul_(is_late, early_so_far, value=2**levels)
        # In place: (half + late_so_far if is_late else early_so_far) - 1.
        target = late_so_far.add_(half).sub_(early_so_far).mul_(is_late).add_(early_so_far).sub_(1)
        packed = unsort(packed, target)
    return packed.view(*order.shape[:-1], -1)[..., :length] >> levels


def merge_sorted(left: Tensor, right: Tensor) -> Tensor:
    """Merge two sorted runs of one dtype and one leading shape."""
    merged = left.new_empty(*left.shape[:-1], left.shape[-1] + right.shape[-1])
    merged.scatter_(-1, positions(left) + count_below(right, left), left)
    return merged.scatter_(-1, positions(right) + count_below(left, right, or_equal=True), right)
