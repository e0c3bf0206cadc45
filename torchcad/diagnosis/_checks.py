"""Running the checks in an order in which one cause is not taken for another."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from .._base.wording import counted
from .._data.columns import Columns
from ._comparison import Case, Comparison, each_group, whole_batch
from ._dependence import find_dependence
from ._obstacles import find_held_back, verdict
from ._report import Diagnosis
from ._resolution import find_too_small
from ._scores import find_low_anomalies, find_low_extremes, find_ties
from ._shift import moved_columns, score_shift, shift_finding, wider_scores

Found = TypeVar("Found")


def run_checks(case: Case, columns: Columns | None = None) -> Diagnosis:
    n, m, n_selected = len(case.calibration), len(case.scores), int(case.selected.sum())
    ranks = whole_batch(case)
    dependence, redundancy = find_dependence(case, ranks)
    groups = each_group(case)
    if dependence:
        ranks, *groups = (replace(part, redundancy=redundancy) for part in (ranks, *groups))

    ties = _located(partial(find_ties, case), Comparison(case.calibration, case.scores), groups)
    moved = _located(partial(score_shift, case), ranks, groups)
    polarity = None if moved else find_low_anomalies(case, ranks)
    if columns and not polarity:
        polarity = find_low_extremes(case, ranks, columns.batch)
    if not (moved or polarity) and case.weights is None:
        moved = _located(wider_scores, ranks, groups)

    # Weights are there to absorb a shift, so with them only what remains of it counts.
    remaining = moved
    if moved and case.weights is not None:
        remaining = score_shift(case, ranks, case.calibration_weights)
    changed = {}
    if columns and (remaining or case.weights is None):
        changed = moved_columns(case, ranks, columns)
    shift = shift_finding(case, remaining, changed) if remaining or changed else None

    # These faults also give a surplus of high scores, or keep anomalies from standing out.
    obstacle = None if ties or polarity or remaining else find_held_back(case, groups)
    if obstacle and obstacle.kind == "contamination" and (shift or dependence):
        obstacle = None
    contamination = obstacle if obstacle and obstacle.kind == "contamination" else None
    contamination = case.incident if dependence else contamination
    resolution = find_too_small(case)
    if (
        obstacle
        and obstacle.kind == "resolution"
        and not (resolution and resolution.group is not None)
    ):
        resolution = obstacle

    found = (polarity, shift, contamination, ties, resolution, dependence)
    findings = tuple(finding for finding in found if finding)
    reason = "" if obstacle and obstacle in findings else verdict(case, bool(findings))
    listed = f"{counted(len(findings), 'finding')}:" if findings else ""
    result = (
        f"{n_selected:,} of {counted(m, 'row')} selected at alpha={case.alpha:g}, against "
        f"{counted(n, 'calibration row')}."
    )
    summary = " ".join(filter(None, (result, reason, listed)))
    curve = np.stack(ranks.ranking.shares(ranks.ranking.depths))
    return Diagnosis(findings, summary, case.alpha, n_selected, m, n, curve)


def _located(
    check: Callable[[Comparison], Found | None], whole: Comparison, groups: list[Comparison]
) -> Found | None:
    """What one group alone shows, or else the whole batch, or else the largest group that does."""
    found = [result for result in map(check, groups) if result is not None]
    return found[0] if len(found) == 1 else check(whole) or next(iter(found), None)
