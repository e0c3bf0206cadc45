"""Weighted conformalized selection with one sort instead of one BH run a point."""

from functools import partial

import torch
from torch import Tensor

from .._base.host import is_host
from .._base.numerics import has_float64, is_traced, size_as_float, to_float64, uniform
from .._base.types import Pruning
from .blocks import broadcast_rows, lookup, positions, run_starts, running_max, unsort
from .p_values import TailWeights
from .ranks import count_below, exceeds
from .step_up import NEVER, required_discoveries, self_consistent


def sorted_wcs(
    ordered: Tensor,
    tail_weights: TailWeights,
    scores: Tensor,
    weights: Tensor,
    level: float,
    pruning: Pruning,
    generator: torch.Generator | None,
    randomized_p_values: Tensor | None = None,
    may_sync: bool = True,
) -> Tensor:
    """:func:`wcs` against a calibration that is sorted and checked already.

    It sorts only the candidates, unless picking them out would be a sync that is not allowed.
    """
    scores, weights = broadcast_rows(ordered, scores)[1], broadcast_rows(ordered, weights)[1]
    if scores.numel() == 0:
        return torch.zeros_like(scores, dtype=torch.bool)
    among = partial(
        wcs_among, m=scores.shape[-1], level=level, pruning=pruning, generator=generator
    )
    # Without float64 the sums run on the CPU, and then the less that crosses the better.
    if is_traced() or not (may_sync or is_host(scores) or not has_float64(scores.device)):
        return among(ordered, tail_weights, scores, weights, p_values=randomized_p_values)
    if randomized_p_values is None:
        may_pass = wcs_candidates(ordered, tail_weights, scores, level)
    else:
        # A heavy point's randomized p-value can be small at a low score, so look further down.
        heaviest = to_float64(weights.amax(-1, keepdim=True))
        cutoff = _lowest_position(
            tail_weights, level, tail_weights.relative(heaviest).to(tail_weights.tail.device)
        )
        may_pass = exceeds(scores, lookup(ordered, cutoff.to(ordered.device)), or_equal=True)
        may_pass |= (cutoff == 0).to(scores.device)
    if scores.dim() == 1:
        index = may_pass.nonzero().squeeze(-1)
    else:
        index = scores.topk(int(may_pass.sum(-1).max()), sorted=False).indices
    chosen = among(
        ordered,
        tail_weights,
        scores.gather(-1, index),
        weights.gather(-1, index),
        p_values=None if randomized_p_values is None else randomized_p_values.gather(-1, index),
    )
    return torch.zeros_like(scores, dtype=torch.bool).scatter_(-1, index, chosen)


def _lowest_position(tail_weights: TailWeights, level: float, own: Tensor | float = 0) -> Tensor:
    """The position of the calibration score that a candidate must reach, shape ``(*, 1)``."""
    too_heavy = tail_weights.tail > level * (tail_weights.tail[..., :1] + own)
    return (too_heavy.sum(-1, keepdim=True) - 1).clamp_(min=0)


def wcs_candidates(
    ordered: Tensor, tail_weights: TailWeights, scores: Tensor, level: float
) -> Tensor:
    """Mark the scores with at most ``level`` of the weight above. No others affect WCS."""
    return exceeds(
        scores, lookup(ordered, _lowest_position(tail_weights, level).to(ordered.device))
    )


def wcs_among(
    ordered: Tensor,
    tail_weights: TailWeights,
    scores: Tensor,
    weights: Tensor,
    *,
    m: int,
    level: float,
    pruning: Pruning,
    generator: torch.Generator | None,
    p_values: Tensor | None = None,
) -> Tensor:
    """WCS on the highest ``scores`` of a batch of ``m``. ``p_values`` are the randomized ones."""
    falling, order = scores.sort(dim=-1, descending=True, stable=True)
    own = tail_weights.relative(to_float64(weights.gather(-1, order)))
    device, size = own.device, scores.shape[-1]
    tail = tail_weights.tail.to(device)
    above = lookup(tail, count_below(ordered, falling, or_equal=p_values is not None).to(device))

    # At or after a point's own position, BH passes at k exactly when its weight is tolerated.
    position = positions(own) + 1
    bound = position.double() * (level / size_as_float(m, device))
    tolerated = (bound * tail[..., :1] - above) / (1 - bound)
    envelope = running_max(tolerated.flip(-1))
    sizes = size - torch.searchsorted(envelope.contiguous(), own.contiguous())
    if p_values is None:
        kept = sizes >= position
    else:
        last_tied = size - run_starts(falling.flip(-1)).flip(-1)
        sizes = torch.maximum(sizes, last_tied.to(device))
        kept = required_discoveries(p_values.gather(-1, order).to(device), level, m) <= sizes

    if pruning != "deterministic":
        shape = (*sizes.shape[:-1], 1 if pruning == "homogeneous" else size)
        sizes = (sizes * uniform(shape, device, generator)).ceil_().long()
    chosen = self_consistent(sizes.masked_fill_(~kept, NEVER))
    return unsort(chosen.to(scores.device), order)
