"""A small summary of the calibration rows' columns, so that a diagnosis can say which moved."""

import itertools
import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import CPU, sent_to, widest_float
from .._base.types import Array, Record
from .._kernels.quantiles import MISSING, Quantiles, shares_below
from .._kernels.ranks import sorted_values

_FEWEST_ROWS = 20  # quantiles of fewer would come close to being the rows
_ROWS = (1024, 8192)  # the least and the most that are kept, by the size of a sample
_VALUES_KEPT, _VALUES_READ = 2**19, 2**24
_WIDEST_TABLE = 4096
_LARGEST_READ = 2**15  # of one sample
_LARGEST_WHOLE = 256  # a larger sample with several axes is summarised by its slices' means
_GOLDEN = (math.sqrt(5) - 1) / 2


class ColumnSummary(NamedTuple):
    """Eleven quantiles a column. The names are part of the saved format."""

    cuts: Tensor
    shares: Tensor
    shape: Tensor  # of one sample
    n_rows: int
    medians: Tensor | None = None  # unrounded, and without missing values
    modes: dict[int, Hashable] | None = None  # of the columns that hold no numbers, by position

    @classmethod
    def from_record(cls, record: Record) -> "ColumnSummary":
        if "distances" in record:  # release 0.2 stored a number for each row
            return cls(record["cuts"], record["shares"], record["shape"], len(record["distances"]))
        return cls(**record)

    def typical_values(self) -> list[Hashable]:
        medians = self.cuts[:, 10:12].double().mean(1) if self.medians is None else self.medians
        return [(self.modes or {}).get(at, value) for at, value in enumerate(medians.tolist())]

    def with_rows(self, sample: "ColumnSample") -> "ColumnSummary":
        """With more rows counted at the same cuts."""
        rows = sample.rows()
        if rows is None or list(sample.shape or ()) != self.shape.tolist():
            return self
        added = shares_below(sorted_columns(rows), self.cuts.to(rows.device)).cpu()
        n_rows = self.n_rows + len(rows)
        return self._replace(shares=self.shares.lerp(added, len(rows) / n_rows), n_rows=n_rows)


class ColumnSample:
    """An even sample of the rows that it is shown, in bounded memory.

    Which rows it keeps depends on their positions alone, not on how they were batched. It gives
    up, and has no ``rows``, if the samples differ in shape. Text counts as missing.

    Args:
        length: The number of rows to come, if it is known. That saves work.
    """

    def __init__(self, length: int | None = None) -> None:
        self.shape: tuple[int, ...] | None = None
        self._length, self._seen, self._share, self._is_usable = length or 0, 0, 1.0, True
        self.modes: dict[int, Hashable] | None = None
        self._parts: list[Tensor] = []
        self._positions = np.empty(0, dtype=np.int64)

    def add(self, values: Tensor | Array | None) -> None:
        """Show it a batch of shape ``(rows, ...)``, or None for one that has no such part."""
        if values is not None and self.shape is None:
            self.shape = tuple(values.shape[1:]) if _is_plain(values) else None
        if values is None or not _is_plain(values) or values.shape[1:] != self.shape:
            self._is_usable, self._parts = False, []
        if values is None or self.shape is None or not self._is_usable:
            return
        positions = np.arange(self._seen, self._seen + len(values))
        self._seen += len(values)
        share = self._share
        while self._share * max(self._seen, self._length) > _capacity(self.shape):
            self._share *= 0.75
        if self._share < share and self._parts:
            kept = self._kept(self._positions)
            self._parts = [_take(torch.cat(self._parts), kept)]
            self._positions = self._positions[kept]
        if len(kept := self._kept(positions)):
            part = _columns(_take(values[_thinning(self.shape)], kept))
            self._parts.append(part.to(self._parts[0].device) if self._parts else part)
            self._positions = np.r_[self._positions, positions[kept]]

    def _kept(self, positions: Array) -> Array:
        # Multiples of the golden ratio spread evenly, and fall in with no period of the data.
        return np.flatnonzero(positions * _GOLDEN % 1 < self._share)

    @property
    def positions(self) -> Tensor:
        """Of the rows that were kept, among all that were shown."""
        return torch.from_numpy(self._positions)

    def rows(self) -> Tensor | None:
        """Shape ``(rows, columns)``. Missing values count as the highest."""
        if not self._parts:
            return None
        return torch.cat(self._parts).float().nan_to_num_(MISSING).clamp_(-MISSING, MISSING)

    def summary(self, distinct: int | None = None) -> ColumnSummary | None:
        """On the CPU, or None. ``distinct`` is the number of rows, if some were shown again."""
        rows = self.rows()
        if rows is None or (size := min(len(rows), distinct or len(rows))) < _FEWEST_ROWS:
            return None
        cuts, shares = Quantiles.of(sorted_columns(rows))
        shape = torch.tensor(self.shape, dtype=torch.int64, device=CPU)
        ordered = sorted_columns(torch.cat(self._parts))  # with NaN last
        middle = ((~ordered.isnan()).sum(1, keepdim=True) - 1).clamp(min=0) // 2
        medians = ordered.gather(1, middle).squeeze(1).cpu()
        return ColumnSummary(cuts.cpu(), shares.cpu(), shape, size, medians, self.modes)


def sorted_columns(rows: Tensor) -> Tensor:
    return sorted_values(rows.T.contiguous())


class Columns(NamedTuple):
    """What a detector adds to a diagnosis."""

    summary: ColumnSummary | None  # of the calibration; None for states that stored none
    batch: ColumnSample
    names: Sequence[Hashable] | None = None
    labels: Sequence[int] = ()  # the positions of the columns whose numbers stand for labels

    def paired(self) -> tuple[ColumnSummary, Tensor, list[Hashable]] | None:
        """The summary, the batch's rows and the columns' names, if the two can be compared."""
        summary, rows, shape = self.summary, self.batch.rows(), self.batch.shape
        if summary is None or rows is None or shape is None or len(rows) < _FEWEST_ROWS:
            return None
        if list(shape) != summary.shape.tolist():
            return None
        return summary, rows, _column_names(shape, self.names)


def _is_plain(values: Tensor | Array) -> bool:
    if isinstance(values, Tensor) and (
        values.layout != torch.strided or values.is_nested or values.is_complex()
    ):
        return False
    return values.ndim > 0 and 0 not in values.shape[1:]


def _take(values: Tensor | Array, index: Array) -> Tensor:
    """A copy of those rows, in float32 unless they need float64."""
    if isinstance(values, Tensor):
        if len(index) == len(values):
            taken = values.detach().clone()
        else:
            taken = values.detach()[sent_to(torch.from_numpy(index), values.device)]
        return taken.to(widest_float(taken.device) if taken.element_size() == 8 else torch.float32)
    rows = values[index]
    if rows.dtype.kind not in "biuf":
        rows = np.frompyfunc(_number, 1, 1)(rows.astype(object))
    return torch.from_numpy(rows.astype(np.float64))


def _number(value: object) -> float:
    return float(value) if isinstance(value, Real | np.bool_) else math.nan


def _axes(shape: tuple[int, ...]) -> list[range]:
    """The indices that are read along each axis: all, unless a sample is very large."""
    axes = [range(length) for length in shape]
    while axes and (
        math.prod(map(len, axes)) > _LARGEST_READ or max(map(len, axes)) > _WIDEST_TABLE
    ):
        longest = max(range(len(axes)), key=lambda axis: len(axes[axis]))
        axes[longest] = axes[longest][::2]
    return axes


def _thinning(shape: tuple[int, ...]) -> tuple[slice, ...]:
    return (slice(None), *(slice(None, None, axis.step) for axis in _axes(shape)))


def _is_whole(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= _LARGEST_WHOLE or sum(length > 1 for length in shape) == 1


def _capacity(shape: tuple[int, ...]) -> int:
    lengths = [len(axis) for axis in _axes(shape)]
    width = math.prod(lengths) if _is_whole(lengths) else sum(lengths)
    rows = min(_VALUES_KEPT // width, _VALUES_READ // math.prod(lengths))
    return min(max(rows, _ROWS[0]), _ROWS[1])


def _columns(values: Tensor) -> Tensor:
    if _is_whole(values.shape[1:]):
        return values.reshape(len(values), -1)
    axes = range(1, values.dim())
    return torch.cat([values.mean([other for other in axes if other != axis]) for axis in axes], 1)


def _column_names(shape: tuple[int, ...], names: Sequence[Hashable] | None) -> list[Hashable]:
    """A table's own names or positions; for more axes, how to index ``x`` for each column."""
    axes = _axes(shape)
    if len(shape) < 2:
        index = axes[0] if axes else range(1)
        return [names[i] if names is not None and (len(names),) == shape else i for i in index]
    if _is_whole([len(axis) for axis in axes]):
        return [f"x[:, {', '.join(map(str, index))}]" for index in itertools.product(*axes)]
    return [f"x[{':, ' * (depth + 1)}{i}]" for depth, axis in enumerate(axes) for i in axis]
