"""Where a batch stands among the highest calibration scores: one table of counts."""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

from .._kernels.surplus import Surplus, find_surplus

# The object whose selection was empty, which decides the calls that a message may name.
Owner = Literal[
    "layer", "detector", "resampled", "derandomized", "weighted", "best", "unsplit", "adadetect"
]

# The chance that a batch of normal data passes each of the two tests: 5% in all.
_LOG_SURPLUS_LEVEL, _LEAP_LEVEL = math.log(0.04), 0.01
_DEEPEST = 0.1  # of the calibration; a surplus that shows only further down is a shift
TAIL_SIZE = 10  # the highest calibration scores, by whose spacing a leap beyond them is judged


@lru_cache(maxsize=64)
def depths_for(n: int) -> tuple[int, ...]:
    """Numbers of top calibration rows to compare at, two for each doubling."""
    steps = range(math.ceil(2 * math.log2(max(_DEEPEST * n, 1))) + 1)
    return tuple(sorted({depth for step in steps if (depth := round(2 ** (step / 2))) < n}))


class Standing(NamedTuple):
    """Of a batch of ``m`` scores among ``n`` calibration scores."""

    n: int  # with weights, the number of equally weighted rows that they are worth
    m: int
    counts: list[int]  # for each of depths_for(n): the rows that at most so many outscore or tie
    n_extreme: int  # the rows above all calibration rows that they are ranked among
    n_ranked_among: int  # how many those typically are: n, unless there are groups or weights
    floor: float  # the extreme rows' p-value
    level: float  # what BH runs at
    leap_chance: float = 1.0  # of the batch's highest scores
    n_looks: int = 1  # the batches or models among which this one was picked out

    def clearest_surplus(self) -> Surplus:
        table = [(self.n, *row) for row in zip(depths_for(self.n), self.counts, strict=False)]
        return find_surplus(self.m, [(self.n_ranked_among, 0, self.n_extreme), *table])

    def proven_surplus(self) -> Surplus | None:
        """None if chance explains the batch's high scores."""
        surplus = self.clearest_surplus()
        return surplus if self.is_proof(surplus) else None

    def is_proof(self, surplus: Surplus) -> bool:
        return surplus.log_chance + math.log(self.n_looks) <= _LOG_SURPLUS_LEVEL

    def has_stuck_extremes(self) -> bool:
        """Whether rows lie above the calibration that leap far, or that no batch could select."""
        leaps = self.leap_chance * self.n_looks <= _LEAP_LEVEL
        return self.n_extreme > 0 and (leaps or self.floor > self.level)

    def may_hold_anomalies(self) -> bool:
        return self.has_stuck_extremes() or self.proven_surplus() is not None

    def doubt(self) -> tuple[float, float]:
        """A key by which the batch with the most evidence of anomalies sorts first."""
        surplus = self.clearest_surplus()
        log_leap = math.log(self.leap_chance) if self.leap_chance > 0 else -math.inf
        return surplus.log_chance + log_leap, -surplus.z
