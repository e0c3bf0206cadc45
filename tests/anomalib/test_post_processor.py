"""ConformalPostProcessor in the real anomalib. `.ci/extended-anomalib` runs these."""

import json
import math
import os
import re
import socket
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import torch
from anomalib.data import ImageBatch, InferenceBatch
from anomalib.data.utils import read_image
from anomalib.deploy import TorchInferencer
from anomalib.models import Padim
from anomalib.post_processing import PostProcessor
from anomalib.pre_processing import PreProcessor
from sklearn.metrics import f1_score, roc_auc_score
from torch.utils.data import DataLoader
from torchvision.transforms.v2 import Resize

from torchcad import ConformalWarning
from torchcad.anomalib import ConformalPostProcessor

from ..helpers import LOOPBACK, run_python
from .models import SIZE, build, data, engine, joined, raw

ALPHA, TOLERATED = 0.1, 3


def p_values(calibration, values):
    return (1 + sum((score >= values).double() for score in calibration)) / (len(calibration) + 1)


def assert_same_decisions(found, expected):
    for field in ("pred_label", "pred_mask"):
        assert torch.equal(joined(found, field).flatten(), joined(expected, field).flatten())


@pytest.fixture(scope="module", params=["padim", "patchcore", "fre"])
def run(request, folders, tmp_path_factory):
    root = tmp_path_factory.mktemp(request.param)
    model = build(request.param, ConformalPostProcessor(ALPHA, tolerated=TOLERATED))
    module, runner = data(folders), engine(root)
    runner.fit(model, datamodule=module)
    return SimpleNamespace(
        name=request.param,
        model=model,
        data=module,
        engine=runner,
        checkpoint=runner.best_model_path,
        batches=runner.predict(model, datamodule=module),
        validation=raw(model, module.val_dataloader()),
        test=raw(model, module.test_dataloader()),
        images=torch.cat([batch.image for batch in module.test_dataloader()]),
    )


def fitted(folders, root, post_processor, name="padim", trainer=None, **split):
    model, module = build(name, post_processor), data(folders, **split)
    runner = engine(root, **trainer or {})
    runner.fit(model, datamodule=module)
    return model, module, runner


def test_predictions_follow_the_definition(run):
    (_, normal_scores, normal_maps), (_, scores, maps) = run.validation, run.test
    image_p = p_values(normal_scores, scores)
    pixel_p = p_values(normal_maps.flatten(1).sort().values[:, -1 - TOLERATED], maps)
    torch.testing.assert_close(joined(run.batches, "p_value"), image_p)
    torch.testing.assert_close(joined(run.batches, "p_value_map"), pixel_p)
    assert torch.equal(joined(run.batches, "pred_label").flatten(), image_p <= ALPHA)
    assert torch.equal(joined(run.batches, "pred_mask"), pixel_p <= ALPHA)


def test_few_normal_images_are_flagged_and_defects_are_found(run):
    is_defect = run.test[0]
    # The variance of the rate over calibration sets, and of its estimate.
    limit = ALPHA + 3 * math.sqrt(ALPHA * (1 - ALPHA) * (1 / 61 + 1 / 60))
    labels, masks = joined(run.batches, "pred_label").flatten(), joined(run.batches, "pred_mask")
    for flagged in (labels, masks.sum((1, 2)) > TOLERATED):
        assert flagged[~is_defect].double().mean() <= limit
        assert flagged[is_defect].double().mean() > limit


def test_scores_are_on_anomalibs_scale(run):
    for field, decision in (("pred_score", "pred_label"), ("anomaly_map", "pred_mask")):
        values, flagged = (joined(run.batches, x).flatten() for x in (field, decision))
        assert values.min() >= 0 and values[~flagged].max() <= 0.5
        assert values[flagged].min() >= 0.5 and values.max() <= 1


def test_metrics_are_those_of_the_raw_scores(run):
    (metrics,) = run.engine.test(run.model, datamodule=run.data, verbose=False)
    labels, scores, maps = run.test
    pixels = joined(run.batches, "gt_mask").flatten()
    expected = {
        "image_AUROC": roc_auc_score(labels, scores),
        "pixel_AUROC": roc_auc_score(pixels, maps.flatten()),
        "image_F1Score": f1_score(labels, joined(run.batches, "pred_label").flatten()),
        "pixel_F1Score": f1_score(pixels, joined(run.batches, "pred_mask").flatten()),
    }
    assert metrics == pytest.approx(expected, abs=1e-5)


def test_a_checkpoint_restores_everything(run, tmp_path):
    model = build(run.name, ConformalPostProcessor())
    batches = engine(tmp_path).predict(model, datamodule=run.data, ckpt_path=run.checkpoint)
    loaded = type(model).load_from_checkpoint(
        run.checkpoint, post_processor=ConformalPostProcessor(), visualizer=False
    )
    copied = build(run.name, ConformalPostProcessor())
    copied.load_state_dict(run.model.state_dict())
    others = [engine(tmp_path).predict(x, datamodule=run.data) for x in (loaded, copied)]
    for found in (batches, *others):
        assert_same_decisions(found, run.batches)
        assert torch.equal(joined(found, "p_value_map"), joined(run.batches, "p_value_map"))
    assert (loaded.post_processor.alpha, loaded.post_processor.tolerated) == (ALPHA, TOLERATED)


def test_anomalibs_own_post_processor_decides_alike_from_the_checkpoint(run, tmp_path):
    model = type(run.model).load_from_checkpoint(run.checkpoint, visualizer=False)
    assert type(model.post_processor) is PostProcessor
    assert_same_decisions(engine(tmp_path).predict(model, datamodule=run.data), run.batches)


def test_torch_export(run, tmp_path, monkeypatch):
    monkeypatch.setenv("TRUST_REMOTE_CODE", "1")  # the file is this test's own
    inferencer = TorchInferencer(run.engine.export(run.model, "torch", tmp_path), "cpu")
    assert_same_decisions([inferencer.predict(x) for x in run.images.split(32)], run.batches)


@pytest.mark.parametrize("input_size", [SIZE, None])
def test_onnx_export(run, tmp_path, input_size):
    path = run.engine.export(run.model, "onnx", tmp_path, input_size=input_size)
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]
    # FRE's own code fixes the batch size at that of anomalib's example input.
    parts = run.images.split(2 if run.name == "fre" else 45)
    outputs = zip(*(session.run(None, {"input": part.numpy()}) for part in parts), strict=True)
    found = dict(zip(names, map(np.concatenate, outputs), strict=True))
    for field, decision in (("pred_score", "pred_label"), ("anomaly_map", "pred_mask")):
        values, flagged = (torch.from_numpy(found[x]).flatten() for x in (field, decision))
        expected = joined(run.batches, field).flatten()
        # The two runtimes round the network differently.
        torch.testing.assert_close(values, expected, rtol=0, atol=1e-3)
        is_clear = (expected - 0.5).abs() > 1e-3
        assert torch.equal(flagged[is_clear], joined(run.batches, decision).flatten()[is_clear])


def test_arguments_outrank_a_checkpoint(run, tmp_path):
    model = build(run.name, ConformalPostProcessor(0.05))
    batches = engine(tmp_path).predict(model, datamodule=run.data, ckpt_path=run.checkpoint)
    assert torch.equal(joined(batches, "pred_mask"), joined(run.batches, "p_value_map") <= 0.05)
    model.post_processor.alpha = ALPHA
    assert_same_decisions(engine(tmp_path).predict(model, datamodule=run.data), run.batches)

    other = ConformalPostProcessor(tolerated=0)
    with pytest.warns(ConformalWarning, match="calibrated for tolerated=3, not 0"):
        type(model).load_from_checkpoint(run.checkpoint, post_processor=other)
    assert (other.n_images, other.tolerated) == (0, 0)


def test_a_model_trained_without_it_is_calibrated_afterwards(few, tmp_path):
    _, module, runner = fitted(few, tmp_path, True)
    model = Padim.load_from_checkpoint(
        runner.best_model_path, post_processor=ConformalPostProcessor(ALPHA)
    )
    with pytest.raises(RuntimeError, match="not calibrated. Run Engine.validate"):
        model.eval()(torch.rand(1, 3, *SIZE))
    engine(tmp_path).validate(model, datamodule=module)
    assert model.post_processor.n_images == 11


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_folder_of_normal_images_is_enough(folders, tmp_path, precision):
    normal = {key: folders[key] for key in ("name", "root", "normal_dir")}
    trainer = {"precision": precision}
    model, _, runner = fitted(normal, tmp_path, ConformalPostProcessor(ALPHA), "fre", trainer)
    batches = runner.predict(model, data_path=folders["root"] / "abnormal_dir")
    assert joined(batches, "pred_label").double().mean() > 3 * ALPHA


def test_a_checkpoint_of_weights_only(few, tmp_path):
    model, _, runner = fitted(few, tmp_path, ConformalPostProcessor(ALPHA))
    runner.trainer.save_checkpoint(tmp_path / "weights.ckpt", weights_only=True)
    post = ConformalPostProcessor()
    Padim.load_from_checkpoint(tmp_path / "weights.ckpt", post_processor=post)
    torch.testing.assert_close(post.state_dict(), model.post_processor.state_dict())


def test_the_visualizer_draws_every_image(few, tmp_path):
    model = build("padim", ConformalPostProcessor(ALPHA), visualizer=True)
    engine(tmp_path).train(model, datamodule=data(few, eval_batch_size=5))
    assert len(list(tmp_path.glob("Padim/*/v0/images/**/*.png"))) == 16


def test_a_model_without_maps(few, tmp_path):
    model, module, runner = fitted(few, tmp_path, ConformalPostProcessor(ALPHA), "dfkde")
    (batch,) = runner.predict(model, datamodule=module, ckpt_path=runner.best_model_path)
    scores = (raw(model, x)[1] for x in (module.val_dataloader(), module.test_dataloader()))
    assert torch.equal(batch.pred_label, p_values(*scores) <= ALPHA)
    assert batch.pred_mask is None and batch.p_value_map is None


@pytest.mark.parametrize("mode", ["from_test", "synthetic"])
def test_only_normal_images_calibrate(few, tmp_path, mode):
    model, module, _ = fitted(
        few, tmp_path, ConformalPostProcessor(0.2), val_split_mode=mode, eval_batch_size=1
    )
    labels, scores, _ = raw(model, module.val_dataloader())
    found = model.post_processor.calibration.images.calibration_scores
    assert labels.any() and torch.equal(found, scores[~labels].sort().values)


def test_says_how_many_more_images_alpha_needs(few, tmp_path):
    with pytest.warns(ConformalWarning, match="needs 99 .* there are 11: add 88 more"):
        model, module, runner = fitted(few, tmp_path, ConformalPostProcessor(0.01))
    with pytest.warns(ConformalWarning, match="add 88 more"):
        (batch,) = runner.predict(model, datamodule=module)
    assert not batch.pred_label.any() and not batch.pred_mask.any()
    assert batch.anomaly_map.max() <= 0.5 and len(batch.pred_score.unique()) == 16


def test_warns_when_the_validation_images_are_the_test_images(few, tmp_path):
    with pytest.warns(ConformalWarning, match="makes the validation images the test images"):
        fitted(few, tmp_path, ConformalPostProcessor(ALPHA), val_split_mode="same_as_test")


def test_warns_when_another_split_tests_on_calibration_images(few, tmp_path):
    *_, runner = fitted(few, tmp_path, ConformalPostProcessor(0.2), val_split_mode="from_test")
    model, module = build("padim", ConformalPostProcessor()), data(few, val_split_mode="none")
    with pytest.warns(ConformalWarning, match="test images were also validation images"):
        engine(tmp_path).test(model, datamodule=module, ckpt_path=runner.best_model_path)


def test_warns_when_training_images_calibrate(few, tmp_path):
    module = data(few)
    module.setup()
    loaders = module.train_dataloader(), module.train_dataloader()
    with pytest.warns(ConformalWarning, match="11 of the normal validation images are also train"):
        engine(tmp_path).fit(build("padim", ConformalPostProcessor(ALPHA)), *loaders)


def test_warns_when_training_went_on_after_the_last_validation(few, tmp_path):
    trainer = {"max_epochs": 3, "check_val_every_n_epoch": 2}
    with pytest.warns(ConformalWarning, match="trained further"):
        model, module, runner = fitted(few, tmp_path, ConformalPostProcessor(ALPHA), "fre", trainer)
    with pytest.warns(ConformalWarning, match="trained further"):
        runner.predict(model, datamodule=module)
    runner.validate(model, datamodule=module)
    runner.predict(model, datamodule=module)


def test_warns_where_an_export_would_shrink_images_in_another_way(few, tmp_path):
    def both_ways(antialias):
        shrink = PreProcessor(Resize((24, 24), antialias=antialias))
        model, module = (
            build("padim", ConformalPostProcessor(ALPHA), pre_processor=shrink),
            data(few),
        )
        runner = engine(tmp_path)
        runner.fit(model, datamodule=module)
        (batch,) = runner.predict(model, datamodule=module)
        images = torch.stack([read_image(path, as_tensor=True) for path in batch.image_path])
        return batch.pred_score, model.eval()(images).pred_score

    torch.testing.assert_close(*both_ways(False))
    with pytest.warns(ConformalWarning, match="shrunk with antialiasing"):
        assert not torch.allclose(*both_ways(True), atol=0.01)


def test_training_resumes_from_a_checkpoint(few, tmp_path):
    _, module, runner = fitted(few, tmp_path, ConformalPostProcessor(ALPHA), "fre")
    model = build("fre", ConformalPostProcessor())
    engine(tmp_path, max_epochs=3).fit(model, datamodule=module, ckpt_path=runner.best_model_path)
    found = model.post_processor.calibration.images.calibration_scores
    assert torch.equal(found, raw(model, module.val_dataloader())[1].sort().values)
    assert model.post_processor.alpha == ALPHA


def test_warns_when_there_is_no_validation(few, tmp_path):
    with pytest.warns(ConformalWarning, match="ended with no normal validation image"):
        fitted(few, tmp_path, ConformalPostProcessor(), trainer={"limit_val_batches": 0})


def test_a_failed_validation_keeps_the_calibration(few, tmp_path):
    model, _, runner = fitted(few, tmp_path, ConformalPostProcessor(ALPHA))

    def validate(image, labels):
        batches = [ImageBatch(image=image, gt_label=labels)]
        runner.validate(model, DataLoader(batches, batch_size=None, collate_fn=lambda x: x))

    image, normal = torch.rand(2, 3, *SIZE), torch.tensor([0, 0])
    with pytest.warns(ConformalWarning, match="No validation image is normal.* needs 9"):
        validate(image, 1 - normal)
    with pytest.raises(ValueError, match="must have gt_label"):
        validate(image, None)
    with pytest.raises(ValueError, match="anomaly_map has .* NaN"):
        validate(image * math.nan, normal)
    assert model.post_processor.n_images == 11


def test_half_precision_and_bad_use(few, tmp_path):
    model, module, _ = fitted(few, tmp_path, ConformalPostProcessor(ALPHA))
    post = model.post_processor
    _, scores, maps = raw(model, module.test_dataloader())
    expected = post(InferenceBatch(scores, anomaly_map=maps))
    # PaDiM's score is the largest pixel, which also stands in for a missing score.
    torch.testing.assert_close(post.half()(InferenceBatch(anomaly_map=maps)), expected)
    with pytest.raises(ValueError, match=r"shape \(B, 64, 64\)"):
        post(InferenceBatch(anomaly_map=maps[:, :32]))
    with pytest.raises(ValueError, match="got neither"):
        post(InferenceBatch())
    post.pixel_sensitivity = 0.7
    with pytest.raises(ValueError, match="from alpha alone"):
        post(InferenceBatch(scores))
    with pytest.raises(ValueError, match="alpha must be in"):
        ConformalPostProcessor(5)
    with pytest.raises(TypeError, match="tolerated must be an integer"):
        ConformalPostProcessor(tolerated=0.01)


def test_a_configuration_file(tmp_path):
    post = {"class_path": "torchcad.anomalib.ConformalPostProcessor", "init_args": {"alpha": 0.2}}
    arguments = {"pre_trained": False, "post_processor": post}
    path = tmp_path / "model.yaml"
    path.write_text(
        json.dumps({"model": {"class_path": "anomalib.models.Padim", "init_args": arguments}})
    )
    assert Padim.from_config(path).post_processor.alpha == 0.2


def test_two_processes_count_each_image_once(few, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_python(
        *("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"),
        *(f"--master-port={port}", "-m", "tests.anomalib.two_processes"),
        *(tmp_path, json.dumps(few, default=str)),
        env=os.environ | LOOPBACK,
    )
    for rank in range(2):
        found, expected = torch.load(tmp_path / f"{rank}.pt")
        assert len(found) == 11
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


def test_importing_torchcad_leaves_anomalib_alone():
    assert "anomalib" not in run_python("-c", "import sys, torchcad; print(*sys.modules)").split()


def test_the_example():
    output = run_python("examples/anomalib_patchcore.py")
    flagged, found = map(float, re.findall(r"(?:flagged|found): ([\d.]+)", output))
    assert flagged < 0.04 and found > 0.8
