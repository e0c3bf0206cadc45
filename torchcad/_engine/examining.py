"""Scoring normal samples, and trying each model on a few of them."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU
from .._data.samples import Rows, Samples
from .._kernels.ties import has_repeats
from .._run.batching import RunOptions
from .._run.scoring import Observer
from ..adapters._independence import PROBE_ROWS, Probe, check_collation
from ..adapters._scorer import ModelScorer
from ..adapters._side_by_side import naming_candidate
from .inputs import Name
from .runners import CALIBRATION, Runner, line_up

FEWEST_EXAMINED = 8  # rows, among which a score's dependence on its batch can show


def score_and_examine(
    scorers: Mapping[Name, ModelScorer],
    samples: Samples,
    runner: Runner,
    options: RunOptions,
    seed: int | None,
    observers: Sequence[Observer] = (),
) -> tuple[dict[Name, ModelScorer], dict[Name, Tensor]]:
    """The scorers with what was found out about them, and their scores of ``samples``."""
    probe, examined = Probe(), {}
    found = runner.score(line_up(scorers), samples, options, [*observers, probe], seed, CALIBRATION)
    for position, (name, scorer) in enumerate(scorers.items()):
        column = None if name is None else position
        with naming_candidate(name):
            scores = found.by_name[name]
            examined[name] = _examined(scorer, scores, probe, column, samples, runner, seed)
    return examined, found.by_name


def examine_on_first_rows(
    scorers: Mapping[Name, ModelScorer], rows: Rows, options: RunOptions, seed: int | None
) -> dict[Name, ModelScorer]:
    """For models that leave out too few rows to be tried on. These scores are dropped."""
    some = rows.subset(torch.arange(min(len(rows), PROBE_ROWS), device=CPU))
    return score_and_examine(scorers, some, Runner(), options, seed)[0]


def _examined(
    scorer: ModelScorer,
    scores: Tensor,
    probe: Probe,
    column: int | None,
    samples: Samples,
    runner: Runner,
    seed: int | None,
) -> ModelScorer:
    """Check that ``scores`` can calibrate others. ``column`` is theirs among the probe's."""
    rounding = 0.0
    with (
        runner.trying(scorer) as running,
        BorrowedGenerators(seed, scorer.device, exclusive=False),
        scorer.evaluating(),
    ):
        probe.check(running.score_batch)
        sources = probe.sources(running)
        if (rows := samples.collated()) is not None:
            check_collation(running.score_batch, rows)
        # Rounding matters only where it can break a tie.
        is_steady_network = scorer.is_network and not sources and scores.is_floating_point()
        if is_steady_network and has_repeats(scores):
            rounding = probe.rounding(running.score_batch, column, scorer.row_length or 0.0)
    # Each rank has tried only its own rows, and all must score alike from here on.
    all_sources, roundings = zip(*runner.gathered((sources, rounding)), strict=True)
    sources = tuple(dict.fromkeys(source for own in all_sources for source in own))
    return scorer.with_learned(sources=sources, rounding=max(roundings))
