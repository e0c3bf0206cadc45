"""Plots of results. Each takes ``ax=`` and returns it, and draws summaries, not every point."""

from ._diagnosis import plot_diagnosis
from ._maps import plot_map
from ._results import plot_bh, plot_fdp_bound, plot_p_values, plot_scores
from ._streams import plot_events, plot_martingale

__all__ = ["plot_bh", "plot_fdp_bound", "plot_martingale", "plot_p_values", "plot_scores"]
__all__ += ["plot_events", "plot_map"]
__all__ += ["plot_diagnosis"]
