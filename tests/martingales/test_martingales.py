import io
import math

import numpy as np
import pytest
import torch

from torchcad.martingales import (
    AlarmConfig,
    BettingMartingale,
    MixtureMartingale,
    PluginMartingale,
    PowerMartingale,
    SimpleJumperMartingale,
    SimpleMixtureMartingale,
)

from .. import definitions
from ..helpers import assert_at_most

NAMES = ["martingale", "restarted_martingale", "cusum", "shiryaev_roberts"]
ALARMS = ["ville", "restarted_ville", "cusum", "shiryaev_roberts"]


def literal(path, *arguments):
    return lambda p: np.array(definitions.statistics(path(p, *arguments)))


def mixed(p):
    return 0.25 * RULES["power"][1](p) + 0.75 * RULES["jumper"][1](p)


RULES = {
    "power": (lambda **k: PowerMartingale(0.7, **k), literal(definitions.power_path, 0.7)),
    "mixture": (
        SimpleMixtureMartingale,
        literal(definitions.mixture_path, np.linspace(0.01, 1, 100)),
    ),
    "jumper": (SimpleJumperMartingale, literal(definitions.jumper_path, 0.01)),
    "plug-in": (lambda **k: PluginMartingale(7, **k), literal(definitions.plugin_path, 7)),
    "mixed": (
        lambda **k: MixtureMartingale(
            [PowerMartingale(0.7), SimpleJumperMartingale()], [1, 3], **k
        ),
        mixed,
    ),
}
every_rule = pytest.mark.parametrize("rule", RULES)


def logs(result):
    return torch.stack(
        [torch.as_tensor(getattr(result, f"log_{x}"), dtype=torch.float64) for x in NAMES]
    ).cpu()


def assert_paths_equal(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def drifting(*shape):
    p = torch.rand(shape, dtype=torch.float64)
    p[..., shape[-1] * 2 // 3 :] **= 3
    return p


@every_rule
def test_every_way_of_feeding_equals_the_literal_loop(device, rule):
    make, reference = RULES[rule]
    p = drifting(2, 3, 333).to(device)
    expected = np.log([[reference(stream) for stream in row] for row in p.tolist()])
    expected = np.moveaxis(expected, 2, 0)
    assert_paths_equal(logs(make().update_many(p)), expected)
    chunked, stepped, single = make(), make(), make()
    pieces = [logs(chunked.update_many(x)) for x in p.tensor_split([1, 1, 3, 130, 131], -1)]
    assert_paths_equal(torch.cat(pieces, -1), expected)
    assert_paths_equal(torch.stack([logs(stepped.update(x)) for x in p.unbind(-1)], -1), expected)
    states = [single.update(x) for x in p[0, 0].tolist()]
    assert_paths_equal(torch.stack([logs(state) for state in states], -1), expected[:, 0, 0])
    assert [getattr(states[-1], x) for x in NAMES] == pytest.approx(np.exp(expected[:, 0, 0, -1]))
    assert chunked.step == states[-1].step == 333


@every_rule
def test_internal_chunks_leave_no_seams(rule):
    p, martingale = torch.rand(140_000, dtype=torch.float64), RULES[rule][0]()
    pieces = torch.cat([logs(martingale.update_many(x)) for x in p.split(1000)], -1)
    assert_paths_equal(logs(RULES[rule][0]().update_many(p)), pieces)


def test_precision_and_sensitivity_after_a_hundred_million_steps():
    config = AlarmConfig(1e6, 1e6, 1e12, 1e12)
    old, young = PowerMartingale(0.5, config), PowerMartingale(0.5, config)
    calm, change = (
        torch.rand(10**6, dtype=torch.float64),
        torch.full((40,), 0.01, dtype=torch.float64),
    )
    for _ in range(100):
        last = old.update_many(calm)
    exact = 100 * math.fsum(math.log(0.5 / math.sqrt(p)) for p in calm.tolist())
    assert float(last.log_martingale[-1]) == pytest.approx(exact, rel=1e-13)
    young.update_many(calm[-2000:])  # these two statistics have forgotten everything before
    late, early = old.update_many(change), young.update_many(change)
    assert_paths_equal(logs(late)[2:], logs(early)[2:])
    assert late.triggered_alarms == tuple(ALARMS[1:])


@every_rule
def test_resumes_from_a_file(device, rule):
    make, p, file = RULES[rule][0], drifting(3, 100).to(device), io.BytesIO()
    first, second = make(), make()
    first.update_many(p[:, :60])
    torch.save(first.half().state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(logs(second.update_many(p[:, 60:])), logs(first.update_many(p[:, 60:])))
    with pytest.raises(ValueError, match="state is that of"):
        PowerMartingale(0.1).load_state_dict(first.state_dict())
    first.reset()
    assert torch.equal(logs(first.update_many(p[0])), logs(make().update_many(p[0])))


@every_rule
def test_extreme_and_bad_p_values(rule):
    martingale = RULES[rule][0]()
    assert logs(martingale.update_many([0.0, 1.0] * 50)).isfinite().all()
    assert logs(martingale.update(0.0)).isfinite().all()
    before = martingale.state.clone()
    for bad in (math.nan, -0.1, 1.5):
        with pytest.raises(ValueError, match=r"must be in \[0, 1\]"):
            martingale.update_many([0.5, bad, 0.5])
        with pytest.raises(ValueError, match=r"must be in \[0, 1\]"):
            martingale.update(bad)
    with pytest.raises(ValueError, match="streams"):
        martingale.update([0.5, 0.5])
    assert torch.equal(martingale.state, before) and martingale.step == 101


def test_alarms():
    martingale = PowerMartingale(0.5, AlarmConfig(ville_threshold=20, cusum_threshold=20))
    trace = martingale.update_many(torch.tensor([[0.01, 0.01, 1], [1, 0.01, 0.01], [1, 1, 1]]))
    assert trace.first_alarm("ville").tolist() == [1, -1, -1]  # factors of 5 and 0.5
    assert trace.first_alarm("cusum").tolist() == [1, 2, -1]
    state = martingale.update(torch.tensor([1, 0.25, 1]))
    assert state.triggered_alarms == ("cusum",)
    assert state.alarm("cusum").tolist() == [False, True, False]
    assert martingale.update_many(torch.empty(3, 0)).first_alarm("ville").tolist() == [-1] * 3
    with pytest.raises(ValueError, match="no threshold"):
        trace.first_alarm("shiryaev_roberts")
    with pytest.raises(ValueError, match="above 1"):
        AlarmConfig(ville_threshold=0.01)


@every_rule
def test_false_alarm_bounds_and_power(device, rule):
    make, config = RULES[rule][0], AlarmConfig(10, 10, 20, 20)
    p = torch.rand(1000, 400, dtype=torch.float64).to(device)
    calm, changed = (
        make(alarm_config=config).update_many(p),
        make(alarm_config=config).update_many(p**3),
    )
    for name in ALARMS:
        first = calm.first_alarm(name)
        if "ville" in name:
            assert_at_most(first >= 0, 0.1)
        else:
            assert first.masked_fill(first < 0, 400).double().mean() + 1 >= 20
        assert (changed.first_alarm(name) >= 0).all()


def test_a_custom_rule_that_can_lose_everything():
    class Linear(BettingMartingale):
        def __init__(self, slope, **options):
            super().__init__(**options)
            self.slope = torch.nn.Parameter(torch.tensor(slope), requires_grad=False)

        def log_bets(self, p_values, memory):
            return (1 + self.slope * (0.5 - p_values)).log(), memory

    first, resumed = Linear(2.0, alarm_config=AlarmConfig(cusum_threshold=3)), Linear(0.0)
    assert first.update_many([1, 0.25, 0.25]).cusum.tolist() == pytest.approx([0, 1.5, 2.25])
    resumed.load_state_dict(first.state_dict())
    assert resumed.update(0.25).triggered_alarms == ("cusum",)
