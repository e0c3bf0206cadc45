"""String groups in any container give what their integer codes give."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from torchcad import ConformalLayer

from ..helpers import assert_equal, normal

CONTAINERS = {
    "list": list,
    "tuple": tuple,
    "fixed width": np.array,
    "strided": lambda x: np.repeat(x, 2)[::2],
    "objects": lambda x: np.array(x, object),
    "pandas": pd.Series,
    "pandas index": pd.Index,
    "categorical": lambda x: pd.Series(x, dtype="category").cat.add_categories("unused"),
    "polars": pl.Series,
    "polars categorical": lambda x: pl.Series(x, dtype=pl.Categorical),
    "pyarrow": pa.array,
    "chunked": lambda x: pa.chunked_array([x[:5], x[5:]]),
}
# So many that some share a slot of the hash.
NAMES = ["", "é", *(f"site {i}" for i in range(700))]


@pytest.mark.parametrize("name", CONTAINERS)
def test_equal_to_integer_groups(name, rng):
    make, s, t = CONTAINERS[name], normal(3000), normal(1500)
    g, h = rng.permutation(3000) % len(NAMES), rng.integers(len(NAMES), size=1500)
    layer = ConformalLayer().calibrate(s, groups=make([NAMES[i] for i in g]))
    assert list(layer.calibration.group_names) == sorted(NAMES)
    same = g == h[:, None]
    expected = (1 + (same & (s >= t[:, None]).numpy()).sum(1)) / (1 + same.sum(1))
    assert_equal(layer(t, groups=make([NAMES[i] for i in h])), expected)
    with pytest.raises(ValueError, match="without calibration points: 'new'"):
        layer(t, groups=make(["é"] * 1499 + ["new"]))


@pytest.mark.parametrize("make", [list, pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize("labels", [["a", None], [None, "a"]])
def test_a_missing_name_is_refused(make, labels):
    with pytest.raises(TypeError, match="none missing"):
        ConformalLayer().calibrate([1, 2], groups=make(labels))


def test_names_and_integers_do_not_stand_for_each_other():
    for own, other in ((["0", "1"], [0, 1]), ([0, 1], ["0", "1"])):
        with pytest.raises(ValueError, match="without calibration points"):
            ConformalLayer().calibrate([1, 2], groups=own)([1, 2], groups=other)


def test_one_long_name_takes_no_memory_for_each_row():
    names = ["x" * 10_000] + ["a", "b"] * 5000
    tracemalloc.start()
    ConformalLayer().calibrate(normal(len(names)), groups=names)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * len(names)


@pytest.mark.parametrize("labels", [["a", "b", "b"], [7, 9, 9]])
@pytest.mark.parametrize(
    "make",
    [
        lambda x: np.array(x)[:, None],
        *(lambda x, to=to: to({"site": x}) for to in (pd.DataFrame, pl.DataFrame, pa.table)),
    ],
)
def test_one_column_of_labels(make, labels):
    layer = ConformalLayer().calibrate([1, 2, 3], groups=make(labels))
    assert layer([9, 9, 3], groups=make(labels)).tolist() == [1 / 2, 1 / 3, 2 / 3]
