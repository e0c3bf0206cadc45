"""Whether the highest-scoring calibration rows are anomalies.

Without labels this is a judgement on shape, with thresholds found by simulation on many score
distributions and tables. Each depth of the pooled ranking is tried as the lower edge of a cluster,
and three signs are read: the cluster lies apart from the calibration's tail, the batch lacks it, or
the batch has far more of it. Weak anomalies in the batch give none of these: their share rises
steadily towards the top. benchmarks/diagnosis.py measures the rates.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from ._columns import Columns
from ._comparison import Case, Comparison
from ._distribution import Quantiles
from ._ranking import Ranking, gap_z
from ._report import Finding, counted, percent

_FEWEST_ROWS = 4
_SMALLEST_SHARE, _LARGEST_SHARE = 0.004, 0.125
# The ranks, as multiples of a cluster's size, in which a sharp gap and a gradual one lie.
_GAPS = ((0.9, 1.15), (0.75, 1.6))


class Gap(NamedTuple):
    """How much sparser the calibration scores are at a cluster's lower edge than around it."""

    z: Array  # against a smooth tail through both sides, be it light or heavy
    z_below: Array
    z_both: Array  # against the sparser side
    factor: Array


def _gap(descending: Array, sizes: Array) -> Gap:
    # In a smooth tail, the i-th spacing times i is exponential with a mean that changes slowly.
    values = _spread_ties(descending)
    spacings = np.arange(1, len(values)) * (values[:-1] - values[1:])
    # Summed from the bottom, so that one huge score does not drown the rest.
    totals = np.r_[0, spacings[::-1].cumsum()[::-1], 0]
    gaps = []
    for low, high in _GAPS:
        start = np.maximum(sizes * low, 3).astype(int)
        stop = np.maximum(np.ceil(sizes * high), start + 2).astype(int)
        ends = (start // 6 + 1, start, stop, np.minimum(4 * stop + 10, len(values)))
        n_above, n_edge, n_below = counts = np.diff(ends, axis=0)
        above, edge, below = -np.diff(totals[np.stack(ends)], axis=0) / counts
        smooth = np.sqrt(below * np.maximum(above, 0.7 * below))
        z = gap_z(edge, n_edge, smooth, 4 / (1 / n_below + 1 / n_above))
        z_below, z_above = gap_z(edge, n_edge, below, n_below), gap_z(edge, n_edge, above, n_above)
        gaps.append((z, z_below, np.minimum(z_below, z_above), edge / (smooth + 1e-150)))
    return Gap(*np.max(gaps, axis=0))


def _spread_ties(descending: Array) -> Array:
    """Undo rounding, whose steps would look like gaps. Only the upper 60% is needed."""
    values = descending[: len(descending) * 3 // 5]
    levels, starts, counts = np.unique(-values, return_index=True, return_counts=True)
    if len(levels) in (1, len(values)):
        return values
    steps = np.diff(levels)
    widths = np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])
    within = (np.arange(len(values)) - starts.repeat(counts) + 0.5) / counts.repeat(counts)
    return np.asarray(values - (within - 0.5) * widths.repeat(counts))


def _has_a_peak(ranking: Ranking, depths: Array) -> Array:
    """Whether the pooled scores crowd in the middle of the cluster, which no tail does."""
    ends = np.stack([depths / 5 + 1, depths * 0.75, depths])
    middle, edge = -np.diff(ranking.value_at(ends), axis=0) / np.diff(np.log(ends - 0.5), axis=0)
    n_middle, n_edge = np.diff(ends, axis=0)
    return np.asarray((gap_z(edge, n_edge, middle, n_middle) > 3.5) & (edge > 2.7 * middle))


def _heaviness(descending: Array, sizes: Array) -> Array:
    """The tail's spread below a cluster over the bulk's: about 1 for an exponential tail."""
    n = len(descending)
    start = np.minimum(1.6 * sizes + 1, n // 5).astype(int)
    ends = np.stack([start, np.minimum(3 * start + 5, n // 3), np.full_like(start, n * 3 // 5)])
    tail, bulk = -np.diff(descending[ends], axis=0) / np.diff(np.log(ends + 0.5), axis=0) + 1e-100
    return np.asarray(tail / bulk)


def _is_cluster(part: Comparison, depths: Array, n_selected: int, *, has_moved: bool) -> Array:
    ranking, sure, half = part.ranking, part.discounted, depths // 2
    own, tests = ranking.shares(depths)
    sizes = (own * ranking.n).round()
    gap, heaviness = _gap(part.heights, sizes), _heaviness(part.heights, sizes)
    z, excess, is_light = sure(gap.z), sure(ranking.excess(depths)), heaviness < 1.2
    ratio = own / (tests + 0.5 / ranking.m)  # the false share that BH expects at this depth
    rise = ranking.contrast(0, half, depths)
    is_mixed = rise < 2  # the batch does not outrank the cluster
    is_large = (sizes >= 7) & (own >= 0.0075)
    is_costly = 2 * n_selected < (tests - own).max() * ranking.m

    # Normal data can have far rows of their own, and the more so the heavier their tail is.
    is_wide = (z > 4.5) & (gap.z_both > 0) & (gap.factor > 2.4 * heaviness.clip(1))
    is_sharp = is_light & (z > 3.25) & (gap.z_both > 2) & (gap.factor > 2)
    lies_apart = is_mixed & is_large & (is_wide | is_sharp)

    is_lacking = (excess < -2.75) & (ratio > 2) & (z > 1.75) | (excess < -3.5) & (ratio > 7)

    # If the batch's excess ends just where the cluster does, a fainter gap is enough.
    drop = sure(ranking.contrast(half, depths, 2 * depths))
    next_own, next_tests = np.subtract(ranking.shares(2 * depths), (own, tests))
    ends_here = is_mixed & (excess > 2) & (ratio > 0.04) & (next_tests < 2.5 * next_own)
    has_gap = (drop > 1.5) & (z > 2.75) & (gap.z_below > 1)
    has_gap |= is_light & (drop > 2.5) & (z > 2.25) & (gap.z_below > 2.25)
    has_gap &= (gap.factor > 1.5) & ((heaviness < 3) | (gap.factor > 2 * heaviness))
    has_peak = (drop > 2.75) & (z > 0.5) & (heaviness < 1.75) & _has_a_peak(ranking, depths)
    is_shared = ends_here & (has_gap | has_peak if is_costly else has_gap & is_large)

    # The batch plainly holds anomalies, few are selected, and a light tail ends in too many rows.
    hides = (abs(rise) < 2) & (excess > 2.5) & (ratio > 0.06) & (drop > 1) & is_costly
    hides &= (heaviness < 1.05) & (gap.z_below > 2.25) & (z > 1)
    hides &= (own < 0.06) & (next_tests < 1.75 * next_own)
    return np.asarray(lies_apart | is_shared | (hides | is_lacking) & (not has_moved))


def _cluster(
    part: Comparison, n_selected: int, *, has_moved: bool
) -> tuple[int, int, float] | None:
    """The calibration rows and the test rows in the clearest cluster, and the batch's excess."""
    ranking, n = part.ranking, part.ranking.n
    depths = ranking.cuts(0.45, _FEWEST_ROWS)
    sizes = depths - ranking.tests_within(depths)
    depths = depths[
        (sizes >= max(_FEWEST_ROWS, _SMALLEST_SHARE * n)) & (sizes <= _LARGEST_SHARE * n)
    ]
    if len(depths):
        depths = depths[_is_cluster(part, depths, n_selected, has_moved=has_moved)]
    if not len(depths):
        return None
    tests, excess = ranking.tests_within(depths), ranking.excess(depths)
    best = (_gap(part.heights, depths - tests).z.clip(max=10) + abs(excess)).argmax()
    return int(depths[best] - tests[best]), int(tests[best]), float(part.discounted(excess)[best])


def find_learned(case: Case, columns: Columns, redundancy: float) -> Finding | None:
    """Contamination that the model was trained on, and so gives ordinary scores to.

    It shows in the rows' distances from the medians. Normal data can have far rows too, so the
    cluster must lie beyond a true gap, and the batch must hold clearly more of it.
    """
    if (paired := columns.paired()) is None:
        return None
    summary, rows, names = paired
    standardized = Quantiles(summary.cuts, summary.shares).standardized(rows)
    distances = standardized.norm(dim=1)
    part = Comparison(summary.distances.to(rows.device), distances, redundancy=redundancy)
    count, n_far, excess = _cluster(part, 0, has_moved=True) or (0, 0, 0)
    if excess < 2.5 or _gap(part.heights, np.array([count])).z_both[0] < 1.25:
        return None
    far = distances.argsort(descending=True)[:n_far]
    selected = case.selected[columns.batch.positions.to(case.selected.device)]
    if 2 * int(selected[far.to(selected.device)].sum()) >= n_far:
        return None
    clearest = standardized[far].abs().clamp(max=3).mean(0).argsort(descending=True)[:3].tolist()
    share = count / part.ranking.n
    message = (
        f"{percent(share)} of the calibration and {percent(n_far / len(rows))} of the batch lie "
        f"far from the other rows, most of all in {', '.join(repr(names[i]) for i in clearest)}, "
        "but their scores do not stand out. If they are anomalies, the model has learned them as "
        "normal, and `detector.suspects(k)` may not show them. Look for such rows in the normal "
        "data, and call `detector.fit(x)` without those that are anomalies."
    )
    return Finding("contamination", message, _budget(case, round(share * len(case.calibration))))


def find_contamination(case: Case, part: Comparison, *, has_moved: bool) -> Finding | None:
    cluster = _cluster(part, int(part.part(case.selected).sum()), has_moved=has_moved)
    if cluster is None:
        return None
    count, tests, excess = cluster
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
        "let false discoveries through."
    )
    return Finding("contamination", message, rows=budget, group=part.group)
