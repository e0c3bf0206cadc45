"""A whole detector as one module."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.numerics import to_device
from .._base.types import Groups
from .._data.batches import Batch
from .._data.schema import Schema
from .._engine import State
from .._kernels.ties import Ties
from ..adapters._ensemble import combined
from ..adapters._frozen import Constants


class DetectorModule(nn.Module):
    """From raw samples to p-values. It holds copies, so later changes to the detector miss it."""

    def __init__(self, state: State) -> None:
        super().__init__()
        state.runner.refuse("as_module")
        member, ties = state.frozen, state.frozen.ties
        self.members = nn.ModuleList(scorer.as_module() for scorer in member.scorers())
        member.refuse_weights("as_module")
        member.refuse_subjects("as_module")
        member.refuse_e_values("as_module")
        member.check_weights()
        if member.schema.needs_table:
            raise ValueError(
                "as_module takes tensors, which cannot hold the text or dates that this detector "
                "was fitted on. Fit it on numbers, or export detector.layer_ alone."
            )
        self.layer = copy.deepcopy(member.layer)
        self.constants = Constants(
            folds=member.scorer.folds, ties=None if ties is None else torch.stack(ties)
        )
        self.schema = Schema(shape=member.schema.shape, packing=member.schema.packing)
        self.aggregation, self.is_reversed = (
            member.setup.aggregation,
            member.scorer.members[0].is_reversed,
        )
        self.eval()

    def train(self, mode: bool = True) -> Self:
        """It stays in eval mode, in which it was calibrated."""
        return super().train(False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """It follows ``.to(device)`` alone. In another dtype its calibration would not hold."""

        def moved(values: Tensor) -> Tensor:
            return to_device(values, fn(values.new_empty(0, dtype=torch.uint8)).device)

        super()._apply(moved, recurse)  # type: ignore[no-untyped-call]
        return self

    def forward(self, x: Batch, groups: Groups | None = None) -> Tensor:
        if isinstance(x, Tensor):
            self.schema.check_shape(x.shape[1:])
        scores = torch.stack([member(x, self.schema) for member in self.members], -1)
        if self.is_reversed:
            scores = -(scores if scores.is_floating_point() else scores.long())
        if (folds := self.constants.get("folds", scores.device)) is not None:
            return self.layer(combined(self._with_ties(scores), self.aggregation, folds))
        is_single = len(self.members) == 1
        scores = scores.squeeze(-1) if is_single else combined(scores, self.aggregation, None)
        return self.layer(self._with_ties(scores), groups=groups)

    def _with_ties(self, scores: Tensor) -> Tensor:
        ties = getattr(self.constants, "ties", None)  # unrounded, since they must be rounded down
        return scores if ties is None else Ties(ties[0], ties[1]).restore(scores)
