import re

import numpy as np
import pytest
import torch
from matplotlib import pyplot

from torchcad.plots import plot_map

from ..helpers import ROOT, run_python


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def outline(ax):
    return {tuple(map(tuple, segment.tolist())) for segment in ax.collections[0].get_segments()}


def test_the_mask_is_outlined_where_it_lies_on_the_image():
    p_values = torch.ones(2, 4)
    p_values[0, 3], p_values[1, 0] = 0.05, 0.051
    ax = plot_map(torch.rand(3, 20, 40), p_values)
    corners = (30, 0), (40, 0), (30, 10), (40, 10)
    assert outline(ax) == {(corners[a], corners[b]) for a, b in ((0, 1), (2, 3), (0, 2), (1, 3))}
    assert ax.images[0].get_extent() == ax.images[1].get_extent()
    np.testing.assert_allclose(ax.images[1].get_array(), p_values)
    assert len(outline(plot_map(torch.rand(20, 40), p_values, alpha=0.1))) == 8
    assert not outline(plot_map(torch.rand(20, 40), p_values, p_values > 1))


@pytest.mark.parametrize("shape", [(6, 8), (1, 6, 8), (3, 6, 8), (6, 8, 3), (1, 3, 6, 8)])
@pytest.mark.parametrize("convert", [lambda x: 3 * x - 1, lambda x: (255 * x).byte().numpy()])
def test_takes_images_as_users_hold_them(shape, convert, caplog):
    figure, ax = pyplot.subplots()
    assert plot_map(convert(torch.rand(shape)), torch.rand(1, 6, 8), ax=ax) is ax
    figure.canvas.draw()
    assert ax.images[0].get_array().shape[:2] == (6, 8) and "Clipping" not in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.rand(2, 3, 6, 8), torch.rand(6, 8)), "image must be one image"),
        ((torch.rand(6, 8), torch.rand(2, 6, 8)), "p_values must be one map"),
        ((torch.rand(6, 8), 2 + torch.rand(6, 8)), r"p_values must be in \[0, 1\]"),
        ((torch.rand(6, 8), torch.rand(6, 8), torch.ones(3, 4)), "mask must have the shape"),
    ],
)
def test_bad_input_draws_nothing(arguments, message):
    with pytest.raises(ValueError, match=message):
        plot_map(*arguments)
    assert not pyplot.get_fignums()


def test_the_example(tmp_path):
    output = run_python(ROOT / "examples/anomaly_maps.py", cwd=tmp_path)
    flagged, found = map(float, re.findall(r"(?:flagged|found): ([\d.]+)", output))
    assert flagged < 0.09 and found > 0.5
    assert pyplot.imread(tmp_path / "anomaly_maps.png").std() > 0.1
