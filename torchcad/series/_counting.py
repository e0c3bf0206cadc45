"""Events in a series: runs of scores above a threshold, joined across short gaps."""

import torch
from torch import Tensor

from .._kernels.blocks import positions
from .._kernels.ranks import count_below, sorted_values


def event_counts(thresholds: Tensor, scores: Tensor, gap: int) -> Tensor:
    """The number of events in ``scores`` at each of the ascending ``thresholds``.

    A step starts an event at the thresholds from the highest of the ``gap + 1`` scores before it
    up to its own score, so only the steps that outscore those before them need to be sorted.
    """
    later, before = scores[1:], _trailing_maximum(scores[:-1], gap + 1)
    rises = (later > before).nonzero().squeeze(-1)
    # The first step has nothing before it, so it starts an event at every lower threshold.
    begun, ended = (
        count_below(sorted_values(values), thresholds, or_equal=True)
        for values in (before[rises], torch.cat([scores[:1], later[rises]]))
    )
    return begun.sub_(ended).add_(1)


def weighted_event_counts(thresholds: Tensor, scores: Tensor, weights: Tensor, gap: int) -> Tensor:
    """The same, with each event counted by the float64 weight of its first step."""
    before = _trailing_maximum(scores[:-1], gap + 1)
    before = torch.cat([scores.new_full((1,), -torch.inf), before])
    rises = (scores > before).nonzero().squeeze(-1)

    def weight_above(values: Tensor) -> Tensor:
        ordered, order = values[rises].sort()
        # From the top, where the sums are small and so exact enough to decide.
        tail = weights[rises[order].to(weights.device)].flip(0).cumsum(0).flip(0)
        below = count_below(ordered, thresholds, or_equal=True).to(tail.device)
        return torch.cat([tail, tail.new_zeros(1)])[below]

    return weight_above(scores) - weight_above(before)


def spread_out(values: Tensor, places: Tensor | None) -> Tensor:
    """``values`` at their ascending ``places``, with the lowest possible value between them."""
    if places is None:
        return values
    lowest = -torch.inf if values.is_floating_point() else torch.iinfo(values.dtype).min
    spread = values.new_full((int(places[-1]) + 1,), lowest)
    return spread.index_copy_(0, places.to(values.device), values)


def places_apart(stretches: Tensor | None, gap: int) -> tuple[Tensor | None, int]:
    """A place for each step such that no event joins two ``stretches``, and the gap to use there.

    There are no places if there is one stretch. ``stretches`` ascends.
    """
    if stretches is None or not len(stretches) or stretches[0] == stretches[-1]:
        return None, gap
    _, numbers, sizes = stretches.unique_consecutive(return_inverse=True, return_counts=True)
    gap = min(gap, int(sizes.max()))  # a longer one joins no more
    return positions(numbers) + numbers * (gap + 1), gap


def _trailing_maximum(values: Tensor, width: int) -> Tensor:
    """The maximum of the last ``width`` values up to each position, by doubling."""
    width, covered = min(width, len(values)), 1
    while covered < width:
        shift = min(covered, width - covered)
        wider = values.clone()
        wider[shift:].clamp_(min=values[:-shift])
        values, covered = wider, covered + shift
    return values


def locate_events(scores: Tensor, is_above: Tensor, gap: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each event's first position, the position after its last, and its first highest one."""
    steps = is_above.nonzero().squeeze(-1)
    if len(steps) == 0:
        return steps, steps, steps
    is_first = _after_a_jump(steps, min(gap, len(scores)) + 1)
    firsts, event, values = is_first.nonzero().squeeze(-1), is_first.cumsum(0) - 1, scores[steps]
    highest = values[firsts].scatter_reduce(0, event, values, "amax")
    tops = (values == highest[event]).nonzero().squeeze(-1)
    peaks = tops[_after_a_jump(event[tops], 0)]
    return steps[firsts], steps[firsts.roll(-1) - 1] + 1, steps[peaks]


def _after_a_jump(ascending: Tensor, allowed: int) -> Tensor:
    """True for the first value, and for those more than ``allowed`` above the one before."""
    return torch.cat([ascending.new_ones(1, dtype=torch.bool), ascending.diff() > allowed])
