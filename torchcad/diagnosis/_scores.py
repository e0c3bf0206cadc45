"""Faults of the score itself: it points the wrong way, or has too few values."""

import math

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import widest_float
from .._base.wording import percent
from .._data.columns import ColumnSample, sorted_columns
from ._comparison import Case, Comparison
from ._report import Finding

_TAIL = 0.05  # the share of the calibration that selection looks at
_HEAVY_SHARE = 0.025
_FEWEST_TIED = 5
_OPPOSED = 2  # how much clearer the lower end's surplus must be than the upper end's, in log chance


def find_low_anomalies(case: Case, part: Comparison) -> Finding | None:
    """The batch crowds below the calibration's scores, and not above them."""
    bottom, top = part.surplus(0.25, 3, at_bottom=True), part.surplus(0.25, 1)
    if not bottom.is_proven or bottom.log_chance > _OPPOSED * top.log_chance:
        return None
    message = (
        f"The batch's unusual rows score lowest: {percent(bottom.batch_share)} of it lies at the "
        f"very bottom, against {percent(bottom.calibration_share)} of the calibration. Only high "
        f"scores are selected. {case.cures.polarity}"
    )
    return Finding("polarity", message)


def find_low_extremes(case: Case, part: Comparison, batch: ColumnSample) -> Finding | None:
    """Rows with extreme values score lowest. This needs no anomalies in the batch."""
    rows = batch.rows()
    if rows is None or len(rows) < 30:
        return None
    if case.selected.any() and part.surplus(0.25, 1).is_proven:
        return None  # the score does find something
    ordered, columns = sorted_columns(rows), rows.T.contiguous()
    at_most = torch.searchsorted(ordered, columns, right=True)
    at_least = len(rows) - torch.searchsorted(ordered, columns)
    rarity = -at_most.minimum(at_least).float().log().sum(0).to(part.scores.device)
    scores = part.scores[batch.positions.to(part.scores.device)]
    first, second = (_centred_ranks(values) for values in (rarity, scores))
    correlation = float((first * second).sum() / (first.norm() * second.norm()).clamp(min=1e-9))
    if correlation > -0.3 - 3 * math.sqrt(part.redundancy / len(rows)):
        return None
    message = (
        f"The more extreme a row's values, the lower its score (correlation {correlation:.2f}), "
        f"and only high scores are selected. {case.cures.polarity}"
    )
    return Finding("polarity", message)


def _centred_ranks(values: Tensor) -> Tensor:
    ordered = values.sort().values
    ranks = torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True)
    return (ranks - len(values)).to(widest_float(values.device))


def find_ties(case: Case, part: Comparison) -> Finding | None:
    """Ties among the highest scores. Those lower down change no selection."""
    negated, starts, counts = np.unique(-part.descending, return_index=True, return_counts=True)
    n, m = len(part.calibration), len(part.scores)
    # Few rows at the very top are enough, if the batch's anomalies are tied with them.
    at_top = (part.scores == part.calibration.max()) & ~part.part(case.selected)
    n_stuck, expected = int(at_top.sum()), m * counts[0] / n
    is_capped = counts[0] > 1 and n_stuck > 2 * expected + 3 * math.sqrt(expected * (1 + m / n)) + 3
    best = 0 if is_capped else np.where(starts < _TAIL * n, counts, 0).argmax()
    is_heavy = counts[best] >= max(_HEAVY_SHARE * n + math.sqrt(_HEAVY_SHARE * n), _FEWEST_TIED)
    if not is_capped and (not is_heavy or case.is_randomized):
        return None
    smallest = (1 + starts[best] + counts[best]) / (n + 1)
    cure = "Use a finer score, such as one before rounding, clipping or a sigmoid."
    if not case.is_randomized:
        cure = f"{cure} {case.cures.ties}".rstrip()
    message = (
        f"{counts[best]:,} calibration rows{part.where} ({percent(counts[best] / n)}) share the "
        f"{'highest' if best == 0 else 'high'} score {0 - negated[best]:.6g}. A row with that "
        f"score cannot be told from them, and its classical p-value is {smallest:.2g}. {cure}"
    )
    return Finding("ties", message, group=part.group)
