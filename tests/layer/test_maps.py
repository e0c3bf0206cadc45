"""ConformalMap, and the error map that feeds it."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from torch import nn

from torchcad import (
    ConformalDetector,
    ConformalLayer,
    ConformalMap,
    ConformalWarning,
    ReconstructionError,
)

from ..helpers import assert_at_most, assert_equal

DTYPES = [torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.uint8]


def by_definition(normal_maps, anomaly_maps, tolerated):
    kept = [sorted(x.flatten().tolist(), reverse=True)[tolerated] for x in normal_maps]
    pixels = anomaly_maps.flatten().tolist()
    p_values = [(1 + sum(c >= t for c in kept)) / (len(kept) + 1) for t in pixels]
    return torch.tensor(p_values, dtype=torch.float64).view(anomaly_maps.shape)


def assert_close(found, expected):
    torch.testing.assert_close(found.cpu(), expected.cpu(), check_dtype=False, equal_nan=True)


def calibrated(tolerated=2, **options):
    return ConformalMap(tolerated, **options).calibrate(torch.randn(39, 4, 5))


@pytest.mark.parametrize("shape", [(4, 5), (1, 4, 5), (2, 3, 4), (12,)])
@pytest.mark.parametrize("tolerated", [0, 1, 11])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.filterwarnings("ignore:.*share the highest score")
def test_follows_the_definition(shape, tolerated, ties, device):
    normal, test = torch.randn(19, *shape), 2 * torch.randn(30, *shape)
    if ties:
        normal, test = normal.round(), test.round()
    test.view(30, -1)[0, :2] = normal.view(19, -1)[0, :2] = torch.tensor([math.inf, -math.inf])
    expected = by_definition(normal, test, tolerated)
    maps, test = ConformalMap(tolerated).calibrate(normal.to(device)), test.to(device)
    assert_close(maps(test), expected)
    for alpha in (0.05, 0.15, 0.33, 0.95, 1 - 1e-15):
        assert_equal(maps.mask(test, alpha), expected <= alpha)
        assert_equal(test > maps.threshold(alpha), expected <= alpha)
    assert_close(maps.image_p_values(test), expected.flatten(1).sort().values[:, tolerated])


@pytest.mark.parametrize("tolerated", [0, 3])
@pytest.mark.parametrize("dependence", ["none", "smooth", "whole image"])
@pytest.mark.filterwarnings("ignore:100% of the batch")
def test_error_rate_and_power(tolerated, dependence):
    def draw(count):
        noise = torch.randn(count, 1, 12, 12)
        if dependence == "smooth":
            return 5 * nn.functional.avg_pool2d(noise, 5, 1)
        return noise + (dependence == "whole image") * torch.randn(count, 1, 1, 1)

    errors, found = [], []
    for _ in range(300):
        maps, normal = ConformalMap(tolerated).calibrate(draw(29)), draw(20)
        errors.append((maps.mask(normal, 0.1).flatten(1).sum(1) > tolerated).double().mean())
        found.append(maps.mask(normal + 7, 0.1).double().mean())
    # Without ties the rate is exactly 3 / 30.
    assert_at_most(torch.stack(errors), 0.1)
    assert_at_most(-torch.stack(errors), -0.1)
    assert torch.stack(found).mean() > 0.9


@pytest.mark.parametrize("calibration_dtype", DTYPES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_mix_of_dtypes_compares_exactly(calibration_dtype, dtype):
    normal = (100 + 5 * torch.rand(19, 2, 2, dtype=torch.float64)).to(calibration_dtype)
    test = normal.to(dtype)
    maps, expected = ConformalMap(1).calibrate(normal), by_definition(normal, test, 1)
    assert_close(maps(test), expected)
    for rank in range(1, 20):
        assert_equal(maps.mask(test, rank / 20), expected <= rank / 20)


def test_batches_and_merges_equal_the_whole():
    parts = [torch.randn(0, 4, 5), torch.randn(7, 4, 5).half(), torch.randn(9, 1, 4, 5).double()]
    whole = ConformalMap(2).calibrate(torch.cat([x.double().view(-1, 4, 5) for x in parts]))
    updated, merged = ConformalMap(2), ConformalMap(2)
    for part in parts:
        updated.update(part)
        merged.merge(ConformalMap(2).update(part))
    for maps in (updated, merged):
        assert_equal(maps.calibration_scores, whole.calibration_scores)
    assert updated.calibrate(torch.randn(3, 8, 8)).n_images == 3


def test_keeps_one_number_an_image():
    maps = ConformalMap(5).calibrate(torch.randn(20, 64, 64, requires_grad=True))
    assert sum(x.untyped_storage().nbytes() for x in maps.buffers()) == 20 * 4
    assert not maps.calibration_scores.requires_grad


def test_results_have_the_inputs_shape_and_container():
    maps, test = calibrated(), 2 * torch.randn(3, 4, 5)
    assert_equal(maps(test[:, None]), maps(test)[:, None])
    for call in (maps, maps.mask, maps.image_p_values):
        assert isinstance(call(test.numpy()), np.ndarray)
        assert_equal(call(test.numpy()), call(test))
        assert call(test[:0]).shape == (0, *call(test).shape[1:])


def test_state_survives_casts_copies_and_files():
    maps, test = calibrated(), 2 * torch.randn(9, 4, 5)
    torch.save(maps.state_dict(), file := io.BytesIO())
    state, fresh = torch.load(io.BytesIO(file.getvalue()), weights_only=True), ConformalMap()
    fresh.load_state_dict(state)
    for twin in (fresh, pickle.loads(pickle.dumps(maps)), copy.deepcopy(maps).half()):
        assert_equal(twin.calibration_scores, maps.calibration_scores)
        with torch.autocast("cpu"):
            assert_equal(twin(test), maps(test))
        assert (twin.tolerated, twin.resolution) == (2, (4, 5))
    with pytest.raises(ValueError, match="calibrated for tolerated=2, but .* tolerated=0"):
        ConformalMap(0).load_state_dict(state)


def test_state_from_inference_mode_can_be_written_to():
    with torch.inference_mode():
        maps = calibrated().update(torch.randn(2, 4, 5))
    assert not maps.calibration_scores.is_inference()


@pytest.mark.parametrize(("alpha", "needed"), [(0.01, 99), (0.02, 49), (0.015, 66), (1 / 41, 40)])
def test_says_how_many_more_images_alpha_needs(alpha, needed):
    maps, test = calibrated(), torch.full((1, 4, 5), math.inf)
    with pytest.warns(ConformalWarning, match=f"needs {needed} .* add {needed - 39} more"):
        assert not maps.mask(test, alpha).any() and maps.threshold(alpha) == math.inf
    assert maps.update(torch.randn(needed - 39, 4, 5)).mask(test, alpha).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: x(torch.randn(2, 5, 4)), ValueError, r"\(B, 4, 5\).* got \(2, 5, 4\)"),
        (lambda x: x.mask(torch.randn(4, 5)), ValueError, "batch dimension"),
        (lambda x: x.update(torch.randn(2, 3, 4, 5)), ValueError, "normal_maps must have shape"),
        (lambda x: x.update(torch.full((2, 4, 5), math.nan)), ValueError, "normal_maps has 40 NaN"),
        (lambda x: x.mask(torch.full((1, 4, 5), math.nan)), ValueError, "anomaly_maps has 20 NaN"),
        (lambda x: x.mask(torch.randn(1, 4, 5), 1), ValueError, "alpha must be in"),
        (lambda x: x.calibrate(torch.randn(0, 8, 8)), ValueError, "normal_maps is empty"),
        (lambda x: x.calibrate(torch.randn(8)), ValueError, "use ConformalLayer"),
        (lambda x: x.calibrate(torch.randn(8, 1, 2)), ValueError, "more pixels than tolerated=2"),
        (lambda x: x.merge(calibrated(0)), ValueError, "tolerated=2, got 0"),
        (lambda x: x.merge(ConformalMap(2).calibrate(torch.ones(1, 9))), ValueError, "resolution"),
        (lambda x: x.merge(x), ValueError, "itself"),
        (lambda x: x.merge(torch.ones(1)), TypeError, "must be a ConformalMap"),
        (lambda x: ConformalMap(-1), ValueError, "tolerated must be at least 0"),
        (lambda x: ConformalMap(0.01), TypeError, "tolerated must be an integer"),
        (lambda x: ConformalMap()(torch.randn(1, 4, 5)), RuntimeError, "not calibrated"),
        (lambda x: ConformalMap().threshold(0.1), RuntimeError, "not calibrated"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(call, error, message):
    maps = calibrated()
    before = copy.deepcopy(maps.state_dict())
    with pytest.raises(error, match=message):
        call(maps)
    torch.testing.assert_close(maps.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("tolerated", [0, 2])
def test_an_unchecked_nan_is_no_anomaly(tolerated):
    maps, test = calibrated(tolerated, validate=False), torch.zeros(2, 4, 5)
    test[0, 1, 1] = math.nan
    assert_equal(maps(test).isnan(), test.isnan())
    assert maps.image_p_values(test).isnan().tolist() == [True, False]
    assert not maps.mask(test).any()


class Inspection(nn.Module):
    def __init__(self, dtype):
        super().__init__()
        self.errors = ReconstructionError(nn.ReLU(), "mae", map_dims=2)
        self.maps = ConformalMap(2).calibrate(self.errors(torch.randn(39, 1, 4, 5, dtype=dtype)))

    def forward(self, images):
        errors = self.errors(images)
        return self.maps(errors), self.maps.mask(errors, 0.1), self.maps.image_p_values(errors)


def compiled(model, example, folder):
    return torch.compile(model, fullgraph=True, backend="aot_eager")


def exported(model, example, folder):
    shapes = ({0: torch.export.Dim("batch")},)
    return torch.export.export(model, (example,), dynamic_shapes=shapes).module()


def in_onnxruntime(model, example, folder):
    import onnxruntime

    shapes = ({0: torch.export.Dim("batch")},)
    torch.onnx.export(model, (example,), folder / "model.onnx", dynamic_shapes=shapes, dynamo=True)
    session = onnxruntime.InferenceSession(folder / "model.onnx")
    return lambda images: map(torch.from_numpy, session.run(None, {"images": images.numpy()}))


@pytest.mark.parametrize("capture", [compiled, exported, in_onnxruntime])
@pytest.mark.parametrize("calibration_dtype", [torch.float32, torch.float64])
def test_runs_in_a_graph_at_any_batch_size(capture, calibration_dtype, tmp_path):
    model = Inspection(calibration_dtype).eval()
    graph = capture(model, torch.randn(3, 1, 4, 5), tmp_path)
    for size in (7, 2):
        images = 2 * torch.randn(size, 1, 4, 5)
        for found, expected in zip(graph(images), model(images), strict=True):
            assert_close(found, expected)
    images[0, 0, 0, 0] = math.nan
    p_values, mask, image_p_values = graph(images)
    assert_equal(p_values.isnan(), images[:, 0].isnan())
    assert not mask[0, 0, 0] and image_p_values.isnan().tolist() == [True, False]


@pytest.mark.parametrize(
    ("shape", "map_dims", "averaged"),
    [
        ((2, 3, 4, 5), 2, (1,)),
        ((2, 4, 5), 2, ()),
        ((2, 3, 4, 5, 6), 3, (1,)),
        ((2, 3, 4, 5), 1, (1, 2)),
    ],
)
def test_the_error_map_averages_over_channels(shape, map_dims, averaged):
    images = torch.randn(shape)
    expected = (np.minimum(images.numpy(), 0) ** 2).mean(averaged)
    errors = ReconstructionError(nn.ReLU(), map_dims=map_dims)
    assert_close(errors(images), torch.from_numpy(expected))
    assert errors(images[:0]).shape == (0, *expected.shape[1:])


def test_the_error_map_is_refused_where_it_cannot_be():
    errors = ReconstructionError(nn.ReLU(), map_dims=2)
    with pytest.raises(ValueError, match=r"map_dims=2 needs .* got shape \(3, 8\)"):
        errors(torch.randn(3, 8))
    with pytest.raises(ValueError, match="map_dims must be at least 0"):
        ReconstructionError(nn.ReLU(), map_dims=-1)
    with pytest.raises(ValueError, match="one score a sample"):
        ConformalDetector(errors).calibrate(torch.randn(30, 1, 4, 5))


@pytest.mark.parametrize("shape", [(4, 6), (3, 5), (1, 4, 5), (20,)])
@pytest.mark.parametrize("convert", [torch.Tensor.clone, torch.Tensor.numpy, torch.Tensor.tolist])
def test_maps_of_several_sizes_are_refused(shape, convert):
    maps, mixed = calibrated(), [convert(torch.randn(x)) for x in ((4, 5), (4, 5), shape)]
    before, objects = maps.calibration_scores.clone(), np.empty(3, dtype=object)
    for position, entry in enumerate(mixed):
        objects[position] = entry
    for several in (mixed, tuple(mixed), objects):
        for call in (maps.calibrate, maps.update, maps, maps.mask, maps.image_p_values):
            with pytest.raises(ValueError, match=r"one size.* \(4, 5\) and map 2 has"):
                call(several)
    assert_equal(maps.calibration_scores, before)
    with pytest.raises(TypeError, match="evenly nested"):
        ConformalLayer().calibrate(mixed)


def test_several_batches_at_once_are_refused():
    batches = [torch.rand(32, 8, 8) for _ in range(4)]
    for several in (batches, iter(batches), torch.utils.data.DataLoader(batches[0], 4)):
        with pytest.raises(TypeError, match="update"):
            ConformalMap().calibrate(several)
