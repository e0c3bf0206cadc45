"""How many normal test points lie beyond the highest calibration score, and how far beyond.

No calibration score lies there, and most anomalies do. So the number is extrapolated from the curve
of ``shift_curve``, and the test scores can only lower it. Weights are one a gap, from the top.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import to_device, to_float64, widest_float

# The tail is fitted to this share of the top scores, measured from as far above the bottom.
_TAIL_SHARE, _TAIL_POINTS = 0.05, 10
_OCTAVES = (-2, 5, 29)  # the Pareto scales tried, as powers of 2 times the height of its start
# The more of the batch lies beyond the calibration, the less the calibration says of its shape.
# At this share the tail is taken to thin out half as fast.
_HALVING_SHARE = 0.15
_WINDOWS, _WINDOW_MARGIN = 8, 0.5  # the margin is in standard errors of a count
_REACH = 16  # a window takes in no score at which the tail is this much thinner than at its end


class Tail(NamedTuple):
    """A generalized Pareto law of the normal test scores above ``top``. Power 0 never thins out."""

    top: Tensor
    scale: float = 1
    power: float = 0

    def share_above(self, scores: Tensor) -> Tensor:
        top = to_device(to_float64(self.top), scores.device)
        distance = (scores.to(widest_float(scores.device)) - top).div_(self.scale)
        return distance.nan_to_num_(nan=0).clamp_(min=0).add_(1).pow_(-self.power)


def fit_tail(ordered: Tensor, gaps: Tensor, share_beyond: float) -> Tail:
    """The calibration's tail by maximum likelihood, made longer as the weights ``gaps`` rise.

    It is never lighter than an exponential one. Where the scores give no estimate, the power is 0.
    """
    n = len(ordered)
    k = min(max(int(_TAIL_SHARE * n), _TAIL_POINTS), n - 1)
    top = (to_float64(ordered[-k - 1 :]) - to_float64(ordered[int(_TAIL_SHARE * n)])).cpu()
    top = top[top > 0]
    excess = top[top > top[:1]] - top[:1]
    if len(excess) < _TAIL_POINTS // 2 or not top.isfinite().all():
        return Tail(ordered[-1])
    excess = excess - excess[0] / 2  # discrete scores pass the threshold half a step above it
    scales = top[0] * 2 ** torch.linspace(*_OCTAVES)
    indices = torch.stack([(excess / scale).log1p().mean() for scale in scales])
    best = ((scales * indices).log() + indices).argmin()
    pace = min(math.log(gaps[: k + 1].sum() / gaps[0]) / math.log(k + 1), 1)
    pace /= 1 + (share_beyond / _HALVING_SHARE) ** 3
    return Tail(ordered[-1], float(scales[best] + excess[-1]), pace / float(indices[best]))


def most_normal_points(tail: Tail, scores: Tensor, count: float) -> float:
    """An upper estimate of how many of the ``count`` scores in the top gap are normal.

    A window that starts at the top score holds a known share of the normal ones. Anomalies only add
    to its count, so each window gives a bound, and the tightest is taken.
    """
    shares = tail.share_above(scores)
    shares = torch.cat([shares.new_zeros(1), shares[shares < 1].sort().values])
    ends = 0.5 ** torch.arange(1, _WINDOWS + 1, dtype=torch.float64)
    # A window takes in the next score and its ties: between discrete scores it would be empty.
    limits = to_device(ends, shares.device).to(shares)
    following = shares[torch.searchsorted(shares, limits, right=True) - 1]
    too_far = torch.searchsorted(shares, limits / _REACH) - 1
    outside = torch.searchsorted(shares, following).maximum(too_far).cpu()
    inside = (count + 1 - outside.double()).clamp(min=1)
    return float(((inside + _WINDOW_MARGIN * inside.sqrt()) / (1 - ends)).min())


def own_weights(tail: Tail, whole: float, scores: Tensor) -> Tensor:
    """The part of the top gap's weight ``whole`` that lies above each test score.

    It stops at 1, so that the tail model never claims more than an unshifted calibration could.
    """
    return tail.share_above(scores).mul_(whole).clamp_(min=min(whole, 1))
