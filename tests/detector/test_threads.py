"""Threads get the same answers and keep their own draws, and an interrupt leaves no trace."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

import torchcad as tc
from torchcad.weighting import TorchWeightEstimator

from ..helpers import assert_equal, autoencoder, batch_with_anomalies, generator, ignore_floor

pytestmark = ignore_floor


class Pause(nn.Module):
    """Runs ``Pause.action`` in the middle of a forward pass."""

    action = None

    def forward(self, x):
        if Pause.action:
            Pause.action()
        return x


def test_a_thread_that_finishes_first_leaves_the_model_in_eval_mode(monkeypatch):
    model = nn.Sequential(Pause(), nn.BatchNorm1d(4), nn.Dropout(), autoencoder())
    # The second detector shares only a part of the first one's model.
    detectors = [tc.ConformalDetector(x).calibrate(torch.randn(99, 4)) for x in (model, model[:3])]
    x = torch.randn(8, 4)
    expected = [detector.score_samples(x) for detector in detectors]
    first_inside, second_inside, first_done = (threading.Event() for _ in range(3))

    def meet():
        is_first = not first_inside.is_set()
        (first_inside if is_first else second_inside).set()
        assert (second_inside if is_first else first_done).wait(20)

    monkeypatch.setattr(Pause, "action", meet)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(detectors[0].score_samples, x)
        first_inside.wait(20)
        second = pool.submit(detectors[1].score_samples, x)
        assert_equal(first.result(), expected[0])
        first_done.set()
        assert_equal(second.result(), expected[1])
    assert all(part.training for part in model.modules())


def test_many_threads_get_the_same_answers():
    model = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(), autoencoder(4, 64))
    detector = tc.ConformalDetector(model, seed=0).calibrate(torch.randn(500, 4))
    batches = [torch.randn(size, 4) for size in (1, 7, 300) * 40]
    expected = list(map(detector.compute_p_values, batches))
    with ThreadPoolExecutor(8) as pool:
        torch.testing.assert_close(list(pool.map(detector.compute_p_values, batches)), expected)
    assert model.training


def noisy(module, x):
    noise = torch.randn_like(x) + nn.functional.dropout(torch.rand(x.shape), training=True)
    return (module(x) + noise).square().sum(1)


class Augmented(Dataset):
    def __len__(self):
        return 40

    def __getitem__(self, row):
        return Pause()(torch.randn(4))


def paused():
    return nn.Sequential(Pause(), autoencoder())


def classifier():
    return nn.Sequential(Pause(), nn.Dropout(), nn.Linear(4, 1))


def calibrated(model, **options):
    return tc.ConformalDetector(model, seed=0, **options).calibrate(torch.randn(99, 4))


X = torch.randn(40, 4, generator=generator())
USES = {
    "plain": lambda: (calibrated(paused()), X),
    "random ties": lambda: (calibrated(paused(), estimation=tc.Empirical("randomized")), X),
    "noisy score": lambda: (calibrated(tc.TorchDetector(paused(), noisy)), X),
    "loader": lambda: (calibrated(paused()), DataLoader(X, 16)),
    "random dataset": lambda: (calibrated(autoencoder()), DataLoader(Augmented(), 16)),
    "weights": lambda: (
        calibrated(paused(), weight_estimator=TorchWeightEstimator(classifier(), epochs=2)),
        X,
    ),
    "adadetect": lambda: (tc.AdaDetect(classifier(), seed=0, epochs=2).fit(torch.randn(99, 4)), X),
}


def started(name):
    torch.manual_seed(0)
    return USES[name]()


@pytest.mark.parametrize("name", USES)
def test_threads_take_turns_and_leave_the_global_generators_as_they_were(name):
    (twin, x), pairs = started(name), [started(name) for _ in range(6)]
    expected, before = twin.detect(x).p_values, (torch.get_rng_state(), np.random.get_state()[1])
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda pair: pair[0].detect(pair[1]).p_values, pairs):
            assert_equal(found, expected)
    assert_equal(torch.get_rng_state(), before[0])
    assert_equal(np.random.get_state()[1], before[1])


@pytest.mark.parametrize("name", ["plain", "random ties", "loader"])
def test_what_draws_nothing_leaves_another_threads_draws_undisturbed(name, monkeypatch):
    (twin, x), (detector, _), drawn = started(name), started(name), []
    expected = twin.detect(x).p_values

    def draw():
        return torch.rand(()).item(), np.random.rand()

    torch.manual_seed(1), np.random.seed(1)
    with ThreadPoolExecutor(1) as other:
        monkeypatch.setattr(Pause, "action", lambda: drawn.append(other.submit(draw).result()))
        assert_equal(detector.detect(x).p_values, expected)
    drawn.append(draw())
    torch.manual_seed(1), np.random.seed(1)
    assert len(drawn) > 1 and drawn == [draw() for _ in drawn]


@pytest.mark.parametrize("name", USES)
def test_an_interrupted_call_can_be_repeated(name, monkeypatch):
    (twin, x), (detector, _) = started(name), started(name)

    def interrupt():
        raise KeyboardInterrupt

    # An AdaDetect runs no model when it calibrates.
    calls = [detector.detect, detector.select if name == "adadetect" else detector.calibrate]
    with monkeypatch.context() as patch:
        patch.setattr(Pause, "action", interrupt)
        for call in calls:
            with pytest.raises(KeyboardInterrupt):
                call(x)
    assert torch.is_grad_enabled()
    for _ in range(2):
        assert_equal(detector.detect(x).p_values, twin.detect(x).p_values)


def test_a_model_that_draws_from_numpy_is_still_reproducible():
    def score(module, x):
        return x[:, 0] + torch.tensor(np.random.rand(len(x)))

    x, before = batch_with_anomalies()[0], np.random.get_state()[1].copy()
    first, second = (calibrated(tc.TorchDetector(nn.Identity(), score)) for _ in range(2))
    scores = first.score_samples(x)
    assert_equal(second.score_samples(x), scores)
    assert not first.score_samples(x).equal(scores)
    assert_equal(np.random.get_state()[1], before)


def test_a_loaders_workers_keep_their_own_seeds():
    detector = calibrated(autoencoder())
    scores = detector.score_samples(DataLoader(Augmented(), 10, num_workers=2))
    assert len(scores.unique()) == 40


def test_a_score_or_dataset_that_seeds_torch_keeps_its_own_draws():
    def projected(module, x):
        torch.manual_seed(0)
        return x @ torch.randn(4)

    class Seeded(Augmented):
        def __getitem__(self, row):
            with torch.random.fork_rng():
                torch.manual_seed(row + 1)
                return torch.randn(4)

    detector = calibrated(tc.TorchDetector(nn.Identity(), projected))
    rows = torch.stack([Seeded()[row] for row in range(40)])
    for x in (rows, DataLoader(Seeded(), 16)):
        torch.testing.assert_close(detector.score_samples(x), projected(None, rows))
    detector = calibrated(autoencoder())
    torch.testing.assert_close(detector.score_samples(Seeded()), detector.score_samples(rows))


def test_draws_of_another_thread_during_calibration_are_not_taken_for_the_models(monkeypatch):
    with ThreadPoolExecutor(1) as other:
        drawn = []
        monkeypatch.setattr(
            Pause, "action", lambda: drawn.append(other.submit(np.random.rand).result())
        )
        detector = calibrated(paused())
        np.random.seed(1)
        detector.score_samples(X)
    assert drawn[-1] == np.random.RandomState(1).rand()
