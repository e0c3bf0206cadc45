"""Several frozen models as one scorer."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import comparable, widest_float
from .._base.types import Aggregation
from .._data.batches import BatchFunction
from .._data.samples import RowLimit
from .._kernels.blocks import positions, unsort
from .._kernels.moments import quantile
from .._kernels.ranks import count_below
from ..adapters._scorer import Scorer
from ._scorer import ModelScorer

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


class Ensemble(Scorer):
    """The members' scores, aggregated batch by batch; side by side if ``aggregation`` is None.

    With ``folds``, the score is paired: the number of calibration points that a sample outscores,
    each under the model that left that point out.
    """

    def __init__(
        self,
        members: Sequence[ModelScorer],
        aggregation: Aggregation | None,
        folds: Tensor | None = None,
    ) -> None:
        self._members, self.aggregation, self.folds = members, aggregation, folds

    @property
    def members(self) -> Sequence[ModelScorer]:
        return self._members

    @property
    def device(self) -> torch.device:
        return self.members[0].device

    def row_limit(self, batch_size: int | None) -> RowLimit:
        limit, n_members = self.members[0].row_limit(batch_size), len(self.members)
        if n_members == 1 or batch_size is not None:
            return limit
        return lambda size: max(min(limit(size) // 4, _SCORES_A_BATCH // n_members), 1)

    @contextmanager
    def scoring(self) -> Iterator[BatchFunction]:
        with self.members[0].scoring_all(self.members) as score:
            yield lambda batch: self.combine(score(batch))

    def combine(self, scores: Tensor) -> Tensor:
        if self.folds is None:
            return scores if self.aggregation is None else aggregate(scores, self.aggregation)
        outscored = count_below(self.folds, scores.T).sum(0).to(widest_float(scores.device))
        return outscored.masked_fill_(scores.isnan().any(-1), torch.nan)


def as_one_scorer(
    members: Sequence[ModelScorer], aggregation: Aggregation, folds: Tensor | None = None
) -> Scorer:
    return members[0] if len(members) == 1 else Ensemble(members, aggregation, folds)
