"""Text, records and sparse matrices, which scikit-learn models read and torch cannot."""

import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import as_tensor, decoded, is_number_or_missing, like, table_library
from .._base.numerics import CPU
from .._base.types import Array
from .batches import Batch, UntouchedRows
from .samples import Rows, describe_cell
from .schema import Schema

_LEADING_ROWS = 1000  # in which to look past missing entries


class PassedRows(Rows):
    """Rows that reach the model in the caller's own kind of container."""

    @abstractmethod
    def _select(self, positions: Array) -> object:
        """Those rows, in an object that the model is free to overwrite."""

    def _all_numbers(self, index: Tensor) -> Tensor:
        return as_tensor(self._select(index.numpy()), "x")

    def take(self, index: Tensor) -> Batch:
        return UntouchedRows(self._select, self._all_numbers, index)

    def find_missing(self, is_bad: Callable[[Tensor], Tensor]) -> str | None:
        """The first missing or infinite number in words, if its place is known."""
        return None

    def find_text(self, complaint: str) -> str | None:
        """The text that a model's error message is about in words, if its place is known."""
        return None

    def present(self, result: Tensor) -> object:
        return like(result, self.source)


class TextRows(PassedRows):
    """A list, array or Series whose entries are not all numbers."""

    has_true_numbers = False

    def __init__(self, source: Any, schema: Schema) -> None:
        super().__init__(source, schema)
        self.length, self.entries = len(source), source
        if table_library(source):
            self.entries = np.asarray(decoded(source)).tolist()

    def numbers(self, index: Tensor) -> Tensor:
        texts = (repr(x).encode() for x in cast("Iterable[object]", self._select(index.numpy())))
        return torch.tensor(
            [(*divmod(zlib.crc32(x), 2**16), zlib.adler32(x) % 2**24) for x in texts], device=CPU
        )

    def _select(self, positions: Array) -> object:
        if isinstance(self.entries, list | tuple):
            return [self.entries[position] for position in positions.tolist()]
        return getattr(self.entries, "iloc", self.entries)[positions]


class SparseRows(PassedRows):
    """A scipy matrix. A model that cannot read one gets it dense, a batch at a time."""

    has_true_numbers = False

    def __init__(self, source: Any, schema: Schema) -> None:
        super().__init__(source, schema)
        self.matrix, self.length = source.tocsr(), source.shape[0]
        self.is_passed = "sparse" in schema.untouched
        self.schema = schema.with_shape(source.shape[1:])

    @property
    def width(self) -> int:
        stored = self.matrix.nnz // max(self.length, 1) if self.is_passed else self.matrix.shape[-1]
        return max(int(stored), 1)

    def take(self, index: Tensor) -> Batch:
        return super().take(index) if self.is_passed else self._all_numbers(index)

    def numbers(self, index: Tensor) -> Tensor:
        directions = np.random.default_rng(0).normal(size=(self.matrix.shape[-1], 2))
        return torch.from_numpy(np.asarray(self.matrix[index.numpy()] @ directions))

    def find_missing(self, is_bad: Callable[[Tensor], Tensor]) -> str | None:
        cells = self.matrix.tocoo()
        if not len(found := is_bad(as_tensor(cells.data, "x")).nonzero()):
            return None
        first = int(found[0])
        return describe_cell(cells.data[first], int(cells.row[first]), None, int(cells.col[first]))

    def _select(self, positions: Array) -> object:
        return self.matrix[positions]

    def _all_numbers(self, index: Tensor) -> Tensor:
        return as_tensor(self.matrix[index.numpy()].toarray(), "x")


def is_passed_text(x: object, schema: Schema) -> bool:
    """Whether a list, array or Series holds strings or records, of a kind that the model reads."""
    if "text" not in schema.untouched or isinstance(x, Tensor):
        return False
    if not isinstance(x, list | tuple):
        x = np.asarray(x if hasattr(x, "__array__") else ())
        if x.dtype.kind not in "OSU" or x.ndim == 0:
            return False
    first = next((entry for entry in x[:_LEADING_ROWS] if not is_number_or_missing(entry)), None)
    if isinstance(first, str | bytes) or "mixed" not in schema.untouched:
        return isinstance(first, str | bytes)
    if isinstance(first, Mapping):
        return not any(getattr(cell, "ndim", 0) for cell in first.values())
    is_row = isinstance(first, list | tuple) or (isinstance(first, np.ndarray) and first.ndim == 1)
    return is_row and any(isinstance(cell, str) for cell in cast("Iterable[object]", first))
