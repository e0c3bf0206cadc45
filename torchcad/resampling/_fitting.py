"""Training a strategy's models, and pooling the scores of the rows that each one left out."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_calibration, check_integer
from .._base.containers import as_tensor, to_numpy
from .._base.seeds import SeedSequence, seeded
from .._base.types import Aggregation, Numbers
from .._data.batches import Batch
from .._data.samples import Rows
from .._kernels.segments import reduce_by_key
from .._run.batching import RunOptions, progress_bar
from ..adapters._ensemble import Folds, as_one_scorer
from ..adapters._independence import PROBE_ROWS
from ..adapters._scorer import ModelScorer, Scorer, TrainingTask
from ..layer._calibration import Origin
from ._calibration import HeldOutScores, calibrate
from ._strategies import DerandomizedSplits, Split, Strategy
from ._subjects import Subjects


class Resampled(NamedTuple):
    """A strategy's outcome. Its units are rows, or subjects where there are subjects."""

    scorer: Scorer  # for test samples
    units: Tensor  # those that calibrate, ascending; a row of them for each derandomized split
    held_out: HeldOutScores  # in the order of the units
    folds: Folds | None
    training_rows: Tensor  # of the last model


def fit_strategy(
    strategy: Strategy,
    template: ModelScorer,
    rows: Rows,
    codes: Tensor | None,
    subjects: Subjects | None,
    aggregation: Aggregation,
    seeds: SeedSequence,
    options: RunOptions,
    also: Callable[[Batch], None] | None = None,
) -> Resampled:
    """``codes`` are the units' groups. ``also`` sees held-out batches, about one pass of them."""
    n = len(rows) if subjects is None else subjects.count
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
    held_out: list[Tensor] = []
    training_rows = torch.arange(0)

    def tasks() -> Iterator[TrainingTask]:
        nonlocal training_rows
        for split, seed in zip(splits, model_seeds, strict=True):
            training, own = _checked_split(split, n)
            held_out.append(own)
            training_rows = (
                training if subjects is None else subjects.rows_of(training)[0].sort().values
            )
            yield TrainingTask(training_rows, seed)

    refits = getattr(strategy, "mode", None) == "single_model"
    quiet = options if n_models == 1 else options._replace(progress=False)
    members: list[ModelScorer] = []
    scores, n_seen = [], 0
    with progress_bar(n_models > 1 and options.progress, "fitting", n_models, "models") as bar:
        for position, member in enumerate(template.train(rows, tasks(), n_models, options)):
            units, seed = held_out[position], seeds.optional_seed("calibration")
            index, owners = (units, units) if subjects is None else subjects.rows_of(units)
            checks, watcher = position == 0 and len(index) >= 8, also if n_seen < n else None
            own = calibrate(
                member, rows.subset(index), quiet, seed, also=watcher, check_independence=checks
            ).scores
            if position == 0 and not checks:  # the check needs company; these scores are dropped
                calibrate(
                    member, rows.subset(torch.arange(min(len(rows), PROBE_ROWS))), quiet, seed
                )
            scores.append(
                own if subjects is None else reduce_by_key(owners, own, len(units), subjects.score)
            )
            members[0 if refits else position :] = [member]
            n_seen += len(units)
            bar.update()
    if refits:
        task = TrainingTask(torch.arange(len(rows)), seeds.seed("model"))
        (refitted,) = template.train(rows, [task], 1, options)
        members = [refitted.with_learned(sources=members[0].sources)]

    units, pooled = _pooled(strategy, held_out, scores)
    check_calibration(pooled)
    folds = None
    if aggregation == "paired":
        fold_of = torch.cat([torch.full_like(own, k) for k, own in enumerate(held_out)])
        folds = Folds(pooled, fold_of[torch.cat(held_out).argsort()], n_models)
        pooled = folds.calibration()
    origin: Origin = "resampled" if refits or n_models > 1 else "held_out"
    scorer = as_one_scorer(members, aggregation, folds and folds.table())
    return Resampled(scorer, units, HeldOutScores(pooled, None, origin), folds, training_rows)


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
