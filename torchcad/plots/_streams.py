"""Plots of streams."""

import math

import torch

from .._base.containers import as_tensor, to_numpy
from .._kernels.alarms import ALARMS
from ..martingales import MartingaleTrace
from ._axes import POINTS, Axes, labelled_axes

_STATISTICS = ("martingale", "restart mixture", "CUSUM", "Shiryaev-Roberts")


def plot_martingale(
    trace: MartingaleTrace[object], *, stream: int = 0, ax: Axes | None = None
) -> Axes:
    """One stream's statistics that have an alarm, with thresholds and first alarms; else all."""
    paths = (trace.log_martingale, trace.log_restarted_martingale, trace.log_cusum)
    logs = torch.stack([as_tensor(x, "trace") for x in (*paths, trace.log_shiryaev_roberts)])
    length, thresholds = logs.shape[-1], trace.alarm_config.log_thresholds
    if length == 0:
        raise ValueError("trace is empty: there is nothing to plot")
    logs, start = logs.reshape(len(ALARMS), -1, length)[:, stream], trace.step - length + 1
    width = math.ceil(length / POINTS)
    ax = labelled_axes(ax, "step", "log10 of the statistic")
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
