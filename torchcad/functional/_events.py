"""Incidents in a series of scores, with the false ones controlled."""

import math
from collections.abc import Sized
from typing import overload

import torch
from torch import Tensor

from .._base.checks import (
    check_calibration,
    check_integer,
    check_positive,
    check_probability,
    check_scores,
)
from .._base.containers import as_tensor, index_of
from .._base.module import place
from .._base.numerics import SLACK, comparable, to_device, to_float64
from .._base.types import Array, Numbers
from .._base.warnings import warn
from .._kernels.blocks import running_max
from .._kernels.dependence import Dependence, is_sorted
from .._kernels.events import event_counts, locate_events
from .._kernels.ranks import count_below, exceeds, rank_threshold, sorted_values
from ._event_table import Events, with_times

# A smaller gap splits one incident into many events, each of which then pays for false ones.
_SMALLEST_GAP, _GAP_TIMES = 16, 1.5
_LEAST_GAPS = 20  # that fit into the calibration, or its events could not be counted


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
        >>> calibration, scores = torch.arange(1000) % 97, torch.zeros(200)
        >>> scores[[20, 21, 23, 150]] = torch.tensor([100.0, 120.0, 110.0, 200.0])
        >>> found = events(calibration, scores, false_events=1, gap=5)
        >>> found.start.tolist(), found.stop.tolist(), found.peak.tolist()
        ([20, 150], [24, 151], [21, 150])
    """
    alpha, budget = _check_level(alpha, false_events)
    gap = None if gap is None else check_integer(gap, "gap", 0)
    normal = check_calibration(_series(calibration, "calibration"))
    values = check_scores(_series(scores, "scores"), "scores")
    index = index_of(scores) if index is None else index
    _check_index(index, len(values))
    if is_sorted(normal):
        warn(
            "calibration is sorted, so its events cannot be counted and the result has no "
            "guarantee. Pass the scores in time order."
        )
    found = _find(normal, values, alpha, budget, _default_gap(normal) if gap is None else gap)
    found = found if index is None else with_times(found, index)
    return found if isinstance(scores, Tensor) else found.numpy()


def _check_level(alpha: float | None, false_events: float | None) -> tuple[float, float]:
    """The allowed share and the allowed number of false events. One of them is 0."""
    if (alpha is None) == (false_events is None):
        raise ValueError(
            "give either false_events, the expected number of false events, or alpha, their "
            f"share; got {'neither' if alpha is None else 'both'}"
        )
    if alpha is None:
        return 0.0, check_positive(false_events, "false_events")
    return check_probability(alpha, "alpha"), 0.0


def _series(values: object, name: str) -> Tensor:
    series = as_tensor(values, name)
    series = series.squeeze(1) if series.dim() == 2 else series
    if series.dim() != 1:
        raise ValueError(
            f"{name} must be one series with one score a step, shape (steps,), got shape "
            f"{tuple(series.shape)}. Pass several series one at a time."
        )
    return series


def _check_index(index: Sized | None, steps: int) -> None:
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


def _default_gap(calibration: Tensor) -> int:
    wanted = math.ceil(_GAP_TIMES * Dependence(calibration).autocorrelation_time())
    return min(max(wanted, _SMALLEST_GAP), len(calibration) // _LEAST_GAPS)


def _find(
    calibration: Tensor, scores: Tensor, alpha: float, budget: float, gap: int
) -> Events[Tensor]:
    scores, device = comparable(scores), scores.device
    calibration = place(comparable(calibration), device)
    n, m = len(calibration), len(scores)
    thresholds = sorted_values(calibration)
    counts = running_max(event_counts(thresholds, calibration, gap).flip(0)).flip(0)
    expected = to_float64(counts + 1).mul_(m / n)
    allowed: Tensor | float = budget
    if alpha and m:
        allowed = to_float64(event_counts(thresholds, scores, gap)) * alpha
    passes = (expected <= allowed * (1 + SLACK)).nonzero()[:1, 0].tolist() if m else []
    lowest = passes[0] if passes else n

    if passes:
        is_above = exceeds(scores, thresholds[lowest : lowest + 1])
    else:
        is_above = torch.zeros_like(scores, dtype=torch.bool)
    if m and not passes:
        if alpha:
            _explain_share(thresholds, counts, scores, alpha, gap)
        else:
            _explain_budget(budget, n, m)
    elif m and int(exceeds(calibration, thresholds[lowest : lowest + 1]).sum()) > 0.75 * n:
        _explain_merging(alpha, budget, float(expected[0]), gap)

    start, stop, peak = locate_events(scores, is_above, gap)
    just_below = count_below(thresholds, scores[peak]).to(expected.device) - 1
    threshold = rank_threshold(thresholds, torch.tensor(n - lowest))
    chance = to_device(expected[just_below], device)
    return Events(start, stop, peak, scores[peak], chance, place(threshold, device), gap, m)


def _explain_budget(budget: float, n: int, m: int) -> None:
    warn(
        f"false_events={budget:.3g} is out of reach, so no event is reported: {n:,} calibration "
        f"steps cannot promise fewer than {m / n:.3g} false events in {m:,} steps. Allow that "
        f"many, or calibrate on at least {math.ceil(m / budget):,} steps."
    )


def _explain_share(
    thresholds: Tensor, counts: Tensor, scores: Tensor, alpha: float, gap: int
) -> None:
    """Explain an empty result, unless the series could well be a normal one."""
    n, m, top = len(thresholds), len(scores), thresholds[-1:]
    extreme, needed = int(event_counts(top, scores, gap)), math.ceil(m / (alpha * n) / (1 + SLACK))
    if extreme == 0:
        return
    # Any normal series tops the calibration now and then, but seldom often, and seldom by twice
    # the distance from the calibration's tenth highest event to its highest.
    tenth = thresholds[(counts >= counts[0].clamp(max=10)).sum() - 1]
    is_high = float(scores.max()) - float(top) > 2 * (float(top) - float(tenth))
    if is_high or (m / (m + n)) ** extreme < 0.01 or needed > 20:
        warn(
            f"No event is reported, and alpha={alpha:.3g} may be out of reach: {extreme:,} "
            f"{'events rise' if extreme > 1 else 'event rises'} above all {n:,} calibration "
            f"scores, but in {m:,} steps this share allows none or at least {needed:,}. For rare "
            f"incidents pass false_events= in place of alpha, at least {m / n:.3g}."
        )


def _explain_merging(alpha: float, budget: float, most: float, gap: int) -> None:
    asked = f"alpha={alpha:.3g}" if alpha else f"false_events={budget:.3g}"
    warn(
        f"At {asked} the threshold is below most normal scores, so the events merge and say "
        f"little: with gap={gap:,}, the calibration expects no more than {most:.3g} false events "
        "at any threshold. Allow fewer, or use a smaller gap."
    )
