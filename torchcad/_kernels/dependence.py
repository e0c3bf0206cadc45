"""The range of the autocorrelation in a series of scores, and a block length that exceeds it.

If blocks of b steps are longer than that range, neighbouring block means correlate as d / b.
This d is the *reach*: about a third of the integrated autocorrelation time if the series has one
time scale. Unlike that time, it is not shortened by fast noise or a season on top of a slow drift.
"""

import math

import torch
from torch import Tensor

from .._base.numerics import CPU, comparable, to_float64
from .ranks import count_below, sorted_values

# To bound the time, only the last scores are used: this many in all, but not too few of a series.
_MAX_SCORES = 2**20
_MIN_SCORES_PER_SERIES = 2**12
_MIN_LENGTH = 12  # so that the longest blocks that are compared fit six times
# A correlation must exceed about this many standard errors to count as dependence.
_LIKELY_Z = 2.5
# Strong dependence leads to a warning, so it needs more evidence and a minimum size.
_STRONG_Z = 5.0
_STRONG_CORRELATION = 0.2
# A block is this many reaches plus a margin long; both were chosen by simulation. Short blocks need
# the margin: they give the martingale more steps, so it detects a smaller remaining correlation.
_BLOCK_REACHES = 16
_BLOCK_MARGIN = 24
_CORRELATION_TOLERANCE = 0.02  # a block length this close to the best one is good enough


def is_sorted(scores: Tensor) -> bool:
    """Whether the scores rise or fall throughout, as no series in time order does by chance."""
    if scores.shape[-1] < _MIN_LENGTH:
        return False
    rises = scores[..., 1:] > scores[..., :-1]
    falls = scores[..., 1:] < scores[..., :-1]
    return bool(rises.any() != falls.any())


class Dependence:
    """The serial dependence of the ranks of scores ``(*series, n)``, estimated on the CPU."""

    def __init__(self, scores: Tensor) -> None:
        rows = scores.reshape(-1, scores.shape[-1])
        n_used = max(_MAX_SCORES // len(rows), _MIN_SCORES_PER_SERIES)
        rows = comparable(rows[:, -n_used:]).cpu().contiguous()
        self._size = rows.shape[-1]
        self._variance, self._covariance = _block_moments(rows)

    def reach(self) -> float:
        """The reach in steps, or 0 if there is no sign of dependence."""
        return self._reach(_LIKELY_Z, 0.0)

    def autocorrelation_time(self) -> float:
        """The number of steps that are worth one independent sample, ignoring seasonality."""
        longest = min(math.ceil(_BLOCK_REACHES * self.reach()), self._size // 2)
        if longest == 0:
            return 1
        variance = self._variance[:, :longest].sum(0)
        lengths = torch.arange(1, longest + 1, device=variance.device)
        # Without dependence, a block sum's variance would be proportional to the block's length.
        inflation = variance / variance[0] / lengths
        return float(inflation.max())

    def is_strong(self) -> bool:
        """Whether the dependence is both large and statistically significant."""
        return self._reach(_STRONG_Z, _STRONG_CORRELATION) > 0

    def block_length(self) -> int:
        """A length at which the means of blocks are close to independent."""
        if (reach := self.reach()) == 0:
            return 1
        length = math.ceil(_BLOCK_REACHES * reach) + _BLOCK_MARGIN
        # If a block is almost a whole number of seasons long, its means drift slowly. So take the
        # first length, up to a third longer, whose correlation is about the lowest.
        candidates = slice(length - 1, length + length // 3)
        correlation = _correlation(
            self._covariance[:, candidates].sum(0), self._variance[:, candidates].sum(0)
        )
        if len(correlation):
            acceptable = correlation.min().clamp(min=0) + _CORRELATION_TOLERANCE
            length += int((correlation <= acceptable).nonzero()[0])
        return length

    def _reach(self, z: float, min_correlation: float) -> float:
        """The reach, from the correlations above ``z`` standard errors and ``min_correlation``."""
        if self._size < _MIN_LENGTH:
            return 0.0
        # Each estimate pools the lengths from b to 2b, over which a season's correlations cancel.
        shortest = torch.arange(1, self._size // _MIN_LENGTH + 1, device=CPU)
        covariance = _pool_lengths(self._covariance, shortest)
        variance = _pool_lengths(self._variance, shortest)
        mean_length = 1.5 * shortest - 0.5
        n_series = len(variance)
        standard_error = (mean_length / self._size).sqrt()

        pooled = _correlation(covariance.sum(0), variance.sum(0))
        pooled = pooled * (pooled > z * standard_error / math.sqrt(n_series))
        # Pooling would hide one dependent series among many, so the largest correlation counts
        # too. It is reduced by a multiple-testing correction, since a maximum is large by chance.
        correction = (z + math.sqrt(math.log(n_series))) * standard_error
        largest = _correlation(covariance, variance).amax(0) - correction
        correlation = torch.maximum(pooled, largest)
        return float((mean_length * correlation * (correlation > min_correlation)).max())


def _block_moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The variance of a block's sum of ranks, and its covariance with the next block's sum.

    Both have one column for each block length from 1 to n / 2, and are not normalised.
    """
    n = rows.shape[-1]
    ordered = sorted_values(rows).squeeze(0)
    # Twice the mid-ranks, whose mean is n.
    ranks = count_below(ordered, rows) + count_below(ordered, rows, or_equal=True)
    size = 2 ** (2 * n - 1).bit_length()
    spectrum = torch.fft.rfft((ranks - n).double(), size)
    autocovariance = torch.fft.irfft(spectrum * spectrum.conj(), size)[:, :n]
    variance = (2 * autocovariance.cumsum(-1) - autocovariance[:, :1]).cumsum(-1)
    # Var(A + B) = 2 Var(A) + 2 Cov(A, B) for two neighbouring blocks of equal length.
    covariance = variance[:, 1::2] / 2 - variance[:, : n // 2]
    return variance[:, : n // 2], covariance


def _pool_lengths(moments: Tensor, shortest: Tensor) -> Tensor:
    """Sum ``moments`` over the block lengths from b to 2b - 1, for each b in ``shortest``."""
    cumulative = torch.nn.functional.pad(moments.cumsum(-1), (1, 0))
    return cumulative[:, 2 * shortest - 1] - cumulative[:, shortest - 1]


def _correlation(covariance: Tensor, variance: Tensor) -> Tensor:
    return torch.where(variance > 0, covariance / variance, 0.0)


def block_means(scores: Tensor, length: int) -> Tensor:
    """The float64 means of the whole blocks of ``scores``, shape ``(*series, T // length)``.

    Equal blocks give equal means whatever their device and batch, since the order of the additions
    is fixed. Infinite scores count as very large ones, so that no mean is NaN.
    """
    count = scores.shape[-1] // length
    limit = torch.finfo(torch.float64).max / 2
    terms = to_float64(scores[..., : count * length]).clamp(-limit, limit)
    # Dividing first prevents overflow. A power of two divides exactly, so ties stay ties.
    scale = 1 << (length - 1).bit_length()
    terms = torch.nn.functional.pad(terms.unflatten(-1, (count, length)), (0, scale - length))
    terms = terms / scale
    while (half := terms.shape[-1] // 2) > 0:
        terms = terms[..., :half] + terms[..., half:]
    return terms.squeeze(-1) * (scale / length)
