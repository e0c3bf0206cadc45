"""Alarm thresholds, and the statistics of one step or of many."""

import math
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

import torch
from torch import Tensor

from .._base.checks import check_choice, check_number
from .._base.containers import like
from .._base.types import Alarm
from .._kernels.alarms import ALARMS


@dataclass(frozen=True)
class AlarmConfig:
    """The level at which each statistic rings; None switches an alarm off.

    On an unchanged stream of sequential p-values, a Ville alarm at ``c`` ever rings with
    probability at most ``1 / c``. CUSUM and Shiryaev-Roberts at ``c`` ring in the end, but after
    ``c`` steps or more on average.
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
    def __init__(
        self, logs: Tensor, p_values: Tensor, step: int, config: AlarmConfig, as_tensors: bool
    ) -> None:
        self._logs, self._p_values, self._as_tensors = logs, p_values, as_tensors
        self.step = step
        self.alarm_config = config

    def _present(self, values: Tensor) -> Values:
        return cast(Values, like(values, values if self._as_tensors else 0.0))

    @property
    def log_martingale(self) -> Values:
        return self._present(self._logs[0])

    @property
    def log_restarted_martingale(self) -> Values:
        return self._present(self._logs[1])

    @property
    def log_cusum(self) -> Values:
        return self._present(self._logs[2])

    @property
    def log_shiryaev_roberts(self) -> Values:
        return self._present(self._logs[3])

    @property
    def martingale(self) -> Values:
        return self._present(self._logs[0].exp())

    @property
    def restarted_martingale(self) -> Values:
        return self._present(self._logs[1].exp())

    @property
    def cusum(self) -> Values:
        return self._present(self._logs[2].exp())

    @property
    def shiryaev_roberts(self) -> Values:
        return self._present(self._logs[3].exp())

    def _rings(self, name: Alarm) -> Tensor:
        check_choice(name, "the alarm name", ALARMS)
        thresholds = self.alarm_config.log_thresholds
        if name not in thresholds:
            raise ValueError(
                f"the {name!r} alarm has no threshold: pass AlarmConfig({name}_threshold=...)"
            )
        return self._logs[ALARMS.index(name)] >= thresholds[name]

    def alarm(self, name: Alarm) -> Values:
        """Where the named statistic is at or above its threshold."""
        return self._present(self._rings(name))

    @property
    def triggered_alarms(self) -> tuple[Alarm, ...]:
        """The alarms that ring here, in any stream. An alarm does not latch."""
        thresholds = self.alarm_config.log_thresholds
        if not thresholds or self._logs.numel() == 0:
            return ()
        peaks = self._logs if self._logs.dim() == 1 else self._logs.flatten(1).amax(1)
        levels = dict(zip(ALARMS, peaks.tolist(), strict=True))
        return tuple(name for name, threshold in thresholds.items() if levels[name] >= threshold)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(step={self.step}, triggered_alarms={self.triggered_alarms})"


class MartingaleState(_Statistics[Values]):
    """The four statistics after ``step`` steps, shape ``(*streams,)``, as logs and as they are.

    They are floats if the p-value was a float, and tensors if it was a tensor.
    """

    @property
    def p_value(self) -> Values:
        return self._present(self._p_values)


class MartingaleTrace(_Statistics[Values]):
    """The four statistics at each step of one call, shape ``(*streams, T)``.

    ``step`` counts all steps up to the trace's end, those of earlier calls included.
    """

    @property
    def p_values(self) -> Values:
        return self._present(self._p_values)

    def first_alarm(self, name: Alarm) -> Values:
        """Each stream's first index into this trace at which the alarm rings, or -1."""
        rings = self._rings(name)
        padded = torch.nn.functional.pad(rings.to(torch.uint8), (0, 1), value=1)
        first = padded.argmax(-1)
        return self._present(first.masked_fill(first == rings.shape[-1], -1))
