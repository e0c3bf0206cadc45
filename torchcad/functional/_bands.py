"""Upper bands on uniform order statistics, for calibration-conditional p-values."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._blocks import block_size
from ._checks import check_choice, check_integer, check_probability
from ._numerics import CPU

MINIMUM_SIZE = {"mc": 2, "simes": 2, "asymptotic": 17, "dkwm": 1}
DEFAULT_DRAWS = 10_000


def conditional_band(
    n: int,
    delta: float,
    method: str,
    *,
    generator: torch.Generator | None = None,
    draws: int = DEFAULT_DRAWS,
) -> Tensor:
    r"""A band above all ``n`` uniform order statistics with probability :math:`1 - \delta`.

    The band at a score's rank is its calibration-conditional p-value (Bates et al. 2023).

    Args:
        n: The number of calibration scores.
        delta: The probability that the calibration set is one for which the band fails.
        method: ``"simes"`` is tight for small p-values and ``"dkwm"`` for large ones; both are
            exact. ``"asymptotic"`` holds for large ``n``. ``"mc"`` lowers the Simes band where it
            is loose, and holds up to the simulation's error.
        generator: The source of the ``"mc"`` draws, which run on its device.
        draws: The number of simulated calibration sets for ``"mc"``.

    Returns:
        Shape ``(n + 1,)``, float64, on the CPU. The last entry is 1.

    Example:
        >>> round(conditional_band(1000, 0.1, "simes")[0].item(), 5)
        0.00459
    """
    n, delta = check_integer(n, "n"), check_probability(delta, "delta")
    check_choice(method, "method", MINIMUM_SIZE)
    if n < MINIMUM_SIZE[method]:
        usable = " or ".join(repr(name) for name, size in MINIMUM_SIZE.items() if size <= n)
        raise ValueError(
            f"method {method!r} needs at least {MINIMUM_SIZE[method]} calibration points, "
            f"got {n}. Use {usable}."
        )
    i = torch.arange(1, n + 1, dtype=torch.float64)
    if method == "simes":
        band = _simes(i, delta)
    elif method == "dkwm":
        band = i / (n + 1) + math.sqrt(math.log(2 / delta) / (2 * n))
    elif method == "asymptotic":
        band = i / n + _asymptotic_constant(n, delta) * _spread(i)
    else:
        band = _monte_carlo(i, delta, check_integer(draws, "draws"), generator)
    band = band.clamp(torch.finfo(band.dtype).tiny, 1).cummax(0).values
    return torch.cat([band, band.new_ones(1)])


def _simes(i: Tensor, delta: float) -> Tensor:
    n = len(i)
    k, j = n // 2, n + 1 - i
    log_falling_factorial = (j + 1).lgamma() - (j - k + 1).clamp(min=1).lgamma()
    log_ratio = log_falling_factorial - log_falling_factorial[0]
    return (-((math.log(delta) + log_ratio) / k).expm1()).masked_fill(j < k, 1)


def _spread(i: Tensor) -> Tensor:
    n = len(i)
    return (i * (n - i)).sqrt() / n**1.5


def _asymptotic_constant(n: int, delta: float) -> float:
    loglog = math.log(math.log(n))
    gumbel = -math.log(-math.log1p(-delta))
    return (gumbel + 2 * loglog + math.log(loglog / math.pi) / 2) / math.sqrt(2 * loglog)


def exponential_sums(rows: int, n: int, generator: torch.Generator | None) -> Tensor:
    """Running sums of ``n + 1`` exponentials. Over the last, they are ``n`` sorted uniforms."""
    device = CPU if generator is None else generator.device
    draws = torch.rand(rows, n + 1, dtype=torch.float32, device=device, generator=generator)
    return draws.add_(2.0**-25).log_().neg_().cumsum_(-1)


def _monte_carlo(i: Tensor, delta: float, draws: int, generator: torch.Generator | None) -> Tensor:
    n, half = len(i), len(i) // 2
    simes, spread = _simes(i, delta), _spread(i)
    slope = spread[half - 1] - (spread[half - 2] if half > 1 else 0)
    spread[half:] = spread[half - 1] + slope * (i[half:] - half)

    device = CPU if generator is None else generator.device
    ceiling, centre, width = (part.float().to(device) for part in (simes, i / n, spread))
    rows = max(2 * block_size(device) // n, 1)
    # Each draw has a smallest constant that covers it: infinity, if it crosses the Simes band.
    critical = ceiling.new_empty(draws)
    for block in critical.split(rows):
        sums = exponential_sums(len(block), n, generator)
        order_statistics = sums[:, :n] / sums[:, n:]
        crossed = (order_statistics - ceiling).amax(-1) > 0
        block.copy_(order_statistics.sub_(centre).div_(width).amax(-1))
        block.masked_fill_(crossed, math.inf)
    constant = upper_quantile(critical, delta)
    return simes if constant == math.inf else torch.minimum(simes, i / n + constant * spread)


def upper_quantile(simulated: Tensor, delta: float) -> float:
    """The value that one further draw exceeds with probability at most ``delta``."""
    index = math.ceil((1 - delta) * (len(simulated) + 1))
    return float(simulated.sort().values[index - 1]) if index <= len(simulated) else math.inf
