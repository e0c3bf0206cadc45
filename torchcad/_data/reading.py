"""The choice of ``Samples`` for whatever a caller passes."""

from collections.abc import Mapping

from torch.utils.data import DataLoader, IterableDataset

from .._base.containers import as_tensor, is_pandas
from .arrays import ArrayRows
from .datasets import DatasetRows
from .loaders import check_keeps_order, check_no_repeats
from .samples import Samples
from .schema import Schema
from .streams import Stream


def _is_structured(sample: object) -> bool:
    is_pair = isinstance(sample, tuple) and bool(sample) and getattr(sample[0], "ndim", 0) > 0
    return is_pair or isinstance(sample, Mapping)


def read_samples(x: object, schema: Schema, *, in_order: bool) -> Samples:
    """Wrap ``x``. With ``in_order``, results will be matched to its rows by position."""
    if isinstance(x, DataLoader):
        if in_order:
            check_keeps_order(x)
        return Stream(x, schema)
    if isinstance(x, IterableDataset):
        return Stream(x, schema)
    if isinstance(x, list) and x and _is_structured(x[0]):
        return DatasetRows(x, schema)
    if isinstance(x, list | tuple | int | float) or hasattr(x, "__array__"):
        return ArrayRows(x, schema)
    if hasattr(x, "toarray"):
        raise TypeError("x must be dense, got a sparse matrix. Pass x.toarray().")
    if hasattr(x, "__getitem__") and hasattr(x, "__len__") and not isinstance(x, str | Mapping):
        return DatasetRows(x, schema)
    raise TypeError(
        "x must be a tensor, an array, a list, a DataFrame, a Dataset or a DataLoader, "
        f"got {type(x).__name__}"
    )


def read_calibration_samples(x: object, schema: Schema, *, in_order: bool) -> Samples:
    if isinstance(x, DataLoader):
        check_no_repeats(x)
    return read_samples(x, schema, in_order=in_order)


def read_one_sample(sample: object, schema: Schema) -> Samples:
    """Wrap one sample as a batch of one."""
    samples: Samples
    if schema.columns is not None and (isinstance(sample, Mapping) or is_pandas(sample)):
        import pandas

        is_frame = isinstance(sample, pandas.DataFrame)
        samples = ArrayRows(sample if is_frame else pandas.DataFrame([dict(sample)]), schema)
    elif _is_structured(sample):
        return DatasetRows([sample], schema)
    else:
        values = as_tensor(sample, "sample")
        is_batch = schema.shape is not None and values.dim() == len(schema.shape) + 1
        if values.dim() == 0 and schema.shape == [1]:
            values = values[None]
        samples = ArrayRows(values if is_batch else values[None], schema)
    if samples.length != 1:
        raise ValueError(f"sample must be one sample, got a batch of {samples.length}")
    return samples
