"""Which points lie nearest to each query: by a matrix product anywhere, or by a tree on the CPU."""

from __future__ import annotations  # torch 2.6 traces no | in an inner function's signature

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import is_traced
from .._base.types import Array

STRIPES = 64  # topk is slow on long rows, so each row is first reduced to the minima of so many
_POINTS_A_BLOCK = 2**15  # so that one pass over the points serves many queries
# The size of one matrix of distances. It fits a CPU's cache, or keeps an accelerator busy.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**21, 2**26
_QUERIES_IF_WIDE = 256  # with fewer, a product of wide rows waits for memory

_WIDEST_FOR_TREE = 64  # columns, indicators included; wider rows are embeddings
_FEWEST_FOR_TREE = 2048  # on fewer points, a product takes no longer than a tree's fixed costs
_LEAF_SIZE = 32
_MOST_VISITED = 0.01  # a point costs a tree about a hundred times what it costs a product
_TRIAL_ROWS = 64
_QUERIES_A_THREAD = 512  # for fewer, starting a thread costs more than it saves


def has_stripes(n_points: int, count: int) -> bool:
    """Whether the points must be padded to a multiple of ``STRIPES``."""
    return n_points >= 4 * STRIPES * count


def _n_blocks(n_points: int, count: int) -> int:
    return math.ceil(n_points / max(_POINTS_A_BLOCK, 8 * STRIPES * count))


def _queries_a_pass(points: Tensor, block_size: int) -> int:
    elements = _CPU_ELEMENTS if points.device.type == "cpu" else _ACCELERATOR_ELEMENTS
    return max(elements // block_size, min(points.shape[1], _QUERIES_IF_WIDE))


def search_by_product(
    queries: Tensor, points: Tensor, squared_norms: Tensor, count: int, is_striped: bool
) -> Tensor:
    """The positions of each query's ``count`` nearest points, in no order."""
    unit, n_blocks = STRIPES if is_striped else 1, _n_blocks(len(points), count)
    edges = [len(points) // unit * block // n_blocks * unit for block in range(n_blocks + 1)]
    blocks = [slice(edges[block], edges[block + 1]) for block in range(n_blocks)]

    def search(some: Tensor, memory: Tensor | None) -> Tensor:
        all_gaps, all_positions = [], []
        for block in blocks:
            own = points[block]
            out = None if memory is None else memory[: len(some) * len(own)].view(-1, len(own))
            # Each squared distance, less the query's own squared length.
            gaps = torch.addmm(squared_norms[block], some, own.T, alpha=-2, out=out)
            gaps, positions = _smallest(gaps, count, is_striped)
            if n_blocks == 1:
                return positions
            all_gaps.append(gaps)
            all_positions.append(positions + block.start)
        best = torch.cat(all_gaps, 1).topk(count, largest=False, sorted=False).indices
        return torch.cat(all_positions, 1).gather(1, best)

    widest = max(block.stop - block.start for block in blocks)
    if is_traced() or len(queries) <= (size := _queries_a_pass(points, widest)):
        return search(queries, None)
    # Fresh memory for each pass would cost as much as the product.
    memory = queries.new_empty(size * widest)
    return torch.cat([search(some, memory) for some in queries.detach().split(size)])


def _smallest(gaps: Tensor, count: int, is_striped: bool) -> tuple[Tensor, Tensor]:
    """Each row's smallest entries, and their positions."""
    if not is_striped:
        return gaps.topk(count, largest=False, sorted=False)
    # They lie in the columns that have the smallest minima.
    stripes = gaps.unflatten(1, (STRIPES, -1))
    columns = stripes.amin(1).topk(count, largest=False, sorted=False).indices
    near = stripes.gather(2, columns.unsqueeze(1).expand(-1, STRIPES, -1)).flatten(1)
    values, best = near.topk(count, largest=False, sorted=False)
    return values, best // count * stripes.shape[2] + columns.gather(1, best % count)


def may_suit_a_tree(points: Tensor) -> bool:
    return len(points) >= _FEWEST_FOR_TREE and points.shape[1] <= _WIDEST_FOR_TREE


def tree_if_faster(points: Array, count: int) -> Any:
    """A k-d tree, or None where a product is faster, as on ten independent columns.

    A tree visits about the points in the cube around a query's neighbours. They are counted and
    not timed, so that the choice is the same on every machine.
    """
    from scipy.spatial import KDTree  # slow to import

    if not np.abs(points).max() < 1e150:  # squares would overflow
        return None
    tree, trial = KDTree(points, _LEAF_SIZE), points[:: len(points) // _TRIAL_ROWS]
    reach = tree.query(trial, [min(count + 1, len(points))])[0][:, 0]  # each finds itself too
    visited = tree.query_ball_point(trial, reach, p=np.inf, return_length=True)
    return tree if visited.mean() <= count + _MOST_VISITED * len(points) else None


def search_by_tree(queries: Array, tree: Any, count: int) -> Tensor:
    """As :func:`search_by_product`. A query that is not finite gets any points."""
    workers = max(min(torch.get_num_threads(), len(queries) // _QUERIES_A_THREAD), 1)
    found = tree.query(np.nan_to_num(queries), count, workers=workers)[1]
    return torch.from_numpy(found.reshape(len(queries), count))
