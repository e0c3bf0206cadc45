"""The picture behind a diagnosis."""

import numpy as np

from ..diagnosis import Diagnosis, Finding
from ._axes import Axes, labelled_axes

_MAX_COLUMN_NAMES = 3  # in the title of one finding
_TICKS = (1e-6, 1e-4, 0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)


def plot_diagnosis(diagnosis: Diagnosis, *, ax: Axes | None = None) -> Axes:
    """The share of the batch against that of the calibration above each score, and the findings.

    Normal data follow the diagonal. Anomalies lift the left end, and are selected once it reaches
    the dashed line. Reversed scores lower the right end, and a shift moves the middle.

    Args:
        diagnosis: From ``diagnose``.
    """
    if not isinstance(diagnosis, Diagnosis):
        raise TypeError(f"diagnosis must be what diagnose returns, got {type(diagnosis).__name__}")
    n, m, alpha = diagnosis.n_calibration, diagnosis.n_test, diagnosis.alpha
    if m == 0:
        raise ValueError("the diagnosis is of an empty batch: there is nothing to plot")
    # Counting the test point itself makes the horizontal position its p-value.
    calibration_share = (diagnosis.curve[0] * n + 1) / (n + 2)
    batch_share = (diagnosis.curve[1] * m + 1) / (m + 2)
    edge = 0.5 / (max(n, m) + 2)
    grid = np.geomspace(edge, 0.5, 60)
    grid = np.r_[grid, 1 - grid[::-1]]

    ax = labelled_axes(ax, "share of the calibration above a score", "share of the batch above it")
    ax.set(xscale="logit", yscale="logit", xlim=(edge, 1 - edge), ylim=(edge, 1 - edge))
    spread = 3 * np.sqrt((1 / n + 1 / m) * grid * (1 - grid))  # three standard errors
    band = ((grid + side * spread).clip(edge, 1 - edge) for side in (-1, 1))
    ax.fill_between(grid, *band, color="0.92", label="normal data, roughly")
    ax.plot(grid, grid, color="0.6", linewidth=1)
    ax.plot(
        calibration_share,
        batch_share,
        label=f"this batch: {diagnosis.n_selected:,} of {m:,} selected",
    )
    ax.plot(grid * alpha, grid, "k--", linewidth=1, label=f"BH line at FDR {alpha:g}")
    ax.axvline(1 / (n + 1), color="C3", linestyle=":", label="smallest p-value")
    ticks = [x for x in _TICKS if edge < min(x, 1 - x)]
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(ticks, [f"{100 * x:g}%" for x in ticks], fontsize="small")
        axis.set_ticks([], minor=True)
    titles = [_title(finding) for finding in diagnosis.findings]
    ax.set_title("\n".join(titles or ["No findings"]), loc="left", fontsize="medium")
    ax.legend(loc="lower right", fontsize="small")
    return ax


def _title(finding: Finding) -> str:
    names = [str(name).replace("$", r"\$") for name in finding.columns[:_MAX_COLUMN_NAMES]]
    more = ", ..." if len(finding.columns) > _MAX_COLUMN_NAMES else ""
    return finding.title + (f": {', '.join(names)}{more}" if names else "")
