"""Every public tensor entry point, run on the CPU and on the simulated accelerator."""

import copy

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

import torchcad as tc
from torchcad import certificates, distributed, martingales, metrics, weighting
from torchcad import functional as F
from torchcad._kernels.blocks import block_size

from ..helpers import FirstFeature, autoencoder, generator, ignore_floor
from .device import DEVICE, SimulatedDevice

pytestmark = ignore_floor
N = 200


class Data:
    def __init__(self, m, device):
        torch.manual_seed(0)
        self.device = device
        self.module = autoencoder().to(device)
        self.classifier = nn.Linear(4, 1).to(device)
        labels = torch.arange(m) % 16 == 0
        tensors = {
            "train": torch.randn(N, 4),
            "x": torch.randn(m, 4) + 6 * labels[:, None],
            "labels": labels,
            "w": torch.rand(N) + 0.5,
            "v": torch.rand(m) + 0.5,
            "p": torch.rand(m) ** 3,
            "g": torch.arange(N) % 2,
            "h": torch.arange(m) % 2,
        }
        vars(self).update({name: value.to(device) for name, value in tensors.items()})
        self.s, self.t = self.train[:, 0], self.x[:, 0]

    def layer(self, estimation=None, **options):
        return tc.ConformalLayer(estimation, generator=generator()).calibrate(self.s, **options)

    def trained(self, strategy=None, **options):
        model = tc.AutoencoderDetector(self.module, epochs=1, standardize=True)
        return tc.ConformalDetector(model, strategy, seed=0, **options).fit(self.train)

    def calibrated(self, **options):
        return tc.ConformalDetector(FirstFeature(), seed=0, **options).calibrate(self.train)


def both(layer, scores, **options):
    return layer(scores, **options), layer.select(scores, 0.3, **options)


def detect(detector, x):
    result = detector.detect(x, 0.3)
    return [value for value in vars(result).values() if torch.is_tensor(value)]


def path(watcher, values):
    trace, state = watcher.update_many(values), watcher.update(values[..., 0])
    return trace.log_martingale, trace.first_alarm("restarted_ville"), state.log_cusum


def weighted_by(make):
    return lambda d: detect(d.calibrated(weight_estimator=make(d)), d.x)


ALARM = {"alarm_config": martingales.AlarmConfig(restarted_ville_threshold=100)}
ON_DEVICE = {
    "p_values": lambda d: F.p_values(d.s, d.t),
    "randomized": lambda d: F.p_values(d.s, d.t, randomized=True, generator=generator()),
    "batched": lambda d: (F.p_values(d.train.T, d.x.T), F.select(d.train.T, d.x.T, 0.3)),
    "weighted p": lambda d: F.p_values(d.s, d.t, calibration_weights=d.w, weights=d.v),
    "select": lambda d: (F.select(d.s, d.t, 0.3), F.select(d.s.long(), d.t.half(), 0.3)),
    "bh": lambda d: (F.bh(d.p, 0.1), F.bh(d.p.view(2, -1), 0.1), F.by(d.p, 0.1)),
    "storey": lambda d: (
        F.storey_bh(d.p, 0.1, n_calibration=N),
        d.layer().select(d.t, 0.3, method="storey"),
    ),
    "adjusted": lambda d: F.adjusted_p_values(d.p),
    "e_values": lambda d: (e := F.e_values(d.s, d.t, 0.1), F.e_bh(e, 0.3)),
    "wcs": lambda d: [
        F.wcs(d.s, d.t, d.w, d.v, 0.1, pruning=x, generator=generator())
        for x in ("homogeneous", "deterministic")
    ],
    "batched wcs": lambda d: F.wcs(
        d.train.T[:1], d.t[None], d.w, d.v, 0.1, randomized=True, generator=generator()
    ),
    "sequential": lambda d: F.sequential_p_values(d.t, history=d.s, generator=generator()),
    "layer": lambda d: (*both(d.layer(), d.t), d.layer().threshold(0.1)),
    "conditional": lambda d: both(d.layer(tc.ConditionalEmpirical(draws=100)), d.t),
    "kernel": lambda d: both(d.layer(tc.Probabilistic(), weights=d.w), d.t, weights=d.v),
    "groups": lambda d: both(d.layer(groups=d.g), d.t, groups=d.h),
    "histogram": lambda d: (
        distributed.RankHistogram(d.layer()).update(d.t).all_reduce().threshold(0.3)
    ),
    "distributed": lambda d: distributed.select(
        distributed.calibrate(tc.ConformalLayer(), d.s), d.t, 0.3
    ),
    "distributed wcs": lambda d: distributed.select(d.layer(weights=d.w), d.t, 0.1, weights=d.v),
    "select_best": lambda d: F.select_best(
        d.train.T, d.x.T, 0.3, generator=generator(), validate=False
    ),
    "max_share": lambda d: (
        F.select_best(d.train.T, d.x.T, 0.3, max_share=0.5, generator=generator(), validate=False),
        d.calibrated().select(d.x, 0.1, max_share=0.5),
    ),
    "flag": lambda d: d.calibrated().flag(d.x, 0.05, confidence=0.9),
    "explain": lambda d: (d.trained().explain(d.x), d.calibrated().explain(d.x)),
    "append": lambda d: detect(d.calibrated().calibrate(d.train + 0.1, append=True), d.x),
    "module": lambda d: d.trained().as_module()(d.x),
    "fpr": lambda d: (c := certificates.fpr_bounds(d.s)).bound_at(d.t) + c.threshold_for(0.1),
    "fdp": lambda d: d.calibrated().fdp_bounds(d.x, draws=50).bound_at(d.p[:5]),
    "metrics": lambda d: metrics.statistical_power(d.labels, d.x.T > 0),
    "reconstruction": lambda d: tc.ReconstructionError(d.module)(d.x),
    "repeated samples": lambda d: detect(
        tc.ConformalDetector(d.module).calibrate(d.train[:4].repeat(50, 1)), d.x
    ),
    "split": lambda d: detect(d.trained(), d.x),
    "cv+": lambda d: detect(d.trained(tc.CrossValidation(2)), d.x),
    "paired": lambda d: detect(d.trained(tc.CrossValidation(2), aggregation="paired"), d.x),
    "jab+": lambda d: detect(d.trained(tc.JackknifeBootstrap(3)), d.x),
    "derandomized": lambda d: detect(d.trained(tc.DerandomizedSplits(2)), d.x),
    "known weights": weighted_by(lambda d: weighting.KnownWeights(lambda x: x[:, 1].sigmoid())),
    "logistic": weighted_by(lambda d: tc.logistic_weight_estimator(max_samples=1000)),
    "bagged": weighted_by(
        lambda d: weighting.BootstrapBaggedWeightEstimator(tc.logistic_weight_estimator(), 2)
    ),
    "torch weights": weighted_by(
        lambda d: weighting.TorchWeightEstimator(d.classifier, epochs=1, max_samples=500)
    ),
    "adadetect": lambda d: detect(
        tc.AdaDetect(d.classifier, seed=0, epochs=1, batch_size=4000).fit(d.train), d.x
    ),
}
# These sum over the whole stream in float64, which a device without it leaves to the CPU.
STREAMS = {
    "power": lambda d: path(martingales.PowerMartingale(**ALARM), d.p),
    "mixture": lambda d: path(martingales.SimpleMixtureMartingale(**ALARM), d.p.view(4, -1)),
    "mixed": lambda d: path(
        martingales.MixtureMartingale(
            [martingales.SimpleJumperMartingale(), martingales.PluginMartingale()], **ALARM
        ),
        d.p,
    ),
    "monitor": lambda d: path(tc.ExchangeabilityMonitor(d.layer(), seed=0), d.t),
    "detector monitor": lambda d: (
        tc.ExchangeabilityMonitor(d.calibrated(), seed=0).update_many(d.x).log_cusum
    ),
}
CASES = ON_DEVICE | STREAMS


def simulate(name, m, float64):
    with SimulatedDevice(float64=float64, cummax=float64) as traffic:
        results = tree_leaves(CASES[name](Data(m, DEVICE)))
    assert {result.device for result in results} == {DEVICE}
    return results, traffic


@pytest.mark.parametrize("float64", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_stays_on_the_device_and_agrees_with_the_cpu(name, float64):
    (results, small), (_, large) = simulate(name, 4000, float64), simulate(name, 160_000, float64)
    if float64:
        assert large.syncs <= small.syncs
        assert large.elements_to_host <= small.elements_to_host < 1000
    elif name in ON_DEVICE:
        # Each of the two bagged fits takes up to 16 steps of Newton's method, with a sync each.
        assert large.syncs <= small.syncs + (2 * 16 if name == "bagged" else 0)
        # WCS hands its candidates, about alpha of the batch, to the CPU.
        uses_wcs = any(word in name for word in ("wcs", "weights", "logistic", "bagged"))
        assert large.elements_to_host <= (160_000 if uses_wcs else small.elements_to_host)
    for found, expected in zip(results, tree_leaves(CASES[name](Data(4000, "cpu"))), strict=True):
        tolerance = {} if float64 else {"rtol": 1e-3, "atol": 1e-4}
        torch.testing.assert_close(found.cpu(), expected, check_dtype=float64, **tolerance)


MORE = {
    "best of": lambda d: detect(
        tc.BestOf({"near": tc.NeighborsDetector(), "far": tc.MahalanobisDetector()}).fit(d.train),
        d.x,
    ),
    "review": lambda d: vars(d.calibrated().review(d.x, 20)).values(),
    "diagnose": lambda d: d.trained().diagnose(d.x, 0.01).curve,
    "suspects": lambda d: (own := d.trained()).drop_calibration_rows(own.suspects(2)).select(d.x),
    "events": lambda d: d.calibrated().detect_events(d.x, false_events=20, gap=0).row_mask(),
    "live": lambda d: tc.EventMonitor(d.calibrated(), per=50).update(d.x[0]),
}


@pytest.mark.parametrize("name", CASES | MORE)
def test_with_the_accelerator_as_the_default_device(name):
    with SimulatedDevice():
        data = Data(400, DEVICE)
        with torch.device(DEVICE):
            results = tree_leaves((CASES | MORE)[name](data))
    assert all(result.device == DEVICE for result in results if torch.is_tensor(result))


@pytest.mark.parametrize(
    "name", ["p_values", "weighted p", "select", "conditional", "kernel", "groups", "histogram"]
)
def test_batches_large_enough_to_be_cut_into_blocks(name):
    m = block_size(DEVICE) + 1000
    (_, small), (results, large) = simulate(name, 4000, True), simulate(name, m, True)
    assert large.syncs <= small.syncs and large.elements_to_host <= small.elements_to_host
    for found, expected in zip(results, tree_leaves(CASES[name](Data(m, "cpu"))), strict=True):
        torch.testing.assert_close(found.cpu(), expected)


def test_unvalidated_p_values_never_sync():
    with SimulatedDevice() as traffic:
        d = Data(1000, DEVICE)
        tc.ConformalLayer(validate=False).calibrate(d.s)(d.t)
        F.p_values(d.s, d.t, calibration_weights=d.w, weights=d.v, validate=False)
    assert traffic.syncs == 0


@pytest.mark.parametrize("float64", [True, False])
def test_state_moves_without_rounding(float64):
    calibration = torch.tensor([1 - 1e-12, 1 + 1e-12, 2], dtype=torch.float64)
    layer = tc.ConformalLayer(tc.ConditionalEmpirical("dkwm", 0.9)).calibrate(calibration)
    expected = layer(torch.ones(1))
    with SimulatedDevice(float64=float64):
        moved = nn.Sequential(copy.deepcopy(layer)).to(DEVICE, torch.float16)[0]
        fresh = tc.ConformalLayer().to(DEVICE)
        fresh.load_state_dict(layer.state_dict())
        for twin in (moved, fresh):
            assert (twin.calibration_scores.device == DEVICE) == float64
            assert twin(torch.ones(1).to(DEVICE)).item() == pytest.approx(expected.item())
            assert torch.equal(twin.cpu().calibration_scores, calibration)


def test_generators_on_either_device():
    with SimulatedDevice():
        d, source = Data(100, DEVICE), torch.Generator(DEVICE)
        assert F.p_values(d.s, d.t, randomized=True, generator=source).device == DEVICE
        assert F.p_values(d.s.cpu(), d.t.cpu(), randomized=True, generator=source).is_cpu
        assert F.conditional_band(50, 0.1, "mc", generator=source, draws=50).shape == (51,)
        assert certificates.fdp_bounds(d.s, d.t, draws=50, generator=source).bounds.device == DEVICE


@pytest.mark.parametrize("float64", [True, False])
def test_host_data_a_device_model_and_a_file(float64, tmp_path):
    x = torch.randn(3000, 4, dtype=torch.float64)
    with SimulatedDevice(float64=float64) as traffic:
        model = tc.AutoencoderDetector(autoencoder(), epochs=1, standardize=True)
        detector = tc.ConformalDetector(
            model, None, None, tc.logistic_weight_estimator(), device=DEVICE, seed=0
        )
        expected = detector.fit(x[:200].numpy()).score_samples(x)
        assert expected.is_cpu and detector.compute_p_values(x.numpy()).shape == (3000,)
        syncs = []
        for size in (1000, 100):
            before = traffic.syncs
            assert detector.score_samples(DataLoader(TensorDataset(x), size)).device == DEVICE
            syncs.append(traffic.syncs - before)
        assert syncs[0] == syncs[1]
        detector.save(tmp_path / "file")
        for module in (autoencoder(), autoencoder().to(DEVICE)):
            loaded = tc.load(tmp_path / "file", module=module)
            torch.testing.assert_close(loaded.detect(x).scores, expected)


def test_cpu_models_give_results_on_the_inputs_device():
    from sklearn.neighbors import KernelDensity

    with SimulatedDevice(float64=False):
        d = Data(100, DEVICE)
        assert {
            x.device for x in detect(tc.ConformalDetector(KernelDensity()).fit(d.train), d.x)
        } == {DEVICE}
