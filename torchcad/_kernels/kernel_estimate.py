"""The kernel estimate of the tail probability, as a table. It is not conformal.

Log p is tabulated on an even grid. Heavy tails would make that grid endless, so the scores are cut
into clusters wherever the kernels do not overlap, and the flat stretches between them are skipped.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.host import array_view, is_host
from .._base.numerics import to_device, to_float64, widest_float
from .._base.types import Kernel
from .bandwidth import choose_bandwidth
from .blocks import CPU_BLOCK, block_size, blockwise, lookup
from .kernel_shapes import SHAPES, KernelShape
from .ranks import counter

_KNOTS = 16  # grid points per bandwidth
_BINS = 4  # per grid step; the scores in one bin are merged at their centre of mass


class KernelTable(NamedTuple):
    bandwidth: Tensor  # (1,)
    starts: Tensor  # (clusters,): each cluster's lowest score
    bounds: Tensor  # (clusters + 1,): each cluster's first knot, then the last knot
    log_p: Tensor  # at each knot, and once more at the end


def kernel_table(
    ordered: Tensor, weights: Tensor | None, bandwidth: float | None, kernel: Kernel
) -> KernelTable:
    shape = SHAPES[kernel]
    reach = shape.reach * _KNOTS
    ordered = to_float64(ordered)
    weights = torch.ones_like(ordered) if weights is None else to_float64(weights)
    weights = weights / weights.max()
    weights = weights / weights.sum()
    at_infinity = (weights * ordered.isposinf()).sum()
    usable = (ordered.isfinite() & (weights > 0)).nonzero().squeeze(-1)
    if len(usable) == 0:
        raise ValueError("Probabilistic needs a finite calibration score with weight, got none")
    ordered, weights = ordered[usable], weights[usable]
    width = (
        choose_bandwidth(ordered, weights) if bandwidth is None else ordered.new_tensor(bandwidth)
    )

    step = width / _KNOTS
    opens_cluster = (ordered.diff(prepend=ordered.new_full((1,), -math.inf)) / step) > 2 * reach + 2
    cluster = opens_cluster.cumsum(0) - 1
    starts = ordered[opens_cluster]
    offset = (ordered - starts[cluster]) / step + reach
    lengths = offset[opens_cluster.roll(-1)].ceil().long() + reach
    bounds = torch.nn.functional.pad(lengths.cumsum(0), (1, 0))
    bounds[-1:] += shape.far * _KNOTS - reach
    centres, masses = _merge_neighbours(bounds[cluster] + offset, weights)

    tail = _sum_kernels(centres, masses, int(bounds[-1]) + 2, shape) + at_infinity
    log_p = tail.clamp(torch.finfo(tail.dtype).tiny, 1).log().cummin(0).values
    return KernelTable(width.reshape(1), starts, bounds, log_p)


def _merge_neighbours(places: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    bins, member = (places * _BINS).floor().unique_consecutive(return_inverse=True)
    masses = torch.zeros_like(bins).index_add_(0, member, weights)
    return torch.zeros_like(bins).index_add_(0, member, weights * places) / masses, masses


def _sum_kernels(centres: Tensor, masses: Tensor, n_knots: int, shape: KernelShape) -> Tensor:
    reach = shape.reach * _KNOTS
    # Knots left of a kernel's window get all of its mass, and those right of it none.
    first = (centres.floor().long() - reach).clamp(min=0)
    whole = masses.new_zeros(n_knots + 1).index_add_(0, first, masses)
    tail = whole.flip(0).cumsum(0).flip(0)[1:]
    window = torch.arange(2 * reach + 1, device=centres.device)
    rows = block_size(centres.device) // len(window)
    for start, centre, mass in zip(*(x.split(rows) for x in (first, centres, masses)), strict=True):
        knots = start[:, None] + window
        shares = mass[:, None] * shape.tail((knots - centre[:, None]) / _KNOTS)
        tail.index_add_(0, knots.flatten(), shares.flatten())
    # Beyond the top score, the kernels' far tails are all the mass there is, so they are not cut.
    far = torch.arange(n_knots - shape.far * _KNOTS - 1, n_knots, device=centres.device)
    top = slice(-2 * reach * _BINS, None)
    tail[-len(far) :] = (masses[top] * shape.tail((far[:, None] - centres[top]) / _KNOTS)).sum(-1)
    return tail


def kernel_p_values(table: KernelTable, scores: Tensor, kernel: Kernel) -> Tensor:
    """Interpolate log p, so that the far tail stays positive and falling.

    A compact kernel's tail ends at 0, which has no logarithm, so there p itself is interpolated.
    """
    is_compact = SHAPES[kernel].is_compact
    reach = SHAPES[kernel].reach * _KNOTS
    curve = table.log_p.exp() if is_compact else table.log_p
    device = scores.device
    dtype = widest_float(device)
    step = table.bandwidth / _KNOTS
    cluster_of = counter((table.starts - reach * step)[1:], scores, or_equal=True)
    starts = to_device(table.starts, device)
    levels = to_device(curve, device)
    slopes = to_device(curve.diff(), device)
    step = to_device(step[0], device)
    bounds = table.bounds.to(device)
    lengths = bounds.diff().to(dtype)

    def grid_offset(block: Tensor, cluster: Tensor) -> Tensor:
        return (block.to(dtype) - lookup(starts, cluster)).div_(step).add_(reach).nan_to_num_()

    def interpolate(offset: Tensor, cluster: Tensor) -> Tensor:
        offset = offset.clamp_(min=0).minimum(lookup(lengths, cluster))
        knot = offset.long().add_(lookup(bounds, cluster))
        estimate = lookup(levels, knot).addcmul_(offset.frac_(), lookup(slopes, knot))
        return (estimate if is_compact else estimate.exp_()).clamp_(torch.finfo(dtype).tiny, 1)

    def in_own_cluster(block: Tensor) -> Tensor:
        cluster = cluster_of(block) if len(starts) > 1 else bounds[0]
        return interpolate(grid_offset(block, cluster), cluster)

    def longest_cluster_first(block: Tensor) -> Tensor:
        """Most scores are in that cluster, and so need no search."""
        cluster = lengths.argmax()
        offset = grid_offset(block, cluster)
        array = array_view(offset)
        is_outside = (array <= 0) | (array >= float(lengths[cluster]))
        others = torch.from_numpy(is_outside.nonzero()[0])
        if 2 * len(others) > len(array):
            return in_own_cluster(block)
        result = interpolate(offset, cluster)
        result[others] = in_own_cluster(block[others])
        return result

    is_search_costly = is_host(scores) and len(starts) > 1 and scores.numel() > CPU_BLOCK
    return blockwise(longest_cluster_first if is_search_costly else in_own_cluster, scores)
