"""What the default learner sees beside the rows: the scores of models that are fixed already."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._base.numerics import CPU, to_device
from .._base.types import Record
from .._data.samples import Rows
from .._data.schema import Schema
from .._kernels.ties import rounding_of_rows
from .._run.batching import RunOptions
from .._run.scoring import score_all
from ..adapters._encoding import Encoding, for_trees
from ..adapters._outputs import as_floats
from ..adapters._scorer import ModelScorer
from ..adapters._side_by_side import SideBySide, stack_exactly
from .frozen import Model
from .inputs import Name
from .setup import Setup


@dataclass(frozen=True, eq=False)
class Stack:
    """Trained ``helpers``, and their scores of the learner's training rows."""

    helpers: Mapping[str, Model]
    reference_scores: Tensor
    are_members: bool = True  # under the same names, so that one pass serves both

    @classmethod
    def of(cls, helpers: Mapping[str, Model], reference: Rows, options: RunOptions) -> Stack:
        scorer = SideBySide({name: own.scorer.for_own_rows() for name, own in helpers.items()})
        return cls(helpers, score_all(scorer, reference, options))

    def scorers(self, name: Name) -> dict[Name, ModelScorer]:
        """For a pass in which the learner has that ``name``."""
        prefix = "" if self.are_members else f"{name}: "
        return {prefix + helper: own.scorer for helper, own in self.helpers.items()}

    def apart(self) -> Stack:
        """For use among other members, whose names may mean other models."""
        return replace(self, are_members=False)

    def columns(
        self, reference: Tensor, pool: Tensor, pool_scores: Tensor, schema: Schema
    ) -> tuple[Tensor, Tensor]:
        """The learner's input for its training rows and for a pool."""
        reference = as_floats(to_device(reference, pool.device))
        encoding = Encoding.of(reference, schema.labels)
        return (
            self._joined(encoding(reference), self.reference_scores),
            self._joined(encoding(as_floats(pool)), pool_scores),
        )

    def _joined(self, rows: Tensor, scores: Tensor) -> Tensor:
        # A score's last digits depend on its batch and on the dtype of its row, and a distance of
        # zero has nothing but those. They must not tell the calibration rows from the test rows.
        scores = to_device(scores, rows.device).reshape(len(rows), len(self.helpers))
        noise = [rounding_of_rows(own.scorer.row_length or 0) for own in self.helpers.values()]
        rounded = scores.masked_fill(scores.abs() < scores.new_tensor(noise), 0).bfloat16()
        return for_trees(torch.cat([rows, rounded.to(rows.dtype)], 1))

    def to_record(self) -> Record:
        helpers = {x: [own.setup.detector, own.scorer.learned()] for x, own in self.helpers.items()}
        return vars(self) | {"helpers": helpers}

    @classmethod
    def from_record(cls, record: Record) -> Stack:
        helpers = {}
        for name, (detector, learned) in record["helpers"].items():
            model = Model.untrained(Setup(detector))
            helpers[name] = replace(model, scorer=model.scorer.with_learned(**learned))
        return cls(**record | {"helpers": helpers})


def scores_for(
    name: Name, helpers: Mapping[Name, object], found: Mapping[Name, Tensor]
) -> Tensor | None:
    """What a member gets of a pass: its own scores, or a column for each of its helpers."""
    return stack_exactly([found[x] for x in helpers], CPU).T if helpers else found.get(name)
