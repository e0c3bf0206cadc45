"""What each column adds to a score."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sklearn.compose import make_column_transformer
from sklearn.neighbors import KernelDensity
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc

from ..helpers import Distance, autoencoder, needs_polars_columns

UNITS = torch.tensor([1e-3, 1, 30, 1e4])


@pytest.mark.parametrize("error", ["mse", "mae"])
@pytest.mark.parametrize(
    "setup",
    [
        {},
        *({"strategy": tc.CrossValidation(4), "aggregation": x} for x in ("median", "mean", "max")),
    ],
)
def test_an_autoencoders_shares_add_up_to_the_score(error, setup):
    model = tc.AutoencoderDetector(autoencoder(), error=error, standardize=True, epochs=2)
    detector = tc.ConformalDetector(model, **setup).fit(torch.randn(200, 4) * UNITS)
    batch = (torch.randn(40, 4) + 15 * torch.eye(4).repeat(10, 1)) * UNITS
    shares = detector.explain(batch)
    torch.testing.assert_close(shares.sum(1), detector.score_samples(batch))
    assert shares.argmax(1).tolist() == [0, 1, 2, 3] * 10


@pytest.mark.parametrize("wrap", [lambda x: x, tc.ReconstructionError, tc.AutoencoderDetector])
def test_pixels_from_a_loader(wrap):
    module, images = nn.Conv2d(2, 2, 1), torch.randn(30, 2, 5, 5)
    detector = tc.ConformalDetector(wrap(module)).calibrate(images)
    found = detector.explain(DataLoader(TensorDataset(images, torch.zeros(30)), 8))
    torch.testing.assert_close(found, (module(images) - images).square().detach() / 50)
    assert detector.explain(images[:0]).shape == (0, 2, 5, 5)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, pa.table])
def test_other_models_get_the_median_in_each_column(container, rng, tmp_path):
    def table(values, names="abc"):
        return container({name: values[:, "abc".index(name)] for name in names})

    x, batch = (rng.normal(size=(size, 3)) + np.array([0, 5, 1e9]) for size in (201, 6))
    model = Distance().fit(x)
    tc.ConformalDetector(model).calibrate(table(x)).save(tmp_path / "file")
    found = tc.load(tmp_path / "file", trust=True).explain(given := table(batch, "cab"))
    assert type(found) is type(given)
    for position, name in enumerate("abc"):
        typical = np.where(np.arange(3) == position, np.median(x, 0), batch)
        expected = model.decision_function(batch) - model.decision_function(typical)
        np.testing.assert_allclose(np.asarray(found[name]), expected)


@pytest.mark.parametrize(
    "container", [pd.DataFrame, pytest.param(pl.DataFrame, marks=needs_polars_columns)]
)
def test_text_takes_its_commonest_value(container, rng):
    x = container(
        {"site": rng.choice(["a", "b"], 400, p=[0.97, 0.03]), "load": rng.integers(5, size=400)}
    )
    encoder = make_column_transformer((OneHotEncoder(), ["site"]), remainder="passthrough")
    detector = tc.ConformalDetector(make_pipeline(encoder, KernelDensity(bandwidth=0.3))).fit(x)
    found = np.asarray(detector.explain(container({"site": ["b", "a"], "load": [2, 9]})))
    assert found.argmax(1).tolist() == [0, 1] and found[1, 0] == 0


def test_one_sample_keeps_its_form(rng):
    x = pd.DataFrame(rng.normal(size=(200, 2)), columns=["a", "b"])
    detector = tc.ConformalDetector(Distance()).fit(x)
    expected, row = detector.explain(x[:1]).iloc[0], x[["b", "a"]].iloc[0]
    pd.testing.assert_series_equal(detector.explain(row), expected[["b", "a"]])
    assert detector.explain(row.to_dict()) == expected.to_dict()
    assert detector.explain(x.to_numpy()[0]).tolist() == expected.tolist()


def test_what_cannot_be_explained_is_refused():
    images = torch.randn(200, 3, 3)
    with pytest.raises(ValueError, match=r"autoencoder.*shape \(3, 3\)"):
        tc.ConformalDetector(Distance()).fit(images).explain(images)
    with pytest.raises(ValueError, match="at least 20"):
        tc.ConformalDetector(Distance()).fit(images[:30, 0]).explain(images[:, 0])
