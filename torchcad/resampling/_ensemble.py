"""Frozen models, one or many, as one score function."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from .._checksum import checksum
from ..adapters._samples import RowLimit
from ..adapters._scorer import BatchFunction, Scorer
from ..functional._moments import quantile
from ..functional._numerics import comparable, widest_float
from ..functional._ranks import count_below

AGGREGATIONS = ("median", "mean", "min", "max", "paired")
_SCORES_A_BATCH = 2**20


def aggregate(scores: Tensor, aggregation: str) -> Tensor:
    """Reduce ``(B, K)`` to ``(B,)``. One member's NaN gives NaN."""
    scores = (
        comparable(scores) if scores.is_floating_point() else scores.to(widest_float(scores.device))
    )
    low, high = scores.amin(-1), scores.amax(-1)
    if aggregation in ("min", "max"):
        return low if aggregation == "min" else high
    middle = scores.mean(-1) if aggregation == "mean" else quantile(scores.sort(-1).values, 0.5)
    return middle.clamp(low, high)


def pad_folds(scores: Sequence[Tensor]) -> Tensor:
    """Each fold's sorted scores as a row, padded with a value that no test score exceeds."""
    rows = [comparable(fold).sort().values for fold in scores]
    top = torch.inf if rows[0].is_floating_point() else torch.iinfo(torch.int64).max
    width = max(map(len, rows))
    return torch.stack([torch.cat([row, row.new_full((width - len(row),), top)]) for row in rows])


def paired_calibration(n: int, device: torch.device) -> Tensor:
    """Scores of which a paired score ``c`` exceeds exactly ``c``, giving the CV+ p-value."""
    return torch.arange(n, device=device).to(widest_float(device)) + 0.5


class Ensemble:
    """The members' scores, aggregated batch by batch.

    With ``folds``, the score is paired: the number of calibration points that a sample outscores,
    each under the model that left that point out.
    """

    def __init__(
        self, members: Sequence[Scorer], aggregation: str = "median", folds: Tensor | None = None
    ) -> None:
        self.members, self.aggregation, self.folds = list(members), aggregation, folds
        self.fingerprint = self._checksum()

    @property
    def device(self) -> torch.device:
        return self.members[0].device

    def _checksum(self) -> int:
        return checksum(tensor for member in self.members for tensor in member.weights())

    def is_unchanged(self) -> bool:
        return self._checksum() == self.fingerprint

    def check_unchanged(self) -> None:
        if not self.is_unchanged():
            raise RuntimeError(
                "the model's weights have changed since calibration, so its scores no longer "
                "match the calibration scores. Recalibrate with calibrate(x) on held-out data."
            )

    def row_limit(self, batch_size: int | None) -> RowLimit:
        limit, n_members = self.members[0].row_limit(batch_size), len(self.members)
        if n_members == 1 or batch_size is not None:
            return limit
        return lambda size: max(min(limit(size) // 4, _SCORES_A_BATCH // n_members), 1)

    @contextmanager
    def scoring(self, *, each_member: bool = False) -> Iterator[BatchFunction]:
        first = self.members[0]
        if len(self.members) == 1 and not each_member:
            with first.scoring() as score:
                yield score
        else:
            with first.scoring_all(self.members) as score:
                yield score if each_member else lambda batch: self.combine(score(batch))

    def combine(self, scores: Tensor) -> Tensor:
        if self.folds is None:
            return aggregate(scores, self.aggregation)
        outscored = count_below(self.folds, scores.T).sum(0).to(widest_float(scores.device))
        return outscored.masked_fill_(scores.isnan().any(-1), torch.nan)
