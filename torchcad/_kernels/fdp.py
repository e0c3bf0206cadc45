"""A simultaneous bound on false discoveries (Song, Jin & Candès, arXiv:2605.20726)."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._base.numerics import CPU
from .._base.types import EnvelopeMethod
from .bands import exponential_sums, upper_quantile
from .blocks import running_max
from .p_values import classical_grid

_ELEMENTS_PER_BLOCK = 2**20


def null_rank_counts(rows: int, n: int, m: int, generator: torch.Generator | None) -> Tensor:
    """Simulate how many of ``m`` normal points have rank at most ``1, ..., n + 1``.

    Each range of ranks is halved, and a binomial draw splits its points between the halves. So a
    row costs O(n), whatever ``m`` is.
    """
    edges = exponential_sums(rows, n, generator).to(CPU).double()
    edges = torch.nn.functional.pad(edges, (1, 0))
    if generator is not None and generator.device != CPU:
        seed = torch.randint(2**62, (), generator=generator, device=generator.device)
        generator = torch.Generator().manual_seed(int(seed))
    counts = torch.full_like(edges, m)
    counts[:, 0] = 0
    for half in (2**power for power in reversed(range(n.bit_length()))):
        middle = torch.arange(half, n + 1, 2 * half, device=CPU)
        left = middle - half
        right = (middle + half).clamp(max=n + 1)
        start = edges[:, left]
        before = counts[:, left]
        share = ((edges[:, middle] - start) / (edges[:, right] - start)).nan_to_num_()
        counts[:, middle] = before + torch.binomial(counts[:, right] - before, share, generator)
    return counts[:, 1:]


# Maps the share of points up to each rank to a measure of how far it exceeds its mean.
# It must be non-decreasing, because ``null_envelope`` inverts it by bisection.
Excess = Callable[[Tensor], Tensor]


def _arcsine(mean: Tensor) -> Excess:
    # On the arcsine scale the share has about the same spread at every rank, and little skew.
    # Otherwise the first ranks' long tails would loosen all the others. Cutoffs are chosen among
    # small p-values, so large ones get a wider margin and less of delta.
    centre = mean.sqrt().asin()
    margin = 1 + 2 * mean.sqrt()
    return lambda share: share.sqrt().asin_().sub_(centre).div_(margin)


def _higher_criticism(mean: Tensor) -> Excess:
    spread = (mean * (1 - mean)).sqrt()
    return lambda share: (share - mean).div_(spread)


def _berk_jones(mean: Tensor) -> Excess:
    def divergence(share: Tensor) -> Tensor:
        high = share.maximum(mean)
        return high.xlogy(high / mean) + (1 - high).xlogy((1 - high) / (1 - mean))

    return divergence


_EXCESSES: dict[EnvelopeMethod, Callable[[Tensor], Excess]] = {
    "arcsine": _arcsine,
    "mc_thc": _higher_criticism,
    "mc_hc": _higher_criticism,
    "mc_bj": _berk_jones,
    "mc_ks": lambda mean: lambda share: share - mean,
}


def _dkw_offset(n: int, m: int, delta: float) -> float:
    """Solve the DKW inequality for conformal p-values (Gazin, Blanchard & Roquain 2024)."""
    size = n * m / (n + m)
    offset = 1.0
    for _ in range(20):  # the iterates decrease to the solution, so each is a valid bound
        factor = 1 + 2 * math.sqrt(2 * math.pi) * offset * size / math.sqrt(n + m)
        offset = min(math.sqrt(math.log(factor / delta) / (2 * size)), 1)
    return offset


def null_envelope(
    n: int,
    m: int,
    delta: float,
    draws: int,
    generator: torch.Generator | None,
    method: EnvelopeMethod,
    ranks: slice,
) -> Tensor:
    """Counts that normal points stay within at every rank, with probability ``1 - delta``.

    All of ``delta`` is spent on ``ranks``, a part of the first ``n``. Earlier ranks get the count
    of the first of them, and later ones ``m``.
    """
    mean = classical_grid(n, CPU)[ranks]
    size = max(m, 1)
    excess = _EXCESSES["mc_ks" if method == "ks" else method](mean)
    if method == "ks":
        limit = _dkw_offset(n, size, delta)
    else:
        critical = torch.empty(draws, dtype=torch.float64, device=CPU)
        for block in critical.split(max(_ELEMENTS_PER_BLOCK // n, 1)):
            counts = null_rank_counts(len(block), n, m, generator)[:, ranks]
            block.copy_(excess(counts.div_(size)).amax(-1))
        # The slack keeps a count that lies exactly on the envelope inside it.
        limit = max(upper_quantile(critical, delta), 0) * (1 + 1e-9) + 1e-15
    # Bisect for the largest count at each rank whose excess is within the limit.
    largest = torch.zeros_like(mean)
    for bit in reversed(range(m.bit_length())):
        trial = (largest + 2**bit).clamp_(max=m)
        largest = torch.where(excess(trial / size) <= limit, trial, largest)
    envelope = torch.full((n + 1,), m, device=CPU)
    envelope[: ranks.start] = largest[0]
    envelope[ranks] = largest
    return envelope


def false_discovery_bound(selected: Tensor, envelope: Tensor) -> Tensor:
    """Bound the false discoveries among the ``selected`` points up to each rank.

    True discoveries that are certain at one rank stay certain at all later ones.
    """
    return selected - running_max(selected - envelope).clamp(min=0)
