import pytest
import torch
from matplotlib import pyplot

from torchcad import ConformalLayer, plots


def test_the_curve_crosses_the_line_only_if_rows_are_selected():
    layer = ConformalLayer().calibrate(torch.randn(1000))
    scores = torch.randn(10_000) + 8 * (torch.arange(10_000) < 300)
    for alpha, title in [(0.1, "No findings"), (0.01, "(resolution)")]:
        diagnosis, (figure, ax) = layer.diagnose(scores, alpha), pyplot.subplots()
        assert plots.plot_diagnosis(diagnosis, ax=ax) is ax and title in ax.get_title("left")
        (curve,) = [line for line in ax.lines if line.get_label().startswith("this batch")]
        own, tests = curve.get_data()
        assert len(own) < 500 and (own <= alpha * tests).any() == (diagnosis.n_selected > 0)
        figure.canvas.draw()
        pyplot.close(figure)


def test_bad_input():
    layer = ConformalLayer().calibrate(torch.randn(100))
    with pytest.raises(ValueError, match="empty"):
        plots.plot_diagnosis(layer.diagnose(torch.empty(0)))
    with pytest.raises(TypeError, match="diagnosis must be"):
        plots.plot_diagnosis(layer)
