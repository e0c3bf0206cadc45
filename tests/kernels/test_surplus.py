import numpy as np
import pytest
from scipy.stats import fisher_exact

from torchcad._kernels.surplus import leap_chance, surplus_chance


@pytest.mark.parametrize(
    ("n", "m", "n_high", "m_high"),
    [
        (10, 10, 0, 10),
        (1000, 1000, 0, 7),
        (2000, 1000, 40, 50),
        (10**6, 50, 10**5, 9),
        (5, 9, 2, 9),
    ],
)
def test_it_is_fishers_test(n, m, n_high, m_high):
    table = [[m_high, m - m_high], [n_high, n - n_high]]
    expected = fisher_exact(table, "greater").pvalue
    assert surplus_chance(n, m, n_high, m_high) == pytest.approx(expected, rel=1e-6)


def test_a_leap_is_rare_even_under_a_power_law(rng):
    chances = []
    for old, new in rng.pareto(1, (4000, 2, 300)):
        chances.append(
            leap_chance([*np.sort(old)[:-12:-1]], np.median(old), [*np.sort(new)[::-1]], 1)
        )
    assert 0.002 < np.mean(np.array(chances) <= 0.01) <= 0.015
