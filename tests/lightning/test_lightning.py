import os
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.loggers import CSVLogger
from torch.optim.swa_utils import get_ema_avg_fn
from torch.utils.data import DataLoader, Subset

import torchcad
from torchcad import ConformalWarning
from torchcad.lightning import ConformalCallback

from .. import definitions
from ..helpers import LOOPBACK, assert_equal, autoencoder, run_python
from ..lightning_models import (
    CALIBRATION,
    TEST,
    TRAIN,
    VALIDATION,
    Model,
    Steps,
    errors,
    loader,
    trainer,
)
from .marks import QUIET

pytestmark = QUIET


def assert_calibrated_for(callback, module):
    expected = errors(module, CALIBRATION).sort().values
    torch.testing.assert_close(callback.detector.layer_.calibration_scores, expected)


class Data(pl.LightningDataModule):
    def train_dataloader(self):
        return loader(TRAIN)

    def val_dataloader(self):
        return loader(VALIDATION)

    def calibration_dataloader(self):
        return loader(CALIBRATION, shuffle=True)

    def predict_dataloader(self):
        return loader(TEST)


@pytest.mark.parametrize("package", [pl, pytorch_lightning])
def test_fit_predict_test_and_load(package, tmp_path):
    kind = type("Model", (Steps, package.LightningModule), {})
    model, callback = kind(), ConformalCallback(loader(CALIBRATION), alpha=0.1)
    run, key = trainer(tmp_path, callback, package=package), callback.state_key
    run.fit(model, loader(TRAIN))
    assert_calibrated_for(callback, model)
    p = definitions.p_values(errors(model, CALIBRATION).tolist(), errors(model, TEST).tolist())
    selected = definitions.bh(p, definitions.exact(0.1))
    for stage in (run.predict, run.test):
        stage(model, loader(TEST))
        assert callback.result.p_values.tolist() == definitions.floats(p)
        assert callback.result.selected.tolist() == selected
        assert run.callback_metrics["conformal/n_selected"] == sum(selected) > 0
        assert run.callback_metrics["conformal/calibration_size"] == 99
    loaded = torchcad.load(callback.checkpoint_path, module=kind())
    assert loaded.compute_p_values(TEST).tolist() == definitions.floats(p)
    assert_calibrated_for(callback, kind.load_from_checkpoint(callback.checkpoint_path))
    assert callback.state_key == key


def test_data_sources(tmp_path):
    class OwnData(Model):
        calibration_dataloader = Data.calibration_dataloader

    for model, data in ((Model(), Data()), (OwnData(), loader(TRAIN))):
        trainer(tmp_path, callback := ConformalCallback()).fit(model, data)
        assert_calibrated_for(callback, model)
    run = trainer(tmp_path, ConformalCallback())
    with pytest.raises(ValueError, match="no calibration data"):
        run.fit(Model(), loader(TRAIN), loader(VALIDATION))
    assert run.global_step == 0


def test_reused_data_warns_and_disjoint_subsets_do_not(tmp_path):
    for name, x in (("training", TRAIN), ("validation", loader(VALIDATION))):
        with pytest.warns(ConformalWarning, match=name):
            trainer(tmp_path, ConformalCallback(x)).fit(Model(), loader(TRAIN), loader(VALIDATION))
    whole = loader(TRAIN).dataset
    callback = ConformalCallback(Subset(whole, range(20)))
    trainer(tmp_path, callback).fit(Model(), DataLoader(Subset(whole, range(20, 64)), 8))
    assert len(callback.detector.layer_.calibration_scores) == 20


def second_feature(module, batch):
    x, _ = batch
    return x[:, 1]


def test_score_precedence_and_two_callbacks(tmp_path):
    class Scored(Model):
        def anomaly_score(self, batch):
            return batch[0][:, 0]

    callbacks = [ConformalCallback(), ConformalCallback(score=second_feature)]
    run = trainer(tmp_path, *callbacks, logger=CSVLogger(tmp_path))
    run.fit(model := Scored(), Data())
    run.predict(model, [loader(TEST), loader(TEST[:5])])
    for column, callback in enumerate(callbacks):
        assert_equal(callback.result[1].scores, TEST[:5, column])
        loaded = torchcad.load(callback.checkpoint_path, module=Scored(), score=callback.score)
        assert_equal(loaded.score_samples(TEST), TEST[:, column])
    assert "conformal1/n_selected" in Path(run.logger.log_dir, "metrics.csv").read_text()
    with pytest.raises(ValueError, match="score="):
        torchcad.load(callbacks[1].checkpoint_path, module=Scored())
    with pytest.raises(ValueError, match="anomaly_score"):
        torchcad.load(callbacks[0].checkpoint_path, module=Model())


class Hooks:
    def on_before_batch_transfer(self, batch, index):
        return batch[0] * 2, batch[1]

    def on_after_batch_transfer(self, batch, index):
        return batch[0] + (torch.randn_like(batch[0]) if self.trainer.training else 1), batch[1]


@pytest.mark.parametrize("on_datamodule", [False, True])
def test_transfer_hooks_run_without_augmentation(on_datamodule, tmp_path):
    kind = Model if on_datamodule else type("Hooked", (Hooks, Model), {})
    data = type("Hooked", (Hooks, Data), {}) if on_datamodule else Data
    run = trainer(tmp_path, callback := ConformalCallback(score=second_feature))
    run.fit(model := kind(), data())
    run.predict(model, datamodule=data())
    assert_equal(
        callback.detector.layer_.calibration_scores, (2 * CALIBRATION[:, 1] + 1).sort().values
    )
    options = {"module": kind(), "score": second_feature}
    if on_datamodule:
        with pytest.raises(ValueError, match="datamodule="):
            torchcad.load(callback.checkpoint_path, **options)
        options["datamodule"] = data()
    for detector in (callback.detector, torchcad.load(callback.checkpoint_path, **options)):
        assert_equal(detector.score_samples(loader(TEST)), callback.result.scores)
    assert_equal(callback.result.scores, 2 * TEST[:, 1] + 1)
    if on_datamodule:
        with pytest.raises(ValueError, match="datamodule hooks"):
            trainer(tmp_path, callback).predict(model, loader(TEST))
        assert callback.result is None
        with pytest.raises(RuntimeError, match="no matching calibration"):
            fresh = trainer(tmp_path, ConformalCallback(score=second_feature))
            fresh.predict(model, loader(TEST), ckpt_path=callback.checkpoint_path)


def test_calibrates_before_teardown_and_after_resuming_a_finished_run(tmp_path):
    class Watched(Model):
        def on_train_end(self):
            events.append(len(callback.detector.layer_.calibration_scores))

        def cpu(self):
            events.append("left the device")
            return super().cpu()

    events, callback, last = [], ConformalCallback(), ModelCheckpoint(save_last=True)
    trainer(tmp_path, callback, last).fit(Watched(), Data())
    assert (
        torch.load(last.last_model_path, weights_only=True)["callbacks"].get(callback.state_key)
        is None
    )
    callback = ConformalCallback(filename="resumed.ckpt")
    trainer(tmp_path, callback).fit(model := Watched(), Data(), ckpt_path=last.last_model_path)
    assert events == [99, "left the device", "left the device"]
    assert_calibrated_for(callback, model)
    assert Path(callback.checkpoint_path).is_file()


@pytest.mark.parametrize("ours_first", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda: WeightAveraging(avg_fn=get_ema_avg_fn(0.9)),
        lambda: StochasticWeightAveraging(0.1, 1),
    ],
)
def test_averaged_weights_are_calibrated(make, ours_first, tmp_path):
    class Averaged(Model):
        def on_train_epoch_end(self):
            self.unaveraged = self.net[0].weight.clone()

        def on_train_end(self):
            assert not torch.equal(self.unaveraged, self.net[0].weight)
            assert_calibrated_for(callback, self)

    model, callback = Averaged(), ConformalCallback(CALIBRATION)
    model.net = autoencoder()
    callbacks = [callback, make()][:: 1 if ours_first else -1]
    trainer(tmp_path, *callbacks, max_epochs=3).fit(model, loader(TRAIN))
    assert_calibrated_for(callback, model)


def test_best_weights(tmp_path):
    best, callback = ModelCheckpoint(monitor="epoch_number"), ConformalCallback(checkpoint="best")
    trainer(tmp_path, callback, best, max_epochs=3).fit(Model(), Data())
    assert "epoch=0" in best.best_model_path
    assert_calibrated_for(callback, Model.load_from_checkpoint(best.best_model_path))
    with pytest.raises(ValueError, match="monitor"):
        trainer(tmp_path, callback).fit(Model(), Data())


@pytest.mark.parametrize("stage", ["validate", "test", "predict"])
def test_a_checkpoint_loaded_underfoot_is_recalibrated(stage, tmp_path):
    best, callback, model = ModelCheckpoint(monitor="epoch_number"), ConformalCallback(), Model()
    run = trainer(tmp_path, callback, best)
    run.fit(model, Data())
    before, trained = callback.detector.layer_.calibration_scores, callback.checkpoint_path
    getattr(run, stage)(model, loader(TEST), ckpt_path="best")
    assert not torch.equal(callback.detector.layer_.calibration_scores, before)
    assert_equal(torchcad.load(trained, module=Model()).layer_.calibration_scores, before)
    assert_calibrated_for(callback, Model.load_from_checkpoint(best.best_model_path))
    assert_calibrated_for(callback, Model.load_from_checkpoint(callback.checkpoint_path))


def test_predict_alone_calibrates_restores_or_raises(tmp_path):
    model, callback = Model(), ConformalCallback(CALIBRATION)
    run = trainer(tmp_path, callback)
    run.predict(model, loader(TEST))
    assert_calibrated_for(callback, model)
    run.save_checkpoint(tmp_path / "later.ckpt")
    for path in (callback.checkpoint_path, tmp_path / "later.ckpt"):
        restored, fresh = ConformalCallback(alpha=0.3), Model()
        trainer(tmp_path, restored).predict(fresh, loader(TEST), ckpt_path=path, weights_only=True)
        assert_equal(restored.result.p_values, callback.result.p_values)
    fresh.net[0].bias.data += 1
    with pytest.raises(RuntimeError, match="no matching calibration"):
        trainer(tmp_path, restored).predict(fresh, loader(TEST))
    with pytest.raises(ValueError, match="shuffles"):
        run.test(model, loader(TEST, shuffle=True))


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
@pytest.mark.parametrize("score", [None, lambda module, batch: module(batch[0])[:, 0]])
def test_scores_keep_their_precision(precision, score, tmp_path):
    model, callback = Model(), ConformalCallback(score=score)
    run = trainer(tmp_path, callback, precision=precision)
    run.fit(model, Data())
    run.predict(model, loader(CALIBRATION))
    stored = callback.detector.layer_.calibration_scores
    narrow = torch.float32 if score is None else torch.bfloat16
    assert stored.dtype == (torch.float64 if precision == "64-true" else narrow)
    assert_equal(callback.result.scores.sort().values, stored)
    for detector in (
        callback.detector,
        torchcad.load(callback.checkpoint_path, module=Model(), score=score),
    ):
        assert_equal(detector.score_samples(loader(CALIBRATION)), callback.result.scores)


@pytest.mark.parametrize("strategies", ["ddp", "ddp_fork,ddp_spawn"])
def test_two_processes(strategies, tmp_path):
    environment = os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1"}
    output = run_python("-m", "tests.workers.lightning", strategies, tmp_path, env=environment)
    assert output.count("all checks ran") == 2


def test_lambdas_coexist_and_do_not_share_a_calibration(tmp_path):
    scores = [
        lambda m, b: m(b[0]).mean(1),
        lambda m, b: m(b[0]).sum(1),
        lambda m, b: m(b[0]).amax(1),
    ]
    callbacks = [ConformalCallback(score=score) for score in scores[:2]]
    trainer(tmp_path, *callbacks).fit(Model(), Data())
    with pytest.raises(RuntimeError, match="no matching calibration"):
        other = trainer(tmp_path, ConformalCallback(score=scores[2]))
        other.predict(Model(), loader(TEST), ckpt_path=callbacks[0].checkpoint_path)


class Centred(Model):
    def __init__(self, scale=1.0):
        super().__init__()
        self.save_hyperparameters()
        self.centre = 0.0

    def on_train_start(self):
        self.centre = 5.0

    def on_save_checkpoint(self, checkpoint):
        checkpoint["centre"] = self.centre

    def on_load_checkpoint(self, checkpoint):
        self.centre = checkpoint["centre"]

    def anomaly_score(self, batch):
        return self.hparams.scale * batch[0][:, 0] - self.centre


def test_the_modules_own_state_and_hyperparameters_are_kept(tmp_path):
    trainer(tmp_path, callback := ConformalCallback()).fit(Centred(np.float64(3)), Data())
    for module in (Centred(3.0), Centred.load_from_checkpoint(callback.checkpoint_path)):
        assert_equal(
            torchcad.load(callback.checkpoint_path, module=module).score_samples(TEST),
            3 * TEST[:, 0] - 5,
        )


def test_any_iterables_and_limited_runs(tmp_path):
    class Batches:
        def __iter__(self):
            return iter(loader(TEST[:20]))

    model, callback = Model(), ConformalCallback(CALIBRATION)
    trainer(tmp_path, callback).predict(model, [loader(TEST), Batches()])
    assert [len(result.scores) for result in callback.result] == [41, 20]
    with pytest.warns(ConformalWarning, match="1 of 3 batches"):
        trainer(tmp_path, callback, limit_predict_batches=1).predict(model, loader(TEST))
