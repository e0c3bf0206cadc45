"""The surprise of each single cell, from its column in the training rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from .._base.checks import check_integer
from .._base.numerics import widest_float
from .._base.types import Device, Record
from .._kernels.ranks import search_rows, sorted_values
from ._distances import Distance
from ._encoding import MISSING_LABEL, Encoding
from ._features import FeatureDetector

_FLOAT32_ROUNDING = 2.0**-24
_NEGLIGIBLE = 1e-3  # of a column's deviation


class Cells(Distance):
    """The largest surprise among a row's cells.

    Args:
        ordered: Shape ``(d, n)``. Each column's training values, ascending. A gap is infinity among
            numbers, and ``MISSING_LABEL`` among labels.
        labels: The positions of the columns of labels.
    """

    precedence = 3

    ordered: Tensor
    labels: Tensor
    surprises: Tensor  # by the number of training rows that are at least as unusual
    n_present: Tensor
    bounds: Tensor
    deviations: Tensor
    most_rounding: Tensor
    gap_surprises: Tensor
    frequencies: Tensor  # for each column of labels: how often each row's label occurs, ascending

    def __init__(self, ordered: Tensor, labels: Tensor) -> None:
        super().__init__()
        n, wide = ordered.shape[1], widest_float(ordered.device)
        self.unexpected = math.log(n + 1)  # the extra for what no training row gives reason for
        surprises = self.unexpected - torch.arange(n + 1, device=ordered.device, dtype=wide).log1p()
        surprises = surprises.clamp(min=0).to(ordered.dtype)

        is_present = ordered.isfinite()
        n_present = is_present.sum(1)
        low, high = ordered[:, 0], ordered.gather(1, (n_present - 1).clamp(min=0)[:, None])[:, 0]
        values = ordered.where(is_present, torch.nan)
        deviations = (values - values.nanmean(1, keepdim=True)).abs().nanmean(1)
        deviations = deviations.where(low < high, 0)
        # A value stays itself when it passes through float32, unless its column is finer than that.
        most_rounding = (_NEGLIGIBLE * deviations).where(low < high, torch.inf)
        most_rounding = most_rounding if ordered.element_size() == 8 else torch.zeros_like(low)

        n_gaps = n - n_present  # a gap is one of two labels, and the other is to have a value
        gap_surprises = surprises[n_gaps.where(n_gaps < n_present, n)]
        own = ordered[labels]
        frequencies = search_rows(own, own, or_equal=True) - search_rows(own, own, or_equal=False)

        self.register_buffer("ordered", ordered)
        self.register_buffer("labels", labels)
        self.register_buffer("surprises", surprises)
        self.register_buffer("n_present", n_present[:, None])
        self.register_buffer("bounds", torch.stack([low, high])[..., None])
        self.register_buffer("deviations", deviations[:, None])
        self.register_buffer("most_rounding", most_rounding[:, None])
        self.register_buffer("gap_surprises", self._more_if(n_gaps == 0, gap_surprises)[:, None])
        self.register_buffer("frequencies", sorted_values(frequencies))

    @classmethod
    def of(cls, rows: Tensor, labels: Sequence[int] = ()) -> "Cells":
        positions = torch.tensor(labels, dtype=torch.int64, device=rows.device)
        gaps = torch.full_like(rows[0], torch.inf).index_fill(0, positions, MISSING_LABEL)
        return cls(sorted_values(torch.where(rows.isnan(), gaps, rows).T.contiguous()), positions)

    def stored(self) -> Record:
        return {"ordered": self.ordered, "labels": self.labels}

    def row_length(self) -> None:
        return None

    def forward(self, rows: Tensor) -> Tensor:
        return self._surprises(rows).amax(0)

    def reasons(self, rows: Tensor, encoding: Encoding | None) -> Tensor:
        return self._surprises(rows).T

    def _surprises(self, rows: Tensor) -> Tensor:
        """Shape ``(d, B)``."""
        columns = rows.T.to(self.ordered.dtype).contiguous()
        found = self._of_numbers(columns)
        if len(self.labels):
            found[self.labels] = self._of_labels(columns[self.labels])
        return found

    def _of_numbers(self, columns: Tensor) -> Tensor:
        is_gap, largest = columns.isnan(), torch.finfo(columns.dtype).max / 2
        values = columns.masked_fill(is_gap, 0).clamp(-largest, largest)
        rounding = (values.abs() * _FLOAT32_ROUNDING).minimum(self.most_rounding)
        least, most = values - rounding, values + rounding
        n_at_most = search_rows(self.ordered, most, or_equal=True)
        n_at_least = self.n_present - search_rows(self.ordered, least, or_equal=False)
        found = self.surprises[n_at_most.minimum(n_at_least).clamp(min=0)]
        beyond = (self.bounds[0] - most).maximum(least - self.bounds[1]).clamp(min=0)
        if_varied = found + (beyond / self.deviations).log1p()
        found = if_varied.where(self.deviations > 0, self._more_if(beyond > 0, found))
        return torch.where(is_gap, self.gap_surprises, found)

    def _of_labels(self, columns: Tensor) -> Tensor:
        own, values = self.ordered[self.labels], columns.masked_fill(columns.isnan(), MISSING_LABEL)
        seen = search_rows(own, values, or_equal=True) - search_rows(own, values, or_equal=False)
        n_as_rare = search_rows(self.frequencies, seen.clamp(min=1), or_equal=True)
        is_first_gap = (seen == 0) & columns.isnan()  # unlike a new id, even in a column of ids
        n_as_rare = n_as_rare.masked_fill(is_first_gap, 0)
        return self._more_if(n_as_rare == 0, self.surprises[n_as_rare])

    def _more_if(self, is_unexpected: Tensor, surprises: Tensor) -> Tensor:
        return (surprises + self.unexpected).where(is_unexpected, surprises)


@dataclass(eq=False, kw_only=True)
class CellDetector(FeatureDetector):
    """Scores a row by its most surprising cell, judged by that cell's own column alone.

    It finds a slipped decimal point, a typo, a blank or a changed constant, however many columns
    are in order. It cannot see a broken relation between columns. It keeps each column's training
    values, also in a saved file.

    Args:
        max_samples: Keep at most this many training rows, chosen at random.
        device: Where to fit and score; that of the training samples by default.

    Example:
        >>> prices = torch.tensor([[4.0, 1.0], [5.0, 1.0], [6.0, 1.0]])
        >>> CellDetector().fit(prices).decision_function(torch.tensor([[5.0, 1.0], [5.0, 2.0]]))
        tensor([0.2877, 2.7726])
    """

    max_samples: int | None = None
    device: Device = None

    features = None
    distance_class: ClassVar[type[Distance]] = Cells

    def __post_init__(self) -> None:
        if self.max_samples is not None:
            check_integer(self.max_samples, "max_samples")

    def fit_distance(self, rows: Tensor, n_indicators: int = 0) -> Distance:
        return Cells.of(rows)

    def fit_cells(self, rows: Tensor, labels: Sequence[int]) -> tuple[None, Distance]:
        return None, Cells.of(rows, labels)
