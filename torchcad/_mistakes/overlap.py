"""Recognising rows that are overlapping windows of one series."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from .._base.containers import to_numpy
from .._base.types import Array
from .._data.samples import Rows

_PAIRS = 12  # of neighbouring rows, of which all but one must overlap in the same way


def window_overlap(rows: Rows) -> int:
    """How many later rows each row shares values with, if rows are sliding windows; else 0."""
    if len(rows) < 2 * _PAIRS or rows.width < 2 or not rows.has_true_numbers:
        return 0
    firsts = np.arange(_PAIRS) * ((len(rows) - 1) // _PAIRS)
    values = rows.numbers(torch.from_numpy(np.concatenate([firsts, firsts + 1])))
    if values is None or values.is_complex():
        return 0
    for before, after in _lines(values):
        if shift := _common_shift(before, after) or _common_shift_up_to_scale(before, after):
            return int(before.shape[1] - 1) // shift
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


def sliding_steps(rows: Rows, expected: tuple[int, int] | None = None) -> tuple[int, int] | None:
    """The length and the stride, if each row goes on with values of the one before.

    Rows that do not contradict ``expected`` get that, since constant ones fit any stride.
    """
    if len(rows) < (2 if expected else 2 * _PAIRS) or rows.width < 2 or not rows.has_true_numbers:
        return expected
    firsts = np.arange(_PAIRS) * (len(rows) - 1) // _PAIRS
    values = rows.numbers(torch.from_numpy(np.concatenate([firsts, firsts + 1])))
    if values is None or values.is_complex():
        return expected
    for before, after in _lines(values):
        length = before.shape[1]
        if shift := _common_shift(before, after):
            return length, shift
        if expected and length == expected[0] and expected[1] >= length:
            return expected
        if expected and length == expected[0]:
            shift = expected[1]
            if (before[:, shift:] == after[:, :-shift]).all(1).mean() > 0.5:
                return expected
    return expected and (expected[0], expected[0])  # they do not overlap


def _lines(values: Tensor) -> Iterator[Array]:
    """For each axis, one line of values along it, in the first and the second row of each pair."""
    for axis in range(1, values.dim()):
        line = values.movedim(axis, 1)
        while line.dim() > 2:
            line = line[..., line.shape[-1] // 2]
        yield to_numpy(line).reshape(2, _PAIRS, -1)
