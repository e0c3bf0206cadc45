"""Started under torchrun by test_distributed.py. Any failed check ends it with an error.

Expected values come from the plain module, on all the rows, without a collective.
"""

import copy
import datetime
import importlib.util
import math
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import (
    CPUOffloadPolicy,
    MixedPrecisionPolicy,
    fully_shard,
    register_fsdp_forward_method,
)
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.testing import assert_close
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

import torchcad
from torchcad import ConformalDetector, ConformalWarning, TorchDetector

FOLDER, ALPHA = Path(sys.argv[1]), 0.2
dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
RANK, MESH = dist.get_rank(), init_device_mesh("cpu", (2,))
warnings.simplefilter("error", ConformalWarning)
torch.manual_seed(0)
NORMAL, TEST = torch.randn(99, 4), torch.randn(41, 4) + 6 * (torch.arange(41) % 4 == 0)[:, None]


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.first, self.last = nn.BatchNorm1d(4), nn.Linear(4, 6), nn.Linear(6, 4)

    def forward(self, x):
        hidden = self.first(self.norm(x)).tanh()
        if (x == 1234).any():  # between two gathers, and on one rank only
            raise KeyError("no such token")
        return self.last(hidden)

    def decode(self, x):
        return self.forward(x)

    def generate(self, x):
        """It enters its own unit again, both while that holds its weights and afterwards."""
        self(x)
        return self(x)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return ((row, 0) for row in self.rows)


def under_fsdp(network, mesh=MESH, **options):
    for part in (network.first, network.last, network):
        fully_shard(part, mesh=mesh, **options)
    for name in ("decode", "generate"):
        register_fsdp_forward_method(network, name)
    return network


def under_tp(network, mesh=MESH):
    plan = {"first": ColwiseParallel(), "last": RowwiseParallel()}
    return parallelize_module(network, mesh, plan)


PLAIN = Network().eval()
REFERENCE = ConformalDetector(PLAIN).calibrate(NORMAL)
EXPECTED = REFERENCE.detect(TEST, ALPHA)
assert EXPECTED.selected.any() and not EXPECTED.selected.all()
torch.manual_seed(RANK)


def own(values, cut):
    return values.tensor_split([cut])[RANK]


def sharded_detector(shard=under_fsdp, **options):
    return ConformalDetector(shard(copy.deepcopy(PLAIN)), batch_size=16, **options)


def check_calibration(detector):
    assert_close(detector.layer_.calibration_scores, REFERENCE.layer_.calibration_scores)


def check_detects(detector, x, rows):
    result = detector.detect(x, ALPHA)
    assert_close(result.scores, EXPECTED.scores[rows])
    assert torch.equal(result.p_values, EXPECTED.p_values[rows])
    assert torch.equal(result.selected, EXPECTED.selected[rows])


def check_file(detector):
    detector.save(FOLDER / f"rank{RANK}.pt")
    assert not (FOLDER / "rank1.pt").exists()
    loaded = torchcad.load(FOLDER / "rank0.pt", module=Network())
    assert torch.equal(loaded.compute_p_values(TEST), EXPECTED.p_values)
    return loaded


def same_everywhere(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values[0] == values[1]


def check_shards():
    detector = sharded_detector()
    for cut in (0, 30, 99):
        check_calibration(detector.calibrate(own(NORMAL, cut)))
        check_detects(detector, own(TEST, cut), own(torch.arange(41), cut))
    x = own(TEST, 3)
    assert torch.equal(detector.select(x, ALPHA), own(EXPECTED.selected, 3))
    assert (detector.compute_p_values(x.numpy()) == own(EXPECTED.p_values, 3).numpy()).all()
    assert_close(detector.score_samples(x), own(EXPECTED.scores, 3))
    assert torch.equal(detector.flag(x, 0.1), own(REFERENCE.flag(TEST, 0.1), 3))
    assert detector.flag(TEST[RANK], 0.1) is REFERENCE.flag(TEST[RANK], 0.1)
    assert len(detector.select(TEST[:0])) == 0

    loaded = check_file(detector)
    under_fsdp(loaded.models_[0])
    with pytest.raises(RuntimeError, match="sharded after calibration"):
        loaded.select(x)
    check_detects(loaded.calibrate(own(NORMAL, 50)), x, own(torch.arange(41), 3))


def check_rows_count_once():
    detector, rows = sharded_detector(), torch.arange(41)
    check_calibration(detector.calibrate(NORMAL))
    check_calibration(detector.calibrate(NORMAL.flip(0) if RANK else NORMAL))
    rows = rows.flip(0) if RANK else rows
    check_detects(detector, TEST[rows], rows)
    check_calibration(detector.calibrate(DataLoader(NORMAL, 8, sampler=DistributedSampler(NORMAL))))
    sampler = DistributedSampler(TEST, shuffle=False)
    check_detects(detector, DataLoader(TEST, 8, sampler=sampler), list(sampler))
    with pytest.raises(ConformalWarning, match="count twice"):
        detector.calibrate(NORMAL[30 * RANK :])


def check_tensor_parallelism():
    mesh = init_device_mesh("cpu", (1, 2), mesh_dim_names=("data", "tensor"))
    for shard in (under_tp, lambda x: under_fsdp(under_tp(x, mesh["tensor"]), mesh["data"])):
        detector = sharded_detector(shard).calibrate(NORMAL)
        check_calibration(detector)
        check_detects(detector, TEST, slice(None))
        check_file(detector)
        with pytest.raises(ValueError, match="different batches"):
            detector.select(TEST[RANK:40:2])


def check_random_draws():
    estimation = torchcad.ConditionalEmpirical("mc")
    detector = sharded_detector(estimation=estimation).calibrate(own(NORMAL, 30))
    assert same_everywhere(detector.layer_.band.tolist())
    options = {"estimation": torchcad.Empirical("randomized"), "seed": 3}
    found = sharded_detector(**options).calibrate(own(NORMAL, 30)).compute_p_values(own(TEST, 9))
    expected = ConformalDetector(PLAIN, **options).calibrate(NORMAL).compute_p_values(TEST)
    assert torch.equal(found, own(expected, 9))


def check_mixed_precision():
    """The gathered weights have another dtype than the shards, which must not reach the scores."""
    policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16)
    module, plain = copy.deepcopy(PLAIN), Network()
    module.norm, plain.norm = nn.LayerNorm(4), nn.LayerNorm(4)  # batch norm refuses this policy
    detector = ConformalDetector(under_fsdp(module, mp_policy=policy), batch_size=16)
    scores = detector.calibrate(own(NORMAL, 30)).score_samples(TEST[:16].repeat(2, 1))
    assert torch.equal(scores[:16], scores[16:])
    detector.save(FOLDER / "mixed.pt")
    with pytest.raises(ValueError, match="other scores"):
        torchcad.load(FOLDER / "mixed.pt", module=plain)


def check_one_rank_fails():
    detector = sharded_detector().calibrate(own(NORMAL, 30))
    with_nan, with_token = (NORMAL.index_fill(0, torch.tensor(40), x) for x in (math.nan, 1234))
    cases = [(with_nan, "NaN"), ("text", "x must be"), (NORMAL[:, :3], "features|running_mean")]
    # Older releases of FSDP2 cannot recover from an error in a forward pass.
    can_recover = hasattr(detector.detector, "reset_iter_state")
    for bad, message in [*cases, (with_token, "no such token")] if can_recover else cases[:2]:
        for good in (NORMAL[:60], NORMAL[:0]):
            for call in (detector.calibrate, detector.detect, detector.flag):
                with pytest.raises(Exception, match=message):
                    call(bad if RANK else good)
    with pytest.raises(ValueError, match="alpha must be the same"):
        detector.select(TEST, 0.1 + RANK / 10)
    with pytest.raises((OSError, ValueError), match="rank0.pt"):
        detector.save(FOLDER / "rank0.pt" / "inside a file.pt")
    check_calibration(detector)

    with torch.no_grad():
        detector.detector(TEST)  # leaves the root's weights gathered
    check_detects(detector, own(TEST, 9), own(torch.arange(41), 9))
    if RANK == 1:
        detector.detector.norm.weight.data.to_local()[0] += 1
    for call in (lambda: detector.select(TEST), lambda: detector.save(FOLDER / "changed.pt")):
        with pytest.raises((RuntimeError, ValueError), match="weights have changed"):
            call()
    detector.detector.norm.running_mean += RANK
    with pytest.raises(ValueError, match="differ between ranks"):
        detector.calibrate(NORMAL)


def check_gathers_outside_forward():
    def by_hand(module, x):
        module.unshard()
        return module(x)

    def errors_of(reconstruct):
        def score(module, x):
            if (x == 4321).any():  # before the first gather
                raise KeyError("bad row")
            return (reconstruct(module, x) - x).square().mean(1)

        return score

    module = under_fsdp(copy.deepcopy(PLAIN))
    module.generate = torch.no_grad()(module.generate)
    attributes = dict(vars(module))
    for call in (lambda m, x: m.decode(x), lambda m, x: m.generate(x), by_hand):
        detector = ConformalDetector(TorchDetector(module, errors_of(call)), batch_size=16)
        check_calibration(detector.calibrate(own(NORMAL, 30)))
        if hasattr(module, "reset_iter_state"):
            for value, message in ((4321, "bad row"), (1234, "no such token")):
                with pytest.raises(Exception, match=message):
                    detector.score_samples(torch.full((3, 4), float(value * RANK)))
        check_detects(detector, own(TEST, 9), own(torch.arange(41), 9))
    assert vars(module) == attributes


def check_offloading():
    """It changes nothing where the CPU also computes. With an accelerator it is refused."""
    policy = CPUOffloadPolicy(pin_memory=False)
    detector = sharded_detector(lambda x: under_fsdp(x, offload_policy=policy))
    check_calibration(detector.calibrate(own(NORMAL, 30)))
    on_cuda = mock.patch.object(type(MESH), "device_type", property(lambda _: "cuda"), create=True)
    with on_cuda, pytest.raises(ValueError, match="CPUOffloadPolicy"):
        detector.calibrate(NORMAL)
    check_detects(detector, own(TEST, 9), own(torch.arange(41), 9))


def check_half_precision_shards():
    module = under_fsdp(copy.deepcopy(PLAIN).bfloat16())
    detector = ConformalDetector(module).calibrate(own(NORMAL, 30))
    expected = detector.compute_p_values(TEST)
    shard = module.first.bias.data.to_local()
    for position in range(3):  # two of them share a word, and one is left over
        before = shard.clone()
        shard[position] += RANK
        with pytest.raises((RuntimeError, ValueError), match="weights have changed"):
            detector.compute_p_values(TEST)
        shard.copy_(before)
    assert torch.equal(detector.compute_p_values(TEST), expected)


def check_refusals():
    detector = sharded_detector().calibrate(NORMAL)
    module, labels = detector.detector, torch.arange(99) % 2
    weights = torchcad.weighting.RobustWeightEstimator()
    for call in (
        lambda: ConformalDetector(torchcad.AutoencoderDetector(module)).fit(NORMAL),
        lambda: ConformalDetector(module, weight_estimator=weights).calibrate(NORMAL),
        lambda: torchcad.BestOf({"one": module, "other": PLAIN}).calibrate(NORMAL),
        lambda: torchcad.load(FOLDER / "rank0.pt", module=module),
        lambda: TorchDetector(module).decision_function(TEST),
        lambda: detector.calibrate(NORMAL, groups=labels),
        lambda: detector.calibrate(NORMAL, subjects=labels),
        lambda: detector.calibrate(NORMAL, append=True),
        lambda: detector.compute_p_value(TEST[0]),
        lambda: detector.review(TEST, 3),
        lambda: detector.diagnose(TEST),
        lambda: detector.explain(TEST),
        lambda: detector.fdp_bounds(TEST),
        lambda: detector.suspects(3),
        detector.as_module,
    ):
        with pytest.raises(ValueError, match="sharded module"):
            call()
    for score, message in (
        (lambda m, x: (m(x) - m(x).mean(0)).square().sum(1), "rest of the batch"),
        (lambda m, x: (m(m(x)) if len(x) > 9 else m(x)).sum(1), "same parts"),
        (lambda m, x: torch.autograd.grad(m(x.requires_grad_()).sum(), x)[0].sum(1), "gradients"),
    ):
        with pytest.raises(ValueError, match=message):
            cut = 90 if message == "same parts" else 0
            ConformalDetector(TorchDetector(module, score)).calibrate(own(NORMAL, cut))


def signed_score(module, batch):
    return getattr(module, "sign", 1) * module(batch[0]).sum(1)


def check_lightning():
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.strategies import ModelParallelStrategy

    from tests.lightning_models import TRAIN, Model, errors, loader, trainer
    from torchcad.lightning import ConformalCallback

    class Whole(Model):
        def __init__(self):
            super().__init__()
            self.net, self.n_predicted = copy.deepcopy(PLAIN), []

        def predict_step(self, batch, index):
            self.n_predicted.append(len(batch[0]))
            return self(batch[0])

        test_step = predict_step

    class Sharded(Whole):
        is_configured = False

        def configure_model(self):
            if not self.is_configured and self.device_mesh["tensor_parallel"].size() > 1:
                under_tp(self.net, self.device_mesh["tensor_parallel"])
            elif not self.is_configured:
                under_fsdp(self.net, self.device_mesh["data_parallel"])
            self.is_configured = True

    def parallel(callback, n_shards=2, *others, **options):
        strategy = ModelParallelStrategy(n_shards, 2 // n_shards)
        options["enable_checkpointing"] = bool(others)
        return trainer(FOLDER, callback, *others, strategy=strategy, devices=2, **options)

    def check_result(callback, plain, x):
        expected = ConformalDetector(plain).calibrate(NORMAL).detect(x, ALPHA)
        assert_close(callback.result.scores, errors(plain, x))
        assert torch.equal(callback.result.p_values, expected.p_values)
        assert torch.equal(callback.result.selected, expected.selected)

    for n_shards in (1, 2):
        model, plain, callback = Sharded(), Whole(), ConformalCallback(loader(NORMAL), alpha=ALPHA)
        run = parallel(callback, n_shards)
        run.fit(model, loader(TRAIN))
        loaded = torchcad.load(callback.checkpoint_path, module=plain)
        assert torch.equal(plain.net.last.weight, model.net.last.weight.full_tensor())
        guards = (loaded.state_.frozen.guard, callback.detector.state_.frozen.guard)
        assert guards[0].fingerprint == guards[1].fingerprint
        assert not torch.equal(plain.net.last.weight, PLAIN.last.weight)
        assert_close(loaded.layer_.calibration_scores, errors(plain, NORMAL).sort().values)
        assert torch.equal(callback.detector.compute_p_values(TEST), loaded.compute_p_values(TEST))
        # 33 rows are two batches on one rank, and one on the other.
        for stage, x in ((run.test, TEST), (run.predict, TEST[:33])):
            model.n_predicted.clear()
            stage(model, loader(x))
            check_result(callback, plain, x)
        assert sum(model.n_predicted) == len(range(RANK % n_shards, 33, n_shards))

    for cut in (0, 5):  # Lightning's own sampler refuses an empty shard, but a stream may be one
        parallel(callback).test(model, DataLoader(Stream(own(TEST, cut)), 16))
        check_result(callback, plain, TEST)
    with pytest.raises(ValueError, match="NaN"):
        parallel(callback).predict(model, loader(TEST.index_fill(0, torch.tensor(1), math.nan)))
    stored = ConformalCallback(alpha=ALPHA, filename=None)
    parallel(stored).predict(Sharded(), loader(TEST), ckpt_path=callback.checkpoint_path)
    check_result(stored, plain, TEST)

    for method in ("decode", "generate"):  # one rank has a batch more, and calls no forward
        model.predict_step = lambda batch, _, name=method: getattr(model.net, name)(batch[0])
        parallel(callback).predict(model, loader(TEST[:33]))
        check_result(callback, plain, TEST[:33])

    changing = Sharded()
    changing.on_predict_batch_end = lambda *_: setattr(changing, "sign", -1 if RANK else 1)
    watching = ConformalCallback(loader(NORMAL), score=signed_score, filename=None)
    with pytest.raises(RuntimeError, match="have changed since the run's first batch"):
        parallel(watching).predict(changing, loader(TEST))
    with pytest.raises(ValueError, match="NaN"):
        bad = ConformalCallback(loader(NORMAL.index_fill(0, torch.tensor(1), math.nan)))
        parallel(bad).predict(Sharded(), loader(TEST))

    class ShardedItself(Whole):
        first_weight = None

        def configure_model(self):
            for part in (self.net.last, self):
                fully_shard(part, mesh=self.device_mesh["data_parallel"])

        def on_validation_end(self):
            if self.current_epoch == 0:
                self.first_weight = self.net.last.weight.full_tensor().clone()

    best = ConformalCallback(loader(NORMAL[:1]), checkpoint="best")  # an empty calibration shard
    saver, plain = ModelCheckpoint(FOLDER / "best", monitor="epoch_number"), Whole()
    parallel(best, 2, saver).fit(model := ShardedItself(), loader(TRAIN), loader(TEST))
    torchcad.load(best.checkpoint_path, module=plain)
    assert torch.equal(plain.net.last.weight, model.first_weight)
    assert_close(best.detector.layer_.calibration_scores, errors(plain, NORMAL[:1]))


check_shards()
check_rows_count_once()
check_tensor_parallelism()
check_random_draws()
check_mixed_precision()
check_one_rank_fails()
check_gathers_outside_forward()
check_offloading()
check_half_precision_shards()
check_refusals()
if importlib.util.find_spec("lightning"):
    warnings.filterwarnings("ignore", "Nothing was selected")
    check_lightning()
dist.barrier()
dist.destroy_process_group()
print("all checks ran")
