"""Whether a batch provably holds anomalies, and what keeps them from being selected.

The warning about an empty selection and the diagnosis both take their words from here.
"""

import math
from typing import Literal, NamedTuple

from .._base.wording import counted, rounded_up
from .._kernels.surplus import Surplus
from ..layer._standing import Owner, Standing
from ._cures import CURES, in_turn


class Obstacle(NamedTuple):
    """A provable surplus of high scores that is not selected, and why."""

    kind: Literal["resolution", "contamination"]
    n_rows: int  # of the batch
    n_outscoring: int  # the calibration rows that score as high as the lowest of them
    n_needed: int  # a calibration size that would select them; 0 if none would
    is_set_apart: bool = False  # from the normal rows, by a gap. A weak model leaves none.


def find_obstacle(standing: Standing) -> Obstacle | None:
    """None if chance explains the batch's high scores."""
    surplus = standing.proven_surplus()
    if surplus is not None and (obstacle := _below_the_extremes(standing, surplus)) is not None:
        return obstacle
    if standing.n_extreme and (surplus is not None or standing.has_stuck_extremes()):
        return Obstacle("resolution", standing.n_extreme, 0, _size_for_extremes(standing))
    return None


def _below_the_extremes(standing: Standing, found: Surplus) -> Obstacle | None:
    """None if most of the surplus lies above all calibration rows."""
    n, m, level, depth, count = standing.n, standing.m, standing.level, found.n_high, found.m_high
    surplus = count - (depth + 1) * m / (n + 1)
    error = math.sqrt((depth + 1) * (1 + n / max(m, 1))) * m / (n + 1)
    extreme_surplus = standing.n_extreme - m / (standing.n_ranked_among + 1)
    if depth == 0 or 2 * extreme_surplus >= surplus - error:
        return None
    # Even with endless calibration data, BH would take too many of those rows for normal.
    is_outscored = depth * m / (n * count) >= level
    if is_outscored and min(surplus + 2 * error, count) >= fewest_selected(standing):
        return Obstacle("contamination", count, depth, 0)
    # The least that could do. If few calibration rows score as high, their share may stay.
    needed = (depth + 1) * m / (level * surplus)
    if 2 * depth * m / (n * count) < level:
        needed = 1 / (level * count / m - depth / n)
    return Obstacle("resolution", count, depth, size_needed(n, max(needed / n, 1)))


def _size_for_extremes(standing: Standing) -> int:
    """A calibration size that selects the extreme rows, less those that chance has put there."""
    n, m, n_extreme = standing.n_ranked_among, standing.m, standing.n_extreme
    n_real = max(n_extreme - m / (n + 1), n_extreme / 2)
    return size_needed(n, max(standing.floor * m / (standing.level * n_real), 1))


def size_needed(size: int, shortfall: float) -> int:
    """A quarter more than the least, since a few of the new rows will score high too."""
    return math.ceil(rounded_up(1.25 * (size + 1) * shortfall))


def fewest_selected(standing: Standing) -> int:
    """BH selects no rows, or at least this many."""
    return math.ceil(standing.floor * standing.m / standing.level)


def describe(obstacle: Obstacle, standing: Standing) -> str:
    """What was seen, and what would be selected without the obstacle."""
    kind, n_rows, n_outscoring, n_needed, is_set_apart = obstacle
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
            f"{seen} Either the model separates them poorly, or the resolution floor keeps their "
            f"p-values too large. In that case about {n_needed:,} calibration points would do."
        )
    if is_set_apart:
        return (
            f"{seen} A gap sets these scores apart, so those calibration rows may be anomalies "
            f"too. Without them, about {n_rows:,} would be selected."
        )
    return f"{seen} Either the model separates them poorly, or the calibration holds anomalies too."


def rows_to_inspect(obstacle: Obstacle) -> int:
    """Up to the next depth that was compared, since the anomalies may end anywhere before it."""
    return math.ceil(obstacle.n_outscoring * math.sqrt(2))


def explanation(obstacle: Obstacle, standing: Standing, owner: Owner) -> str:
    """:func:`describe`, and what to do next. Where the cause is open, the cheapest step leads."""
    seen, cures = describe(obstacle, standing), CURES[owner]
    if obstacle.kind == "resolution" and not obstacle.n_outscoring:
        return in_turn(seen, cures.for_resolution)
    cheap = in_turn(cures.look, cures.other_models)
    if obstacle.kind == "resolution":
        return f"{seen} {cheap} If that does not help: {cures.more_data}"
    inspect = cures.inspect.format(rows_to_inspect(obstacle))
    if obstacle.is_set_apart:
        return f"{seen} {inspect} If they are normal: {cheap}"
    return f"{seen} {cheap} If that does not help: {inspect}"


def without_evidence(standing: Standing, owner: Owner) -> str:
    """Why nothing was selected, if there is no obstacle."""
    n, n_extreme, fewest = standing.n_ranked_among, standing.n_extreme, fewest_selected(standing)
    cures, by_chance = CURES[owner], standing.m / (n + 1)
    seen = ["Chance can explain the batch's high scores."]
    if n_extreme > max(by_chance, 1):
        seen.append(
            f"{n_extreme:,} rows score above all calibration rows. Chance puts "
            f"{by_chance:,.1f} there on average, and often several times as many."
        )
    steps = in_turn(cures.look, cures.other_models)
    if fewest > 1:
        seen.append(
            f"With {counted(n, 'calibration row')}, a selection has at least {fewest:,} rows."
        )
        steps += f" If you expect fewer than that: {cures.more_data}"
    if fewest > 1 and n_extreme:
        seen.append(
            f"About {_size_for_extremes(standing):,} calibration rows would tell whether the "
            "highest are anomalies."
        )
    return f"{in_turn(*seen)} If you expect anomalies: {steps}"
