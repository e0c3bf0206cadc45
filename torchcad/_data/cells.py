"""The cells of flat rows, whether a model gets them as a tensor or as the caller's table."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.containers import as_tensor
from .._base.numerics import widest_float
from .batches import Batch, UntouchedRows, find_input, map_columns
from .samples import real_numbers_in
from .tables import is_table, table_cells, with_value


def cells_in(batch: Batch) -> Tensor | None:
    """Shape ``(rows, columns)``, or None. The text in a pipeline's table counts as missing."""
    if isinstance(batch, UntouchedRows):
        return torch.from_numpy(table_cells(rows)) if is_table(rows := batch.read()) else None
    values = real_numbers_in(batch)
    return values if values is not None and values.dim() == 2 else None


def with_column(batch: Batch, position: int, value: Hashable) -> Batch:
    """A copy of ``batch`` in which all cells of one column hold ``value``."""
    if isinstance(batch, UntouchedRows):
        table = with_value(batch.read(), position, value)
        return replace(batch, select=lambda _: table)
    return map_columns(partial(_filled, find_input(batch), position, value), batch)


def _filled(inputs: object, position: int, value: Any, column: object) -> object:
    """``column`` with ``value`` at ``position``, if it is the model's input."""
    if column is not inputs:
        return column
    changed = as_tensor(column, "x").clone(memory_format=torch.contiguous_format)
    if not changed.is_floating_point() and not _holds(changed.dtype, value):
        changed = changed.to(widest_float(changed.device))
    changed.view(len(changed), -1)[:, position] = value
    return changed


def _holds(dtype: torch.dtype, value: float) -> bool:
    """Whether that dtype of integers has ``value``. They stay integers then, as tokens must."""
    if dtype == torch.bool:
        return value in (0, 1)
    return float(value).is_integer() and torch.iinfo(dtype).min <= value <= torch.iinfo(dtype).max
