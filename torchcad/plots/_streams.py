"""Plots of series and streams."""

import math
from collections.abc import Sized

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_integer
from .._base.containers import as_tensor, index_of, to_numpy
from .._base.types import Array
from ..functional import Events
from ..martingales import MartingaleTrace
from ..martingales._alarms import ALARMS
from ._axes import POINTS, Axes, labelled_axes

_STATISTICS = ("martingale", "restarted martingale", "CUSUM", "Shiryaev-Roberts")


def plot_martingale(
    trace: MartingaleTrace[object], *, stream: int = 0, ax: Axes | None = None
) -> Axes:
    """One stream's statistics, with their thresholds and first alarms.

    Only the statistics that have a threshold are drawn, or all four if none has one.

    Args:
        trace: From ``update_many``.
        stream: Which one, if there are several.
    """
    paths = [
        trace.log_martingale,
        trace.log_restarted_martingale,
        trace.log_cusum,
        trace.log_shiryaev_roberts,
    ]
    logs = torch.stack([as_tensor(path, "trace") for path in paths])
    length = logs.shape[-1]
    thresholds = trace.alarm_config.log_thresholds
    if length == 0:
        raise ValueError("trace is empty: there is nothing to plot")
    logs = logs.reshape(len(ALARMS), -1, length)[:, stream]
    start = trace.step - length + 1
    width = math.ceil(length / POINTS)
    ax = labelled_axes(ax, "step", "log10 of the statistic")
    # The logs can reach thousands, while the thresholds are near 0.
    ax.set_yscale("symlog", linthresh=10, linscale=2)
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


def plot_events(
    events: Events[Tensor] | Events[Array],
    series: object,
    *,
    window: int = 1,
    stride: int = 1,
    index: Sized | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A series with its events shaded and their peaks marked.

    Args:
        events: From ``functional.events`` or ``detector.detect_events``.
        series: The scores, which get the threshold too; or the data, ``(T,)`` or ``(T, channels)``.
        window: If the events are those of the series' windows, their length.
        stride: And the steps from one window to the next.
        index: A time for each step of the series; by default the index of a pandas series.
        ax: Where to draw.
    """
    found = events.numpy()
    values = as_tensor(series, "series").detach()
    window, stride = check_integer(window, "window"), check_integer(stride, "stride")
    if values.dim() not in (1, 2) or values.numel() == 0:
        raise ValueError(f"series must have shape (T,) or (T, channels), got {tuple(values.shape)}")
    if (len(values) - window) // stride + 1 != found.steps:
        raise ValueError(
            f"the events come from {found.steps:,} scores, but series has {len(values):,} steps. "
            f"For windows, pass the window and stride that made them; got {window} and {stride}."
        )
    times = _times(index_of(series) if index is None else index, len(values))
    values = values.reshape(len(values), -1)
    peaks = values[torch.from_numpy(found.peak).to(values.device)]
    is_scores = len(found) > 0 and np.array_equal(to_numpy(peaks).ravel(), found.peak_score)

    ax = labelled_axes(ax, "time" if times.dtype.kind in "MO" else "step", "value")
    steps, outline = _outline(values)
    ax.plot(times[steps], outline, linewidth=0.8)
    if is_scores:
        ax.axhline(float(found.threshold), color="black", linestyle="--", label="threshold")
        ax.set_ylabel("anomaly score")
    # One artist shades all events, which is fast. Its edge lines keep short events visible.
    first = times[found.start * stride]
    last = times[(found.stop - 1) * stride + window - 1]
    edges = np.stack([first, last, last], 1).ravel()  # each third point separates two events
    on_axes = ax.get_xaxis_transform()
    label = f"{len(found):,} event{'' if len(found) == 1 else 's'}"
    inside = np.tile([True, True, False], len(found)).tolist()
    ax.fill_between(edges, 0, 1, inside, color="C3", alpha=0.3, transform=on_axes, label=label)
    centres = times[found.peak * stride + (window - 1) // 2]
    ax.plot(centres, np.full(len(found), 0.98), "v", color="C3", transform=on_axes)
    ax.legend(loc="best" if len(found) < 100 else "upper right")
    return ax


def _times(index: Sized | None, steps: int) -> Array:
    if index is None:
        return np.arange(steps)
    if len(index) != steps:
        raise ValueError(
            f"index must hold one entry for each of {steps:,} steps, got {len(index):,}"
        )
    if getattr(index, "tz", None) is not None:  # as objects, a long index would take minutes
        index = index.tz_localize(None)  # type: ignore[attr-defined]
    times = to_numpy(index) if isinstance(index, Tensor) else np.asarray(index)
    is_drawable = times.dtype.kind in "Miuf" or hasattr(times[0], "toordinal")
    return times if is_drawable else np.arange(steps)


def _outline(values: Tensor) -> tuple[Array, Array]:
    """Steps and values to draw: each stretch's lowest and highest, so that no spike is lost."""
    length = len(values)
    width = math.ceil(2 * length / POINTS)
    if length <= POINTS:
        return np.arange(length), to_numpy(values)
    padded = torch.cat([values, values[-1:].expand(-length % width, -1)])
    ends = torch.stack(padded.view(-1, width, values.shape[1]).aminmax(dim=1), 1)
    return np.arange(0, length, width).repeat(2), to_numpy(ends.flatten(0, 1))
