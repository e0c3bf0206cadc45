"""Training a strategy's models, and pooling the scores of the rows that each one left out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_calibration, check_integer, check_scores
from .._base.containers import as_tensor, to_numpy
from .._base.numerics import CPU
from .._base.seeds import SeedSequence, seeded
from .._base.types import Aggregation, Numbers
from .._data.samples import Rows
from .._kernels.segments import reduce_by_key
from .._run.batching import RunOptions, progress_bar
from .._run.scoring import Observer, score_all
from ..adapters._ensemble import Folds, as_one_scorer
from ..adapters._independence import PROBE_ROWS
from ..adapters._scorer import AnomalyScorer, ModelScorer, TrainingTask
from ..layer._calibration import Origin
from ._calibration import calibrate
from ._strategies import DerandomizedSplits, Split, Strategy
from ._subjects import Subjects

_FEWEST_EXAMINED = 8  # rows, among which a score's dependence on its batch can show


class Resampled(NamedTuple):
    """A strategy's outcome. Its units are rows, or subjects where there are subjects."""

    scorer: AnomalyScorer  # for test samples
    units: Tensor  # those that calibrate, ascending; a row of them for each derandomized split
    scores: Tensor  # in the order of the units
    origin: Origin
    folds: Folds | None
    training_rows: Tensor  # of the last model


def training_tasks(
    strategy: Strategy, n: int, codes: Tensor | None, subjects: Subjects | None, seeds: SeedSequence
) -> tuple[Iterator[TrainingTask], int]:
    """A task for each model, and their number. ``codes`` are the groups of the ``n`` units."""
    if n < 2:
        unit = "sample" if subjects is None else "subject"
        raise ValueError(
            f"x must have {unit}s for both training and calibration, got {n} {unit}(s)"
        )
    # Splits are made as they are needed: a jackknife's would take n squared indices at once.
    n_models, splits = strategy.n_splits(n), strategy.split(n, codes, seeded(seeds.seed("split")))
    if n_models is None:
        n_models = check_integer(len(splits := list(splits)), "the number of splits")
    model_seeds = [seeds.seed("model") for _ in range(n_models)]
    pairs = zip(splits, model_seeds, strict=True)
    return (_task(split, seed, n, subjects) for split, seed in pairs), n_models


def _task(
    split: tuple[Numbers, Numbers], seed: int, n: int, subjects: Subjects | None
) -> TrainingTask:
    training, held_out = _checked_split(split, n)
    rows = training if subjects is None else subjects.rows_of(training)[0].sort().values
    return TrainingTask(rows, seed, held_out)


def fit_strategy(
    strategy: Strategy,
    template: ModelScorer,
    rows: Rows,
    codes: Tensor | None,
    subjects: Subjects | None,
    aggregation: Aggregation,
    seeds: SeedSequence,
    options: RunOptions,
    observers: Sequence[Observer] = (),
) -> Resampled:
    """``observers`` see held-out batches, about as many as hold each row once."""
    n = len(rows) if subjects is None else subjects.count
    tasks, n_models = training_tasks(strategy, n, codes, subjects, seeds)
    refits = getattr(strategy, "mode", None) == "single_model"
    quiet = options if n_models == 1 else options._replace(progress=False)
    members: list[ModelScorer] = []
    held_out: list[Tensor] = []
    scores, n_observed = [], 0
    with progress_bar(n_models > 1 and options.progress, "fitting", n_models, "models") as bar:
        for task, member in template.train(rows, tasks, n_models, options):
            units, seed = cast(Tensor, task.held_out), seeds.optional_seed("calibration")
            index, owners = (units, units) if subjects is None else subjects.rows_of(units)
            due = observers if n_observed < n else ()
            first = members[0] if members else None
            member, own = _score_held_out(member, first, rows, index, quiet, seed, due)
            if subjects is not None:
                own = reduce_by_key(owners, own, len(units), subjects.score)
            if not (refits and members):  # those are not needed again
                members.append(member)
            held_out.append(units)
            scores.append(own)
            n_observed += len(units)
            bar.update()
    if refits:
        whole = TrainingTask(torch.arange(len(rows), device=CPU), seeds.seed("model"))
        ((_, refitted),) = template.train(rows, [whole], 1, options)
        members = [_examined_as(members[0], refitted)]

    units, pooled = _pooled(strategy, held_out, scores)
    check_calibration(pooled)
    folds = None
    if aggregation == "paired":
        fold_of = torch.cat([torch.full_like(own, k) for k, own in enumerate(held_out)])
        folds = Folds(pooled, fold_of[torch.cat(held_out).argsort()], n_models)
        pooled = folds.calibration()
    origin: Origin = "resampled" if refits or n_models > 1 else "held_out"
    scorer = as_one_scorer(members, aggregation, folds and folds.table())
    return Resampled(scorer, units, pooled, origin, folds, task.rows)


def _score_held_out(
    member: ModelScorer,
    first: ModelScorer | None,
    rows: Rows,
    index: Tensor,
    options: RunOptions,
    seed: int | None,
    observers: Sequence[Observer],
) -> tuple[ModelScorer, Tensor]:
    """Only the first model is examined, since the others run the same code."""
    if first is None and len(index) >= _FEWEST_EXAMINED:
        return calibrate(member, rows.subset(index), options, seed, observers)
    if first is None:  # on other rows, whose scores are dropped
        some = rows.subset(torch.arange(min(len(rows), PROBE_ROWS), device=CPU))
        first = calibrate(member, some, options, seed)[0]
    member = _examined_as(first, member)
    scores = score_all(member, rows.subset(index), options, observers, seed)
    return member, check_scores(scores, "the calibration set")


def _examined_as(first: ModelScorer, member: ModelScorer) -> ModelScorer:
    return member.with_learned(sources=first.sources, rounding=first.rounding)


def _pooled(
    strategy: Strategy, held_out: list[Tensor], scores: list[Tensor]
) -> tuple[Tensor, Tensor]:
    if isinstance(strategy, DerandomizedSplits):
        return torch.stack(held_out), torch.stack(scores)
    if isinstance(strategy, Split):
        return held_out[0], scores[0]
    index, values = torch.cat(held_out), torch.cat(scores)
    units, keys = index.unique(return_inverse=True)
    if len(units) == len(index):
        return units, values[index.argsort()]
    return units, reduce_by_key(keys, values, len(units), getattr(strategy, "out_of_bag", "mean"))


def _checked_split(split: tuple[Numbers, Numbers], n: int) -> tuple[Tensor, Tensor]:
    training, held_out = (to_numpy(as_tensor(part, "a split")) for part in split)
    for part in (training, held_out):
        is_index = part.ndim == 1 and (part.dtype.kind == "i" or part.size == 0)
        if not is_index or ((part < 0) | (part >= n)).any():
            raise ValueError(f"split must give positions from 0 to {n - 1}, got {part}")
    training, held_out = training.astype(np.int64), held_out.astype(np.int64)
    if np.bincount(training, minlength=n)[held_out].any():
        raise ValueError("split gave a model the same rows for training and for calibration")
    return torch.from_numpy(training), torch.from_numpy(held_out)
