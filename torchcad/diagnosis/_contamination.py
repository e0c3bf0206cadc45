"""Whether the highest-scoring calibration rows are anomalies.

Without labels this is a judgement on shape. Such rows may lie apart from the calibration's tail,
the batch may lack them, or it may have more of them by a factor that stays level up to the top.
Weak anomalies in the batch differ: their share rises steadily towards the top.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

from torch import Tensor

from .._base.types import Array
from .._kernels.blocks import histogram
from ._columns import Columns
from ._comparison import Case, Comparison
from ._distribution import Quantiles
from ._networks import judge
from ._profile import profile
from ._ranking import Ranking
from ._report import Finding, counted, percent

_FEWEST_ROWS = 4
_SMALLEST_SHARE, _LARGEST_SHARE = 0.003, 0.125
# Log odds. Less will do if the batch's anomalies go unselected: that is what contamination causes.
_SURE, _SURE_IF_COSTLY, _MOST_FROM_FAR_ROWS = 2.0, 1.0, 3.0


class Cluster(NamedTuple):
    """The likeliest group of anomalies at the top of the calibration, and its like in the batch."""

    log_odds: float = -math.inf
    n_calibration: int = 0
    n_test: int = 0
    excess: float = 0  # a z-score for the batch having more of it


class FarRows(NamedTuple):
    """A second opinion, which needs no model: the rows' distances from the columns' medians."""

    cluster: Cluster
    share: float  # of the calibration
    batch_share: float
    n_selected: int  # of the batch's far rows
    columns: list[Hashable]  # in which those lie furthest out

    @property
    def support(self) -> float:
        """What they add to the scores' log odds. Half, as scores and distances often agree."""
        return min(max(self.cluster.log_odds / 2, 0), _MOST_FROM_FAR_ROWS)


def possible_edges(ranking: Ranking) -> Array:
    """The depths at which a cluster of anomalies in the calibration could end."""
    depths, n = ranking.cuts(0.6), ranking.n
    sizes = depths - ranking.tests_within(depths)
    return depths[(sizes >= max(_FEWEST_ROWS, _SMALLEST_SHARE * n)) & (sizes <= _LARGEST_SHARE * n)]


def _top_cluster(part: Comparison) -> Cluster:
    ranking = part.ranking.thinned(part.redundancy)
    if not len(depths := possible_edges(ranking)):
        return Cluster()
    verdict = judge("contamination", profile(ranking, depths))
    edge = depths[verdict.quantile(0.5)]
    own, tests = ranking.shares(edge)
    counts = round(float(own) * part.ranking.n), round(float(tests) * part.ranking.m)
    return Cluster(verdict.log_odds - math.log(part.looks), *counts, float(ranking.excess(edge)))


def far_rows(case: Case, columns: Columns, redundancy: float) -> FarRows | None:
    if (paired := columns.paired()) is None:
        return None
    summary, rows, names = paired
    standardized = Quantiles(summary.cuts, summary.shares).standardized(rows)
    distances = standardized.norm(dim=1)
    own = summary.distances.to(rows.device)
    cluster = _top_cluster(Comparison(own, distances, redundancy=redundancy))
    far = distances.argsort(descending=True)[: cluster.n_test]
    sampled = columns.batch.positions.to(case.selected.device)
    positions = sampled[far.to(sampled.device)]
    if _may_be_a_group(case, sampled, positions):
        return None
    n_selected = int(case.selected[positions].sum())
    clearest = standardized[far].abs().clamp(max=3).sum(0).argsort(descending=True)[:3].tolist()
    shares = cluster.n_calibration / len(own), cluster.n_test / len(rows)
    return FarRows(cluster, *shares, n_selected, [names[i] for i in clearest])


def _may_be_a_group(case: Case, sampled: Tensor, far: Tensor) -> bool:
    """A small group may well lie far from the others, unless the batch shows that none does."""
    if case.codes is None:
        return False
    sizes, n_far = (histogram(case.codes[rows], len(case.group_names)) for rows in (sampled, far))
    return bool((2 * n_far >= sizes).any())


def find_learned(case: Case, far: FarRows) -> Finding | None:
    """Contamination that the model was trained on, and so gives ordinary scores to.

    Normal data can have far rows too, so the batch must hold clearly more of them.
    """
    cluster = far.cluster
    is_clear = cluster.log_odds >= _SURE and cluster.excess >= 2.5
    if not is_clear or 2 * far.n_selected >= cluster.n_test:
        return None
    message = (
        f"{percent(far.share)} of the calibration and {percent(far.batch_share)} of the batch lie "
        f"far from the other rows, most of all in {', '.join(map(repr, far.columns))}, "
        "but their scores do not stand out. If they are anomalies, the model has learned them as "
        "normal, and `detector.suspects(k)` may not show them. Look for such rows in the normal "
        "data, and call `detector.fit(x)` without those that are anomalies."
    )
    budget = _budget(case, round(far.share * len(case.calibration)))
    return Finding("contamination", message, budget)


def find_contamination(case: Case, part: Comparison, *, far: FarRows | None) -> Finding | None:
    log_odds, count, tests, excess = _top_cluster(part)
    surplus = tests - count * part.ranking.m / part.ranking.n
    is_costly = excess > 2 and 2 * int(part.part(case.selected).sum()) < surplus
    if log_odds + (far.support if far else 0) < (_SURE_IF_COSTLY if is_costly else _SURE):
        return None
    if abs(excess) < 2:
        sign = "lie apart from the rest"
    elif excess < 0:
        sign = f"are matched by only {counted(tests, 'row')} of the batch"
    else:
        sign = f"score just like the {counted(tests, 'most unusual row')} of the batch"
    return _finding(case, part, count, sign)


def _budget(case: Case, count: int) -> int:
    """The rows to inspect: a quarter more than the cluster, whose lower edge is uncertain."""
    return 5 * math.ceil(count / 4) * case.splits


def _finding(case: Case, part: Comparison, count: int, sign: str) -> Finding:
    budget = _budget(case, count)
    call, where = f"detector.suspects({budget})", part.where
    if part.group is not None:
        call = f"detector.suspects({budget}, group={part.group!r})"
    elif case.codes is not None:
        call, where = "detector.suspects(k, group=name)", " of all groups"
    cures = {
        "detector": (
            f"Inspect the rows `{call}`, and pass those that are anomalies to "
            "`detector.drop_calibration_rows(rows)`. If the model was trained on such rows too, "
            "fitting again without them helps more."
        ),
        "layer": (
            f"Inspect the {budget:,} highest, and call `layer.calibrate(scores)` without those "
            "that are anomalies."
        ),
    }
    share = percent(count / part.ranking.n)
    message = (
        f"The {count:,} highest-scoring calibration rows{where} ({share}) {sign}. If they are "
        f"anomalies, they hide others like them. {cures[case.owner]} Drop none unseen: that would "
        "let false discoveries through. If they prove normal, only a better model helps."
    )
    return Finding("contamination", message, rows=budget, group=part.group)
