"""Draw the pictures of the manual: ``python -m docs.scripts.pictures [NAME...]``.

A picture that stands under a snippet is drawn from that snippet's own variables.
"""

import os
import runpy
import sys
import tempfile

import pandas
import torch
from matplotlib import pyplot
from sklearn.mixture import GaussianMixture

from tests.helpers import ROOT
from tests.manual import variables
from torchcad import ConformalDetector, ExchangeabilityMonitor, Split, plots

DOCS = ROOT / "docs"
DRAWINGS = {}


def drawing(function):
    """``function`` returns the figure for the picture of its name."""
    DRAWINGS[function.__name__] = lambda path: function().savefig(path, dpi=80)
    return function


def panels(count):
    return pyplot.subplots(1, count, figsize=(3 + 4 * count, 3.2), layout="constrained")


def program(path):
    """The variables of a program of the repository, which runs in a temporary folder."""
    start, home = os.getcwd(), str((ROOT / path).parent)
    sys.path.insert(0, home)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            return runpy.run_path(str(ROOT / path))
        finally:
            os.chdir(start)
            sys.path.remove(home)


@drawing
def tutorial():
    result = variables(DOCS / "tutorial.md").result
    figure, (left, right) = panels(2)
    plots.plot_scores(result, bins=30, ax=left)
    plots.plot_p_values(result, ax=right)
    return figure


@drawing
def gallery():
    torch.manual_seed(0)
    detector = ConformalDetector(GaussianMixture(), Split(5000), seed=0).fit(torch.randn(6000, 4))
    batch = torch.cat([torch.randn(9500, 4), 3 * torch.randn(500, 4)])
    result = detector.detect(batch, alpha=0.1)
    figure, axes = pyplot.subplot_mosaic("aabbcc;dddeee", figsize=(13, 7), layout="constrained")
    plots.plot_scores(result, ax=axes["a"])
    plots.plot_p_values(result, ax=axes["b"])
    plots.plot_bh(result, ax=axes["c"])
    plots.plot_martingale(ExchangeabilityMonitor(detector, seed=0).update_many(batch), ax=axes["d"])
    plots.plot_fdp_bound(detector.fdp_bounds(batch), ax=axes["e"])
    return figure


@drawing
def anomaly_maps():
    return program("examples/anomaly_maps.py")["figure"]


@drawing
def diagnosis():
    return plots.plot_diagnosis(variables(DOCS / "nothing-selected.md").diagnosis).figure


def grid(path):
    """From the seconds that ``benchmarks/grid.py`` last wrote. Nothing is timed here."""
    rows = pandas.read_csv(DOCS / "images/grid.csv").to_dict("records")
    program("benchmarks/grid.py")["draw"](rows, "", path)


DRAWINGS["grid"] = grid


def draw(name, folder=DOCS / "images"):
    DRAWINGS[name](folder / f"{name}.png")
    pyplot.close("all")


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    for chosen in sys.argv[1:] or DRAWINGS:
        draw(chosen)
