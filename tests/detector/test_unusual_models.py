"""Wrapped, compiled and quantised models, and batches of the user's own kind."""

import dataclasses
import gc
from collections import UserDict
from collections.abc import Mapping
from functools import wraps

import numpy as np
import pytest
import torch
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import torchcad as tc

from ..helpers import ROOT, assert_equal, autoencoder, generator

X = torch.randn(100, 4, generator=generator())


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = autoencoder()

    def forward(self, x):
        return self.net(x)


def decorated(method):
    @wraps(method)
    def wrapper(x):
        return method(x)

    return wrapper


REPLACED = {
    "compiled": lambda m: setattr(m, "forward", torch.compile(m.forward, backend="eager")),
    "compiled part": lambda m: setattr(
        m.net, "forward", torch.compile(m.net.forward, backend="eager")
    ),
    "compiled in place": lambda m: m.compile(backend="eager"),
    "decorated": lambda m: setattr(m, "forward", decorated(decorated(m.forward))),
    "closure": lambda m: setattr(m, "forward", lambda x: m.net(x)),
}


@pytest.mark.parametrize("kind", REPLACED)
@pytest.mark.parametrize("strategy", [tc.Split(), tc.CrossValidation(2)])
def test_a_replaced_forward_trains_as_the_plain_one(kind, strategy):
    found = []
    for replace in (REPLACED[kind], lambda module: None):
        torch.manual_seed(0)
        replace(module := Network())
        model = tc.AutoencoderDetector(module, epochs=2, lr=0.05)
        found.append(tc.ConformalDetector(model, strategy, seed=0).fit(X).score_samples(X))
        assert all(parameter.grad is None for parameter in module.parameters())
    torch.testing.assert_close(*found)


GLOBAL = Network()


def test_a_forward_that_names_the_original_is_noticed():
    GLOBAL.forward = lambda x: GLOBAL.net(x)
    with pytest.warns(tc.ConformalWarning, match="gradients reached the original"):
        tc.ConformalDetector(tc.AutoencoderDetector(GLOBAL, epochs=1)).fit(X)


@pytest.mark.filterwarnings("ignore:.*(deprecated|TypedStorage)")
@pytest.mark.parametrize("dtype", [torch.qint8, torch.float16])
@pytest.mark.parametrize("layer", [nn.Linear, nn.LSTM])
def test_packed_weights_are_guarded(dtype, layer):
    def quantised():
        return torch.ao.quantization.quantize_dynamic(nn.Sequential(layer(4, 4)), {layer}, dtype)

    def score(module, x):
        return torch.stack([module(row[None, None])[0].sum() for row in x])

    detector = tc.ConformalDetector(tc.TorchDetector(module := quantised(), score)).calibrate(X[:9])
    assert len(detector.score_samples(X[:2])) == len(detector.score_samples(X[:2])) == 2
    module.load_state_dict(quantised().state_dict())
    with pytest.raises(RuntimeError, match="Recalibrate"):
        detector.score_samples(X[:2])


@pytest.mark.parametrize(
    "replace",
    [
        nn.Module.double,
        lambda module: module.__setitem__(0, nn.Linear(4, 4000)),
        lambda module: module.load_state_dict(autoencoder(4, 4000).state_dict(), assign=True),
    ],
)
def test_replaced_weights_are_freed(replace):
    detector = tc.ConformalDetector(module := autoencoder(4, 4000)).calibrate(X)
    detector.score_samples(X), detector.score_samples(X)
    memory = StorageWeakRef(module[0].weight.untyped_storage())
    replace(module)
    gc.collect()
    assert memory.expired()


WRAPPED = {
    "bare": lambda: nn.Sequential(autoencoder(), nn.BatchNorm1d(4)),
    "whole": lambda: nn.DataParallel(WRAPPED["bare"]()),
    "part": lambda: nn.Sequential(nn.DataParallel(autoencoder()), nn.BatchNorm1d(4)),
    "compiled": lambda: torch.compile(WRAPPED["whole"](), backend="eager"),
}


@pytest.mark.parametrize("saved", WRAPPED)
@pytest.mark.parametrize("supplied", WRAPPED)
def test_a_wrapper_on_either_side_of_a_file(saved, supplied, tmp_path):
    (detector := tc.ConformalDetector(WRAPPED[saved]()).calibrate(X)).save(tmp_path / "file")
    loaded = tc.load(tmp_path / "file", module=WRAPPED[supplied]())
    assert_equal(loaded.score_samples(X), detector.score_samples(X))


def test_a_released_file_of_a_wrapper_loads_into_the_bare_module():
    path = ROOT / "tests/fixtures/2c6885b/data_parallel.pt"
    bare, wrapped = (
        tc.load(path, module=x) for x in (autoencoder(), nn.DataParallel(autoencoder()))
    )
    assert_equal(bare.score_samples(X), wrapped.score_samples(X))


class Projection:
    def __init__(self, seed=None):
        self.seed = seed

    def fit(self, x, y=None):
        self.axis_ = np.random.default_rng(self.seed).normal(size=x.shape[1])
        return self

    def decision_function(self, x):
        return x @ self.axis_


class LibraryProjection(Projection, BaseEstimator):
    pass


@pytest.mark.parametrize(
    "make",
    [
        Projection,
        LibraryProjection,
        lambda *x: make_pipeline(StandardScaler(), LibraryProjection(*x)),
    ],
)
def test_a_seed_that_is_called_seed(make):
    def axis(seed, *own):
        model = tc.ConformalDetector(make(*own), seed=seed).fit(X).models_[0]
        return getattr(model, "steps", [[model]])[-1][-1].axis_.tolist()

    assert axis(0) == axis(0) != axis(1)
    assert axis(0, 5) == np.random.default_rng(5).normal(size=4).tolist()


class Encoding(UserDict):
    def __getattr__(self, name):
        if name in self.__dict__.get("data", ()):
            return self.data[name]
        raise AttributeError(name)


class AttributeDict(dict):
    def __init__(self, *arguments, **entries):
        super().__init__(*arguments, **entries)
        self.__dict__ = self


class ReadOnly(Mapping):
    def __init__(self, *, input_ids, mask):
        self.input_ids, self.mask = input_ids, mask

    def __getitem__(self, key):
        return vars(self)[key]

    def __iter__(self):
        return iter(vars(self))

    def __len__(self):
        return 2


Record = dataclasses.make_dataclass("Record", ["input_ids", "mask"])
TEXTS = [torch.randint(1, 50, (3 + row % 20,), generator=generator(row)) for row in range(70)]


def pooled(module, batch):
    return (
        (module(batch.input_ids) * batch.mask[..., None]).sum(1) / batch.mask.sum(1)[:, None]
    ).norm(dim=1)


def collating(kind, order=list):
    def collate(texts):
        ids = pad_sequence(order(texts), batch_first=True)
        return kind(input_ids=ids, mask=(ids > 0).double())

    return collate


@pytest.mark.parametrize("kind", [Encoding, AttributeDict, ReadOnly, Record])
def test_a_score_gets_the_loaders_own_kind_of_batch(kind):
    module, collate = nn.Embedding(50, 4), collating(kind)
    detector = tc.ConformalDetector(tc.TorchDetector(module, pooled), batch_size=9)
    detector.calibrate(DataLoader(TEXTS, 16, collate_fn=collate))
    expected = torch.stack([module(text).mean(0).norm() for text in TEXTS])
    torch.testing.assert_close(detector.score_samples(batch := collate(TEXTS)), expected)
    assert batch.mask.dtype == torch.float64 and len(batch.mask) == len(TEXTS)
    assert len(detector.calibrate(batch).compute_p_values(collate(TEXTS[:3]))) == 3


@pytest.mark.parametrize("order", [list, lambda texts: sorted(texts, key=len, reverse=True)])
def test_only_padding_that_changes_scores_is_reported(order):
    loader = DataLoader(TEXTS, 16, collate_fn=collating(Encoding, order))
    tc.ConformalDetector(tc.TorchDetector(nn.Embedding(50, 4), pooled)).calibrate(loader)
    unmasked = tc.TorchDetector(nn.Embedding(50, 4), lambda m, b: m(b.input_ids).mean((1, 2)))
    with pytest.warns(tc.ConformalWarning, match="padding"):
        tc.ConformalDetector(unmasked).calibrate(loader)


@pytest.mark.parametrize("action", ["score", "save"])
def test_a_compiled_model_that_draws_stays_compiled(action, tmp_path):
    class Noisy(Network):
        def forward(self, x):
            return self.net(x + 0.1 * torch.randn_like(x))

    def backend(graph, inputs):
        return lambda *arguments: (runs.append(1), graph(*arguments))[1]

    torch.compiler.reset()
    runs, model = [], torch.compile(Noisy(), backend=backend)
    detector = tc.ConformalDetector(model, seed=0).calibrate(X)
    detector.compute_p_values(X) if action == "score" else detector.save(tmp_path / "file")
    runs.clear()
    with torch.no_grad():
        model.eval()(X)
    assert runs
