"""Several frozen models as one scorer."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import comparable, widest_float
from .._base.types import Aggregation, Record
from .._data.batches import Batch
from .._kernels.blocks import positions, unsort
from .._kernels.moments import quantile
from .._kernels.ranks import count_below
from .._run.batching import BatchSize
from .._run.scoring import Scorer
from ._scorer import AnomalyScorer, ModelScorer

_SCORES_A_BATCH = 2**20


def aggregate(scores: Tensor, aggregation: Aggregation) -> Tensor:
    """Reduce ``(B, K)`` to ``(B,)``. One member's NaN gives NaN."""
    scores = (
        comparable(scores) if scores.is_floating_point() else scores.to(widest_float(scores.device))
    )
    low, high = scores.amin(-1), scores.amax(-1)
    if aggregation in ("min", "max"):
        return low if aggregation == "min" else high
    middle = scores.mean(-1) if aggregation == "mean" else quantile(scores.sort(-1).values, 0.5)
    return middle.clamp(low, high)


class Folds(NamedTuple):
    """Cross-validation's out-of-fold scores, for a paired score."""

    scores: Tensor
    fold_of: Tensor  # each score's fold
    size: int

    def table(self) -> Tensor:
        """Each fold's sorted scores as a row, padded with a value that no test score exceeds."""
        by_fold = comparable(self.scores)[self.fold_of.argsort().to(self.scores.device)]
        counts = self.fold_of.bincount(minlength=self.size).tolist()
        top = torch.inf if by_fold.is_floating_point() else torch.iinfo(torch.int64).max
        rows = [
            torch.cat([x, x.new_full((max(counts) - len(x),), top)]) for x in by_fold.split(counts)
        ]
        return torch.stack(rows).sort().values

    def calibration(self) -> Tensor:
        """Scores of which a paired score ``c`` exceeds exactly ``c``, giving the CV+ p-value."""
        ranks = unsort(positions(self.scores), self.scores.argsort(stable=True))
        return ranks.to(widest_float(ranks.device)) + 0.5


class Ensemble(AnomalyScorer):
    """The members' scores, aggregated batch by batch; side by side if ``aggregation`` is None.

    With ``folds``, the score is paired: the number of calibration points that a sample outscores,
    each under the model that left that point out.
    """

    # The stacked copy of the members' weights, which are guarded, and the device that it is on.
    _stack: tuple[Scorer | None, torch.device] | None = None

    def __init__(
        self,
        members: Sequence[ModelScorer],
        aggregation: Aggregation | None,
        folds: Tensor | None = None,
    ) -> None:
        self._members, self.aggregation, self.folds = members, aggregation, folds

    def __getstate__(self) -> Record:
        return vars(self) | {"_stack": None}

    @property
    def members(self) -> Sequence[ModelScorer]:
        return self._members

    @property
    def device(self) -> torch.device:
        return self.members[0].device

    @property
    def may_draw(self) -> bool:
        return any(member.may_draw for member in self.members)

    @cached_property
    def uncombined(self) -> "Ensemble":
        return Ensemble(self.members, None)

    def row_limit(self, batch_size: int | None) -> BatchSize:
        limit, n_members = self.members[0].row_limit(batch_size), len(self.members)
        if n_members == 1 or batch_size is not None:
            return limit
        # Stacked members hold their activations all at once.
        return BatchSize(min(limit.rows // 4, _SCORES_A_BATCH // n_members), limit.elements / 4)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        with ExitStack() as contexts:
            for member in self.members:
                contexts.enter_context(member.evaluating())
            yield

    def score_batch(self, batch: Batch) -> Tensor:
        return self.combine(self._score_members(batch))

    def _score_members(self, batch: Batch) -> Tensor:
        device = self.device
        if self._stack is None or self._stack[1] != device:
            self._stack = self.members[0].stacked(self.members), device
        if (stack := self._stack[0]) is not None:
            # Members in turn need less memory, and a fault that is not vmap's recurs there.
            with suppress(Exception):
                return stack.score_batch(batch)
        return torch.stack([member.score_batch(batch) for member in self.members], -1)

    def combine(self, scores: Tensor) -> Tensor:
        return combined(scores, self.aggregation, self.folds)


def combined(scores: Tensor, aggregation: Aggregation | None, folds: Tensor | None) -> Tensor:
    if folds is None:
        return scores if aggregation is None else aggregate(scores, aggregation)
    outscored = count_below(folds, scores.T).sum(0).to(widest_float(scores.device))
    return outscored.masked_fill(scores.isnan().any(-1), torch.nan)


def as_one_scorer(
    members: Sequence[ModelScorer], aggregation: Aggregation, folds: Tensor | None = None
) -> AnomalyScorer:
    return members[0] if len(members) == 1 else Ensemble(members, aggregation, folds)
