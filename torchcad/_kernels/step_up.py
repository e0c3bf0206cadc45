"""The step-up rule under every selection procedure.

The CPU filters and counts. Elsewhere a filter would wait for the host, and a histogram's atomic
additions would pile up on the few bins that most points share, so there the rule sorts.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._base.host import array_view, host_array, is_host
from .._base.numerics import (
    comparable,
    comparable_dtype,
    has_float64,
    is_traced,
    rounding_allowance,
    size_as_float,
    to_float64,
    unrounded,
    widest_float,
)
from .blocks import block_size, histogram, lookup, positions
from .host_ranks import HostRanks, count_positions, step_up_array
from .host_search import Kept, Search
from .ranks import aligned, count_at_least, exceeds, host_pair, host_search, rank_threshold

_EULER_GAMMA = 0.5772156649015329
NEVER = 2**62  # a number of discoveries that no batch reaches


def required_discoveries(p_values: Tensor, level: float | Tensor, m: int) -> Tensor:
    """The smallest ``k`` with ``p <= level * k / m``; huge for NaN. ``level`` has its slack."""
    device = p_values.device
    factor = size_as_float(m, device) / unrounded(
        level * rounding_allowance(p_values.dtype), device
    )
    needs = (p_values.to(widest_float(device)) * factor).ceil_()
    return needs.masked_fill_(~(needs < NEVER), NEVER).long()


def self_consistent(needs: Tensor) -> Tensor:
    """Select every ``need <= k``, for the largest ``k`` at which that selects ``k`` or more."""
    size = needs.shape[-1]
    if size == 0:
        return needs > 0
    if is_host(needs):
        counts = histogram(needs.clamp(0, size + 1), size + 2).cumsum_(-1)
        k = positions(counts)
        return needs <= (k * (counts >= k)).amax(-1, keepdim=True)
    k = torch.arange(1, size + 1, device=needs.device)
    return needs <= torch.where(needs.sort(dim=-1).values <= k, k, 0).amax(-1, keepdim=True)


def step_up(p_values: Tensor, level: float | Tensor) -> Tensor:
    """Benjamini-Hochberg at any positive ``level``: a number, or one for each row."""
    m = p_values.shape[-1]
    if p_values.dim() == 1 and (array := host_array(p_values)) is not None and m:
        factor = m / (float(level) * rounding_allowance(p_values.dtype))
        return torch.from_numpy(step_up_array(array, factor))
    return self_consistent(required_discoveries(p_values, level, m))


def step_up_ranks(at_least: Tensor, table: Tensor, level: float | Tensor) -> Tensor:
    """:func:`step_up` on ``table[at_least]``, decided in float64 on any device."""
    if has_float64(at_least.device):
        return step_up(lookup(table.to(at_least.device), at_least), level)
    needs = required_discoveries(table, level, at_least.shape[-1])
    return self_consistent(lookup(needs.to(at_least.device), at_least))


def rank_counts(ordered: Tensor, scores: Tensor, n_ranks: int, kept: Kept | None = None) -> Tensor:
    """How many of the flat ``scores`` have each of the ranks ``1, ..., n_ranks``."""
    lowest = len(ordered) + 1 - n_ranks
    if is_host(scores):
        search = host_search(ordered.cpu(), comparable_dtype(scores.dtype), kept=kept)
        flat = array_view(comparable(scores))
        return torch.from_numpy(count_positions(search, flat, lowest, len(flat))[::-1].copy())
    # The calibration is searched in the sorted scores: that counts ranks without an atomic.
    falling = aligned(ordered[-n_ranks:], scores, up=False).flip(0)
    not_above = torch.zeros(len(falling), dtype=torch.int64, device=scores.device)
    for block in scores.split(block_size(scores.device)):
        not_above += torch.searchsorted(comparable(block).sort().values, falling, right=True)
    edges = [not_above.new_full((1,), len(scores)), not_above, not_above.new_zeros(1)]
    return torch.cat(edges).diff().neg_()[:n_ranks]


def last_selected_rank(counts: Tensor, table: Tensor, level: float | Tensor, m: int) -> Tensor:
    """The highest rank that BH on ``m`` points selects, or 0, from the first ranks' counts."""
    needs = required_discoveries(table[: len(counts)], level, m).to(counts.device)
    passes = (counts.cumsum(0) >= needs) & (counts > 0)
    return ((positions(counts) + 1) * passes).max()


def select_by_rank(
    ordered: Tensor, scores: Tensor, table: Tensor, level: float | Tensor, kept: Kept | None = None
) -> Tensor:
    """BH on the p-values ``table[rank - 1]``, in bounded memory for one large, flat batch."""
    is_flat = ordered.dim() == 1 and scores.dim() == 1
    if is_traced() or not is_flat or len(scores) <= block_size(scores.device):
        return step_up_ranks(count_at_least(ordered, scores, kept), table, level)
    counts = rank_counts(ordered, scores, len(ordered), kept)
    return flag_up_to(ordered, scores, last_selected_rank(counts, table, level, len(scores)))


def select_on_host(calibration: Tensor, scores: Tensor, level: float) -> Tensor:
    """Classical BH on a flat batch. Only the calibration's top is sorted."""
    (values, flat), n = host_pair(calibration, scores), len(calibration)
    # The scores below these all get the next rank, whose p-value is above the level already.
    size = min(int(level * (n + 1)) + 2, n)
    top = np.sort(np.partition(values, n - size)[n - size :])
    ranks = HostRanks(Search(top), np.arange(1, size + 2) / (n + 1))
    return torch.from_numpy(ranks.select(flat, level))


def flag_up_to(ordered: Tensor, scores: Tensor, rank: Tensor) -> Tensor:
    """Mark the scores whose rank is at most ``rank``, which is at most ``n``."""
    if ordered.is_floating_point():
        return exceeds(scores, rank_threshold(ordered, rank).reshape(1))
    # An integer threshold cannot be infinite, and a float one would round.
    position = (len(ordered) - rank.clamp(min=1)).to(ordered.device).reshape(1)
    return exceeds(scores, ordered[position]).logical_and_(rank.to(scores.device) > 0)


def without_nans(scores: Tensor, validate: bool) -> Tensor:
    """Make unchecked NaN scores the least anomalous, so that they are never selected."""
    if (validate and not is_traced()) or not scores.is_floating_point():
        return scores
    return scores.masked_fill(scores.isnan(), -math.inf)


def harmonic_number(m: int) -> float:
    if m < 100:
        return math.fsum(1 / k for k in range(1, max(m, 1) + 1))
    # The next term of the series is below 1e-18.
    square = 1 / m**2
    series = 1 / (2 * m) - square * (1 / 12 - square * (1 / 120 - square / 252))
    return math.log(m) + _EULER_GAMMA + series


def dependent_level(level: float, values: Tensor) -> float | Tensor:
    """The level at which BH on the rows of ``values`` is Benjamini-Yekutieli."""
    if not is_traced():
        return level / harmonic_number(values.shape[-1])
    # A graph's batch size is not known yet.
    harmonic = (to_float64(positions(values)) + 1).reciprocal().sum().clamp(min=1)
    return unrounded(level, harmonic.device) / harmonic


def storey_rank(n: int) -> int:
    """The rank whose p-value is Storey's lambda."""
    return (n + 2) // 2


def storey_factor(level: float, n: int) -> float:
    """``m / (1 + the number of large p-values)`` times this is the adapted level."""
    return level * (1 - storey_rank(n) / (n + 1))


def storey_level(is_large: Tensor, level: float, n: int) -> Tensor:
    """``level`` over the estimated share of normal points: shape ``(*, 1)``, float64."""
    large = to_float64(is_large.sum(-1, keepdim=True))
    m = size_as_float(is_large.shape[-1], large.device)
    return m / (1 + large) * unrounded(storey_factor(level, n), large.device)
