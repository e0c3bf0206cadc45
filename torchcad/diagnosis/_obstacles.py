"""What keeps a batch's anomalies from being selected, as a finding or as a part of the summary."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._comparison import Case, Comparison, finite
from ._evidence import (
    Obstacle,
    Standing,
    depths_for,
    describe,
    explanation,
    find_obstacle,
    rounded_up,
    rows_to_inspect,
    without_evidence,
)
from ._ranking import on_host
from ._report import Finding

_GAP_LEVEL = 0.01
_STRETCH = 2**0.25  # each stretch of ranks that is tested for a gap ends this much deeper


class Part(NamedTuple):
    """The batch, or one of its groups."""

    rows: Comparison
    standing: Standing


def find_held_back(case: Case, groups: list[Comparison]) -> Finding | None:
    """In a group, if only one has an obstacle; else in the batch."""
    parts = [Part(rows, case.group_standings[rows.group]) for rows in groups]
    in_groups = [finding for part in parts if (finding := _finding(case, part))]
    whole = _finding(case, Part(Comparison(case.calibration, case.scores), case.standing))
    if len(in_groups) == 1 and (whole is None or whole.kind == in_groups[0].kind):
        return in_groups[0]
    return whole or next(iter(in_groups), None)


def _finding(case: Case, part: Part) -> Finding | None:
    (rows, standing), obstacle = part, find_obstacle(part.standing)
    if obstacle is None or not _is_costly(obstacle, standing, int(rows.part(case.selected).sum())):
        return None
    count = obstacle.n_needed
    if obstacle.kind == "contamination":
        # Weak anomalies give the same counts. Only clear ones are set apart from the normal rows.
        pooled, count = torch.cat([rows.calibration, rows.scores]), rows_to_inspect(obstacle)
        if gap_chance(pooled, obstacle.n_rows + obstacle.n_outscoring) > _GAP_LEVEL:
            return None
    where = "" if rows.group is None else f"This is about group {rows.group!r}. "
    message = where + explanation(obstacle, standing, case.owner) + _other_alpha(case)
    return Finding(obstacle.kind, message, count, group=rows.group)


def _is_costly(obstacle: Obstacle, standing: Standing, n_selected: int) -> bool:
    """Whether most of the surplus of high scores is left unselected."""
    by_chance = obstacle.n_outscoring * standing.m / standing.n
    return 2 * n_selected < obstacle.n_rows - by_chance


def gap_chance(scores: Tensor, depth: int) -> float:
    """The chance that one smooth tail thins out so much, somewhere near its ``depth``-th score.

    In an exponential tail, the gap below the i-th highest score is exponential with a mean of
    c / i. Each stretch of ranks is compared with those below it by an F-test.
    """
    from scipy.special import fdtrc  # slow to import

    falling = on_host(finite(scores).topk(min(12 * depth, len(scores) // 2)).values)
    gaps = np.arange(1, len(falling)) * (-np.diff(falling) / (falling[0] - falling[-1] or 1))
    ends = np.unique((depth * _STRETCH ** np.arange(-8, 7)).astype(int))  # a quarter to three times
    chances = [
        fdtrc(2 * len(own), 2 * len(below), own.mean() / below.mean())
        for own, below in ((gaps[a:b], gaps[b : 4 * b]) for a, b in pairwise(ends))
        if below.any()
    ]
    return float(min(chances) * len(chances)) if chances else 1.0


def _other_alpha(case: Case) -> str:
    standing = case.standing
    if case.codes is not None or case.weights is not None or case.selected.any():
        return ""
    looks = [(0, standing.n_extreme), *zip(depths_for(standing.n), standing.counts, strict=True)]
    levels = [(depth + 1) * standing.floor * standing.m / count for depth, count in looks if count]
    alpha = min(levels, default=math.inf) * case.alpha / standing.level
    if not case.alpha < alpha < 0.5:
        return ""
    return f" With `alpha={rounded_up(alpha):g}`, and so more false discoveries, some are selected."


def verdict(case: Case, has_findings: bool) -> str:
    """What the batch's high scores show, if that is no finding of its own."""
    standing, n_selected = case.standing, int(case.selected.sum())
    obstacle = find_obstacle(standing)
    if obstacle is not None and _is_costly(obstacle, standing, n_selected):
        if has_findings or obstacle.kind == "resolution":
            return describe(obstacle, standing)
        return (
            f"{explanation(obstacle, standing, case.owner)}{_other_alpha(case)} No gap sets the "
            "high scores apart, which suggests that the model separates these anomalies poorly."
        )
    if has_findings:
        return ""
    return "Nothing looks wrong." if n_selected else without_evidence(standing, case.owner)
