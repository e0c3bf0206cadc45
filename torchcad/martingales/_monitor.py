"""The monitor: samples in, alarms out."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_choice, check_integer, check_scores
from .._base.containers import as_tensor
from .._base.numerics import CPU, comparable_dtype, to_device, widest_float
from .._base.seeds import SeedSequence, seeded
from .._base.types import Numbers, Record
from .._data.reading import read_one_sample, read_samples
from .._engine import score_rows
from .._engine.frozen import exchangeable_layer
from ..detector import ConformalDetector
from ..detector._front import options_of
from ..layer import ConformalLayer
from ._base import Martingale
from ._history import Draws, History, Run
from ._live import LiveModule, warn_of_first_column, without_column
from ._reference import Block, Reference, build_reference
from ._results import AlarmConfig, MartingaleState, MartingaleTrace
from ._rules import SimpleJumperMartingale
from ._stream import Stream

Result = TypeVar("Result")
Target = torch.device | None  # where results go as tensors; None for floats and arrays

_ONE_STREAM = torch.Size()


class ExchangeabilityMonitor(LiveModule):
    """Raises an alarm when a stream stops being exchangeable with the calibration data.

    Each score is ranked among the calibration scores and all earlier ones of its stream. Those
    p-values are independent and uniform while nothing changes, so the probability that a Ville
    alarm at ``c`` is ever raised is at most ``1 / c``. The history stores each step's score.
    Threads may share a monitor, and a call that fails or is interrupted changes nothing.

    Args:
        detector: A calibrated ``ConformalDetector`` with ``Split`` and no weights, groups or
            subjects; or a ``ConformalLayer``, which takes scores of shape ``(*streams, T)``.
        martingale: Copied and started afresh. By default a jumper with the
            ``"restarted_ville"`` alarm at 100.
        seed: For the draws that break ties.
        block: For scores that depend on their neighbours, such as those of overlapping windows.
            The martingale takes one step on the mean of this many, and ``"auto"`` chooses the
            number. The calibration must be one stretch in time order, and the bound is then
            approximate. Results still count samples, and change when a block ends.

    Example:
        >>> monitor = ExchangeabilityMonitor(ConformalLayer().calibrate(torch.arange(200)), seed=0)
        >>> monitor.update_many(torch.arange(300, 350)).triggered_alarms
        ('restarted_ville',)
    """

    detector: ConformalDetector | ConformalLayer
    history: Tensor  # all the stream's scores; filled only while a state is saved or loaded
    generator_state: Tensor
    _asked_block: Block = 1
    _stream: Stream
    _held: tuple[Tensor, Tensor] | None = None  # caches a martingale state and its statistics

    def __init__(
        self,
        detector: ConformalDetector | ConformalLayer,
        martingale: Martingale | None = None,
        seed: int | None = None,
        *,
        block: Block = 1,
    ) -> None:
        super().__init__()
        if not isinstance(detector, ConformalDetector | ConformalLayer):
            raise TypeError(
                f"detector must be a ConformalDetector or a ConformalLayer, got {detector!r}"
            )
        if not isinstance(martingale, Martingale | None):
            raise TypeError(f"martingale must come from torchcad.martingales, got {martingale!r}")
        if isinstance(block, str):
            check_choice(block, "block, unless an integer,", ("auto",))
        self._asked_block = block if isinstance(block, str) else check_integer(block, "block")
        self.__dict__["detector"] = detector  # not a submodule: the stream is saved without it
        default = AlarmConfig(restarted_ville_threshold=100)
        self.martingale = copy.deepcopy(martingale) or SimpleJumperMartingale(alarm_config=default)
        self.seed = seed
        self.register_buffer("history", torch.empty(0, device=CPU))
        self.register_buffer("generator_state", torch.empty(0, dtype=torch.uint8, device=CPU))
        self._restart(None)

    @property
    def block(self) -> int:
        """The number of samples that make one step of the martingale."""
        return self._stream.reference.block

    def reset(self) -> None:
        """Forget the stream and start as a new monitor would, from the present calibration."""
        self._atomically(self._restart, self._stream.reference)

    def update(self, sample: object) -> MartingaleState[Any]:
        """Take one ``sample``; for a layer, one score, or one for each stream."""
        detector, target = self.detector, _target(sample)
        if isinstance(detector, ConformalDetector):
            state = detector.state_
            with state.seeds.undone_on_error():
                samples = read_one_sample(sample, state.frozen.schema)
                scores = score_rows(state, samples, options_of(detector))
                if scores.is_cpu and scores.numel() == 1:
                    dtype = comparable_dtype(scores.dtype)
                    return self._atomically(self._take_number, scores.item(), dtype, target)
                return self._atomically(self._take_one, scores[..., 0], target)
        if (number := _plain_score(sample)) is not None:
            return self._atomically(self._take_number, *number, target)
        scores = check_scores(as_tensor(sample, "sample"), "sample")
        return self._atomically(self._take_one, scores, target)

    def update_many(self, samples: object) -> MartingaleTrace[Any]:
        """Take ``samples`` in time order; for a layer, scores of shape ``(*streams, T)``."""
        detector = self.detector
        if isinstance(detector, ConformalDetector):
            state = detector.state_
            with state.seeds.undone_on_error():
                wrapped = read_samples(samples, state.frozen.schema, in_order=True)
                scores = score_rows(state, wrapped, options_of(detector))
                target = _target(wrapped.present(scores))
                return self._atomically(self._take_many, scores, target)
        scores = check_scores(as_tensor(samples, "samples"), "samples", min_dims=1)
        return self._atomically(self._take_many, scores, _target(samples))

    def forward(self, samples: object) -> MartingaleTrace[Any]:
        """:meth:`update_many` on ``samples``."""
        return self.update_many(samples)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        return self._atomically(partial(super().load_state_dict, **kwargs), *args)

    def _atomically(self, call: Callable[..., Result], *arguments: object) -> Result:
        with self._lock:
            martingale = self.martingale
            stream = self._stream
            state, step = martingale.state, martingale.step
            try:
                return call(*arguments)
            except BaseException:
                self._stream = stream
                martingale.state, martingale.step = state, step
                raise

    def _layer(self) -> ConformalLayer:
        detector = self.detector
        return detector.layer_ if isinstance(detector, ConformalDetector) else detector

    def _reference(self, known: Reference | None) -> Reference:
        """That of the present calibration, which may be the ``known`` one."""
        is_in_sequence = True
        if isinstance(self.detector, ConformalDetector):
            exchangeable_layer(self.detector.state_, "the monitor", of_rows=True)
            is_in_sequence = self.detector.state_.frozen.is_in_sequence
        calibration = self._layer().calibration
        calibration.require_exchangeable("the monitor")
        if known is not None and known.source is calibration.scores:
            return known
        return build_reference(calibration, self._asked_block, is_in_sequence)

    def _restart(self, known: Reference | None) -> None:
        reference = self._reference(known)
        generator = seeded(SeedSequence(self.seed).seed("ties"))
        self._stream = Stream(reference, History(Draws(generator.get_state())))
        self.martingale.reset()

    def _current(self) -> Stream:
        """The stream, with a reference that follows the layer if that was moved or loaded."""
        stream = self._stream
        calibration = self._layer().calibration
        if stream.reference.source is calibration.scores:
            return stream
        return stream._replace(reference=stream.reference.rebound_to(calibration))

    def _take_one(self, scores: Tensor, target: Target) -> MartingaleState[Any]:
        stream = self._current()
        scores = without_column(scores, stream.shape, 0)[..., None]
        if stream.reference.block > 1:
            return self._add_to_block(stream, scores, target)
        p_values = self._rank(stream, stream.checked(scores))[..., 0]
        return self.martingale.update(_to_target(p_values, target))

    def _take_number(
        self, score: float, dtype: torch.dtype, target: Target
    ) -> MartingaleState[Any]:
        """Fast path for one score of one stream, where tensor calls would dominate the time."""
        reference, history, _ = self._current()
        if reference.block > 1 or history.streams or reference.source.dim() > 1:
            return self._take_one(torch.tensor(score, dtype=dtype, device=CPU), target)
        p, history = history.rank_one(reference.run, score, dtype, _ONE_STREAM)
        self.__dict__["_stream"] = Stream(reference, history)  # nn.Module's own setattr is slow
        if target is None:
            return self.martingale.update(p)
        p_value = torch.scalar_tensor(p, dtype=torch.float64, device=CPU)
        return self.martingale.update(to_device(p_value, target))

    def _add_to_block(self, stream: Stream, scores: Tensor, target: Target) -> MartingaleState[Any]:
        martingale = self.martingale
        block = stream.reference.block
        device = target or CPU
        if martingale.step and stream.open_block is not None and stream.waiting + 1 < block:
            # The block is still incomplete: store the score, and repeat the last step's results.
            self._rank(stream, stream.checked(scores))
            if self._held is None or self._held[0] is not martingale.state:
                self._held = martingale.state, martingale.log_statistics()
            logs = before = to_device(self._held[1], device).clone()
            p_values = to_device(stream.open_block.last_p_value, device)
            step = martingale.step * block + stream.waiting + 1
        else:
            logs, p_values, step, before = self._results_per_sample(stream, scores, target)
            logs = logs[..., 0]
        config = martingale.alarm_config
        as_tensors = target is not None
        return MartingaleState(logs, p_values[..., 0].clone(), step, config, as_tensors, before)

    def _take_many(self, scores: Tensor, target: Target) -> MartingaleTrace[Any]:
        stream = self._current()
        if stream.shape is not None:
            scores = without_column(scores, stream.shape, 1)
        elif stream.reference.source.dim() == 1:
            warn_of_first_column(scores, "samples")
        # Not for a first call with one step, which the martingale would warn about as a column.
        if stream.reference.block == 1 and (scores.shape[-1] != 1 or stream.shape is not None):
            p_values = self._rank(stream, stream.checked(scores))
            return self.martingale.update_many(_to_target(p_values, target))
        logs, p_values, step, before = self._results_per_sample(stream, scores, target)
        config = self.martingale.alarm_config
        as_tensors = target is not None
        return MartingaleTrace(logs, p_values, step, config, as_tensors, before)

    def _rank(self, stream: Stream, scores: Tensor) -> Tensor:
        """Add ``scores`` to the stream, and return the p-values of the blocks they complete."""
        p_values, stream = stream.rank(scores)
        self.__dict__["_stream"] = stream
        return p_values

    def _results_per_sample(
        self, stream: Stream, scores: Tensor, target: Target
    ) -> tuple[Tensor, Tensor, int, Tensor]:
        """Step on the blocks that ``scores`` complete; each sample gets the latest step's results.

        Returns the log statistics, the p-values, the samples so far and the statistics before.
        """
        scores = stream.checked(scores)
        streams, length = scores.shape[:-1], scores.shape[-1]
        device = target or CPU
        martingale = self.martingale
        block = stream.reference.block
        before = to_device(martingale.log_statistics(), device)
        if martingale.step == 0:
            before = before.view(4, *[1] * len(streams)).expand(4, *streams)
        if stream.open_block is None:
            p_values = torch.ones(*streams, 1, dtype=widest_float(device), device=device)
        else:
            p_values = to_device(stream.open_block.last_p_value, device)
        logs = before[..., None]
        new_p_values = to_device(self._rank(stream, scores), device)
        if new_p_values.numel():
            logs = torch.cat([logs, _bet(martingale, new_p_values)], -1)
            p_values = torch.cat([p_values, new_p_values], -1)
        # Each sample's index into those results, where 0 is the last step before this call.
        first = stream.waiting + 1
        latest = torch.arange(first, first + length, device=device) // block
        latest = latest.clamp_(max=p_values.shape[-1] - 1)
        step = martingale.step * block + self._stream.waiting
        return logs.index_select(-1, latest), p_values.index_select(-1, latest), step, before

    def _settings(self) -> Record:
        return self._stream.to_state()[0]

    def _save_to_state_dict(self, destination: Record, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "generator_state"] = self._stream.history.draws.generator().get_state()
        if parts := self._stream.to_state()[1]:
            destination[prefix + "history"] = torch.cat(parts, -1)

    def _load_from_state_dict(self, state_dict: Record, prefix: str, *args: Any) -> None:
        # Load into a copy first, so that the history is not replaced if the martingale then fails.
        martingale_state = {
            key.removeprefix(prefix + "martingale."): value
            for key, value in state_dict.items()
            if key.startswith(prefix + "martingale.")
        }
        trial = copy.deepcopy(self.martingale).load_state_dict(martingale_state, strict=False)
        has_own_keys = [prefix + name in state_dict for name in (*self._buffers, "settings")]
        is_present = bool(martingale_state) or any(has_own_keys)
        is_complete = not trial.missing_keys and all(has_own_keys)
        if is_present and not is_complete:
            raise ValueError("the state holds only a part of a monitor: load a whole state_dict()")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        reference = self._reference(self._stream.reference)
        self._stream = Stream.from_state(reference, settings, buffers)

    def __getstate__(self) -> Record:
        with self._lock:
            state = super().__getstate__()
            state["_modules"]["martingale"] = copy.copy(self.martingale)
            return state

    def __setstate__(self, state: Record) -> None:
        if "_stream" not in state:  # a pickle of release 0.1
            scores = state.pop("_calibration")
            draws = Draws(state.pop("_generator").get_state())
            reference = Reference(scores, state.pop("_identity"), Run(scores))
            state["_stream"] = Stream(reference, History(draws).with_runs(state.pop("_runs")))
        super().__setstate__(state)


def _plain_score(sample: object) -> tuple[float, torch.dtype] | None:
    """The value and dtype of a single float that needs no further check."""
    if isinstance(sample, float):
        value, dtype = float(sample), torch.float64
    elif isinstance(sample, np.float32):
        value, dtype = float(sample), torch.float32
    elif isinstance(sample, Tensor) and sample.dim() == 0 and sample.is_cpu:
        value, dtype = sample.item(), sample.dtype
    else:
        return None
    if not dtype.is_floating_point or math.isnan(value):
        return None
    return value, comparable_dtype(dtype)


def _target(given: object) -> Target:
    return given.device if isinstance(given, Tensor) else None


def _to_target(p_values: Tensor, target: Target) -> Numbers:
    """Move ``p_values`` to ``target``, or without one convert them to an array or a float."""
    if target is not None:
        return to_device(p_values, target)
    return p_values.cpu().numpy() if p_values.dim() else p_values.item()


def _bet(martingale: Martingale, p_values: Tensor) -> Tensor:
    """Take the steps, and return their log statistics, shape ``(4, *streams, T)``."""
    is_single = p_values.shape[-1] == 1
    steps = martingale.update(p_values[..., 0]) if is_single else martingale.update_many(p_values)
    logs = [
        steps.log_martingale,
        steps.log_restarted_martingale,
        steps.log_cusum,
        steps.log_shiryaev_roberts,
    ]
    return torch.stack(logs).view(4, *p_values.shape)
