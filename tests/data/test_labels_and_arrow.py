"""Labels of any hashable kind, and what Arrow tables carry besides their features."""

import datetime as dt
import enum
import io
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline

import torchcad as tc

from ..helpers import Distance, FirstFeature, assert_equal

Colour = enum.Enum("Colour", ["RED", "GREEN", "BLUE"])
DAYS = [dt.date(2024, 1, day) for day in (3, 1, 2)]
TIMES = [dt.datetime(2024, 1, 1, hour) for hour in (3, 1, 2)]
HASHES = [2**64 - 1, 5, 2**63]
# Three labels, and the containers that can hold them.
KINDS = {
    "uuid": ([uuid.UUID(int=x) for x in (7, 3, 5)], [list, np.array, pd.Series]),
    "date": (DAYS, [list, pd.Series, pl.Series, pa.array, lambda x: np.array(x, "M8[D]")]),
    "time": (TIMES, [list, pd.Series, pl.Series, pa.array, lambda x: np.array(x, "M8[ns]")]),
    "tuple": ([("a", 2), ("a", 1), ("b", DAYS[0])], [list, pd.Series, pd.Index]),
    "hash": (
        HASHES,
        [
            list,
            lambda x: np.array(x, np.uint64),
            lambda x: pl.Series(x, dtype=pl.UInt64),
            lambda x: pa.array(x, pa.uint64()),
            lambda x: torch.tensor(x, dtype=torch.uint64),
        ],
    ),
    "bytes": ([b"\xff", b"a", b""], [list, pd.Series, pl.Series]),
    "enum": (list(Colour), [list, pd.Series]),
    "mixed": ([("a",), "b", DAYS[0]], [list]),
}
X = torch.tensor([[1.0], [2.0], [3.0], [4.0], [5.0], [6.0]])


def reloaded(detector, folder):
    detector.save(folder / "file")
    return tc.load(folder / "file", module=FirstFeature())


@pytest.mark.parametrize("kind", KINDS)
def test_groups_of_any_kind(kind, tmp_path):
    (a, b, c), containers = KINDS[kind]
    for make in containers:
        detector = tc.ConformalDetector(FirstFeature()).calibrate(
            X, groups=make([a, b, b, c, c, c])
        )
        for own in (detector, reloaded(detector, tmp_path)):
            for other in containers:
                p_values = own.compute_p_values(X[:3] + 9, groups=other([c, a, b]))
                assert p_values.tolist() == [1 / 4, 1 / 2, 1 / 3]
            assert own.compute_p_value(X[2], group=b) == 2 / 3
            assert own.suspects(1, group=b).tolist() == [2]


@pytest.mark.parametrize("kind", KINDS)
def test_subjects_of_any_kind(kind, tmp_path):
    (a, b, c), containers = KINDS[kind]
    for make in containers:
        detector = tc.ConformalDetector(FirstFeature())
        detector.calibrate(X, subjects=make([a, b, b, c, c, c]))
        assert list(detector.suspects(2)) == [c, b]
        kept = reloaded(detector, tmp_path).drop_calibration_rows([c])
        assert kept.layer_.calibration_scores.tolist() == [1, 2.5]


@pytest.mark.parametrize(
    "labels",
    [
        pa.chunked_array([pa.array(["a", None]).dictionary_encode()]),
        pa.chunked_array([pa.array([1, None]).dictionary_encode()]),
        pd.Series([TIMES[0], None]),
        np.array([TIMES[0], None], "M8[ns]"),
        [uuid.UUID(int=1), float("nan")],
        pd.Series(["a", None], dtype="category"),
    ],
)
def test_a_missing_label_is_refused(labels):
    with pytest.raises(TypeError, match="none missing"):
        tc.ConformalLayer().calibrate([1, 2], groups=labels)


def test_nulls_in_a_dictionary_column_are_missing_values():
    column = pa.chunked_array([pa.array([1.0, 2.0, None]).dictionary_encode()])
    with pytest.raises(ValueError, match="1 NaN score"):
        tc.ConformalLayer().calibrate(column)
    detector = tc.ConformalDetector(Distance()).fit(pa.table({"a": np.random.randn(50)}))
    with pytest.raises(ValueError, match="nan in row 2, column 'a'"):
        detector.score_samples(pa.table({"a": column}))


def through_parquet(frame):
    frame.to_parquet(file := io.BytesIO())
    return pq.read_table(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "convert", [pa.Table.from_pandas, pa.RecordBatch.from_pandas, through_parquet]
)
@pytest.mark.parametrize("model", [GaussianMixture(), make_pipeline(GaussianMixture())])
@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(100) ** 2, name="id"),
        pd.Index(np.arange(100) ** 2),
        pd.MultiIndex.from_product([["a", "b"], pd.date_range("2024", periods=50)]),
    ],
)
def test_a_stored_index_is_no_feature(convert, model, index):
    frame = pd.DataFrame(np.random.randn(100, 2), index, ["a", "b"])
    plain, arrow = (tc.ConformalDetector(model, seed=0).fit(x) for x in (frame, convert(frame)))
    np.testing.assert_allclose(arrow.score_samples(convert(frame)), plain.score_samples(frame))
    assert_equal(tc.windows(convert(frame), 5).values, tc.windows(frame.to_numpy(), 5))


@pytest.mark.parametrize(
    "name", ["collect", "tocsr", "get_indexer", "schema", "factorize", "_fields"]
)
def test_a_column_that_is_named_like_a_method(name):
    frame = pd.DataFrame(np.random.randn(50, 2), columns=[name, "b"])
    groups = frame.assign(**{name: "g"})[[name]]
    detector = tc.ConformalDetector(Distance(), seed=0).fit(frame, groups=groups)
    expected = detector.compute_p_values(frame.to_numpy(), groups=["g"] * 50)
    assert_equal(detector.compute_p_values(frame[["b", name]], groups=groups), expected)
    assert detector.compute_p_value(frame.iloc[3][::-1], group="g") == expected[3]
