"""Building a calibrated detector from a Trainer's module, on one rank or many."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import torch
import torch.distributed as dist

from .. import distributed
from .._seeds import Streams, draw_seed
from ..adapters._detectors import adapt
from ..adapters._hooked import TRANSFER_HOOKS, HookedDetector, overrides
from ..adapters._running import private_randomness
from ..adapters._samples import read_calibration_samples
from ..adapters._schema import Schema
from ..detector import ConformalDetector
from ..distributed._collectives import agreement
from ..layer import ConformalLayer
from ..resampling._ensemble import Ensemble
from ..resampling._fitting import score_held_out


def on_all_ranks(trainer: Any) -> Any:
    """A context in which one rank's error is raised on all."""
    return (
        agreement(trainer.strategy.root_device, None) if trainer.world_size > 1 else nullcontext()
    )


def share_buffers(trainer: Any, module: Any) -> None:
    """DDP leaves each rank its own batch-norm statistics from the last step."""
    if trainer.world_size > 1:
        with torch.no_grad():
            for buffer in module.buffers():
                shared = buffer.to(trainer.strategy.root_device, copy=True).contiguous()
                dist.broadcast(shared.reshape(-1).view(torch.uint8), 0)
                buffer.data.copy_(shared)


def _hooks_of(datamodule: Any) -> list[str]:
    return [getattr(datamodule, x).__qualname__ for x in TRANSFER_HOOKS if overrides(datamodule, x)]


def check_same_hooks(trainer: Any, detector: ConformalDetector) -> None:
    active = _hooks_of(trainer._data_connector._datahook_selector.datamodule)
    calibrated = _hooks_of(detector.detector.datamodule)
    if active != calibrated:
        raise ValueError(
            f"the calibration went through the datamodule hooks {calibrated}, but this run uses "
            f"{active}, so the scores would not be comparable. Pass the same datamodule=, or use "
            "callback.detector."
        )


def score_name(score: Any) -> str | None:
    """A name that is the same in every process, and that tells most lambdas apart."""
    if score is None:
        return None
    name = getattr(score, "__name__", type(score).__name__)
    if name != "<lambda>":
        return name
    constants = [x for x in score.__code__.co_consts if isinstance(x, int | float | str | slice)]
    return f"lambda{[*score.__code__.co_names, *constants]}"


def recipe(detector: ConformalDetector, model: Ensemble) -> list[Any]:
    """All that must be unchanged for a stored calibration to hold."""
    hooked = detector.detector
    scoring = [score_name(hooked.score), hooked.uses_anomaly_score, _hooks_of(hooked.datamodule)]
    return [model.fingerprint, hooked.precision, *scoring, repr(detector.estimation)]


def uncalibrated_detector(
    trainer: Any, module: Any, datamodule: Any, score: Any, estimation: Any, seed: int | None
) -> ConformalDetector:
    hooked = HookedDetector(
        module,
        score,
        uses_anomaly_score=score is None and hasattr(module, "anomaly_score"),
        precision=str(trainer.precision),
        datamodule=datamodule if _hooks_of(datamodule) else None,
    )
    hooked.plugin = trainer.precision_plugin
    if seed is None and trainer.world_size > 1:  # all ranks must break ties alike
        seed = trainer.strategy.broadcast(draw_seed())
    device = trainer.strategy.root_device
    return ConformalDetector(
        hooked, estimation=estimation, device=device, seed=seed, progress=False
    )


def frozen_model(detector: ConformalDetector) -> Ensemble:
    return Ensemble([adapt(detector.detector, None, detector.device, trained=True)])


def calibrate(detector: ConformalDetector, trainer: Any, data: Any) -> None:
    """Each rank scores its own share of ``data``, and all end with the same calibration."""
    (scorer,) = frozen_model(detector).members
    schema, streams, layer = Schema(), Streams(detector.seed), ConformalLayer(detector.estimation)
    seed = streams.optional_seed(f"calibration on rank {trainer.global_rank}")
    with on_all_ranks(trainer), private_randomness(seed, scorer.device):
        samples = read_calibration_samples(data, schema, in_order=False)
        if trainer.world_size > 1:
            samples = samples.shard(trainer.global_rank, trainer.world_size)
        scores = score_held_out(scorer, samples, detector._effort())
    if trainer.world_size > 1:
        distributed.calibrate(layer, scores, generator=streams.generator("band"))
    else:
        layer.calibrate(scores, generator=streams.generator("band"))
    detector._adopt(Ensemble([scorer]), layer, schema, streams)
