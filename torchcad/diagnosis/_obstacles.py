"""What keeps a batch's anomalies from being selected, as a finding or as a part of the summary."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import widest_float
from .._base.wording import rounded_up
from .._kernels.surplus import find_surplus
from ..layer._standing import Standing, depths_for
from ._comparison import Case, Comparison, finite
from ._evidence import (
    Obstacle,
    describe,
    explanation,
    fewest_selected,
    find_obstacle,
    rows_to_inspect,
    without_evidence,
)
from ._report import Finding

_GAP_LEVEL = 0.05
_SHALLOWEST = 8  # above a shallower gap, too few rows lie to prove a surplus
_STRETCH = 2**0.25  # each stretch of ranks that is tested for a gap ends this much deeper
_LEAST_RATIO = 2  # in a large sample, any heavy tail thins out a little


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
    n_selected = int(rows.part(case.selected).sum())
    if obstacle is None or obstacle.kind == "contamination":
        # Weak anomalies give the same counts. Only clear ones are set apart from the normal rows.
        is_plain = case.weights is None and (case.codes is None or rows.group is not None)
        apart = _outscored_above_a_gap(rows, standing) if is_plain or obstacle else None
        if apart is None or obstacle is None or rows_to_inspect(obstacle) < apart.n_outscoring:
            obstacle = apart
        else:
            obstacle = obstacle._replace(is_set_apart=True)
    if obstacle is None or not _is_costly(obstacle, standing, n_selected):
        return None
    count = obstacle.n_needed if obstacle.kind == "resolution" else rows_to_inspect(obstacle)
    where = "" if rows.group is None else f"This is about group {rows.group!r}. "
    message = where + explanation(obstacle, standing, case.owner) + _other_alpha(case)
    return Finding(obstacle.kind, message, count, group=rows.group)


def _outscored_above_a_gap(rows: Comparison, standing: Standing) -> Obstacle | None:
    """The same test, with the gaps as the table's thresholds.

    Gaps are found without telling batch from calibration, so it stays exact.
    """
    n, m = len(rows.calibration), len(rows.scores)
    pooled = finite(torch.cat([rows.calibration, rows.scores]))
    falling, order = pooled.topk(len(pooled) // 2)
    edges = find_gaps(falling.to(widest_float(falling.device)))
    above = {edge: int((order[:edge] >= n).sum()) for edge in edges}
    found = find_surplus(m, [(n, edge - n_rows, n_rows) for edge, n_rows in above.items()])
    if not standing.is_proof(found):
        return None
    n_rows, n_outscoring = found.m_high, found.n_high
    is_outscored = n_outscoring * m / (n * n_rows) >= standing.level
    if not is_outscored or n_rows < fewest_selected(standing):
        return None
    return Obstacle("contamination", n_rows, n_outscoring, 0, is_set_apart=True)


def _is_costly(obstacle: Obstacle, standing: Standing, n_selected: int) -> bool:
    """Whether most of the surplus of high scores is left unselected."""
    by_chance = obstacle.n_outscoring * standing.m / standing.n
    return 2 * n_selected < obstacle.n_rows - by_chance


def find_gaps(falling: Tensor) -> list[int]:
    """The numbers of scores above the places where the upper half of all scores thins out.

    In an exponential tail, the gap below the i-th highest score is exponential with a mean of
    c / i. Each stretch of ranks is compared with those below it by an F-test.
    """
    from scipy.special import fdtrc  # slow to import

    deepest = len(falling) // 3  # so that enough ranks are left below it
    if deepest <= _SHALLOWEST or falling[0] == falling[-1]:
        return []
    ranks = torch.arange(1, len(falling), device=falling.device)
    gaps = ranks * ((falling[:-1] - falling[1:]) / (falling[0] - falling[-1]))
    count = math.ceil(math.log(deepest / _SHALLOWEST, _STRETCH))
    ends = np.unique(np.geomspace(_SHALLOWEST, deepest, count + 1).astype(int)).tolist()
    stretches = [(start, gaps[start:stop], gaps[stop : 4 * stop]) for start, stop in pairwise(ends)]
    ratios = torch.stack([own.mean() / below.mean() for _, own, below in stretches]).tolist()
    edges = []
    for (start, own, below), ratio in zip(stretches, ratios, strict=True):
        chance = fdtrc(2 * len(own), 2 * len(below), ratio) * count
        if _LEAST_RATIO <= ratio < math.inf and chance <= _GAP_LEVEL:  # inf: all below are tied
            edges.append(start + int(own.argmax()) + 1)
    return edges


def _other_alpha(case: Case) -> str:
    standing = case.standing
    if case.codes is not None or case.weights is not None or case.selected.any():
        return ""
    looks = [(0, standing.n_extreme), *zip(depths_for(standing.n), standing.counts, strict=False)]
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
        return explanation(obstacle, standing, case.owner) + _other_alpha(case)
    if has_findings:
        return ""
    return "Nothing looks wrong." if n_selected else without_evidence(standing, case.owner)
