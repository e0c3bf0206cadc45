"""The four alarm statistics of a betting path, in log space.

Each follows ``x[t] = factor[t] * combine(x[t-1], stake[t])``. The martingale adds no stake, the
restarted martingale adds ``1 / (t (t + 1))``, Shiryaev-Roberts adds 1, and CUSUM takes the larger
of itself and 1. The state between calls, the ``carry``, holds each statistic separately. So the
others lose no precision when the martingale becomes tiny during a long period without change.
"""

import math
from array import array
from collections.abc import Sequence
from typing import TypeVar, get_args

import torch
from torch import Tensor

from .._base.types import Alarm
from .._kernels.blocks import positions, running_max

ALARMS: tuple[Alarm, ...] = get_args(Alarm)
INITIAL_CARRY = (0.0, -math.inf, -math.inf, -math.inf)
# The log of the smallest float64. A factor of 0 would leave the restarting statistics undefined.
_MIN_LOG_BET = -745.0

Log = TypeVar("Log", float, Tensor)


def log_sum(left: Log, right: Log) -> Log:
    """The log of a sum, from the logs of its terms. At most one float may be ``-inf``."""
    if isinstance(right, Tensor):
        return torch.logaddexp(left, right)
    return max(left, right) + math.log1p(math.exp(-abs(left - right)))


def _running_log_sum(carried: Log, stakes: Log) -> Log:
    """The log of ``carried`` plus the stakes so far. A float is a single stake."""
    return log_sum(carried, stakes.logcumsumexp(-1) if isinstance(stakes, Tensor) else stakes)


def _running_largest(carried: Log, stakes: Log) -> Log:
    if isinstance(stakes, Tensor):
        return torch.maximum(carried, running_max(stakes))
    return max(carried, stakes)


def _solve_recurrences(carry: Sequence[Log], path: Log, discount: Log, log_share: Log) -> list[Log]:
    """Solve the four recurrences in closed form. All arguments are logs.

    ``path`` is the product of the factors up to each step, and ``discount`` is 1 over the product
    before that step. ``log_share`` is the restarted martingale's stake.
    """
    martingale, restarted, cusum, shiryaev_roberts = carry
    return [
        path + martingale,
        path + _running_log_sum(restarted, discount + log_share),
        path + _running_largest(cusum, discount),
        path + _running_log_sum(shiryaev_roberts, discount),
    ]


def advance_statistics(log_bets: Tensor, carry: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """Continue from ``step`` steps and their ``carry``, shape ``(*streams, 4)``.

    Returns the statistics in the order of ``ALARMS``, shape ``(4, *streams, T)``, and the new
    carry. The carry leaves out the restarted martingale's capital that is not staked yet.
    """
    log_time = positions(log_bets.new_empty(log_bets.shape[-1] + 1)).add_(step + 1).double().log_()
    log_bets = log_bets.clamp(min=_MIN_LOG_BET)
    path = log_bets.cumsum(-1)
    log_share = -log_time[:-1] - log_time[1:]
    statistics = torch.stack(
        _solve_recurrences(carry.split(1, -1), path, log_bets - path, log_share)
    )
    carry = statistics[..., -1].movedim(0, -1).clone()
    statistics[1] = torch.logaddexp(statistics[1], -log_time[1:])
    return statistics, carry


def carried_statistics(carry: Tensor, step: int) -> Tensor:
    """The statistics after ``step`` steps, shape ``(4, *streams)``, from their carry."""
    statistics = carry.movedim(-1, 0).clone()
    statistics[1] = torch.logaddexp(statistics[1], statistics.new_full((), _log_unstaked(step)))
    return statistics


def _log_unstaked(step: int) -> float:
    return -math.log(step + 1)


def step_statistics(
    log_bet: float, carry: list[float], step: int
) -> tuple[list[float], list[float]]:
    """:func:`advance_statistics` for one step of one stream, where tensor calls would dominate."""
    log_share = -math.log((step + 1) * (step + 2))
    carry = _solve_recurrences(carry, max(log_bet, _MIN_LOG_BET), 0.0, log_share)
    statistics = carry.copy()
    statistics[1] = log_sum(carry[1], _log_unstaked(step + 1))
    return statistics, carry


def from_floats(values: Sequence[float]) -> Tensor:
    """A float64 tensor of one or more values, in a third of the time of ``torch.tensor``."""
    return torch.frombuffer(array("d", values), dtype=torch.float64)
