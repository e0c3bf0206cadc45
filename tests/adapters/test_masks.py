"""An attention mask reaches the network, or the user is told that it does not."""

import numpy as np
import pytest
import torch
from sklearn.ensemble import IsolationForest
from torch import nn
from torch.utils.data import DataLoader

import torchcad as tc

from .test_features import mean_distances


class Encoder(nn.Module):
    """Mixes the tokens that the mask keeps."""

    def __init__(self):
        super().__init__()
        self.words, self.last = nn.Embedding(50, 3), nn.Tanh()

    def forward(self, input_ids, attention_mask=None):
        tokens = self.words(input_ids)
        kept = tokens if attention_mask is None else tokens * attention_mask[..., None]
        return self.last(tokens + kept.sum(1, keepdim=True) / 8)


def padded(n, width):
    mask = torch.arange(width) < torch.randint(4, 7, (n, 1))
    ids = torch.randint(1, 50, (n, width)) * mask
    return {"input_ids": ids, "attention_mask": mask.long(), "labels": torch.zeros(n)}


@torch.no_grad()
def embedded_alone(encoder, batch):
    return torch.cat([encoder(ids[ids > 0][None]).mean(1) for ids in batch["input_ids"]])


@pytest.mark.parametrize("layer", [None, "last"])
@pytest.mark.parametrize("is_labelled_pair", [False, True])
def test_padding_does_not_reach_the_embedding(layer, is_labelled_pair):
    encoder, x, test = Encoder(), padded(40, 6), padded(9, 11)
    expected = mean_distances(embedded_alone(encoder, x), embedded_alone(encoder, test), 5)
    features = (encoder, layer) if layer else encoder
    model = tc.NeighborsDetector(standardize=False, features=features).fit(x)
    detector = tc.ConformalDetector(model).calibrate(padded(40, 7))
    batch = DataLoader([(test, test["labels"])], None) if is_labelled_pair else test
    np.testing.assert_allclose(detector.score_samples(batch), expected, rtol=1e-4)
    torch.testing.assert_close(
        detector.as_module()(test), detector.compute_p_values(test), check_dtype=False
    )


def test_scores_with_a_mask_share_one_pass():
    def score(module, batch):
        mask = batch["attention_mask"]
        return module(attention_mask=mask, input_ids=batch["input_ids"])[:, 0, 0]

    encoder, calls, test = Encoder(), [], padded(9, 11)
    candidates = {
        "layer": tc.NeighborsDetector(features=(encoder, "last")),
        "output": tc.MahalanobisDetector(features=encoder),
        "own": tc.TorchDetector(encoder, score),
    }
    best = tc.BestOf(candidates, seed=0).fit(padded(80, 6))
    encoder.register_forward_hook(lambda *_: calls.append(1))
    best.select(test)
    assert len(calls) == 1


@pytest.mark.parametrize(
    "model", [tc.NeighborsDetector(), IsolationForest(), tc.AutoencoderDetector(nn.Linear(6, 6))]
)
def test_a_model_that_gets_no_mask_warns(model):
    with pytest.warns(tc.ConformalWarning, match="reads the padding as data"):
        tc.ConformalDetector(model).fit(padded(40, 6))


def test_a_bare_module_warns_only_of_real_padding():
    module = nn.Sequential(nn.EmbeddingBag(50, 1))
    tc.ConformalDetector(module).calibrate(padded(40, 4))
    with pytest.warns(tc.ConformalWarning, match="reads the padding as data"):
        tc.ConformalDetector(module).calibrate(padded(40, 6))


def test_a_calibration_without_a_mask_refuses_padding():
    model = tc.NeighborsDetector(features=Encoder())
    detector = tc.ConformalDetector(model).fit(torch.randint(1, 50, (40, 6)))
    with pytest.raises(ValueError, match="Calibrate on batches that have a mask"):
        detector.compute_p_values(padded(9, 6))
