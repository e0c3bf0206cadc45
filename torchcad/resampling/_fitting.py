"""Training a strategy's models and scoring the rows that each one left out."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._seeds import Streams, seeded
from ..adapters._independence import PROBE_ROWS, Probe
from ..adapters._running import map_batches, private_randomness, progress_bar
from ..adapters._samples import Rows, Samples
from ..adapters._scorer import Effort, Scorer, Task
from ..functional._checks import check_calibration, check_scores
from ._ensemble import Ensemble, pad_folds, paired_calibration
from ._strategies import Strategy, complement


def score_held_out(
    scorer: Scorer,
    samples: Samples,
    effort: Effort,
    *,
    check_independence: bool = True,
    also: Callable[[Any], None] | None = None,
) -> Tensor:
    """Score calibration samples in one pass. ``also`` sees each batch once it has been scored."""
    probe = Probe()
    with scorer.scoring() as score:

        def visit(batch: Any) -> Tensor:
            scores = score(batch)
            if also is not None:
                also(batch)
            if check_independence:
                probe.offer(batch)
            return scores

        limit = scorer.row_limit(effort.batch_size)
        scores = map_batches(samples, visit, limit, scorer.device, effort.progress)
        check_scores(scores, "the calibration set")
        probe.check(score)
    return scores


def fit_strategy(
    strategy: Strategy,
    template: Scorer,
    rows: Rows,
    codes: Tensor | None,
    aggregation: str,
    streams: Streams,
    effort: Effort,
) -> tuple[Ensemble, Tensor, Tensor]:
    """Returns the models for test samples, the calibration rows, and their scores."""
    n = len(rows)
    if n < 2:
        raise ValueError(f"x must have samples for both training and calibration, got {n}")
    n_models = strategy._n_models(n)
    # Tasks are made as they are needed: a jackknife's would take n squared indices at once.
    waiting: deque[Tensor] = deque()
    splits, seeds = seeded(streams.seed("split")), [streams.seed("model") for _ in range(n_models)]

    def tasks() -> Iterator[Task]:
        for index, seed in zip(strategy._training_rows(n, codes, splits), seeds, strict=True):
            waiting.append(complement(n, index))
            yield Task(index, seed)

    members, held_out, scores = [], [], []
    quiet = effort if n_models == 1 else effort._replace(progress=False)
    trained = template.train(rows, tasks(), n_models, effort)
    with progress_bar(n_models > 1 and effort.progress, "fitting", n_models, "models") as bar:
        for member in trained:
            held_out.append(waiting.popleft())
            is_first, is_enough = len(held_out) == 1, len(held_out[-1]) >= 8
            with private_randomness(streams.optional_seed("calibration"), member.device):
                if is_first and not is_enough:  # the check needs company; these scores are dropped
                    score_held_out(member, rows.subset(torch.arange(min(n, PROBE_ROWS))), quiet)
                subset = rows.subset(held_out[-1])
                own = score_held_out(
                    member, subset, quiet, check_independence=is_first and is_enough
                )
            scores.append(own)
            if not strategy._refits:
                members.append(member)
            bar.update()
    if strategy._refits:
        task = Task(torch.arange(n), streams.seed("model"))
        members = list(template.train(rows, [task], 1, effort))

    calibration_rows, pooled = strategy._pool(n, held_out, scores)
    check_calibration(pooled)
    if aggregation != "paired":
        return Ensemble(members, aggregation), calibration_rows, pooled
    ensemble = Ensemble(members, aggregation, pad_folds(scores))
    return ensemble, calibration_rows, paired_calibration(n, pooled.device)
