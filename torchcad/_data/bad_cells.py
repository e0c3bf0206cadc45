"""Naming the missing value or the text that a model has failed on."""

import re
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._base.containers import as_tensor
from .._base.numerics import CPU
from .batches import find_input
from .samples import Rows, Samples, describe_cell
from .untouched import PassedRows


class naming_bad_cells:
    """A context that adds to an error about missing values or text their place in ``samples``."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples

    def __enter__(self) -> None: ...

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, ValueError | TypeError):
            _raise_with_bad_cell(error, self._samples)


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
            place = torch.tensor([start + row], device=CPU)
            place = samples.positions(place) if isinstance(samples, Rows) else place
            return describe_cell(values[(row, *cell)].item(), int(place), index, column)
        start += len(values)
    return None


def _raise_with_bad_cell(error: Exception, samples: Samples) -> None:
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
