"""Whether the smallest possible p-value keeps clear anomalies from being selected."""

import math

import numpy as np
from torch import Tensor

from .._kernels.moments import effective_sample_size
from ._comparison import Case, Comparison
from ._ranking import Ranking, gap_z
from ._report import Finding, counted, percent

# A calibration that can only report more than this share of a batch is too small for any use.
_USELESS_SHARE = 0.3
_COARSE_SHARE = 0.15  # from here on, faint signs of anomalies are enough to blame it
_PLANNED_SHARE = 0.01  # the anomalies to plan for, if the batch does not tell
# Evidence is in nats: the negative logarithm of a chance.
_SURE = 5.0
_MOST_FROM_RANKS = 1.5


def find_too_small(case: Case) -> Finding | None:
    """A calibration, or a group's, that could hardly select anything from any batch."""
    if case.floors is None:
        return None
    m, floors, n_selected = len(case.scores), case.floors, int(case.selected.sum())
    floor, size, group = _typical(floors), len(case.calibration), None
    is_small = not n_selected and floor * m > case.level * max(_USELESS_SHARE * m, 1)
    if case.codes is not None and case.calibration_codes is not None:
        unreached = floors * m > case.level * max(_USELESS_SHARE * m, n_selected, 1)
        is_small |= bool(unreached.any() and not (case.selected & unreached).any())
        code, floor = int(case.codes[floors.argmax()]), float(floors.max())
        group, size = case.group_names[code], int((case.calibration_codes == code).sum())
    if not is_small:
        return None
    where = "" if group is None else f" in group {group!r}"
    share = floor / case.level
    limit = "nothing can be selected" + (" there" if where else "")
    if share <= 1:
        limit += f" unless {percent(share)} of the batch stands out at once"
    planned = max(round(_PLANNED_SHARE * m), 1)
    needed = _needed(size, floor * m / (case.level * planned))
    message = (
        f"With {counted(size, 'calibration row')}{where}{_worth(case)}, no p-value falls below "
        f"{floor:.2g}, so {limit}. About {needed:,} would do to find {planned:,} among {m:,}. "
        f"{_cure(case, needed)}"
    )
    return Finding("resolution", message, rows=needed, group=group)


def find_hidden(case: Case, part: Comparison) -> Finding | None:
    """Test rows beyond all calibration rows, too far or too many for chance, yet not selected."""
    is_beyond = part.scores > part.calibration.max()
    is_hidden = is_beyond & ~part.part(case.selected)
    count = int(is_hidden.sum())
    if case.floors is None or count == 0 or 2 * count < int(is_beyond.sum()):
        return None
    ranking, m = part.ranking, len(case.scores)
    floors = part.part(case.floors)[is_hidden]
    # The chance that the highest scores all come from the batch.
    from_ranks = count * math.log1p(ranking.n / ranking.m)
    if case.weights is not None:
        from_ranks = float(((1 / floors - 1) / m).log1p().sum())
    n_far, from_gap = _far_rows(ranking, count)
    floor = _typical(floors)
    if floor < case.level * _COARSE_SHARE and _goes_on_below(ranking, count):
        from_ranks = min(from_ranks, _MOST_FROM_RANKS)
    evidence = (from_ranks + from_gap) / part.redundancy - math.log(part.looks)
    # The coarser the calibration, the less it takes to blame it.
    sure = _SURE - 0.7 * math.log(min(floor / case.level, _COARSE_SHARE) / 0.02)
    if evidence < sure or floor * m <= case.level * (count + int(case.selected.sum())):
        return None
    if from_gap < 2:
        n_far = max(round(count - ranking.m / (ranking.n + 1)), 1)
    size = ranking.n
    if case.codes is not None and part.group is None:
        size = round(1 / floor) - 1
    needed = _needed(size, floor * m / (case.level * (n_far + int(case.selected.sum()))))
    where = part.where or ("" if case.codes is None else " a group")
    alpha = case.alpha / case.level * floor * m / count
    message = (
        f"{count:,} of the batch's rows outscore all {counted(size, 'calibration row')}{where}"
        f"{_worth(case)}, but their p-values cannot fall below {floor:.2g}, and at that value it "
        f"takes {math.ceil(floor * m / case.level):,} rows to select any. About {needed:,} "
        f"calibration rows would do. {_cure(case, needed)}"
    )
    if alpha < 0.5 and case.weights is None:
        message += f" Or accept more false discoveries, with `alpha={rounded_up(alpha):g}`."
    return Finding("resolution", message, rows=needed, group=part.group)


def _far_rows(ranking: Ranking, count: int) -> tuple[int, float]:
    """How many of the top ``count`` scores stand apart from the tail, and the evidence for it.

    Distances are logarithmic, so that even a tail as heavy as a power law shows no gap.
    """
    sizes = ranking.cuts(0.1)
    sizes = sizes[sizes <= count]
    if not len(sizes):
        return count, 0.0
    middle, evidence = ranking.value_at(np.array(0.6 * ranking.size)), []
    for stop in (np.ceil(1.2 * sizes), 2 * sizes):
        ends = np.stack([sizes, stop, np.minimum(3 * stop + 30, 0.4 * ranking.size).clip(stop + 1)])
        heights = np.log((ranking.value_at(ends) - middle).clip(1e-150))
        edge, below = -np.diff(heights, axis=0) / np.diff(np.log(ends - 0.44), axis=0)
        z = gap_z(edge, stop - sizes, below, ends[2] - stop)
        evidence.append(np.where(below > 0, z.clip(0) ** 2 / 2, 0))
    best = np.max(evidence, axis=0)
    return int(sizes[best.argmax()]), float(best.max())


def _goes_on_below(ranking: Ranking, count: int) -> bool:
    """Whether the batch is also too dense among the top calibration scores, as weak anomalies are.

    More calibration rows would then change little.
    """
    cuts = ranking.cuts(0.2, 2 * count)
    return bool(len(cuts) and ranking.contrast(count, cuts, ranking.size).max() > 2)


def _typical(floors: Tensor) -> float:
    return float(floors.sort().values[len(floors) // 2])


def rounded_up(value: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")


def _needed(size: int, shortfall: float) -> int:
    """A quarter more than the least, since a few of the new rows will score high too."""
    return math.ceil(rounded_up(1.25 * (size + 1) * shortfall))


def _worth(case: Case) -> str:
    if case.calibration_weights is None:
        return ""
    return f" (worth {float(effective_sample_size(case.calibration_weights)):,.0f} with weights)"


def _cure(case: Case, needed: int) -> str:
    if case.weights is not None:
        return (
            "A row's own weight limits its p-value, and anomalies get large ones from most "
            "estimators: use `RobustWeightEstimator()`, or calibrate on more data like the batch."
        )
    if case.codes is not None:
        return "Give each small group that many, or merge it with a like one in `groups=`."
    if case.owner == "layer":
        return "Pass that many scores to `layer.calibrate(scores)`."
    if case.splits > 1:
        return f"Fit with `DerandomizedSplits(n_calib={needed})`."
    if case.is_resampled:
        return "Pass that many rows of normal data to `detector.fit(x)`."
    return (
        f"Fit with `Split(n_calib={needed})`, or with `CrossValidation()`, which calibrates on "
        "every row, or pass that many to `detector.calibrate(x)`."
    )
