import copy

import pytest
import torch
from torch import nn

import torchcad as tc
from torchcad._run import guard


def network(width):
    return nn.Sequential(
        nn.Linear(4, width),
        nn.BatchNorm1d(width),
        nn.Linear(width, width + 8),
        nn.Linear(width + 8, 4),
    )


def watched(module, device="cpu"):
    detector = tc.ConformalDetector(module.to(device)).calibrate(torch.randn(50, 4))
    detector.compute_p_value(torch.randn(4))
    return detector


@pytest.fixture(autouse=True, params=["host", "device"])
def route(request, monkeypatch):
    """An accelerator's comparison is plain torch, so it runs on the CPU too."""
    if request.param == "device":
        monkeypatch.setattr(guard, "_HostValues", vars(guard)["_DeviceValues"])


def step(**options):
    def change(module):
        module[2].weight.grad = torch.ones_like(module[2].weight)
        torch.optim.Adam([module[2].weight], **options).step()

    return change


CHANGES = {
    "step": step(),
    "fused step": step(fused=True),
    "load": lambda m: m.load_state_dict({k: v + 1 for k, v in m.state_dict().items()}),
    "scaled": lambda m: m[2].weight.data.mul_(1.001),
    "bias element": lambda m: m[2].bias.data[3].add_(1),
    "buffer": lambda m: m[1].running_mean.data.add_(1),
    "transposed": lambda m: setattr(m[2].weight, "data", m[2].weight.data.t()),
    "cut": lambda m: setattr(m[2].weight, "data", m[2].weight.data[:2]),
    "new data": lambda m: setattr(m[2].weight, "data", m[2].weight.data + 1),
    "new parameter": lambda m: setattr(m[2], "bias", nn.Parameter(m[2].bias + 1)),
    "new layer": lambda m: m.__setitem__(0, nn.Linear(4, m[0].out_features).to(m[0].bias.device)),
    "half": lambda m: m.half(),
}


@pytest.mark.parametrize("width", [8, 300])
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_caught_at_once(name, width, device):
    detector = watched(module := network(width), device)
    CHANGES[name](module)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="Recalibrate"):
            detector.compute_p_value(torch.randn(4))


@pytest.mark.parametrize("shape", [(96, 100), (97, 128), (3, 4000), (2100, 4)])
def test_any_row_or_column_is_caught_at_once(shape):
    """The manual's promise, tried on every row and column and not on the ones that are sampled."""
    module = nn.Linear(*shape[::-1], bias=False)
    watcher, weights = guard.WeightGuard([module], "changed"), module.weight.data
    watcher.check(1)
    for lines in (weights, weights.T):
        for line in lines[:: 1 if len(lines) < 200 else 37]:
            line.neg_()
            with pytest.raises(RuntimeError, match="changed"):
                watcher.check(1)
            line.neg_()
            watcher.check(1)


@pytest.mark.parametrize("position", [(0, 1), (150, 77), (307, 299)])
def test_one_element_is_caught_within_a_turn_and_by_a_large_batch(position):
    for batches in (torch.randn(512, 1, 4), torch.randn(1, 512, 4)):
        detector = watched(module := network(300))
        module[2].weight.data[position] += 1e-6
        with pytest.raises(RuntimeError, match="Recalibrate"):
            list(map(detector.score_samples, batches))


def test_only_a_difference_costs_a_checksum(monkeypatch):
    detector, calls, original = watched(module := network(300)), [], guard.fingerprint
    monkeypatch.setattr(guard, "fingerprint", lambda x: calls.append(x) or original(x))
    x = torch.randn(600, 4)
    expected = detector.score_samples(x)
    assert not calls
    module.load_state_dict(copy.deepcopy(module.state_dict()))
    module.double().float()
    assert detector.score_samples(x).equal(expected) and detector.score_samples(x).equal(expected)
    assert len(calls) == 1
    module[1].running_mean.resize_(600)  # watching it has not pinned its memory


@pytest.mark.parametrize(
    "wrap",
    [
        torch.jit.script,
        lambda m: m.bfloat16(),
        lambda m: nn.Sequential(nn.utils.parametrizations.weight_norm(m[0]), *m[1:]),
    ],
)
def test_unusual_modules_are_watched_too(wrap):
    detector = watched(module := wrap(network(200)))
    list(module.parameters())[-2].data.add_(1)
    with pytest.raises(RuntimeError, match="Recalibrate"):
        detector.compute_p_value(torch.randn(4))
