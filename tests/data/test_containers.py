"""Rows and columns keep their identity, whatever holds them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.neighbors import KernelDensity
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset, WeightedRandomSampler

from torchcad import ConformalDetector, ConformalLayer, ConformalWarning, Split, TorchDetector
from torchcad.metrics import false_discovery_rate

from .. import definitions
from ..helpers import Distance, FirstFeature, assert_equal, ignore_floor
from .test_inputs import Stream

pytestmark = ignore_floor
NAMES = ["flow", "heat", "load"]


class Relayed(DataLoader):
    def __iter__(self):
        return (batch / 2 for batch in super().__iter__())


def columns(x, order):
    return {NAMES[position]: x[:, position] for position in order}


CONTAINERS = {
    "array": lambda x, *_: x,
    "list": lambda x, *_: x.tolist(),
    "tensor": lambda x, *_: torch.tensor(x),
    "sparse": lambda x, *_: scipy.sparse.coo_array(x),
    "pandas": lambda x, order, _: pd.DataFrame(columns(x, order), index=np.arange(len(x))[::-1]),
    "polars": lambda x, order, _: pl.DataFrame(columns(x, order)),
    "pyarrow": lambda x, order, _: pa.table(columns(x, order)),
    "record batch": lambda x, order, _: pa.record_batch(columns(x, order)),
    "dataset": lambda x, *_: TensorDataset(torch.tensor(x)),
    "stream": lambda x, *_: Stream(torch.tensor(x)),
    "loader": lambda x, _, size: DataLoader(torch.tensor(x), size),
    "collated": lambda x, _, size: DataLoader(torch.tensor(-x), size, collate_fn=negated),
    "subclass": lambda x, _, size: Relayed(torch.tensor(2 * x), size),
    "sampler": lambda x, _, size: DataLoader(
        torch.tensor(x).flip(0), size, sampler=range(len(x) - 1, -1, -1)
    ),
    "whole batches": lambda x, _, size: DataLoader(list(torch.tensor(x).split(size)), None),
}


def negated(rows):
    return -torch.stack(rows)


def weighted_sum(module, batch):
    return (batch[0] if isinstance(batch, list) else batch).double() @ torch.tensor(
        [1, 2, 4.0]
    ).double()


@settings(max_examples=120)
@given(
    kinds=st.tuples(*[st.sampled_from(sorted(CONTAINERS))] * 2),
    order=st.permutations(range(3)),
    size=st.integers(1, 40),
    seed=st.integers(0, 1000),
    m=st.integers(1, 15),
)
def test_every_container_gives_the_same_p_values(kinds, order, size, seed, m):
    rng = np.random.default_rng(seed)
    normal, test = (rng.integers(-9, 9, (n, 3)).astype(float) for n in (30, m))
    has_names = kinds[0] in ("pandas", "polars", "pyarrow", "record batch")
    first = CONTAINERS[kinds[0]](normal, range(3), size)
    second = CONTAINERS[kinds[1]](test, order if has_names else range(3), size)
    model = TorchDetector(FirstFeature(), weighted_sum, train=lambda *_: None)
    detector = ConformalDetector(model, Split(12, shuffle=False))
    for call, calibration in ((detector.calibrate, normal), (detector.fit, normal[-12:])):
        expected = definitions.p_values(calibration @ [1, 2, 4], test @ [1, 2, 4])
        found = call(first).compute_p_values(second)
        assert np.asarray(found).tolist() == definitions.floats(expected)


@pytest.mark.parametrize(
    ("name", "kind"), [("pandas", pd.Series), ("polars", pl.Series), ("pyarrow", pa.ChunkedArray)]
)
def test_results_come_in_the_tables_own_kind(name, kind, rng):
    table, batch = (CONTAINERS[name](rng.normal(size=(50, 3)), range(3), None) for _ in range(2))
    result = ConformalDetector(Distance()).fit(table).detect(batch)
    assert isinstance(result.selected, kind) and isinstance(result.p_values, kind)
    assert isinstance(ConformalLayer().calibrate(result.scores)(result.scores), kind)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_errors_name_the_row_the_column_and_the_value(make):
    good = {"flow": np.arange(50.0), "heat": np.arange(50.0)}
    text = good | {"heat": ["21.0"] * 7 + ["21,5"] * 43}
    for model in (KernelDensity(), Distance()):
        with pytest.raises(TypeError, match="'21,5' in row 7, column 'heat'"):
            ConformalDetector(model).fit(make(text))
    missing = good | {"heat": [None if row == 17 else 1.0 for row in range(50)]}
    detector = ConformalDetector(KernelDensity()).fit(make(good))
    for call in (detector.select, detector.calibrate, detector.fit):
        with pytest.raises(ValueError, match="nan in row 17, column 'heat'"):
            call(make(missing))


def test_a_lazy_table_is_refused():
    with pytest.raises(TypeError, match="collect"):
        ConformalDetector(Distance()).fit(pl.LazyFrame({"a": [1.0, 2.0]}))


def test_what_stands_beside_the_rows_follows_their_index(rng):
    frame = pd.DataFrame({"load": rng.normal(size=200)}, index=[f"r{i}" for i in range(200)])
    site = pd.Series(rng.choice(["a", "b"], 200), frame.index)
    mixed = site.sample(frac=1, random_state=0)
    detector = ConformalDetector(Distance(), seed=0)
    expected = detector.fit(frame, groups=site.tolist()).compute_p_values(frame, groups=list(site))
    for groups in (mixed, mixed.to_frame()):
        found = detector.fit(frame, groups=groups).compute_p_values(frame, groups=groups)
        assert found.equals(expected)
    with pytest.warns(ConformalWarning, match="matched by position"):
        assert detector.compute_p_values(frame, groups=site.reset_index(drop=True)).equals(expected)
    with pytest.raises(ValueError, match="label 'xr0' where they have 'r0'"):
        detector.select(frame, groups=site.add_prefix("x"))

    scores, weights = frame["load"], pd.Series(rng.random(200), frame.index)
    p = ConformalLayer().calibrate(scores, weights=weights[::-1])(scores, weights=weights[::-1])
    np.testing.assert_allclose(
        p, definitions.floats(definitions.p_values(*[list(scores)] * 2, *[list(weights)] * 2))
    )
    assert false_discovery_rate((scores > 0)[::-1], scores > 0) == 0


ROWS = torch.arange(100.0)[:, None]


def rows_used(loader, **beside):
    seen = []
    model = TorchDetector(
        FirstFeature(), train=lambda _, data: seen.extend(torch.cat(list(data))[:, 0].tolist())
    )
    detector = ConformalDetector(model).fit(loader, **beside)
    return sorted([*seen, *detector.layer_.calibration_scores.tolist()]), detector


def test_fit_gets_the_rows_that_a_loader_gives():
    sampler = WeightedRandomSampler([1.0] * 60 + [0.0] * 40, 500)
    assert rows_used(DataLoader(ROWS, 7, sampler=sampler))[0] == list(range(60))
    assert rows_used(Relayed(ROWS, 7))[0] == [row / 2 for row in range(100)]
    doubled = DataLoader(ROWS, 7, collate_fn=lambda rows: torch.stack([*rows, *(-x for x in rows)]))
    assert rows_used(doubled)[0] == sorted([*range(100), *range(0, -100, -1)])

    backward = DataLoader(ROWS, 7, sampler=list(range(99, -1, -1)))
    detector = rows_used(backward, groups=["high"] * 50 + ["low"] * 50)[1]
    assert detector.compute_p_values([[49.5]], groups=["high"]) == 1
    assert detector.compute_p_values([[49.5]], groups=["low"]) == 1 / 11


def test_a_collate_function_that_drops_or_mixes_samples():
    dropping = DataLoader(
        ROWS, 7, collate_fn=lambda rows: torch.stack([x for x in rows if x != 80])
    )
    with pytest.raises(ValueError, match="collate_fn made"):
        rows_used(dropping)
    centring = DataLoader(
        ROWS, 7, collate_fn=lambda rows: torch.stack(rows) - sum(rows) / len(rows)
    )
    with pytest.warns(ConformalWarning, match="collate_fn"):
        ConformalDetector(FirstFeature()).calibrate(centring)


def test_a_loader_that_reuses_its_buffer():
    class Reusing(DataLoader):
        def __iter__(self):
            buffer = torch.empty(10, 1)
            return (buffer.copy_(batch) for batch in super().__iter__())

    assert_equal(rows_used(Reusing(ROWS, 10))[0], np.arange(100.0))


def test_rows_that_name_their_cells(rng):
    frame = pd.DataFrame(rng.normal(size=(60, 3)) * [1, 10, 100], columns=NAMES)
    detector, turned = ConformalDetector(Distance()).fit(frame), frame.iloc[:, ::-1]
    expected = detector.compute_p_values(frame)
    tuples = list(turned.itertuples(index=False))
    for rows in (tuples, [row for _, row in turned.iterrows()], turned.to_dict("records")):
        assert_equal(detector.compute_p_values(rows), expected)
        assert detector.compute_p_value(rows[3]) == expected[3]


def test_a_sampler_that_can_be_read_once_and_a_missing_values_place():
    assert rows_used(DataLoader(ROWS, 7, sampler=iter(range(60))))[0] == list(range(60))
    loader = DataLoader(
        ROWS.where(ROWS != 77, torch.nan), 7, sampler=SubsetRandomSampler(range(50, 100))
    )
    with pytest.raises(ValueError, match="nan in row 77"):
        ConformalDetector(KernelDensity()).fit(loader)
