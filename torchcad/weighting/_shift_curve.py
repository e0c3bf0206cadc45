"""The density ratio of normal test scores to calibration scores, as a smooth curve over ranks.

``n`` calibration scores leave ``n + 1`` gaps, numbered from the top. Without a shift each gap holds
an equal share of the normal test points. The gaps are pooled into bins that shrink towards the top,
and a logistic regression of test points against gaps gives each bin a log ratio.

The constants of the model are tuned, not derived. They were chosen together by simulation, on the
designs of ``benchmarks/quality/shifts.py`` and on other shifts, so that benchmark is no independent
test of them. Each comment says what the value trades off. Too low a ratio at the top raises the
false discovery rate (FDR), and too high a ratio lowers the power.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._base.numerics import CPU
from .._kernels.blocks import block_size, histogram
from .._kernels.ranks import counter

# Bins for each halving of the p-value. More follow the ratio closely, but have noisier counts.
_BINS_PER_OCTAVE = 1.5
# The top share of the ranks, where an excess of test points may be anomalies. A larger share keeps
# more anomalies out of the fit, but the curve must then be extrapolated further.
_SUSPECT_SHARE = 0.015

# The Gaussian prior of the log ratio as a function of -log p, in standard deviations.
_LEVEL_STD = 10.0  # of the lowest bin's value: so wide that the counts decide
_SLOPE_STD = 1.5  # larger follows a steep shift, but also noise
_CURVATURE_STD = 0.35  # larger follows a bend, but also the anomalies near the top

# The prior's "flexibility" multiplies the last two. It depends on the evidence for a shift: the
# rise of the log ratio from this top share of the ranks to the highest bin that is not suspect.
# A larger share measures the rise with less noise, but further from the ranks that matter.
_UPPER_SHARE = 0.2
# Flexibility grows from 0 to 1 over this range of rises. Lower values react to weaker shifts, and
# cost more power when there is no shift.
_RISE_RANGE = (-0.1, 0.4)
_MIN_FLEXIBILITY = 0.1  # at 0, the prior would be singular and the curve could not move at all
_CLEAN_FLEXIBILITY = 4.0  # counts that hold no anomalies need less smoothing

# A suspect bin gets weight 0 in the fit once log(count / expected count) reaches a cutoff. A high
# cutoff follows a real shift further up, and a low one keeps more anomalies out.
_EXCESS_CUTOFF = 2.0
_EXCESS_CUTOFF_WITH_PILE_UP = 0.5
# The cutoff moves from the first to the second over this range of ``shift_tail.pile_up``. Normal
# scores usually stay below its lower end.
_PILE_UP_RANGE = (0.5, 1.0)

# Steepness grows from 0 to 1 over this range of slopes of the curve's upper part. Lower values
# protect the FDR under milder shifts, and cost power there.
_STEEP_SLOPE_RANGE = (0.1, 0.25)
# Standard errors added to the log ratio, trading power for a lower FDR. A steep curve gets more,
# because its extrapolation is less certain.
_FLAT_MARGIN = 0.5
_STEEP_MARGIN = 1.2

# The remaining constants are numerical conventions.
_PSEUDO_COUNT = 0.5  # the usual continuity correction: keeps the log of an empty bin finite
_MAX_NEWTON_STEPS = 20  # bounds the time, since bin weights that change may prevent convergence
_MAX_STEP_SIZE = 1  # in log ratio: a full Newton step can overshoot far from the solution
_TOLERANCE = 0.01  # in log ratio: 1% of a ratio is small beside its margin


def bin_edges(n: int) -> Tensor:
    """How many gaps lie above each border between bins: 0, 1, 2, ..., n + 1."""
    n_steps = math.ceil(_BINS_PER_OCTAVE * math.log2(n + 1)) + 1
    steps = torch.arange(n_steps, dtype=torch.float64, device=CPU)
    edges = ((n + 1) * 2 ** (-steps / _BINS_PER_OCTAVE)).round().long()
    return torch.tensor(sorted({0, 1, *edges.tolist()}), device=CPU)


def bin_counts(ordered: Tensor, scores: Tensor, edges: Tensor) -> Tensor:
    """The test points in each bin, on the CPU. Tied ones are shared among the gaps they touch."""
    inner_edges = edges[1:-1]
    borders = ordered.index_select(0, (len(ordered) - inner_edges.flip(0)).to(ordered.device))

    def count_above_borders(values: Tensor, *, or_equal: bool) -> Tensor:
        borders_below = counter(borders, values, or_equal=or_equal)
        counts = torch.zeros(len(borders) + 1, dtype=torch.int64, device=values.device)
        for block in values.split(block_size(values.device)):
            counts += histogram(borders_below(block), len(counts))
        return counts.cpu().flip(0).cumsum(0)[:-1].double()

    calibration_above = count_above_borders(ordered, or_equal=False)
    calibration_at_least = count_above_borders(ordered, or_equal=True)
    test_above = count_above_borders(scores, or_equal=False)
    test_at_least = count_above_borders(scores, or_equal=True)
    tied_gaps = calibration_at_least - calibration_above + 1
    share_of_tied = (inner_edges - calibration_above) / tied_gaps
    cumulative = test_above.lerp(test_at_least, share_of_tied)
    ends = cumulative.new_tensor([0, len(scores)])
    return cumulative.diff(prepend=ends[:1], append=ends[1:])


def suspect_bins(edges: Tensor) -> Tensor:
    """Mark the bins whose counts may be mostly anomalies. The top one always is."""
    is_centred_high = edges[:-1] + edges[1:] < 2 * _SUSPECT_SHARE * edges[-1]
    is_top = edges[:-1] == 0
    return is_centred_high | is_top


def _bin_positions(edges: Tensor) -> Tensor:
    """Each bin's mean of -log p."""
    p = edges.double() / edges[-1]
    return (p - torch.xlogy(p, p)).diff() / p.diff()


def _ramp(value: float, ends: tuple[float, float]) -> float:
    """0 up to the first of ``ends``, 1 from the second on, and linear in between."""
    start, stop = ends
    return min(max((value - start) / (stop - start), 0), 1)


def _interpolate(start: float, stop: float, share: float) -> float:
    return start + share * (stop - start)


def _prior_precision(edges: Tensor, flexibility: float) -> Tensor:
    """The precision matrix of a prior that penalises the curve's level, slope and curvature."""
    positions = _bin_positions(edges)
    spacing = -positions.diff()
    mean_spacing = (spacing[1:] + spacing[:-1]) / 2
    levels = torch.eye(len(positions), dtype=torch.float64, device=CPU)
    slopes = levels.diff(dim=0) / spacing[:, None] / flexibility
    penalties = torch.cat(
        [
            levels[-1:] / _LEVEL_STD,
            slopes * spacing.sqrt()[:, None] / _SLOPE_STD,
            slopes.diff(dim=0) / mean_spacing.sqrt()[:, None] / _CURVATURE_STD,
        ]
    )
    return penalties.T @ penalties


def _count_ratio(counts: Tensor, expected: Tensor) -> Tensor:
    return (counts + _PSEUDO_COUNT) / (expected + _PSEUDO_COUNT)


def _fit_curve(
    counts: Tensor,
    edges: Tensor,
    start: Tensor,
    flexibility: float,
    weigh_bins: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """The log ratios and their precision matrix, by Newton's method.

    ``weigh_bins`` gives each bin's weight in the fit from its excess, log(count / expected count).
    """
    gaps = edges.diff().double()
    prior = _prior_precision(edges, flexibility)
    expected_without_shift = gaps * counts.sum() / edges[-1]
    total = counts + gaps
    curve = start
    for _ in range(_MAX_NEWTON_STEPS):
        expected = expected_without_shift * curve.exp()
        weights = weigh_bins(_count_ratio(counts, expected).log())
        test_share = expected / (expected + gaps)
        precision = prior + (weights * total * test_share * (1 - test_share)).diag()
        gradient = weights * (counts - total * test_share) - prior @ curve
        step = torch.linalg.solve(precision, gradient)
        step_size = float(step.abs().max())
        curve = curve + step / max(step_size / _MAX_STEP_SIZE, 1)
        if step_size < _TOLERANCE:
            break
    return curve, precision


def smooth_ratios(counts: Tensor, edges: Tensor) -> Tensor:
    """Each bin's density ratio, from counts of normal points only."""
    start = torch.zeros_like(counts)
    curve, _ = _fit_curve(counts, edges, start, _CLEAN_FLEXIBILITY, torch.ones_like)
    return curve.exp()


def robust_ratios(counts: Tensor, edges: Tensor, pile_up: float) -> tuple[Tensor, float]:
    """An upper estimate of each bin's density ratio, from counts that include anomalies.

    Anomalies can only add to a count. So a suspect bin has full weight in the fit if its count is
    below the curve, and less weight the further above the curve it is. The top bin has no weight
    if it is above. The larger ``pile_up`` is, the smaller the excess that counts as anomalies.

    Also returns a factor, from 1 to e, by which the top bin may exceed its ratio. That bin is an
    unbounded tail, and the mean of a rising ratio over it lies far above the curve at its middle.
    The factor is exp(steepness), a form that was chosen by simulation too.
    """
    is_suspect = suspect_bins(edges)
    is_below_top = edges[:-1] > 0
    cutoff = _interpolate(
        _EXCESS_CUTOFF, _EXCESS_CUTOFF_WITH_PILE_UP, _ramp(pile_up, _PILE_UP_RANGE)
    )

    def drop_excess(excess: Tensor) -> Tensor:
        return (~is_suspect | (excess <= 0)).double()

    def downweight_excess(excess: Tensor) -> Tensor:
        biweight = (1 - (excess / cutoff).square()).clamp(min=0).square()  # Tukey's
        return drop_excess(excess).maximum(biweight * is_below_top)

    # A first fit looks for a shift below the suspect ranks. If there is none, an excess among them
    # is probably anomalies, so the second fit gets a stiffer prior.
    curve, _ = _fit_curve(counts, edges, torch.zeros_like(counts), 1, drop_excess)
    reference_bin = int((edges[1:] < _UPPER_SHARE * edges[-1]).sum())
    rise = float(curve[~is_suspect][0] - curve[reference_bin])
    flexibility = max(_ramp(rise, _RISE_RANGE), _MIN_FLEXIBILITY)
    curve, precision = _fit_curve(counts, edges, curve, flexibility, downweight_excess)

    middle_suspect_bin = (int(is_suspect.sum()) + 1) // 2
    slope = _slope(curve, edges, middle_suspect_bin, reference_bin)
    steepness = _ramp(slope, _STEEP_SLOPE_RANGE)
    margin = _interpolate(_FLAT_MARGIN, _STEEP_MARGIN, steepness)
    standard_errors = precision.inverse().diagonal().sqrt()
    ratios = (curve + margin * standard_errors).exp()

    # The highest normal scores may stay where they are while the others move down. So a suspect
    # bin gets a ratio below 1 only if its own count is that low.
    observed = _count_ratio(counts, edges.diff() * counts.sum() / edges[-1])
    return ratios.maximum(observed.clamp(max=1) * is_suspect), math.exp(steepness)


def _slope(curve: Tensor, edges: Tensor, upper_bin: int, lower_bin: int) -> float:
    """The curve's slope in -log p between two bins, or 0 if there are too few bins."""
    if upper_bin >= lower_bin:  # bins are numbered from the top
        return 0
    positions = _bin_positions(edges)
    rise = curve[upper_bin] - curve[lower_bin]
    return float(rise / (positions[upper_bin] - positions[lower_bin]))


def gap_weights(ratios: Tensor, edges: Tensor) -> Tensor:
    """One weight for each gap, from the top, with a mean of 1."""
    weights = ratios.repeat_interleave(edges.diff())
    return weights / weights.mean()
