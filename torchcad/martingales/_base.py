"""What all martingales share: checks, chunks, state, and the statistics of a betting path."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_p_values
from .._base.containers import as_tensor
from .._base.limits import MAX_STREAM_STATE
from .._base.module import decode_json, encode_json
from .._base.numerics import CPU, to_device, to_float64, widest_float
from .._base.types import Numbers, Record
from ._alarms import (
    INITIAL_CARRY,
    advance_statistics,
    carried_statistics,
    from_floats,
    step_statistics,
)
from ._live import LiveModule, warn_of_first_column, without_column
from ._results import AlarmConfig, MartingaleState, MartingaleTrace

# Sums restart at each chunk, so their rounding does not grow with the stream.
_CHUNK_STEPS = 2**16
_CHUNK_ELEMENTS = 2**19
_SMALLEST_P = torch.finfo(torch.float64).tiny  # stands in for p = 0
_CARRY_SIZE = len(INITIAL_CARRY)
_FLOATS = (float, np.floating)

Result = TypeVar("Result")
FloatStep = tuple[list[float], list[float]]  # the log statistics and the new state


class Dynamics(NamedTuple):
    """The methods with which a mixture runs a member, on a state that the mixture holds."""

    description: Callable[[], Record]
    initial_state: Callable[[], list[float]]
    advance: Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]
    advance_once: Callable[[float, list[float], int], FloatStep]
    statistics: Callable[[Tensor, int], Tensor]


class Martingale(LiveModule):
    """Bets against the hypothesis that a stream's p-values are independent and uniform.

    p-values against a fixed calibration set are not, and void the false-alarm bound: use
    :class:`torchcad.monitor.ExchangeabilityMonitor`. The first update fixes the number of streams.
    Threads may share a martingale, and a call that fails or is interrupted changes nothing.
    """

    state: Tensor  # (*streams, size); the subclass defines the entries

    def __init__(self, alarm_config: AlarmConfig | None = None) -> None:
        super().__init__()
        if not isinstance(alarm_config, AlarmConfig | None):
            raise TypeError(f"alarm_config must be an AlarmConfig, got {alarm_config!r}")
        self.alarm_config = alarm_config or AlarmConfig()
        self.register_buffer("state", torch.empty(0, dtype=torch.float64, device=CPU))
        self.step = 0

    def _arguments(self) -> Record:
        """The constructor arguments that a saved state must match."""
        return {}

    @abstractmethod
    def _initial_state(self) -> list[float]: ...

    @abstractmethod
    def _advance(self, p_values: Tensor, state: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """The log statistics, shape ``(4, *streams, T)``, and the new state. Changes nothing."""

    @abstractmethod
    def _advance_once(self, p: float, state: list[float], step: int) -> FloatStep:
        """:meth:`_advance` for one step of one stream, on plain floats."""

    @abstractmethod
    def _statistics(self, state: Tensor, step: int) -> Tensor:
        """The log statistics that go with ``state``, shape ``(4, *streams)``."""

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(
            description=self._description,
            initial_state=self._initial_state,
            advance=self._advance,
            advance_once=self._advance_once,
            statistics=self._statistics,
        )

    def log_statistics(self) -> Tensor:
        """The logs of the martingale, restarted martingale, CUSUM and Shiryaev-Roberts now.

        The shape is ``(4, *streams)``, and ``(4,)`` before the first step.
        """
        with self._lock:
            return self._statistics_at(self.state, self.step)

    def _statistics_at(self, state: Tensor, step: int) -> Tensor:
        return self._statistics(state if step else from_floats(self._initial_state()), step)

    def reset(self) -> None:
        """Forget the stream."""
        with self._lock:
            self._commit(self.state.new_empty(0), 0)

    def update(self, p: Numbers) -> MartingaleState[Any]:
        """Take one step: ``p`` is a p-value, or one for each stream."""
        return self._atomically(self._update, p)

    def update_many(self, p: Numbers) -> MartingaleTrace[Any]:
        """Take ``T`` steps at once: ``p`` has shape ``(*streams, T)``."""
        return self._atomically(self._update_many, p)

    def forward(self, p: Numbers) -> MartingaleTrace[Any]:
        """:meth:`update_many` on ``p``."""
        return self.update_many(p)

    def _atomically(self, call: Callable[[Numbers, Tensor, int], Result], p: Numbers) -> Result:
        with self._lock:
            state = self._buffers["state"]
            step = self.step
            assert state is not None
            try:
                return call(p, state, step)
            except BaseException:
                self._commit(state, step)
                raise

    def _commit(self, state: Tensor, step: int) -> None:
        # nn.Module's own setattr would take a third of a single step's time.
        self._buffers["state"] = state
        self.__dict__["step"] = step

    def _update(self, p: Numbers, state: Tensor, step: int) -> MartingaleState[Any]:
        before = partial(self._statistics_at, state, step)
        config = self.alarm_config
        # Fast path for one p-value of one stream, where tensor calls would dominate the time.
        if state.dim() == 1:
            if isinstance(p, _FLOATS) and 0 < (value := float(p)) <= 1:
                floats = self._run_once(value, state, step)
                return MartingaleState(floats, value, step + 1, config, False, before)
            if isinstance(p, Tensor) and _is_cpu_float_scalar(p) and 0 < (value := p.item()) <= 1:
                logs = from_floats(self._run_once(value, state, step))
                return MartingaleState(logs, p.detach(), step + 1, config, True, before)
        values = check_p_values(as_tensor(p, "p"), "p", min_dims=0)
        values = without_column(values, state.shape[:-1] if step else None, 0)
        logs = self._run(values[..., None], state, step)[..., 0]
        return MartingaleState(logs, values, self.step, config, isinstance(p, Tensor), before)

    def _update_many(self, p: Numbers, state: Tensor, step: int) -> MartingaleTrace[Any]:
        values = check_p_values(as_tensor(p, "p"), "p")
        if step:
            values = without_column(values, state.shape[:-1], 1)
        else:
            warn_of_first_column(values, "p")
        logs = self._run(values, state, step)
        before = partial(self._statistics_at, state, step)
        as_tensors = isinstance(p, Tensor)
        return MartingaleTrace(logs, values, self.step, self.alarm_config, as_tensors, before)

    def _run_once(self, p: float, state: Tensor, step: int) -> list[float]:
        numbers = state.tolist() if step else self._initial_state()
        logs, after = self._advance_once(p, numbers, step)
        self._commit(from_floats(after), step + 1)
        return logs

    def _run(self, p_values: Tensor, state: Tensor, step: int) -> Tensor:
        device = p_values.device
        streams, length = p_values.shape[:-1], p_values.shape[-1]
        if step == 0:
            state = self._first_state(streams)
        elif state.shape[:-1] != streams:
            raise ValueError(
                f"p must have one value a step for each of the streams so far, shape "
                f"{tuple(state.shape[:-1])}, got {tuple(streams)}. Call reset() to change the "
                "number of streams."
            )
        if p_values.numel() == 1 and p_values.is_cpu:
            p = p_values.item() or _SMALLEST_P
            floats, after = self._advance_once(p, state.reshape(-1).tolist(), step)
            self._commit(from_floats(after).view(state.shape), step + 1)
            return from_floats(floats).view(4, *p_values.shape)

        def advance(chunk: Tensor, state: Tensor, step: int) -> tuple[Tensor, Tensor]:
            chunk = to_float64(chunk)
            chunk = chunk.masked_fill(chunk == 0, _SMALLEST_P)
            logs, state = self._advance(chunk, state.to(chunk.device), step)
            return to_device(logs, device), state

        size = min(_CHUNK_STEPS, max(_CHUNK_ELEMENTS // max(math.prod(streams), 1), 1))
        if p_values.numel() and length <= size:
            logs, state = advance(p_values, state, step)
        else:
            logs = p_values.new_empty(4, *p_values.shape, dtype=widest_float(device))
            if p_values.numel() == 0:
                return logs
            for start in range(0, length, size):
                chunk = p_values[..., start : start + size]
                logs[..., start : start + size], state = advance(chunk, state, step + start)
        self._commit(state, step + length)
        return logs

    def _first_state(self, streams: torch.Size) -> Tensor:
        initial = self._initial_state()
        count = math.prod(streams)
        if count * len(initial) > MAX_STREAM_STATE:
            raise ValueError(
                f"p has {count:,} streams, and {type(self).__name__} keeps {len(initial):,} "
                f"numbers for each; the limit is {MAX_STREAM_STATE:,} in all. Use fewer streams, "
                "or a martingale with a smaller state."
            )
        return from_floats(initial).expand(*streams, -1)

    def _description(self) -> Record:
        return decode_json(encode_json({"kind": type(self).__name__} | self._arguments()))

    def _settings(self) -> Record:
        return {
            "martingale": self._description(),
            "step": self.step,
            "alarms": vars(self.alarm_config),
        }

    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        if settings["martingale"] != self._description():
            raise ValueError(
                f"the state is that of {settings['martingale']}, not of {self._description()}"
            )
        size = buffers["state"].shape[-1]
        expected = len(self._initial_state())
        if settings["step"] and size != expected:
            raise ValueError(
                f"the state holds {size} numbers a stream, and this {type(self).__name__} keeps "
                f"{expected}: build it with the arguments that it was saved with"
            )
        self._replace_buffers(buffers)
        self.step = settings["step"]
        # Without thresholds of its own, the resumed martingale would never raise an alarm.
        if self.alarm_config == AlarmConfig():
            self.alarm_config = AlarmConfig(**settings["alarms"])


class BettingMartingale(Martingale):
    """The base of a betting rule: define :meth:`log_bets`, and a memory if the rule needs one.

    Example:
        >>> class Linear(BettingMartingale):
        ...     def log_bets(self, p_values, memory):
        ...         return (1.5 - p_values).log(), memory
        >>> round(Linear().update(0.25).martingale, 6)
        1.25
    """

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # An inherited _log_bet would bypass an overridden log_bets. So take _log_bet from the
        # class that defines log_bets, or else use the default, which calls log_bets.
        rule = next(base for base in cls.__mro__ if "log_bets" in vars(base))
        if "_log_bet" not in vars(cls):
            own = vars(rule).get("_log_bet", vars(BettingMartingale)["_log_bet"])
            setattr(cls, "_log_bet", own)  # noqa: B010  (a method, which mypy will not assign)

    def initial_memory(self) -> list[float]:
        """What the rule remembers of one stream before its first step."""
        return []

    @abstractmethod
    def log_bets(self, p_values: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The log of each step's factor, and the memory after the last step.

        A factor may depend on earlier p-values, must be positive, and must integrate to at most 1
        over its own p-value. Do not change the arguments in place.

        Args:
            p_values: Positive float64, shape ``(*streams, T)``.
            memory: Float64, shape ``(*streams, len(initial_memory()))``.
        """

    def _log_bet(self, p: float, memory: list[float]) -> tuple[float, list[float]]:
        """:meth:`log_bets` for one step of one stream, on plain floats."""
        values = from_floats([p, *memory])
        log_bet, after = self.log_bets(values[:1], values[1:])
        return log_bet.item(), after.reshape(-1).tolist()

    def _initial_state(self) -> list[float]:
        return [*INITIAL_CARRY, *self.initial_memory()]

    def _advance(self, p_values: Tensor, state: Tensor, step: int) -> tuple[Tensor, Tensor]:
        log_bets, memory = self.log_bets(p_values, state[..., _CARRY_SIZE:])
        logs, carry = advance_statistics(log_bets, state[..., :_CARRY_SIZE], step)
        return logs, torch.cat([carry, memory], -1)

    def _advance_once(self, p: float, state: list[float], step: int) -> FloatStep:
        log_bet, memory = self._log_bet(p, state[_CARRY_SIZE:])
        logs, carry = step_statistics(log_bet, state[:_CARRY_SIZE], step)
        return logs, carry + memory

    def _statistics(self, state: Tensor, step: int) -> Tensor:
        return carried_statistics(state[..., :_CARRY_SIZE], step)


def _is_cpu_float_scalar(p: Tensor) -> bool:
    return p.dim() == 0 and p.is_cpu and p.dtype in (torch.float32, torch.float64)
