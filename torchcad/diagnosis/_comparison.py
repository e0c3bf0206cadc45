"""What the checks are given, and the parts of it that they compare."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.types import Array
from .._kernels.blocks import histogram, positions, unsort
from .._kernels.surplus import find_surplus
from ..layer._standing import Owner, Standing
from ._cures import FaultCures
from ._ranking import Ranking, on_host, order_with_random_ties
from ._report import Finding

_MOST_GROUPS = 20  # the largest ones are also checked alone
_CROWDING_LEVEL = 0.02  # two checks use it, and clean batches should seldom get any finding


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """A calibration, a batch and its selection. All tensors are flat and on one device."""

    calibration: Tensor  # ascending, in the dtype of scores
    order: Tensor | None  # the position that each calibration score was given at, if known
    scores: Tensor
    selected: Tensor
    floors: Tensor | None  # each row's smallest possible p-value; None if there is no such floor
    alpha: float
    level: float  # what BH runs at
    calibration_weights: Tensor | None = None
    weights: Tensor | None = None
    calibration_codes: Tensor | None = None
    codes: Tensor | None = None
    group_names: Sequence[int | str] = ()
    is_randomized: bool = False
    standing: Standing
    group_standings: Mapping[int | str | None, Standing]  # of the largest groups
    owner: Owner
    cures: FaultCures
    is_in_time_order: bool = False  # whether the calibration could serve detect_events
    incident: Finding | None = None  # in the calibration, if it is taken for a series


class Crowding(NamedTuple):
    """The clearest surplus of a batch at one end of the scores."""

    log_chance: float
    calibration_share: float
    batch_share: float

    @property
    def is_proven(self) -> bool:
        return self.log_chance <= math.log(_CROWDING_LEVEL)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Calibration and test scores that are exchangeable if all is well."""

    calibration: Tensor
    scores: Tensor
    rows: Tensor | None = None  # marks the part of the batch that scores is
    group: int | str | None = None
    looks: int = 1  # how many comparisons share the chance of a false finding
    redundancy: float = 1.0  # how many rows are worth one independent row

    @cached_property
    def ranking(self) -> Ranking:
        return Ranking.of(self.calibration, self.scores)

    @cached_property
    def descending(self) -> Array:
        """The calibration scores, on the host."""
        return np.sort(on_host(self.calibration))[::-1]

    @property
    def where(self) -> str:
        return "" if self.group is None else f" in group {self.group!r}"

    def part(self, values: Tensor) -> Tensor:
        """The entries of a tensor over the whole batch that belong here."""
        return values if self.rows is None else values[self.rows]

    def surplus(self, share: float, least_ratio: float, *, at_bottom: bool = False) -> Crowding:
        """Of the batch within ``share`` of one end, where it is ``least_ratio`` times as dense."""
        ranking = self.ranking.reversed() if at_bottom else self.ranking
        # Dependent rows count as so many fewer independent ones.
        n, m = (max(round(size / self.redundancy), 1) for size in (ranking.n, ranking.m))
        own, tests = ranking.shares(ranking.cuts(share))
        counted = np.where(tests > least_ratio * own, tests, 0)
        table = [(n, round(n * old), round(m * new)) for old, new in zip(own, counted, strict=True)]
        found = find_surplus(m, table)
        return Crowding(found.log_chance + math.log(self.looks), found.n_high / n, found.m_high / m)


def finite(values: Tensor) -> Tensor:
    """So that differences of two values are finite too."""
    limit = torch.finfo(values.dtype).max / 4
    return values.clamp(-limit, limit)


def whole_batch(case: Case) -> Comparison:
    """All rows. Groups are put on one scale by each row's rank among all rows of its group."""
    if case.codes is None or case.calibration_codes is None:
        return Comparison(case.calibration, case.scores)
    values = finite(torch.cat([case.calibration, case.scores]))
    codes = torch.cat([case.calibration_codes, case.codes])
    order = order_with_random_ties(values)
    order = order[codes[order].argsort(stable=True)]
    sizes = histogram(codes, len(case.group_names))
    starts = sizes.cumsum(0) - sizes
    place = (unsort(positions(order), order) - starts[codes]).to(values.dtype)
    ranks = (place + 0.5) / sizes[codes]
    return Comparison(*ranks.split([len(case.calibration), len(case.scores)]))


def largest_groups(codes: Tensor, n_groups: int) -> list[int]:
    """The codes of the groups that are also checked alone."""
    sizes = to_numpy(histogram(codes, n_groups))
    return list(np.argsort(-sizes, kind="stable")[: min(_MOST_GROUPS, (sizes > 0).sum())].tolist())


def each_group(case: Case) -> list[Comparison]:
    if case.codes is None or case.calibration_codes is None or len(case.group_names) < 2:
        return []
    parts = []
    for code in largest_groups(case.codes, len(case.group_names)):
        rows, own = case.codes == code, case.calibration[case.calibration_codes == code]
        parts.append(Comparison(own, case.scores[rows], rows, case.group_names[code]))
    return [replace(part, looks=len(parts)) for part in parts]
