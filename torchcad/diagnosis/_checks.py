"""Running the checks in an order in which one cause is not taken for another."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ._columns import Columns
from ._comparison import Case, Comparison, each_group, whole_batch
from ._contamination import far_rows, find_contamination, find_learned
from ._dependence import find_dependence
from ._report import Diagnosis, Finding, counted
from ._resolution import find_hidden, find_too_small, rounded_up
from ._scores import find_low_anomalies, find_low_extremes, find_ties
from ._shift import moved_columns, score_shift, shift_finding, wider_scores

Found = TypeVar("Found")


def run_checks(case: Case, columns: Columns | None = None) -> Diagnosis:
    n, m, n_selected = len(case.calibration), len(case.scores), int(case.selected.sum())
    if m == 0:
        return Diagnosis((), "The batch is empty.", case.alpha, 0, 0, n, np.empty((2, 0)))
    ranks, distances = whole_batch(case)
    dependence, redundancy = find_dependence(case, ranks)
    groups = each_group(case)
    if dependence:
        ranks, distances, *groups = (
            replace(part, redundancy=redundancy) for part in (ranks, distances, *groups)
        )

    ties = _located(partial(find_ties, case), Comparison(case.calibration, case.scores), groups)
    moved = _located(partial(score_shift, case), ranks, groups)
    polarity = None if moved else find_low_anomalies(case, ranks)
    if columns and not polarity:
        polarity = find_low_extremes(case, ranks, columns.batch)
    if not (moved or polarity) and case.weights is None:
        moved = _located(wider_scores, ranks, groups)
    contamination = far = None
    if not ties and not polarity:
        far = far_rows(case, columns, redundancy) if columns else None
        contamination = _located(partial(find_contamination, case, far=far), distances, groups)

    # Weights are there to absorb a shift, so with them only what remains of it counts.
    remaining = moved
    if moved and case.weights is not None:
        remaining = score_shift(case, ranks, case.calibration_weights)
    changed = {}
    if columns and (remaining or case.weights is None):
        slack = (contamination.rows or 0) / case.splits / n if contamination else 0
        changed = moved_columns(case, ranks, columns, min(slack, 0.1))
    shift = shift_finding(case, remaining, changed) if remaining or changed else None

    # With groups or weights, a part of the normal data may grow in the batch and do no harm.
    is_plain = case.codes is None and case.weights is None
    if far and is_plain and not (contamination or shift):
        contamination = find_learned(case, far)

    resolution = None
    if not (ties or polarity or contamination or remaining):
        resolution = _located(partial(find_hidden, case), distances, groups)
    resolution = resolution or find_too_small(case)

    found = (polarity, shift, contamination, ties, resolution, dependence)
    findings = tuple(finding for finding in found if finding)
    summary = (
        f"{n_selected:,} of {counted(m, 'row')} selected at alpha={case.alpha:g}, against "
        f"{counted(n, 'calibration row')}. {_verdict(case, ranks, findings, n_selected)}"
    )
    curve = np.stack(ranks.ranking.shares(ranks.ranking.depths))
    return Diagnosis(findings, summary, case.alpha, n_selected, m, n, curve)


def _located(
    check: Callable[[Comparison], Found | None], whole: Comparison, groups: list[Comparison]
) -> Found | None:
    """What one group alone shows, or else the whole batch, or else the largest group that does."""
    found = [result for result in map(check, groups) if result is not None]
    return found[0] if len(found) == 1 else check(whole) or next(iter(found), None)


def _verdict(case: Case, whole: Comparison, findings: tuple[Finding, ...], n_selected: int) -> str:
    if findings:
        return f"{counted(len(findings), 'finding')}:"
    ranking = whole.ranking
    depths = ranking.cuts(0.3)
    if n_selected or not len(depths):
        return "Nothing looks wrong."
    z = ranking.excess(depths)
    if z.max() < 3 or case.weights is not None:
        text = "Nothing looks wrong, and no row stands out clearly from normal data."
        fewest = 1 if case.floors is None else float(case.floors.min()) * ranking.m / case.level
        if fewest > 1:
            text += f" With this calibration it takes {math.ceil(fewest):,} to select any."
        return text
    own, tests = ranking.shares(depths)
    extra = (tests - own)[z.argmax()] * ranking.m
    text = (
        f"No fault was found. The batch has about {counted(extra, 'high score')} more than normal "
        "data would, but calibration rows score as high. Either the model separates these "
        "anomalies poorly, or the top calibration rows are anomalies too"
    )
    text += ": see `detector.suspects(20)`." if case.owner == "detector" else "."
    alpha = ((own * ranking.n + 1) / (ranking.n + 1) / tests.clip(1e-12)).min()
    if case.alpha < alpha < 0.5 and case.codes is None:
        text += f" It would take `alpha={rounded_up(alpha):g}` or more to select any."
    return text
