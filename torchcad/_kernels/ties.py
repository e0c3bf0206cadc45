"""Restoring ties that rounding has broken.

A model's rounding varies with the batch size, the device and the dtype. A sample that recurs, as
from an idle sensor, could then land just above all its copies in the calibration, every time. So a
test score just above a repeated calibration score is lowered to it. Scores are never raised: the
calibration gets no such step, and only a step that raises p-values keeps them valid.

Counts say which repeats matter, and bound what lowering can cost: a repeat must be large beside
the count above it, and its reach passes fewer calibration scores than it has copies.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.host import array_view, is_host
from .._base.numerics import comparable, is_exported
from .blocks import blockwise, lookup, running_max
from .groups import GroupIndex
from .ranks import aligned, counter, sorted_values

# Of the scores above a repeat. Missing a smaller one lowers a p-value by at most this share of it.
_LEAST_SHARE = 0.005
# What sums of a few thousand terms lose when another kernel adds them in another order.
_ROUNDING_UNITS = 1024
# Scores far from zero can differ meaningfully by few units, so their spread caps that allowance.
_MOST_OF_SPREAD = 1e-3
_CONSTANT_UNITS = 8  # scores that spread no more than this are all one value, but for rounding
# The recurring sample may round worse than the few samples on which rounding was measured.
_MARGIN = 4
_FLOAT32_EPS = 2.0**-23
_ROW_UNITS = 64  # what rows lose in float32 or in a few layers, with that margin


class Ties(NamedTuple):
    """A test score counts as the lowest of ``values`` whose entry of ``limits`` it is within."""

    values: Tensor  # ascending
    limits: Tensor  # ascending

    def restore(self, scores: Tensor) -> Tensor:
        if not scores.is_floating_point():
            return scores
        if is_exported() and self.values.dtype == torch.float64:
            scores = scores.double()  # ONNX cannot round the values down to the scores' dtype
        wide = comparable(scores)
        ties = Ties(*(aligned(part, wide, up=False) for part in self))
        if not is_host(wide):
            return ties.lowered(wide).to(scores.dtype)
        # Floats repeat by chance, but that counts only in the far tail, where few scores are.
        flat = array_view(wide).reshape(-1)
        near = np.flatnonzero(flat >= array_view(ties.values)[0])
        if not len(near):
            return scores
        restored = flat.copy()
        restored[near] = ties.lowered(torch.from_numpy(flat[near])).numpy()
        return torch.from_numpy(restored).view(scores.shape).to(scores.dtype)

    def lowered(self, scores: Tensor) -> Tensor:
        """For scores with the dtype and the device of the ties."""
        count_below = counter(self.limits, scores)

        def lower(block: Tensor) -> Tensor:
            index = count_below(block).clamp(max=len(self.limits) - 1)
            value = lookup(self.values, index)
            return value.where((value <= block) & (block <= lookup(self.limits, index)), block)

        return blockwise(lower, scores)


def has_repeats(scores: Tensor) -> bool:
    ordered = sorted_values(scores)
    return bool((ordered[..., 1:] == ordered[..., :-1]).any())


def magnitudes(scores: Tensor, sample: Tensor) -> Tensor:
    """What rounding errors grow with. A score near zero is a difference of larger numbers."""
    typical = sorted_values(sample.abs().flatten())[sample.numel() // 2]
    return scores.abs() + typical.nan_to_num(posinf=0)


def distinct_median(values: Tensor) -> Tensor:
    """The lower median of the distinct values: neither a huge nor a frequent one moves it far."""
    distinct: Tensor = sorted_values(values.flatten()).unique_consecutive()
    return distinct[(len(distinct) - 1) // 2]


def find_ties(
    ordered: Tensor,
    groups: GroupIndex | None,
    rounding: float,
    row_length: float | None,
    row_dtype: torch.dtype | None,
) -> Ties | None:
    """Each of the ``groups``, or each row of ``ordered``, is a calibration of its own.

    ``rounding`` is the measured error of the model's scores, over their :func:`magnitudes` plus
    ``row_length``. That is the length of the rows between which a distance is measured, if one is.
    """
    if not ordered.is_floating_point():
        return None
    scores = comparable(ordered).flatten()
    if groups is None:
        bounds = torch.arange(0, len(scores) + 1, ordered.shape[-1], device=scores.device)
    else:
        scores = scores[(groups.keys % (len(scores) + 1)).to(scores.device)]
        bounds = groups.bounds.to(scores.device)
    last, copies, n_above = _repeats(scores, bounds)
    if not len(last):
        return None
    values = scores[last]

    def passing_fewer_than(count: Tensor, reach: Tensor) -> Tensor:
        too_far = scores[last + count.minimum(n_above)].masked_fill(count > n_above, torch.inf)
        return (values + reach).minimum(too_far.nextafter(values))

    # A float64 score may have been computed from float32 rows. A distance takes either dtype.
    is_float32 = row_length is not None or row_dtype == torch.float32
    row_length = row_length or 0.0
    measured = _MARGIN * rounding * (magnitudes(values, scores) + row_length)
    limits = passing_fewer_than(copies, measured)
    if ordered.element_size() >= 4:  # half precision comes from wider sums, and hides their errors
        assumed = _assumed_reach(values, scores, row_length, is_float32)
        # Without a measurement, a value that is nearly as common may well be a score of its own.
        limits = limits.maximum(passing_fewer_than(copies // _MARGIN + 1, assumed))
    values, order = values.sort()
    return Ties(values, running_max(limits[order]))


def _repeats(scores: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of each repeat that matters: its last position, its copies, and the count above it.

    ``scores`` ascend from each of ``bounds`` to the next.
    """
    is_copy = scores.new_zeros(len(scores) + 1, dtype=torch.bool)  # of the score before it
    is_copy[1:-1] = scores[1:] == scores[:-1]
    is_copy[bounds] = False
    first, last = (is_copy[1:] != is_copy[:-1]).nonzero().view(-1, 2).T.contiguous()
    end = bounds[torch.searchsorted(bounds, last, right=True)]
    copies, n_above = last - first + 1, end - last - 1
    matters = (copies >= _LEAST_SHARE * n_above) & scores[last].isfinite()
    return last[matters], copies[matters], n_above[matters]


def rounding_of_rows(row_length: float) -> float:
    """How far a row of that length may lie from itself, once it has passed through float32."""
    return _ROW_UNITS * _FLOAT32_EPS * row_length


def _assumed_reach(values: Tensor, scores: Tensor, row_length: float, is_float32: bool) -> Tensor:
    """For the rounding that calibration cannot measure: that of another device or dtype."""
    finite = scores[scores.isfinite()]
    centre = distinct_median(finite)
    spread = (values - centre).abs() + distinct_median((finite - centre).abs())
    own_unit = torch.finfo(values.dtype).eps * values.abs()
    unit = _FLOAT32_EPS * values.abs() if is_float32 else own_unit
    of_rows = rounding_of_rows(row_length)
    usual = (_ROUNDING_UNITS * unit).minimum(_MOST_OF_SPREAD * spread) + spread.clamp(max=of_rows)
    is_constant = spread <= _CONSTANT_UNITS * own_unit  # then the spread says nothing
    return torch.where(is_constant, _CONSTANT_UNITS * unit + of_rows, usual)
