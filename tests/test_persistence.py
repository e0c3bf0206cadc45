import copy
import errno
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from pyod.models.knn import KNN
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import LogisticRegression
from torch import nn

import torchcad as tc
from torchcad import weighting

from . import definitions
from .helpers import ROOT, Distance, assert_equal, autoencoder, batch_with_anomalies, ignore_floor

pytestmark = ignore_floor


def score(module, batch):
    return module(batch).square().sum(1) + batch.square().sum(1)


def train(module, data):
    module[0].weight.data += data.mean()


def ratio(x):
    return x[:, 0].sigmoid()


def difference(a, b):
    return (a - b).abs()


def trainable(**options):
    return tc.AutoencoderDetector(autoencoder(), epochs=1, standardize=True, **options)


def with_module(**extra):
    return lambda: (
        {"module": autoencoder()}
        | {k: v() if k == "weight_module" else v for k, v in extra.items()}
    )


def trusted():
    return {"trust": True}


def conformal(*arguments, **options):
    return tc.ConformalDetector(*arguments, seed=0, **options)


KINDS = {
    "autoencoder": (lambda: conformal(trainable(error=difference)), with_module(error=difference)),
    "torch": (
        lambda: conformal(tc.TorchDetector(autoencoder(), score, train=train)),
        with_module(score=score, train=train),
    ),
    "randomized": (
        lambda: conformal(trainable(), estimation=tc.Empirical("randomized")),
        with_module(),
    ),
    "conditional": (
        lambda: conformal(trainable(), estimation=tc.ConditionalEmpirical(draws=100)),
        with_module(),
    ),
    "kernel": (lambda: conformal(trainable(), estimation=tc.Probabilistic()), with_module()),
    "jab+": (lambda: conformal(trainable(), tc.JackknifeBootstrap(3)), with_module()),
    "paired": (
        lambda: conformal(trainable(), tc.CrossValidation(3), aggregation="paired"),
        with_module(),
    ),
    "derandomized": (lambda: conformal(trainable(), tc.DerandomizedSplits(2)), with_module()),
    "forest weights": (
        lambda: conformal(trainable(), weight_estimator=tc.forest_weight_estimator(5)),
        with_module(),
    ),
    "known weights": (
        lambda: conformal(trainable(), weight_estimator=weighting.KnownWeights(ratio)),
        with_module(fn=ratio),
    ),
    "bagged weights": (
        lambda: conformal(
            trainable(),
            weight_estimator=weighting.BootstrapBaggedWeightEstimator(
                tc.logistic_weight_estimator(features=ratio), 2
            ),
        ),
        with_module(features=ratio),
    ),
    "torch weights": (
        lambda: conformal(
            trainable(), weight_estimator=weighting.TorchWeightEstimator(nn.Linear(4, 1))
        ),
        with_module(weight_module=lambda: nn.Linear(4, 1)),
    ),
    "scikit-learn": (
        lambda: conformal(
            IsolationForest(n_estimators=5),
            weight_estimator=weighting.SklearnWeightEstimator(LogisticRegression()),
        ),
        trusted,
    ),
    "pyod": (lambda: conformal(KNN(), tc.CrossValidation(np.int64(2))), trusted),
    "protocol": (lambda: conformal(Distance(), score_polarity="higher_is_normal"), trusted),
    "adadetect": (lambda: tc.AdaDetect(LogisticRegression(), seed=0), trusted),
    "torch adadetect": (
        lambda: tc.AdaDetect(nn.Linear(4, 1), seed=0),
        lambda: {"module": nn.Linear(4, 1)},
    ),
}


def assert_same_results(left, right):
    for name, value in vars(left).items():
        if value is not None:
            assert_equal(value, getattr(right, name))


@pytest.mark.parametrize("kind", KINDS)
def test_saved_equals_loaded(kind, tmp_path):
    make, keywords = KINDS[kind]
    data, x, path = torch.randn(200, 4), batch_with_anomalies()[0], tmp_path / "detector.pt"
    detector = make().fit(data)
    detector.detect(x, 0.3)  # the copies must go on from these draws
    detector.save(path)
    assert torch.load(path, weights_only=True)["torchcad"]["version"] == 1
    joblib.dump(detector, tmp_path / "joblib")
    twins = [
        tc.load(path, **keywords()),
        pickle.loads(pickle.dumps(detector)),
        joblib.load(tmp_path / "joblib"),
    ]
    expected = detector.detect(x, 0.3)
    for twin in twins:
        assert_same_results(twin.detect(x, 0.3), expected)
    assert_same_results(twins[0].fit(data).detect(x, 0.3), detector.fit(data).detect(x, 0.3))
    for missing in keywords().keys() - {"train"}:
        with pytest.raises(ValueError, match=f"{missing}="):
            tc.load(path, **{key: value for key, value in keywords().items() if key != missing})


@pytest.mark.parametrize(
    "wrap", [lambda m: m, tc.ReconstructionError, lambda m: torch.compile(m, backend="eager")]
)
def test_weights_go_into_the_supplied_module(wrap, tmp_path, device):
    module, fresh = autoencoder().bfloat16(), autoencoder().to(device)
    frame, groups = (
        pd.DataFrame(np.random.randn(40, 4), columns=["a", 1, ("b", 2), "c"]),
        list("xy") * 20,
    )
    detector = tc.ConformalDetector(wrap(module)).calibrate(frame, groups=groups)
    detector.save(tmp_path / "file")
    for supplied in (fresh, wrap(fresh)):
        loaded = tc.load(tmp_path / "file", module=supplied)
        torch.testing.assert_close(fresh.state_dict(), module.state_dict(), check_device=False)
        assert_equal(loaded.layer_.calibration_scores, detector.layer_.calibration_scores)
        expected = loaded.compute_p_values(frame, groups=groups)
        assert_equal(loaded.compute_p_values(frame.iloc[:, ::-1], groups=groups), expected)
    fresh[0].bias.data += 1
    with pytest.raises(RuntimeError, match="Recalibrate"):
        loaded.save(tmp_path / "file")


@pytest.fixture
def saved(tmp_path):
    conformal(trainable()).fit(torch.randn(50, 4)).save(tmp_path / "detector.pt")
    return tmp_path / "detector.pt"


@pytest.mark.parametrize(
    ("module", "extra", "message"),
    [
        (autoencoder(4, 3), {}, r"0.weight has shape \(3, 4\)"),
        (nn.Linear(4, 4), {}, "lacks 0.weight"),
        (nn.Sequential(nn.Linear(4, 2), nn.ReLU(), nn.Linear(2, 4)), {}, "ReLU, not Tanh"),
        (autoencoder(), {"score": score}, "saved without score"),
    ],
)
def test_a_mismatch_leaves_the_module_alone(saved, module, extra, message):
    before = copy.deepcopy(module.state_dict())
    with pytest.raises(ValueError, match=message):
        tc.load(saved, module=module, **extra)
    torch.testing.assert_close(module.state_dict(), before)


class Bomb:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_bad_files(saved, tmp_path):
    data, content, marker = saved.read_bytes(), torch.load(saved), tmp_path / "ran"
    weight = content["torchcad"]["modules"][0]["weights"]["0.weight"].numpy().tobytes()
    for damaged in (b"", data[:-9], data[:100], b"a,b\n1,2", data.replace(weight, weight[::-1])):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, corrupt or not a torchcad file"):
            tc.load(saved, module=autoencoder())
    content["torchcad"]["version"] = 2
    for other, message in (
        (content, "version 2.*newer"),
        (torch.ones(1), "not a torchcad"),
        (Bomb(marker), "not a torchcad"),
    ):
        torch.save(other, saved)
        with pytest.raises(ValueError, match=message):
            tc.load(saved, module=autoencoder(), trust=True)
    assert not marker.exists()


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_keeps_the_previous_file(saved, monkeypatch, failure):
    def fail(content, file):
        file.write(b"half")
        raise failure

    before, detector = saved.read_bytes(), tc.load(saved, module=autoencoder())
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(type(failure)):
        detector.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_format_1_opens():
    """The file holds y = x / 2 on two features, calibrated on rows (k, k) for k = 1, ..., 9."""
    module = nn.Linear(2, 2, bias=False)
    detector = tc.load(ROOT / "tests/fixtures/format_1.pt", module=module)
    assert module.weight.tolist() == [[0.5, 0], [0, 0.5]]
    expected = definitions.p_values(range(1, 10), [0, 4.5, 9, 20])
    x = pd.DataFrame({"b": [0, 4.5, 9, 20], "a": [0, 4.5, 9, 20]})
    assert detector.compute_p_values(x).tolist() == definitions.floats(expected)


def test_state_dicts_of_format_1_open():
    """A layer of scores 1 to 4, and a histogram and a monitor that have seen scores 0, 4, 5."""
    states = torch.load(ROOT / "tests/fixtures/state_dicts_1.pt", weights_only=True)
    layer = tc.ConformalLayer()
    layer.load_state_dict(states["layer"])
    assert layer([0, 4, 5]).tolist() == [1, 0.4, 0.2]
    counts, monitor = tc.distributed.RankHistogram(layer), tc.ExchangeabilityMonitor(layer)
    counts.load_state_dict(states["histogram"])
    assert counts.counts.tolist() == [1, 1, 0, 0, 1]
    monitor.load_state_dict(states["monitor"])
    state = monitor.update(4.5)
    assert state.step == 4 and 1 / 8 < state.p_value <= 2 / 8


def test_other_code_with_the_same_weights_is_noticed(tmp_path):
    def network(slope):
        return nn.Sequential(nn.Linear(4, 16), nn.LeakyReLU(slope), nn.Linear(16, 1))

    tc.ConformalDetector(tc.TorchDetector(network(0.9), lambda m, x: m(x))).calibrate(
        torch.randn(20, 4)
    ).save(tmp_path / "file")
    for module, function in ((network(0.01), lambda m, x: m(x)), (network(0.9), score)):
        before = copy.deepcopy(module.state_dict())
        with pytest.raises(ValueError, match="other scores for the same samples"):
            tc.load(tmp_path / "file", module=module, score=function)
        torch.testing.assert_close(module.state_dict(), before)


def test_lazy_modules_load_and_unsafe_state_is_refused(tmp_path):
    class Extra(nn.Linear):
        def get_extra_state(self):
            return np.ones(2)

    x, module = torch.randn(20, 4), nn.Sequential(nn.Linear(4, 1))
    tc.ConformalDetector(module).calibrate(x).save(tmp_path / "file")
    loaded = tc.load(tmp_path / "file", module=nn.Sequential(nn.LazyLinear(1)))
    assert_equal(loaded.score_samples(x), module(x).detach()[:, 0])
    with pytest.raises(TypeError, match="_extra_state must be tensors"):
        tc.ConformalDetector(Extra(4, 1)).calibrate(x).save(tmp_path / "file")
