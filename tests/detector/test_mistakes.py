"""A likely mistake gets one warning that names it, and clean data get none."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.sparse import vstack
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import scale
from sklearn.svm import OneClassSVM
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchcad as tc

from ..helpers import Distance, autoencoder, ignore_floor


def warning_of(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DeprecationWarning)  # newer Pythons', of a loader's fork
        call(*arguments, **options)
    (only,) = caught
    assert only.category is tc.ConformalWarning and only.filename == __file__
    return str(only.message)


def detector(*strategy):
    return tc.ConformalDetector(Distance(), *strategy, seed=0)


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: x.numpy(), lambda x: DataLoader(x, 50)])
def test_another_dtype_and_range(wrap):
    unit, octets = torch.rand(200, 4), torch.randint(256, (200, 4), dtype=torch.uint8)
    for before, after in ((unit, octets), (octets, unit), (unit, 255 * unit.double())):
        own = tc.ConformalDetector(autoencoder()).calibrate(wrap(before))
        assert "x / 255" in warning_of(own.select, wrap(after))
    own.select(wrap(torch.rand(200, 4).double()))


@pytest.mark.parametrize("strategy", [tc.Split(), tc.CrossValidation(2), tc.DerandomizedSplits(2)])
def test_nearly_all_beyond_the_calibration(strategy):
    own = detector(strategy).fit(np.random.randn(500, 30))
    assert "other units" in warning_of(own.select, np.random.randn(5000, 30) + 5)
    if not isinstance(strategy, tc.DerandomizedSplits):
        assert "above all" in warning_of(own.flag, np.random.randn(5000, 30) + 5, 0.05)
    assert "below all" in warning_of(own.detect, np.random.randn(50, 30) / 100)


@pytest.mark.parametrize(
    "labels", [[0, 1], [False, True], [0.0, 1.0], [1, -1], ["normal", "anomaly"]]
)
@pytest.mark.parametrize("wrap", [list, np.array, pd.Series, pd.DataFrame])
def test_anomalies_in_y(labels, wrap):
    y = wrap([labels[0]] * 95 + [labels[1]] * 5)
    assert "marks 5 of 100 rows" in warning_of(detector().fit, np.random.randn(100, 2), y)


@pytest.mark.parametrize("width", [1, 2, 8])
def test_repeated_rows(width):
    x = np.random.randn(400, width)
    for repeated in (
        x.repeat(5, 0),
        np.r_[x, x],
        np.r_[x, x[:60]],
        x[np.random.randint(400, size=400)],
    ):
        assert "repeat training rows" in warning_of(detector().fit, repeated)
    fitted = detector().fit(x)
    assert "smaller than it looks" in warning_of(fitted.calibrate, (x + 1).repeat(5, 0))
    for again in (x, torch.tensor(x).float(), DataLoader(torch.tensor(x), 64)):
        assert "of the calibration rows repeat training" in warning_of(fitted.calibrate, again)


def test_repeats_are_found_in_a_sample_of_many_rows_and_in_images():
    x = np.random.randn(100_000, 3)
    assert "duplicate" in warning_of(detector().fit, np.r_[x, x])
    assert "repeat training" in warning_of(detector().fit(x).calibrate, x[-3000:])
    images = torch.randint(256, (100, 3, 8, 8), dtype=torch.uint8)
    assert "duplicate" in warning_of(detector().fit, TensorDataset(images.repeat(3, 1, 1, 1)))


@pytest.mark.parametrize("strategy", [tc.Split(), tc.CrossValidation(2), tc.JackknifeBootstrap(2)])
@pytest.mark.parametrize(("length", "stride", "gap"), [(2, 1, 1), (16, 1, 15), (16, 4, 3)])
def test_shuffled_windows(strategy, length, stride, gap):
    cut = tc.windows(np.random.randn(600, 3), length, stride)
    for x in (cut, cut[..., 0], cut.transpose(0, 2, 1), TensorDataset(torch.tensor(cut))):
        assert f"Split(shuffle=False, gap={gap})" in warning_of(detector(strategy).fit, x)
    assert "overlapping" in warning_of(detector(strategy).fit, cut.reshape(len(cut), -1))
    detector(tc.Split(shuffle=False, gap=gap)).fit(cut)
    detector(strategy).fit(cut[:: gap + 1])


CLEAN = {
    "normal": lambda rng, n: rng.normal(size=(n, 5)),
    "one column": lambda rng, n: rng.normal(size=(n, 1)).astype("float32"),
    "heavy tails": lambda rng, n: rng.standard_cauchy((n, 3)),
    "rounded": lambda rng, n: rng.normal(20, 3, (n, 1)).round(1),
    "quantised": lambda rng, n: (300 * rng.normal(size=(n, 1))).round() / 4096,
    "half precision": lambda rng, n: rng.normal(size=(n, 1)).astype("float16"),
    "derived": lambda rng, n: np.c_[(c := rng.poisson(900, n)), np.log(c), c**0.5],
    "smooth curves": lambda rng, n: np.sin(np.arange(40) / 5 + rng.normal(size=(n, 1))),
    "counts": lambda rng, n: rng.poisson(3, (n, 3)),
    "standardised counts": lambda rng, n: (rng.poisson(3, (n, 2)) - 3) / 3**0.5,
    "bits": lambda rng, n: rng.random((n, 8)) < 0.5,
    "one-hot": lambda rng, n: np.eye(40)[rng.integers(40, size=n)],
    "often idle": lambda rng, n: rng.normal(size=(n, 4)) * (rng.random((n, 1)) < 0.6),
    "blank margins": lambda rng, n: np.pad(rng.random((n, 3, 3)), ((0, 0), (3, 3), (3, 3))),
}


@ignore_floor
@pytest.mark.parametrize("name", CLEAN)
def test_clean_data_stay_quiet(name):
    for seed in range(40):
        rng, n = np.random.default_rng(seed), (30, 200, 1500)[seed % 3]
        train, more, test = (CLEAN[name](rng, size) for size in (n, n, 100))
        test = test + 20.0 * (np.arange(100) < seed).reshape(-1, *[1] * (test.ndim - 1))
        y = (None, np.zeros(n), np.ones(n), rng.integers(5, size=n), rng.random(n))[seed % 5]
        own = tc.ConformalDetector(Distance(), seed=seed).fit(train, y)
        options = {"max_share": 1} if seed > 15 else {}  # beyond 0.2, a warning is right
        assert own.select(test, **options).shape == (100,)
        assert own.calibrate(more).select(test, **options).shape == (100,)


@ignore_floor
@pytest.mark.parametrize("load", [load_digits, load_wine, load_breast_cancer])
def test_real_tables_stay_quiet(load, rng):
    first, second, test = np.array_split(rng.permutation(load().data), 3)
    assert len(detector().fit(first).calibrate(second).select(test)) == len(test)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tc.JackknifeBootstrap(10**9),
        lambda: tc.DerandomizedSplits(10**9),
        lambda: tc.CrossValidation(10**9),
        lambda: detector(tc.CrossValidation.jackknife()).fit(np.broadcast_to(0.0, (10**6, 2))),
    ],
)
def test_absurd_sizes_are_refused(make):
    with pytest.raises(ValueError, match="100,000"):
        make()


@pytest.mark.parametrize(
    ("y", "normal"),
    [
        (["non-fraud"] * 95 + ["fraud"] * 5, "'non-fraud'"),
        (["BENIGN"] * 95 + ["DDoS"] * 5, "'BENIGN'"),
        ([-1] * 95 + [1] * 5, "-1"),
        ([0] * 95 + [1, 1, 2, 2, 3], "0"),
    ],
)
def test_the_cure_keeps_the_normal_rows(y, normal):
    assert f"x[y == {normal}]" in warning_of(detector().fit, np.random.randn(100, 2), y)
    detector().fit(np.random.randn(100, 2), y[:1] * 100)


def test_repeated_text_and_sparse_rows(rng):
    lines = [" ".join(f"w{i}" for i in rng.integers(99, size=6)) for _ in range(100)]
    text = make_pipeline(TfidfVectorizer(), OneClassSVM())
    matrix = TfidfVectorizer().fit_transform(lines)
    for model, x, copies in (
        (text, lines, lines * 3),
        (OneClassSVM(), matrix, vstack([matrix] * 3)),
    ):
        own = tc.ConformalDetector(model)
        assert "duplicate" in warning_of(own.fit, copies)
        assert "repeat training" in warning_of(own.fit(x).calibrate, x)
    few = [f"job {i} done" for i in rng.integers(100, 140, size=600)]
    tc.ConformalDetector(text).fit(few[:300]).calibrate(few[300:])


def test_windows_that_were_scaled():
    cut = tc.windows(np.random.randn(3000).cumsum(), 32)
    centred = cut - cut.mean(1, keepdims=True)
    for x in (scale(cut), centred, centred / centred.std(1, keepdims=True)):
        assert "gap=31" in warning_of(detector().fit, x)


def test_one_group_beyond_its_own_calibration():
    x, groups = np.random.randn(400, 30) * np.repeat([1, 100], 200)[:, None], [0] * 200 + [1] * 200
    own = tc.ConformalDetector(Distance().fit(x[:200])).calibrate(
        x.astype("float32"), groups=groups
    )
    assert "of its group" in warning_of(own.flag, 5 * x[:200], 0.05, groups=groups[:200])
    assert "has moved" in warning_of(own.select, 5 * x[:200], groups=groups[:200])
    own.compute_p_values(x[200:], groups=groups[200:])


@pytest.mark.parametrize(
    ("old", "new", "seen"),
    [
        ([30] * 100, [2] * 30, "30 of the 30 subjects of x have 2 rows or fewer"),
        ([5] * 200, [5] * 90 + [50] * 10, "10 of the 100 subjects of x have 50 rows or more"),
        ([5] * 196 + [50] * 4, [5] * 70 + [50] * 30, "30 of the 100 subjects"),
    ],
)
def test_subjects_of_another_size(old, new, seen):
    def subjects(sizes):
        return {
            "x": np.random.randn(sum(sizes), 2),
            "subjects": np.arange(len(sizes)).repeat(sizes),
        }

    own = tc.ConformalDetector(Distance().fit(np.zeros((1, 2)))).calibrate(**subjects(old))
    assert seen in warning_of(own.compute_p_values, **subjects(new))
    own.compute_p_values(**subjects(np.random.choice(old, 100)))


@pytest.mark.parametrize("draw", [torch.randn, lambda size: torch.randn(size).exp() ** 3])
@pytest.mark.parametrize(("n", "m"), [(1000, 1000), (200, 5000), (5000, 100)])
def test_normal_batches_seldom_get_the_warning_of_an_empty_selection(draw, n, m):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(300):
            tc.ConformalLayer().calibrate(draw(n)).select(draw(m), 0.1)
    assert len(caught) <= 0.05 * 300


@pytest.mark.parametrize(("count", "shift"), [(9, 5), (2, 50)])
def test_many_or_far_anomalies_at_the_floor_get_it(count, shift):
    layer = tc.ConformalLayer().calibrate(torch.randn(999))
    batch = torch.cat([torch.randn(1999), torch.full((2 * count,), shift)])
    assert "resolution floor" in warning_of(layer.select, batch, 0.05)


def test_maps_that_are_probably_mistaken():
    maps = torch.rand(60, 6, 8)
    assert "map[None]" in warning_of(tc.ConformalMap().update, maps[0])
    assert "map[None]" in warning_of(tc.ConformalMap().calibrate, maps[0, :, :6])
    tc.ConformalMap().calibrate(maps[:, 0]).update(maps[:, 1]).mask(maps[:, 2])
    for call in ("mask", "forward", "image_p_values"):
        for factor, side in ((255, "above"), (1 / 255, "below")):
            assert side in warning_of(
                getattr(tc.ConformalMap().calibrate(maps), call), factor * maps
            )
        capped = tc.ConformalMap().calibrate(maps.clamp(max=0.5))
        assert "60 of the 60" in warning_of(getattr(capped, call), maps[:1].clamp(max=0.5))


def test_an_ambiguous_index():
    frame = pd.DataFrame(np.random.randn(100, 2))
    groups = pd.Series([0, 1] * 50)[::-1]
    assert "matched by label" in warning_of(detector().fit, frame, groups=groups)


class Numbers(IterableDataset):
    def __iter__(self):
        return iter(torch.randn(8, 2))


def test_loaders_that_lose_the_order():
    own, x = detector().fit(np.random.randn(100, 2)), torch.randn(12, 2)
    for loader, cause in (
        (DataLoader(x, 6, collate_fn=lambda rows: torch.stack(rows[1:])), "10 rows of 12"),
        (DataLoader(Numbers(), 4, num_workers=2), "interleave"),
    ):
        assert cause in warning_of(own.score_samples, loader)
