"""The four alarm statistics of a betting path, in log space.

Each follows ``x[t] = factor[t] * combine(x[t-1], stake[t])``. The martingale adds no stake, the
restarted martingale adds ``1 / (t (t + 1))``, Shiryaev-Roberts adds 1, and CUSUM takes the larger
of itself and 1. Each is carried at its own scale, so a long calm costs the others no precision.
"""

import math
from array import array
from collections.abc import Sequence
from typing import TypeVar, get_args

import torch
from torch import Tensor

from .._base.types import Alarm
from .blocks import positions, running_max

ALARMS: tuple[Alarm, ...] = get_args(Alarm)
INITIAL_CARRY = (0.0, -math.inf, -math.inf, -math.inf)
_LEAST_LOG_BET = -745.0  # a factor of 0 would leave the restarting statistics undefined

Log = TypeVar("Log", float, Tensor)


def log_sum(left: Log, right: Log) -> Log:
    """The log of a sum, from the logs of its terms. At most one float may be ``-inf``."""
    if isinstance(right, Tensor):
        return torch.logaddexp(left, right)
    return max(left, right) + math.log1p(math.exp(-abs(left - right)))


def _log_add(carried: Log, stakes: Log) -> Log:
    """The log of ``carried`` plus the stakes so far. A float is a single stake."""
    return log_sum(carried, stakes.logcumsumexp(-1) if isinstance(stakes, Tensor) else stakes)


def _largest(carried: Log, stakes: Log) -> Log:
    if isinstance(stakes, Tensor):
        return torch.maximum(carried, running_max(stakes))
    return max(carried, stakes)


def _recur(carry: Sequence[Log], path: Log, discount: Log, log_share: Log) -> list[Log]:
    """The recurrences. ``discount`` is the present worth of a unit staked before each step."""
    martingale, restarted, cusum, shiryaev_roberts = carry
    return [
        path + martingale,
        path + _log_add(restarted, discount + log_share),
        path + _largest(cusum, discount),
        path + _log_add(shiryaev_roberts, discount),
    ]


def advance_statistics(log_bets: Tensor, carry: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """Continue from ``step`` steps and their ``carry``, shape ``(*streams, 4)``.

    Returns the statistics in the order of ``ALARMS``, shape ``(4, *streams, T)``, and the new
    carry. The carry leaves out the restarted martingale's capital that is not staked yet.
    """
    log_time = positions(log_bets.new_empty(log_bets.shape[-1] + 1)).add_(step + 1).double().log_()
    log_bets = log_bets.clamp(min=_LEAST_LOG_BET)
    path, log_share = log_bets.cumsum(-1), -log_time[:-1] - log_time[1:]
    statistics = torch.stack(_recur(carry.split(1, -1), path, log_bets - path, log_share))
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
    carry = _recur(carry, max(log_bet, _LEAST_LOG_BET), 0.0, -math.log((step + 1) * (step + 2)))
    return [carry[0], log_sum(carry[1], _log_unstaked(step + 1)), *carry[2:]], carry


def from_floats(values: Sequence[float]) -> Tensor:
    """A float64 tensor of one or more values, in a third of the time of ``torch.tensor``."""
    return torch.frombuffer(array("d", values), dtype=torch.float64)
