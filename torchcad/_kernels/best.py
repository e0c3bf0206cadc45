"""Selection with the best of several scores (OptCS), with one sort a score."""

import torch
from torch import Tensor

from .._base.host import is_host
from .._base.numerics import float64_device, is_traced, uniform
from .blocks import lookup, positions, run_starts, running_max, unsort
from .ranks import count_at_least, exceeds
from .step_up import NEVER, required_discoveries, self_consistent

# Each round rules out the share of the contenders that chance has put there, so a few are enough.
_FILTER_ROUNDS = 3


def sorted_select_best(
    ordered: Tensor,
    scores: Tensor,
    level: float,
    generator: torch.Generator | None,
    may_sync: bool = True,
) -> tuple[Tensor, Tensor]:
    """The selection, and the score that each point chose: both of shape ``(*, m)``.

    It sorts only the points that matter, unless picking them out takes a forbidden sync.
    """
    m = scores.shape[-1]
    if is_traced() or scores.dim() > 2 or ordered.dim() > 2 or not (may_sync or is_host(scores)):
        return _select_among(ordered, scores, m, level, generator)[:2]
    index = _contenders(ordered, scores, level).nonzero().squeeze(-1)
    selected, choices, usual = _select_among(ordered, scores[:, index], m, level, generator)
    all_selected = selected.new_zeros(m).scatter_(0, index, selected)
    return all_selected, usual.expand(m).clone().scatter_(0, index, choices)


def _contenders(ordered: Tensor, scores: Tensor, level: float) -> Tensor:
    """The points that some auxiliary run of BH might select. No others affect the result."""
    n, m = ordered.shape[-1], scores.shape[-1]
    found = torch.zeros(m, dtype=torch.bool, device=scores.device)
    for calibration, own in zip(ordered, scores, strict=True):
        is_contender, count = torch.ones_like(found), m
        for _ in range(_FILTER_ROUNDS):
            # BH selects no more than the contenders and one other, which bounds their ranks.
            depth = int(level * (n + 1) * min(count + 1, m) / max(m, 1)) + 1
            if depth < n:
                is_contender = exceeds(own, calibration[n - 1 - depth : n - depth])
                count = int(is_contender.count_nonzero())
        found |= is_contender
    return found


def _select_among(
    ordered: Tensor, scores: Tensor, m: int, level: float, generator: torch.Generator | None
) -> tuple[Tensor, Tensor, Tensor]:
    """For the contenders of a batch of ``m``. Also gives the choice of all the other points."""
    n, device = ordered.shape[-1], scores.device
    counts = torch.arange(n + 2, dtype=torch.float64, device=float64_device(device))
    needs_by_count = required_discoveries(counts / counts[-1], level, m).to(device)
    falling, order = scores.sort(dim=-1, descending=True)
    above, position = count_at_least(ordered, falling), positions(falling) + 1
    needs = lookup(needs_by_count, above + 1)

    # In point j's run of BH, those above j move down one place, and j counts against the rest.
    passes_before = (lookup(needs_by_count, above) <= position + 1) * (position + 1)
    best_before = running_max(torch.nn.functional.pad(passes_before, (1, 0), value=1))
    best_after = torch.nn.functional.pad((needs <= position) * position, (1, 0))
    best_after, n_higher = best_after.amax(-1, keepdim=True), run_starts(falling)
    n_higher = n_higher.expand_as(needs)
    sizes = best_before.gather(-1, n_higher).maximum(best_after * (best_after > n_higher + 1))

    order = order.expand_as(needs)
    size, choices = unsort(sizes, order).max(-2, keepdim=True)  # the first, if several tie
    is_kept = unsort(needs, order).gather(-2, choices) <= size
    draws = uniform((*size.shape[:-1], 1), device, generator)
    pruned = (size * draws).ceil_().long().masked_fill_(~is_kept, NEVER)
    return self_consistent(pruned).squeeze(-2), choices.squeeze(-2), best_before[..., -1].argmax(-1)
