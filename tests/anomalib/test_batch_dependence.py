"""Models whose scores depend on their batch are refused, and the check leaves others alone."""

import json
import random

import numpy as np
import pytest
import torch
from anomalib.data import InferenceBatch

from torchcad import ConformalWarning
from torchcad.anomalib import ConformalPostProcessor

from .models import SIZE, build, data, engine, joined, raw

ALPHA = 0.1
REFUSAL = "depends on the other images in its batch.*eval_batch_size=1"


def test_cflow_is_refused_in_batches(few, tmp_path):
    model, module = build("cflow", ConformalPostProcessor(ALPHA)), data(few, eval_batch_size=4)
    module.setup()
    # The fault itself, without torchcad.
    images = next(iter(module.val_dataloader())).image
    together = model.eval().model(images).anomaly_map
    alone = torch.cat([model.eval().model(image[None]).anomaly_map for image in images])
    assert not torch.allclose(together, alone, rtol=0.01, atol=1e-5)
    with pytest.raises(ValueError, match=REFUSAL):
        engine(tmp_path).validate(model, datamodule=module)
    assert model.post_processor.n_images == 0


def test_cflow_works_one_image_at_a_time(few, tmp_path):
    model, single = build("cflow", ConformalPostProcessor(ALPHA)), data(few, eval_batch_size=1)
    runner = engine(tmp_path, max_epochs=1)
    runner.fit(model, datamodule=single)
    normal, scores = (raw(model, x)[1] for x in (single.val_dataloader(), single.test_dataloader()))
    expected = (1 + (normal >= scores[:, None]).sum(1).double()) / (len(normal) + 1)

    loaded = type(model).load_from_checkpoint(
        runner.best_model_path, post_processor=ConformalPostProcessor(), visualizer=False
    )
    for each in (model, loaded):
        batches = engine(tmp_path).predict(each, datamodule=single)
        torch.testing.assert_close(joined(batches, "p_value"), expected)
        for run in (engine(tmp_path).predict, engine(tmp_path).test):
            with pytest.raises(ValueError, match=REFUSAL):
                run(each, datamodule=data(few, eval_batch_size=2))
        each.eval()(torch.rand(1, 3, *SIZE))
        with pytest.warns(ConformalWarning, match="Pass one image in each call"):
            each(torch.rand(2, 3, *SIZE))


@pytest.mark.parametrize("field", ["pred_score", "anomaly_map"])
def test_scores_and_maps_are_both_checked(few, tmp_path, field):
    def normalise(network, inputs, output):
        if isinstance(output, InferenceBatch):
            return output._replace(**{field: getattr(output, field) / getattr(output, field).max()})
        return output

    model = build("padim", ConformalPostProcessor(ALPHA))
    model.model.register_forward_hook(normalise)
    with pytest.raises(ValueError, match=REFUSAL):
        engine(tmp_path).fit(model, datamodule=data(few))


def test_a_step_that_scores_each_image_alone_is_accepted(few, tmp_path):
    def validation_step(batch):
        maps = torch.cat([model.model(image[None]).anomaly_map for image in batch.image])
        return batch.update(anomaly_map=maps, pred_score=maps.amax((1, 2)))

    model = build("cflow", ConformalPostProcessor(ALPHA))
    model.validation_step = validation_step
    engine(tmp_path).validate(model, datamodule=data(few))
    assert model.post_processor.n_images == 11


def test_a_network_that_takes_other_inputs_is_accepted(few, tmp_path):
    class TwoInputs(torch.nn.Module):
        def forward(self, image, background):
            return (image - background).abs().mean(1)

    model = build("cflow", ConformalPostProcessor(ALPHA))
    model.model = TwoInputs()
    model.validation_step = lambda batch: batch.update(anomaly_map=model.model(batch.image, 0))
    engine(tmp_path).validate(model, datamodule=data(few))
    assert model.post_processor.n_images == 11


@pytest.mark.parametrize(
    ("name", "precision"),
    [("patchcore", "32-true"), ("patchcore", "bf16-mixed"), ("fastflow", "32-true")],
)
def test_training_ends_as_with_anomalibs_own_post_processor(few, tmp_path, name, precision):
    def train(post_processor):
        calls = []

        def draw(network, inputs):
            calls.append((torch.rand(1), np.random.rand(), random.random()))

        model = build(name, post_processor)
        model.model.register_forward_pre_hook(draw)
        engine(tmp_path, precision=precision).fit(model, datamodule=data(few))
        modes = [part.training for part in model.model.modules()]
        next_draws = torch.rand(1), np.random.rand(), random.random()
        return len(calls), model.model.state_dict(), (modes, next_draws)

    n_calls, weights, rest = train(ConformalPostProcessor(ALPHA))
    expected_calls, expected_weights, expected_rest = train(True)
    assert n_calls > expected_calls + 4  # the check did run
    torch.testing.assert_close(weights, expected_weights, rtol=0, atol=0)
    assert rest == expected_rest


def test_a_checkpoint_of_0_2_loads(few, tmp_path):
    model, module = build("padim", ConformalPostProcessor(ALPHA)), data(few)
    runner = engine(tmp_path)
    runner.fit(model, datamodule=module)
    state = model.state_dict()
    settings = {"alpha": ALPHA, "export_differs": False, "is_outdated": False, "version": 1}
    encoded = torch.tensor(list(json.dumps(settings).encode()), dtype=torch.uint8)
    loaded = build("padim", ConformalPostProcessor())
    loaded.load_state_dict(state | {"post_processor.calibration.settings": encoded})
    found, expected = (engine(tmp_path).predict(x, datamodule=module) for x in (loaded, model))
    assert torch.equal(joined(found, "p_value"), joined(expected, "p_value"))
