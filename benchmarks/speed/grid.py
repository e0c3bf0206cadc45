"""Time a calibrated layer over a grid of sizes, beside nonconform and beside tuned NumPy."""

import argparse
import csv
import itertools
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from harness import Harness, add_options

from torchcad import ConformalLayer, ConformalWarning

ALPHA = 0.05
CALIBRATION_SIZES = (10**3, 10**4, 10**5, 10**6)
BATCH_SIZES = (1, 100, 10**3, 10**4, 10**5, 10**6, 10**7)
DTYPES = {"float32": torch.float32, "float64": torch.float64}
SHAPES = {"normal": torch.clone, "log-normal": torch.exp, "tied": partial(torch.round, decimals=1)}
WORKS, RIVALS = ("p-values", "select"), ("nonconform", "numpy")
FIELDS = ("work", "scores", "dtype", "n", "m", "torchcad", *RIVALS)


def numpy_p_values(ordered, scores):
    """As an expert would write it: the calibration is sorted beforehand, and nothing is checked."""
    return (len(ordered) + 1 - ordered.searchsorted(scores)) / (len(ordered) + 1)


def numpy_select(ordered, scores):
    """The same expert ranks only the candidates, and counts ranks in place of sorting p-values."""
    n, m = len(ordered), len(scores)
    top = ordered[n - int(ALPHA * (n + 1)) :]
    ranks = len(top) + 1 - top.searchsorted(scores[scores > top[0]])
    counts = np.bincount(ranks, minlength=len(top) + 1).cumsum()
    last = (np.arange(len(counts)) * (m / (n + 1)) <= ALPHA * (1 + 1e-12) * counts).nonzero()[0][-1]
    return scores > top[-last] if last else np.zeros(m, bool)


def time_cell(run, layer, calibration, scores):
    """Seconds for each work and contestant. The sides take turns, and must give one answer."""
    ordered, array = layer.calibration_scores.cpu().numpy(), scores.cpu().numpy()
    ours = (partial(layer, scores), partial(layer.select, scores, ALPHA))
    experts = (partial(numpy_p_values, ordered, array), partial(numpy_select, ordered, array))
    if len(scores) <= 10**6:
        np.testing.assert_allclose(ours[0]().cpu(), experts[0](), rtol=1e-6)
        np.testing.assert_array_equal(ours[1]().cpu(), experts[1]())
    times = {(work, side): [] for work in WORKS for side in ("torchcad", *RIVALS)}
    p_values = ours[0]().double()
    for _ in range(1 if run.quick or len(scores) >= 10**6 else 2):
        for work, own, expert in zip(WORKS, ours, experts, strict=True):
            times[work, "torchcad"].append(run.best(own, least=3))
            times[work, "numpy"].append(run.best(expert, on_host=True))
        if run.has_peer:
            # nonconform selects by scipy's BH on its p-values, so the two times add.
            ranking = run.peer_best("p_values", calibration, scores)
            times["p-values", "nonconform"].append(ranking)
            times["select", "nonconform"].append(ranking + run.peer_best("bh", p_values))
    return {key: min(values, default=np.nan) for key, values in times.items()}


def time_grid(run):
    sizes = CALIBRATION_SIZES[:1] if run.quick else CALIBRATION_SIZES
    has_float64 = run.device.type != "mps"
    dtypes = [name for name in DTYPES if has_float64 or name == "float32"]
    torch.manual_seed(0)
    longest = torch.randn(1000 if run.quick else BATCH_SIZES[-1], dtype=torch.float64)
    longest += 5 * (torch.rand(len(longest)) < 0.02)
    for shape, dtype in itertools.product(SHAPES, dtypes):
        pool = SHAPES[shape](longest).to(DTYPES[dtype]).to(run.device)
        for n in sizes:
            calibration = SHAPES[shape](torch.randn(n, dtype=torch.float64)).to(DTYPES[dtype])
            layer = ConformalLayer().calibrate(calibration.to(run.device))
            layer(pool[: 10**6])  # a layer in service has built its table
            for m in (m for m in BATCH_SIZES if m <= len(pool)):
                times = time_cell(run, layer, calibration, pool[:m])
                for work in WORKS:
                    seconds = (float(f"{times[work, side]:.3g}") for side in FIELDS[-3:])
                    yield dict(zip(FIELDS, (work, shape, dtype, n, m, *seconds), strict=True))


def _power(size):
    return "1" if size == 1 else f"$10^{len(str(size)) - 1}$"


def draw(rows, title, path):
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    ns, ms = (sorted({row[name] for row in rows}) for name in ("n", "m"))
    kinds = list(dict.fromkeys((row["scores"], row["dtype"]) for row in rows))
    figure = Figure(figsize=(15, 0.9 + 1.75 * len(kinds)), layout="constrained")
    panels = figure.subplots(len(kinds), 4, sharex=True, sharey=True, squeeze=False)
    for kind, line in zip(kinds, panels, strict=True):
        for (rival, work), axes in zip(itertools.product(RIVALS, WORKS), line, strict=True):
            ratios = np.full((len(ns), len(ms)), np.nan)
            for row in rows:
                if (row["scores"], row["dtype"], row["work"]) == (*kind, work):
                    ratios[ns.index(row["n"]), ms.index(row["m"])] = row[rival] / row["torchcad"]
            axes.imshow(ratios, "RdBu", LogNorm(1 / 50, 50), aspect="auto", origin="lower")
            for (y, x), ratio in np.ndenumerate(ratios):
                text = "" if np.isnan(ratio) else f"{ratio:.{int(ratio < 9.95) + int(ratio < 1)}f}"
                colour = "black" if 1 / 12 < ratio < 12 else "white"
                axes.text(x, y, text, ha="center", va="center", color=colour, size=9)
            axes.set_xticks(range(len(ms)), map(_power, ms))
            axes.set_yticks(range(len(ns)), map(_power, ns))
            if kind == kinds[0]:
                axes.set_title(f"{work}, beside {rival}")
        line[0].set_ylabel("{}, {}\nn".format(*kind))
    figure.supxlabel("m, the number of test scores")
    figure.suptitle(f"Their time over torchcad's: blue is a win, red a loss. {title}")
    figure.savefig(path, dpi=80)


def summarise(rows):
    print(
        "| Work | Beside | m | Least | Median | Most | Cells lost |\n|---|---|---|---|---|---|---|"
    )
    for work, rival in itertools.product(WORKS, RIVALS):
        for label, low, high in (
            ("up to 10³", 1, 10**3),
            ("10⁴", 10**4, 10**4),
            ("from 10⁵", 10**5, np.inf),
        ):
            cells = [row for row in rows if row["work"] == work and low <= row["m"] <= high]
            ratios = np.array([row[rival] / row["torchcad"] for row in cells])
            if len(ratios) and not np.isnan(ratios).any():
                spread = (f"{x:,.{2 if x < 10 else 0}f}×" for x in np.quantile(ratios, [0, 0.5, 1]))
                lost = f"{(ratios < 1).sum()} of {len(ratios)}"
                print(f"| {' | '.join((work, rival, label, *spread, lost))} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_options(parser)
    parser.add_argument(
        "--out", type=Path, help="write this .png, and the seconds to a .csv beside it"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConformalWarning)
    with Harness(options.device, options.peer_python, options.quick) as run:
        print(f"{run.description}\n")
        rows = list(time_grid(run))
    summarise(rows)
    if options.out:
        with options.out.with_suffix(".csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, FIELDS, lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
        draw(rows, run.description, options.out)
