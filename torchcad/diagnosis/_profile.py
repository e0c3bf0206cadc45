"""What a ranking looks like around a depth, as numbers that depend on no unit of the scores.

The networks were fitted to these numbers. After any change, run ``tools/fit_diagnosis.py``.
"""

import numpy as np

from .._base.types import Array
from ._ranking import Ranking

# The borders of the bands around a depth, in log odds of the share of all scores above them.
_OFFSETS = np.array([-np.inf, -2.6, -1.4, -0.65, -0.25, 0, 0.25, 0.65, 1.4, 2.6])
_LARGEST_COUNT = 50_000  # the simulations hold few that are larger


def profile(ranking: Ranking, depths: Array) -> Array:
    """A row for each depth: how dense the batch and all scores are near it, and the sizes."""
    size, tests = ranking.size, ranking.tests_within(depths)
    odds = (depths / (size - depths))[:, None] * np.exp(_OFFSETS)
    borders = size * odds / (1 + odds)
    unit, level = _unit(ranking), np.ones_like(depths)
    height = (ranking.value_at(depths) - ranking.value_at(np.array(0.7 * size))) / unit
    contrasts = (
        ranking.contrast(0, depths / 2, depths),
        ranking.excess(depths),
        ranking.contrast(depths, np.minimum(3 * depths, 0.8 * size), size),
    )
    counts = np.column_stack([depths - tests, tests, ranking.n * level, ranking.m * level])
    bulk = _density_ratios(ranking, size * np.array([0.5, 0.9, 1]))
    return np.column_stack(
        [
            _density_ratios(ranking, borders),
            _density_ratios(ranking, np.column_stack([0 * depths, depths])),
            np.outer(level, bulk),
            np.log(_spacings(ranking, borders) / unit + 0.02).clip(max=7),
            np.log(height.clip(0) + 0.1).clip(max=8),
            np.arcsinh(np.column_stack(contrasts).clip(-100, 100) / 2),
            np.log1p(counts.clip(0, _LARGEST_COUNT)),
        ]
    )


def _unit(ranking: Ranking) -> float:
    """The spread of the middle scores, or of the upper ones if those are nearly all equal."""
    top, upper, lower = ranking.value_at(np.array([0.02, 0.2, 0.7]) * ranking.size + 0.5)
    return float(max(upper - lower, (top - lower) / 20, 1e-100)) / 2


def _density_ratios(ranking: Ranking, borders: Array) -> Array:
    """The log of the batch's share over the calibration's in each band, drawn towards 0."""
    tests = np.diff(ranking.tests_within(borders))
    own, half_a_row = np.diff(borders) - tests, 0.5 / min(ranking.n, ranking.m)
    ratios = (tests / ranking.m + half_a_row) / (own.clip(0) / ranking.n + half_a_row)
    return np.asarray(np.log(ratios))


def _spacings(ranking: Ranking, borders: Array) -> Array:
    """How far the scores fall in each band, for each unit of log odds. A gap makes it large."""
    borders = borders.clip(0.5, 0.9 * ranking.size)
    stop = np.maximum(borders[:, 1:], 1.5)
    start = np.minimum(borders[:, :-1], stop - 1)
    fall = ranking.value_at(start + 0.5) - ranking.value_at(stop + 0.5)
    span = np.log(stop / start * (ranking.size - start) / (ranking.size - stop))
    return np.asarray(fall.clip(0) / span)
