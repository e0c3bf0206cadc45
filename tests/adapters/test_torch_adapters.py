import copy
from collections import namedtuple
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchcad import (
    AnomalyDetector,
    AutoencoderDetector,
    ConformalDetector,
    ConformalWarning,
    ReconstructionError,
    Split,
    TorchDetector,
)

from ..helpers import FirstFeature, assert_equal, autoencoder


class Apply(nn.Module):
    def __init__(self, function, inner=None):
        super().__init__()
        self.function, self.inner = function, inner or nn.Identity()

    def forward(self, x):
        return self.function(self.inner(x))


def scores_of(model, x, **options):
    return ConformalDetector(model, **options).calibrate(x).score_samples(x)


Prediction = namedtuple("Prediction", ["anomaly_map", "pred_score"])


@pytest.mark.parametrize(
    ("function", "shape", "expected"),
    [
        (lambda x: x / 2, (3, 4, 4), lambda x: (x / 2).square().mean((1, 2, 3))),
        (lambda x: (x / 2, x[:, 0], None), (5, 2), lambda x: (x / 2).square().mean((1, 2))),
        (lambda x: {"z": x, "reconstruction": 0 * x}, (4,), lambda x: x.square().mean(1)),
        (lambda x: x.mul_(0), (4,), lambda x: x.square().mean(1)),
        (lambda x: x[:, :1], (4,), lambda x: x[:, 0]),
        (lambda x: x[:, :1].squeeze(), (4,), lambda x: x[:, 0]),
        (lambda x: Prediction(x, x[:, 1]), (4,), lambda x: x[:, 1]),
        (lambda x: {"pred_score": x[:, 1:2]}, (4,), lambda x: x[:, 1]),
    ],
)
def test_bare_module_outputs(device, function, shape, expected):
    x = torch.randn(21, *shape, device=device)
    original = x.clone()
    torch.testing.assert_close(scores_of(Apply(function), x, batch_size=10), expected(original))
    assert torch.equal(x, original)


@pytest.mark.parametrize(
    ("model", "features", "message"),
    [
        (nn.Linear(4, 2), 4, "neither.*ReconstructionError"),
        (nn.Linear(1, 1), 1, "both.*TorchDetector"),
        (ReconstructionError(nn.Linear(4, 1)), 4, "input's shape"),
        (ReconstructionError(nn.Identity(), nn.MSELoss()), 4, "batch dimension"),
        (TorchDetector(autoencoder()), 4, "one score a sample"),
        (TorchDetector(autoencoder(), lambda m, x: m(x).mean()), 4, "one score a sample"),
        (AutoencoderDetector(autoencoder(), standardize=True), 4, "not fitted"),
    ],
)
def test_unusable_models(model, features, message):
    with pytest.raises(ValueError, match=message):
        ConformalDetector(model).calibrate(torch.randn(20, features))


def test_errors_are_reduced_in_float32():
    x = torch.full((4, 10), 1000.0)
    zero = nn.Linear(10, 10, bias=False).half()
    nn.init.zeros_(zero.weight)
    assert scores_of(zero, x).tolist() == [1e6] * 4  # which overflows float16
    assert ReconstructionError(zero, "mae")(x).tolist() == [1e3] * 4
    assert ReconstructionError(zero, nn.L1Loss(reduction="none"))(x).tolist() == [1e3] * 4


def test_scoring_is_frozen_and_restores_each_mode(device):
    seen = []
    watch = Apply(lambda x: seen.append((watch.training, torch.is_grad_enabled(), len(x))) or x)
    model = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(), nn.Dropout().eval(), watch).to(device)
    before, modes = copy.deepcopy(model.state_dict()), [x.training for x in model.modules()]
    detector = ConformalDetector(model).calibrate(torch.randn(100_000, 4) + 3)
    with pytest.raises(ValueError, match="NaN"):
        detector.select(torch.full((2, 4), torch.nan))
    assert [x.training for x in model.modules()] == modes
    torch.testing.assert_close(model.state_dict(), before)
    assert not any(training or grad for training, grad, _ in seen)
    assert device.type != "cpu" or max(rows for *_, rows in seen) < 100_000


@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: DataLoader(TensorDataset(x), 64)])
def test_batches_halve_when_memory_runs_out(wrap):
    failures = []

    def score(x, most=5):
        if len(x) > most:
            failures.append(len(x))
            raise torch.OutOfMemoryError("CUDA out of memory")
        return x[:, 0]

    x = torch.randn(300, 4)
    detector = ConformalDetector(Apply(score)).calibrate(wrap(x))
    failures.clear()
    assert_equal(detector.score_samples(wrap(x)), x[:, 0])
    assert len(failures) <= 7
    with pytest.raises(torch.OutOfMemoryError):
        scores_of(Apply(lambda x: score(x, 0)), x)


def test_score_gets_the_whole_batch_and_tokens_stay_integers(device):
    @dataclass
    class Batch:
        image: torch.Tensor
        label: torch.Tensor

    x, labels = torch.randint(9, (30, 4)), torch.randint(3, (30,))
    linear, embedding = nn.Linear(4, 3).to(device), nn.Embedding(9, 1).to(device)
    expected = linear(x.float().to(device)).gather(1, labels[:, None].to(device))[:, 0].detach()
    pairs = TorchDetector(linear, lambda m, b: m(b[0]).gather(1, b[1][:, None]))
    torch.testing.assert_close(scores_of(pairs, TensorDataset(x, labels)), expected)
    records = TorchDetector(linear, lambda m, b: m(b.image).gather(1, b.label[:, None]))
    loader = DataLoader(range(30), 8, collate_fn=lambda rows: Batch(x[rows], labels[rows]))
    torch.testing.assert_close(scores_of(records, loader), expected)
    found = scores_of(Apply(lambda e: e.sum(1), embedding), x.byte())
    torch.testing.assert_close(found, embedding.weight.detach().cpu()[x].sum((1, 2)))


def test_a_score_written_for_pairs_serves_a_plain_tensor():
    x = torch.randn(4, 4)  # square, so that batch[0] of the tensor would pass for scores
    detector = ConformalDetector(TorchDetector(nn.Identity(), lambda _, batch: batch[0][..., 1]))
    assert_equal(detector.calibrate(TensorDataset(x, x[:, 0])).score_samples(x), x[:, 1])


def test_sequences_of_varying_length():
    def pad(rows):
        return nn.utils.rnn.pad_sequence(rows, batch_first=True)

    rows = [torch.randn(length, 2) for length in range(1, 41)]
    found = scores_of(Apply(lambda x: x.sum((1, 2))), DataLoader(rows, 8, collate_fn=pad))
    torch.testing.assert_close(found, torch.stack([row.sum() for row in rows]))


@pytest.mark.parametrize("batch_size", [1, 64])
@pytest.mark.parametrize(
    "function",
    [
        lambda s: s / s.max(),
        lambda s: s - s.mean(),
        lambda s: 1000 + s / s.max(),
        lambda s: s / len(s),
        lambda s: s.argsort().argsort(),
        lambda s: s.cumsum(0),
        lambda s: s / s.max() + 0.005 * torch.randn_like(s),
    ],
)
def test_batch_dependent_scores_are_refused(function, batch_size):
    model = Apply(lambda x: function(x.square().sum(1)))
    with pytest.raises(ValueError, match="rest of the batch"):
        ConformalDetector(model).calibrate(DataLoader(torch.randn(100, 4), batch_size))


@pytest.mark.parametrize(
    "function",
    [
        lambda s: s + torch.randn_like(s),
        lambda s: s + torch.empty_like(s).cauchy_(),
        lambda s: s + (torch.rand_like(s) < 0.03),
        lambda s: s * (1 + 1e-3 * (len(s) % 3)),
        lambda s: s * 0,
        lambda s: s.where(s < 4, torch.inf),
    ],
)
def test_noise_and_rounding_pass(function):
    for _ in range(30):
        model = Apply(lambda x: function(x.square().sum(1)))
        assert (
            len(ConformalDetector(model).calibrate(torch.randn(40, 4)).layer_.calibration_scores)
            == 40
        )


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m[0].weight.data[0, 0].add_(1e-6),
        lambda m: m[0].weight.data.neg_(),
        lambda m: m[0].weight.data.copy_(m[0].weight.data.flip(0)),
        lambda m: m(torch.randn(9, 4)),  # moves the batch-norm statistics
        lambda m: m.half(),
        lambda m: m.centre.add_(1),
    ],
)
def test_changed_weights_need_a_new_calibration(change):
    model, x = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)), torch.randn(30, 4)
    model.register_buffer("centre", torch.zeros(4), persistent=False)
    detector = ConformalDetector(model).calibrate(DataLoader(x, 8, shuffle=True))
    model.load_state_dict(copy.deepcopy(model.state_dict()))
    detector.compute_p_values(x)
    change(model)
    with pytest.raises(RuntimeError, match="Recalibrate"):
        detector.compute_p_values(x)
    assert_equal(
        detector.calibrate(x).score_samples(x).sort().values, detector.layer_.calibration_scores
    )


def test_scores_keep_the_autocast_of_their_calibration():
    model, x = autoencoder(), torch.randn(30, 4)
    plain = ConformalDetector(model).calibrate(x)
    with torch.autocast("cpu", torch.bfloat16):
        mixed, inside = ConformalDetector(model).calibrate(x), plain.score_samples(x)
    assert_equal(inside.sort().values, plain.layer_.calibration_scores)
    assert_equal(mixed.score_samples(x).sort().values, mixed.layer_.calibration_scores)
    assert not torch.equal(inside, mixed.score_samples(x))


def test_standardize_learns_from_training_rows_only():
    x = torch.stack([1e9 + torch.arange(40.0).double() ** 2, torch.full((40,), 0.1).double()], 1)
    seen = []
    recorder = TorchDetector(FirstFeature().double(), train=lambda _, data: seen.append(data))
    ConformalDetector(recorder, Split(0.5), seed=3).fit(x)
    zero = Apply(lambda x: 0 * x, nn.Linear(2, 2))
    model = AutoencoderDetector(zero, standardize=True, epochs=0)
    found = ConformalDetector(model, Split(0.5), seed=3).fit(x).score_samples(x)
    rows = seen[0][:, 0]
    expected = ((x[:, 0] - rows.mean()) / rows.std(correction=0)).square() / 2
    torch.testing.assert_close(found, expected.float())


def test_fit_trains_a_copy_even_under_inference_mode(device):
    module = autoencoder(4, 8)
    before, x = copy.deepcopy(module.state_dict()), torch.randn(300, 1) * torch.ones(4) / 3
    with torch.inference_mode():
        detector = ConformalDetector(AutoencoderDetector(module, lr=0.01), device=device).fit(x)
    torch.testing.assert_close(module.state_dict(), before)
    assert detector.score_samples(x).mean() < 0.05 * ReconstructionError(module)(x).mean()
    assert next(detector.models_[0].parameters()).device == device
    with pytest.raises(ValueError, match="train=.*calibrate"):
        ConformalDetector(module).fit(x)


def test_an_adapter_works_on_its_own():
    x = torch.randn(60, 4)
    model = AutoencoderDetector(autoencoder(), standardize=True, epochs=1).fit(x)
    assert isinstance(model, AnomalyDetector)
    x = torch.randn(60, 4)
    assert_equal(scores_of(model, x), model.decision_function(x))
    model.set_params(module=autoencoder(), standardize=False)
    assert_equal(scores_of(model, x), ReconstructionError(model.module)(x).detach())


def test_rounding_does_not_lift_a_recurring_sample_above_its_copies():
    model = Apply(lambda x: x[:, 0] * (1 + 5e-7 * (len(x) == 1)), nn.Linear(1, 1))
    detector = ConformalDetector(model).calibrate(torch.ones(99, 1))
    assert detector.compute_p_value([1.0]) == 1
    nn.init.ones_(model.inner.weight), nn.init.zeros_(model.inner.bias)
    detector.calibrate(torch.tensor([[1.0], [2.0], [3.0]]).repeat(33, 1))
    assert [detector.compute_p_value([x]) for x in (3.0, 3.001, 2.0)] == [0.34, 0.01, 0.67]


@pytest.mark.parametrize("batch_size", [2, 200])
def test_batch_dependence_shows_after_an_idle_start(batch_size):
    x = torch.cat([torch.ones(100, 1), torch.rand(100, 1)])
    with pytest.raises(ValueError, match="rest of the batch"):
        ConformalDetector(Apply(lambda x: x[:, 0] / x.max())).calibrate(DataLoader(x, batch_size))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_exported_and_frozen_graphs():
    model, x = autoencoder().eval(), torch.randn(40, 4)
    shapes = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(model, (x,), dynamic_shapes=shapes).module()
    for graph in (exported, torch.jit.freeze(torch.jit.script(model))):
        torch.testing.assert_close(scores_of(graph, x), (model(x) - x).square().mean(1).detach())


def test_integers_can_be_kept():
    table, x = torch.randn(9), torch.randint(9, (30,))
    assert_equal(
        scores_of(TorchDetector(Apply(lambda x: table[x]), keep_integers=True), x), table[x]
    )


def test_an_optimizer_of_the_original_module_warns():
    def train(module, x):
        module(x).sum().backward()
        optimizer.step()

    optimizer = torch.optim.SGD((original := nn.Linear(4, 1)).parameters(), 0.1)
    with pytest.warns(ConformalWarning, match="optimizer inside train"):
        ConformalDetector(TorchDetector(original, train=train)).fit(torch.randn(30, 4))
