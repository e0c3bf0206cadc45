"""Whether the batch's normal rows differ from the calibration's, in score or in any column."""

import math
from collections.abc import Hashable
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.wording import counted, percent
from .._data.columns import Columns, sorted_columns
from .._kernels.blocks import histogram
from .._kernels.moments import effective_sample_size
from .._kernels.quantiles import Loss, Quantiles, largest_loss, shares_below
from ._comparison import Case, Comparison, finite
from ._cures import WEIGHTED_SHIFT
from ._report import Finding

_LEAST, _USUAL, _MOST = 0.15, 0.2, 0.45  # of a batch, that may be put down to anomalies
# Small ranges can empty because a few anomalies were calibrated on, though not the lowest scores.
_SCORE_RANGES, _COLUMN_RANGES = (0.045, 0.19), (0.095, 0.095)
_FEWEST_ROWS = 10
_NAMED = 5


class ScoreShift(NamedTuple):
    group: int | str | None
    sentence: str


def _excess(part: Comparison) -> float:
    """The share of the batch that is too many in the highest or the lowest tenth of the scores."""
    own, tests = part.ranking.shares(part.ranking.depths)
    top, bottom = np.interp(0.1, own, tests), 1 - np.interp(0.9, own, tests)
    return float(max(top, bottom) - 0.1) / 0.9


def _allowance(part: Comparison, *, for_scores: bool) -> float:
    """The share of the batch that may be anomalies."""
    excess, usual = _excess(part), _USUAL
    if for_scores:  # even weak ones show a third of their share as excess, if they move scores
        usual = min(3 * (excess + math.sqrt(0.1 / part.ranking.n + 0.1 / part.ranking.m)), usual)
    return float(np.clip(max(excess, usual), _LEAST, _MOST))


def _moved(loss: Loss, plain: Loss, part: Comparison) -> list[int]:
    """The columns that lost more than anomalies explain. ``plain`` allows for none of them."""
    quantile = NormalDist().inv_cdf
    has_changed = plain.z > quantile(1 - 0.0002 / (len(plain.z) * part.looks))
    # Chance passes the limit only in columns that changed, and mostly if anomalies are strong.
    rate = 0.003 if _excess(part) > _USUAL / 2 else 0.015
    limit = quantile(1 - rate / max(int(has_changed.sum()), 1) / part.looks)
    z = loss.z.masked_fill(~has_changed, 0)
    return z.argsort(descending=True)[: int((z > limit).sum())].tolist()


def wider_scores(part: Comparison) -> ScoreShift | None:
    """Anomalies add high scores. If there are too many low ones as well, the spread has grown."""
    low, high = part.surplus(0.3, 1.2, at_bottom=True), part.surplus(0.3, 1.2)
    if not (low.is_proven and high.is_proven):
        return None
    return ScoreShift(
        part.group,
        f"Scores{part.where} have spread: {percent(low.batch_share)} of the batch lies among the "
        f"lowest {percent(low.calibration_share)} of the calibration, and "
        f"{percent(high.batch_share)} among the highest {percent(high.calibration_share)}. "
        "Anomalies do not explain the low ones, so normal rows have changed, and they are selected "
        "too often.",
    )


def score_shift(case: Case, part: Comparison, weights: Tensor | None = None) -> ScoreShift | None:
    """``weights`` belong to a calibration that is sorted."""
    n, m = float(len(part.calibration)), len(part.scores)
    if min(n, m) < _FEWEST_ROWS:
        return None
    ordered = finite(part.calibration.sort().values)[None]
    cuts, shares = Quantiles.of(ordered)
    if weights is not None:
        below = torch.cat([weights.new_zeros(1), (weights / weights.max()).cumsum(0)])
        shares = (below[torch.searchsorted(ordered, cuts, right=True)] / below[-1]).float()
        n = float(effective_sample_size(weights))
    bins = torch.searchsorted(cuts[0], finite(part.scores))
    own = histogram(bins, cuts.shape[1] + 1).cumsum(0)[None, :-1].cpu() / m
    reference = Quantiles(cuts.cpu(), shares.cpu())
    sizes = n / part.redundancy, m / part.redundancy
    losses = partial(largest_loss, reference, own, *sizes, smallest=_SCORE_RANGES)
    if not _moved(loss := losses(_allowance(part, for_scores=True)), losses(0), part):
        return None
    before, after, place = loss.describe(0)
    if case.codes is not None and part.group is None:
        place = "in one range of scores"
    way, effect = "down", "anomalies are missed"
    if own.mean() < reference.shares.mean():
        way, effect = "up", "they are selected too often"
    return ScoreShift(
        part.group,
        f"Scores{part.where} have moved {way}: {percent(before)} of the calibration lies {place}, "
        f"but only {percent(after)} of the batch. Unless much of the batch is anomalous, its "
        f"normal rows have changed, and {effect}.",
    )


def moved_columns(case: Case, whole: Comparison, columns: Columns) -> dict[Hashable, str]:
    """The columns that moved, the clearest first, each with its figures."""
    if (paired := columns.paired()) is None:
        return {}
    summary, rows, names = paired
    shares = shares_below(sorted_columns(rows), summary.cuts.to(rows.device)).cpu()
    redundancy = 2 * whole.redundancy - 1  # a column stays correlated for longer than its square
    n, m = summary.n_rows / redundancy, len(rows) / redundancy
    reference = Quantiles(summary.cuts.cpu(), summary.shares.cpu())
    losses = partial(largest_loss, reference, shares, n, m, smallest=_COLUMN_RANGES)
    loss = losses(_allowance(whole, for_scores=False), slack=_change_of_mix(case))
    found = {}
    for column in _moved(loss, losses(0), whole):
        before, after, place = loss.describe(column)
        if column in columns.labels:
            place = "in some of its categories"
        found[names[column]] = f"{percent(before)} of rows were {place}, now {percent(after)}"
    return found


def _change_of_mix(case: Case) -> float:
    """The share of rows that another mix of groups moves. With groups, that does no harm."""
    if case.codes is None or case.calibration_codes is None:
        return 0.0
    n, m, count = len(case.calibration), len(case.scores), len(case.group_names)
    before = to_numpy(histogram(case.calibration_codes, count)) / n
    after = to_numpy(histogram(case.codes, count)) / m
    return float((before - after - np.sqrt(before * (1 / n + 1 / m))).clip(0).sum())


def shift_finding(case: Case, shift: ScoreShift | None, moved: dict[Hashable, str]) -> Finding:
    sentences = []
    if moved:
        named = [f"{name!r} ({figures})" for name, figures in list(moved.items())[:_NAMED]]
        more = f"; and {len(moved) - _NAMED:,} more" if len(moved) > _NAMED else ""
        sentences.append(f"{counted(len(moved), 'column')} moved: {'; '.join(named)}{more}.")
    unseen = "The scores show it less clearly, but the guarantee no longer holds."
    sentences.append(shift.sentence if shift else unseen)
    sentences.append(case.cures.shift if case.weights is None else WEIGHTED_SHIFT)
    group = shift.group if shift else None
    return Finding("shift", " ".join(sentences), columns=tuple(moved), group=group)
