"""Betting rules: the log of the factor by which each p-value multiplies the capital.

p-values have shape ``(*streams, T)`` and are positive float64. Each rule also has a form for
one step of one stream on plain floats, where tensor calls would dominate; they share the formula.
"""

import math
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .._kernels.blocks import block_size, histogram, positions, run_starts, unsort

Value = TypeVar("Value", float, Tensor)
Step = tuple[float, list[float]]  # the log of the factor, and the memory after the step


def _log(values: Value) -> Value:
    return values.log() if isinstance(values, Tensor) else math.log(values)


def power_coefficients(epsilon: float) -> tuple[float, float]:
    """A power martingale's log capital is linear in the number of steps and their sum of log p."""
    return math.log(epsilon), epsilon - 1


def power_bets(p_values: Value, epsilon: float) -> Value:
    per_step, per_log_p = power_coefficients(epsilon)
    bets = _log(p_values)
    bets *= per_log_p
    bets += per_step
    return bets


def power_mixture_bets(
    p_values: Tensor, coefficients: Tensor, memory: Tensor
) -> tuple[Tensor, Tensor]:
    """``memory`` holds the steps so far and their sum of log p; ``coefficients`` is ``(2, K)``."""
    increments = torch.constant_pad_nd(p_values.log().unsqueeze(-1), (1, 0), 1.0)
    totals = torch.cat([memory.unsqueeze(-2), increments], -2).cumsum_(-2)
    rows = max(2 * block_size(p_values.device) // coefficients.shape[1], 2)
    if totals.numel() <= 2 * rows:
        return _log_total_capital(totals, coefficients).diff(), totals.select(-2, -1)
    path = totals.new_empty(totals.shape[:-1])
    for block, part in zip(totals.view(-1, 2).split(rows), path.view(-1).split(rows), strict=True):
        part.copy_(_log_total_capital(block, coefficients))
    return path.diff(), totals.select(-2, -1)


def power_mixture_step(p: float, coefficients: Array, memory: list[float]) -> Step:
    totals = [memory[0] + 1, memory[1] + math.log(p)]
    before, after = np.logaddexp.reduce(np.dot((memory, totals), coefficients), 1).tolist()
    return after - before, totals


def _log_total_capital(totals: Tensor, coefficients: Tensor) -> Tensor:
    capital = totals @ coefficients
    top = capital.amax(-1, keepdim=True)
    # logsumexp, with a floor because exp is slow when it underflows. exp(-100) changes no sum.
    return capital.sub_(top).clamp_min_(-100.0).exp_().sum(-1).log_().add_(top.squeeze(-1))


def jumper_bets(p_values: Tensor, jump: float, shares: Tensor) -> tuple[Tensor, Tensor]:
    """``shares`` is the capital's split over the slopes -1, 0 and 1, shape ``(*streams, 3)``."""
    slopes = torch.arange(-1, 2, device=p_values.device).view(3, *[1] * p_values.dim())
    payoffs = _payoff(slopes, p_values)
    before = shares.movedim(-1, 0)[..., None]
    if p_values.shape[-1] > 1:
        identity = torch.eye(3, dtype=p_values.dtype, device=p_values.device)
        jumps = _after_jump(identity, jump).view(3, 3, *[1] * p_values.dim())
        before = _states_before(payoffs[:, None] * jumps, before)
    after = _after_jump(before, jump).mul_(payoffs)
    factors = after.sum(0)
    return factors.log(), (after[..., -1] / factors[..., -1]).movedim(0, -1)


def jumper_step(p: float, jump: float, shares: list[float]) -> Step:
    after = [_after_jump(shares[slope + 1], jump) * _payoff(slope, p) for slope in (-1, 0, 1)]
    factor = after[0] + after[1] + after[2]
    return math.log(factor), [share / factor for share in after]


def _payoff(slopes: Value, p_values: Value) -> Value:
    return 1 + slopes * (p_values - 0.5)


def _after_jump(shares: Value, jump: float) -> Value:
    after = shares * (1 - jump)
    after += jump / 3
    return after


def _normalised_product(matrices: Tensor, columns: Tensor) -> Tensor:
    """Multiply ``(3, 3, ...)`` by ``(3, k, ...)``, then rescale to a sum of 1."""
    product = matrices[:, 0, None] * columns[0]
    product.addcmul_(matrices[:, 1, None], columns[1]).addcmul_(matrices[:, 2, None], columns[2])
    return product.div_(product.sum((0, 1)))


def _states_before(matrices: Tensor, start: Tensor) -> Tensor:
    """The shares before each step, by a scan over pairs of steps: log T levels, O(T) work."""
    length = matrices.shape[-1]
    if length == 1:
        return start
    if length % 2:
        matrices = torch.cat([matrices, matrices[..., -1:]], -1)
    first, second = matrices[..., 0::2].contiguous(), matrices[..., 1::2].contiguous()
    before_first = _states_before(_normalised_product(second, first), start)
    before_second = _normalised_product(first, before_first[:, None])[:, 0]
    return torch.stack([before_first, before_second], -1).flatten(-2)[..., :length]


def plugin_bets(p_values: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """``counts`` is the histogram of earlier p-values, shape ``(*streams, bins)``."""
    n_bins = counts.shape[-1]
    bins = (p_values * n_bins).long().clamp_(max=n_bins - 1)
    in_bin = counts.gather(-1, bins)
    seen = counts.sum(-1, keepdim=True)
    if p_values.shape[-1] > 1:  # each step also counts the earlier steps of this call
        ordered, order = bins.sort(dim=-1, stable=True)
        in_bin = in_bin + unsort(positions(bins) - run_starts(ordered), order)
        seen = seen + positions(bins)
    return _histogram_bets(in_bin, seen, n_bins), counts + histogram(bins, n_bins)


def plugin_step(p: float, counts: list[float]) -> Step:
    n_bins = len(counts)
    index = min(int(p * n_bins), n_bins - 1)
    after = counts.copy()
    after[index] += 1
    return _histogram_bets(counts[index], sum(counts), n_bins), after


def _histogram_bets(in_bin: Value, seen: Value, n_bins: int) -> Value:
    return _log((in_bin + 1) / (seen + n_bins)) + math.log(n_bins)
