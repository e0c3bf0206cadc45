"""Building a calibrated detector from a Trainer's module, on one rank or many."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import FunctionType
from typing import cast

import torch
import torch.distributed as dist
from torch.utils.data import DataLoader

from .._base.lightning_internals import active_datamodule
from .._base.numerics import CPU
from .._base.seeds import SeedSequence, derive_seed, draw_seed
from .._data.batches import Batch, batch_length, take_rows
from .._data.inspection import raise_with_bad_cell
from .._data.loaders import reorders
from .._data.reading import read_calibration_samples
from .._data.schema import Schema
from .._run.batching import RunOptions, both
from .._run.randomness import seeded_globals
from ..adapters._description import describe
from ..adapters._hooked import TRANSFER_HOOKS, HookedDetector, overrides
from ..adapters._mistakes import CalibrationData
from ..adapters._torch_scorer import ScoreFunction
from ..detector import ConformalDetector
from ..detector._columns import CalibrationColumns
from ..detector._inputs import read_inputs
from ..detector._setup import Setup
from ..detector._state import FittedState, calibrated_state
from ..detector._suspects import calibration_rows
from ..distributed._collectives import agreement, gather_shards
from ..resampling._calibration import HeldOutScores, calibrate
from ..scoring import Estimation
from ._data import copy_of
from ._packages import LightningModule, Trainer

_KEPT_ROWS = 4


def on_all_ranks(trainer: Trainer) -> AbstractContextManager[object]:
    """A context in which one rank's error is raised on all."""
    return (
        agreement(trainer.strategy.root_device, None) if trainer.world_size > 1 else nullcontext()
    )


@contextmanager
def left_on_its_device(module: LightningModule) -> Iterator[None]:
    """Scoring brings the module back to the accelerator that the trainer has released."""
    device = module.device
    try:
        yield
    finally:
        if module.device != device:
            module.to(device)


def share_buffers(trainer: Trainer, module: LightningModule) -> None:
    """DDP leaves each rank its own batch-norm statistics from the last step."""
    if trainer.world_size > 1:
        with torch.no_grad():
            for buffer in module.buffers():
                shared = buffer.to(trainer.strategy.root_device, copy=True).contiguous()
                dist.broadcast(shared.reshape(-1).view(torch.uint8), 0)
                buffer.data.copy_(shared)


def _hooks_of(datamodule: object) -> list[str]:
    return [getattr(datamodule, x).__qualname__ for x in TRANSFER_HOOKS if overrides(datamodule, x)]


def hooked_of(detector: ConformalDetector) -> HookedDetector:
    return cast(HookedDetector, detector.detector)


def check_same_hooks(trainer: Trainer, detector: ConformalDetector) -> None:
    active = _hooks_of(active_datamodule(trainer))
    calibrated = _hooks_of(hooked_of(detector).datamodule)
    if active != calibrated:
        raise ValueError(
            f"the calibration went through the datamodule hooks {calibrated}, but this run uses "
            f"{active}, so the scores would not be comparable. Pass the same datamodule=, or use "
            "callback.detector."
        )


def score_name(score: ScoreFunction | None) -> str | None:
    """A name that is the same in every process, and that tells most lambdas apart."""
    if score is None:
        return None
    name = getattr(score, "__name__", type(score).__name__)
    if name != "<lambda>":
        return name
    constants = [x for x in score.__code__.co_consts if isinstance(x, int | float | str | slice)]
    return f"lambda{[*score.__code__.co_names, *constants]}"


def bound_values(score: ScoreFunction | None) -> str:
    """A digest that tells apart the partials, closures and objects of one name; or nothing."""
    if score is None or (isinstance(score, FunctionType) and not score.__closure__):
        return ""
    settings = describe({"score": score}).settings
    return f"{derive_seed(repr(sorted(settings.items()))) % 16**8:08x}" if settings else ""


def recipe(detector: ConformalDetector, weights: int) -> list[object]:
    """What must be unchanged for a stored calibration to hold, besides its signature."""
    hooked = hooked_of(detector)
    scoring = [score_name(hooked.score), hooked.uses_anomaly_score, _hooks_of(hooked.datamodule)]
    return [weights, hooked.precision, *scoring, repr(detector.estimation)]


def uncalibrated_detector(
    trainer: Trainer,
    module: LightningModule,
    datamodule: object,
    score: ScoreFunction | None,
    estimation: Estimation,
    seed: int | None,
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


def calibrate_on_all_ranks(
    setup: Setup, trainer: Trainer, data: object
) -> tuple[FittedState, Batch]:
    """Each rank scores its own share of ``data``, and all end with the same calibration.

    Also returns a few of this rank's samples, on which a later change of the score can be seen.
    """
    scorer, schema, seeds = setup.scorer(trained=True), Schema(), SeedSequence(setup.seed)
    seed = seeds.optional_seed(f"calibration on rank {trainer.global_rank}")
    kept: list[Batch] = []

    def keep(batch: Batch) -> None:
        if not kept:
            rows = batch if batch_length(batch) is None else take_rows(batch, slice(_KEPT_ROWS))
            kept.append(copy_of(rows, CPU))

    with on_all_ranks(trainer), seeded_globals(seed, scorer.device):
        samples = read_calibration_samples(data, schema, in_order=False)
        if trainer.world_size > 1:
            samples = samples.shard(trainer.global_rank, trainer.world_size)
        seen, columns = CalibrationData(samples), CalibrationColumns()
        also = both(keep, both(seen.see, columns.see))
        try:
            held_out = calibrate(scorer, samples, RunOptions(progress=False), None, also=also)
        except (ValueError, TypeError) as error:
            raise_with_bad_cell(error, samples)
            raise
        seen.warn_of_repeats(None, may_repeat=False)
    real = next(iter(kept), None)
    if trainer.world_size > 1:  # each rank has seen only its own rows
        held_out = HeldOutScores(torch.cat(gather_shards(held_out.scores, None)))
        return calibrated_state(setup, scorer, held_out, schema, seeds), real
    inputs, units = (
        read_inputs(samples, None, None, setup.subject_score),
        torch.arange(len(held_out.scores)),
    )
    is_stretch = not (isinstance(data, DataLoader) and reorders(data))
    rows = calibration_rows(inputs, units, is_stretch) if samples.keeps_order else None
    return calibrated_state(
        setup, scorer, held_out, schema, seeds, rows=rows, columns=columns
    ), real
