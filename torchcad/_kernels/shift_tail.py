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
_PILE_RANKS = (math.exp(3), math.exp(1), math.exp(-1))


class Tail(NamedTuple):
    """A generalized Pareto law of the normal test scores above ``top``. Power 0 never thins out."""

    top: Tensor
    scale: float = 1
    power: float = 0

    def share_above(self, scores: Tensor) -> Tensor:
        top = to_device(to_float64(self.top), scores.device)
        distance = (scores.to(widest_float(scores.device)) - top).div_(self.scale)
        return distance.nan_to_num_(nan=0).clamp_(min=0).add_(1).pow_(-self.power)


class Pareto(NamedTuple):
    """A generalized Pareto law of the calibration scores above ``start``."""

    start: float
    scale: float
    tail_index: float
    count_above: int

    def score_at(self, rank: float) -> float:
        """The score that so many calibration scores are expected to pass. It may be below 1."""
        growth = self.tail_index * math.log(self.count_above / rank)
        return self.start + self.scale * math.expm1(min(growth, 700))


def fit_pareto(ordered: Tensor) -> Pareto | None:
    """By maximum likelihood, if the scores allow it. It is never lighter than exponential."""
    n = len(ordered)
    k = min(max(int(_TAIL_SHARE * n), _TAIL_POINTS), n - 1)
    bottom = to_float64(ordered[int(_TAIL_SHARE * n)]).cpu()
    top = to_float64(ordered[-k - 1 :]).cpu() - bottom
    top = top[top > 0]
    excess = top[top > top[:1]] - top[:1]
    if len(excess) < _TAIL_POINTS // 2 or not top.isfinite().all():
        return None
    offset = excess[0] / 2  # discrete scores pass the threshold half a step above it
    scales = top[0] * 2 ** torch.linspace(*_OCTAVES)
    indices = torch.stack([((excess - offset) / scale).log1p().mean() for scale in scales])
    best = ((scales * indices).log() + indices).argmin()
    start = float(bottom + top[0] + offset)
    return Pareto(start, float(scales[best]), float(indices[best]), len(excess))


def fit_tail(law: Pareto | None, top: Tensor, gaps: Tensor, share_beyond: float) -> Tail:
    """The law above the highest calibration score, made longer as the weights ``gaps`` rise."""
    if law is None:
        return Tail(top)
    count = law.count_above + 1
    pace = min(math.log(gaps[:count].sum() / gaps[0]) / math.log(count), 1)
    pace /= 1 + (share_beyond / _HALVING_SHARE) ** 3
    return Tail(top, law.scale + float(top) - law.start, pace / law.tail_index)


def pile_up(law: Pareto | None, scores: Tensor) -> float:
    """The test scores around the calibration's very top, over those in as wide a range below.

    Normal scores thin out upwards, shifted or not, and give less than about a half. More than that
    is the lower flank of the anomalies, which then reaches in among the top calibration scores.
    """
    if law is None:
        return 0
    wide = scores.to(widest_float(scores.device))
    low, middle, high = (int((wide > law.score_at(rank)).sum()) for rank in _PILE_RANKS)
    return (middle - high) / (low - middle + 1)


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
