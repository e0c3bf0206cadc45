"""A simultaneous bound on false discoveries (Song, Jin & Candès, arXiv:2605.20726)."""

import torch
from torch import Tensor

from .._base.numerics import CPU
from .bands import exponential_sums, upper_quantile
from .p_values import classical_grid

_ELEMENTS_A_BLOCK = 2**20


def null_rank_counts(rows: int, n: int, m: int, generator: torch.Generator | None) -> Tensor:
    """Simulate how many of ``m`` normal points have rank at most ``1, ..., n + 1``.

    The points are dealt down a binary tree over the ranks, so a draw costs O(n) whatever ``m`` is.
    """
    edges = exponential_sums(rows, n, generator).to(CPU).double()
    edges = torch.nn.functional.pad(edges, (1, 0))
    if generator is not None and generator.device != CPU:
        seed = torch.randint(2**62, (), generator=generator, device=generator.device)
        generator = torch.Generator().manual_seed(int(seed))
    counts = torch.full_like(edges, m)
    counts[:, 0] = 0
    for half in (2**power for power in reversed(range(n.bit_length()))):
        middle = torch.arange(half, n + 1, 2 * half)
        left, right = middle - half, (middle + half).clamp(max=n + 1)
        start, before = edges[:, left], counts[:, left]
        share = ((edges[:, middle] - start) / (edges[:, right] - start)).nan_to_num_()
        counts[:, middle] = before + torch.binomial(counts[:, right] - before, share, generator)
    return counts[:, 1:]


def null_envelope(
    n: int, m: int, delta: float, draws: int, generator: torch.Generator | None
) -> Tensor:
    """Counts that normal points stay within at every rank, with probability ``1 - delta``."""
    # On the arcsine scale the share of points up to a rank has about the same spread at every
    # rank, and little skew. Otherwise the first ranks' long tails would loosen all the others.
    grid = classical_grid(n, CPU)
    centre = grid.sqrt().asin()
    # Cutoffs are chosen among small p-values, so large ones get a wider margin and less of delta.
    margin = 1 + 2 * grid.sqrt()
    critical = torch.empty(draws, dtype=torch.float64)
    for block in critical.split(max(_ELEMENTS_A_BLOCK // n, 1)):
        shares = null_rank_counts(len(block), n, m, generator) / max(m, 1)
        block.copy_(shares.sqrt_().asin_().sub_(centre).div_(margin).amax(-1))
    angle = (centre + margin * upper_quantile(critical, delta)).clamp(max=torch.pi / 2)
    # The margin keeps a count that lies exactly on the envelope inside it.
    return (m * angle.sin().square() * (1 + 1e-9)).floor().long().clamp(max=m)


def false_discovery_bound(selected: Tensor, envelope: Tensor) -> Tensor:
    """Bound the false ones among the ``selected`` points up to each rank.

    True discoveries that are certain at one rank stay certain at all later ones.
    """
    return selected + (envelope - selected).cummin(-1).values.clamp(max=0)
