"""Ties that rounding has broken are restored, and nothing else is lowered."""

import numpy as np
import pytest
import torch
from torch import nn

import torchcad as tc

pytestmark = pytest.mark.filterwarnings("ignore::torchcad.ConformalWarning")
SENTINELS = [2**31 - 1, -1e15, 99999999.9]


class FirstColumn:
    def fit(self, x):
        return self

    def decision_function(self, x):
        return x[:, 0].astype(float)


class HigherInSmallBatches(nn.Module):
    def __init__(self, error):
        super().__init__()
        self.error = error

    def forward(self, x):
        return x[:, 0] * (1 + self.error * (len(x) < 20))


def calibrated(scores, **options):
    return tc.ConformalDetector(FirstColumn()).calibrate(scores[:, None], **options)


def just_above(value):
    return np.array([np.nextafter(value, np.inf)])


def share_from(scores, value):
    """The p-value by its definition."""
    return pytest.approx((1 + int((scores >= value).sum())) / (len(scores) + 1))


@pytest.mark.parametrize(("copies", "n_above"), [(2, 0), (2, 300), (5, 900), (60, 10_000)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_repeat_matters_beside_the_count_above_it(copies, n_above, dtype, rng):
    scores = np.sort(rng.normal(size=30_000)).astype(dtype)
    value = scores[-1 - n_above]
    scores[-copies - n_above : len(scores) - n_above] = value
    assert calibrated(scores).compute_p_value(just_above(value)) == share_from(scores, value)


def test_the_count_above_is_that_of_the_group(rng):
    low = np.r_[rng.random(1000), 2, 2, 2]
    scores, groups = np.r_[low, 5 + rng.random(20_000)], np.repeat([0, 1], [len(low), 20_000])
    detector = calibrated(scores, groups=groups)
    assert detector.compute_p_value(just_above(2.0), group=0) == share_from(low, 2)
    assert detector.compute_p_value([2.01], group=0) == share_from(low, 2.01)


@pytest.mark.parametrize("error", [2e-7, 1e-3])
def test_copies_that_a_last_small_batch_has_split(error):
    x = torch.cat([torch.rand(960, 1), torch.full((43, 1), 2.0)])
    detector = tc.ConformalDetector(HigherInSmallBatches(error), batch_size=100).calibrate(x)
    assert detector.compute_p_value(x[-1]) == share_from(x, 2)
    assert detector.compute_p_value([2.1]) == share_from(x, 2.1)


def test_a_small_repeat_does_not_swallow_the_tail_above_it(rng):
    scores = np.r_[rng.random(2000), 2, 2, 2 + np.arange(1, 101) * 1e-6].astype("f4")
    assert calibrated(scores).compute_p_value(scores[-1:]) == share_from(scores, scores[-1])


@pytest.mark.parametrize("sentinel", [*SENTINELS, np.inf])
def test_a_huge_calibration_score_does_not_widen_the_reach(sentinel, rng):
    scores = np.r_[1e6 + rng.poisson(3, 2000).clip(max=6), sentinel].astype("f4")
    assert calibrated(scores).compute_p_value([1e6 + 7]) == share_from(scores, 1e6 + 7)


def test_one_row_on_a_discontinuity_is_not_rounding():
    class Jumpy(nn.Module):
        def forward(self, x):
            return x[:, 0] + 50 * (x[:, 0] == 0.5) * (len(x) == 1)

    x = torch.tensor([0.5] + [1.0] * 19)[:, None]
    assert tc.ConformalDetector(Jumpy()).calibrate(x).compute_p_value([2.0]) == share_from(x, 2)


def test_float64_rows_keep_their_digits_and_float32_rows_may_come_unrounded(rng):
    scores = np.r_[rng.random(500) / 2, [0.7] * 20]  # float32 rounds 0.7 down
    assert calibrated(scores).compute_p_value([0.7 + 1e-9]) == share_from(scores, 0.71)
    assert calibrated(scores.astype("f4")).compute_p_value([0.7]) == share_from(scores, 0.7)


def counts_with(fault, size, rng):
    x = rng.poisson(3, (2000, 3)).astype(float)
    if fault == "cell":
        x[0, 0] = size
    elif fault == "row":
        x[0] = size
    elif fault == "constant column":
        x[:, 0] = size
    else:
        x[:, : 1 if fault == "wide column" else 2] = size * rng.integers(3, size=(2000, 1))
    return x


@pytest.mark.parametrize("fault", ["cell", "row", "constant column", "wide column", "two wide"])
@pytest.mark.parametrize("size", SENTINELS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("standardize", [False, True])
def test_huge_values_erase_no_anomaly(fault, size, dtype, standardize, rng):
    x = counts_with(fault, size, rng).astype(dtype)
    model = tc.NeighborsDetector(1, standardize=standardize).fit(x[:1000])
    detector = tc.ConformalDetector(model).calibrate(x[1000:])
    anomaly = x[-1:] + np.array([0, 0, 60], dtype)
    assert detector.score_samples(anomaly) == model.decision_function(anomaly) > 0


@pytest.mark.parametrize("kind", [tc.NeighborsDetector, tc.MahalanobisDetector])
@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("fitted_as", ["f4", "f8"])
@pytest.mark.parametrize(("calibrated_as", "served_as"), [("f4", "f8"), ("f8", "f4")])
def test_a_rare_row_in_another_dtype(kind, offset, fitted_as, calibrated_as, served_as, rng):
    model = kind().fit((offset + rng.normal(size=(300, 8))).astype(fitted_as))
    for row in offset + 6 + rng.normal(size=(8, 8)):
        x = np.r_[offset + rng.normal(size=(1996, 8)), [row] * 3].astype(calibrated_as)
        detector = tc.ConformalDetector(model).calibrate(x)
        batch = np.array([row, row + 0.1], served_as)
        for found in (detector.compute_p_values(batch), detector.as_module()(torch.tensor(batch))):
            assert found.tolist() == [4 / 2000, 1 / 2000]


def test_readings_far_from_zero_beside_a_sparse_narrow_column(rng):
    pressure, rain = 1020 + rng.integers(50, size=4000) / 10, 0.02 * (rng.random(4000) < 0.02)
    x = np.c_[pressure, rain]
    model = tc.NeighborsDetector(1, standardize=False).fit(x[:2000])
    detector, dry = tc.ConformalDetector(model).calibrate(x[2000:]), x[rain == 0]
    assert (detector.compute_p_values(dry.astype("f4")) == 1).all()
    assert detector.compute_p_values(dry + np.array([0, 0.01])).max() < 0.02


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_in_onnxruntime(dtype):
    import onnxruntime

    x = torch.cat([torch.rand(992), torch.tensor([1.1] * 4 + [2.2] * 3, dtype=torch.float64)])
    model = tc.NeighborsDetector(1, standardize=False).fit(torch.zeros(1, 1))
    module = tc.ConformalDetector(model).calibrate(x[:, None].to(dtype)).as_module()
    batch = torch.tensor([[1.100001], [1.11], [2.200001], [2.21]])
    graph = torch.onnx.export(torch.export.export(module, (batch,)), verbose=False).model_proto
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    assert session.run(None, {"x": batch.numpy()})[0].tolist() == [0.008, 0.004, 0.004, 0.001]


def test_each_fold_of_a_paired_score(rng):
    x = np.r_[rng.normal(size=(5000, 2)), [[9.3, 9.7]] * 12].astype("f4")
    detector = tc.ConformalDetector(
        tc.MahalanobisDetector(), tc.CrossValidation(2), aggregation="paired", seed=0
    ).fit(x)
    assert detector.compute_p_value(x[-1] + np.float32(1e-5)) == pytest.approx(13 / 5013)
    assert detector.compute_p_value(x[-1] + 0.1) == pytest.approx(1 / 5013)
