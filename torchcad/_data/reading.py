"""The choice of ``Samples`` for whatever a caller passes."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, cast

import numpy as np
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, SubsetRandomSampler

from .._base.containers import as_tensor, has_method, is_pandas
from .._base.settings import plain
from .._base.warnings import warn
from .arrays import ArrayRows
from .batches import batch_length, named_parts
from .datasets import DatasetRows
from .loaders import (
    check_keeps_order,
    check_no_repeats,
    doubt_of_order,
    is_plain,
    reorders,
    row_sampler,
)
from .samples import Samples, SampleSource
from .schema import Schema, Untouched
from .streams import LoadedRows, StreamedSamples
from .tables import (
    in_fitted_order,
    is_table,
    other_columns,
    read_table,
    table_of,
    table_of_one_row,
    table_values,
)
from .untouched import SparseRows, TextRows, is_passed_text


def _is_structured(sample: object) -> bool:
    if not (isinstance(sample, tuple) and sample):
        return isinstance(sample, Mapping)
    # A tuple of nothing but lists is a matrix.
    is_labelled_list = isinstance(sample[0], list) and isinstance(sample[-1], Real | str)
    return is_labelled_list or getattr(sample[0], "ndim", 0) > 0


def read_samples(x: object, schema: Schema, *, in_order: bool) -> Samples:
    """Wrap ``x``. With ``in_order``, results will be matched to its rows by position."""
    if schema.needs_table and not is_table(x):
        x = _as_table(x, schema)
    if isinstance(x, Tensor) or (type(x) is np.ndarray and x.dtype.kind in "biuf"):
        return ArrayRows(x, schema)
    if isinstance(x, DataLoader) and in_order:
        check_keeps_order(x)
        if doubt := doubt_of_order(x):
            warn(f"{doubt}, so results do not follow the dataset's order. Keep the order.")
    if isinstance(x, DataLoader | IterableDataset):
        stream = StreamedSamples(x, schema)
        stream.keeps_order = in_order or not (isinstance(x, DataLoader) and reorders(x))
        stream.is_matched = in_order
        return stream
    if isinstance(x, SampleSource):
        return x.as_samples(schema)
    if isinstance(x, Mapping) and schema.columns is not None:
        x = table_of(x, schema.library)
    if is_table(x):
        return read_table(x, schema)
    if has_method(x, "tocsr"):
        return SparseRows(x, schema)
    if is_passed_text(x, schema):
        return TextRows(x, schema)
    if (cells := _by_name(x, schema)) is not None:
        return ArrayRows(x, schema, cells)
    if isinstance(x, list) and x and _is_structured(x[0]):
        return DatasetRows(x, schema)
    if isinstance(x, list | tuple | int | float) or hasattr(x, "__array__"):
        return ArrayRows(x, schema)
    if named_parts(x) is not None and batch_length(x) is not None:
        return LoadedRows(x, schema, has_fixed_shape=False)  # one batch, as a loader gives it
    if hasattr(x, "__getitem__") and hasattr(x, "__len__") and not isinstance(x, str | Mapping):
        return DatasetRows(x, schema)
    raise TypeError(
        "x must be a tensor, an array, a list, a table, a Dataset, a DataLoader, or a mapping of "
        f"tensors with one row a sample, got {type(x).__name__}"
    )


def reads_alike(x: object, first: Schema, second: Schema) -> bool:
    """Whether the models with those schemas take ``x`` in the same form."""
    kinds: tuple[Untouched, ...] = ("text", "mixed")
    if isinstance(x, Tensor | SampleSource) or (type(x) is np.ndarray and x.dtype.kind in "biuf"):
        kinds = ()
    elif has_method(x, "tocsr"):
        kinds = ("sparse",)
    elif is_table(x) or isinstance(x, Mapping):
        is_mixed = is_table(x) and other_columns(x)
        kinds = ("tables", "mixed", "cells") if is_mixed else ("tables", "mixed")
    is_same_form = all((kind in first.untouched) == (kind in second.untouched) for kind in kinds)
    names = ("columns", "kinds", "date_origin")
    return is_same_form and all(getattr(first, x) == getattr(second, x) for x in names)


def _as_table(x: object, schema: Schema) -> object:
    if isinstance(x, Mapping):
        return table_of(x)
    if (rows := _by_name(x, schema)) is None:
        raise TypeError(
            f"x must be a table with the columns {cast(list[Hashable], schema.columns)[:20]}, "
            f"since the normal data had text or dates, got {type(x).__name__}"
        )
    return table_of(
        {name: [row[at] for row in rows] for at, name in enumerate(schema.columns or ())}
    )


def _by_name(x: Any, schema: Schema) -> list[list[object]] | None:
    """A list of rows that name their cells, such as ``iterrows`` gives, in the fitted order."""
    if not (isinstance(x, list) and x and schema.columns is not None):
        return None
    first = x[0]
    names = getattr(type(first), "_fields", None) or (
        first.keys() if hasattr(first, "keys") else None
    )
    if names is None or set(names) != set(schema.columns):
        return None
    rows = (row._asdict() if has_method(row, "_fields") else row for row in x)
    return [[plain(row[name]) for name in schema.columns] for row in rows]


def read_calibration_samples(x: object, schema: Schema, *, in_order: bool) -> Samples:
    if isinstance(x, DataLoader):
        check_no_repeats(x)
    samples = read_samples(x, schema, in_order=in_order)
    # Shuffling changes nothing for a calibration, but would hide which row had which score.
    if isinstance(x, DataLoader) and not samples.keeps_order and is_plain(x) and not x.drop_last:
        sampler = row_sampler(x)
        if type(sampler) in (RandomSampler, SubsetRandomSampler) and samples.has_fixed_shape:
            rows = samples.indexed()
            return rows if len(rows) == len(sampler) else samples
    return samples


def read_one_sample(sample: object, schema: Schema) -> Samples:
    """Wrap one sample, or a batch of one, as a batch of one."""
    samples = read_samples(_as_batch(sample, schema), schema, in_order=True)
    if samples.length != 1:
        raise ValueError(f"sample must be one sample, got a batch of {samples.length}")
    return samples


def is_one_sample(x: object, schema: Schema) -> bool:
    """Whether ``x`` can only be one sample without a batch dimension."""
    if isinstance(x, Mapping):
        return schema.columns is not None and all(np.ndim(cell) == 0 for cell in x.values())
    if isinstance(x, list | tuple):
        return schema.shape == [len(x)] and all(isinstance(cell, Real) for cell in x)
    shape = getattr(x, "shape", () if isinstance(x, Real) else None)
    return shape is not None and not isinstance(x, SampleSource) and list(shape) == schema.shape


def _as_batch(sample: object, schema: Schema) -> object:
    if type(sample) is np.ndarray and sample.dtype.kind in "biuf" and sample.ndim:
        is_batch = schema.shape is not None and sample.ndim == len(schema.shape) + 1
        return sample if is_batch else sample[None]
    if not isinstance(sample, Tensor):
        if len(schema.shape or ()) == 2 and is_table(sample):  # one window of a table
            return table_values(in_fitted_order(sample, schema))[None]
        if is_table(sample) or has_method(sample, "tocsr") or isinstance(sample, SampleSource):
            return sample
        if schema.columns is not None and (isinstance(sample, Mapping) or is_pandas(sample)):
            return table_of_one_row(dict(cast("Mapping[Hashable, object]", sample)), schema)
        if (
            _is_structured(sample)
            or has_method(sample, "_fields")
            or is_passed_text([sample], schema)
        ):
            return sample[None] if isinstance(sample, np.ndarray) else [sample]
    values = as_tensor(sample, "sample")
    if schema.shape is not None and values.dim() == len(schema.shape) + 1:
        return values
    return (
        values.reshape(1, 1) if values.dim() == 0 and schema.shape == [1] else values.unsqueeze(0)
    )
