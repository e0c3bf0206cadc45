"""Bandwidth choice for the kernel estimate."""

import torch
from torch import Tensor

from .._base.numerics import CPU

_BINS = 2048
_WINDOW = 8  # robust standard deviations on each side of the median
_OCTAVES = (-3, 1.5)  # the candidates' range around Silverman's rule
_CANDIDATES = 19  # four for each doubling
_NORMAL_IQR = 1.349  # the interquartile range of a standard normal


def choose_bandwidth(ordered: Tensor, weights: Tensor) -> Tensor:
    """Maximise the binned leave-one-out likelihood of finite, sorted float64 scores.

    The plain criterion grows the bandwidth to reach the farthest outlier and shrinks it to zero on
    ties. So it looks at the central scores only, and stays above half the gap between values.
    """
    gaps = ordered.diff()
    gaps = gaps[gaps > 0].sort().values
    if len(gaps) == 0:
        return 1e-3 * torch.where(ordered[0] == 0, 1, ordered[0].abs())
    weights = weights / weights.sum()
    quartiles = torch.searchsorted(weights.cumsum(0), ordered.new_tensor([0.25, 0.5, 0.75]))
    low, median, high = ordered[quartiles].unbind()
    median_gap = gaps[len(gaps) // 2]
    scale = torch.where(high > low, (high - low) / _NORMAL_IQR, median_gap)
    silverman = 0.9 * scale * weights.square().sum() ** 0.2  # with the effective sample size
    octaves = torch.linspace(*_OCTAVES, _CANDIDATES, device=CPU).double().to(scale.device)
    candidates = silverman * 2**octaves

    width = 2 * _WINDOW * scale / _BINS
    bins = ((ordered - median) / width + _BINS / 2).clamp(-1, _BINS).floor().long() + 1
    mass, squares = (
        ordered.new_zeros(_BINS + 2).index_add_(0, bins, part)[1:-1]
        for part in (weights, weights.square())
    )
    lag = torch.arange(2 * _BINS, device=ordered.device)
    distance = torch.minimum(lag, 2 * _BINS - lag) * width  # the FFT's convolution is circular
    kernels = (-0.5 * (distance / candidates[:, None]) ** 2).exp()
    kernels /= kernels.sum(-1, keepdim=True)
    spectrum = torch.fft.rfft(mass, 2 * _BINS) * torch.fft.rfft(kernels)
    density = torch.fft.irfft(spectrum)[:, :_BINS]
    left_out = (squares / mass).nan_to_num_() * kernels[:, :1]  # a point's own contribution
    background = weights.square().sum() / _BINS  # one point, spread over the window
    likelihood = (mass * ((density - left_out).clamp(min=0) + background).log()).sum(-1)
    best = candidates.gather(0, likelihood.argmax().reshape(1))[0]
    return torch.maximum(best, median_gap / 2)
