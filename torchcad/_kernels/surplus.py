"""The test of whether a batch has more high values than chance gives, and that of lone outliers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_NEGLIGIBLE = 1e-9  # of the sum so far; the terms fall faster than geometrically
_LEAST_Z = 2  # a smaller surplus is far from any level in use, and is not worth the exact sum


class Surplus(NamedTuple):
    """The row of a table of counts in which the new values have the clearest surplus."""

    log_chance: float  # it allows for having looked at all rows
    z: float  # the largest surplus of any row, in standard errors
    n_high: int
    m_high: int


def find_surplus(m: int, table: Sequence[tuple[int, int, int]]) -> Surplus:
    """Fisher's one-sided test at each of several thresholds, with Bonferroni's correction.

    A row ``(n, n_high, m_high)`` says that ``n_high`` of ``n`` old values and ``m_high`` of the
    ``m`` new ones lie above a threshold.
    """
    clearest, largest_z = (0.0, 0, 0), 0.0
    for n, n_high, m_high in table:
        if (excess := m_high * n - n_high * m) > 0:
            size, depth = n + m, n_high + m_high
            z = excess / math.sqrt(n * m * depth * (size - depth) / size)
            if z > largest_z:
                largest_z = z
            if z >= _LEAST_Z:
                clearest = min(clearest, (_log_chance(n, m, n_high, m_high), n_high, m_high))
    log_chance, n_high, m_high = clearest
    return Surplus(min(log_chance + math.log(len(table) or 1), 0), largest_z, n_high, m_high)


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _log_chance(n: int, m: int, n_high: int, m_high: int) -> float:
    """If all values are exchangeable: that so few of the ``n_high + m_high`` highest are old."""
    log_first = _log_choose(n, n_high) + _log_choose(m, m_high)
    log_first -= _log_choose(n + m, n_high + m_high)
    total = term = 1.0
    while n_high > 0 and m_high < m and term > _NEGLIGIBLE * total:
        term *= n_high * (m - m_high) / ((n - n_high + 1) * (m_high + 1))
        total += term
        n_high, m_high = n_high - 1, m_high + 1
    return log_first + math.log(total)


def leap_chance(falling: list[float], median: float, scores: list[float], tries: float) -> float:
    """The chance that normal data give ``scores`` so far beyond the highest known ones.

    Both come highest first. About ``tries`` new scores would exceed all of ``falling`` by
    chance. The distances from the ``median`` are taken to have a power-law tail, which is heavier
    than most scores' tails. So this errs towards a large chance.
    """
    is_measurable = len(falling) > 1 and falling[-1] > median and math.isfinite(falling[0] - median)
    if not is_measurable or not falling[0] > falling[-1]:
        return 1.0
    logs = [math.log(value - median) for value in falling]
    if (total := sum(value - logs[-1] for value in logs)) == 0:
        return 1.0
    chances = [1.0]
    for count, score in enumerate((x for x in scores if x > falling[0]), 1):
        # Under a power law, the i-th gap between logarithms is exponential with mean c / i.
        leap = (math.log(score - median) - logs[0]) / total
        chance = math.prod(1 / (1 + leap * i / (i + 1)) for i in range(1, len(logs)))
        chances.append(tries * chance / count)  # the rule of Simes
    return min(chances)
