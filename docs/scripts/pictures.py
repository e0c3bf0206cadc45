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
from matplotlib.ticker import PercentFormatter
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


@drawing
def first_call():
    """From the results that ``benchmarks/quality/first_call.py`` last wrote."""
    results = pandas.read_csv(DOCS / "benchmarks/first_call.csv")
    power = results.pivot(index="table", columns=["share", "method"], values="power")
    power = power.sort_values([(0.1, "BestOf"), (0.1, "best candidate")])
    marks = {
        "best candidate": ("best candidate, by the labels", "|", "black", 160),
        "BestOf with 10 known": ("with ten known anomalies", "D", "tab:blue", 20),
        "autoencoder": ("small autoencoder", "o", "tab:orange", 25),
        "nonconform": ("nonconform's Isolation Forest", "x", "tab:red", 30),
        "fcnd": ("fcnd's Isolation Forest", "+", "tab:green", 45),
    }
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 6), sharey=True, layout="constrained")
    for ax, share in zip(axes, (0.1, 0.02), strict=True):
        own = power[share]
        handles = [ax.barh(own.index, own["BestOf"], color="lightsteelblue", label="BestOf()")]
        for method, (label, marker, color, size) in marks.items():
            handles.append(
                ax.scatter(own[method], own.index, size, color, marker=marker, label=label)
            )
        ax.set(title=f"{share:.0%} anomalies", xlim=(-0.02, 1.02), ylim=(-0.7, len(own) - 0.3))
        ax.set_xlabel("Share of the anomalies found, at alpha = 0.1")
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
    return figure


def grid(path):
    """From the seconds that ``benchmarks/speed/grid.py`` last wrote. Nothing is timed here."""
    rows = pandas.read_csv(DOCS / "images/grid.csv").to_dict("records")
    program("benchmarks/speed/grid.py")["draw"](rows, "", path)


DRAWINGS["grid"] = grid


def draw(name, folder=DOCS / "images"):
    DRAWINGS[name](folder / f"{name}.png")
    pyplot.close("all")


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    for chosen in sys.argv[1:] or DRAWINGS:
        draw(chosen)
