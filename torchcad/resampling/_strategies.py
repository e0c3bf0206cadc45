"""Which rows each model trains on, and which it leaves for calibration."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias, get_args

import torch
from torch import Tensor

from .._base.checks import check_choice, check_integer, check_probability
from .._base.settings import Settings
from .._base.types import Mode
from .._kernels.blocks import positions, run_starts

Splits: TypeAlias = Iterable[tuple[Tensor, Tensor]]


class Strategy(Settings, ABC):
    """The base of a resampling strategy: define :meth:`split`.

    A row's calibration score is the mean over the models that held it out. One split has the exact
    guarantee, and several an approximate one. Store constructor arguments under their own names.

    Example:
        >>> class EveryFifth(Strategy):
        ...     def split(self, n, groups, generator):
        ...         rows = torch.arange(n)
        ...         yield rows[rows % 5 != 0], rows[rows % 5 == 0]
    """

    @abstractmethod
    def split(self, n: int, groups: Tensor | None, generator: torch.Generator) -> Splits:
        """For each model, the positions of its training rows and of its calibration rows.

        Args:
            n: The number of rows.
            groups: Each row's group as an integer from 0, if there are groups.
            generator: The source of all random draws.
        """

    def n_splits(self, n: int) -> int | None:
        """How many there will be. If that is known, they are made only as they are needed."""
        return None


def complement(n: int, rows: Tensor) -> Tensor:
    return torch.ones(n, dtype=torch.bool).index_fill_(0, rows, False).nonzero().squeeze(-1)


def _check_n_calib(n_calib: float) -> None:
    if isinstance(n_calib, Integral):
        check_integer(n_calib, "n_calib")
    else:
        check_probability(n_calib, "n_calib, unless an integer,")


@dataclass
class Split(Strategy):
    """Train on some rows and calibrate on the rest. This has the exact, finite-sample guarantee.

    Args:
        n_calib: The calibration rows, as a count or a share. With groups, each group gives about
            that share.
    """

    n_calib: float = 0.2

    def __post_init__(self) -> None:
        _check_n_calib(self.n_calib)

    def n_splits(self, n: int) -> int:
        return 1

    def split(self, n: int, groups: Tensor | None, generator: torch.Generator) -> Splits:
        is_count = isinstance(self.n_calib, Integral)
        size = int(self.n_calib) if is_count else math.ceil(round(self.n_calib * n, 6))
        if size >= n:
            raise ValueError(
                f"n_calib={self.n_calib} leaves no training rows: x has {n} samples, expected "
                f"more than {size}"
            )
        order = torch.randperm(n, generator=generator)
        if groups is not None:
            # By how far into its own group a row is, so that every group's first row comes first.
            ordered, by_group = groups[order].sort(stable=True)
            depth = (positions(ordered) - run_starts(ordered)) / groups.bincount()[ordered].double()
            order = order[by_group][depth.argsort(stable=True)]
        yield order[size:].sort().values, order[:size].sort().values


@dataclass
class CrossValidation(Strategy):
    """Calibrate on every row's out-of-fold score. The guarantee is approximate.

    With ``aggregation="paired"`` this is the textbook CV+, valid up to about a factor of two.

    Args:
        k: The number of folds, or None for one a row.
        mode: ``"plus"`` keeps the ``k`` models and aggregates their test scores.
            ``"single_model"`` refits one on all rows.
    """

    k: int | None = 5
    mode: Mode = "plus"

    def __post_init__(self) -> None:
        if self.k is not None:
            check_integer(self.k, "k", 2)
        check_choice(self.mode, "mode", get_args(Mode))

    @classmethod
    def jackknife(cls, mode: Mode = "plus") -> CrossValidation:
        """Leave-one-out: one model for each row."""
        return cls(None, mode)

    def n_splits(self, n: int) -> int:
        if self.k is not None and self.k > n:
            raise ValueError(f"k must be at most the number of samples, {n}, got {self.k}")
        return self.k or n

    def split(self, n: int, groups: Tensor | None, generator: torch.Generator) -> Splits:
        for fold in torch.randperm(n, generator=generator).tensor_split(self.n_splits(n)):
            yield complement(n, fold), fold.sort().values


@dataclass
class JackknifeBootstrap(Strategy):
    """Calibrate on every row's mean out-of-bag score. The guarantee is approximate.

    A row that no bootstrap sample leaves out is dropped from calibration.

    Args:
        n_bootstraps: The number of models.
        mode: ``"plus"`` keeps them and aggregates their test scores. ``"single_model"`` refits
            one on all rows.
    """

    n_bootstraps: int = 100
    mode: Mode = "plus"

    def __post_init__(self) -> None:
        check_integer(self.n_bootstraps, "n_bootstraps")
        check_choice(self.mode, "mode", get_args(Mode))

    def n_splits(self, n: int) -> int:
        return self.n_bootstraps

    def split(self, n: int, groups: Tensor | None, generator: torch.Generator) -> Splits:
        for _ in range(self.n_bootstraps):
            drawn = torch.randint(n, (n,), generator=generator)
            yield drawn, complement(n, drawn)


@dataclass
class DerandomizedSplits(Strategy):
    """Average conformal e-values over several splits, and select by e-BH (Bashari et al. 2023).

    The false discovery rate is controlled exactly, and selections depend less on the seed than
    those of one split. There are no p-values.

    Args:
        n_repetitions: The number of splits.
        n_calib: Each split's calibration rows, as a count or a share.
        alpha_bh: The level inside the e-values, which affects power only; ``alpha / 10`` if None.
    """

    n_repetitions: int = 5
    n_calib: float = 0.2
    alpha_bh: float | None = None

    def __post_init__(self) -> None:
        check_integer(self.n_repetitions, "n_repetitions")
        _check_n_calib(self.n_calib)
        if self.alpha_bh is not None:
            check_probability(self.alpha_bh, "alpha_bh")

    def n_splits(self, n: int) -> int:
        return self.n_repetitions

    def split(self, n: int, groups: Tensor | None, generator: torch.Generator) -> Splits:
        for _ in range(self.n_repetitions):
            yield from Split(self.n_calib).split(n, groups, generator)
