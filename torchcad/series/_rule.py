"""The threshold for events, from how often a normal history has them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.checks import check_positive, check_probability
from .._base.module import place
from .._base.numerics import CPU, SLACK, comparable, to_device, to_float64
from .._base.warnings import warn
from .._kernels.blocks import running_max
from .._kernels.dependence import Dependence
from .._kernels.ranks import count_below, exceeds, rank_threshold, sorted_values
from ._counting import event_counts, locate_events, places_apart, spread_out, weighted_event_counts
from ._table import Events

# A smaller gap splits one incident into many events, each of which then pays for false ones.
_SMALLEST_GAP, _GAP_TIMES = 16, 1.5
_LEAST_GAPS = 20  # that fit into the calibration, or its events could not be counted


class Stretches(NamedTuple):
    """Scores in time order, in one or more unbroken stretches."""

    scores: Tensor
    numbers: Tensor | None = None  # each score's stretch, ascending; None for one stretch
    weights: Tensor | None = (
        None  # of a calibration: the test steps that each of its steps stands for
    )

    def event_counts(self, thresholds: Tensor, gap: int) -> Tensor:
        places, gap = places_apart(self.numbers, gap)
        scores = spread_out(self.scores, places)
        if self.weights is None:
            return event_counts(thresholds, scores, gap)
        return weighted_event_counts(thresholds, scores, spread_out(self.weights, places), gap)

    def locate(self, is_above: Tensor, gap: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each event's start, stop and peak."""
        places, gap = places_apart(self.numbers, gap)
        if places is None:
            return locate_events(self.scores, is_above, gap)
        marks = spread_out(is_above.to(torch.int8), places) > 0
        start, stop, peak = locate_events(spread_out(self.scores, places), marks, gap)
        places = places.to(start.device)
        return count_below(places, start), count_below(places, stop), count_below(places, peak)


class Expectation(NamedTuple):
    """The false events to expect in a normal series, at each threshold."""

    thresholds: Tensor  # the calibration scores, ascending
    events: Tensor  # falling, in float64
    least: float  # what one event of the calibration stands for

    @classmethod
    def of(cls, calibration: Stretches, m: float, gap: int) -> "Expectation":
        """For a series of ``m`` steps."""
        thresholds, weights = sorted_values(calibration.scores), calibration.weights
        counts = running_max(calibration.event_counts(thresholds, gap).flip(0)).flip(0)
        if weights is None:
            return cls(thresholds, to_float64(counts + 1).mul_(m / len(counts)), m / len(counts))
        least = float(weights.square().sum() / weights.sum())
        return cls(thresholds, counts + least, least)

    def lowest_within(self, allowed: Tensor | float) -> int | None:
        """The position of the lowest threshold with no more events than ``allowed``."""
        passes = (self.events <= allowed * (1 + SLACK)).nonzero()[:1, 0].tolist()
        return passes[0] if passes else None


def check_level(alpha: float | None, false_events: float | None) -> tuple[float, float]:
    """The allowed share and the allowed number of false events. One of them is 0."""
    if (alpha is None) == (false_events is None):
        raise ValueError(
            "give either false_events, the expected number of false events, or alpha, their "
            f"share; got {'neither' if alpha is None else 'both'}"
        )
    if alpha is None:
        return 0.0, check_positive(false_events, "false_events")
    return check_probability(alpha, "alpha"), 0.0


def default_gap(calibration: Tensor) -> int:
    wanted = math.ceil(_GAP_TIMES * Dependence(calibration).autocorrelation_time())
    return min(max(wanted, _SMALLEST_GAP), len(calibration) // _LEAST_GAPS)


def find_events(
    calibration: Stretches, series: Stretches, alpha: float, budget: float, gap: int
) -> Events[Tensor]:
    scores, device, m = comparable(series.scores), series.scores.device, len(series.scores)
    series = series._replace(scores=scores)
    calibration = calibration._replace(scores=place(comparable(calibration.scores), device))
    expectation, n = Expectation.of(calibration, m, gap), len(calibration.scores)
    thresholds, expected, least = expectation
    allowed: Tensor | float = budget
    if alpha and m:
        allowed = to_float64(series.event_counts(thresholds, gap)).to(expected.device) * alpha
    lowest = expectation.lowest_within(allowed) if m else None

    if lowest is None:
        lowest, is_above = n, torch.zeros_like(scores, dtype=torch.bool)
        if m and alpha:
            _explain_share(expectation, series, alpha, gap)
        elif m:
            _explain_budget(budget, round(m / least), m)
    else:
        is_above = exceeds(scores, thresholds[lowest : lowest + 1])
        if int(exceeds(thresholds, thresholds[lowest : lowest + 1]).sum()) > 0.75 * n:
            _explain_merging(alpha, budget, float(expected[0]), gap)

    start, stop, peak = series.locate(is_above, gap)
    just_below = count_below(thresholds, scores[peak]).to(expected.device) - 1
    threshold = rank_threshold(thresholds, torch.tensor(n - lowest, device=CPU))
    chance = to_device(expected[just_below], device)
    return Events(start, stop, peak, scores[peak], chance, place(threshold, device), gap, m)


def _explain_budget(budget: float, n: int, m: int) -> None:
    warn(
        f"false_events={budget:.3g} is out of reach, so no event is reported: {n:,} calibration "
        f"steps cannot promise fewer than {m / n:.3g} false events in {m:,} steps. Allow that "
        f"many, or calibrate on at least {math.ceil(m / budget):,} steps."
    )


def _explain_share(expectation: Expectation, series: Stretches, alpha: float, gap: int) -> None:
    """Explain an empty result, unless the series could well be a normal one."""
    (thresholds, expected, least), scores = expectation, series.scores
    m, top, counts = len(scores), thresholds[-1:], (expected / least).round() - 1
    n, extreme = round(m / least), int(series.event_counts(top, gap))
    needed = math.ceil(least / alpha / (1 + SLACK))
    if extreme == 0:
        return
    # Any normal series tops the calibration now and then, but seldom often, and seldom by twice
    # the distance from the calibration's tenth highest event to its highest.
    tenth = thresholds[int((counts >= counts[0].clamp(max=10)).sum()) - 1]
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
