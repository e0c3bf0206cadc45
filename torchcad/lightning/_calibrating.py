"""Building the engine's state from a Trainer's module, on one rank or many."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from types import CellType, FunctionType
from typing import TypeAlias, cast

import torch
import torch.distributed as dist
from torch import Tensor

from .._base.lightning_internals import active_datamodule
from .._base.numerics import CPU
from .._base.seeds import derive_seed, draw_seed
from .._data.batches import Batch, batch_length, take_rows
from .._engine import Model, Name, Setup, Share, State, calibrate
from .._run.scoring import QUIET
from .._run.sharded import is_dtensor, is_sharded
from ..adapters._hooked import TRANSFER_HOOKS, HookedDetector, NamedScores, overrides
from ..adapters._torch_scorer import ScoreFunction
from ..distributed._collectives import agreement
from ..scoring import Estimation
from ._data import copy_of
from ._packages import LightningModule, Trainer

Score: TypeAlias = ScoreFunction | NamedScores | None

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
            for buffer in (x for x in module.buffers() if not is_dtensor(x)):
                shared = buffer.to(trainer.strategy.root_device, copy=True).contiguous()
                dist.broadcast(shared.reshape(-1).view(torch.uint8), 0)
                buffer.data.copy_(shared)


def _hooks_of(datamodule: object) -> list[str]:
    return [getattr(datamodule, x).__qualname__ for x in TRANSFER_HOOKS if overrides(datamodule, x)]


def hooked_of(setup: Setup) -> HookedDetector:
    return cast(HookedDetector, setup.detector)


def setups_by_name(setup: Setup) -> dict[Name, Setup]:
    """That of each member: one for each named score, or a single one."""
    return {name: setup._replace(detector=own) for name, own in hooked_of(setup).by_name().items()}


def check_same_hooks(trainer: Trainer, setup: Setup) -> None:
    active = _hooks_of(active_datamodule(trainer))
    calibrated = _hooks_of(hooked_of(setup).datamodule)
    if active != calibrated:
        raise ValueError(
            f"the calibration went through the datamodule hooks {calibrated}, but this run uses "
            f"{active}, so the scores would not be comparable. Pass the same datamodule=, or use "
            "callback.detector."
        )


def score_name(score: Score) -> str | None:
    """A name that is the same in every process, and that tells most lambdas apart."""
    if score is None:
        return None
    if isinstance(score, dict):
        return repr({name: score_name(own) for name, own in score.items()})
    name = getattr(score, "__name__", type(score).__name__)
    if name != "<lambda>":
        return name
    constants = [x for x in score.__code__.co_consts if isinstance(x, int | float | str | slice)]
    return f"lambda{[*score.__code__.co_names, *constants]}"


def _is_set(cell: CellType) -> bool:
    try:
        return cell.cell_contents is not None
    except ValueError:  # a variable that is assigned later
        return False


def bound_values(score: Score) -> str:
    """A digest that tells apart the partials, closures and objects of one name; or nothing."""
    if isinstance(score, dict):
        return "".join(map(bound_values, score.values()))
    if isinstance(score, partial):
        values = [*score.args, *score.keywords.values()]
    elif isinstance(score, FunctionType):
        values = [cell.cell_contents for cell in score.__closure__ or () if _is_set(cell)]
    else:
        values = list(getattr(getattr(score, "__self__", score), "__dict__", {}).values())
    names = [getattr(value, "__name__", value) for value in values]
    settings = [value for value in names if isinstance(value, int | float | str)]
    return f"{derive_seed(repr(settings)) % 16**8:08x}" if settings else ""


def recipe(setup: Setup, weights: int) -> list[object]:
    """What must be unchanged for a stored calibration to hold, besides its signature."""
    hooked = hooked_of(setup)
    scoring = [score_name(hooked.score), hooked.uses_anomaly_score, _hooks_of(hooked.datamodule)]
    return [weights, hooked.precision, *scoring, repr(setup.estimation)]


def present_setup(
    trainer: Trainer,
    module: LightningModule,
    datamodule: object,
    score: Score,
    estimation: Estimation,
    seed: int | None,
) -> Setup:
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
    return Setup(hooked, estimation=estimation, device=trainer.strategy.root_device, seed=seed)


class _FirstRows:
    """An observer that keeps a few samples, on which a later change of the score can be seen."""

    rows: Batch = None

    def observe(self, batch: Batch, scores: Tensor) -> None:
        if self.rows is None:
            rows = batch if batch_length(batch) is None else take_rows(batch, slice(_KEPT_ROWS))
            self.rows = copy_of(rows, CPU)


def calibrate_on_all_ranks(setup: Setup, trainer: Trainer, data: object) -> tuple[State, Batch]:
    """Each rank scores its own share of ``data``, and all end with the same calibration.

    Also returns a few of this rank's samples.
    """
    share, first = Share(trainer.global_rank, trainer.world_size), _FirstRows()
    if is_sharded([hooked_of(setup).module]):
        # Ranks that compute a batch together under tensor parallelism have the same share.
        dealt = trainer.distributed_sampler_kwargs or {"rank": 0, "num_replicas": 1}
        share = Share(dealt["rank"], dealt["num_replicas"])
    models = {name: Model.as_it_stands(own) for name, own in setups_by_name(setup).items()}
    return calibrate(models, data, QUIET, setup.seed, share=share, observers=[first]), first.rows
