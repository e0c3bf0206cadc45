"""How many normal test points lie beyond the highest calibration score, and how far beyond.

No calibration score lies there, and most anomalies do. So the number is extrapolated from the curve
of ``shift_curve``, and the test scores can only lower it. There is one weight for each gap between
calibration scores, from the top.

As in ``shift_curve``, the constants of the model were tuned by simulation, on the benchmark's
designs among others. Each comment says what the value trades off.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import CPU, to_device, to_float64, widest_float

# The tail is fitted to this top share of the calibration scores. More scores give a steadier fit,
# but say less about the extreme tail. The same quantile from the bottom is the scores' origin.
_TAIL_SHARE = 0.05
_MIN_TAIL_POINTS = 10  # a small calibration gives a larger share, or the fit would be mostly noise
_MIN_EXCEEDANCES = 5  # ties can leave fewer above the threshold, and then no tail is fitted
# The Pareto scales that are tried, as powers of 2 times the threshold's height above the origin.
# The smallest limits how heavy the tail can be, and the largest is nearly exponential.
_LOG2_SCALE_RANGE = (-2, 5)
_N_SCALES = 29  # four for each doubling

# The more of the batch lies beyond the calibration, the less the calibration says about the shape
# of the tail. At this share its decay rate is halved. A lower share protects the FDR under large
# shifts, and costs power.
_HALVING_SHARE = 0.15
_HALVING_EXPONENT = 3  # a higher one changes smaller shares less, and larger shares more

# Window k holds all but 2**-k of the normal scores beyond the calibration. Each further window can
# tighten the bound, but the minimum of more noisy bounds is more often too low.
_N_WINDOWS = 8
_WINDOW_MARGIN = 0.5  # standard errors added to a window's count, trading power for a lower FDR
# A window is extended to the next score, unless the tail probability there is this many times
# smaller. A larger factor allows for coarser discrete scores, but may count distant anomalies.
_MAX_WINDOW_EXTENSION = 16

# The calibration ranks that bound the two ranges of ``pile_up``, which are equally wide in log
# rank. Wider ranges have steadier counts, but are less specific to the top.
_PILE_UP_RANKS = (math.exp(3), math.exp(1), math.exp(-1))

_MAX_EXPONENT = 700  # math.expm1 overflows from about 710


class Tail(NamedTuple):
    """A generalized Pareto distribution of the normal test scores above ``top``.

    With ``power`` 0 the tail does not decay, so every score gets the top gap's whole weight.
    """

    top: Tensor
    scale: float = 1
    power: float = 0

    def share_above(self, scores: Tensor) -> Tensor:
        top = to_device(to_float64(self.top), scores.device)
        distance = (scores.to(widest_float(scores.device)) - top).div_(self.scale)
        return distance.nan_to_num_(nan=0).clamp_(min=0).add_(1).pow_(-self.power)


class Pareto(NamedTuple):
    """A generalized Pareto distribution of the calibration scores above ``start``."""

    start: float
    scale: float
    tail_index: float
    count_above: int

    def score_at(self, rank: float) -> float:
        """The score that ``rank`` calibration scores are expected to exceed, even if below 1."""
        growth = self.tail_index * math.log(self.count_above / rank)
        return self.start + self.scale * math.expm1(min(growth, _MAX_EXPONENT))


def fit_pareto(ordered: Tensor) -> Pareto | None:
    """Fit the top scores by maximum likelihood. The tail is never lighter than exponential.

    Returns None if the top scores are infinite, or if too few of them exceed the threshold.
    """
    n = len(ordered)
    n_top = min(max(int(_TAIL_SHARE * n), _MIN_TAIL_POINTS), n - 1)
    origin = to_float64(ordered[int(_TAIL_SHARE * n)]).cpu()
    top = to_float64(ordered[-n_top - 1 :]).cpu() - origin
    top = top[top > 0]
    threshold = top[:1]
    excess = top[top > threshold] - threshold
    if len(excess) < _MIN_EXCEEDANCES or not top.isfinite().all():
        return None
    offset = excess[0] / 2  # a continuity correction for discrete scores
    scales = top[0] * 2 ** torch.linspace(*_LOG2_SCALE_RANGE, _N_SCALES, device=CPU)
    # For a given scale, the best tail index has a closed form.
    tail_indices = torch.stack([((excess - offset) / scale).log1p().mean() for scale in scales])
    negative_log_likelihood = (scales * tail_indices).log() + tail_indices
    best = negative_log_likelihood.argmin()
    start = float(origin + top[0] + offset)
    return Pareto(start, float(scales[best]), float(tail_indices[best]), len(excess))


def fit_tail(pareto: Pareto | None, top: Tensor, gaps: Tensor, share_beyond: float) -> Tail:
    """The tail above the highest calibration score. Weights ``gaps`` that rise make it heavier."""
    if pareto is None:
        return Tail(top)
    n_gaps = pareto.count_above + 1
    # How fast the weighted tail decays over those gaps, relative to the unweighted one.
    decay = min(math.log(gaps[:n_gaps].sum() / gaps[0]) / math.log(n_gaps), 1)
    decay /= 1 + (share_beyond / _HALVING_SHARE) ** _HALVING_EXPONENT
    return Tail(top, pareto.scale + float(top) - pareto.start, decay / pareto.tail_index)


def pile_up(pareto: Pareto | None, scores: Tensor) -> float:
    """The number of test scores near the highest calibration score, over the number just below.

    Normal scores become rarer upwards, shifted or not, and give less than about a half. A larger
    value suggests that the lowest anomalies overlap the top calibration scores.
    """
    if pareto is None:
        return 0
    scores = scores.to(widest_float(scores.device))
    above_low, above_middle, above_high = (
        int((scores > pareto.score_at(rank)).sum()) for rank in _PILE_UP_RANKS
    )
    near_top = above_middle - above_high
    just_below = above_low - above_middle
    return near_top / (just_below + 1)  # the lower range may be empty


def most_normal_points(tail: Tail, scores: Tensor, count: float) -> float:
    """An upper estimate of how many of the ``count`` scores in the top gap are normal.

    A window that starts at the top score holds a known share of the normal ones. Anomalies only add
    to its count, so each window gives a bound, and the tightest is taken.
    """
    shares = tail.share_above(scores)
    shares = torch.cat([shares.new_zeros(1), shares[shares < 1].sort().values])
    share_outside = 0.5 ** torch.arange(1, _N_WINDOWS + 1, dtype=torch.float64, device=CPU)
    limits = to_device(share_outside, shares.device).to(shares)
    # Extend each window to the next score and its ties: between discrete scores it would be empty.
    next_share = shares[torch.searchsorted(shares, limits, right=True) - 1]
    last_too_far = torch.searchsorted(shares, limits / _MAX_WINDOW_EXTENSION) - 1
    outside = torch.searchsorted(shares, next_share).maximum(last_too_far).cpu()
    inside = (count + 1 - outside.double()).clamp(min=1)
    bounds = (inside + _WINDOW_MARGIN * inside.sqrt()) / (1 - share_outside)
    return float(bounds.min())


def own_weights(tail: Tail, top_weight: float, scores: Tensor) -> Tensor:
    """Each test score's weight: the part of the top gap's weight that lies above that score.

    The tail model never lowers a weight below 1, which is a test point's weight without a shift.
    """
    return tail.share_above(scores).mul_(top_weight).clamp_(min=min(top_weight, 1))
