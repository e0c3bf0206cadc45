"""The monitor: samples in, alarms out."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._base.checks import check_choice, check_integer, check_scores
from .._base.containers import as_tensor
from .._base.numerics import CPU, comparable_dtype, to_device, widest_float
from .._base.seeds import SeedSequence, seeded
from .._base.types import Numbers, Record
from .._data.reading import read_one_sample, read_samples
from .._kernels.history import History, Run
from ..detector import ConformalDetector
from ..detector._detector import options_of
from ..layer import ConformalLayer
from ..martingales import (
    AlarmConfig,
    Martingale,
    MartingaleState,
    MartingaleTrace,
    SimpleJumperMartingale,
)
from ..martingales._live import LiveModule, warn_of_first_column, without_column
from ._reference import Block, Reference, build_reference
from ._stream import Stream

Result = TypeVar("Result")
Target = torch.device | None  # where results go as tensors; None for floats and arrays

_ONE_STREAM = torch.Size()


class ExchangeabilityMonitor(LiveModule):
    """Rings when a stream stops being exchangeable with the calibration data.

    Each score is ranked among the calibration scores and all earlier ones of its stream. Those
    p-values are independent and uniform while nothing changes, so a Ville alarm at ``c`` ever
    rings with probability at most ``1 / c``. The history takes one number a step and stream.
    Threads may share a monitor, and a call that fails or is interrupted changes nothing.

    Args:
        detector: A calibrated ``ConformalDetector`` with ``Split`` and no weights or groups; or a
            calibrated ``ConformalLayer``, which takes scores of shape ``(*streams, T)``.
        martingale: Copied and started afresh. By default a jumper with a restart-mixture alarm
            at 100.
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
    history: Tensor  # the stream's scores end to end; filled only while a state is saved or loaded
    generator_state: Tensor
    _asked_block: Block = 1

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
        self.register_buffer("history", torch.empty(0))
        self.register_buffer("generator_state", torch.empty(0, dtype=torch.uint8))
        self._stream, self._generator = Stream(self._reference(None)), torch.Generator()
        self.reset()

    @property
    def block(self) -> int:
        """The number of samples that make one step of the martingale."""
        return self._stream.reference.block

    def reset(self) -> None:
        """Forget the stream and start as a new monitor would, from the present calibration."""
        self._atomically(self._restart)

    def update(self, sample: object) -> MartingaleState[Any]:
        """Take one sample; for a layer, one score, or one for each stream."""
        scores: Tensor | float
        if isinstance(self.detector, ConformalDetector):
            state, options = self.detector.state_, options_of(self.detector)
            scores = state.scores(read_one_sample(sample, state.schema), options)[..., 0]
        elif isinstance(sample, float) and sample == sample:
            scores = float(sample)
        else:
            scores = check_scores(as_tensor(sample, "sample"), "sample")
        return self._atomically(lambda: self._take_one(scores, _target(sample)))

    def update_many(self, samples: object) -> MartingaleTrace[Any]:
        """Take samples in time order; for a layer, scores of shape ``(*streams, T)``."""
        if isinstance(self.detector, ConformalDetector):
            state, options = self.detector.state_, options_of(self.detector)
            wrapped = read_samples(samples, state.schema, in_order=True)
            scores = state.scores(wrapped, options)
            target = _target(wrapped.present(scores))
        else:
            scores = check_scores(as_tensor(samples, "samples"), "samples", min_dims=1)
            target = _target(samples)
        return self._atomically(lambda: self._take_many(scores, target))

    def forward(self, samples: object) -> MartingaleTrace[Any]:
        return self.update_many(samples)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        return self._atomically(partial(super().load_state_dict, *args, **kwargs))

    def _atomically(self, call: Callable[[], Result]) -> Result:
        with self._lock:
            martingale, stream, draws = self.martingale, self._stream, self._generator.get_state()
            state, step = martingale.state, martingale.step
            try:
                return call()
            except BaseException:
                self._stream, martingale.state, martingale.step = stream, state, step
                self._generator.set_state(draws)
                raise

    def _layer(self) -> ConformalLayer:
        detector = self.detector
        return detector.layer_ if isinstance(detector, ConformalDetector) else detector

    def _reference(self, known: Reference | None) -> Reference:
        """That of the present calibration, which may be the ``known`` one."""
        is_in_sequence = True
        if isinstance(self.detector, ConformalDetector):
            self.detector.state_.exchangeable_layer("the monitor")
        calibration = self._layer().calibration
        calibration.require_exchangeable("the monitor")
        if known is not None and known.source is calibration.scores:
            return known
        return build_reference(calibration, self._asked_block, is_in_sequence)

    def _restart(self) -> None:
        self._stream = Stream(self._reference(self._stream.reference))
        self._generator.set_state(seeded(SeedSequence(self.seed).seed("ties")).get_state())
        self.martingale.reset()

    def _current(self) -> Stream:
        stream, calibration = self._stream, self._layer().calibration
        if stream.reference.source is calibration.scores:
            return stream
        return stream._replace(reference=stream.reference.following(calibration))

    def _take_one(self, scores: Tensor | float, target: Target) -> MartingaleState[Any]:
        stream = self._current()
        reference, streams = stream.reference, stream.shape
        is_plain = reference.block == 1 and reference.source.dim() == 1
        if isinstance(scores, float):
            if is_plain and not streams:
                p = self._rank_one(stream, scores, torch.float64, _ONE_STREAM)
                if target is None:
                    return self.martingale.update(p)
                return self.martingale.update(_placed(torch.tensor(p, dtype=torch.float64), target))
            scores = torch.tensor(scores, dtype=torch.float64)
        scores = without_column(scores, streams, 0)
        if is_plain and scores.numel() == 1 and scores.is_cpu and streams in (None, scores.shape):
            p = self._rank_one(stream, scores.item(), comparable_dtype(scores.dtype), scores.shape)
            p_values = torch.full_like(scores, p, dtype=torch.float64)
        elif reference.block == 1:
            p_values = self._rank(stream, stream.checked(scores[..., None]))[..., 0]
        else:
            return self._add_to_block(stream, scores[..., None], target)
        return self.martingale.update(_placed(p_values, target))

    def _add_to_block(self, stream: Stream, scores: Tensor, target: Target) -> MartingaleState[Any]:
        martingale, block, device = self.martingale, stream.reference.block, target or CPU
        if martingale.step and stream.open_block is not None and stream.waiting + 1 < block:
            self._rank(stream, stream.checked(scores))  # most samples change no result
            logs = before = to_device(martingale.log_statistics(), device)
            p_values = to_device(stream.open_block.last_p_value, device)
            step = martingale.step * block + stream.waiting + 1
        else:
            logs, p_values, step, before = self._by_sample(stream, scores, target)
            logs = logs[..., 0]
        config, as_tensors = martingale.alarm_config, target is not None
        return MartingaleState(logs, p_values[..., 0].clone(), step, config, as_tensors, before)

    def _take_many(self, scores: Tensor, target: Target) -> MartingaleTrace[Any]:
        stream = self._current()
        if stream.shape is not None:
            scores = without_column(scores, stream.shape, 1)
        elif stream.reference.source.dim() == 1:
            warn_of_first_column(scores, "samples")
        # The martingale would take a first single step of several streams for a column.
        if stream.reference.block == 1 and (scores.shape[-1] != 1 or stream.shape is not None):
            p_values = self._rank(stream, stream.checked(scores))
            return self.martingale.update_many(_placed(p_values, target))
        logs, p_values, step, before = self._by_sample(stream, scores, target)
        config, as_tensors = self.martingale.alarm_config, target is not None
        return MartingaleTrace(logs, p_values, step, config, as_tensors, before)

    def _rank(self, stream: Stream, scores: Tensor) -> Tensor:
        p_values, self.__dict__["_stream"] = stream.rank(scores, self._generator)
        return p_values

    def _rank_one(
        self, stream: Stream, score: float, dtype: torch.dtype, streams: torch.Size
    ) -> float:
        reference = stream.reference
        p, history = stream.history.rank_one(reference.run, score, dtype, streams, self._generator)
        self.__dict__["_stream"] = Stream(reference, history)  # nn.Module's own setattr is slow
        return p

    def _by_sample(
        self, stream: Stream, scores: Tensor, target: Target
    ) -> tuple[Tensor, Tensor, int, Tensor]:
        """Step on the blocks that ``scores`` complete; each sample gets the latest step's results.

        Returns the log statistics, the p-values, the samples so far and the statistics before.
        """
        scores, device, martingale = stream.checked(scores), target or CPU, self.martingale
        streams, length, block = scores.shape[:-1], scores.shape[-1], stream.reference.block
        before = to_device(martingale.log_statistics(), device)
        if martingale.step == 0:
            before = before.view(4, *[1] * len(streams)).expand(4, *streams)
        if stream.open_block is None:
            p_values = torch.ones(*streams, 1, dtype=widest_float(device), device=device)
        else:
            p_values = to_device(stream.open_block.last_p_value, device)
        logs, new = before[..., None], to_device(self._rank(stream, scores), device)
        if new.numel():
            logs = torch.cat([logs, _bet(martingale, new)], -1)
            p_values = torch.cat([p_values, new], -1)
        first = stream.waiting + 1
        latest = torch.arange(first, first + length, device=device) // block
        latest = latest.clamp_(max=p_values.shape[-1] - 1)
        step = martingale.step * block + self._stream.waiting
        return logs.index_select(-1, latest), p_values.index_select(-1, latest), step, before

    def _settings(self) -> Record:
        return self._stream.to_state()[0]

    def _save_to_state_dict(self, destination: Record, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "generator_state"] = self._generator.get_state()
        if parts := self._stream.to_state()[1]:
            destination[prefix + "history"] = torch.cat(parts, -1)

    def _load_from_state_dict(self, state_dict: Record, prefix: str, *args: Any) -> None:
        # A trial load first, so that a martingale's refusal cannot leave the history replaced.
        own = {
            key.removeprefix(prefix + "martingale."): value
            for key, value in state_dict.items()
            if key.startswith(prefix + "martingale.")
        }
        lacks = copy.deepcopy(self.martingale).load_state_dict(own, strict=False).missing_keys
        has = [prefix + name in state_dict for name in (*self._buffers, "settings")]
        if (own or any(has)) and (lacks or not all(has)):
            raise ValueError("the state holds only a part of a monitor: load a whole state_dict()")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        reference = self._reference(self._stream.reference)
        stream = Stream.from_state(reference, settings, buffers["history"])
        self._generator.set_state(buffers["generator_state"].cpu())
        self._stream = stream

    def __getstate__(self) -> Record:
        with self._lock:
            state, generator = super().__getstate__(), torch.Generator()
            state["_modules"]["martingale"] = copy.copy(self.martingale)
            return state | {"_generator": generator.set_state(self._generator.get_state())}

    def __setstate__(self, state: Record) -> None:
        if "_stream" not in state:  # a pickle of release 0.1
            scores, history = state.pop("_calibration"), History.of(state.pop("_runs"))
            state["_stream"] = Stream(
                Reference(scores, state.pop("_identity"), Run(scores)), history
            )
        super().__setstate__(state)


def _target(given: object) -> Target:
    return given.device if isinstance(given, Tensor) else None


def _placed(p_values: Tensor, target: Target) -> Numbers:
    """Tensors for a device, and otherwise the plain values for which a martingale gives floats."""
    if target is not None:
        return to_device(p_values, target)
    return p_values.cpu().numpy() if p_values.dim() else p_values.item()


def _bet(martingale: Martingale, p_values: Tensor) -> Tensor:
    """Take the steps, and return their log statistics, shape ``(4, *streams, T)``."""
    is_single = p_values.shape[-1] == 1
    steps = martingale.update(p_values[..., 0]) if is_single else martingale.update_many(p_values)
    logs = steps.log_martingale, steps.log_restarted_martingale, steps.log_cusum
    return torch.stack([*logs, steps.log_shiryaev_roberts]).view(4, *p_values.shape)
