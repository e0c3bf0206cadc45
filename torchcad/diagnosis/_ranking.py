"""Calibration and test scores in one order, summarised small enough for the host."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.numerics import CPU
from .._base.seeds import seeded
from .._base.types import Array

_STEPS_A_DOUBLING = 16


def order_with_random_ties(values: Tensor) -> Tensor:
    """An ascending argsort. The draws are fixed, so that a diagnosis can be repeated."""
    ordered, order = values.sort()
    if not (ordered[1:] == ordered[:-1]).any():
        return order
    shuffle = torch.randperm(len(values), generator=seeded(0), device=CPU).to(values.device)
    return shuffle[values[shuffle].argsort(stable=True)]


def on_host(values: Tensor) -> Array:
    return to_numpy(values).astype(np.float64)


class Ranking(NamedTuple):
    """The pooled scores from the top down, read at depths that are dense at both ends.

    If the batch is like the calibration, every way to mix the two in this order is equally likely.
    """

    depths: Array  # how many of the highest scores, from 0 to all
    tests: Array  # how many of those are from the batch

    @classmethod
    def of(cls, calibration: Tensor, scores: Tensor) -> "Ranking":
        pooled = torch.cat([calibration, scores])
        order, size = order_with_random_ties(pooled).flip(0), len(pooled)
        half = np.exp2(np.arange(0, np.log2(size / 2 + 1), 1 / _STEPS_A_DOUBLING)).round()
        depths = np.unique(np.r_[0, half, size - half, size]).astype(np.int64)
        index = torch.from_numpy(depths).to(pooled.device)
        tests = torch.cat([order.new_zeros(1), (order >= len(calibration)).cumsum(0)])[index]
        return cls(depths, on_host(tests))

    @property
    def size(self) -> float:
        return float(self.depths[-1])

    @property
    def m(self) -> float:
        return float(self.tests[-1])

    @property
    def n(self) -> float:
        return self.size - self.m

    def reversed(self) -> "Ranking":
        """The counts from the bottom up."""
        return Ranking(self.size - self.depths[::-1], self.m - self.tests[::-1])

    def cuts(self, share: float) -> Array:
        """Depths down to ``share`` of all scores, two for each doubling."""
        steps = np.arange(0, np.log2(max(share * self.size, 1)), 1 / 2)
        return np.unique(np.exp2(steps).round())

    def tests_within(self, depth: Array | float) -> Array:
        return np.asarray(np.interp(depth, self.depths, self.tests))

    def shares(self, depth: Array | float) -> tuple[Array, Array]:
        """Of the calibration and of the batch, within ``depth`` of the top."""
        tests = self.tests_within(depth)
        return (depth - tests) / self.n, tests / self.m
