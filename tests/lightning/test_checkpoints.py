"""The callback's file: where it goes, when it is refused, and under which score it is used."""

from functools import partial

import fsspec
import pandas as pd
import pytest
import torch
from torch.utils.data import DataLoader, default_collate

import torchcad
from torchcad.lightning import ConformalCallback

from ..helpers import ROOT, assert_equal
from ..lightning_models import CALIBRATION, TEST, TRAIN, Model, Scaled, loader, trainer
from ..stored.test_other_code import FORMS, error
from .marks import QUIET

pytestmark = QUIET
RELEASED = ROOT / "tests/fixtures/9fefcfb/callback.ckpt"


def calibrated(folder, model, data=None, **options):
    callback = ConformalCallback(loader(CALIBRATION) if data is None else data, **options)
    trainer(folder, callback).predict(model, loader(TEST))
    return callback


def restored(folder, model, path, **options):
    callback = ConformalCallback(**options)
    trainer(folder, callback).predict(model, loader(TEST), ckpt_path=path)
    return callback


@pytest.mark.parametrize("form", FORMS)
def test_a_score_with_other_values_that_needs_labels(form, tmp_path):
    first = calibrated(tmp_path, Model(), score=FORMS[form](1.0))
    same = restored(tmp_path, Model(), first.checkpoint_path, score=FORMS[form](1.0))
    assert_equal(same.result.p_values, first.result.p_values)
    with pytest.raises(RuntimeError, match="no matching calibration.*other scores"):
        restored(tmp_path, Model(), first.checkpoint_path, score=FORMS[form](50.0))


def changed(**methods):
    return type("Model", (Model,), methods)()


@pytest.mark.parametrize(
    ("own", "other"),
    [
        (Model, partial(changed, forward=lambda self, x: 2 * self.net(x))),
        (Model, partial(changed, on_after_batch_transfer=lambda _, b, i: [b[0].abs(), b[1]])),
        (Scaled, partial(changed, anomaly_score=lambda self, batch: batch[0][:, 1])),
        (Scaled, partial(Scaled, on_predict_start=1.01)),
        (
            partial(changed, anomaly_score=lambda self, batch: error(self, batch)),
            partial(changed, anomaly_score=lambda self, batch: error(self, batch).sqrt()),
        ),
    ],
    ids=["forward", "transfer hook", "anomaly_score", "start hook", "with labels"],
)
def test_a_module_with_other_code(own, other, tmp_path):
    first = calibrated(tmp_path, own())
    same = restored(tmp_path, own(), first.checkpoint_path)
    assert_equal(same.result.p_values, first.result.p_values)
    with pytest.raises(RuntimeError, match="no matching calibration"):
        restored(tmp_path, other(), first.checkpoint_path)


def test_rewritten_code_is_used_and_data_is_preferred_to_doubt(tmp_path):
    first = calibrated(tmp_path, Scaled())
    rewritten = changed(anomaly_score=lambda self, batch: batch[0].T[0])
    again = restored(tmp_path, rewritten, first.checkpoint_path)
    assert_equal(again.result.p_values, first.result.p_values)
    model = Scaled(on_predict_start=4.0)
    model.calibration_dataloader = lambda: loader(CALIBRATION[:50])
    found = restored(tmp_path, model, first.checkpoint_path).result.calibration_scores
    assert_equal(found, 4 * CALIBRATION[:50, 0].sort().values)


def capped(module, batch, cap):
    return batch[0][:, 0].clamp(max=cap)


def test_partials_coexist(tmp_path):
    scores = [partial(capped, cap=cap) for cap in (0.5, 1e8)]
    callbacks = [ConformalCallback(loader(CALIBRATION), score=score) for score in scores]
    (run := trainer(tmp_path, *callbacks)).predict(Model(), loader(TEST))
    run.save_checkpoint(path := tmp_path / "both.ckpt")
    for callback in callbacks:
        again = restored(tmp_path, Model(), path, score=callback.score)
        assert_equal(again.result.p_values, callback.result.p_values)


def test_load_tries_made_up_samples_whatever_the_collate_function(tmp_path):
    data = DataLoader(loader(CALIBRATION).dataset, 16, collate_fn=lambda x: default_collate(x))
    path = calibrated(tmp_path, Model(), data).checkpoint_path
    torchcad.load(path, module=Model())
    with pytest.raises(ValueError, match="other scores"):
        torchcad.load(path, module=changed(forward=lambda self, x: 2 * self.net(x)))


def test_the_releases_checkpoint_is_not_used_after_a_hook_changes_the_score(tmp_path):
    model = changed(
        scale=1,
        forward=lambda self, x: self.scale * self.net(x),
        on_predict_start=lambda self: setattr(self, "scale", 50),
    )
    with pytest.raises(RuntimeError, match="no matching calibration"):
        restored(tmp_path, model, RELEASED, estimation=torchcad.Empirical("randomized"))


@pytest.mark.parametrize("kind", ["own", "released", "trainer's"])
def test_a_damaged_checkpoint_is_refused(kind, tmp_path):
    callback = ConformalCallback(CALIBRATION, estimation=(ties := torchcad.Empirical("randomized")))
    (run := trainer(tmp_path, callback)).predict(Model(), loader(TEST))
    run.save_checkpoint(path := tmp_path / "file.ckpt")
    source = {"own": callback.checkpoint_path, "released": RELEASED}.get(kind, path)
    content = torch.load(source)
    state = content["callbacks"][callback.state_key]
    with open(source, "rb") as file:
        whole, scores = file.read(), state["layer"]["calibration_scores"].numpy().tobytes()
    path.write_bytes(whole.replace(scores, bytes(len(scores))))
    with pytest.raises(ValueError, match="corrupt"):
        restored(tmp_path, Model(), path, estimation=ties)
    if kind != "released":
        state["layer"]["calibration_scores"].zero_()
        torch.save(content, path)
        with pytest.raises(ValueError, match="checksum"):
            restored(tmp_path, Model(), path, estimation=ties)


def test_dates_as_column_names(tmp_path):
    table = pd.DataFrame(CALIBRATION.numpy(), columns=pd.date_range("2024-01-01", periods=4))
    first = calibrated(tmp_path, Model(), table)
    again = restored(tmp_path, Model(), first.checkpoint_path)
    for detector in (again.detector, torchcad.load(first.checkpoint_path, module=Model())):
        assert_equal(
            detector.score_samples(table.iloc[:, ::-1]), first.detector.score_samples(table)
        )


@pytest.mark.parametrize("enable_checkpointing", [False, True])
def test_a_root_on_another_file_system(enable_checkpointing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root, callback = f"memory://{tmp_path.name}/run", ConformalCallback(CALIBRATION)
    run = trainer(root, callback, enable_checkpointing=enable_checkpointing, max_epochs=1)
    run.fit(model := Model(), loader(TRAIN))
    path, expected = callback.checkpoint_path, callback.detector.compute_p_values(TEST)
    assert path == f"{root}{'/checkpoints' * enable_checkpointing}/calibrated.ckpt"
    assert_equal(torchcad.load(path, module=Model()).compute_p_values(TEST), expected)
    assert_equal(restored(root, Model(), path).result.p_values, expected)
    model.net[0].bias.data += 1
    run.predict(model, loader(TEST))
    assert callback.checkpoint_path.startswith(path.removesuffix(".ckpt") + "-")
    assert not list(tmp_path.iterdir())
    fsspec.filesystem("memory").rm(tmp_path.name, recursive=True)


def test_suspects_and_diagnosis_survive_the_file(tmp_path):
    first = calibrated(tmp_path, Scaled())
    shifted = TEST + torch.tensor([0, 0, 50, 0])
    for detector in (first.detector, restored(tmp_path, Scaled(), first.checkpoint_path).detector):
        assert_equal(detector.suspects(3), CALIBRATION[:, 0].topk(3).indices)
        assert str(detector.diagnose(shifted)) == str(first.detector.diagnose(shifted))
        assert detector.state_.frozen.columns.summary is not None
