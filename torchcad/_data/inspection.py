"""Looking at the rows themselves for repeats, overlaps and missing values."""

import math
import re

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._base.checksum import row_hashes
from .._base.containers import as_tensor, to_numpy
from .._base.seeds import seeded
from .._base.types import Array
from .._kernels.blocks import positions, run_starts
from .batches import find_input
from .samples import Rows, Samples, describe_cell
from .untouched import PassedRows

_MOST_ROWS, _MOST_ELEMENTS, _MOST_READ = 2**14, 2**22, 2**10
_MOST_COLUMNS = 64
_PAIRS = 12


class RowSketch:
    """A hash of each of a bounded number of rows, and a few of the rows themselves."""

    def __init__(self) -> None:
        self._hashes: list[Tensor] = []
        self._first: Tensor | None = None
        self._room = _MOST_ROWS

    def add(self, rows: Tensor | None) -> None:
        if rows is None or self._room <= 0 or rows.numel() == 0 or rows.is_complex():
            return
        flat = rows[: self._room].reshape(min(len(rows), self._room), -1).float()
        self._hashes.append(row_hashes(flat))
        self._room -= max(len(flat), flat.numel() * _MOST_ROWS // (8 * _MOST_ELEMENTS))
        few = flat[:_MOST_READ, :: max(flat.shape[1] // _MOST_COLUMNS, 1)]
        if self._first is None:
            self._first = few.clone()
        elif len(self._first) < _MOST_READ and few.shape[1] == self._first.shape[1]:
            self._first = torch.cat([self._first, few])

    @property
    def hashes(self) -> Tensor:
        return torch.cat(self._hashes) if self._hashes else torch.zeros(0, dtype=torch.int64)

    def repeats(self) -> tuple[int, int]:
        """How many different rows occur more than once, and how many there are in all."""
        hashes = self.hashes
        if hashes.is_cpu and np.diff(np.sort(hashes.numpy())).all():  # the usual case, quickly
            return 0, len(hashes)
        counts = hashes.unique(return_counts=True)[1]
        return int((counts > 1).sum()), len(counts)

    def count_among(self, others: Tensor) -> tuple[int, int]:
        """How many different rows are among ``others``' hashes, and how many there are in all."""
        own = self.hashes.unique()
        return int(torch.isin(own, others.to(own.device), assume_unique=True).sum()), len(own)

    def rules_out_chance(self) -> bool:
        """Whether rows vary too finely to be equal by chance, as counts and categories can be."""
        if self._first is None:
            return False
        hashes, order = row_hashes(self._first).sort()
        rows = self._first[order[run_starts(hashes) == positions(hashes)]].T
        if (n := rows.shape[1]) < 10:
            return False
        ordered = rows.sort().values
        equal_pairs = (positions(ordered) - run_starts(ordered)).sum(1)
        information = -((2 * equal_pairs + n) / n**2).log().sum()
        is_unrounded = ((rows * 1000).round() / 1000 - rows).abs() > 1e-6 * rows.abs()
        is_continuous = (equal_pairs <= n // 20) & (is_unrounded.sum(1) > n // 2) & (n >= 50)
        return bool((information >= 2.9 * math.log(n)) | is_continuous.any())


def sketch_of(rows: Rows) -> tuple[RowSketch, Tensor]:
    """A sketch of a random part of ``rows``, and the positions of that part."""
    sketch, n = RowSketch(), len(rows)
    most = min(_MOST_READ if rows.runs_user_code else _MOST_ROWS, _MOST_ELEMENTS // rows.width)
    index = (
        torch.arange(n) if n <= most else torch.randint(n, (most,), generator=seeded(0)).unique()
    )
    sketch.add(rows.numbers(index) if len(index) else None)
    return sketch, index


def window_overlap(rows: Rows) -> int:
    """How many later rows each row shares values with, if rows are sliding windows; else 0."""
    if len(rows) < 2 * _PAIRS or rows.width < 2:
        return 0
    firsts = np.arange(_PAIRS) * ((len(rows) - 1) // _PAIRS)
    values = rows.numbers(torch.from_numpy(np.concatenate([firsts, firsts + 1])))
    if values is None or values.is_complex():
        return 0
    for axis in range(1, values.dim()):
        # One line of values along this axis, through the middle of the others.
        line = values.movedim(axis, 1)
        while line.dim() > 2:
            line = line[..., line.shape[-1] // 2]
        if shift := _common_shift(*to_numpy(line).reshape(2, _PAIRS, -1)):
            return (values.shape[axis] - 1) // shift
    return 0


def _common_shift(before: Array, after: Array) -> int:
    """The step by which each row of ``after`` continues that of ``before``, or 0."""
    votes = (before[:, 1:] == after[:, :1]).sum(0)
    for shift in np.flatnonzero(votes >= _PAIRS - 1)[:256] + 1:
        shared = after[:, :-shift][(before[:, shift:] == after[:, :-shift]).all(1)]
        # Blank margins and constant rows also continue each other.
        if len(shared) >= _PAIRS - 1 and np.count_nonzero(np.diff(shared.ravel())) >= _PAIRS - 2:
            return int(shift)
    return 0


def first_non_finite(samples: Samples) -> str | None:
    """The first missing or infinite value in words, such as ``nan in row 417, column 2``."""
    start, columns, index = 0, samples.schema.columns, samples.index
    if isinstance(samples, PassedRows):
        return samples.find_missing()
    for batch in samples.batches(lambda size: max(2**20 // size, 1)):
        if (found := find_input(batch)) is None:
            return None
        values = as_tensor(found, "x")
        if len(places := (~values.isfinite()).nonzero()):
            row, *cell = places[0].tolist()
            column = cell[0] if len(cell) == 1 else tuple(cell) or None
            column = columns[cell[0]] if columns and len(cell) == 1 else column
            return describe_cell(values[(row, *cell)].item(), start + row, index, column)
        start += len(values)
    return None


def raise_with_bad_cell(error: ValueError | TypeError, samples: Samples) -> None:
    """If ``error`` is about missing values or text, raise it with their place in the data."""
    if isinstance(samples, PassedRows) and (cell := samples.find_text(str(error))):
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"x has {cell}, where the model expects real numbers: {error}") from error
    can_read_again = samples.length is not None or isinstance(samples.source, DataLoader)
    if not (re.search(r"NaN|[Ii]nfinit", str(error)) and can_read_again and samples.keeps_order):
        return
    if cell := first_non_finite(samples):
        raise ValueError(f"x has {cell}. Drop or impute such values. As it is, {error}") from error
