"""A detector as one module gives the detector's p-values, in every runtime."""

import pytest
import torch
from sklearn.ensemble import IsolationForest
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc

from ..helpers import assert_equal, autoencoder

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def draw(size):
    return torch.randn(size, 4) * torch.tensor([0.1, 1, 10, 100]) + 50


def fitted(model, **setup):
    return tc.ConformalDetector(model, **setup).fit(draw(100))


def scaled():
    module = nn.Sequential(autoencoder(), nn.Dropout())
    return tc.AutoencoderDetector(module, standardize=True, epochs=1)


def with_labels():
    model = tc.TorchDetector(nn.Linear(4, 2), lambda module, batch: module(batch[0]).amax(1))
    loader = DataLoader(TensorDataset(draw(50), torch.zeros(50)), 16)
    return tc.ConformalDetector(model, score_polarity="higher_is_normal").calibrate(loader)


DETECTORS = {
    "scaled": lambda: fitted(scaled()),
    "ensemble": lambda: fitted(scaled(), strategy=tc.CrossValidation(2)),
    "paired": lambda: fitted(scaled(), strategy=tc.CrossValidation(2), aggregation="paired"),
    "reversed score": with_labels,
    "neighbors": lambda: tc.ConformalDetector(tc.NeighborsDetector()).fit(draw(3000)),
    "layer": lambda: fitted(tc.MahalanobisDetector(features=(autoencoder(4, 3), "0"))),
}


def exported(module):
    return torch.export.export(module, (draw(5),), dynamic_shapes=({0: torch.export.Dim("batch")},))


@pytest.mark.parametrize("name", DETECTORS)
def test_eager_compiled_exported_and_in_onnxruntime(name):
    import onnxruntime

    detector = DETECTORS[name]()
    module = detector.as_module().train()
    program = exported(module)
    session = onnxruntime.InferenceSession(
        torch.onnx.export(program, verbose=False).model_proto.SerializeToString()
    )
    torch.compiler.reset()
    runs = [module, torch.compile(module, fullgraph=True, backend="eager"), program.module()]
    runs.append(lambda x: session.run(None, {"x": x.numpy()})[0])
    for batch in (draw(1), draw(60)):
        for run in runs:
            assert_equal(run(batch), detector.compute_p_values(batch))


def test_ties_and_groups_are_held():
    x, groups = torch.cat([torch.rand(60, 1), torch.ones(40, 1)]), torch.arange(100) % 2
    model = tc.TorchDetector(nn.Identity())
    module = tc.ConformalDetector(model).calibrate(x, groups=groups).as_module()
    batch, labels = torch.tensor([[1 + 1e-6], [2], [1]]), torch.tensor([0, 1, 1])
    for run in (module, torch.export.export(module, (batch, labels)).module()):
        assert run(batch, labels).tolist() == [21 / 51, 1 / 51, 21 / 51]


def test_it_is_a_frozen_copy():
    network, batch = autoencoder(), draw(20)
    detector = tc.ConformalDetector(network).calibrate(draw(50))
    module, expected = detector.as_module(), detector.compute_p_values(batch)
    nn.init.zeros_(network[0].weight)
    detector.calibrate(draw(9))
    assert_equal(module(batch), expected)
    assert network.training and network[0].weight.requires_grad
    with pytest.raises(ValueError, match=r"shape \(4,\)"):
        module(batch[:, :3])


def test_other_models_are_told_how_to_export_the_layer():
    with pytest.raises(TypeError, match="IsolationForest.*layer_ beside it.*the negative of"):
        fitted(IsolationForest(n_estimators=2)).as_module()


@pytest.mark.parametrize("make", [scaled, tc.NeighborsDetector, tc.MahalanobisDetector])
def test_autocast_and_half_change_nothing(make):
    detector, x = fitted(make()), draw(200)
    expected = detector.compute_p_values(x)
    with torch.autocast("cpu", torch.bfloat16):
        assert_equal(detector.as_module()(x), expected)
    assert_equal(detector.as_module().half()(x), expected)
