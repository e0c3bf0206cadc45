"""Looking at the rows themselves for repeats, overlaps and missing values."""

import math
import re
from collections.abc import Callable

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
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

    def __init__(self, has_true_numbers: bool = True) -> None:
        self._has_true_numbers = has_true_numbers
        self._hashes: list[Tensor] = []
        self._first: Tensor | None = None
        self._room = _MOST_ROWS

    def add(self, rows: Tensor | None) -> None:
        if rows is None or self._room <= 0 or rows.numel() == 0 or rows.is_complex():
            return
        flat = rows[: self._room].reshape(min(len(rows), self._room), -1).float()
        self._hashes.append(row_hashes(flat))
        self._room -= max(len(flat), flat.numel() * _MOST_ROWS // (8 * _MOST_ELEMENTS))
        few = flat[
            : max(_MOST_READ, 2**16 // flat.shape[1]), :: max(flat.shape[1] // _MOST_COLUMNS, 1)
        ]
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

    def share_among(self, others: Tensor) -> tuple[int, float, float]:
        """The number of rows, their share among ``others``, and the share that chance gives."""
        own, counts = self.hashes, others.unique(return_counts=True)[1]
        found = int(torch.isin(own, others.to(own.device)).sum())
        # A new row repeats one of the others about as often as they repeat each other.
        return (
            len(own),
            found / max(len(own), 1),
            1 - int((counts == 1).sum()) / max(len(others), 1),
        )

    def rules_out_chance(self) -> bool:
        """Whether the repeats are copies. Counts and rounded readings recur by chance."""
        counts = self.hashes.unique(return_counts=True)[1]
        if (
            len(counts) >= 20
            and counts.median() > 1
            and (counts == counts.median()).float().mean() >= 0.9
        ):
            return True  # chance does not repeat every row equally often
        if self._first is None or not self._has_true_numbers:
            return False
        hashes, order = row_hashes(self._first).sort()
        is_first = run_starts(hashes) == positions(hashes)
        ordered = self._first[order[is_first]].T.sort().values
        if (n := ordered.shape[1]) < 10:
            return False
        equal_pairs = (positions(ordered) - run_starts(ordered)).sum(1)
        information = -((2 * equal_pairs + n) / n**2).log().sum()
        # On a grid that is coarse enough to repeat values, as many neighbours lie one step apart.
        gaps = ordered.diff().sort().values
        n_repeated = int((is_first & ~is_first.roll(-1)).sum())
        is_fine = (gaps[:, n_repeated // 2] > 6 * gaps[:, 0]) & (equal_pairs <= n // 20)
        is_half = (ordered.half() == ordered).all(1) | (ordered.bfloat16() == ordered).all(1)
        return bool((information >= 5 * math.log(n)) | (is_fine & ~is_half).any())


def sketch_of(rows: Rows) -> tuple[RowSketch, Tensor]:
    """A sketch of a random part of ``rows``, and the positions of that part."""
    sketch, n = RowSketch(rows.has_true_numbers), len(rows)
    most = min(_MOST_READ if rows.runs_user_code else _MOST_ROWS, _MOST_ELEMENTS // rows.width)
    index = (
        torch.arange(n) if n <= most else torch.randint(n, (most,), generator=seeded(0)).unique()
    )
    sketch.add(rows.numbers(index) if len(index) else None)
    return sketch, index


def window_overlap(rows: Rows) -> int:
    """How many later rows each row shares values with, if rows are sliding windows; else 0."""
    if len(rows) < 2 * _PAIRS or rows.width < 2 or not rows.has_true_numbers:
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
        before, after = to_numpy(line).reshape(2, _PAIRS, -1)
        if shift := _common_shift(before, after) or _common_shift_up_to_scale(before, after):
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


def _common_shift_up_to_scale(before: Array, after: Array) -> int:
    """The same for windows that were centred or scaled, whose changes still point the same way."""
    if (size := min(before.shape[1] // 2, 32)) < 8:
        return 0
    with np.errstate(all="ignore"):
        early, late = (np.diff(x[:, : size + 256].astype(np.float64)) for x in (before, after))
        shifted, late = sliding_window_view(early, size, axis=1), late[:, :size]
        norms = np.linalg.norm(shifted, axis=2) * np.linalg.norm(late, axis=1)[:, None]
        misfit = np.median(
            np.nan_to_num(1 - np.einsum("psk,pk->ps", shifted, late) / norms, nan=1), 0
        )
    shift = int(misfit[1:].argmin()) + 1
    return shift if misfit[shift] < min(0.01, misfit[0] / 20) else 0


def first_non_finite(samples: Samples, is_bad: Callable[[Tensor], Tensor]) -> str | None:
    """The first missing or infinite value in words, such as ``nan in row 417, column 2``."""
    start, columns, index = 0, samples.schema.columns, samples.index
    if isinstance(samples, PassedRows):
        return samples.find_missing(is_bad)
    for batch in samples.batches(lambda size: max(2**20 // size, 1)):
        if (found := find_input(batch)) is None:
            return None
        values = as_tensor(found, "x")
        if len(places := is_bad(values).nonzero()):
            row, *cell = places[0].tolist()
            column = cell[0] if len(cell) == 1 else tuple(cell) or None
            column = columns[cell[0]] if columns and len(cell) == 1 else column
            place = torch.tensor([start + row])
            place = samples.positions(place) if isinstance(samples, Rows) else place
            return describe_cell(values[(row, *cell)].item(), int(place), index, column)
        start += len(values)
    return None


def raise_with_bad_cell(error: Exception, samples: Samples) -> None:
    """If ``error`` is about missing values or text, raise it with their place in the data."""
    if isinstance(samples, PassedRows) and (cell := samples.find_text(str(error))):
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"x has {cell}, where the model expects real numbers: {error}") from error
    can_read_again = samples.length is not None or isinstance(samples.source, DataLoader)
    if not (
        re.search(r"NaN|[Ii]nfinit|np.nan|NoneType", str(error))
        and can_read_again
        and samples.keeps_order
    ):
        return
    # A model that imputes missing values fails on infinite ones alone.
    is_infinite = "infinit" in str(error).lower() and "NaN" not in str(error)
    if cell := first_non_finite(samples, Tensor.isinf if is_infinite else lambda x: ~x.isfinite()):
        raise ValueError(f"x has {cell}. Drop or impute such values. As it is, {error}") from error
