"""The step-up rule under every selection procedure, without a sort."""

import math

import torch
from torch import Tensor

from .._base.numerics import has_float64, rounding_allowance, to_float64, widest_float
from .blocks import block_size, histogram, lookup, positions
from .ranks import count_at_least, counter, exceeds, rank_threshold

_EULER_GAMMA = 0.5772156649015329


def required_discoveries(p_values: Tensor, level: float | Tensor, m: int) -> Tensor:
    """The smallest ``k`` with ``p <= level * k / m``, or ``m + 1``. ``level`` has its slack."""
    factor = m / (level * rounding_allowance(p_values.dtype))
    needs = (p_values.to(widest_float(p_values.device)) * factor).ceil_()
    beyond = 2.0 * m + 2  # m + 1 itself may round down to m in float32
    return needs.nan_to_num_(nan=beyond).clamp_(max=beyond).long().clamp_(max=m + 1)


def self_consistent(needs: Tensor) -> Tensor:
    """Select every ``need <= k``, for the largest ``k`` at which that selects ``k`` or more."""
    size = needs.shape[-1]
    counts = histogram(needs.clamp(max=size + 1), size + 2).cumsum_(-1)
    k = positions(counts)
    return needs <= (k * (counts >= k)).amax(-1, keepdim=True)


def step_up(p_values: Tensor, level: float | Tensor) -> Tensor:
    """Benjamini-Hochberg at any positive ``level``: a number, or one for each row."""
    m = p_values.shape[-1]
    if p_values.dim() > 1:
        return self_consistent(required_discoveries(p_values, level, m))
    candidates = p_values[p_values <= level * rounding_allowance(p_values.dtype)]
    if len(candidates) == 0:
        return torch.zeros_like(p_values, dtype=torch.bool)
    selected = self_consistent(required_discoveries(candidates, level, m))
    return p_values <= candidates.masked_fill_(~selected, -1).max()


def step_up_ranks(at_least: Tensor, table: Tensor, level: float | Tensor) -> Tensor:
    """:func:`step_up` on ``table[at_least]``, decided in float64 on any device."""
    if has_float64(at_least.device):
        return step_up(lookup(table.to(at_least.device), at_least), level)
    needs = required_discoveries(table, level, at_least.shape[-1])
    return self_consistent(lookup(needs.to(at_least.device), at_least))


def rank_counts(ordered: Tensor, scores: Tensor, n_ranks: int) -> Tensor:
    """How many of the flat ``scores`` have each of the ranks ``1, ..., n_ranks``."""
    n = len(ordered)
    top = ordered[-n_ranks:]
    below = counter(top, scores)
    counts = torch.zeros(len(top) + 1, dtype=torch.int64, device=scores.device)
    one = counts.new_ones(1)
    # Filtering saves most of the CPU's work, but would cost an accelerator a sync a block.
    prefilter = scores.device.type == "cpu" and 2 * n_ranks <= n
    for block in scores.split(block_size(scores.device)):
        candidates = block[exceeds(block, top[:1])] if prefilter else block
        counts.scatter_add_(0, below(candidates).long(), one.expand(len(candidates)))
    return counts.flip(0)[:n_ranks]


def last_selected_rank(counts: Tensor, table: Tensor, level: float, m: int) -> Tensor:
    """The highest rank that BH on ``m`` points selects, or 0, from the first ranks' counts."""
    needs = required_discoveries(table[: len(counts)], level, m).to(counts.device)
    passes = (counts.cumsum(0) >= needs) & (counts > 0)
    return ((positions(counts) + 1) * passes).max()


def select_by_rank(ordered: Tensor, scores: Tensor, table: Tensor, level: float) -> Tensor:
    """BH on the p-values ``table[rank - 1]``, which are never formed for one flat batch."""
    if ordered.dim() > 1 or scores.dim() > 1:
        return step_up_ranks(count_at_least(ordered, scores), table, level)
    n_ranks = max(int((table <= level).sum()), 1)
    # BH selects no more than these candidates, which rules most of their ranks out in turn.
    n_candidates = int(exceeds(scores, ordered[-n_ranks:][:1]).count_nonzero())
    needs = required_discoveries(table[:n_ranks], level, len(scores))
    n_ranks = max(int((needs <= n_candidates).sum()), 1)
    counts = rank_counts(ordered, scores, n_ranks)
    return flag_up_to(ordered, scores, last_selected_rank(counts, table, level, len(scores)))


def flag_up_to(ordered: Tensor, scores: Tensor, rank: Tensor) -> Tensor:
    """Mark the scores whose rank is at most ``rank``, which is at most ``n``."""
    if ordered.is_floating_point():
        return exceeds(scores, rank_threshold(ordered, rank).reshape(1))
    # An integer threshold cannot be infinite, and a float one would round.
    position = (len(ordered) - rank.clamp(min=1)).to(ordered.device).reshape(1)
    return exceeds(scores, ordered[position]).logical_and_(rank.to(scores.device) > 0)


def without_nans(scores: Tensor) -> Tensor:
    """Make unchecked NaN scores the least anomalous, so that they are never selected."""
    return scores.nan_to_num(nan=-math.inf, posinf=math.inf, neginf=-math.inf)


def harmonic_number(m: int) -> float:
    m_plus_one = torch.tensor(max(m, 1) + 1, dtype=torch.float64)
    return max(float(m_plus_one.digamma()) + _EULER_GAMMA, 1.0)


def storey_rank(n: int) -> int:
    """The rank whose p-value is Storey's lambda."""
    return (n + 2) // 2


def storey_level(is_large: Tensor, level: float, n: int) -> Tensor:
    """``level`` over the estimated share of normal points: shape ``(*, 1)``, float64."""
    large = to_float64(is_large.sum(-1, keepdim=True))
    return level * max(is_large.shape[-1], 1) * (1 - storey_rank(n) / (n + 1)) / (1 + large)
