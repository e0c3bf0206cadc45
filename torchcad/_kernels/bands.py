"""The curves behind ``conditional_band``, and the simulation of order statistics."""

import math

import torch
from torch import Tensor

from .._base.numerics import CPU, to_device, uniform
from .blocks import block_size, lookup
from .ranks import count_below


def simes_band(i: Tensor, delta: float) -> Tensor:
    n = len(i)
    k = n // 2
    j = n + 1 - i
    log_falling_factorial = (j + 1).lgamma() - (j - k + 1).clamp(min=1).lgamma()
    log_ratio = log_falling_factorial - log_falling_factorial[0]
    return (-((math.log(delta) + log_ratio) / k).expm1()).masked_fill(j < k, 1)


def order_statistic_spread(i: Tensor) -> Tensor:
    n = len(i)
    return (i * (n - i)).sqrt() / math.pow(n, 1.5)


def asymptotic_constant(n: int, delta: float) -> float:
    loglog = math.log(math.log(n))
    gumbel = -math.log(-math.log1p(-delta))
    return (gumbel + 2 * loglog + math.log(loglog / math.pi) / 2) / math.sqrt(2 * loglog)


def exponential_sums(rows: int, n: int, generator: torch.Generator | None) -> Tensor:
    """Running sums of ``n + 1`` exponentials. Divided by the last, they are sorted uniforms."""
    device = CPU if generator is None else generator.device
    draws = torch.rand(rows, n + 1, dtype=torch.float32, device=device, generator=generator)
    # Half a float32 step keeps a draw of 0 from having an infinite log.
    return draws.add_(2.0**-25).log_().neg_().cumsum_(-1)


def monte_carlo_band(
    i: Tensor, delta: float, draws: int, generator: torch.Generator | None
) -> Tensor:
    n = len(i)
    half = n // 2
    # The Simes band alone would use up all of delta, so it gets half and the second curve the rest.
    simes = simes_band(i, delta / 2)
    # The spread falls to 0 at the last rank, so from the middle on it is continued as a line.
    spread = order_statistic_spread(i)
    slope = spread[half - 1] - (spread[half - 2] if half > 1 else 0)
    spread[half:] = spread[half - 1] + slope * (i[half:] - half)

    device = CPU if generator is None else generator.device
    ceiling = simes.float().to(device)
    centre = (i / n).float().to(device)
    width = spread.float().to(device)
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
    if constant == math.inf:  # too few draws to place the second curve
        return simes_band(i, delta)
    return torch.minimum(simes, i / n + constant * spread)


def upper_quantile(simulated: Tensor, delta: float) -> float:
    """The value that one further draw exceeds with probability at most ``delta``."""
    index = math.ceil((1 - delta) * (len(simulated) + 1))
    return float(simulated.sort().values[index - 1]) if index <= len(simulated) else math.inf


def break_ties(
    ordered: Tensor,
    scores: Tensor,
    band: Tensor,
    p_values: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """Lower the band's ``p_values`` at random, towards its values with no tie counted.

    Where the band holds, those two bound P(S >= t) and P(S > t). A uniform draw between these
    probabilities is exactly uniform, so one between their bounds is a valid p-value.
    """
    by_position = to_device(band, scores.device).flip(0)
    lowest = lookup(by_position, count_below(ordered, scores, or_equal=True))
    return lowest.lerp_(p_values, uniform(tuple(lowest.shape), scores.device, generator))
