"""A call's samples, with what was passed beside them."""

from typing import NamedTuple

from torch import Tensor

from .._base.types import Groups
from .._data.samples import Samples
from ..resampling._subjects import Subjects, SubjectScore


class Inputs(NamedTuple):
    """With ``subjects``, they are the units that are tested, and ``groups`` are theirs."""

    samples: Samples
    groups: Groups | None = None
    subjects: Subjects | None = None

    def by_unit(self, scores: Tensor) -> Tensor:
        return scores if self.subjects is None else self.subjects.reduce(scores)

    def by_row(self, values: Tensor) -> Tensor:
        return values if self.subjects is None else self.subjects.spread(values)


def read_inputs(
    samples: Samples, groups: Groups | None, subjects: Groups | None, score: SubjectScore
) -> Inputs:
    groups = None if groups is None else samples.beside(groups, "groups")
    if subjects is None:
        return Inputs(samples, groups)
    units = Subjects(samples.beside(subjects, "subjects"), samples.length, score)
    return Inputs(samples, units.groups(groups), units)
