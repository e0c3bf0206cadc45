"""Single steps, new alarms, columns, threads and interrupts, for monitors and martingales."""

import copy
import itertools
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch import nn

from torchcad import ConformalLayer, ConformalWarning, ExchangeabilityMonitor
from torchcad.martingales import (
    AlarmConfig,
    BettingMartingale,
    MixtureMartingale,
    PluginMartingale,
    PowerMartingale,
    SimpleJumperMartingale,
    SimpleMixtureMartingale,
)

from ..helpers import assert_equal, generator, normal

LAYER = ConformalLayer().calibrate(torch.rand(300, generator=generator()))
WATCHERS = {
    "martingale": SimpleJumperMartingale,
    "monitor": lambda: ExchangeabilityMonitor(LAYER, seed=0),
    "blocks": lambda: ExchangeabilityMonitor(LAYER, seed=0, block=3),
}
every_watcher = pytest.mark.parametrize("make", WATCHERS.values(), ids=WATCHERS)


def same_state(left, right):
    return left.keys() == right.keys() and all(torch.equal(left[x], right[x]) for x in left)


def test_single_scores_of_any_kind_rank_as_a_batch_does():
    values = torch.randint(-20, 20, (900,)).double() / 8
    values[::50], values[7::50] = math.inf, -math.inf
    kinds = [float, np.float32, torch.tensor, lambda x: torch.tensor([x]).half(), np.array]
    layer = ConformalLayer().calibrate(torch.randint(-2, 3, (50,)))
    expected = ExchangeabilityMonitor(layer, seed=3).update_many(values)
    monitor = ExchangeabilityMonitor(layer, seed=3)
    states = [monitor.update(kinds[max(i - 600, 0) % 5](x)) for i, x in enumerate(values.tolist())]
    assert [float(state.p_value) for state in states] == expected.p_values.tolist()
    assert [type(state.cusum) for state in states[-5:]] == [
        float,
        float,
        torch.Tensor,
        torch.Tensor,
        float,
    ]


def test_single_scores_are_compared_exactly():
    for calibration, score in ((2**53 + 1, 2.0**53), (np.float32(0.1), 0.1)):
        layer = ConformalLayer().calibrate(np.full(99, calibration))
        assert ExchangeabilityMonitor(layer, seed=0).update(score).p_value > 0.99


def test_a_subclass_keeps_its_own_bets():
    class Doubled:
        def log_bets(self, p_values, memory):
            return super().log_bets(p_values, memory)[0] + math.log(2), memory

    class Mixed(Doubled, PowerMartingale):
        pass

    class Child(Mixed):
        pass

    assert [x().update(0.25).martingale for x in (Mixed, Child)] == pytest.approx([2, 2])


@pytest.mark.parametrize("mixed", [False, True])
def test_an_alarm_is_new_where_it_begins(mixed):
    def make():
        config = AlarmConfig(ville_threshold=20, restarted_ville_threshold=5)
        if mixed:
            return MixtureMartingale([PowerMartingale(), PowerMartingale()], None, config)
        return PowerMartingale(0.5, config)

    # Factors of 5 and 0.5: the martingale is 5, 25, 12.5, 62.5, 312.5, and the restarted martingale
    # is 3, 13.7, 6.96, 35.0, 174.
    p, expected = (
        [0.01, 0.01, 1.0, 0.01, 0.01],
        [(), ("ville", "restarted_ville"), (), ("ville",), ()],
    )
    for convert in (float, torch.tensor, lambda x: [x, 1.0]):
        martingale = make()
        states = [martingale.update(convert(x)) for x in p]
        assert [state.new_alarms for state in states] == expected
        assert [pickle.loads(pickle.dumps(state)).new_alarms for state in states] == expected
    assert make().update_many(p).new_alarm("ville").tolist() == [False, True, False, True, False]
    first, resumed = make(), make()
    assert first.update_many(p[:2]).new_alarms == expected[1]
    resumed.load_state_dict(first.state_dict())
    assert resumed.update_many(p[2:]).new_alarms == ("ville",)
    assert resumed.update_many([0.01]).new_alarms == resumed.update_many([]).new_alarms == ()


def test_an_alarm_is_new_when_a_second_stream_joins_it():
    martingale = PowerMartingale(0.5, AlarmConfig(ville_threshold=4))
    assert martingale.update([0.01, 0.25]).new_alarm("ville").tolist() == [True, False]
    state = martingale.update([0.25, 0.01])
    assert state.new_alarms == ("ville",) and state.new_alarm("ville").tolist() == [False, True]


@every_watcher
def test_a_column(make):
    values, watcher = torch.rand(100, dtype=torch.float64), make()
    with pytest.raises(ConformalWarning, match=r"one step of 100 streams.*squeeze"):
        watcher.update_many(values[:, None])
    with pytest.warns(ConformalWarning) as caught:
        assert make().update_many(values[:, None]).step == 1
    assert len(caught) == 1
    watcher.update_many(values[:10])
    assert watcher.update(values[10:11]).log_cusum.shape == ()
    expected = make().update_many(values).log_cusum[11:]
    torch.testing.assert_close(watcher.update_many(values[11:, None]).log_cusum, expected)
    watcher.reset()
    watcher.update(values)
    assert watcher.update_many(values[:, None]).log_cusum.shape == (100, 1)
    assert watcher.update(values[:, None]).log_cusum.shape == (100,)


@every_watcher
def test_threads_lose_no_step(make):
    watcher, values = make(), torch.rand(4, 150, dtype=torch.float64)

    def feed(row):
        steps = [watcher.update(x).step for x in row[:100].tolist()]
        for part in row[100:].split(10):
            steps += range((last := watcher.update_many(part).step) - 9, last + 1)
            saved = [copy.deepcopy(watcher).state_dict(), watcher.state_dict()]
            if make is WATCHERS["monitor"]:
                for state in saved:
                    (twin := make()).load_state_dict(state)
                    assert len(state["history"]) == twin.martingale.step
        return steps

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            steps = list(itertools.chain(*pool.map(feed, values)))
    finally:
        sys.setswitchinterval(interval)
    assert sorted(steps) == list(range(1, 601))
    if make is WATCHERS["monitor"]:
        assert_equal(watcher.state_dict()["history"].sort().values, values.flatten().sort().values)


@every_watcher
@pytest.mark.parametrize("method", ["update", "update_many"])
def test_an_interrupt_in_any_function_changes_nothing(make, method):
    watcher, given = make(), 0.5 if method == "update" else torch.rand(4)
    watcher.update_many(torch.rand(8))
    before, expected = watcher.state_dict(), getattr(copy.deepcopy(watcher), method)(given)
    tracer = sys.gettrace()
    for interrupted in itertools.count():
        calls = itertools.count()

        def trace(frame, event, argument, at=interrupted, calls=calls):
            is_ours = frame.f_globals.get("__name__", "").startswith("torchcad.")
            if is_ours and frame.f_code.co_name != "<genexpr>" and next(calls) == at:
                raise KeyboardInterrupt

        sys.settrace(trace)
        try:
            found = getattr(watcher, method)(given)
            break
        except KeyboardInterrupt:
            assert same_state(watcher.state_dict(), before)
        finally:
            sys.settrace(tracer)
    assert interrupted > 10 and found.step == expected.step
    assert_equal(found.log_martingale, expected.log_martingale)


def test_absurd_sizes_are_refused():
    with pytest.raises(ValueError, match="bins must be at most"):
        PluginMartingale(bins=10**11)
    with pytest.raises(ValueError, match="epsilons must be at most"):
        SimpleMixtureMartingale(torch.tensor(0.5).expand(10**10))
    with pytest.raises(ValueError, match="100,000 streams"):
        PluginMartingale(bins=10**5).update(torch.rand(10**5))


def test_a_monitor_loads_beside_its_layer():
    def build():
        layer = ConformalLayer().calibrate(normal(100))
        return nn.ModuleDict({"layer": layer, "monitor": ExchangeabilityMonitor(layer)})

    first, second = build(), build()
    for score in normal(300).tolist():
        first.monitor.update(score)
    second.load_state_dict(first.state_dict())
    assert second.monitor.update(0.3).log_cusum == first.monitor.update(0.3).log_cusum


def test_a_state_that_does_not_fit_changes_nothing():
    class Remembering(BettingMartingale):
        def __init__(self, size):
            super().__init__()
            self.size = size

        def initial_memory(self):
            return [0.0] * self.size

        def log_bets(self, p_values, memory):
            return 0 * p_values, memory

    first, second = (ExchangeabilityMonitor(LAYER, Remembering(size)) for size in (2, 3))
    first.update(0.5)
    before, saved = second.state_dict(), first.state_dict()
    with pytest.raises(ValueError, match="6 numbers a stream"):
        second.load_state_dict(saved)
    with pytest.raises(ValueError, match="only a part"):
        second.load_state_dict({x: saved[x] for x in saved if x != "martingale.state"})
    assert same_state(second.state_dict(), before)
