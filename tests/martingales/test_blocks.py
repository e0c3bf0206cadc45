import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from torchcad import (
    ConformalDetector,
    ConformalLayer,
    ConformalWarning,
    ExchangeabilityMonitor,
    Split,
)
from torchcad.martingales import AlarmConfig, SimpleJumperMartingale

from ..helpers import Distance, FirstFeature, assert_equal, normal
from ..series.helpers import KINDS, autoregressive, windowed

NAMES = ("log_martingale", "log_restarted_martingale", "log_cusum", "log_shiryaev_roberts")


def watching(calibration, **options):
    martingale = SimpleJumperMartingale(alarm_config=AlarmConfig(restarted_ville_threshold=20))
    return ExchangeabilityMonitor(ConformalLayer().calibrate(calibration), martingale, 0, **options)


@pytest.mark.parametrize("streams", [(), (2,)])
def test_equals_a_plain_monitor_on_the_block_means(device, streams):
    calibration = torch.randint(9, (203,), device=device)
    scores = torch.randint(9, (*streams, 304), device=device)
    scores[..., 150:] += 3
    means = [x.unflatten(-1, (-1, 5)).sum(-1) for x in (calibration[3:], scores[..., :300])]
    expected = watching(means[0]).update_many(means[1])
    whole = watching(calibration, block=5).update_many(scores)
    assert whole.step == 304
    assert_equal(
        whole.first_alarm("restarted_ville"), 5 * expected.first_alarm("restarted_ville") + 4
    )
    for name, start in zip((*NAMES, "p_values"), (0, 0, -math.inf, -math.inf, 1), strict=True):
        assert (getattr(whole, name)[..., :4] == start).all()
        assert_equal(
            getattr(whole, name)[..., 4:], getattr(expected, name).repeat_interleave(5, -1)
        )

    monitor = watching(calibration, block=5)
    parts = [monitor.update_many(x) for x in scores[..., :123].tensor_split([0, 2, 5, 8, 11], -1)]
    states = [monitor.update(x) for x in scores[..., 123:].unbind(-1)]
    for name in (*NAMES, "p_values"):
        single = torch.stack([getattr(x, name.replace("values", "value")) for x in states], -1)
        joined = torch.cat([*(getattr(x, name) for x in parts), single], -1)
        torch.testing.assert_close(joined, getattr(whole, name), rtol=0, atol=1e-10)
    began = [x.step - 1 for x in states if x.new_alarms]
    assert began == whole.new_alarm("restarted_ville").nonzero()[:, -1].unique().tolist() != []
    assert monitor.martingale.step == 60


def test_constant_and_infinite_scores_stay_exchangeable():
    monitor = watching(np.full(700, 0.1), block=7)
    states = [monitor.update(0.1) for _ in range(700)]
    assert 0.4 < np.mean([state.p_value for state in states]) < 0.6
    assert monitor.update_many([math.inf, -math.inf, math.inf] * 7).p_values[-1] < 0.02


@pytest.mark.parametrize("kind", KINDS)
def test_auto_keeps_the_false_alarm_rate_and_finds_changes(rng, kind):
    series = np.stack([KINDS[kind](rng, 40_000) for _ in range(40)])
    monitor = watching(series[:, :20_000], block="auto")
    calm = monitor.update_many(series[:, 20_000:])
    # An exact test: with 40 streams, three standard errors would accept a rate of 0.25.
    n_alarms = int((calm.first_alarm("restarted_ville") >= 0).sum())
    assert stats.binomtest(n_alarms, len(series), 0.05, alternative="greater").pvalue > 0.001
    changed = monitor.update_many(series[:, : 30 * monitor.block + 100] + 1.5)
    assert (changed.first_alarm("restarted_ville") >= 0).mean() > 0.9


def test_auto_follows_the_dependence(rng):
    def chosen(calibration):
        return watching(calibration, block="auto").block

    assert [chosen(rng.standard_normal(2000)) for _ in range(20)] == [1] * 20
    assert chosen(np.zeros(500)) == 1
    assert 4 * 32 < chosen(windowed(rng, 50_000, 32)) < 8 * 32
    mostly_independent = rng.standard_normal((20, 20_000))
    mostly_independent[7] = windowed(rng, 20_000, 32)
    assert chosen(mostly_independent) > 3 * 32


def test_warns_of_dependence_and_then_rings_falsely(rng):
    series = np.stack([windowed(rng, 6000, 32) for _ in range(20)])
    with pytest.warns(ConformalWarning, match="depend on their neighbours.*block='auto'"):
        monitor = watching(series[0, :1000])
    assert (monitor.update_many(series).first_alarm("restarted_ville") >= 0).mean() > 0.5
    with pytest.warns(ConformalWarning, match="blocks of 4 .* still depend"):
        watching(series[0], block=4)
    with pytest.warns(ConformalWarning, match="too few"):
        assert watching(autoregressive(rng, 400, 0.98), block="auto").block == 100
    for size in np.geomspace(1, 5000, 200).astype(int):
        watching(rng.standard_t(2, size).round(size % 3))


def test_from_a_detector(rng):
    series = torch.tensor(windowed(rng, 16_000, 8))[:, None]
    detector = ConformalDetector(FirstFeature()).calibrate(series[:6000])
    monitor = ExchangeabilityMonitor(detector, seed=0, block="auto")
    assert monitor.block == watching(series[:6000, 0], block="auto").block > 32
    assert not monitor.update_many(series[6000:12_000]).triggered_alarms
    assert monitor.update_many(series[12_000:] + 1).new_alarms == ("restarted_ville",)
    assert monitor.update(series[0].numpy()).step == 10_001


def test_a_shuffled_split_is_no_stretch(rng):
    x = windowed(rng, 20_000, 64)[:, None]
    shuffled = ConformalDetector(Distance(), seed=0).fit(x)
    with pytest.warns(ConformalWarning, match=r"Split\(shuffle=False.*block='auto'"):
        ExchangeabilityMonitor(shuffled)
    with pytest.warns(ConformalWarning, match="no guarantee after a shuffled split"):
        ExchangeabilityMonitor(shuffled, block="auto")
    ordered = ConformalDetector(Distance(), Split(0.5, shuffle=False, gap=64)).fit(x)
    assert ExchangeabilityMonitor(ordered, block="auto").block > 64


@pytest.mark.parametrize("seen", [0, 3, 10, 523])
def test_resumes_in_the_middle_of_a_block(seen):
    calibration, scores = normal(200), normal(2, 600)
    first, second = watching(calibration, block=10), watching(calibration, block=10)
    first.update_many(scores[:, :seen])
    saved = first.state_dict()
    second.load_state_dict(saved)
    twins = [second, pickle.loads(pickle.dumps(first))]
    expected = first.update_many(scores[:, seen:])
    for twin in twins:
        found = twin.update_many(scores[:, seen:])
        assert found.step == 600
        assert_equal(found.p_values, expected.p_values)
        assert_equal(found.log_cusum, expected.log_cusum)
    with pytest.raises(ValueError, match="saved with block=10"):
        watching(calibration).load_state_dict(saved)
    with pytest.raises(ValueError, match="different calibration"):
        watching(calibration.roll(3), block=10).load_state_dict(saved)


@pytest.mark.parametrize(
    ("block", "error", "message"),
    [
        (0, ValueError, "at least 1"),
        (2.5, TypeError, "integer"),
        ("mean", ValueError, "'auto'"),
        (10**11, ValueError, "at most the 200 calibration scores"),
    ],
)
def test_bad_blocks(block, error, message):
    with pytest.raises(error, match=message):
        watching(normal(200), block=block)


def test_blocks_need_the_time_order():
    with pytest.raises(ValueError, match="are sorted"):
        watching(normal(200).sort().values, block="auto")
    saved, layer = ConformalLayer().calibrate(normal(200)).state_dict(), ConformalLayer()
    del saved["calibration_unsorted"]
    layer.load_state_dict(saved)
    with pytest.raises(ValueError, match="without their order"):
        ExchangeabilityMonitor(layer, block=5)
