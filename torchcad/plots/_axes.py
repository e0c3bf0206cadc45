"""What all plots share."""

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes as Axes
except ImportError as error:
    raise ImportError("torchcad.plots needs matplotlib: pip install matplotlib") from error

POINTS = 2000  # longer curves are thinned to this many points


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    ax = ax or pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax
