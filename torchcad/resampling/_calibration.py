"""Scoring calibration samples, for the detector, the strategies and the Lightning callback."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._base.checks import check_scores
from .._base.types import Groups
from .._data.batches import Batch, BatchFunction
from .._data.samples import Samples
from .._run.batching import RowBuffer, RunOptions
from .._run.randomness import seeded_globals
from ..adapters._independence import Probe, check_collation
from ..adapters._scorer import Scorer
from ..layer._calibration import Origin


class HeldOutScores(NamedTuple):
    """Scores of normal samples under models that were not trained on them."""

    scores: Tensor
    embedded: Tensor | None = None  # what a weight estimator keeps of each sample
    origin: Origin = "held_out"
    groups: Groups | None = None


def calibrate(
    scorer: Scorer,
    samples: Samples,
    options: RunOptions,
    seed: int | None,
    *,
    embed: BatchFunction | None = None,
    also: Callable[[Batch], None] | None = None,
    check_independence: bool = True,
) -> HeldOutScores:
    """Score ``samples`` in one pass, and check that these scores can calibrate others."""
    probe, embedded = Probe(), RowBuffer(samples.length)

    def keep(batch: Batch) -> None:
        if embed is not None:
            embedded.append(embed(batch))
        if also is not None:
            also(batch)
        if check_independence:
            probe.offer(batch)

    scores = scorer.score(samples, options, keep, None if seed is None else lambda: seed)
    check_scores(scores, "the calibration set")
    if check_independence:
        may_draw = scorer.draws_from or samples.runs_user_code
        with seeded_globals(seed if may_draw else None, scorer.device), scorer.scoring() as score:
            probe.check(score)
            # Another thread's draws during the pass look like the model's own.
            if (
                "host" in (scorer.draws_from or ())
                and not samples.may_draw
                and probe.repeats(score)
            ):
                for member in scorer.members:
                    member.sources = tuple(x for x in member.sources or () if x != "host")
            if (rows := samples.collated()) is not None:
                check_collation(score, rows)
    return HeldOutScores(scores, embed and embedded.result(scorer.device))
