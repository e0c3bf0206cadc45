"""Whether a batch provably holds anomalies, and what keeps them from being selected.

The warning about an empty selection and the diagnosis both take their words from here.
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

from .._kernels.surplus import surplus_chance
from ._report import counted

Owner = Literal["layer", "detector"]  # whose calls a cure names

# The chance that a batch of normal data passes each of the three tests: 5% in all.
_EXTREME_LEVEL, _LEAP_LEVEL, _DEPTH_LEVEL = 0.01, 0.01, 0.03
_DEEPEST = 0.1  # of the calibration; a surplus that shows only further down is a shift
TAIL_SIZE = 10  # the highest calibration scores, by whose spacing a leap beyond them is judged


@lru_cache(maxsize=64)
def depths_for(n: int) -> tuple[int, ...]:
    """Numbers of top calibration rows to compare at, two for each doubling."""
    steps = range(math.ceil(2 * math.log2(max(_DEEPEST * n, 1))) + 1)
    return tuple(sorted({depth for step in steps if (depth := round(2 ** (step / 2))) < n}))


class Standing(NamedTuple):
    """Where a batch of ``m`` scores stands among the highest of ``n`` calibration scores."""

    n: int  # with weights, the number of equally weighted rows that they are worth
    m: int
    counts: list[int]  # for each of depths_for(n): the rows that at most so many outscore or tie
    n_extreme: int  # the rows above all calibration rows that they are ranked among
    n_ranked_among: int  # how many those typically are: n, unless there are groups or weights
    floor: float  # the extreme rows' p-value
    level: float  # what BH runs at
    leap_chance: float = 1.0  # of the batch's highest score
    n_looks: int = 1  # the batches or models among which this one was picked out


class Obstacle(NamedTuple):
    """A provable surplus of high scores that is not selected, and why."""

    kind: Literal["resolution", "contamination"]
    n_rows: int  # of the batch
    n_outscoring: int  # the calibration rows that score as high as the lowest of them
    n_needed: int  # a calibration size that would select them; 0 if none would


def find_obstacle(standing: Standing) -> Obstacle | None:
    """None if chance explains the batch's high scores."""
    n, m, counts, n_extreme, n_among, floor, level, leap_chance, n_looks = standing
    depths = depths_for(n)
    tests = [(surplus_chance(n, m, *pair), *pair) for pair in zip(depths, counts, strict=True)]
    # Where chances round to 0, the largest surplus decides.
    chance, depth, count = min(tests, key=lambda x: (x[0], x[1] * m - x[2] * n), default=(1, 0, 0))
    extreme_chance = surplus_chance(n_among, m, 0, n_extreme)
    is_deeper = chance * len(depths) * n_looks <= _DEPTH_LEVEL and chance < extreme_chance
    # With endless calibration data, BH would take about this share of those rows for normal.
    if is_deeper and depth * m / (n * count) >= level:
        return Obstacle("contamination", count, depth, 0)
    are_extremes_real = (
        extreme_chance * n_looks <= _EXTREME_LEVEL or leap_chance * n_looks <= _LEAP_LEVEL
    )
    # If the floor is above the level, no batch could have a selection, whatever it holds.
    if n_extreme and (are_extremes_real or floor > level):
        shortfall = floor * m / (level * n_extreme)
        if shortfall > 1:
            return Obstacle("resolution", n_extreme, 0, math.ceil((n_among + 1) * shortfall) - 1)
    if is_deeper:
        needed = math.ceil(1 / (level * count / m - depth / n))
        return Obstacle("resolution", count, depth, max(needed, 2 * n))
    return None


def describe(obstacle: Obstacle, standing: Standing) -> str:
    """What was seen, and what would be selected without the obstacle."""
    kind, n_rows, n_outscoring, n_needed = obstacle
    n, m, fewest = standing.n, standing.m, math.ceil(standing.floor * standing.m / standing.level)
    if kind == "resolution" and not n_outscoring:
        return (
            f"{n_rows:,} of {counted(m, 'row')} score above all {standing.n_ranked_among:,} "
            f"calibration points, but no p-value is below {standing.floor:.3g}, the resolution "
            f"floor. At least {fewest:,} rows must score so high before any is selected. About "
            f"{n_needed:,} calibration points would select these rows, if none scored as high."
        )
    seen = (
        f"The batch holds anomalies, unless normal data have changed: {n_rows:,} of its "
        f"{counted(m, 'row')} score as high as only {n_outscoring:,} of the {n:,} calibration rows "
        f"do, where chance gives about {n_outscoring * m / n:,.0f}."
    )
    if kind == "resolution":
        return (
            f"{seen} The resolution floor keeps their p-values too large. About {n_needed:,} "
            "calibration points like these would select them."
        )
    without = f"about {n_rows:,} would be selected"
    if n_rows < fewest:
        without = f"at least {fewest:,} rows would still have to score above all the others"
    return (
        f"{seen} Either those {counted(n_outscoring, 'calibration row')} are anomalies too, or the "
        f"model cannot tell the anomalies from normal rows. Without those rows, {without}."
    )


def rows_to_inspect(obstacle: Obstacle) -> int:
    """Up to the next depth that was compared, since the anomalies may end anywhere before it."""
    return math.ceil(obstacle.n_outscoring * math.sqrt(2))


def next_step(obstacle: Obstacle, owner: Owner) -> str:
    if obstacle.kind == "resolution":
        if owner == "layer":
            return "Calibrate on more normal data."
        return "Calibrate on more normal data. Meanwhile `review(x, k)` lists the top rows."
    count = rows_to_inspect(obstacle)
    if owner == "layer":
        return (
            f"Inspect the {count:,} highest calibration rows, and calibrate again without those "
            "that are anomalies. If they are normal, try other scores with `select_best`."
        )
    return (
        f"Inspect `suspects({count})`, and pass only the confirmed anomalies to "
        "`drop_calibration_rows(rows)`. If they are normal, try other models with `BestOf`, or "
        "list the top rows with `review(x, k)`."
    )
