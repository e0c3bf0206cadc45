"""A stream monitor whose false-alarm bound holds however long the stream is."""

import copy
from typing import Any, cast

import torch
from torch import Tensor

from . import martingales
from ._base.checks import check_broadcast, check_scores
from ._base.containers import as_tensor
from ._base.module import ExactModule
from ._base.numerics import comparable, widest_float
from ._base.seeds import SeedSequence, seeded
from ._base.types import Numbers, Record
from ._data.reading import read_one_sample, read_samples
from ._kernels.blocks import broadcast_rows
from ._kernels.sequential import merge_sorted, ranked_after
from .detector import ConformalDetector
from .detector._detector import options_of
from .layer import ConformalLayer

__all__ = ["ExchangeabilityMonitor"]

# Each sorted run of the history is this many times longer than the next, so that there are few
# runs to search and each score is merged O(log t) times.
_RUN_RATIO = 16
_SHORT_RUN = 256


class ExchangeabilityMonitor(ExactModule):
    """Rings when a stream stops being exchangeable with the calibration data.

    Each score is ranked among the calibration scores and all earlier ones of its stream. Those
    p-values are independent and uniform while nothing changes, so a Ville alarm at ``c`` ever
    rings with probability at most ``1 / c``. The history takes one number a step and stream.

    Args:
        detector: A calibrated ``ConformalDetector`` with ``Split`` and no weights or groups; or a
            calibrated ``ConformalLayer``, which takes scores of shape ``(*streams, T)``.
        martingale: Copied and started afresh. By default a jumper with a restart-mixture alarm
            at 100.
        seed: For the draws that break ties.

    Example:
        >>> monitor = ExchangeabilityMonitor(ConformalLayer().calibrate(torch.arange(200)), seed=0)
        >>> monitor.update_many(torch.arange(300, 350)).triggered_alarms
        ('restarted_ville',)
    """

    history: Tensor  # the stream's runs end to end; filled only while a state is saved or loaded
    generator_state: Tensor

    def __init__(
        self,
        detector: ConformalDetector | ConformalLayer,
        martingale: martingales.Martingale | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(detector, ConformalDetector | ConformalLayer):
            raise TypeError(
                f"detector must be a ConformalDetector or a ConformalLayer, got {detector!r}"
            )
        if not isinstance(martingale, martingales.Martingale | None):
            raise TypeError(f"martingale must come from torchcad.martingales, got {martingale!r}")
        self.__dict__["detector"] = detector  # not a submodule: the stream is saved without it
        default = martingales.AlarmConfig(restarted_ville_threshold=100)
        self.martingale = copy.deepcopy(martingale) or martingales.SimpleJumperMartingale(
            alarm_config=default
        )
        self.seed = seed
        self.register_buffer("history", torch.empty(0))
        self.register_buffer("generator_state", torch.empty(0, dtype=torch.uint8))
        self.reset()

    detector: ConformalDetector | ConformalLayer

    def reset(self) -> None:
        """Forget the stream and start as a new monitor would, from the present calibration."""
        if isinstance(self.detector, ConformalDetector):
            self.detector.state_.exchangeable_layer("the monitor")
        calibration = self._layer().calibration
        calibration.require_exchangeable("the monitor")
        self._generator = seeded(SeedSequence(self.seed).seed("ties"))
        self._calibration, self._identity = calibration.scores, calibration.identity
        self._runs: list[Tensor] = []
        self.martingale.reset()

    def update(self, sample: object) -> martingales.MartingaleState[Any]:
        """Take one sample; for a layer, one score, or one for each stream."""
        if isinstance(self.detector, ConformalDetector):
            state, options = self.detector.state_, options_of(self.detector)
            scores = state.scores(read_one_sample(sample, state.schema), options)
        else:
            scores = check_scores(as_tensor(sample, "sample"), "sample")[..., None]
        p_values = self._rank(scores)[..., 0]
        return self.martingale.update(_placed(p_values, sample))

    def update_many(self, samples: object) -> martingales.MartingaleTrace[Any]:
        """Take samples in time order; for a layer, scores of shape ``(*streams, T)``."""
        if isinstance(self.detector, ConformalDetector):
            state, options = self.detector.state_, options_of(self.detector)
            wrapped = read_samples(samples, state.schema, in_order=True)
            p_values = cast("Numbers", wrapped.present(self._rank(state.scores(wrapped, options))))
        else:
            scores = check_scores(as_tensor(samples, "samples"), "samples", min_dims=1)
            p_values = _placed(self._rank(scores), samples)
        return self.martingale.update_many(p_values)

    def forward(self, samples: object) -> martingales.MartingaleTrace[Any]:
        return self.update_many(samples)

    def _layer(self) -> ConformalLayer:
        detector = self.detector
        return detector.layer_ if isinstance(detector, ConformalDetector) else detector

    def _rank(self, scores: Tensor) -> Tensor:
        layer = self._layer()
        if layer.calibration_scores is not self._calibration:
            if layer.calibration.identity != self._identity:
                raise RuntimeError(
                    "the calibration has changed since this stream began, so its history is on "
                    "another scale. Call reset()."
                )
            self._calibration = layer.calibration_scores
        check_broadcast(self._calibration, scores)
        scores = comparable(broadcast_rows(self._calibration, scores)[1])
        if self._runs and self._runs[0].shape[:-1] != scores.shape[:-1]:
            raise ValueError(
                f"expected scores for streams of shape {tuple(self._runs[0].shape[:-1])}, got "
                f"{tuple(scores.shape[:-1])}. Call reset() to start others."
            )
        runs = [run.to(scores.device) for run in self._runs]
        p_values = ranked_after([self._calibration, *runs], scores, self._generator)
        if scores.numel():
            self._runs = _with_run(runs, scores.sort(dim=-1).values)
        return p_values

    def _settings(self) -> Record:
        return {"calibration": self._identity, "runs": [run.shape[-1] for run in self._runs]}

    def _save_to_state_dict(self, destination: Record, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "generator_state"] = self._generator.get_state()
        if self._runs:
            destination[prefix + "history"] = torch.cat(self._runs, -1)

    def _load_from_state_dict(self, state_dict: Record, prefix: str, *args: Any) -> None:
        # A trial load first, so that a martingale's refusal cannot leave the history replaced.
        own = {
            key.removeprefix(prefix + "martingale."): value
            for key, value in state_dict.items()
            if key.startswith(prefix + "martingale.")
        }
        copy.deepcopy(self.martingale).load_state_dict(own, strict=False)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        if settings["calibration"] != self._identity:
            raise ValueError(
                "the state belongs to a different calibration: build the monitor from the "
                "detector or layer that it was saved with"
            )
        self._generator.set_state(buffers["generator_state"].cpu())
        runs = buffers["history"].split(settings["runs"], -1) if settings["runs"] else ()
        self._runs = [run.contiguous() for run in runs]


def _placed(p_values: Tensor, original: object) -> Numbers:
    """Tensors for a tensor, and otherwise the plain values for which a martingale gives floats."""
    if isinstance(original, Tensor):
        return p_values.to(original.device)
    return p_values.cpu().numpy() if p_values.dim() else p_values.item()


def _with_run(runs: list[Tensor], newest: Tensor) -> list[Tensor]:
    if runs and runs[0].dtype != newest.dtype:
        dtype = widest_float(newest.device)
        runs, newest = [run.to(dtype) for run in runs], newest.to(dtype)
    runs = list(runs)
    while runs and runs[-1].shape[-1] < max(_RUN_RATIO * newest.shape[-1], _SHORT_RUN):
        newest = merge_sorted(runs.pop(), newest)
    return [*runs, newest]
