"""Incidents in a series of scores, with the false ones controlled."""

from collections.abc import Sized
from typing import overload

from torch import Tensor

from .._base.checks import check_calibration, check_integer, check_scores
from .._base.containers import as_tensor, index_of
from .._base.types import Array, Numbers
from .._base.warnings import warn
from .._kernels.dependence import is_sorted
from ._rule import Stretches, check_level, default_gap, find_events
from ._table import Events, with_times


@overload
def events(  # type: ignore[overload-overlap]
    calibration: Numbers,
    scores: Tensor,
    alpha: float | None = None,
    *,
    false_events: float | None = None,
    gap: int | None = None,
    index: Sized | None = None,
) -> Events[Tensor]: ...
@overload
def events(
    calibration: Numbers,
    scores: object,
    alpha: float | None = None,
    *,
    false_events: float | None = None,
    gap: int | None = None,
    index: Sized | None = None,
) -> Events[Array]: ...
def events(
    calibration: Numbers,
    scores: object,
    alpha: float | None = None,
    *,
    false_events: float | None = None,
    gap: int | None = None,
    index: Sized | None = None,
) -> Events[Tensor] | Events[Array]:
    r"""Find the incidents in a series, and control the number or the share of false ones.

    An event at threshold :math:`t` is a run of scores above :math:`t`. With :math:`C(t)` the most
    events in the calibration at :math:`t` or higher, a normal series would give about
    :math:`E(t) = (1 + C(t))\, m / n`. The threshold is the lowest calibration score at which
    :math:`E(t)` is at most ``false_events``, or at most ``alpha`` times the events in ``scores``.

    The guarantee is approximate. It needs normal data that behave alike in both series, and a
    calibration that is much longer than their dependence and any season.

    Args:
        calibration: Scores of one unbroken stretch of held-out normal data in time order, ``(n,)``.
        scores: Test scores in time order, shape ``(m,)``. Higher is more anomalous.
        alpha: The share of false events. Gives no events or at least ``m / (alpha * n)``.
        false_events: In place of ``alpha``, their expected number; at least ``m / n``. This is the
            choice for rare incidents.
        gap: Runs with at most this many steps between them are one event. By default it is chosen
            from the dependence of the calibration scores.
        index: A timestamp or label for each step; by default the index of pandas ``scores``.

    Example:
        >>> import torch
        >>> calibration, scores = torch.arange(1000) % 97, torch.zeros(200)
        >>> scores[[20, 21, 23, 150]] = torch.tensor([100.0, 120.0, 110.0, 200.0])
        >>> found = events(calibration, scores, false_events=1, gap=5)
        >>> found.start.tolist(), found.stop.tolist(), found.peak.tolist()
        ([20, 150], [24, 151], [21, 150])
    """
    alpha, budget = check_level(alpha, false_events)
    gap = None if gap is None else check_integer(gap, "gap", 0)
    normal = check_calibration(_series(calibration, "calibration"))
    values = check_scores(_series(scores, "scores"), "scores")
    index = index_of(scores) if index is None else index
    check_index(index, len(values))
    warn_if_sorted(normal)
    gap = default_gap(normal) if gap is None else gap
    found = find_events(Stretches(normal), Stretches(values), alpha, budget, gap)
    found = found if index is None else with_times(found, index)
    return found if isinstance(scores, Tensor) else found.numpy()


def warn_if_sorted(calibration: Tensor) -> None:
    if is_sorted(calibration):
        warn(
            "calibration is sorted, so its events cannot be counted and the result has no "
            "guarantee. Pass the scores in time order."
        )


def _series(values: object, name: str) -> Tensor:
    series = as_tensor(values, name)
    series = series.squeeze(1) if series.dim() == 2 else series
    if series.dim() != 1:
        raise ValueError(
            f"{name} must be one series with one score a step, shape (steps,), got shape "
            f"{tuple(series.shape)}. Pass several series one at a time."
        )
    return series


def check_index(index: Sized | None, steps: int) -> None:
    if index is None:
        return
    if not isinstance(index, Sized) or isinstance(index, str):
        raise TypeError(f"index must hold one entry a step, got {type(index).__name__}")
    if len(index) != steps:
        raise ValueError(
            f"index must hold one entry for each of {steps:,} steps, got {len(index):,}"
        )
    holds_times = getattr(getattr(index, "dtype", None), "kind", None) in ("M", "m")
    if holds_times and not getattr(index, "is_monotonic_increasing", True):
        warn("the times in the index do not increase, but events follow the rows. Sort by time.")
