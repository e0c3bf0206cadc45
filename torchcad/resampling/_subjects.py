"""Rows that belong to one subject, such as a patient or a machine, and are tested as one."""

from collections.abc import Sized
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
    """Subjects are numbered in the order in which they first appear."""

    def __init__(self, given: Groups, n_rows: int | None, score: SubjectScore) -> None:
        n_labels = len(given) if isinstance(given, Sized) else 0
        labels = read_labels(given, (n_labels if n_rows is None else n_rows,), name="subjects")
        names, codes = learn_codes(labels)
        codes, self.score, self.count = codes.cpu(), score, len(names)
        firsts = reduce_by_key(codes, -positions(codes), self.count, "max").neg_()
        self.first_rows, order = firsts.sort()
        self.codes = unsort(positions(order), order)[codes]
        self.names = (
            [names[x] for x in order.tolist()] if isinstance(names, list) else names.cpu()[order]
        )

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

    def reduce(self, scores: Tensor) -> Tensor:
        """From one score a row to one a subject."""
        if len(scores) != len(self.codes):
            raise ValueError(
                f"subjects must hold one label a sample, shape ({len(scores)},), "
                f"got ({len(self.codes)},)"
            )
        return reduce_by_key(self.codes, scores, self.count, self.score)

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
