"""What the calibration samples looked like, so that test samples can be held to it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from .._base.containers import as_tensor
from .._base.types import Record
from .batches import Batch, find_input, input_key
from .masks import MASK, has_padding

# "text" is a flat sequence of strings, and "mixed" any rows that hold more than numbers. A model
# that takes "cells" gets any table as kinds.py reads it, and gaps as NaN.
Untouched = Literal["tables", "text", "mixed", "sparse", "cells"]
# A "code" is a label that is a number already: a boolean, or a category of numbers.
Kind = Literal["number", "code", "text", "date", "zoned date", "duration", "empty"]

_SCALE_ROWS = 256  # of a batch, which are enough to tell its scale


@dataclass(frozen=True)
class Schema:
    """Whatever is None is not known, and is not checked."""

    columns: list[Hashable] | None = None
    shape: list[int | None] | None = None  # of one sample; None where the size varied
    seen_shape: list[int] | None = None  # one that occurred, also where the shape is not checked
    # How the input was packed: 0 for bare, a tuple's length, or a dict's key.
    packing: int | str | None = None
    untouched: tuple[Untouched, ...] = ()  # the inputs that the model gets as they are
    library: str | None = None  # of the tables that it gets
    dtype: torch.dtype | None = None
    scales: tuple[float, float] | None = None  # the range of typical samples' largest magnitudes
    value_range: tuple[float, float] | None = None  # the lowest and the highest value seen
    training_hashes: Tensor | None = None  # of a sample of the training rows; ascending since 0.4
    training_share: float = 1.0  # the share of the training rows in that sample
    training_part: float | None = None  # the training rows' share of all that were fitted
    kinds: list[Kind] | None = None  # of the columns, if some are read as more than numbers
    date_origin: int | None = None  # the position of the column from which dates count
    # The position, lowest and highest value of each column that only rose or only fell.
    running: list[tuple[int, float, float]] | None = None

    def to_record(self) -> Record:
        """These names are part of the saved format."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_record(cls, record: Record) -> Schema:
        return cls(**{name: value for name, value in record.items() if name != "is_frozen"})

    @property
    def labels(self) -> list[int]:
        """The positions of the columns whose values have no order or size."""
        return [at for at, kind in enumerate(self.kinds or ()) if kind in ("code", "text")]

    @property
    def needs_table(self) -> bool:
        """Whether some cells reach the model as numbers that the caller does not know."""
        return self.kinds is not None and not {"number", "code", "empty"}.issuperset(self.kinds)

    @property
    def is_flat(self) -> bool:
        return self.shape is not None and len(self.shape) <= 1

    def with_columns(self, names: list[Hashable]) -> Schema:
        return replace(self, columns=names) if self.columns is None else self

    def trained_as(self, other: Schema | None) -> Schema:
        """With what ``other`` remembers of the training rows."""
        if other is None:
            return self
        return replace(
            self,
            training_hashes=other.training_hashes,
            training_share=other.training_share,
            training_part=other.training_part,
            kinds=other.kinds or self.kinds,
            date_origin=other.date_origin if other.kinds else self.date_origin,
        )

    def with_shape(self, shape: Sequence[int]) -> Schema:
        if self.shape is None:
            return replace(self, shape=list(shape))
        self.check_shape(shape)
        return self

    def column_order(self, names: list[Hashable]) -> list[int] | None:
        """Where each fitted column is among ``names``; None if they are in order."""
        if self.columns is None or names == self.columns:
            return None
        positions, known = {name: at for at, name in enumerate(names)}, set(self.columns)
        if positions.keys() != known or not len(names) == len(known) == len(self.columns):
            missing = [name for name in self.columns if name not in positions]
            unknown = [name for name in names if name not in known]
            raise ValueError(
                f"x must have the {len(self.columns)} fitted columns once each, got {len(names)}: "
                f"missing columns {missing[:20]}, unknown columns {unknown[:20]}"
            )
        return [positions[name] for name in self.columns]

    def check_shape(self, shape: Sequence[int]) -> None:
        if self.shape not in (None, list(shape)) and _common_shape(self.shape, shape) != self.shape:
            raise _other_shape(self.shape, shape)

    def conform(self, batch: Batch) -> Batch:
        """Check a batch's shape, and pack it as the calibration's batches were."""
        if (values := find_input(batch)) is None:
            return batch
        self.check_shape(values.shape[1:])
        if self.packing == 0 and values is not batch and has_padding(batch):
            raise ValueError(
                f"x has an {MASK}, but the calibration samples were a plain tensor, so the model "
                "would not get it. Calibrate on batches that have a mask too."
            )
        return values if self.packing == 0 else self.packed(batch)

    def packed(self, batch: Batch, label: Tensor | None = None) -> Batch:
        """A score that was written for ``x, y = batch`` should serve a plain tensor too."""
        if not self.packing or not isinstance(batch, (Tensor, np.ndarray)):  # torch 2.6 traces no |
            return batch
        if isinstance(self.packing, str):
            return {self.packing: batch}
        return [batch, *[label] * (self.packing - 1)]


def common_schema(schemas: list[Schema]) -> Schema:
    """From those that several ranks have learned."""
    first = schemas[0]
    if any(schema.columns != first.columns for schema in schemas):
        raise ValueError("x must have the same columns, in the same order, on every rank")
    shapes = [schema.shape for schema in schemas if schema.shape is not None]
    if len(shapes) < len(schemas) or len(set(map(len, shapes))) > 1:
        return replace(first, shape=None)
    shape = [sizes[0] if len(set(sizes)) == 1 else None for sizes in zip(*shapes, strict=True)]
    return replace(first, shape=shape)


def _common_shape(known: list[int | None] | None, shape: Sequence[int]) -> list[int | None]:
    if known is None:
        return list(shape)
    if len(shape) != len(known):
        raise _other_shape(known, shape)
    return [a if a == b else None for a, b in zip(known, shape, strict=True)]


def _other_shape(known: list[int | None] | None, shape: Sequence[int]) -> ValueError:
    return ValueError(
        f"x must have the features of the calibration samples, shape {tuple(known or ())} "
        f"each, got samples of shape {tuple(shape)}"
    )


def _packing_of(batch: Batch) -> int | str | None:
    if isinstance(batch, Tensor | np.ndarray):
        return 0
    if isinstance(batch, list | tuple):
        return len(batch)
    return key if isinstance(batch, dict) and isinstance(key := input_key(batch), str) else None


def some_values(batch: Batch) -> Tensor | None:
    """Evenly spaced rows of a batch's input, if that holds real numbers."""
    found = find_input(batch)
    if found is None or (isinstance(found, np.ndarray) and found.dtype.kind not in "biuf"):
        return None
    if isinstance(found, Tensor) and (found.is_complex() or found.layout != torch.strided):
        return None
    values = as_tensor(found[:: max(len(found) // _SCALE_ROWS, 1)], "x").detach()
    return values if values.numel() else None


def scales_of(values: Tensor) -> Tensor:
    """The first, the fifth and the ninth decile of the samples' largest magnitudes."""
    sizes = values.float().reshape(len(values), -1).abs().amax(1).sort().values
    margin = len(sizes) // 10
    return torch.stack([sizes[margin], sizes[len(sizes) // 2], sizes[-1 - margin]])


class SchemaLearner:
    """Observes calibration batches, and completes the schema that their container gave."""

    def __init__(self, schema: Schema, has_fixed_shape: bool) -> None:
        self._given, self._has_fixed_shape = schema, has_fixed_shape
        self._shape, self._packing, self._dtype = schema.shape, schema.packing, schema.dtype
        self._summaries: list[Tensor] = []
        self._seen_shape: list[int] | None = None
        self._n_batches = 0

    def observe(self, batch: Batch, scores: Tensor | None = None) -> None:
        if (found := find_input(batch)) is None:
            return
        if self._has_fixed_shape:
            self._shape = _common_shape(self._shape, found.shape[1:])
        if self._packing is None:
            self._packing = _packing_of(batch)
        self._seen_shape = list(found.shape[1:])
        self._n_batches += 1
        # Batches 1, 2, 4, 8 and so on, since rows may be sorted.
        if self._n_batches.bit_count() == 1 and (values := some_values(batch)) is not None:
            ends = torch.stack(values.float().aminmax())
            self._summaries.append(torch.cat([scales_of(values), ends]))
            self._dtype = values.dtype

    def schema(self) -> Schema:
        schema = replace(self._given, shape=self._shape, packing=self._packing, dtype=self._dtype)
        schema = replace(schema, seen_shape=self._seen_shape)
        if not self._summaries:
            return schema
        small, _, large, lowest, highest = torch.stack(self._summaries).T.tolist()
        scales, value_range = (min(small), max(large)), (min(lowest), max(highest))
        return replace(schema, scales=scales, value_range=value_range)
