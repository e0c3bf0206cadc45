"""A calibration is not loaded under another score, and always under its own."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc

from ..helpers import assert_equal, autoencoder, generator

X = torch.randn(40, 4, generator=generator(1))
LABELLED = DataLoader(TensorDataset(X, torch.arange(40) % 4), batch_size=20)


def error(module, batch, scale=1.0, offset=0.0, cap=torch.inf):
    x, weight = (batch, 1) if torch.is_tensor(batch) else (batch[0], 1 + batch[1])
    return (scale * weight * (module(x) - x).square().mean(1) + offset).clamp(max=cap)


def closure(scale):
    return lambda module, batch: error(module, batch, scale)


class Scaled:
    def __init__(self, scale):
        self.options, self.calls, self.seen = {"scale": scale}, 0, []

    def __call__(self, module, batch):
        return error(module, batch, self.factor)

    @property
    def factor(self):
        return self.options["scale"]


class Logging:
    def __init__(self, scale):
        self.scale, self.calls, self.seen = scale, 0, []

    @torch.no_grad()
    def method(self, module, batch):
        self.calls += 1
        self.seen.append(len(batch))
        return error(module, batch, self.scale)


class Head(nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale = torch.tensor(scale)

    def forward(self, module, batch):
        return error(module, batch, self.scale)


FORMS = {
    "partial": lambda scale: partial(error, scale=scale),
    "closure": closure,
    "default": lambda scale: lambda module, batch, scale=scale: error(module, batch, scale),
    "object": Scaled,
    "method": lambda scale: Logging(scale).method,
    "module": Head,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def save(path, score, data=X, module=None):
    detector = tc.ConformalDetector(tc.TorchDetector(module or autoencoder(), score), seed=0)
    detector.calibrate(data).save(path)
    return detector


@pytest.mark.parametrize("data", [X, LABELLED], ids=["bare", "labelled"])
@pytest.mark.parametrize("form", FORMS)
def test_a_slightly_other_setting(form, data, path):
    detector = save(path, FORMS[form](1.0), data)
    loaded = tc.load(path, module=autoencoder(), score=FORMS[form](1.0))
    assert_equal(loaded.compute_p_values(data), detector.compute_p_values(data))
    with pytest.raises(ValueError, match="other scores"):
        tc.load(path, module=autoencoder(), score=FORMS[form](1.01))


@pytest.mark.parametrize(
    "other",
    [
        lambda m, x: error(m, x, offset=1001),
        lambda m, x: error(m, x.abs(), offset=1000),
        lambda m, x: error(m, x, offset=1000) + torch.rand(len(x)),
        lambda m, x: error(m, x) * torch.nan,
    ],
)
def test_differences_that_are_small_or_need_negative_values(other, path):
    save(path, partial(error, offset=1000))
    tc.load(path, module=autoencoder(), score=lambda m, x: 1000 + error(m, x))
    with pytest.raises(ValueError, match="other scores"):
        tc.load(path, module=autoencoder(), score=other)


def test_a_score_that_now_fails_gives_a_warning(path):
    save(path, error)
    with pytest.warns(tc.ConformalWarning, match="raise an error.*IndexError"):
        tc.load(path, module=autoencoder(), score=lambda m, x: x[:, 9])


def test_the_file_holds_no_calibration_sample(path):
    save(path, error)
    assert X[0].numpy().tobytes() not in path.read_bytes()


@pytest.mark.parametrize("source", [None, generator(3)], ids=["global", "own generator"])
def test_noisy_scores(source, path):
    def noisy(module, x, scale):
        return scale * (error(module, x) + 0.1 * torch.rand(len(x), generator=source))

    save(path, partial(noisy, scale=1))
    for _ in range(5):
        tc.load(path, module=autoencoder(), score=partial(noisy, scale=1))
    with pytest.raises(ValueError, match="other scores"):
        tc.load(path, module=autoencoder(), score=partial(noisy, scale=2))


def test_tokens(path):
    batches = torch.randint(9, (8, 5))
    save(path, lambda m, x: m(x).mean((1, 2)), batches, nn.Embedding(9, 2))
    with pytest.raises(ValueError, match="other scores"):
        tc.load(path, module=nn.Embedding(9, 2), score=lambda m, x: m(x).amax((1, 2)))


def test_another_weight_function(path):
    weights = tc.weighting.KnownWeights(lambda x: x[:, 0].sigmoid())
    tc.ConformalDetector(autoencoder(), weight_estimator=weights).calibrate(X).save(path)
    with pytest.raises(ValueError, match="other scores"):
        tc.load(path, module=autoencoder(), fn=lambda x: x[:, 1].sigmoid())


def test_another_machine_may_round_and_draw_differently(path, monkeypatch):
    def noisy(module, x):
        return error(module, x) * torch.rand(len(x))

    save(path, error)
    save(path.with_name("noisy"), noisy)
    monkeypatch.setattr("platform.machine", lambda: "another")
    tc.load(path, module=autoencoder(), score=lambda m, x: 1.01 * error(m, x))
    with pytest.raises(ValueError, match="other scores"):
        tc.load(path, module=autoencoder(), score=lambda m, x: 1.1 * error(m, x))
    monkeypatch.setattr(torch, "rand", torch.ones)
    tc.load(path.with_name("noisy"), module=autoencoder(), score=noisy)


def test_a_model_that_is_flat_far_from_its_data(path):
    def near(module, x):
        return (x[:, 0] - 5e4).clamp(min=0)

    save(path, near, 1e5 + X)
    with pytest.raises(ValueError, match="other scores"):
        tc.load(path, module=autoencoder(), score=lambda m, x: 2 * near(m, x))


def test_saving_leaves_the_global_generator_as_it_was(path):
    detector = save(path, lambda module, x: error(module, x) + torch.rand(len(x)))
    before = torch.get_rng_state()
    detector.save(path)
    assert torch.get_rng_state().equal(before)
