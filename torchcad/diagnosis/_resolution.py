"""Whether the smallest possible p-value keeps clear anomalies from being selected."""

import math

from torch import Tensor

from .._base.types import Array
from .._kernels.moments import effective_sample_size
from ._comparison import Case, Comparison
from ._networks import judge
from ._profile import profile
from ._ranking import Ranking
from ._report import Finding, counted, percent

# A calibration that can only report more than this share of a batch is too small for any use.
_USELESS_SHARE = 0.3
_PLANNED_SHARE = 0.01  # the anomalies to plan for, if the batch does not tell
_MOST_AMONG_THEM = 4  # calibration rows, among the test rows that stand out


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


def possible_edges(ranking: Ranking, fewest: float, most: float) -> Array:
    """The depths above which that many test rows could stand out from the calibration."""
    depths = ranking.cuts(0.45)
    tests = ranking.tests_within(depths)
    is_pure = depths - tests <= tests.clip(max=_MOST_AMONG_THEM)
    return depths[is_pure & (tests >= max(fewest, 1)) & (tests < most)]


def find_hidden(case: Case, part: Comparison) -> Finding | None:
    """Test rows that stand out from the calibration, but are too few to be selected."""
    if case.floors is None:
        return None
    m, n_selected = len(case.scores), int(case.selected.sum())
    is_top = part.scores >= part.scores.max().minimum(part.calibration.max())
    floor, own_selected = _typical(part.part(case.floors)[is_top]), part.part(case.selected).sum()
    least, ranking = floor * m / case.level, part.ranking.thinned(part.redundancy)
    worth = part.ranking.size / ranking.size
    depths = possible_edges(ranking, 2 * int(own_selected) / worth, (least - n_selected) / worth)
    if not len(depths):
        return None
    verdict = judge("resolution", profile(ranking, depths))
    if verdict.log_odds < math.log(part.looks):  # less likely than not, over all comparisons
        return None
    edge = worth * depths[verdict.quantile(0.4)]
    count = round(float(part.ranking.tests_within(edge)))
    among, size = round(edge) - count, len(part.calibration)
    if case.codes is not None and part.group is None:
        size = round(1 / floor) - 1
    needed = _needed(size, least / (count + n_selected))
    where = part.where or ("" if case.codes is None else " a group")
    others = f"all but {among} of the" if among else "all"
    message = (
        f"{count:,} of the batch's rows outscore {others} {counted(size, 'calibration row')}{where}"
        f"{_worth(case)}, but their p-values cannot fall below {floor:.2g}, and at that value it "
        f"takes {math.ceil(least):,} rows to select any. About {needed:,} calibration rows would "
        f"do{', unless normal rows often score as high' if among else ''}. {_cure(case, needed)}"
    )
    alpha = case.alpha * least * (among + 1) / count
    if alpha < 0.5 and case.weights is None:
        message += f" Or accept more false discoveries, with `alpha={rounded_up(alpha):g}`."
    return Finding("resolution", message, rows=needed, group=part.group)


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
