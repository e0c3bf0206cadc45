"""How far the dependence in a series of scores reaches, and blocks that are longer than that.

Once blocks of b steps outlast the dependence, the means of neighbouring blocks correlate as d / b.
This d is the *reach*: about a third of the integrated autocorrelation time if the series has one
time scale. Unlike that time, it is not shortened by fast noise or a season on top of a slow drift.
"""

import math

import torch
from torch import Tensor

from .._base.numerics import CPU, comparable, to_float64
from .ranks import count_below, sorted_values

_MOST_SCORES = 2**20  # longer series are judged by their end
_SHORTEST = 12  # so that the longest blocks that are compared fit six times
_LIKELY, _PLAIN = 2.5, 5.0  # standard errors, roughly
_PLAIN_CORRELATION = 0.2
# Found by simulation. Short blocks make many steps, which notice a smaller remaining correlation.
_BLOCK_REACHES, _BLOCK_MARGIN = 16, 24


def is_sorted(scores: Tensor) -> bool:
    """Whether the scores rise or fall throughout, as no series in time order does by chance."""
    if scores.shape[-1] < _SHORTEST:
        return False
    rises, falls = scores[..., 1:] > scores[..., :-1], scores[..., 1:] < scores[..., :-1]
    return bool(rises.any() != falls.any())


class Dependence:
    """The serial dependence of the ranks of scores ``(*series, n)``, estimated on the CPU."""

    def __init__(self, scores: Tensor) -> None:
        rows = scores.reshape(-1, scores.shape[-1])
        rows = comparable(rows[:, -max(_MOST_SCORES // len(rows), 2**12) :]).cpu().contiguous()
        self._size = rows.shape[-1]
        # Of the sums over blocks of each length from 1 to n / 2, and over the next block.
        self._variance, self._covariance = _block_moments(rows)

    def reach(self) -> float:
        """The reach in steps, or 0 if there is no sign of dependence."""
        return self._reach(_LIKELY, 0.0)

    def autocorrelation_time(self) -> float:
        """How many steps say as much about the mean as one independent step, seasons aside."""
        lengths = min(math.ceil(_BLOCK_REACHES * self.reach()), self._size // 2)
        variance = self._variance[:, :lengths].sum(0)
        return (
            float(
                (
                    variance / variance[0] / torch.arange(1, lengths + 1, device=variance.device)
                ).max()
            )
            if lengths
            else 1
        )

    def is_plain(self) -> bool:
        """Whether the dependence is strong, and beyond what chance would show."""
        return self._reach(_PLAIN, _PLAIN_CORRELATION) > 0

    def block_length(self) -> int:
        """A length at which the means of blocks are close to independent."""
        if (reach := self.reach()) == 0:
            return 1
        length = math.ceil(_BLOCK_REACHES * reach) + _BLOCK_MARGIN
        # The means of blocks of almost a whole number of seasons drift slowly: step past those.
        near = slice(length - 1, length + length // 3)
        correlation = _ratio(self._covariance[:, near].sum(0), self._variance[:, near].sum(0))
        if len(correlation):
            length += int((correlation <= correlation.min().clamp(min=0) + 0.02).nonzero()[0])
        return length

    def _reach(self, errors: float, least: float) -> float:
        if self._size < _SHORTEST:
            return 0.0
        # Each estimate pools the lengths from b to 2b, over which a season's correlations cancel.
        shortest = torch.arange(1, self._size // _SHORTEST + 1, device=CPU)
        covariance, variance = (
            total[:, 2 * shortest - 1] - total[:, shortest - 1]
            for total in map(_sums_from_zero, (self._covariance, self._variance))
        )
        length, count = 1.5 * shortest - 0.5, len(variance)
        error = (length / self._size).sqrt()
        shared = _ratio(covariance.sum(0), variance.sum(0))
        shared = shared * (shared > errors * error / math.sqrt(count))
        # One series among many counts with what it shows beyond the luck of the luckiest.
        single = (
            _ratio(covariance, variance).amax(0) - (errors + math.sqrt(math.log(count))) * error
        )
        correlation = torch.maximum(shared, single)
        return float((length * correlation * (correlation > least)).max())


def _block_moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    n, ordered = rows.shape[-1], sorted_values(rows).squeeze(0)
    ranks = count_below(ordered, rows) + count_below(ordered, rows, or_equal=True)
    size = 2 ** (2 * n - 1).bit_length()
    spectrum = torch.fft.rfft((ranks - n).double(), size)
    lagged = torch.fft.irfft(spectrum * spectrum.conj(), size)[:, :n]
    variance = (2 * lagged.cumsum(-1) - lagged[:, :1]).cumsum(-1)
    return variance[:, : n // 2], variance[:, 1::2] / 2 - variance[:, : n // 2]


def _sums_from_zero(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0))


def _ratio(covariance: Tensor, variance: Tensor) -> Tensor:
    return torch.where(variance > 0, covariance / variance, 0.0)


def block_means(scores: Tensor, length: int) -> Tensor:
    """The float64 means of the whole blocks of ``scores``, shape ``(*series, T // length)``.

    Equal blocks give equal means whatever their device and batch, since the order of the additions
    is fixed. Infinite scores count as very large ones, so that no mean is NaN.
    """
    count, limit = scores.shape[-1] // length, torch.finfo(torch.float64).max / 2
    terms = to_float64(scores[..., : count * length]).clamp(-limit, limit)
    # A power of two keeps the sum from overflowing and rounds nothing, so that ties stay ties.
    scale = 1 << (length - 1).bit_length()
    terms = torch.nn.functional.pad(terms.unflatten(-1, (count, length)), (0, scale - length))
    terms = terms / scale
    while (half := terms.shape[-1] // 2) > 0:
        terms = terms[..., :half] + terms[..., half:]
    return terms.squeeze(-1) * (scale / length)
