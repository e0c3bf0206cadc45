"""What all martingales share: checks, chunks, state, and the statistics of a betting path."""

import math
from abc import abstractmethod
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.checks import check_p_values
from .._base.containers import as_tensor
from .._base.module import ExactModule, decode_json, encode_json
from .._base.numerics import to_device, to_float64, widest_float
from .._base.types import Numbers, Record
from .._kernels.alarms import INITIAL_CARRY, advance_statistics, step_statistics
from ._results import AlarmConfig, MartingaleState, MartingaleTrace

# Sums restart at each chunk, so their rounding does not grow with the stream.
_CHUNK_STEPS = 2**16
_CHUNK_ELEMENTS = 2**19
_SMALLEST_P = torch.finfo(torch.float64).tiny  # stands in for p = 0


class Dynamics(NamedTuple):
    """What a mixture needs to run a member on a state of the mixture's own."""

    description: Record
    initial_state: list[float]
    advance: Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]


class Martingale(ExactModule):
    """Bets against the hypothesis that a stream's p-values are independent and uniform.

    p-values against a fixed calibration set are not, and void the false-alarm bound: use
    :class:`torchcad.monitor.ExchangeabilityMonitor`. The first update fixes the number of streams.
    """

    state: Tensor  # (*streams, size); what the entries mean is the subclass's affair

    def __init__(self, alarm_config: AlarmConfig | None = None) -> None:
        super().__init__()
        if not isinstance(alarm_config, AlarmConfig | None):
            raise TypeError(f"alarm_config must be an AlarmConfig, got {alarm_config!r}")
        self.alarm_config = alarm_config or AlarmConfig()
        self.register_buffer("state", torch.empty(0, dtype=torch.float64))
        self.step = 0

    def _arguments(self) -> Record:
        """What a saved state must agree on."""
        return {}

    @abstractmethod
    def _initial_state(self) -> list[float]: ...

    @abstractmethod
    def _advance(self, p_values: Tensor, state: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """The log statistics, shape ``(4, *streams, T)``, and the new state. Changes nothing."""

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self._description(), self._initial_state(), self._advance)

    def reset(self) -> None:
        """Forget the stream."""
        self.state, self.step = self.state.new_empty(0), 0

    def update(self, p: Numbers) -> MartingaleState[Any]:
        """Take one step: a p-value, or one for each stream."""
        if isinstance(p, float) and 0 < p <= 1 and self.step and self.state.dim() == 1:
            return self._update_float(p)
        values = check_p_values(as_tensor(p, "p"), "p", min_dims=0)
        logs = self._run(values[..., None])[..., 0]
        return MartingaleState(logs, values, self.step, self.alarm_config, isinstance(p, Tensor))

    def _update_float(self, p: float) -> MartingaleState[float]:
        """The common step of a live stream, with as few tensor calls as can be."""
        values = _from_floats([p])
        logs, state = self._advance(values, self.state.cpu(), self.step)
        self._commit(state, 1)
        return MartingaleState(
            logs.squeeze(), values.squeeze(), self.step, self.alarm_config, False
        )

    def _commit(self, state: Tensor, steps: int) -> None:
        # nn.Module's own setattr would take a tenth of a single step's time.
        self._buffers["state"] = state
        self.__dict__["step"] += steps

    def update_many(self, p: Numbers) -> MartingaleTrace[Any]:
        """Take ``T`` steps at once: shape ``(*streams, T)``."""
        values = check_p_values(as_tensor(p, "p"), "p")
        logs = self._run(values)
        return MartingaleTrace(logs, values, self.step, self.alarm_config, isinstance(p, Tensor))

    def forward(self, p: Numbers) -> MartingaleTrace[Any]:
        return self.update_many(p)

    def _run(self, p_values: Tensor) -> Tensor:
        device, streams, length = p_values.device, p_values.shape[:-1], p_values.shape[-1]
        state, step = self.state, self.step
        if step == 0:
            state = torch.tensor(self._initial_state(), dtype=torch.float64).expand(*streams, -1)
        elif state.shape[:-1] != streams:
            raise ValueError(
                f"p must have one value a step for each of the streams so far, shape "
                f"{tuple(state.shape[:-1])}, got {tuple(streams)}. Call reset() to start others."
            )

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
        self._commit(state, length)
        return logs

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
        self._replace_buffers(buffers)
        self.step = settings["step"]
        if self.alarm_config == AlarmConfig():  # or the resumed stream would never ring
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

    def _initial_state(self) -> list[float]:
        return [*INITIAL_CARRY, *self.initial_memory()]

    def _advance(self, p_values: Tensor, state: Tensor, step: int) -> tuple[Tensor, Tensor]:
        split = len(INITIAL_CARRY)
        log_bets, memory = self.log_bets(p_values, state[..., split:])
        if log_bets.shape == (1,) and log_bets.is_cpu:
            values, carried = step_statistics(log_bets.item(), state.tolist()[:split], step)
            return _from_floats(values).unsqueeze(-1), _from_floats(carried + memory.tolist())
        logs, carry = advance_statistics(log_bets, state[..., :split], step)
        return logs, torch.cat([carry, memory], -1)


def _from_floats(values: list[float]) -> Tensor:
    return torch.frombuffer(array("d", values), dtype=torch.float64)  # faster than torch.tensor
