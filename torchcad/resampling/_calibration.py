"""Scoring calibration samples, for the detector, the strategies and the Lightning callback."""

from collections.abc import Sequence

from torch import Tensor

from .._base.checks import check_scores
from .._base.generators import BorrowedGenerators
from .._data.samples import Samples
from .._kernels.ranks import sorted_values
from .._kernels.ties import repeated_scores
from .._run.batching import RunOptions
from .._run.scoring import Observer, Scorer, score_all
from ..adapters._independence import Probe, check_collation
from ..adapters._scorer import ModelScorer


def calibrate(
    scorer: ModelScorer,
    samples: Samples,
    options: RunOptions,
    seed: int | None,
    observers: Sequence[Observer] = (),
) -> tuple[ModelScorer, Tensor]:
    """The scorer with what calibration finds out about it, and the scores of ``samples``."""
    probe = Probe()
    scores = score_all(scorer, samples, options, [*observers, probe], seed)
    return examined(scorer, scores, probe, samples, seed), scores


def examined(
    scorer: ModelScorer,
    scores: Tensor,
    probe: Probe,
    samples: Samples,
    seed: int | None,
    column: int | None = None,
    runner: Scorer | None = None,
) -> ModelScorer:
    """Check that ``scores`` can calibrate others. ``column`` is theirs among the probe's.

    ``runner`` makes the forward passes in place of ``scorer``.
    """
    check_scores(scores, "the calibration set")
    rounding, runner = 0.0, runner or scorer
    with BorrowedGenerators(seed, scorer.device, exclusive=False), scorer.evaluating():
        probe.check(runner.score_batch)
        sources = probe.sources(runner)
        if (rows := samples.collated()) is not None:
            check_collation(runner.score_batch, rows)
        # Rounding matters only where it can break a tie.
        is_steady_network = scorer.is_network and not sources and scores.is_floating_point()
        if is_steady_network and len(repeated_scores(sorted_values(scores), sample_size=1)):
            rounding = probe.rounding(runner.score_batch, column, scorer.row_length)
    return scorer.with_learned(sources=sources, rounding=rounding)
