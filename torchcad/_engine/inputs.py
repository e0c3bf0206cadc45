"""A call's samples, as each member takes them, with the labels that came beside them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import NamedTuple, TypeAlias, cast

from torch import Tensor

from .._base.types import Groups
from .._data.labels import read_labels
from .._data.reading import reads_alike
from .._data.samples import Rows, Samples
from .._data.schema import Schema
from ..adapters._side_by_side import naming_candidate
from .subjects import Subjects, SubjectScore

Name: TypeAlias = str | None  # of a member. The only member of a plain detector has none.
Read: TypeAlias = Callable[[object, Schema], Samples]


class Inputs(NamedTuple):
    """The units that are tested are the subjects, or else the rows. ``groups`` are the units'."""

    samples: Samples
    groups: Groups | None = None
    subjects: Subjects | None = None

    @property
    def n_units(self) -> int | None:
        return self.samples.length if self.subjects is None else self.subjects.count

    def by_unit(self, scores: Tensor, how: SubjectScore) -> Tensor:
        return scores if self.subjects is None else self.subjects.reduce(scores, how)

    def by_row(self, values: Tensor) -> Tensor:
        return values if self.subjects is None else self.subjects.spread(values)

    def groups_of(self, units: Tensor) -> Groups | None:
        if self.groups is None:
            return None
        return read_labels(self.groups, (cast(int, self.n_units),))[units]

    def part(self, units: Tensor) -> Inputs:
        """Only those units, of samples with random access."""
        index, subjects = (units, None) if self.subjects is None else self.subjects.part(units)
        return Inputs(cast(Rows, self.samples).subset(index), self.groups_of(units), subjects)


class Reading(NamedTuple):
    """The members that take the samples in one form, and so share a pass over them."""

    names: list[Name]
    inputs: Inputs


def read_inputs(
    x: object,
    schemas: Mapping[Name, Schema],
    read: Read,
    groups: Groups | None = None,
    subjects: Groups | None = None,
) -> list[Reading]:
    """Usually one reading. A pipeline that needs a table beside a network needs a second."""
    readings: list[Reading] = []
    for name, schema in schemas.items():
        for names, inputs in readings:
            # A loader gives all models the same tensors.
            if inputs.samples.runs_user_code or reads_alike(x, schemas[names[0]], schema):
                names.append(name)
                break
        else:
            # The first reading fails for a fault of x, and a later one for that of its member.
            with naming_candidate(name) if readings else nullcontext():
                samples = read(x, schema)
            first = readings[0].inputs if readings else labelled(samples, groups, subjects)
            readings.append(Reading([name], Inputs(samples, first.groups, first.subjects)))
    return readings


def labelled(samples: Samples, groups: Groups | None, subjects: Groups | None) -> Inputs:
    groups = None if groups is None else samples.beside(groups, "groups")
    if subjects is None:
        return Inputs(samples, groups)
    units = Subjects.read(samples.beside(subjects, "subjects"), samples.length)
    return Inputs(samples, units.groups(groups), units)
