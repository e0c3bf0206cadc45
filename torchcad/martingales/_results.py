"""Alarm thresholds, and the statistics of one step or of many."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

import torch
from torch import Tensor

from .._base.checks import check_choice, check_number
from .._base.containers import like
from .._base.numerics import to_device
from .._base.types import Alarm, Record
from ._alarms import ALARMS, from_floats


@dataclass(frozen=True)
class AlarmConfig:
    """The threshold at which each statistic raises an alarm; None switches an alarm off.

    On an unchanged stream of sequential p-values, the probability that a Ville alarm at ``c`` is
    ever raised is at most ``1 / c``. CUSUM and Shiryaev-Roberts at ``c`` raise a false alarm
    eventually, but after ``c`` steps or more on average.

    Args:
        ville_threshold: For ``"ville"``, which watches the martingale.
        restarted_ville_threshold: For ``"restarted_ville"``, which watches the restarted
            martingale.
        cusum_threshold: For ``"cusum"``.
        shiryaev_roberts_threshold: For ``"shiryaev_roberts"``.
    """

    ville_threshold: float | None = None
    restarted_ville_threshold: float | None = None
    cusum_threshold: float | None = None
    shiryaev_roberts_threshold: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 1 < check_number(value, name) < math.inf:
                raise ValueError(
                    f"{name} must be finite and above 1, got {value}. For a false-alarm "
                    "probability of 1%, pass 100."
                )

    @property
    def log_thresholds(self) -> dict[Alarm, float]:
        """The log of each threshold that is set, by its alarm's name."""
        levels = zip(ALARMS, vars(self).values(), strict=True)
        return {name: math.log(level) for name, level in levels if level is not None}


Values = TypeVar("Values")  # float, an array or a tensor, as the p-values were


class _Statistics(Generic[Values]):
    # The log statistics before this call. Only new alarms need them, so they may be lazy.
    _before: Callable[[], Tensor] | Tensor | None = None

    def __init__(
        self,
        logs: Tensor | list[float],
        p_values: Tensor | float,
        step: int,
        config: AlarmConfig,
        as_tensors: bool,
        before: Callable[[], Tensor] | Tensor | None = None,
    ) -> None:
        self._logs = logs
        self._p_values = p_values
        self._as_tensors = as_tensors
        self._before = before
        self.step = step
        self.alarm_config = config

    def __getstate__(self) -> Record:
        return vars(self) | {"_before": self._logs_before()}

    def _logs_before(self) -> Tensor | None:
        return self._before() if callable(self._before) else self._before

    def _log(self, position: int) -> Tensor:
        return (self._logs if isinstance(self._logs, Tensor) else from_floats(self._logs))[position]

    def _present(self, values: Tensor | float) -> Values:
        if isinstance(values, Tensor):
            return cast(Values, like(values, values if self._as_tensors else 0.0))
        return cast(Values, values)

    @property
    def log_martingale(self) -> Values:
        """The natural log of ``martingale``, which does not overflow."""
        return self._present(self._logs[0])

    @property
    def log_restarted_martingale(self) -> Values:
        """The natural log of ``restarted_martingale``, which does not overflow."""
        return self._present(self._logs[1])

    @property
    def log_cusum(self) -> Values:
        """The natural log of ``cusum``, which does not overflow."""
        return self._present(self._logs[2])

    @property
    def log_shiryaev_roberts(self) -> Values:
        """The natural log of ``shiryaev_roberts``, which does not overflow."""
        return self._present(self._logs[3])

    @property
    def martingale(self) -> Values:
        """The capital of a bet that began at the first step."""
        return self._present(self._log(0).exp())

    @property
    def restarted_martingale(self) -> Values:
        """The capital of bets that began at every step, with shares that sum to 1."""
        return self._present(self._log(1).exp())

    @property
    def cusum(self) -> Values:
        """The capital of the bet that began at the best step."""
        return self._present(self._log(2).exp())

    @property
    def shiryaev_roberts(self) -> Values:
        """The sum of the capitals of bets that began at every step."""
        return self._present(self._log(3).exp())

    def _threshold(self, name: Alarm) -> float:
        check_choice(name, "the alarm name", ALARMS)
        thresholds = self.alarm_config.log_thresholds
        if name not in thresholds:
            raise ValueError(
                f"the {name!r} alarm has no threshold: pass AlarmConfig({name}_threshold=...)"
            )
        return thresholds[name]

    def _is_triggered(self, name: Alarm) -> Tensor:
        threshold = self._threshold(name)
        return self._log(ALARMS.index(name)) >= threshold

    def _is_new(self, name: Alarm) -> Tensor:
        triggered = self._is_triggered(name)
        before = self._logs_before()
        if before is None or triggered.numel() == 0:
            return triggered
        previous = to_device(before[ALARMS.index(name)], triggered.device) >= self._threshold(name)
        if isinstance(self, MartingaleTrace):
            before_first = previous.expand(triggered.shape[:-1])[..., None]
            previous = torch.cat([before_first, triggered[..., :-1]], -1)
        return triggered & ~previous

    def alarm(self, name: Alarm) -> Values:
        """Where the statistic of the alarm ``name`` is at or above its threshold."""
        return self._present(self._is_triggered(name))

    def new_alarm(self, name: Alarm) -> Values:
        """Where the alarm ``name`` is triggered, and was not at the step before."""
        return self._present(self._is_new(name))

    @property
    def triggered_alarms(self) -> tuple[Alarm, ...]:
        """The alarms triggered here, in any stream. One ends when its statistic falls again."""
        thresholds = self.alarm_config.log_thresholds
        peaks = self._logs
        if isinstance(peaks, Tensor):
            if not thresholds or peaks.numel() == 0:
                return ()
            peaks = (peaks if peaks.dim() == 1 else peaks.flatten(1).amax(1)).tolist()
        return tuple([name for name in thresholds if peaks[ALARMS.index(name)] >= thresholds[name]])

    @property
    def new_alarms(self) -> tuple[Alarm, ...]:
        """Those of ``triggered_alarms`` that began here, in any stream."""
        return tuple([name for name in self.triggered_alarms if self._is_new(name).any()])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(step={self.step}, triggered_alarms={self.triggered_alarms})"


class MartingaleState(_Statistics[Values]):
    """The four statistics after ``step`` steps, shape ``(*streams,)``, as logs and as they are.

    They are floats if the p-value was a float, and tensors if it was a tensor.
    """

    @property
    def p_value(self) -> Values:
        """The p-value of this step."""
        return self._present(self._p_values)


class MartingaleTrace(_Statistics[Values]):
    """The four statistics at each step of one call, shape ``(*streams, T)``.

    ``step`` counts all steps up to the trace's end, those of earlier calls included.
    """

    @property
    def p_values(self) -> Values:
        """The p-value of each step."""
        return self._present(self._p_values)

    def first_alarm(self, name: Alarm) -> Values:
        """Each stream's first index in this trace at which alarm ``name`` is triggered, or -1."""
        triggered = self._is_triggered(name)
        padded = torch.nn.functional.pad(triggered.to(torch.uint8), (0, 1), value=1)
        first = padded.argmax(-1)
        return self._present(first.masked_fill(first == triggered.shape[-1], -1))
