"""What saves also loads, as it was fitted."""

import copy
import datetime as dt
import enum
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import Pipeline
from torch import nn
from torch.nn.utils import parametrizations, prune

import torchcad as tc
from torchcad import weighting
from torchcad._format.encoding import Decoder, Encoder
from torchcad._format.files import loads_safely

from ..helpers import Distance, assert_equal, autoencoder, generator

X, TEST = torch.randn(60, 4, generator=generator(1)), torch.randn(9, 4, generator=generator(2))


@pytest.fixture
def reload(tmp_path):
    def check(detector, x=TEST, **supplied):
        detector.save(tmp_path / "file")
        loaded = tc.load(tmp_path / "file", **supplied)
        assert_equal(loaded.score_samples(x), detector.score_samples(x))
        assert_equal(loaded.compute_p_values(x), detector.compute_p_values(x))
        return loaded

    return check


class Sensor(str, enum.Enum):
    A, B, C, D = "abcd"


COLUMNS = {
    "timestamps": pd.date_range("2024-03-30", periods=4),
    "zoned": pd.date_range("2024-10-27 01:00:00.000000001", periods=4, freq="h", tz="Europe/Rome"),
    "periods": pd.period_range("2024-01", periods=4, freq="M"),
    "durations": pd.to_timedelta([1, 2, 3, 4], unit="ns"),
    "intervals": pd.interval_range(0.5, 4.5),
    "levels": pd.MultiIndex.from_product([["a", "b"], pd.date_range("2024-01-01", periods=2)]),
    "dates": [dt.date(2024, 1, 1), dt.time(3), dt.datetime(2024, 1, 1, 5), dt.timedelta(1)],
    "numpy": pd.Index([np.int8(1), np.float32(0.1), np.str_("a"), np.bytes_(b"b")], dtype=object),
    "others": pd.Index([None, Decimal("0.1"), frozenset([1]), 2j], dtype=object),
    "keywords": ["device", "score", "module", "dict"],
    "enum": list(Sensor),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_column_names_need_no_pickle(kind, reload):
    table = pd.DataFrame(X.numpy(), columns=COLUMNS[kind])
    detector = tc.ConformalDetector(autoencoder()).calibrate(table)
    loaded = reload(detector, table.iloc[:, ::-1], module=autoencoder())
    assert_equal(loaded.score_samples(table.iloc[:, ::-1]), detector.score_samples(table))


@pytest.mark.parametrize(
    "value",
    [
        np.datetime64("2024-01-01T00:00:00.000000001"),
        np.timedelta64(3, "D"),
        dt.datetime(2024, 10, 27, 2, 30, tzinfo=ZoneInfo("Europe/Rome"), fold=1),
        pd.Timestamp("2024-01-01", tz="Asia/Tokyo"),
        pd.NaT,
        pd.NA,
        range(1, 9, 2),
        {(1, dt.date(2024, 1, 1)): {"device": 3}, 2: b"\xff"},
        np.arange(6, dtype=np.int16).reshape(2, 3).T,
    ],
    ids=lambda value: type(value).__name__,
)
def test_values_come_back_as_they_were(value):
    encoded = Encoder({})(value)
    assert loads_safely(encoded)
    assert repr(Decoder({}, [], {}, trust=False)(encoded)) == repr(value)


def test_numpy_scalars_as_arguments(reload):
    model = tc.AutoencoderDetector(autoencoder(), epochs=np.int32(1), lr=np.float32(0.01))
    estimation = tc.ConditionalEmpirical(np.str_("simes"), np.float32(0.1))
    detector = tc.ConformalDetector(
        model, tc.Split(np.float32(0.5)), estimation, seed=np.uint8(3), batch_size=np.int64(7)
    )
    reload(detector.fit(X), module=autoencoder())


class OwnSplit(tc.Split):
    pass


class OwnDetector(tc.TorchDetector):
    pass


class OwnWeights(weighting.KnownWeights):
    pass


def norm(module, x):
    return module(x).norm(dim=1)


def test_subclasses_of_parts(reload):
    class Local(tc.Empirical):
        pass

    reload(tc.ConformalDetector(autoencoder(), None, Local()).calibrate(X), module=autoencoder())
    functions = {"score": lambda m, x: norm(m, x), "fn": lambda x: x[:, 0].sigmoid()}
    model = OwnDetector(parametrised(), functions["score"], train=lambda m, x: None)
    detector = tc.ConformalDetector(model, OwnSplit(0.5), None, OwnWeights(functions["fn"]))
    loaded = reload(detector.fit(X), module=parametrised(), trust=True, **functions)
    assert (type(loaded.detector), type(loaded.strategy)) == (OwnDetector, OwnSplit)
    detector = tc.ConformalDetector(OwnDetector(autoencoder(), norm)).calibrate(X)
    for extra in ({}, {"score": norm}):
        reload(detector, module=autoencoder(), trust=True, **extra)


class Forwarding:
    """Pickles, but recurses without end when it is unpickled."""

    def __init__(self):
        self.inner = Distance().fit(X.numpy())

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def __deepcopy__(self, memo):
        return self


def test_what_would_not_load_is_not_saved(tmp_path):
    with pytest.raises(TypeError, match="Forwarding cannot be saved"):
        tc.ConformalDetector(Forwarding()).calibrate(X).save(tmp_path / "file")
    model = tc.AutoencoderDetector(autoencoder())
    model.lr = -1
    with pytest.raises(ValueError, match="lr"):
        tc.ConformalDetector(model).calibrate(X).save(tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_arguments_changed_after_the_fit(reload):
    model = tc.AutoencoderDetector(autoencoder(), epochs=1)
    detector = tc.ConformalDetector(model, tc.CrossValidation(2), tc.Empirical(), seed=0).fit(X)
    model.error, detector.estimation.tie_break, detector.aggregation = "mae", "randomized", "max"
    reload(detector, module=autoencoder())
    pipeline = Pipeline([("model", GaussianMixture())])
    detector = tc.ConformalDetector(pipeline, seed=0).fit(X)
    pipeline.set_params(model=Distance())
    reload(detector, trust=True)


def tied():
    module = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    module[2].weight = module[0].weight
    return module


def transposed():
    module = autoencoder()
    module[2].weight = nn.Parameter(module[0].weight.T)
    return module


def changed(function):
    def make():
        function((module := autoencoder())[0])
        return module

    return make


parametrised = changed(parametrizations.weight_norm)


class Buffered(nn.Module):
    """Buffers that a fresh module has unset, empty, or drawn anew."""

    def __init__(self):
        super().__init__()
        self.net = autoencoder()
        self.register_buffer("centre", None)
        self.register_buffer("bank", torch.empty(0))
        self.register_buffer("projection", torch.randn(4, 4), persistent=False)

    def learn(self, x):
        self.centre, self.bank = x.mean(0), x[:5].clone()

    def forward(self, x):
        return torch.cdist(self.net(x @ self.projection) - self.centre, self.bank).amin(1)


MODULES = {
    "tied": tied,
    "transposed": transposed,
    "weight_norm": parametrised,
    "hooked weight_norm": changed(nn.utils.weight_norm),
    "spectral_norm": changed(parametrizations.spectral_norm),
    "hooked spectral_norm": changed(nn.utils.spectral_norm),
    "orthogonal": changed(parametrizations.orthogonal),
    "pruned": changed(lambda layer: prune.random_unstructured(layer, "weight", 0.5)),
    "lazy": lambda: nn.Sequential(nn.LazyLinear(2), nn.Linear(2, 4)),
}


@pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
@pytest.mark.parametrize("kind", MODULES)
def test_tied_parametrised_and_lazy_weights(kind, reload):
    make = MODULES[kind]
    model = tc.AutoencoderDetector(make(), epochs=1, vectorize=False)
    reload(tc.ConformalDetector(model, tc.CrossValidation(2)).fit(X), module=make())


@pytest.mark.filterwarnings("ignore:.*(deprecated|TypedStorage)")
def test_a_quantized_module(reload):
    def make():
        return torch.ao.quantization.quantize_dynamic(autoencoder(), {nn.Linear})

    detector = tc.ConformalDetector(make(), batch_size=1).calibrate(X[:3])
    reload(detector, module=make())


@pytest.mark.filterwarnings("ignore:.*(deprecated|not supported)")
@pytest.mark.parametrize(
    "convert",
    [
        torch.jit.script,
        lambda module: torch.jit.trace(module, X),
        torch.fx.symbolic_trace,
        lambda module: nn.Sequential(torch.compile(module, backend="eager")),
    ],
    ids=["scripted", "traced", "fx", "compiled inside"],
)
def test_converted_modules(convert, reload):
    def make():
        module = nn.Sequential(autoencoder(), nn.LayerNorm(4))
        module[0].register_buffer("unused", torch.randn(2))
        return convert(module)

    reload(tc.ConformalDetector(make()).calibrate(X), module=make())


def test_weights_saved_apart_do_not_load_into_tied_ones(tmp_path):
    apart = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    tc.ConformalDetector(apart).calibrate(X).save(tmp_path / "file")
    with pytest.raises(ValueError, match="ties 2.weight to 0.weight"):
        tc.load(tmp_path / "file", module=tied())


def test_buffers_that_training_makes(reload, tmp_path):
    model = tc.TorchDetector(Buffered(), train=Buffered.learn)
    reload(tc.ConformalDetector(model, tc.CrossValidation(2)).fit(X), module=Buffered())
    fresh = Buffered()
    fresh.forward, before = lambda x: x[:, 0], copy.deepcopy(dict(fresh.named_buffers()))
    with pytest.raises(ValueError, match="other scores"):
        tc.load(tmp_path / "file", module=fresh)
    torch.testing.assert_close(dict(fresh.named_buffers()), before)


def assign(module, x):
    module.centre, module.radius, module.spread = x.mean(0), float(x.std()), x.numpy().std(0)


def assigned(module, x):
    return ((module(x) - module.centre) / torch.from_numpy(module.spread)).norm(
        dim=1
    ) / module.radius


def test_plain_attributes_that_training_sets(reload):
    model = tc.TorchDetector(autoencoder(), assigned, train=assign)
    detector = tc.ConformalDetector(model, tc.CrossValidation(3)).fit(X)
    for _ in range(2):
        detector = reload(detector, module=autoencoder(), score=assigned)


def test_state_that_no_file_can_hold_is_missed(tmp_path):
    def train(module, x):
        module.density = GaussianMixture().fit(x)

    def score(module, x):
        return -module.density.score_samples(x)

    model = tc.TorchDetector(autoencoder(), score, train=train)
    (detector := tc.ConformalDetector(model, tc.CrossValidation(2)).fit(X)).save(tmp_path / "file")
    with pytest.warns(tc.ConformalWarning, match="raise an error"):
        tc.load(tmp_path / "file", module=(fresh := autoencoder()), score=score)
    fresh.density = detector.models_[0].density
    with pytest.raises(ValueError, match="other scores"):
        tc.load(tmp_path / "file", module=fresh, score=score)


class Nested(nn.Module):
    def __init__(self, estimation=None):
        super().__init__()
        self.errors = tc.ReconstructionError(autoencoder())
        self.layer, self.idle = tc.ConformalLayer(estimation), tc.ConformalLayer()
        self.martingale = tc.martingales.PowerMartingale()

    def forward(self, x):
        return -self.layer(self.errors(x))


@pytest.mark.parametrize("estimation", [None, tc.Probabilistic(), tc.ConditionalEmpirical("simes")])
def test_a_module_that_holds_torchcad_modules(estimation, reload):
    module = Nested(estimation)
    module.layer.calibrate(torch.rand(30, dtype=torch.float64))
    module.martingale.update(0.01)
    reload(tc.ConformalDetector(module).calibrate(X), module=(fresh := Nested()))
    torch.testing.assert_close(fresh.state_dict(), module.state_dict())


@pytest.mark.parametrize("part", [lambda module: module, lambda module: module[0]])
def test_features_that_are_part_of_the_model(part, reload):
    module, fresh = autoencoder(), autoencoder()
    weights = tc.logistic_weight_estimator(features=part(module))
    model = tc.AutoencoderDetector(module, epochs=2, lr=0.1)
    detector = tc.ConformalDetector(model, tc.Split(0.5), None, weights, seed=0).fit(X)
    reload(detector, module=fresh, features=part(fresh))
