"""Restoring ties that rounding has broken.

A model's rounding varies with the batch size and the device. A sample that recurs, as from an idle
sensor, could then land just above all its copies in the calibration, every time. So a test score
just above a repeated calibration score is lowered to it. Scores are never raised: the calibration
gets no such step, and only a step that raises p-values keeps them valid.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.numerics import comparable
from .blocks import blockwise, lookup
from .ranks import counter

# Rarer repeats also arise by chance among floats, and could lower a p-value by this much at most.
_LEAST_SHARE = 0.005
# What sums of a few thousand terms lose when another kernel adds them in another order.
_ROUNDING_UNITS = 1024
# Scores far from zero can differ meaningfully by few units, so their range caps that allowance.
_MOST_OF_RANGE = 1e-3
# The recurring sample may round worse than the few samples on which rounding was measured.
_MARGIN = 4
_LEAST_ROUNDING = 16 * 2.0**-23  # of rows that went through float32, or through a few layers


class Ties(NamedTuple):
    """A test score from one of ``values`` up to its entry of ``limits`` counts as that value."""

    values: Tensor  # ascending
    limits: Tensor

    def restore(self, scores: Tensor) -> Tensor:
        if not scores.is_floating_point():
            return scores
        wide = comparable(scores)
        values, limits = (part.to(wide.dtype).to(wide.device) for part in self)
        count_up_to = counter(values, wide, or_equal=True)

        def lower(block: Tensor) -> Tensor:
            index = (count_up_to(block) - 1).clamp(min=0)
            value = lookup(values, index)
            return value.where((value <= block) & (block <= lookup(limits, index)), block)

        return blockwise(lower, wide).to(scores.dtype)


def repeated_scores(ordered: Tensor, sample_size: int | None = None) -> Tensor:
    """The values that a notable share of a sorted row has, or of a group of ``sample_size``."""
    lag = max(int(_LEAST_SHARE * (sample_size or ordered.shape[-1])), 2)
    later = ordered[..., lag:]
    values = later[later == ordered[..., :-lag]]
    return values[values.isfinite()].unique() if len(values) else values


def magnitudes(scores: Tensor, sample: Tensor) -> Tensor:
    """What rounding errors grow with. A score near zero is a difference of larger numbers."""
    typical = sample.abs().flatten().sort().values[sample.numel() // 2]
    return scores.abs() + typical.nan_to_num(posinf=0)


def find_ties(
    ordered: Tensor, rounding: float, sample_size: int | None = None, row_length: float = 0
) -> Ties | None:
    """``rounding`` is the measured error of the model's scores, over their :func:`magnitudes`.

    A distance rounds with ``row_length``, the length of the rows between which it is measured.
    """
    if not ordered.is_floating_point() or not len(values := repeated_scores(ordered, sample_size)):
        return None
    is_half_precision = ordered.element_size() < 4
    ordered, values = comparable(ordered), comparable(values)
    reach = _MARGIN * rounding * magnitudes(values, ordered)
    reach = reach + _MARGIN * max(rounding, _LEAST_ROUNDING) * row_length
    if not is_half_precision:  # such scores come from wider sums, whose errors they hide
        unit, span = torch.finfo(values.dtype).eps * values.abs(), ordered.max() - ordered.min()
        usual = (_ROUNDING_UNITS * unit).minimum(_MOST_OF_RANGE * span)
        is_constant = ~(span > 8 * unit)  # then the range says nothing
        reach = reach.maximum(torch.where(is_constant, 8 * unit, usual))
    return Ties(values, values + reach)
