import numpy as np
import pytest
from scipy.stats import fisher_exact

from torchcad._kernels.surplus import find_surplus, leap_chance


@pytest.mark.parametrize(
    ("n", "m", "n_high", "m_high"),
    [
        (10, 10, 0, 10),
        (1000, 1000, 0, 7),
        (2000, 1000, 40, 50),
        (10**6, 50, 10**5, 12),
        (5, 9, 2, 9),
    ],
)
def test_it_is_fishers_test(n, m, n_high, m_high):
    table = [[m_high, m - m_high], [n_high, n - n_high]]
    expected = fisher_exact(table, "greater").pvalue
    alone = find_surplus(m, [(n, n_high, m_high)])
    assert np.exp(alone.log_chance) == pytest.approx(expected, rel=1e-6)
    among_three = find_surplus(m, [(n, 1, 0), (n, n_high, m_high), (n, n, m)])
    assert np.exp(among_three.log_chance) == pytest.approx(min(3 * expected, 1), rel=1e-6)
    assert (among_three.n_high, among_three.m_high) == (n_high, m_high)


def test_normal_batches_pass_a_level_no_more_often_than_that(rng):
    def chance(shift):
        old, new = np.sort(rng.normal(size=400))[::-1], rng.normal(size=300)
        new[:15] += shift
        table = [(400, depth, int((new > old[depth]).sum())) for depth in (0, 2, 8, 32)]
        return np.exp(find_surplus(300, table).log_chance)

    assert np.mean([chance(0) <= 0.04 for _ in range(2000)]) <= 0.04
    assert np.mean([chance(5) <= 0.04 for _ in range(200)]) > 0.95


def test_a_leap_is_rare_even_under_a_power_law(rng):
    chances = []
    for old, new in rng.pareto(1, (4000, 2, 300)):
        chances.append(
            leap_chance([*np.sort(old)[:-12:-1]], np.median(old), [*np.sort(new)[::-1]], 1)
        )
    assert 0.002 < np.mean(np.array(chances) <= 0.01) <= 0.015
