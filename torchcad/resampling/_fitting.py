"""Training a strategy's models, and pooling the scores of the rows that each one left out."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._base.checks import check_calibration, check_integer
from .._base.containers import as_tensor
from .._base.numerics import comparable, to_device, to_float64
from .._base.seeds import SeedSequence, seeded
from .._base.types import Aggregation, Numbers
from .._data.samples import Rows
from .._run.batching import RunOptions, progress_bar
from ..adapters._ensemble import as_one_scorer, pad_folds, paired_calibration
from ..adapters._independence import PROBE_ROWS
from ..adapters._scorer import ModelScorer, Scorer, TrainingTask
from ..layer._calibration import Origin
from ._calibration import HeldOutScores, calibrate
from ._strategies import DerandomizedSplits, Strategy


def fit_strategy(
    strategy: Strategy,
    template: ModelScorer,
    rows: Rows,
    codes: Tensor | None,
    aggregation: Aggregation,
    seeds: SeedSequence,
    options: RunOptions,
) -> tuple[Scorer, Tensor, HeldOutScores]:
    """Returns the scorer for test samples, the calibration rows, and their scores."""
    n, refits = len(rows), getattr(strategy, "mode", None) == "single_model"
    if n < 2:
        raise ValueError(f"x must have samples for both training and calibration, got {n}")
    # Splits are made as they are needed: a jackknife's would take n squared indices at once.
    n_models, splits = strategy.n_splits(n), strategy.split(n, codes, seeded(seeds.seed("split")))
    if n_models is None:
        n_models = check_integer(len(splits := list(splits)), "the number of splits")
    model_seeds = [seeds.seed("model") for _ in range(n_models)]
    held_out: list[Tensor] = []

    def tasks() -> Iterator[TrainingTask]:
        for split, seed in zip(splits, model_seeds, strict=True):
            training, own = _checked_split(split, n)
            held_out.append(own)
            yield TrainingTask(training, seed)

    members, scores = [], []
    quiet = options if n_models == 1 else options._replace(progress=False)
    with progress_bar(n_models > 1 and options.progress, "fitting", n_models, "models") as bar:
        for position, member in enumerate(template.train(rows, tasks(), n_models, options)):
            subset, seed = rows.subset(held_out[position]), seeds.optional_seed("calibration")
            checks = position == 0 and len(subset) >= 8
            if position == 0 and not checks:  # the check needs company; these scores are dropped
                calibrate(member, rows.subset(torch.arange(min(n, PROBE_ROWS))), quiet, seed)
            scores.append(calibrate(member, subset, quiet, seed, check_independence=checks).scores)
            members += [] if refits else [member]
            bar.update()
    if refits:
        task = TrainingTask(torch.arange(n), seeds.seed("model"))
        members = list(template.train(rows, [task], 1, options))

    if isinstance(strategy, DerandomizedSplits):
        index, pooled = torch.stack(held_out), torch.stack(scores)
    else:
        index, pooled = _mean_of_each_row(torch.cat(held_out), torch.cat(scores), n)
    check_calibration(pooled)
    folds = pad_folds(scores) if aggregation == "paired" else None
    pooled = pooled if folds is None else paired_calibration(len(pooled), pooled.device)
    origin: Origin = "resampled" if refits or n_models > 1 else "held_out"
    return as_one_scorer(members, aggregation, folds), index, HeldOutScores(pooled, None, origin)


def _checked_split(split: tuple[Numbers, Numbers], n: int) -> tuple[Tensor, Tensor]:
    training, held_out = (as_tensor(part, "a split").cpu() for part in split)
    for part in (training, held_out):
        is_index = part.dim() == 1 and part.dtype in (torch.int32, torch.int64)
        if not is_index or ((part < 0) | (part >= n)).any():
            raise ValueError(f"split must give positions from 0 to {n - 1}, got {part}")
    if torch.zeros(n, dtype=torch.bool).index_fill_(0, training.long(), True)[held_out].any():
        raise ValueError("split gave a model the same rows for training and for calibration")
    return training.long(), held_out.long()


def _mean_of_each_row(index: Tensor, values: Tensor, n: int) -> tuple[Tensor, Tensor]:
    counts = index.bincount(minlength=n)
    rows = counts.nonzero().squeeze(-1)
    if len(rows) == len(index):
        return rows, values[index.argsort()]
    wide = to_float64(values)
    index = index.to(wide.device)
    totals = wide.new_zeros(n).index_add_(0, index, wide)[rows]
    # Rounding must not move the mean of equal scores, which would break their ties.
    low, high = (
        wide.new_zeros(n).scatter_reduce_(0, index, wide, end, include_self=False)[rows]
        for end in ("amin", "amax")
    )
    means = to_device((totals / counts[rows].to(wide.device)).clamp(low, high), values.device)
    return rows, means.to(comparable(values).dtype) if values.is_floating_point() else means
