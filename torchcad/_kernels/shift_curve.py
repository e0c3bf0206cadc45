"""The density ratio of normal test scores to calibration scores, as a smooth curve over ranks.

``n`` calibration scores leave ``n + 1`` gaps, numbered from the top. Without a shift each gap holds
an equal share of the normal test points. The gaps are pooled into bins that shrink towards the top,
and a logistic regression of test points against gaps gives each bin a log ratio.

The constants were chosen together on simulated and resampled shifts. ``benchmarks/shifts.py``
measures them on others.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .blocks import block_size, histogram
from .ranks import counter

_BINS_AN_OCTAVE = 1.5
_SUSPECT_SHARE = 0.015  # anomalies that can be found at all lie among these top ranks
# Prior standard deviations of the log ratio, of its slope in -log p, and of the slope's change.
_LEVEL, _SLOPE, _BEND = 10.0, 1.5, 0.35
# The last two shrink, down to a tenth, unless the log ratio rises by the larger of these amounts
# between this share of the ranks and the suspect ones.
_RISES, _RISE_FROM, _LEAST_FREEDOM = (-0.1, 0.4), 0.2, 0.1
_TRUSTED_FREEDOM = 4.0  # they grow by this if no count holds anomalies
# A suspect bin has no say if the log of its count over the expected count reaches the first of
# these, or the second if test scores pile up at the top. That goes from 0 to 1 between _PILE_UPS.
_IGNORED_EXCESSES, _PILE_UPS = (2.0, 0.5), (0.5, 1.0)
# Caution goes from 0 to 1 between these slopes of the curve's upper part.
_CAUTIOUS_SLOPES = (0.1, 0.25)
# Standard errors, without and with caution: too low a ratio costs more than too high a one.
_MARGINS = (0.5, 1.2)
_STEPS = 20


def bin_edges(n: int) -> Tensor:
    """How many gaps lie above each border between bins: 0, 1, 2, ..., n + 1."""
    steps = torch.arange(math.ceil(_BINS_AN_OCTAVE * math.log2(n + 1)) + 1, dtype=torch.float64)
    edges = ((n + 1) * 2 ** (-steps / _BINS_AN_OCTAVE)).round().long()
    return torch.tensor(sorted({0, 1, *edges.tolist()}))


def bin_counts(ordered: Tensor, scores: Tensor, edges: Tensor) -> Tensor:
    """The test points in each bin, on the CPU. Tied ones are shared among the gaps they touch."""
    n, inner = len(ordered), edges[1:-1].flip(0)
    borders = ordered.index_select(0, (n - inner).to(ordered.device))

    def above(values: Tensor, *, or_equal: bool) -> Tensor:
        passed = counter(borders, values, or_equal=or_equal)
        counts = torch.zeros(len(borders) + 1, dtype=torch.int64, device=values.device)
        for block in values.split(block_size(values.device)):
            counts += histogram(passed(block), len(counts))
        return counts.cpu().flip(0).cumsum(0)[:-1].double()

    own_higher, own_reached = (above(ordered, or_equal=tied) for tied in (False, True))
    higher, reached = (above(scores, or_equal=tied) for tied in (False, True))
    share_of_tied = (edges[1:-1] - own_higher) / (own_reached - own_higher + 1)
    ends = higher.new_tensor([0, len(scores)])
    return higher.lerp(reached, share_of_tied).diff(prepend=ends[:1], append=ends[1:])


def suspect_bins(edges: Tensor) -> Tensor:
    """Mark the bins whose counts may be mostly anomalies. The top one always is."""
    return (edges[:-1] + edges[1:] < 2 * _SUSPECT_SHARE * edges[-1]) | (edges[:-1] == 0)


def _places(edges: Tensor) -> Tensor:
    """Each bin's mean of -log p."""
    p = edges.double() / edges[-1]
    return (p - torch.xlogy(p, p)).diff() / p.diff()


def _ramp(value: float, ends: tuple[float, float]) -> float:
    return min(max((value - ends[0]) / (ends[1] - ends[0]), 0), 1)


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + share * (ends[1] - ends[0])


def _prior_precision(edges: Tensor, freedom: float) -> Tensor:
    place = _places(edges)
    step, levels = -place.diff(), torch.eye(len(place), dtype=torch.float64)
    slopes = levels.diff(dim=0) / step[:, None] / freedom
    rows = (
        levels[-1:] / _LEVEL,
        slopes * step.sqrt()[:, None] / _SLOPE,
        slopes.diff(dim=0) / ((step[1:] + step[:-1]) / 2).sqrt()[:, None] / _BEND,
    )
    return torch.cat(rows).T @ torch.cat(rows)


def _fit_curve(
    counts: Tensor, edges: Tensor, start: Tensor, freedom: float, say: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The log ratios and their precision, by Newton's method.

    ``say`` gives the weight of each bin from the log of its count over the expected count.
    """
    gaps, prior, curve = edges.diff().double(), _prior_precision(edges, freedom), start
    even, total = gaps * counts.sum() / edges[-1], counts + gaps
    for _ in range(_STEPS):
        expected = even * curve.exp()
        weight, share = say(((counts + 0.5) / (expected + 0.5)).log()), expected / (expected + gaps)
        precision = prior + (weight * total * share * (1 - share)).diag()
        step = torch.linalg.solve(precision, weight * (counts - total * share) - prior @ curve)
        longest = float(step.abs().max())
        curve = curve + step / max(longest, 1)
        if longest < 0.01:
            break
    return curve, precision


def smooth_ratios(counts: Tensor, edges: Tensor) -> Tensor:
    """Each bin's density ratio, from counts of normal points only."""
    start = torch.zeros_like(counts)
    return _fit_curve(counts, edges, start, _TRUSTED_FREEDOM, torch.ones_like)[0].exp()


def robust_ratios(counts: Tensor, edges: Tensor, pile_up: float) -> tuple[Tensor, float]:
    """An upper estimate of each bin's density ratio, from counts that include anomalies.

    Anomalies can only add to a count. So a suspect bin below the curve pulls it down in full, and
    one above it pulls less the further above it is. The top bin never pulls up. The
    more the test scores ``pile_up`` at the top, the sooner an excess is put down to anomalies.

    Also returns a factor, from 1 to e, by which the top bin may exceed its ratio. That bin is an
    endless tail, and the mean of a rising ratio over it lies far above the curve at its middle.
    """
    is_trusted = ~suspect_bins(edges)
    ignored = _between(_IGNORED_EXCESSES, _ramp(pile_up, _PILE_UPS))

    def without_excess(excess: Tensor) -> Tensor:
        return (is_trusted | (excess <= 0)).double()

    def with_small_excess(excess: Tensor) -> Tensor:
        biweight = (1 - (excess / ignored).square()).clamp(min=0).square()
        return without_excess(excess).maximum(biweight * (edges[:-1] > 0))

    curve, _ = _fit_curve(counts, edges, torch.zeros_like(counts), 1, without_excess)
    # With no sign of a shift below the suspect ranks, an excess among them is probably anomalies.
    low = int((edges[1:] < _RISE_FROM * edges[-1]).sum())
    freedom = max(_ramp(float(curve[is_trusted][0] - curve[low]), _RISES), _LEAST_FREEDOM)
    curve, precision = _fit_curve(counts, edges, curve, freedom, with_small_excess)
    high, place = (int((~is_trusted).sum()) + 1) // 2, _places(edges)
    slope = float((curve[high] - curve[low]) / (place[high] - place[low])) if high < low else 0
    caution = _ramp(slope, _CAUTIOUS_SLOPES)
    ratios = (curve + _between(_MARGINS, caution) * precision.inverse().diagonal().sqrt()).exp()
    # Far normal points may stay while the others move down, so a fall must show in the bin itself.
    seen = (counts + 0.5) / (edges.diff() * counts.sum() / edges[-1] + 0.5)
    return ratios.maximum(seen.clamp(max=1) * ~is_trusted), math.exp(caution)


def gap_weights(ratios: Tensor, edges: Tensor) -> Tensor:
    """One weight a gap, from the top, with a mean of 1."""
    weights = ratios.repeat_interleave(edges.diff())
    return weights / weights.mean()
