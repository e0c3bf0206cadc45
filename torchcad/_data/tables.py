"""Tables of pandas, polars and pyarrow, whose columns are matched by name."""

from __future__ import annotations

import re
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence, Sized
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .._base.containers import (
    as_tensor,
    decoded,
    has_method,
    index_of,
    is_missing,
    is_number_or_missing,
    is_pandas,
    table_library,
    to_numpy,
)
from .._base.numerics import CPU
from .._base.types import Array
from .._base.warnings import warn
from .arrays import ArrayRows
from .kinds import read_cells
from .misread import misreading, wrong_separator
from .samples import Rows, describe_cell
from .schema import Schema
from .untouched import PassedRows

if TYPE_CHECKING:
    Table: TypeAlias = nw.DataFrame[Any]

_TEXT_CURE = "Convert or drop them."


def is_table(x: object) -> bool:
    if is_pandas(x):
        return x.ndim == 2
    return table_library(x) is not None and hasattr(x, "schema")


def _wrapped(source: Any) -> Table:
    if has_method(source, "collect"):
        raise TypeError("x must hold its rows, got a lazy table. Pass x.collect().")
    if table_library(source) == "pyarrow":
        source = sys.modules["pyarrow"].table(
            list(map(decoded, source.columns)), source.schema.names
        )
    return cast("Table", nw.from_native(source, eager_only=True))


def column_names(source: object) -> list[Hashable]:
    # pandas allows a name twice, which narwhals refuses.
    return list(source.columns if is_pandas(source) else _wrapped(source).columns)


def stored_index_names(source: Any) -> list[str]:
    """The columns in which a pandas index has come along, through Arrow or a Parquet file."""
    if is_pandas(source):
        return []
    names = _wrapped(source).columns
    metadata = getattr(source.schema, "pandas_metadata", None) or {}
    listed = metadata.get("index_columns", [])
    return [name for name in names if name in listed or name.startswith("__index_level_")]


def without_stored_index(source: object, fitted: Sequence[Hashable] | None = None) -> object:
    """An index is no feature, unless it is one of the ``fitted`` columns."""
    names = [name for name in stored_index_names(source) if name not in (fitted or ())]
    return _wrapped(source).drop(names).to_native() if names else source


def with_columns(source: object, names: Sequence[Hashable]) -> object:
    """Only those columns, in that order."""
    return (
        source[list(names)]
        if is_pandas(source)
        else _wrapped(source).select(*map(str, names)).to_native()
    )


def split_off(source: Any, name: Any, argument: str) -> tuple[object, Any]:
    """``source`` without the column ``name``, and that column. It may be a level of the index."""
    columns, index = column_names(source) if is_table(source) else [], index_of(source)
    if name in columns and is_pandas(source):
        return source.drop(columns=[name]), source[name]
    if name in columns:
        table = _wrapped(source)
        return table.drop(str(name)).to_native(), table[str(name)].to_native()
    levels = [] if index is None else [x for x in index.names if x is not None]
    if index is not None and name in levels:
        return source, index.get_level_values(name)
    raise ValueError(
        f"{argument}={name!r} names no column or index level. There are "
        f"{[*levels, *columns][:20]}. Pass one of those, or a value for each row."
    )


def in_fitted_order(source: object, schema: Schema) -> object:
    source = without_stored_index(source, schema.columns)
    order = schema.column_order(column_names(source))
    return source if order is None else _wrapped(source)[:, order].to_native()


def other_columns(source: object) -> list[int]:
    """The positions of the columns whose type is not a number's."""
    if is_pandas(source):
        return [at for at, dtype in enumerate(source.dtypes) if dtype.kind not in "biuf"]
    dtypes = _wrapped(source).schema.dtypes()
    return [at for at, dtype in enumerate(dtypes) if not dtype.is_numeric() and dtype != nw.Boolean]


def _column(source: object, position: int) -> nw.Series[Any]:
    if is_pandas(source):
        return nw.from_native(source.iloc[:, position], series_only=True)
    return _wrapped(source)[:, position]


def _first_other_value(source: object, position: int) -> tuple[int, object] | None:
    """A column's first cell that is no number. Text that reads as one comes last."""
    entries = _column(source, position).to_list()
    cells = [(row, x) for row, x in enumerate(entries) if not is_number_or_missing(x)]
    unreadable = (x for x in cells if not re.fullmatch(r"\s*[-+]?[\d.]+(e[-+]?\d+)?\s*", str(x[1])))
    return next(unreadable, cells[0] if cells else None)


def table_values(source: object, name: str = "x", cure: str = _TEXT_CURE) -> Tensor | Array:
    """The table as numbers, or an error that names the row, column and value that is none."""
    names = column_names(source) if (others := other_columns(source)) else []
    for position in others:
        if found := _first_other_value(source, position):
            cell = describe_cell(found[1], found[0], index_of(source), names[position])
            texts = dict.fromkeys(
                x for x in _column(source, position).to_list() if isinstance(x, str)
            )
            if misread := misreading(names[position], texts, _library_of(source)):
                cure = f"That column holds {misread}"
            raise TypeError(
                f"{name} must be numeric, got {cell} "
                f"(non-numeric columns {[names[at] for at in others[:20]]}). {cure}"
            )
    return as_tensor(source if is_pandas(source) else _wrapped(source).to_numpy(), "x")


class _PassedTable(PassedRows):
    def __init__(self, source: object, table: object, schema: Schema) -> None:
        super().__init__(source, schema)
        self.table, self.length = table, len(cast(Sized, table))
        self.schema = schema.with_shape([self.width])

    @cached_property
    def width(self) -> int:
        return len(column_names(self.table))

    def numbers(self, index: Tensor) -> Tensor | None:
        kept = np.delete(table_cells(self._select(index.numpy())), other_columns(self.table), 1)
        return torch.from_numpy(kept) if kept.shape[1] else None

    def find_missing(self, is_bad: Callable[[Tensor], Tensor]) -> str | None:
        values, others = (
            self.numbers(torch.arange(self.length, device=CPU)),
            set(other_columns(self.table)),
        )
        if values is None or not len(places := is_bad(values).nonzero()):
            return None
        names = [x for at, x in enumerate(column_names(self.table)) if at not in others]
        row, column = places[0].tolist()
        return describe_cell(values[row, column].item(), row, self.index, names[column])

    def find_text(self, complaint: str) -> str | None:
        names = column_names(self.table)
        for position in other_columns(self.table) if "convert" in complaint else ():
            found = _first_other_value(self.table, position)
            if found and repr(found[1]) in complaint:
                return describe_cell(found[1], found[0], self.index, names[position])
        return None

    def _select(self, positions: Array) -> object:
        if is_pandas(self.table):
            return self.table.take(positions)
        return _wrapped(self.table)[positions].to_native()

    def _all_numbers(self, index: Tensor) -> Tensor:
        return as_tensor(table_values(self._select(index.numpy())), "x")


def _library_of(table: object) -> str | None:
    return "pandas" if is_pandas(table) else table_library(table)


def _pipeline_library(table: object) -> str | None:
    own = _library_of(table)
    if own != "pyarrow":  # scikit-learn does not read all of its tables
        return own
    return next((name for name in ("pandas", "polars") if find_spec(name)), own)


def _for_pipeline(table: object, schema: Schema) -> object:
    """The table as it is, in the library that the pipeline was fitted with."""
    own = _library_of(table)
    if own != schema.library:
        wrapped = _wrapped(table)
        if find_spec("pyarrow"):
            table = wrapped.to_pandas() if schema.library == "pandas" else wrapped.to_polars()
        else:
            table = table_of(wrapped.to_dict(as_series=False), schema.library)
    # Numbers of one narrow type are widened as an array's are, so that nothing overflows.
    dtypes = {
        str(x).lower()
        for x in (table.dtypes if is_pandas(table) else _wrapped(table).schema.dtypes())
    }
    if len(dtypes) == 1 and re.fullmatch(r"u?int(8|16|32)|float(16|32)", min(dtypes)):
        if is_pandas(table):
            return table.astype("float64")
        return _wrapped(table).select(nw.all().cast(nw.Float64())).to_native()
    return table


def read_table(source: object, schema: Schema) -> Rows:
    table = in_fitted_order(source, schema)
    # A pipeline that was fitted on an array goes on getting arrays.
    is_wanted = "tables" in schema.untouched and (schema.columns is not None or not schema.shape)
    is_first = "cells" in schema.untouched and schema.columns is None and schema.shape is None
    schema = schema.with_columns(column_names(table))
    if is_first and (argument := wrong_separator(column_names(table), _library_of(table))):
        warn(
            f"x has the single column {column_names(table)[0]!r}, which looks like several. Give "
            f"read_csv {argument}."
        )
    if schema.kinds is not None or (is_first and other_columns(table)):
        return _read_as_cells(source, table, schema)
    if is_wanted or ("mixed" in schema.untouched and other_columns(table)):
        schema = replace(schema, library=schema.library or _pipeline_library(table))
        return _PassedTable(source, _for_pipeline(table, schema), schema)
    return ArrayRows(source, schema, table_values(table))


def _read_as_cells(source: object, table: object, schema: Schema) -> Rows:
    columns = [_column(table, position) for position in range(len(column_names(table)))]
    cells, schema = read_cells(columns, schema, _library_of(table))
    return ArrayRows(source, schema, cells)


def table_of_one_row(cells: dict[Hashable, object], schema: Schema) -> object:
    """One sample's named cells as a batch: a table if the model reads tables, else numbers."""
    reads_tables = "tables" in schema.untouched or schema.kinds is not None
    if reads_tables or not all(map(is_number_or_missing, cells.values())):
        return table_of({name: [cell] for name, cell in cells.items()})
    values = list(cells.values())
    order = schema.column_order(list(cells)) or range(len(values))
    return as_tensor([[values[position] for position in order]], "sample")


def table_of(columns: Mapping[Any, object], library: str | None = None) -> object:
    """A table of a library that the caller uses."""
    library = library or next(
        (x for x in ("pandas", "polars", "pyarrow") if x in sys.modules), "pandas"
    )
    return nw.from_dict(columns, backend=import_module(library)).to_native()


def table_cells(source: object) -> Array:
    """The table as a float array, in which columns of other types are missing."""
    others, names = set(other_columns(source)), column_names(source)
    kept = [position for position in range(len(names)) if position not in others]
    cells = np.full((len(cast(Sized, source)), len(names)), np.nan)
    if kept:
        part = source.iloc[:, kept] if is_pandas(source) else _wrapped(source)[:, kept].to_native()
        cells[:, kept] = to_numpy(as_tensor(table_values(part), "x"))
    return cells


def commonest_values(source: object) -> dict[int, Hashable]:
    """Of each column that holds no numbers, by its position."""
    found = {}
    for position in other_columns(source):
        entries = _column(source, position).to_list()
        counts = Counter(x for x in entries if isinstance(x, Hashable) and not is_missing(x))
        found[position] = counts.most_common(1)[0][0] if counts else None
    return found


def with_value(source: object, position: int, value: Any) -> object:
    """A copy of the table in which all cells of one column hold ``value``."""
    is_number = position not in other_columns(source)
    # A column of integers keeps its type only for a value that it can hold.
    keeps_type = is_number and float(value).is_integer()
    if is_pandas(source):
        table, column = source.copy(), sys.modules["pandas"].Series(value, source.index)
        table.isetitem(
            position, column.astype(source.dtypes.iloc[position]) if keeps_type else column
        )
        return table
    name, dtype = list(_wrapped(source).schema.items())[position]
    constant = nw.lit(value).cast(dtype) if keeps_type else nw.lit(value)
    return _wrapped(source).with_columns(constant.alias(name)).to_native()


def table_like(cells: Tensor, source: object, columns: list[Hashable]) -> object:
    """``cells``, which has ``columns``, with the library, column order and index of ``source``."""
    names, values = column_names(without_stored_index(source, columns)), to_numpy(cells)
    if names != columns:
        values = values[:, [columns.index(name) for name in names]]
    if is_pandas(source):
        return sys.modules["pandas"].DataFrame(values, source.index, source.columns)
    return table_of(dict(zip(names, values.T, strict=True)), table_library(source))
