"""The four alarm statistics of a betting path, in log space.

Each follows ``x[t] = factor[t] * combine(x[t-1], stake[t])``. The martingale adds no stake, the
restart mixture adds ``1 / (t (t + 1))``, Shiryaev-Roberts adds 1, and CUSUM takes the larger of
itself and 1. Each is carried at its own scale, so a long calm costs the others no precision.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

ALARMS = ("ville", "restarted_ville", "cusum", "shiryaev_roberts")
INITIAL_CARRY = (0.0, -math.inf, -math.inf, -math.inf)
_LEAST_LOG_BET = -745.0  # a factor of 0 would leave the restarting statistics undefined


def advance_statistics(log_bets: Tensor, carry: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """Continue from ``step`` steps and their ``carry``, shape ``(*streams, 4)``.

    Returns the statistics in the order of ``ALARMS``, shape ``(4, *streams, T)``, and the new
    carry. The carry leaves out the restart mixture's capital that is not staked yet.
    """
    length = log_bets.shape[-1]
    martingale, restarted, cusum, shiryaev_roberts = carry.split(1, -1)
    log_time = torch.arange(
        step + 1, step + length + 2, dtype=log_bets.dtype, device=log_bets.device
    ).log_()
    log_next_time = log_time[1:]
    log_bets = log_bets.clamp(min=_LEAST_LOG_BET)
    path = log_bets.cumsum(-1)
    # What a unit staked just before each step was worth at the start of this call.
    discount = log_bets - path
    stakes = discount - log_time[:-1] - log_next_time
    statistics = torch.stack(
        [
            martingale.expand_as(path),
            torch.logaddexp(restarted, stakes.logcumsumexp(-1)),
            torch.maximum(cusum, discount.cummax(-1).values),
            torch.logaddexp(shiryaev_roberts, discount.logcumsumexp(-1)),
        ]
    ).add_(path)
    carry = statistics[..., -1].movedim(0, -1).clone()
    statistics[1] = torch.logaddexp(statistics[1], -log_next_time)
    return statistics, carry


def step_statistics(
    log_bet: float, carry: list[float], step: int
) -> tuple[list[float], list[float]]:
    """:func:`advance_statistics` for one step of one stream, where tensor calls would dominate."""
    martingale, restarted, cusum, shiryaev_roberts = carry
    stake = -math.log((step + 1) * (step + 2))
    combined = (
        martingale,
        _log_add(restarted, stake),
        max(cusum, 0),
        _log_add(shiryaev_roberts, 0),
    )
    carry = [value + max(log_bet, _LEAST_LOG_BET) for value in combined]
    return [carry[0], _log_add(carry[1], -math.log(step + 2)), *carry[2:]], carry


def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))
