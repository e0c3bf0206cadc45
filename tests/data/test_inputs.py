import math
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KernelDensity
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    TensorDataset,
)

from torchcad import AutoencoderDetector, ConformalDetector, TorchDetector
from torchcad.weighting import KnownWeights

from ..helpers import Distance, FirstFeature, assert_equal, autoencoder, ignore_floor

pytestmark = ignore_floor
COLUMNS = list("abcd")


class Stream(IterableDataset):
    def __init__(self, x):
        self.x = x

    def __iter__(self):
        return iter(self.x)


class Records(torch.utils.data.Dataset):
    def __init__(self, x):
        self.x = x

    def __len__(self):
        return len(self.x)

    def __getitem__(self, row):
        return {"name": f"row {row}", "label": 0, "image": self.x[row]}


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def mapped(x, folder):
    path = folder / f"{len(x)}.npy"
    np.save(path, x)
    return np.load(path, mmap_mode="r")


FORMS = {
    **{
        kind: lambda x, _, kind=kind: x.astype(kind)
        for kind in ("i1", "u2", "u8", "f2", ">f8", ">i4", "g", "O")
    },
    "fortran": lambda x, _: np.asfortranarray(x),
    "strided": lambda x, _: x.repeat(2, 1)[:, ::2],
    "reversed": lambda x, _: x[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": lambda x, _: read_only(x),
    "masked": lambda x, _: np.ma.masked_array(x),
    "memory-mapped": mapped,
    "list": lambda x, _: x.tolist(),
    "list of tensors": lambda x, _: list(torch.tensor(x)),
    "requires grad": lambda x, _: torch.tensor(x, requires_grad=True),
    "bfloat16": lambda x, _: torch.tensor(x).bfloat16(),
    "uint8 tensor": lambda x, _: torch.tensor(x).byte(),
    "nullable frame": lambda x, _: pd.DataFrame(x, columns=COLUMNS).astype(
        {"a": "Int64", "b": "Float32"}
    ),
    "dataset": lambda x, _: TensorDataset(torch.tensor(x), torch.zeros(len(x))),
    "list of pairs": lambda x, _: [(row, 0) for row in torch.tensor(x)],
    "dict dataset": lambda x, _: Records(x),
    "iterable": lambda x, _: Stream(x),
    "loader": lambda x, _: DataLoader(Records(torch.tensor(x)), 16),
    "iterable loader": lambda x, _: DataLoader(Stream(torch.tensor(x)), 16),
}
MODELS = {
    "autoencoder": lambda: AutoencoderDetector(autoencoder(), epochs=1, standardize=True),
    "scikit-learn": KernelDensity,
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_equals_a_clean_tensor(form, model, rng, tmp_path):
    train, test = (rng.integers(0, 100, (n, 4)).astype(float) for n in (100, 30))
    detector = ConformalDetector(MODELS[model](), seed=0)
    expected = detector.fit(torch.tensor(train).float()).detect(torch.tensor(test).float())
    found = detector.fit(FORMS[form](train, tmp_path)).detect(FORMS[form](test, tmp_path))
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-5)
    assert_equal(found.p_values, expected.p_values)


@pytest.fixture
def detector(rng):
    return ConformalDetector(Distance(), seed=0).fit(
        pd.DataFrame(rng.normal(size=(200, 4)), columns=COLUMNS)
    )


def test_results_come_in_the_inputs_container(detector, rng, device):
    x = rng.normal(size=(5, 4)) * [1, 2, 3, 4]
    expected = detector.compute_p_values(x)
    assert isinstance(expected, np.ndarray)
    frame = pd.DataFrame(x, index=list("vwxyy"), columns=COLUMNS)
    found = detector.compute_p_values(frame[COLUMNS[::-1]])
    pd.testing.assert_series_equal(found, pd.Series(expected, frame.index))
    assert detector.select(torch.tensor(x, device=device)).device == device
    for sample in (
        x[0],
        x[:1],
        x[0].tolist(),
        frame.iloc[0][::-1],
        frame[:1],
        frame.iloc[0].to_dict(),
    ):
        assert detector.compute_p_value(sample) == expected[0]
    for empty in (x[:0], frame[:0], [], torch.empty(0, 4), DataLoader(torch.empty(0, 4))):
        assert detector.detect(empty).selected.shape == (0,)


X = torch.zeros(10, 4)
FRAME = pd.DataFrame(X.numpy(), columns=COLUMNS)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (X.index_fill(0, torch.tensor([3]), math.nan), "1 NaN score.*index 3"),
        (FRAME.astype("Float64").assign(a=pd.array([None] * 10, "Int64")), "NaN"),
        (np.ma.masked_equal(X.numpy(), 0), "NaN"),
        (X[:, :3], r"features.*\(4,\).*\(3,\)"),
        (DataLoader(X[:, :1]), "features"),
        (DataLoader(X[:, :1], collate_fn=torch.stack), "features"),
        (FRAME.drop(columns="b"), r"missing columns \['b'\]"),
        (FRAME.assign(e=1), r"unknown columns \['e'\]"),
        (FRAME.assign(c="1.5"), r"'1.5' in row 0"),
        (np.full((2, 4), "1"), "real numbers"),
        ([[1, 2], [3]], "evenly nested"),
        (iter(X), "must be a tensor"),
        (DataLoader(X, shuffle=True), "shuffles"),
        (DataLoader(X, sampler=SubsetRandomSampler(range(5))), "shuffles"),
        (DataLoader(X, batch_sampler=BatchSampler(RandomSampler(X), 2, False)), "shuffles"),
        (DataLoader(X, None, sampler=BatchSampler(RandomSampler(X), 2, False)), "shuffles"),
        (DataLoader(X, batch_sampler=[[2, 3], [0, 1]]), "reorders"),
        (DataLoader(X, 3, drop_last=True), "drops its last batch"),
        (DataLoader(X, None, sampler=BatchSampler(range(10), 3, True)), "drops its last batch"),
    ],
)
def test_bad_test_data(detector, x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        detector.select(x)


def test_failed_calls_leave_the_calibration(detector):
    before = detector.compute_p_values(X)
    calls = [
        (lambda: detector.fit(X * math.nan), "NaN"),
        (lambda: detector.fit(X[:1]), "samples"),
        (lambda: detector.calibrate(X * math.nan), "NaN"),
        (lambda: detector.calibrate(X[:0]), "empty"),
        (lambda: detector.calibrate(X[:, :2]), "features"),
        (lambda: detector.calibrate(DataLoader(X, sampler=RandomSampler(X, True))), "replacement"),
        (lambda: detector.select(X, alpha=1), "alpha"),
        (lambda: detector.compute_p_value(X), "one sample"),
    ]
    for call, message in calls:
        with pytest.raises(ValueError, match=message):
            call()
        assert_equal(detector.compute_p_values(X), before)
    with pytest.raises(NotFittedError):
        ConformalDetector(Distance()).select(X)


def test_fit_keeps_to_the_rows_that_a_loader_samples():
    seen = []
    model = TorchDetector(
        FirstFeature(), train=lambda _, data: seen.extend(torch.cat(list(data))[:, 0].tolist())
    )
    loader = DataLoader(
        torch.arange(100.0)[:, None], 7, sampler=SubsetRandomSampler(range(50, 100))
    )
    layer = ConformalDetector(model).fit(loader).layer_
    assert sorted([*seen, *layer.calibration_scores.tolist()]) == list(range(50, 100))


@pytest.mark.parametrize("weights", [None, KnownWeights(lambda x: torch.ones(len(x)))])
def test_streaming_holds_no_samples(weights):
    alive, most = weakref.WeakSet(), []

    class Batches(IterableDataset):
        def __iter__(self):
            for _ in range(50):
                alive.add(batch := torch.randn(100, 4))
                most.append(len(alive))
                yield batch

    detector = ConformalDetector(FirstFeature(), weight_estimator=weights).calibrate(
        torch.randn(99, 4)
    )
    assert detector.detect(DataLoader(Batches(), None)).scores.shape == (5000,)
    assert max(most) <= 3
