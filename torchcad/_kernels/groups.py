"""Group-conditional (Mondrian) ranks, for all groups in one pass."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import uniform
from .blocks import blockwise, histogram, lookup, positions, unsort
from .host_search import Kept
from .p_values import tail_share
from .ranks import counter, sorted_values


class GroupIndex(NamedTuple):
    """Orders the sorted calibration by group, then by position, as single integers."""

    keys: Tensor  # (n,): code * (n + 1) + position, ascending
    bounds: Tensor  # (groups + 1,): where each group's keys start

    def codes(self) -> Tensor:
        """The group of each sorted calibration score."""
        base = len(self.keys) + 1
        return unsort(self.keys // base, self.keys % base)


def index_groups(sorted_codes: Tensor, n_groups: int) -> GroupIndex:
    keys = sorted_codes * (len(sorted_codes) + 1) + positions(sorted_codes)
    return GroupIndex(sorted_values(keys), histogram(sorted_codes + 1, n_groups + 1).cumsum(0))


def grouped_p_values(
    ordered: Tensor,
    index: GroupIndex,
    scores: Tensor,
    codes: Tensor,
    randomized: bool = False,
    generator: torch.Generator | None = None,
    kept: Kept | None = None,
) -> Tensor:
    """Rank each score among the calibration scores with the same group code."""
    below = counter(ordered, scores, kept=kept)
    not_above = counter(ordered, scores, or_equal=True, kept=kept) if randomized else None
    keys_below = counter(index.keys, codes, kept=kept)
    bounds = index.bounds.to(scores.device)

    def block_p_values(block: Tensor, code: Tensor) -> Tensor:
        first_key = code * (len(ordered) + 1)
        end = lookup(bounds[1:], code)
        size = end - lookup(bounds, code)
        at_least = end - keys_below(first_key + below(block))
        if not_above is None:
            return tail_share(at_least, size)
        above = end - keys_below(first_key + not_above(block))
        return tail_share(at_least, size, 1, above, uniform(block.shape, block.device, generator))

    return blockwise(block_p_values, scores, codes)
