"""Counts of ranks, from which BH over everything counted follows exactly."""

from __future__ import annotations

import torch
import torch.distributed as dist
from torch import Tensor

from .._base.checks import check_probability, check_scores
from .._base.containers import as_tensor, like
from .._base.module import ExactModule
from .._base.numerics import with_slack
from .._base.types import Record, rowwise
from .._kernels.ranks import rank_threshold
from .._kernels.step_up import flag_up_to, last_selected_rank, rank_counts
from ..layer import ConformalLayer
from ._collectives import agreement, all_sum, member_ranks


class RankHistogram(ExactModule):
    """Counts test scores by rank, in O(n) memory however many there are.

    Args:
        layer: Calibrated, with classical or conditional p-values and no weights or groups.

    Example:
        >>> counts = RankHistogram(ConformalLayer().calibrate(torch.arange(99.0)))
        >>> counts.update(torch.tensor([5.0, 200.0])).update(torch.tensor([300.0])).total
        3
        >>> counts.threshold(0.1)
        tensor(98.)
    """

    # Kept apart so that a second all_reduce does not count the first one's result again.
    local_counts: Tensor
    reduced_counts: Tensor

    def __init__(self, layer: ConformalLayer) -> None:
        super().__init__()
        if not isinstance(layer, ConformalLayer):
            raise TypeError(f"layer must be a ConformalLayer, got {type(layer).__name__}")
        self._table = layer.calibration.require_ranks("a rank histogram")
        layer.calibration.require_flat("a rank histogram")
        self._ordered = layer.calibration_scores
        self.__dict__["_layer"] = layer  # not a submodule: the counts are saved without it
        self._calibration = layer.calibration.identity
        self._home = self._ordered.device
        self._reduced_over: list[int] | None = None
        for name in ("local_counts", "reduced_counts"):
            self.register_buffer(name, self._ordered.new_zeros(len(self._table), dtype=torch.int64))

    _layer: ConformalLayer

    @property
    def counts(self) -> Tensor:
        """How many scores had each of the ranks ``1, ..., n + 1``."""
        return self.local_counts + self.reduced_counts

    @property
    def total(self) -> int:
        """How many scores were counted."""
        return int(self.counts.sum())

    def update(self, scores: object) -> RankHistogram:
        """Count ``scores`` of any shape."""
        values = self._read(scores).reshape(-1)
        kept = self._layer.calibration.kept if self._ordered.is_cpu else None
        return self._add(rank_counts(self._ordered, values, len(self._table), kept))

    def merge(self, other: RankHistogram) -> RankHistogram:
        """Add the counts of ``other``, a histogram of the same calibration."""
        if not isinstance(other, RankHistogram) or other is self:
            raise TypeError("other must be another RankHistogram")
        self._check_calibration(other._calibration)
        self._reduced_over = self._check_process_ranks(other._reduced_over)
        other_reduced = other.reduced_counts.to(self.reduced_counts.device)
        self.reduced_counts = self.reduced_counts + other_reduced
        return self._add(other.local_counts)

    def all_reduce(self, group: dist.ProcessGroup | None = None) -> RankHistogram:
        """Add what the other ranks have counted since the last call. Every rank must call it.

        Args:
            group: The process group, the same in every call; the default one if None.
        """
        with agreement(self.local_counts.device, group) as report:
            report.same["the calibration"] = self._calibration
            ranks = self._check_process_ranks(member_ranks(group))
        self._reduced_over = ranks
        self.reduced_counts = self.reduced_counts + all_sum(self.local_counts, group)
        self.local_counts = torch.zeros_like(self.local_counts)
        return self

    def threshold(self, alpha: float) -> Tensor:
        """The value that a counted score exceeds exactly when BH over all of them selects it."""
        return rank_threshold(self._ordered, self._last_selected_rank(alpha))

    @rowwise
    def select(self, scores: object, alpha: float) -> object:
        """``scores > threshold(alpha)``, exact in any dtype, for scores that were counted."""
        return like(
            flag_up_to(self._ordered, self._read(scores), self._last_selected_rank(alpha)), scores
        )

    def _read(self, scores: object) -> Tensor:
        if self._layer.calibration_scores is not self._ordered:
            self._check_calibration(self._layer.calibration.identity)
            self._ordered = self._layer.calibration_scores
        return check_scores(as_tensor(scores, "scores"), "scores")

    def _add(self, counts: Tensor) -> RankHistogram:
        self.local_counts = self.local_counts + counts.to(self.local_counts.device)
        return self

    def _last_selected_rank(self, alpha: float) -> Tensor:
        level = with_slack(check_probability(alpha, "alpha"))
        counts, m = self.counts, self.total
        rank = last_selected_rank(counts, self._table, level, m)
        if rank == 0 and (n_extreme := int(counts[0])):
            self._layer.calibration.warn_of_floor(n_extreme, float(self._table[0]), m, level)
        return rank

    def _check_process_ranks(self, ranks: list[int] | None) -> list[int] | None:
        """The processes that the counts are reduced over, which must not change once known."""
        if ranks and self._reduced_over and ranks != self._reduced_over:
            raise ValueError(
                f"the counts were reduced over ranks {self._reduced_over}, and reducing over "
                f"{ranks} too would miss some or count them twice. Reduce over one group."
            )
        return ranks or self._reduced_over

    def _check_calibration(self, identity: int) -> None:
        if identity != self._calibration:
            raise ValueError(
                "the counts belong to a different calibration, so their ranks do not add. "
                "Count everything against one calibration."
            )

    def _settings(self) -> Record:
        return {"calibration": self._calibration}

    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        self._check_calibration(settings["calibration"])
        self._replace_buffers(buffers)
