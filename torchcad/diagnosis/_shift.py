"""Whether the batch's normal rows differ from the calibration's, in score or in any column."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._kernels.blocks import histogram
from .._kernels.moments import effective_sample_size
from ._columns import Columns, sorted_columns
from ._comparison import Case, Comparison
from ._distribution import Loss, Quantiles, critical_z, largest_loss, shares_below
from ._report import Finding, counted, percent

_ANOMALIES = (0.2, 0.45)  # the least and the most of a batch that may be put down to anomalies
_FEWEST_ROWS = 10
_NAMED = 5

_CURES = {
    "detector": (
        "Call `detector.fit(x)` or `detector.calibrate(x)` on recent normal data. If there is "
        "none, fit with `weight_estimator=RobustWeightEstimator()`."
    ),
    "layer": (
        "Call `layer.calibrate(scores)` on recent normal data. If there is none, pass `weights=` "
        "to `calibrate` and `select`."
    ),
}
_WEIGHTED_CURE = (
    "The weights do not make up for it. Calibrate on recent normal data, or try "
    "`RobustWeightEstimator()` if that is not in use."
)


class ScoreShift(NamedTuple):
    part: Comparison
    loss: Loss
    is_up: bool


def _tolerated(part: Comparison) -> float:
    """The share of the batch that may be anomalies: more than usual if so many lie at one end."""
    own, tests = part.ranking.shares(part.ranking.depths)
    top, bottom = np.interp(0.1, own, tests), 1 - np.interp(0.9, own, tests)
    return float(np.clip((max(top, bottom) - 0.1) / 0.9, *_ANOMALIES))


def score_shift(part: Comparison, weights: Tensor | None = None) -> ScoreShift | None:
    """``weights`` belong to a calibration that is sorted."""
    n, m = float(len(part.calibration)), len(part.scores)
    if min(n, m) < _FEWEST_ROWS:
        return None
    ordered = part.calibration.sort().values.clamp(-1e37, 1e37)[None]
    cuts, shares = Quantiles.of(ordered)
    if weights is not None:
        below = torch.cat([weights.new_zeros(1), (weights / weights.max()).cumsum(0)])
        shares = (below[torch.searchsorted(ordered, cuts, right=True)] / below[-1]).float()
        n = float(effective_sample_size(weights))
    bins = torch.searchsorted(cuts[0], part.scores.clamp(-1e37, 1e37))
    own = histogram(bins, cuts.shape[1] + 1).cumsum(0)[None, :-1].cpu() / m
    reference = Quantiles(cuts.cpu(), shares.cpu())
    loss = largest_loss(reference, own, n / part.redundancy, m / part.redundancy, _tolerated(part))
    if loss.z[0] < critical_z(part.looks):
        return None
    return ScoreShift(part, loss, bool(own.mean() < reference.shares.mean()))


def moved_columns(
    case: Case, whole: Comparison, columns: Columns, slack: float
) -> dict[Hashable, str]:
    """The columns that moved, the clearest first, each with its figures."""
    if (paired := columns.paired()) is None:
        return {}
    summary, rows, names = paired
    shares = shares_below(sorted_columns(rows), summary.cuts.to(rows.device)).cpu()
    redundancy = 2 * whole.redundancy - 1  # a column stays correlated for longer than its square
    n, m = len(summary.distances) / redundancy, len(rows) / redundancy
    reference = Quantiles(summary.cuts.cpu(), summary.shares.cpu())
    loss = largest_loss(reference, shares, n, m, _tolerated(whole), slack + _change_of_mix(case))
    found = {}
    for column in loss.z.argsort(descending=True)[: int((loss.z > critical_z(len(names))).sum())]:
        before, after, place = loss.describe(int(column))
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
    if shift is None:
        sentences.append("The scores show it less clearly, but the guarantee no longer holds.")
    else:
        before, after, place = shift.loss.describe(0)
        if case.codes is not None and shift.part.group is None:
            place = "in one range of scores"
        effect = "normal rows are selected too often" if shift.is_up else "anomalies are missed"
        sentences.append(
            f"Scores{shift.part.where} have moved {'up' if shift.is_up else 'down'}: "
            f"{percent(before)} of the calibration lies {place}, but only {percent(after)} of the "
            "batch. Unless much of the batch is anomalous, its normal rows have changed, and "
            f"{effect}."
        )
    sentences.append(_CURES[case.owner] if case.weights is None else _WEIGHTED_CURE)
    group = shift.part.group if shift else None
    return Finding("shift", " ".join(sentences), columns=tuple(moved), group=group)
