"""From a table's cells to the numbers that distances and forests take."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._base.checks import describe_offenders
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, to_device
from .._base.types import Record
from .._data.batches import model_input
from .._data.samples import Rows
from .._kernels.ranks import sorted_values

_MOST_LABELS = 16  # with an indicator each, which bounds the width whatever a column holds
_LARGEST_FOR_TREES = 1e30
MISSING_LABEL = -torch.inf  # a gap among labels is a label too


class Encoding(nn.Module):
    """Gives the numbers with their gaps filled, and then indicators of gaps and of labels.

    Finite rows without labels come out as they went in, unless the training rows had gaps.

    Args:
        fills: For each column, what stands in for a gap.
        numbers: The positions of the columns of numbers.
        gaps: Of those that have an indicator for gaps.
        labels: Of the columns of labels. Each has an indicator for all its rarer labels.
        common_columns: The position of each label that has an indicator of its own.
        common_labels: Those labels.
    """

    fills: Tensor
    numbers: Tensor
    gaps: Tensor
    labels: Tensor
    common_columns: Tensor
    common_labels: Tensor

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)
        self.n_indicators = len(self.gaps) + len(self.common_columns) + len(self.labels)

    @classmethod
    def of(cls, rows: Tensor, labels: Sequence[int]) -> Self:
        """Learn from training rows of shape ``(n, d)``, which hold labels at those positions."""
        ordered, n_present = sorted_values(rows.T.contiguous()), (~rows.isnan()).sum(0)  # NaN last
        middle = torch.stack([(n_present - 1).clamp(min=0) // 2, n_present // 2], 1)
        lower, upper = ordered.gather(1, middle).unbind(1)
        fills = (lower / 2 + upper / 2).nan_to_num(0)
        is_label = torch.zeros_like(fills, dtype=torch.bool)
        columns, common = [n_present[:0]], [fills[:0]]
        for position in labels:
            is_label[position], fills[position] = True, MISSING_LABEL
            common.append(_commonest(ordered[position]))
            columns.append(n_present.new_full((len(common[-1]),), position))
        return cls(
            fills=fills,
            numbers=(~is_label).nonzero().flatten(),
            gaps=(~is_label & (n_present < len(rows))).nonzero().flatten(),
            labels=is_label.nonzero().flatten(),
            common_columns=torch.cat(columns),
            common_labels=torch.cat(common),
        )

    def stored(self) -> Record:
        return dict(self.named_buffers())

    @classmethod
    def restored(cls, stored: Record, device: torch.device) -> Self:
        return cls(**{name: to_device(tensor, device) for name, tensor in stored.items()})

    @property
    def sources(self) -> Tensor:
        """For each column of the result, the position of the column that it comes from."""
        return torch.cat([self.numbers, self.gaps, self.common_columns, self.labels])

    def forward(self, rows: Tensor) -> Tensor:
        is_gap = rows.isnan()
        filled = torch.where(is_gap, self.fills.to(rows.dtype), rows)
        if len(self.gaps) < len(self.numbers):
            # No training row was wholly missing. Such a row must not pass as the median one.
            filled = filled.masked_fill(is_gap.all(1, keepdim=True), torch.finfo(rows.dtype).min)
        if not self.n_indicators:
            return filled
        # torch 2.6 exports no [:, index] for any batch size.
        numbers, labels = (filled.index_select(1, x) for x in (self.numbers, self.common_columns))
        common = (labels == self.common_labels).to(rows.dtype)
        belongs = (self.common_columns.unsqueeze(1) == self.labels).to(rows.dtype)
        gaps = is_gap.index_select(1, self.gaps).to(rows.dtype)
        return torch.cat([numbers, gaps, common, 1 - common @ belongs], 1)

    def _load_from_state_dict(self, state: Record, prefix: str, *others: Any) -> None:
        """The ``state_dict`` of a module from before release 0.4 has no encoding."""
        own = {prefix + name: tensor for name, tensor in self.stored().items()}
        super()._load_from_state_dict(own | state, prefix, *others)


def _commonest(column: Tensor) -> Tensor:
    """A label that was seen only once, as an id is, gets no indicator."""
    labels, counts = column.nan_to_num(MISSING_LABEL).unique(return_counts=True)
    top = counts.argsort(descending=True, stable=True)[:_MOST_LABELS]
    common: Tensor = labels[top[counts[top] > 1]]
    return common


class ReadsCells:
    """A model of torchcad's own, which gets tables encoded. A user's model never does."""

    def encoded_by(self, encoding: Encoding) -> Self:
        """Itself, with any rows that it holds encoded as its training rows will be."""
        return self


def has_flat_samples(rows: Rows) -> bool:
    """Only those have columns. A gap in an image or a window has no value to stand in for it."""
    if rows.schema.shape is not None:
        return rows.schema.is_flat
    with BorrowedGenerators(0, CPU, exclusive=False):  # an extra look at a dataset
        return model_input(rows.take(torch.arange(1, device=CPU))).dim() <= 2


def check_finite(rows: Tensor, *, allow_gaps: bool) -> None:
    is_bad = (rows.isinf() if allow_gaps else ~rows.isfinite()).any(1)
    if is_bad.any():
        found = describe_offenders(
            is_bad, "infinite sample" if allow_gaps else "NaN or infinite sample"
        )
        raise ValueError(f"distances need finite values, but the training rows have {found}")


def for_trees(rows: Tensor) -> Tensor:
    """scikit-learn's trees read float32, and refuse values or sums that overflow it."""
    return rows.clamp(-_LARGEST_FOR_TREES, _LARGEST_FOR_TREES)
