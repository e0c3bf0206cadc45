"""The betting rules."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from .._base.checks import check_number, check_probability
from .._base.containers import as_tensor
from .._base.limits import MAX_BINS, MAX_EPSILONS, check_size
from .._base.numerics import CPU
from .._base.types import Numbers, Record
from . import _betting as betting
from ._alarms import Log, log_sum
from ._base import BettingMartingale, FloatStep, Martingale
from ._results import AlarmConfig


class PowerMartingale(BettingMartingale):
    r"""Bets :math:`\varepsilon p^{\varepsilon - 1}`. A smaller ``epsilon`` stakes more on small p.

    Example:
        >>> martingale = PowerMartingale(0.5, AlarmConfig(ville_threshold=20))
        >>> martingale.update_many(torch.tensor([0.01, 0.01, 0.9])).first_alarm("ville")
        tensor(1)
    """

    def __init__(self, epsilon: float = 0.5, alarm_config: AlarmConfig | None = None) -> None:
        super().__init__(alarm_config)
        self.epsilon = check_probability(epsilon, "epsilon", allow_one=True)

    def _arguments(self) -> Record:
        return {"epsilon": self.epsilon}

    def log_bets(self, p_values: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return betting.power_bets(p_values, self.epsilon), memory

    def _log_bet(self, p: float, memory: list[float]) -> betting.Step:
        return betting.power_bets(p, self.epsilon), memory


class SimpleMixtureMartingale(BettingMartingale):
    """The mean of power martingales, by default over 100 ``epsilons`` from 0.01 to 1.

    During a long period without change, its capital moves to the epsilons near 1, which bet the
    least. So it is slow to detect a late change.
    """

    def __init__(
        self, epsilons: Numbers | None = None, alarm_config: AlarmConfig | None = None
    ) -> None:
        super().__init__(alarm_config)
        if epsilons is None:
            epsilons = torch.linspace(0.01, 1, 100, dtype=torch.float64, device=CPU)
        grid = as_tensor(epsilons, "epsilons")
        if grid.dim() != 1 or len(grid) == 0:
            raise ValueError(f"epsilons must be a non-empty list, got shape {tuple(grid.shape)}")
        check_size(len(grid), "the number of epsilons", MAX_EPSILONS)
        self.epsilons = [check_probability(x, "epsilons", allow_one=True) for x in grid.tolist()]
        rows = [betting.power_coefficients(epsilon) for epsilon in self.epsilons]
        self._coefficients = torch.tensor(rows, dtype=torch.float64, device=CPU).T.contiguous()

    def _arguments(self) -> Record:
        return {"epsilons": [round(epsilon, 12) for epsilon in self.epsilons]}

    def initial_memory(self) -> list[float]:
        return [0.0, 0.0]

    def log_bets(self, p_values: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return betting.power_mixture_bets(p_values, self._coefficients.to(p_values.device), memory)

    def _log_bet(self, p: float, memory: list[float]) -> betting.Step:
        return betting.power_mixture_step(p, self._coefficients.numpy(), memory)


class SimpleJumperMartingale(BettingMartingale):
    """Splits its capital between bets on small, on large and on uniform p-values.

    At each step, the share ``jump`` of the capital is redistributed evenly among the three. It
    loses little while nothing changes, and detects a drift of the p-values in either direction.
    """

    def __init__(self, jump: float = 0.01, alarm_config: AlarmConfig | None = None) -> None:
        super().__init__(alarm_config)
        self.jump = check_probability(jump, "jump", allow_one=True)

    def _arguments(self) -> Record:
        return {"jump": self.jump}

    def initial_memory(self) -> list[float]:
        return [1 / 3] * 3

    def log_bets(self, p_values: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return betting.jumper_bets(p_values, self.jump, memory)

    def _log_bet(self, p: float, memory: list[float]) -> betting.Step:
        return betting.jumper_step(p, self.jump, memory)


class PluginMartingale(BettingMartingale):
    """Bets the histogram of all earlier p-values, so it learns any shape but forgets nothing.

    Args:
        bins: The number of bins, of equal width.
    """

    def __init__(self, bins: int = 10, alarm_config: AlarmConfig | None = None) -> None:
        super().__init__(alarm_config)
        self.bins = check_size(bins, "bins", MAX_BINS)

    def _arguments(self) -> Record:
        return {"bins": self.bins}

    def initial_memory(self) -> list[float]:
        return [0.0] * self.bins

    def log_bets(self, p_values: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return betting.plugin_bets(p_values, memory)

    def _log_bet(self, p: float, memory: list[float]) -> betting.Step:
        return betting.plugin_step(p, memory)


class MixtureMartingale(Martingale):
    """Averages each statistic over ``martingales``, whose own state and alarms it leaves alone.

    Args:
        martingales: The members. Each starts afresh in the mixture.
        weights: Their non-negative shares; equal by default.
        alarm_config: The thresholds for the averages.
    """

    def __init__(
        self,
        martingales: Sequence[Martingale],
        weights: Iterable[float] | None = None,
        alarm_config: AlarmConfig | None = None,
    ) -> None:
        super().__init__(alarm_config)
        self.martingales = tuple(martingales)
        if not self.martingales or not all(isinstance(x, Martingale) for x in self.martingales):
            raise ValueError(f"martingales must be one or more martingales, got {martingales!r}")
        shares = [1.0] * len(self.martingales)
        if weights is not None:
            shares = [check_number(share, "weights") for share in weights]
        if (
            len(shares) != len(self.martingales)
            or min(shares) < 0
            or not 0 < sum(shares) < math.inf
        ):
            raise ValueError(
                f"weights must be {len(self.martingales)} finite, non-negative numbers with a "
                f"positive total, got {shares}"
            )
        self.weights = [share / sum(shares) for share in shares]
        self._sizes = [len(member.dynamics.initial_state()) for member in self.martingales]

    def _arguments(self) -> Record:
        members = [member.dynamics.description() for member in self.martingales]
        return {"martingales": members, "weights": self.weights}

    def _initial_state(self) -> list[float]:
        return [value for member in self.martingales for value in member.dynamics.initial_state()]

    def _advance(self, p_values: Tensor, state: Tensor, step: int) -> tuple[Tensor, Tensor]:
        members = zip(self.martingales, state.split(self._sizes, -1), strict=True)
        steps = [member.dynamics.advance(p_values, own, step) for member, own in members]
        statistics = self._mean([logs for logs, _ in steps])
        return statistics, torch.cat([member_state for _, member_state in steps], -1)

    def _advance_once(self, p: float, state: list[float], step: int) -> FloatStep:
        statistics = []
        after: list[float] = []
        for member, size in zip(self.martingales, self._sizes, strict=True):
            start = len(after)
            logs, member_state = member.dynamics.advance_once(p, state[start : start + size], step)
            statistics.append(logs)
            after += member_state
        return [self._mean(logs) for logs in zip(*statistics, strict=True)], after

    def _statistics(self, state: Tensor, step: int) -> Tensor:
        members = zip(self.martingales, state.split(self._sizes, -1), strict=True)
        return self._mean([member.dynamics.statistics(own, step) for member, own in members])

    def _mean(self, logs: Sequence[Log]) -> Log:
        shares = zip(logs, self.weights, strict=True)
        return reduce(log_sum, [log + math.log(weight) for log, weight in shares if weight > 0])
