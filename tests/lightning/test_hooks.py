"""Test scores and calibration scores come from one function, whatever the module's hooks do."""

import pickle
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader

import torchcad
from torchcad import ConformalWarning
from torchcad.lightning import ConformalCallback

from .. import definitions
from ..helpers import assert_equal
from ..lightning_models import (
    CALIBRATION,
    TEST,
    TRAIN,
    VALIDATION,
    Model,
    Scaled,
    errors,
    loader,
    trainer,
)
from .marks import QUIET

pytestmark = QUIET
P_VALUES = definitions.floats(definitions.p_values(CALIBRATION[:, 0].tolist(), TEST[:, 0].tolist()))


@pytest.fixture
def callback():
    return ConformalCallback(loader(CALIBRATION))


@pytest.fixture
def run(tmp_path, callback):
    return trainer(tmp_path, callback, max_epochs=1)


@pytest.mark.parametrize("stage", ["predict", "test"])
@pytest.mark.parametrize(
    ("first", "last"), [("start", "end"), ("epoch_start", None), ("batch_start", "batch_end")]
)
def test_a_hook_that_changes_the_score(stage, first, last, run, callback):
    model = Scaled(**{f"on_{stage}_{first}": 64.0} | ({f"on_{stage}_{last}": 1.0} if last else {}))
    getattr(run, stage)(model, loader(TEST))
    assert_equal(callback.result.scores, 64 * TEST[:, 0])
    assert callback.result.p_values.tolist() == P_VALUES
    assert callback.detector.compute_p_values(TEST).tolist() == P_VALUES


@pytest.mark.parametrize("hook", ["on_train_end", "on_fit_end"])
def test_a_hook_that_changes_the_score_after_training(hook, run, callback):
    run.fit(model := Scaled(**{hook: 64.0}), loader(TRAIN))
    for detector in (callback.detector, torchcad.load(callback.checkpoint_path, module=model)):
        assert detector.compute_p_values(TEST).tolist() == P_VALUES
    with pytest.raises(ValueError, match="other scores"):
        torchcad.load(callback.checkpoint_path, module=Scaled())


def test_a_score_that_changes_after_the_run_leaves_no_detector(run, callback):
    run.predict(Scaled(on_predict_end=64.0), loader(TEST))
    assert callback.result.p_values.tolist() == P_VALUES
    with pytest.raises(RuntimeError, match="changed the score"):
        callback.detector.select(TEST)


def test_weights_swapped_in_for_the_run(run, callback):
    class Swapping(Model):
        def on_predict_start(self):
            self.net[1][2].bias += 3

        def predict_step(self, batch):
            return callback.detector.compute_p_values(batch[0])

        def on_predict_end(self):
            self.net[1][2].bias.copy_(self.own)

    run.fit(model := Swapping(), loader(TRAIN))
    model.own, trained = model.net[1][2].bias.detach().clone(), callback.checkpoint_path
    own = torch.cat(run.predict(model, loader(TEST)))
    assert_equal(own, callback.result.p_values)
    assert callback.checkpoint_path == trained
    expected = errors(model, CALIBRATION).sort().values
    torch.testing.assert_close(callback.detector.layer_.calibration_scores, expected)
    model.net[1][2].bias.data += 3
    expected = errors(model, CALIBRATION).sort().values
    torch.testing.assert_close(callback.result.calibration_scores, expected)


def test_a_score_that_exists_only_during_the_run(run, callback):
    del (model := Scaled(on_predict_start=2.0)).scale
    run.predict(model, loader(TEST))
    assert callback.result.p_values.tolist() == P_VALUES


@pytest.mark.parametrize("kind", ["attribute", "in place", "weights"])
def test_a_score_that_changes_in_the_middle(kind, run, callback):
    class Drifting(Scaled):
        def on_test_batch_start(self, batch, index):
            if kind == "attribute":
                self.scale = 2.0 if index == 2 else 1.0
            elif index == 4:
                (self.scale if kind == "in place" else self.net[0].bias).add_(1)

    (model := Drifting()).scale = torch.ones(()) if kind == "in place" else 1.0
    with pytest.raises(RuntimeError, match="changed since the run's first batch"):
        run.test(model, loader(CALIBRATION))
    assert callback.result is None


def test_counters_and_steps_that_work_in_place_change_nothing(run, callback):
    class Busy(Scaled):
        n_calls = 0

        def anomaly_score(self, batch):
            self.n_calls += 1
            return super().anomaly_score(batch)

        def predict_step(self, batch):
            self.scale = float("1")
            return batch.pop(0).mul_(9)

    run.predict(Busy(), loader(TEST))
    assert callback.result.p_values.tolist() == P_VALUES


def test_best_restores_what_the_module_and_datamodule_keep(tmp_path):
    class Remembering(Scaled):
        def on_train_epoch_start(self):
            self.scale = self.trainer.datamodule.shift = 2.0 + self.current_epoch

        def on_save_checkpoint(self, checkpoint):
            checkpoint["scale"] = self.scale
            checkpoint["state_dict"] = {f"own.{k}": x for k, x in checkpoint["state_dict"].items()}

        def on_load_checkpoint(self, checkpoint):
            self.scale = checkpoint["scale"]
            checkpoint["state_dict"] = {k[4:]: x for k, x in checkpoint["state_dict"].items()}

    class Shifting(pl.LightningDataModule):
        shift = 0.0

        def train_dataloader(self):
            return loader(TRAIN)

        def val_dataloader(self):
            return loader(VALIDATION)

        def predict_dataloader(self):
            return loader(TEST)

        def on_after_batch_transfer(self, batch, index):
            return batch[0] + self.shift, batch[1]

        def state_dict(self):
            return {"shift": self.shift}

        def load_state_dict(self, state):
            self.shift = state["shift"]

    callback = ConformalCallback(loader(CALIBRATION), checkpoint="best")
    trainer(tmp_path, callback, ModelCheckpoint(monitor="epoch_number")).fit(
        Remembering(), Shifting()
    )
    path, expected = callback.checkpoint_path, 2 * (TEST[:, 0] + 2)
    loaded = torchcad.load(path, module=Remembering(), datamodule=Shifting())
    for detector in (callback.detector, loaded):
        assert_equal(detector.score_samples(TEST), expected)
    trainer(tmp_path, fresh := ConformalCallback()).predict(
        Remembering(), Shifting(), ckpt_path=path
    )
    assert_equal(fresh.result.scores, expected)


class Doubling(Scaled):
    def on_after_batch_transfer(self, batch, index):
        is_single = isinstance(batch, list) and torch.is_tensor(batch[0])
        return [2 * batch[0], batch[1]] if is_single else batch


@pytest.mark.parametrize("stage", ["predict", "test"])
@pytest.mark.parametrize("n_taken", [1, 2, 99])
def test_steps_that_take_the_iterator(stage, n_taken, run, callback):
    def step(self, dataloader_iter):
        return [next(dataloader_iter)[0][0].zero_() for _ in range(n_taken)]

    model = type("Pulling", (Doubling,), {f"{stage}_step": step})(**{f"on_{stage}_start": 4.0})
    getattr(run, stage)(model, [loader(TEST), loader(TEST[:20])])
    assert_equal(callback.result[0].scores, 8 * TEST[:, 0])
    assert [x.p_values.tolist() for x in callback.result] == [P_VALUES, P_VALUES[:20]]


class Unsized:
    def __iter__(self):
        return iter(loader(TEST))


@pytest.mark.parametrize("mode", ["sequential", "max_size", "max_size_cycle"])
def test_combined_loaders(mode, run, callback):
    last = loader(TEST) if mode == "max_size_cycle" else Unsized()
    run.test(
        Doubling(), CombinedLoader({"b": loader(TEST[:5]), "a": [loader(TEST[:20]), last]}, mode)
    )
    assert [x.p_values.tolist() for x in callback.result] == [P_VALUES[:n] for n in (5, 20, 41)]


def test_combined_loaders_that_cut_or_repeat(run, callback):
    with pytest.warns(ConformalWarning, match="2 of 3 batches"):
        run.test(Doubling(), CombinedLoader([loader(TEST), loader(TEST[:20])], "min_size"))
    assert [x.p_values.tolist() for x in callback.result] == [P_VALUES[:32], P_VALUES[:20]]
    with pytest.raises(ValueError, match="max_size_cycle"):
        run.test(Scaled(), CombinedLoader([loader(TEST), Unsized()], "max_size_cycle"))


def test_combined_loaders_that_hold_the_parts_of_one_sample(run, callback):
    parts = [DataLoader(x, batch_size=16) for x in (TEST, torch.zeros(len(TEST)))]
    run.test(Doubling(), CombinedLoader(parts, "min_size"))
    assert callback.result.p_values.tolist() == P_VALUES


@pytest.fixture
def keep_sigint():
    """After an interrupt Lightning ignores further ones."""
    handler = signal.getsignal(signal.SIGINT)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.mark.usefixtures("keep_sigint")
@pytest.mark.parametrize("share", [0.05, 0.2, 0.4, 0.6, 0.75, 0.85])
def test_an_interrupted_run_can_be_repeated(share, tmp_path):
    def score(module, batch):
        nonlocal n_calls
        if (n_calls := n_calls + 1) == 0:
            raise KeyboardInterrupt
        return module.anomaly_score(batch)

    def make():
        ties = torchcad.Empirical("randomized")
        callback = ConformalCallback(loader(CALIBRATION), score=score, estimation=ties, seed=0)
        return callback, trainer(tmp_path, callback), Scaled(on_predict_start=4.0)

    n_calls, (reference, run, model) = 0, make()
    run.predict(model, loader(TEST))
    n_calls, (callback, run, model) = -int(share * n_calls), make()
    with pytest.raises(SystemExit):
        run.predict(model, loader(TEST))
    assert callback.result is None and model.trainer is run
    run.predict(model, loader(TEST))
    assert_equal(callback.result.p_values, reference.result.p_values)


@pytest.mark.usefixtures("keep_sigint")
def test_an_interrupted_write_is_made_up_for(run, callback, tmp_path):
    class Interrupted(Scaled):
        def on_save_checkpoint(self, checkpoint):
            if "loops" not in checkpoint and not self.trainer.predicting:
                raise KeyboardInterrupt

    with pytest.raises(SystemExit):
        run.fit(model := Interrupted(), loader(TRAIN))
    assert callback.checkpoint_path is None and not list(tmp_path.rglob("calibrated*"))
    run.predict(model, loader(TEST))
    loaded = torchcad.load(callback.checkpoint_path, module=Scaled())
    assert loaded.compute_p_values(TEST).tolist() == P_VALUES


def test_threads_share_the_detector(run, callback):
    def wait(module, batch):
        if threading.current_thread() is not threading.main_thread():
            both.wait(30)
        assert module.trainer.predicting
        return batch[0][:, 0]

    callback.score, both = wait, threading.Barrier(2)
    run.fit(model := Model(), loader(TRAIN))
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(callback.detector.compute_p_values, [TEST] * 6):
            assert found.tolist() == P_VALUES
    assert model.trainer is run


def test_a_pickled_callback_goes_on(run, callback, tmp_path):
    run.predict(Scaled(), loader(TEST))
    twin = pickle.loads(pickle.dumps(callback))
    twin.calibration_data = None
    trainer(tmp_path, twin).predict(twin.detector.models_[0], loader(TEST))
    assert twin.result.p_values.tolist() == P_VALUES


def test_a_score_that_needs_gradients(run, callback):
    def slope(module, batch):
        x = batch[0].clone().requires_grad_()
        return torch.autograd.grad(x[:, 0].square().sum(), x)[0][:, 0]

    callback.score = slope
    run.predict(Model(), loader(TEST))
    assert callback.result.p_values.tolist() == P_VALUES


def test_test_data_on_another_scale_warns(run):
    with pytest.warns(ConformalWarning, match="has moved.*other units"):
        run.predict(Scaled(), loader(TEST + 100))
