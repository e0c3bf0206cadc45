"""Where a pass over samples runs: in one process, or on several ranks with a model each."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from .._base.checks import check_scores
from .._base.seeds import SeedSequence
from .._base.types import Record
from .._data.bad_cells import naming_bad_cells
from .._data.samples import Samples
from .._run.batching import RunOptions
from .._run.scoring import Observer, Scorer, score_all
from ..adapters._scorer import AnomalyScorer, ModelScorer
from ..adapters._side_by_side import SideBySide, naming_candidate
from ..distributed._collectives import agreement, gather_objects, gather_shards
from .inputs import Name
from .setup import Setup

Value = TypeVar("Value")
CALIBRATION = "the calibration set"  # what errors call those samples


class Share(NamedTuple):
    """Which part of the calibration data this rank scores, if all ranks are given the whole."""

    rank: int
    n_ranks: int


class Scores(NamedTuple):
    by_name: dict[Name, Tensor]  # of the rows of all ranks
    own_rows: Tensor | None = None  # where this rank's rows are among them, if there are others


def line_up(scorers: Mapping[Name, AnomalyScorer], seed: int | None = None) -> Scorer:
    """One scorer for a pass. With ``seed``, named models' draws follow from each batch."""
    if None in scorers:
        return scorers[None]
    return SideBySide(cast("Mapping[str, ModelScorer]", scorers), seed)  # they are not resampled


def checked(scores: dict[Name, Tensor], what: str) -> dict[Name, Tensor]:
    for name, own in scores.items():
        with naming_candidate(name):
            check_scores(own, what)
    return scores


class Runner:
    """One process. Under a subclass, every rank must make the same calls in the same order."""

    is_alone = True  # whether this process sees all rows

    def __init__(self, share: Share | None = None) -> None:
        self.share = share

    def refuse(self, purpose: str) -> None:
        """Raise if this runner can only calibrate, and give p-values and selections."""

    def agreement(self) -> AbstractContextManager[Record]:
        """One rank's error in it is raised on all. It gives a dict for what all must have alike."""
        return nullcontext({})

    def gathered(self, value: Value) -> list[Value]:
        """Every rank's small ``value``."""
        return [value]

    def common_setup(self, setup: Setup, scorer: AnomalyScorer | None) -> Setup:
        return setup

    def calibration_seed(self, seeds: SeedSequence) -> int | None:
        where = "" if self.share is None else f" on rank {self.share.rank}"
        return seeds.optional_seed(f"calibration{where}")

    def own_share(self, samples: Samples) -> Samples:
        if self.share is None or self.share.n_ranks == 1:
            return samples
        return samples.shard(self.share.rank, self.share.n_ranks)

    def trying(self, scorer: Scorer) -> AbstractContextManager[Scorer]:
        """A context that gives what to score a few single batches with."""
        return nullcontext(scorer)

    def score(
        self,
        scorer: Scorer,
        samples: Samples,
        options: RunOptions,
        observers: Sequence[Observer],
        seed: int | None,
        what: str,
    ) -> Scores:
        """One pass over ``samples``, which errors call ``what``. A NaN score is an error."""
        with naming_bad_cells(samples):
            scores = score_all(scorer, samples, options, observers, seed)
            return Scores(checked(scorer.by_name(scores), what))


class Collective(Runner):
    """The base of the runners that span ranks."""

    is_alone = False

    def __init__(self, device: torch.device, share: Share | None) -> None:
        super().__init__(share)
        self.device = device

    @contextmanager
    def agreement(self) -> Iterator[Record]:
        with agreement(self.device, None) as report:
            yield report.same

    def gathered(self, value: Value) -> list[Value]:
        return gather_objects(value)


class Replicas(Collective):
    """Each rank has the whole model, as under DDP. They calibrate together, and then go apart."""

    @contextmanager
    def trying(self, scorer: Scorer) -> Iterator[Scorer]:
        with self.agreement():
            yield scorer

    def score(
        self,
        scorer: Scorer,
        samples: Samples,
        options: RunOptions,
        observers: Sequence[Observer],
        seed: int | None,
        what: str,
    ) -> Scores:
        with self.agreement():
            own = super().score(scorer, samples, options, observers, seed, what).by_name
        return Scores({name: torch.cat(gather_shards(x, None)) for name, x in own.items()})
