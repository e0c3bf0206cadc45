"""Plots of results. Each takes ``ax=`` and returns it, and draws summaries, not every point."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ._containers import as_tensor, to_numpy
from .certificates import FDPCertificate
from .detector import ConformalResult
from .functional import bh
from .functional._alarms import ALARMS
from .functional._blocks import histogram
from .functional._checks import check_integer, check_p_values
from .functional._numerics import widest_float
from .martingales import MartingaleTrace

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("torchcad.plots needs matplotlib: pip install matplotlib") from error

__all__ = ["plot_bh", "plot_fdp_bound", "plot_martingale", "plot_p_values", "plot_scores"]

_POINTS = 2000
_STATISTICS = ("martingale", "restart mixture", "CUSUM", "Shiryaev-Roberts")


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = ax or pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _flat(values: Any, name: str) -> Tensor:
    tensor = as_tensor(values, name).detach().reshape(-1)
    if len(tensor) == 0:
        raise ValueError(f"{name} is empty: there is nothing to plot")
    return tensor.to(widest_float(tensor.device))


def _p_values(source: Any) -> Tensor:
    values = source.p_values if isinstance(source, ConformalResult) else source
    if values is None:
        raise ValueError("the result has no p-values: DerandomizedSplits gives e-values")
    return check_p_values(_flat(values, "p_values"))


def _shares(values: Tensor, low: float, high: float, bins: int) -> Any:
    """The share of ``values`` in even bins that are closed on the right. The end bins are open."""
    index = ((values - low) * (bins / (high - low)) - 1e-9).clamp_(0, bins - 1)
    return to_numpy(histogram(index, bins)) / len(values)


def plot_scores(result: ConformalResult, *, bins: int = 60, ax: Axes | None = None) -> Axes:
    """Calibration and test scores, with the lowest selected score as the threshold."""
    check_integer(bins, "bins")
    samples = {
        "calibration": _flat(result.calibration_scores, "calibration_scores"),
        "test": _flat(result.scores, "scores"),
    }
    selected = samples["test"][as_tensor(result.selected, "selected")]
    # One far outlier would squeeze everything else into a single bin, so the ends are trimmed.
    thinned = [values[:: max(len(values) // 10**5, 1)].cpu() for values in samples.values()]
    ordered = [part[part.isfinite()].sort().values for part in thinned]
    ends = [part[[len(part) // 500, -1 - len(part) // 500]] for part in ordered if len(part)]
    marks = torch.cat([*ends, selected.min()[None].cpu()] if len(selected) else ends or thinned)
    low, high = (float(end) for end in marks.nan_to_num(0, 0, 0).aminmax())
    is_log = low > 0 and high > 50 * low
    if is_log:
        samples = {name: values.clamp(min=low).log() for name, values in samples.items()}
        low, high = math.log(low), math.log(high)
    high = high if high > low else low + max(abs(low), 1)
    edges = torch.linspace(low, high, bins + 1, dtype=torch.float64)

    ax = _axes(ax, "anomaly score", "share of points")
    for name, values in samples.items():
        shares = _shares(values, low, high, bins)
        ax.stairs(shares, edges.exp() if is_log else edges, fill=True, alpha=0.5, label=name)
    if len(selected):
        label = f"threshold: {len(selected):,} selected at FDR {result.alpha:g}"
        ax.axvline(float(selected.min()), color="black", linestyle="--", label=label)
    ax.set(xscale="log" if is_log else "linear", yscale="log")
    ax.legend()
    return ax


def plot_p_values(p_values: Any, *, bins: int = 20, ax: Axes | None = None) -> Axes:
    """A histogram of p-values or of a result's. Normal points are flat; anomalies pile up at 0."""
    density = _shares(_p_values(p_values), 0, 1, check_integer(bins, "bins")) * bins
    ax = _axes(ax, "p-value", "density")
    ax.stairs(density, torch.linspace(0, 1, bins + 1), fill=True, alpha=0.7, label="test")
    ax.axhline(1, color="black", linestyle="--", label="uniform")
    ax.legend()
    return ax


def plot_bh(p_values: Any, alpha: float | None = None, *, ax: Axes | None = None) -> Axes:
    """Sorted p-values against the BH line. ``alpha`` defaults to a result's own, or to 0.05."""
    alpha = getattr(p_values, "alpha", 0.05) if alpha is None else alpha
    values = _p_values(p_values)
    is_own = isinstance(p_values, ConformalResult) and alpha == p_values.alpha
    selected = p_values.selected if is_own else bh(values, alpha)
    m, n_selected = len(values), int(selected.sum())
    ranks = torch.logspace(0, math.log10(m), _POINTS, dtype=torch.float64).round().long()
    ranks = torch.cat([ranks, torch.tensor([n_selected, n_selected + 1])]).clamp(1, m).unique()
    ordered = to_numpy(values).copy()
    ordered.sort()  # several times faster than torch's on a CPU

    ax = _axes(ax, "rank among the test points", "p-value")
    ax.loglog(ranks, ordered[ranks.numpy() - 1], label="sorted p-values")
    ax.plot([1, m], [alpha / m, alpha], "k--", label=f"BH line at FDR {alpha:g}")
    if n_selected:
        ax.axvspan(1, n_selected, color="C1", alpha=0.2, label=f"{n_selected:,} selected")
    ax.legend()
    return ax


def plot_martingale(trace: MartingaleTrace, *, stream: int = 0, ax: Axes | None = None) -> Axes:
    """One stream's statistics that have an alarm, with thresholds and first alarms; else all."""
    length, thresholds = trace._logs.shape[-1], trace.alarm_config._log_thresholds()
    if length == 0:
        raise ValueError("trace is empty: there is nothing to plot")
    logs, start = trace._logs.reshape(len(ALARMS), -1, length)[:, stream], trace.step - length + 1
    width = math.ceil(length / _POINTS)
    ax = _axes(ax, "step", "log10 of the statistic")
    ax.set_yscale(
        "symlog", linthresh=10, linscale=2
    )  # paths run to thousands; thresholds are near 0
    ax.yaxis.set_major_formatter("{x:g}")
    for position, name in enumerate(ALARMS):
        if thresholds and name not in thresholds:
            continue
        # Each stretch is drawn at its peak, so that thinning hides no alarm.
        padded = torch.nn.functional.pad(logs[position], (0, -length % width), value=-math.inf)
        peaks = to_numpy(padded.view(-1, width).amax(-1)) / math.log(10)
        color = f"C{position}"
        ax.plot(range(start, start + length, width), peaks, color, label=_STATISTICS[position])
        if thresholds:
            level = thresholds[name] / math.log(10)
            ax.axhline(level, color=color, linestyle=":")
            first = int(as_tensor(trace.first_alarm(name), "trace").reshape(-1)[stream])
            if first >= 0:
                label = f"alarm at step {start + first:,}"
                ax.axvline(start + first, color=color, linestyle="--", label=label)
    ax.legend()
    return ax


def plot_fdp_bound(certificate: FDPCertificate, *, ax: Axes | None = None) -> Axes:
    """The bound on the false discovery proportion at each p-value cutoff."""
    size = len(certificate.cutoffs)
    index = (
        torch.logspace(0, math.log10(size), _POINTS).round().long().clamp(max=size) - 1
    ).unique()
    ax = _axes(ax, "p-value cutoff", "false discovery proportion")
    label = f"{certificate.confidence:.0%} bound, at all cutoffs at once"
    cutoffs, bounds = (to_numpy(x[index]) for x in (certificate.cutoffs, certificate.bounds))
    ax.step(cutoffs, bounds, where="post", label=label)
    ax.set(xscale="log", ylim=(0, 1.02))
    ax.legend()
    return ax
