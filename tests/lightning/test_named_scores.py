"""The callback with several named scores."""

import pytest
import torch

import torchcad as tc
from torchcad import functional as F
from torchcad.lightning import ConformalCallback

from ..helpers import assert_equal
from ..lightning_models import CALIBRATION, TEST, Model, loader, trainer
from .marks import QUIET

pytestmark = QUIET
BATCH = TEST + 9 * (torch.arange(len(TEST)) % 3 == 0)[:, None] * torch.tensor([0, 1, 0, 0])


def error_in(column):
    return lambda module, batch: (module(batch[0]) - batch[0])[:, column].abs()


SCORES = {"first": error_in(0), "second": error_in(1)}


def test_it_selects_with_the_best_and_its_file_loads(tmp_path):
    model, callback = Model(), ConformalCallback(loader(CALIBRATION), score=SCORES, alpha=0.2)
    trainer(tmp_path, callback).predict(model, loader(BATCH))
    with torch.no_grad():
        own, scores = (SCORES["second"](model.eval(), [x]) for x in (CALIBRATION, BATCH))
    result, expected = callback.result, F.select(own, scores, 0.2)
    assert result.chosen == "second" and result.counts["second"] == expected.sum()
    assert result.selected[::3].all()

    restored = ConformalCallback(score=SCORES, alpha=0.2)
    trainer(tmp_path, restored).predict(Model(), loader(BATCH), ckpt_path=callback.checkpoint_path)
    loaded = tc.load(callback.checkpoint_path, module=Model(), score=SCORES)
    for found in (restored.result, *(x.detect(BATCH, 0.2) for x in (callback.detector, loaded))):
        assert found.counts == result.counts
        assert_equal(found.p_values, result.p_values)

    calls = []
    model.register_forward_hook(lambda *_: calls.append(1))
    callback.detector.select(BATCH, 0.2)
    assert len(calls) == 1
    next(model.parameters()).data = torch.zeros_like(next(model.parameters()))
    with pytest.raises(RuntimeError, match="Recalibrate"):
        callback.detector.select(BATCH)


def test_bad_scores(tmp_path):
    with pytest.raises(TypeError, match="dict from names to functions"):
        ConformalCallback(score={"first": 1})
    with pytest.raises(ValueError, match="classical p-values"):
        ConformalCallback(score=SCORES, estimation=tc.Probabilistic())
    scores = SCORES | {"centred": lambda _, batch: batch[0][:, 0] - batch[0][:, 0].mean()}
    with pytest.raises(ValueError, match="candidate 'centred' failed.*rest of the batch"):
        trainer(tmp_path, ConformalCallback(loader(CALIBRATION), score=scores)).predict(
            Model(), loader(TEST)
        )
