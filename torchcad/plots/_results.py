"""Plots of scores, p-values and certificates."""

import math

import torch
from torch import Tensor

from .._base.checks import check_integer, check_p_values
from .._base.containers import as_tensor, to_numpy
from .._base.numerics import CPU, widest_float
from .._base.types import Array
from .._kernels.blocks import histogram
from ..certificates import FDPCertificate
from ..detector import ConformalResult
from ..functional import bh
from ._axes import POINTS, Axes, labelled_axes


def _flat(values: object, name: str) -> Tensor:
    tensor = as_tensor(values, name).detach().reshape(-1)
    if len(tensor) == 0:
        raise ValueError(f"{name} is empty: there is nothing to plot")
    return tensor.to(widest_float(tensor.device))


def _p_values(source: object) -> Tensor:
    values = source.p_values if isinstance(source, ConformalResult) else source
    if values is None:
        raise ValueError("the result has no p-values: DerandomizedSplits gives e-values")
    return check_p_values(_flat(values, "p_values"))


def _shares(values: Tensor, low: float, high: float, bins: int) -> Array:
    """The share of ``values`` in equal bins, closed on the right. The end bins are unbounded."""
    index = ((values - low) * (bins / (high - low)) - 1e-9).clamp_(0, bins - 1)
    return to_numpy(histogram(index, bins)) / len(values)


def _score_range(samples: list[Tensor], selected: Tensor) -> tuple[float, float]:
    """The range to draw: all but the extremes of each sample, and the lowest selected score."""
    thinned = [values[:: max(len(values) // 10**5, 1)].cpu() for values in samples]
    included = []
    for values in thinned:
        ordered = values[values.isfinite()].sort().values
        if len(ordered):
            # One far outlier would squeeze everything else into a single bin.
            n_trimmed = len(ordered) // 500
            included.append(ordered[[n_trimmed, -1 - n_trimmed]])
    if len(selected):
        included.append(selected.min()[None].cpu())
    low, high = torch.cat(included or thinned).nan_to_num(0, 0, 0).aminmax()
    return float(low), float(high)


def plot_scores(result: ConformalResult[object], *, bins: int = 60, ax: Axes | None = None) -> Axes:
    """Calibration and test scores, with the lowest selected score as the threshold.

    Args:
        result: From ``detector.detect``.
        bins: The number of bins.
    """
    check_integer(bins, "bins")
    samples = {
        "calibration": _flat(result.calibration_scores, "calibration_scores"),
        "test": _flat(result.scores, "scores"),
    }
    selected = samples["test"][as_tensor(result.selected, "selected")]
    low, high = _score_range(list(samples.values()), selected)
    is_log = low > 0 and high > 50 * low
    if is_log:
        samples = {name: values.clamp(min=low).log() for name, values in samples.items()}
        low, high = math.log(low), math.log(high)
    high = high if high > low else low + max(abs(low), 1)
    edges = torch.linspace(low, high, bins + 1, dtype=torch.float64, device=CPU)

    ax = labelled_axes(ax, "anomaly score", "share of points")
    for name, values in samples.items():
        shares = _shares(values, low, high, bins)
        ax.stairs(shares, edges.exp() if is_log else edges, fill=True, alpha=0.5, label=name)
    if len(selected):
        label = f"threshold: {len(selected):,} selected at FDR {result.alpha:g}"
        ax.axvline(float(selected.min()), color="black", linestyle="--", label=label)
    ax.set(xscale="log" if is_log else "linear", yscale="log")
    ax.legend()
    return ax


def plot_p_values(p_values: object, *, bins: int = 20, ax: Axes | None = None) -> Axes:
    """A histogram of p-values or of a result's. Normal points are flat; anomalies pile up at 0.

    Args:
        p_values: p-values, or a result.
        bins: The number of bins.
    """
    density = _shares(_p_values(p_values), 0, 1, check_integer(bins, "bins")) * bins
    ax = labelled_axes(ax, "p-value", "density")
    edges = torch.linspace(0, 1, bins + 1, device=CPU)
    ax.stairs(density, edges, fill=True, alpha=0.7, label="test")
    ax.axhline(1, color="black", linestyle="--", label="uniform")
    ax.legend()
    return ax


def plot_bh(p_values: object, alpha: float | None = None, *, ax: Axes | None = None) -> Axes:
    """Sorted p-values against the BH line. ``alpha`` defaults to a result's own, or to 0.05.

    Args:
        p_values: p-values, or a result.
    """
    alpha = getattr(p_values, "alpha", 0.05) if alpha is None else alpha
    values = _p_values(p_values)
    if isinstance(p_values, ConformalResult) and alpha == p_values.alpha:
        selected = p_values.selected
    else:
        selected = bh(values, alpha)
    m = len(values)
    n_selected = int(selected.sum())
    ranks = torch.logspace(0, math.log10(m), POINTS, dtype=torch.float64, device=CPU).round().long()
    around_cutoff = torch.tensor([n_selected, n_selected + 1], device=CPU)
    ranks = torch.cat([ranks, around_cutoff]).clamp(1, m).unique()
    ordered = to_numpy(values).copy()
    ordered.sort()  # several times faster than torch's on a CPU

    ax = labelled_axes(ax, "rank among the test points", "p-value")
    ax.loglog(ranks, ordered[ranks.numpy() - 1], label="sorted p-values")
    ax.plot([1, m], [alpha / m, alpha], "k--", label=f"BH line at FDR {alpha:g}")
    if n_selected:
        ax.axvspan(1, n_selected, color="C1", alpha=0.2, label=f"{n_selected:,} selected")
    ax.legend()
    return ax


def plot_fdp_bound(certificate: FDPCertificate, *, ax: Axes | None = None) -> Axes:
    """The bound on the false discovery proportion at each p-value cutoff.

    Args:
        certificate: From ``fdp_bounds``.
    """
    size = len(certificate.cutoffs)
    ranks = torch.logspace(0, math.log10(size), POINTS, device=CPU).round().long()
    index = (ranks.clamp(max=size) - 1).unique()
    ax = labelled_axes(ax, "p-value cutoff", "false discovery proportion")
    label = f"{certificate.confidence:.0%} bound, at all cutoffs at once"
    cutoffs, bounds = (to_numpy(x[index]) for x in (certificate.cutoffs, certificate.bounds))
    ax.step(cutoffs, bounds, where="post", label=label)
    ax.set(xscale="log", ylim=(0, 1.02))
    ax.legend()
    return ax
