"""Tables with text, gaps and dates, in all three libraries and as CSV files."""

import datetime as dt
import decimal
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.spatial.distance import cdist

import torchcad as tc

from ..helpers import assert_equal

BUILT_IN = [tc.NeighborsDetector, tc.MahalanobisDetector, tc.CellDetector]


def orders(rng, size):
    ordered = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(size), "h")
    return pd.DataFrame(
        {
            "amount": rng.normal(100, 10, size).round(2),
            "items": pd.array(rng.integers(1, 9, size), "Int64"),
            "weight": np.where(rng.random(size) < 0.1, np.nan, rng.normal(5, 1, size)),
            "method": rng.choice(["card", "cash"], size),
            "region": pd.Categorical(rng.choice(["n", "s", "w"], size)),
            "gift": rng.random(size) < 0.3,
            "ordered": ordered,
            "shipped": ordered + pd.to_timedelta(rng.integers(20, 70, size), "h"),
            "took": pd.to_timedelta(rng.integers(60, 600, size), "s"),
            "id": [f"order {x}" for x in range(size)],
        }
    )


def test_the_encoding_follows_its_definition(rng):
    table = orders(rng, 260).drop(columns="id")
    table["shop"] = rng.choice([f"shop {x}" for x in range(20)], 260, p=np.arange(20, 0, -1) / 210)
    table.loc[250:, "method"] = ["cheque", None] * 5
    train = table[:200]
    numbers = table[["amount", "items", "weight"]].astype(float).fillna(train["weight"].median())
    numbers["waited"] = (table["shipped"] - table["ordered"]).dt.total_seconds()
    numbers["took"] = table["took"].dt.total_seconds()
    parts = [numbers / numbers[:200].std(ddof=0), table["weight"].isna()]
    table["shop"] = table["shop"].where(table["shop"] < "shop 6", "shop 0")  # 16 are left
    for name in ("method", "region", "gift", "shop"):
        known = [x for x, count in table[name][:200].value_counts().items() if count > 1]
        parts += [*(table[name] == x for x in known), ~table[name].isin(known)]
    encoded = np.column_stack(parts).astype(float)
    found = tc.NeighborsDetector(1).fit(table[:200]).decision_function(table[200:])
    np.testing.assert_allclose(found, cdist(encoded[200:], encoded[:200]).min(1), rtol=1e-7)


def test_rarer_labels_share_one_indicator():
    labels = [f"common {x}" for x in range(16)] * 3 + ["rare a", "rare b"] * 2
    detector = tc.NeighborsDetector(4).fit(pd.DataFrame({"label": labels}))
    found = detector.decision_function(pd.DataFrame({"label": ["rare a", "new", "common 3"]}))
    np.testing.assert_allclose(found, [0, 0, 2**0.5 / 4])


@pytest.mark.parametrize("kind", BUILT_IN)
def test_every_library_dtype_and_file_gives_the_same_scores(kind, rng, tmp_path):
    table = orders(rng, 500)
    forms = [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda x: x.convert_dtypes(),
        lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
        lambda x: x.astype(
            {"items": float, "method": "category", "region": object, "gift": object}
        ),
        lambda x: x.astype({"ordered": "M8[s]", "shipped": object, "took": object}),
        lambda x: x.assign(amount=[decimal.Decimal(str(value)) for value in x["amount"]]),
        lambda x: x.iloc[:, ::-1],
    ]
    detector = tc.ConformalDetector(kind(), seed=0).fit(table[:400])
    expected = detector.score_samples(table[400:])
    detector.save(tmp_path / "file")
    for own in (tc.load(tmp_path / "file"), pickle.loads(pickle.dumps(detector))):
        assert_equal(own.score_samples(table[400:]), expected)
    for form in forms:
        np.testing.assert_allclose(detector.score_samples(form(table[400:])), expected)
    for form in forms[:-1]:
        refitted = tc.ConformalDetector(kind(), seed=0).fit(form(table[:400]))
        np.testing.assert_allclose(refitted.score_samples(table[400:]), expected)
    one = detector.compute_p_value(table[400:].to_dict("records")[0])
    assert one == detector.compute_p_values(table[400:]).iloc[0]


FAULTS = {
    "amount": lambda x: x * 10,
    "items": lambda x: pd.NA,
    "method": lambda x: x + " ",
    "shipped": lambda x: x - dt.timedelta(days=5),
    "took": lambda x: x + dt.timedelta(hours=1),
}


def test_the_first_call_finds_each_fault_and_names_its_column(rng, tmp_path):
    table = orders(rng, 2400)
    tc.BestOf(seed=0).fit(table[:2000]).save(tmp_path / "file")
    best = tc.load(tmp_path / "file", trust=True)
    for column, fault in FAULTS.items():
        batch = table[2000:].copy()
        batch.loc[2380:, column] = fault(batch.loc[2380:, column])
        selected = best.select(batch, 0.1)
        assert selected[-20:].all() and selected.sum() < 30
        assert (best.explain(batch[-20:]).idxmax(axis=1) == column).all()


def test_known_anomalies_are_encoded_alike(rng):
    table = orders(rng, 1330)
    table.loc[1300:, "method"] = "voucher"
    best = tc.BestOf(seed=0).fit(table[:1000], pl.from_pandas(table[1320:]))
    assert best["known_trees"].select(table[1000:1320], 0.1)[-20:].all()
    # The distance to a normal row, over itself plus a distance of zero to a known anomaly.
    np.testing.assert_allclose(best["known_neighbors"].score_samples(table[1320:]), 1)


@pytest.mark.parametrize(
    ("spell", "separator", "argument", "cure"),
    [
        (lambda x: f"{x / 1000:.2f}".replace(".", ","), ";", 'decimal=","', {"decimal": ","}),
        (lambda x: f"{x:,}", ";", "thousands=','", {"thousands": ","}),
        (lambda x: x if x % 9 else "n.a.", ",", r"na_values=\['n.a.'\]", {"na_values": ["n.a."]}),
        (
            lambda x: f"{x % 28 + 1:02}.01.2024",
            ",",
            r"parse_dates=\['value'\]",
            {"parse_dates": ["value"], "dayfirst": True},
        ),
    ],
)
def test_text_that_is_numbers_or_dates_names_its_cure(spell, separator, argument, cure, rng):
    lines = [f"{spell(x)}{separator}{rng.normal():.0f}" for x in rng.integers(1000, 9000, 300)]
    text = "\n".join([f"value{separator}other", *lines])
    misread, mended = (pd.read_csv(io.StringIO(text), sep=separator, **x) for x in ({}, cure))
    with pytest.warns(tc.ConformalWarning, match=f"'value'.*{argument}"):
        tc.screen(misread)
    detector = tc.MahalanobisDetector().fit(mended)
    with pytest.raises(TypeError, match=f"'value'.*{argument}"):
        detector.decision_function(misread)
    assert len(tc.screen(misread.astype({"value": "category"}), 3)) == 3


@pytest.mark.parametrize("values", [["01234", "20095"], ["A1", "B2"], ["10.0.0.1", "10.0.0.2"]])
def test_labels_with_digits_stay_quiet(values, rng):
    table = pd.DataFrame({"code": rng.choice(values, 100), "x": rng.normal(size=100)})
    table.loc[7, "code"] = "0000"
    assert tc.CellDetector().fit(table[8:]).decision_function(table).argmax() == 7


def test_a_diagnosis_shows_no_numbers_for_labels(rng):
    table = orders(rng, 1500)
    table.loc[1000:, "method"] = "card"
    (finding, *_) = tc.BestOf(seed=0).fit(table[:1000]).diagnose(table[1000:]).findings
    assert finding.columns == ("method",) and "in some of its categories" in finding.message


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y, %I:%M %p", "%A, %B %d, %Y", "%d-%b", "%d.%m.%y", "%d. %m. %Y", "%m/%Y"),
        *("%d%b%Y", "%d/%b/%Y", "%Y%m%dT%H%M%S", "%d.50 EUR", "CHF %d.50", "%Y.50-", "1,%d,000"),
    ],
)
def test_more_spellings_are_noticed(spelling):
    texts = pd.date_range("2024-01-10", periods=40, freq="9D").strftime(spelling)
    with pytest.warns(tc.ConformalWarning, match="'value' holds (dates|numbers) as text"):
        tc.screen(pd.DataFrame({"value": texts, "x": range(40)}))


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_sparse_empty_and_huge_columns_hide_nothing(form, rng):
    table = orders(rng, 520)[["ordered", "shipped"]]
    table.insert(0, "cancelled", table["shipped"].where(rng.random(520) < 0.03))
    table["note"] = pd.array([None] * 519 + ["late"], "string")
    table["key"] = rng.integers(2**60, 2**61, 520)
    table.loc[518, "shipped"] -= dt.timedelta(days=9)
    detector = tc.ConformalDetector(tc.CellDetector(), tc.Split(0.5)).fit(form(table[:500]))
    assert np.asarray(detector.flag(form(table[518:]), 0.01)).all()
    assert detector.explain(table[518:]).idxmax(axis=1).tolist() == ["shipped", "note"]


@pytest.mark.parametrize("n_calib", [0.5, "all"])
@pytest.mark.parametrize("has_text", [False, True])
def test_recurring_rows_in_another_float_width_are_no_anomalies(n_calib, has_text, rng):
    table = pd.DataFrame(rng.normal(5, 0.6, (2310, 2)).round(1) + 0.013, columns=["a", "b"])
    table.loc[2300:, "a"] += np.arange(1, 11) * 9
    table = table.assign(shop=rng.choice(["n", "s"], 2310)) if has_text else table
    for old, new in (("f4", "f8"), ("f8", "f4")):
        history = table[:2000].astype({"a": old, "b": old})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*duplicate")
            best = tc.BestOf(n_calib=n_calib, seed=0).fit(history)
        selected = best.select(table[2000:].astype({"a": new, "b": new}), 0.1)
        assert selected[-10:].mean() >= 0.9 and selected.sum() < 16
