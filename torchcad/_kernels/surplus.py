"""An exact test of whether a batch has more high values than chance gives."""

import math

_NEGLIGIBLE = 1e-9  # of the sum so far; the terms fall faster than geometrically


def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def surplus_chance(n: int, m: int, n_high: int, m_high: int) -> float:
    """Fisher's one-sided test, for ``n_high`` of ``n`` old values and ``m_high`` of ``m`` new ones.

    If all values are exchangeable, this is the chance that so few of the ``n_high + m_high``
    highest are old ones. It is given as 1 where the new values have no surplus at all.
    """
    if m_high * n <= n_high * m:
        return 1.0
    depth = n_high + m_high
    log_term = _log_choose(n, n_high) + _log_choose(m, m_high) - _log_choose(n + m, depth)
    total = term = math.exp(log_term)
    while n_high > 0 and m_high < m and term > _NEGLIGIBLE * total:
        term *= n_high * (m - m_high) / ((n - n_high + 1) * (m_high + 1))
        total += term
        n_high, m_high = n_high - 1, m_high + 1
    return min(total, 1.0)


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
