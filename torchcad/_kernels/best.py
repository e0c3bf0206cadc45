"""Selection with the best of several scores (OptCS), with one sort a score."""

from __future__ import annotations  # torch 2.6 traces no | in an inner function's signature

import torch
from torch import Tensor

from .._base.host import is_host
from .._base.numerics import float64_device, is_traced, uniform, widest_float
from .blocks import lookup, positions, run_starts, running_max, unsort
from .moved import first_usual_count, has_moved
from .ranks import count_at_least, exceeds
from .step_up import NEVER, required_discoveries, self_consistent

# Each round rules out the share of the contenders that chance has put there, so a few are enough.
_FILTER_ROUNDS = 3
# With this weight, points above the whole calibration survive any draw if they are two thirds of
# the selection. To pay for it, the other points lose at most one draw in twenty.
_TOP_WEIGHT, _LEAST_WEIGHT = 1.5, 0.95


def sorted_select_best(
    ordered: Tensor,
    scores: Tensor,
    level: float,
    generator: torch.Generator | None,
    may_sync: bool = True,
    max_share: float | None = None,
    *,
    favors_top: bool = False,
) -> tuple[Tensor, Tensor]:
    """The selection, and the score that each point chose: both of shape ``(*, m)``.

    It sorts only the points that matter, unless picking them out takes a forbidden sync.
    ``favors_top`` prunes with :func:`_rank_weights`.
    """
    m = scores.shape[-1]

    def select(
        own: Tensor, sizes: Tensor, needs: Tensor, is_moved: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        size, choices = _passed_over(sizes, is_moved).max(-2, keepdim=True)  # the first of a tie
        is_kept = needs.gather(-2, choices) <= size
        required = size.clamp(min=0) * uniform((*size.shape[:-1], 1), size.device, generator)
        if favors_top:
            is_top = exceeds(own, ordered[..., -1:]).gather(-2, choices)
            required = required / _rank_weights(is_top, size, ordered.shape[-1], m, level)
        pruned = required.ceil_().long().masked_fill_(~is_kept, NEVER)
        return self_consistent(pruned).squeeze(-2), choices.squeeze(-2)

    is_flat = scores.dim() == 2 and ordered.dim() == 2
    if is_flat and not is_traced() and (may_sync or is_host(scores)):
        is_moved = _moved_for_all(ordered, scores, max_share)
        if is_moved is not None:
            index = _contenders(ordered, scores, level).nonzero().squeeze(-1)
            contenders = scores[:, index]
            sizes, needs, usual_size = _auxiliary_sizes(ordered, contenders, m, level)
            selected, choices = select(contenders, sizes, needs, is_moved)
            usual = _passed_over(usual_size, is_moved).argmax(0)
            all_selected = selected.new_zeros(m).scatter_(0, index, selected)
            return all_selected, usual.expand(m).clone().scatter_(0, index, choices)
    sizes, needs, _ = _auxiliary_sizes(ordered, scores, m, level)
    return select(scores, sizes, needs, _moved_for_each(ordered, scores, max_share))


def count_reached(ordered: Tensor, scores: Tensor, count: int) -> Tensor:
    """How many scores of each row at least ``count`` calibration scores reach; shape ``(*, 1)``."""
    n, m = ordered.shape[-1], scores.shape[-1]
    if count > n:
        return scores.new_zeros(*scores.shape[:-1], 1, dtype=torch.int64)
    return m - exceeds(scores, ordered[..., n - count : n - count + 1]).sum(-1, keepdim=True)


def _moved_for_all(ordered: Tensor, scores: Tensor, max_share: float | None) -> Tensor | None:
    """Shape ``(K, 1)``: the scores under which the batch has moved. None if points disagree."""
    n, m = ordered.shape[-1], scores.shape[-1]
    if max_share is None or m == 0:
        return scores.new_zeros(len(scores), 1, dtype=torch.bool)
    # Each point's own count lies between these two.
    most = count_reached(ordered, scores, first_usual_count(n))
    fewest = count_reached(ordered, scores, first_usual_count(n) + 1) - 1
    is_moved = has_moved(most, m, n, max_share)
    return is_moved if is_moved.equal(has_moved(fewest, m, n, max_share)) else None


def _moved_for_each(ordered: Tensor, scores: Tensor, max_share: float | None) -> Tensor | None:
    """Whether it has moved, by each point's auxiliary p-values; shape ``(*, K, m)``."""
    if max_share is None:
        return None
    n, m = ordered.shape[-1], scores.shape[-1]
    falling, order = scores.sort(dim=-1, descending=True)
    above = count_at_least(ordered, falling)
    is_usual, is_borderline = above >= first_usual_count(n), above == first_usual_count(n)
    # Point j does not count itself. Nor does it count against a higher point, which is then
    # usual only if it is more than borderline.
    n_borderline = torch.nn.functional.pad(is_borderline.long().cumsum(-1), (1, 0))
    n_lost = is_usual.long() + n_borderline.gather(-1, run_starts(falling).expand_as(above))
    n_usual = is_usual.sum(-1, keepdim=True) - n_lost
    return has_moved(unsort(n_usual, order.expand_as(above)), m, n, max_share)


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


def _needs_by_rank(n: int, m: int, level: float, device: torch.device) -> Tensor:
    """The size at which BH selects each rank from 0 to ``n + 1``."""
    ranks = torch.arange(n + 2, dtype=torch.float64, device=float64_device(device))
    return required_discoveries(ranks / ranks[-1], level, m).to(device)


def _auxiliary_sizes(
    ordered: Tensor, scores: Tensor, m: int, level: float
) -> tuple[Tensor, Tensor, Tensor]:
    """For the contenders of a batch of ``m``: BH's size in each one's run, and the size it needs.

    Also gives the size in the run of any other point.
    """
    needs_by_count = _needs_by_rank(ordered.shape[-1], m, level, scores.device)
    falling, order = scores.sort(dim=-1, descending=True)
    above, position = count_at_least(ordered, falling), positions(falling) + 1
    needs = lookup(needs_by_count, above + 1)

    # In point j's run of BH, those above j move down one place, and j counts against the rest.
    passes_before = (lookup(needs_by_count, above) <= position + 1) * (position + 1)
    best_before = running_max(torch.nn.functional.pad(passes_before, (1, 0), value=1))
    best_after = torch.nn.functional.pad((needs <= position) * position, (1, 0))
    best_after, n_higher = best_after.amax(-1, keepdim=True), run_starts(falling)
    n_higher = n_higher.expand_as(needs)
    # A run ends either before the point's own place, or after it.
    ending_before = best_before.gather(-1, n_higher)
    ending_after = best_after * (best_after > n_higher + 1)
    sizes, order = ending_before.maximum(ending_after), order.expand_as(needs)
    return unsort(sizes, order), unsort(needs, order), best_before[..., -1:]


def _passed_over(sizes: Tensor, is_moved: Tensor | None) -> Tensor:
    """A score under which the batch has moved gets a size below zero, which keeps no point."""
    return sizes if is_moved is None else sizes - NEVER * is_moved


def _rank_weights(is_top: Tensor, size: Tensor, n: int, m: int, level: float) -> Tensor:
    """A factor for each kept point's e-value, larger if it lies above the whole calibration.

    If a few borderline points choose another score, fewer are kept than each one's size, and plain
    pruning then sometimes drops them all, however clear the others are.

    BH's threshold covers ``total`` ranks, fraction included, and a normal point takes each rank
    equally often. So the FDR holds for any weights that fall with the rank and add up to ``total``.
    Here the ranks below the top share one weight, and the top rank gets the rest.
    """
    n_ranks = torch.searchsorted(_needs_by_rank(n, m, level, size.device), size, right=True) - 1
    n_lower = (n_ranks - 1).clamp(min=0)
    total = (size.to(widest_float(size.device)) * (level * (n + 1) / max(m, 1))).clamp(min=1)
    lower = ((total - _TOP_WEIGHT) / n_lower.clamp(min=1)).clamp(_LEAST_WEIGHT, 1)
    return torch.where(is_top, total - n_lower * lower, lower)
