"""A strategy's splits, and the frozen member of several models that each left other rows out."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_integer, check_scores
from .._base.containers import as_tensor, to_numpy
from .._base.numerics import CPU
from .._base.seeds import SeedSequence, seeded
from .._base.types import Numbers
from .._data.bad_cells import naming_bad_cells
from .._data.labels import learn_codes, read_labels
from .._data.samples import Rows
from .._data.schema import SchemaLearner
from .._kernels.segments import reduce_by_key
from .._run.batching import RunOptions
from .._run.progress import progress_bar
from .._run.scoring import Observer, score_all
from ..adapters._ensemble import Folds, as_one_scorer
from ..adapters._scorer import ModelScorer, TrainingTask
from ..resampling import DerandomizedSplits, Split, Strategy
from ..resampling._strategies import keeps_order, refits
from .columns import BatchColumns, CalibrationColumns
from .examining import FEWEST_EXAMINED, examine_on_first_rows, score_and_examine
from .frozen import Frozen, Model
from .inputs import Inputs
from .rows import CalibrationRows, calibration_rows
from .runners import CALIBRATION, Runner
from .subjects import Subjects


def training_tasks(
    strategy: Strategy, inputs: Inputs, seeds: SeedSequence
) -> tuple[Iterator[TrainingTask], int]:
    """A task for each model, and their number."""
    n, subjects = cast(int, inputs.n_units), inputs.subjects
    strata = inputs.samples.series if subjects is None else None  # so each gets a calibration
    if inputs.groups is not None:
        strata = learn_codes(read_labels(inputs.groups, (n,)))[1].cpu()
    if n < 2:
        unit = "sample" if subjects is None else "subject"
        raise ValueError(
            f"x must have {unit}s for both training and calibration, got {n} {unit}(s)"
        )
    # Splits are made as they are needed: a jackknife's would take n squared indices at once.
    n_models, splits = strategy.n_splits(n), strategy.split(n, strata, seeded(seeds.seed("split")))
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


def held_out_rows(
    inputs: Inputs, units: Tensor, strategy: Strategy, folds: Folds | None = None
) -> CalibrationRows | None:
    """How the caller knows the ``units`` that calibrate; None if they came in a random order."""
    if not inputs.samples.keeps_order:
        return None
    is_consecutive = units.dim() == 1 and len(units) and units[-1] - units[0] + 1 == len(units)
    is_stretch = keeps_order(strategy) and (bool(is_consecutive) or isinstance(strategy, Split))
    return calibration_rows(inputs, units, is_stretch, folds)


def fit_resampled(
    model: Model,
    inputs: Inputs,
    tasks: Iterator[TrainingTask],
    n_models: int,
    options: RunOptions,
    seeds: SeedSequence,
) -> Frozen:
    """Each unit's calibration score comes from the models that left it out."""
    setup, rows, subjects = model.setup, cast(Rows, inputs.samples), inputs.subjects
    strategy = cast(Strategy, setup.strategy)
    learner = SchemaLearner(rows.schema, rows.has_fixed_shape)
    columns = BatchColumns(rows.schema.labels)
    with naming_bad_cells(rows):
        scorers, held_out, scores = _train_and_score(
            model, inputs, tasks, n_models, options, seeds, [learner, columns]
        )
    units, pooled = _pooled(strategy, held_out, scores)
    folds = None
    if setup.aggregation == "paired":
        fold_of = torch.cat([torch.full_like(own, k) for k, own in enumerate(held_out)])
        folds = Folds(pooled, fold_of[torch.cat(held_out).argsort()], n_models)
        pooled = folds.calibration()
    scorer, embedded = as_one_scorer(scorers, setup.aggregation, folds and folds.table()), None
    if setup.weight_estimator is not None:
        embedded = setup.weight_estimator.embed(rows.subset(units), scorer.device)
    return Frozen.from_scores(
        scorer,
        pooled,
        groups=inputs.groups_of(units),
        embedded=embedded,
        origin="resampled",
        setup=setup,
        schema=learner.schema(),
        owns_models=True,
        rows=held_out_rows(inputs, units, strategy, folds),
        subject_sizes=subjects and subjects.sizes[units.flatten().unique()],
        columns=CalibrationColumns(columns.sample, units.shape[-1] if subjects is None else None),
    )


def _train_and_score(
    model: Model,
    inputs: Inputs,
    tasks: Iterator[TrainingTask],
    n_models: int,
    options: RunOptions,
    seeds: SeedSequence,
    observers: Sequence[Observer],
) -> tuple[list[ModelScorer], list[Tensor], list[Tensor]]:
    """The models for test samples, and for each split the units left out and their scores.

    ``observers`` see held-out batches, about as many as hold each row once.
    """
    rows, keeps_models = cast(Rows, inputs.samples), not refits(model.setup.strategy)
    scorers: list[ModelScorer] = []
    held_out, scores, n_observed = [], [], 0
    quiet = options._replace(progress=False)
    with progress_bar(options.progress, "fitting", n_models, "models") as bar:
        for task, scorer in model.scorer.train(rows, tasks, n_models, options):
            units, seed = cast(Tensor, task.held_out), seeds.optional_seed("calibration")
            part = Inputs(rows, None, inputs.subjects).part(units)
            due = observers if n_observed < cast(int, inputs.n_units) else ()
            first = scorers[0] if scorers else None
            scorer, own = _score_held_out(scorer, first, rows, part, quiet, seed, due)
            if keeps_models or not scorers:
                scorers.append(scorer)
            held_out.append(units)
            scores.append(part.by_unit(own, model.setup.subject_score))
            n_observed += len(units)
            bar.update()
    if not keeps_models:
        whole = TrainingTask(torch.arange(len(rows), device=CPU), seeds.seed("model"))
        ((_, refitted),) = model.scorer.train(rows, [whole], 1, options)
        scorers = [_examined_as(scorers[0], refitted)]
    return scorers, held_out, scores


def _score_held_out(
    scorer: ModelScorer,
    first: ModelScorer | None,
    rows: Rows,
    part: Inputs,
    options: RunOptions,
    seed: int | None,
    observers: Sequence[Observer],
) -> tuple[ModelScorer, Tensor]:
    """Only the first model is examined, since the others run the same code."""
    held_out = cast(Rows, part.samples)
    if first is None and len(held_out) >= FEWEST_EXAMINED:
        found = score_and_examine({None: scorer}, held_out, Runner(), options, seed, observers)
        return found[0][None], found[1][None]
    first = first or examine_on_first_rows({None: scorer}, rows, options, seed)[None]
    scorer = _examined_as(first, scorer)
    return scorer, check_scores(score_all(scorer, held_out, options, observers, seed), CALIBRATION)


def _examined_as(first: ModelScorer, scorer: ModelScorer) -> ModelScorer:
    return scorer.with_learned(sources=first.sources, rounding=first.rounding)


def _pooled(
    strategy: Strategy, held_out: list[Tensor], scores: list[Tensor]
) -> tuple[Tensor, Tensor]:
    if isinstance(strategy, DerandomizedSplits):
        return torch.stack(held_out), torch.stack(scores)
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
