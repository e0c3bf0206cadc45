"""Rows that belong to one subject, such as a patient or a machine, and are tested as one."""

from collections.abc import Hashable, Sized
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from .._base.settings import plain
from .._base.types import Groups
from .._data.labels import Labels, learn_codes, read_labels
from .._kernels.blocks import positions, run_starts, unsort
from .._kernels.segments import reduce_by_key

SubjectScore = Literal["mean", "max"]


class Subjects:
    """``codes`` holds each row's subject, as a position in ``names``."""

    def __init__(self, codes: Tensor, names: Tensor | list[Hashable]) -> None:
        self.codes, self.names, self.count = codes, names, len(names)

    @classmethod
    def read(cls, given: Groups, n_rows: int | None) -> "Subjects":
        """They are numbered in the order in which they first appear."""
        n_labels = len(given) if isinstance(given, Sized) else 0
        labels = read_labels(given, (n_labels if n_rows is None else n_rows,), name="subjects")
        names, codes = learn_codes(labels)
        found = cls(codes.cpu(), names)
        order = found.first_rows.argsort()
        return cls(unsort(positions(order), order)[found.codes], found._names_of(order))

    def part(self, subjects: Tensor) -> tuple[Tensor, "Subjects"]:
        """The rows of those subjects, and the subjects of those rows."""
        rows, codes = self.rows_of(subjects)
        return rows, Subjects(codes, self._names_of(subjects))

    def _names_of(self, subjects: Tensor) -> Tensor | list[Hashable]:
        if isinstance(self.names, Tensor):
            return self.names.cpu()[subjects]
        return [self.names[code] for code in subjects.tolist()]

    @cached_property
    def first_rows(self) -> Tensor:
        return reduce_by_key(self.codes, -positions(self.codes), self.count, "max").neg_()

    @cached_property
    def _layout(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.codes.argsort(stable=True), self.sizes.cumsum(0) - self.sizes, self.sizes

    @cached_property
    def sizes(self) -> Tensor:
        return self.codes.bincount()

    def rows_of(self, subjects: Tensor) -> tuple[Tensor, Tensor]:
        """Their rows, and for each row its subject's position in ``subjects``."""
        by_subject, starts, counts = self._layout
        owner = torch.repeat_interleave(counts[subjects])
        return by_subject[starts[subjects][owner] + positions(owner) - run_starts(owner)], owner

    def check_rows(self, n_rows: int) -> None:
        if n_rows != len(self.codes):
            raise ValueError(
                f"subjects must hold one label a sample, shape ({n_rows},), "
                f"got ({len(self.codes)},)"
            )

    def reduce(self, scores: Tensor, how: SubjectScore) -> Tensor:
        """From one score a row to one a subject."""
        self.check_rows(len(scores))
        return reduce_by_key(self.codes, scores, self.count, how)

    def spread(self, values: Tensor) -> Tensor:
        """From one value a subject to one a row."""
        return values[self.codes.to(values.device)]

    def groups(self, groups: Groups | None) -> Labels | None:
        """Each subject's group, from each row's."""
        if groups is None:
            return None
        labels = read_labels(groups, self.codes.shape)
        names, codes = learn_codes(labels)
        codes = codes.cpu()
        if len(strays := (codes != codes[self.first_rows][self.codes]).nonzero()):
            row = int(strays[0])
            subject, group = plain(self.names[self.codes[row]]), plain(names[codes[row]])
            raise ValueError(
                f"each subject must be in one group, but subject {subject!r} is in group "
                f"{group!r} in row {row}, and in another one before it"
            )
        return labels[self.first_rows]
