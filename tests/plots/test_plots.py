import math

import pytest
import torch
from matplotlib import pyplot

from torchcad import ConformalDetector, plots
from torchcad.martingales import AlarmConfig, PowerMartingale

from ..helpers import FirstFeature, batch_with_anomalies, ignore_floor


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    figure.canvas.draw()
    pyplot.close(figure)


@pytest.fixture
def found(device):
    detector = ConformalDetector(FirstFeature()).calibrate(torch.randn(999, 1))
    x = batch_with_anomalies(100_000, 10_000, features=1)[0].to(device)
    return detector, x, detector.detect(x, 0.1)


def test_scores(ax, found):
    result = found[2]
    assert plots.plot_scores(result, ax=ax) is ax
    assert ax.lines[0].get_xdata()[0] == result.scores[result.selected].min().item()
    assert [patch.get_data().values.sum() for patch in ax.patches] == pytest.approx([1, 1])


@ignore_floor
@pytest.mark.parametrize("scores", [[1, 1], [math.inf, -math.inf], [1e-3, 1e30]])
def test_awkward_scores(ax, scores):
    detector = ConformalDetector(FirstFeature()).calibrate(torch.ones(50, 1))
    plots.plot_scores(detector.detect([[float(x)] for x in scores]), ax=ax)
    assert ax.patches[1].get_data().values.sum() == 1


def test_a_grid_of_p_values_is_flat(ax):
    plots.plot_p_values(torch.arange(1, 101).double() / 100, ax=ax)
    assert ax.patches[0].get_data().values.tolist() == [1] * 20


def test_bh_marks_the_selection_with_few_points(ax, found):
    result = found[2]
    ranks, values = plots.plot_bh(result, ax=ax).lines[0].get_data()
    assert len(ranks) <= 2002 and int(result.selected.sum()) in ranks
    assert values.tolist() == result.p_values.cpu().sort().values[ranks - 1].tolist()
    assert ax.lines[1].get_ydata().tolist() == [0.1 / 100_000, 0.1]


def test_thinning_keeps_a_martingales_alarm(ax):
    p = torch.ones(100_001, dtype=torch.float64)
    p[77_776] = 1e-8  # a factor of 5,000 at step 77,777
    trace = PowerMartingale(0.5, AlarmConfig(cusum_threshold=1000)).update_many(p)
    path, threshold, alarm = plots.plot_martingale(trace, ax=ax).lines
    assert len(path.get_xdata()) <= 2000
    assert path.get_ydata().max() == pytest.approx(math.log10(5000))
    assert (threshold.get_ydata()[0], alarm.get_xdata()[0]) == pytest.approx((3, 77_777))


def test_fdp_bound(ax, found):
    certificate = found[0].fdp_bounds(found[1])
    cutoffs, bounds = plots.plot_fdp_bound(certificate, ax=ax).lines[0].get_data()
    assert bounds.tolist() == certificate.bound_at(cutoffs).tolist()
