"""Whether a batch provably holds anomalies, and what keeps them from being selected.

The warning about an empty selection and the diagnosis both take their words from here.
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

from .._kernels.surplus import surplus_chance
from ._cures import CURES, Owner
from ._report import counted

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
    has_surplus = count > 0 and chance * len(depths) * n_looks <= _DEPTH_LEVEL
    surplus, extreme_surplus = count - (depth + 1) * m / (n + 1), n_extreme - m / (n_among + 1)
    error = math.sqrt((depth + 1) * (1 + n / max(m, 1))) * m / (n + 1)  # of the surplus
    if has_surplus and 2 * extreme_surplus < surplus - error:  # most lies below the extreme rows
        # Even with endless calibration data, BH would take too many of those rows for normal.
        is_outscored = depth * m / (n * count) >= level
        if is_outscored and min(surplus + 2 * error, count) >= fewest_selected(standing):
            return Obstacle("contamination", count, depth, 0)
        # The least that could do. If few calibration rows score as high, their share may stay.
        needed = (depth + 1) * m / (level * surplus)
        if 2 * depth * m / (n * count) < level:
            needed = 1 / (level * count / m - depth / n)
        return Obstacle("resolution", count, depth, size_needed(n, max(needed / n, 1)))
    are_extremes_real = (
        has_surplus
        or surplus_chance(n_among, m, 0, n_extreme) * n_looks <= _EXTREME_LEVEL
        or leap_chance * n_looks <= _LEAP_LEVEL
    )
    # If the floor is above the level, no batch could have a selection, whatever it holds.
    if n_extreme and (are_extremes_real or floor > level):
        return Obstacle("resolution", n_extreme, 0, _size_for_extremes(standing))
    return None


def _size_for_extremes(standing: Standing) -> int:
    """A calibration size that selects the extreme rows, less those that chance has put there."""
    n, m, n_extreme = standing.n_ranked_among, standing.m, standing.n_extreme
    n_real = max(n_extreme - m / (n + 1), n_extreme / 2)
    return size_needed(n, max(standing.floor * m / (standing.level * n_real), 1))


def size_needed(size: int, shortfall: float) -> int:
    """A quarter more than the least, since a few of the new rows will score high too."""
    return math.ceil(rounded_up(1.25 * (size + 1) * shortfall))


def rounded_up(value: float) -> float:
    """To two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.2g}")


def fewest_selected(standing: Standing) -> int:
    """BH selects no rows, or at least this many."""
    return math.ceil(standing.floor * standing.m / standing.level)


def describe(obstacle: Obstacle, standing: Standing) -> str:
    """What was seen, and what would be selected without the obstacle."""
    kind, n_rows, n_outscoring, n_needed = obstacle
    n, m, fewest = standing.n, standing.m, fewest_selected(standing)
    if kind == "resolution" and not n_outscoring:
        limit = f" At least {fewest:,} rows must score so high before any is selected."
        return (
            f"{n_rows:,} of {counted(m, 'row')} score above all {standing.n_ranked_among:,} "
            f"calibration points, but no p-value is below {standing.floor:.3g}, the resolution "
            f"floor.{limit if fewest > n_rows else ''} About {n_needed:,} calibration points would "
            "select these rows, unless normal rows often score as high."
        )
    seen = (
        f"The batch holds anomalies, unless normal data have changed: {n_rows:,} of its "
        f"{counted(m, 'row')} score as high as only {n_outscoring:,} of the {n:,} calibration rows "
        f"do, where chance gives about {n_outscoring * m / n:,.0f}."
    )
    if kind == "resolution":
        return (
            f"{seen} The resolution floor keeps their p-values too large. About {n_needed:,} "
            "calibration points would select them, unless normal rows often score as high."
        )
    return (
        f"{seen} Either those {counted(n_outscoring, 'calibration row')} are anomalies too, or the "
        f"model cannot tell the anomalies from normal rows. Without those rows, about "
        f"{n_rows:,} would be selected."
    )


def rows_to_inspect(obstacle: Obstacle) -> int:
    """Up to the next depth that was compared, since the anomalies may end anywhere before it."""
    return math.ceil(obstacle.n_outscoring * math.sqrt(2))


def explanation(obstacle: Obstacle, standing: Standing, owner: Owner) -> str:
    """:func:`describe`, and what to do next."""
    seen, cures = describe(obstacle, standing), CURES[owner]
    if obstacle.kind == "resolution":
        return f"{seen} {cures.more_data}"
    inspect = cures.inspect.format(rows_to_inspect(obstacle))
    return f"{seen} {inspect} If they are normal, {cures.otherwise}"


def without_evidence(standing: Standing, owner: Owner) -> str:
    """Why nothing was selected, if there is no obstacle."""
    n, n_extreme, fewest = standing.n_ranked_among, standing.n_extreme, fewest_selected(standing)
    cures = CURES[owner]
    text = "The batch has no more high scores than chance gives."
    if fewest > 1:
        text += (
            f" With {counted(n, 'calibration row')}, a selection has at least {fewest:,} rows. "
            f"Only {n_extreme:,} of the batch score above all calibration rows, where chance gives "
            f"about {standing.m / (n + 1):.2g}."
        )
        if n_extreme:
            size = _size_for_extremes(standing)
            text += f" About {size:,} calibration rows would tell whether those are anomalies."
        text += f" {cures.more_data}"
    return f"{text} If you expect anomalies that this model does not see, {cures.otherwise}"
