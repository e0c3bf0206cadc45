"""Which rows each model trains on, and which it leaves for calibration."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Literal, TypeAlias, get_args

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_choice, check_integer, check_probability
from .._base.limits import MAX_MODELS, check_size
from .._base.numerics import CPU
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
        """The number of splits of ``n`` rows. If it is known, they are made only as needed."""
        return None


def complement(n: int, rows: Tensor) -> Tensor:
    return (
        torch.ones(n, dtype=torch.bool, device=CPU)
        .index_fill_(0, rows, False)
        .nonzero()
        .squeeze(-1)
    )


def _holding_out(n: int, rows: Tensor, gap: int) -> tuple[Tensor, Tensor]:
    """The rows that are more than ``gap`` from all of ``rows``, and ``rows``; both ascending."""
    is_held = np.zeros(n, dtype=bool)
    is_held[rows.numpy()] = True
    is_near = is_held
    if gap:
        held_before, at = np.concatenate([[0], is_held.cumsum()]), np.arange(n)
        is_near = (
            held_before[(at + min(gap, n) + 1).clip(max=n)]
            > held_before[(at - min(gap, n)).clip(min=0)]
        )
    if is_near.all():
        raise ValueError(f"gap={gap} leaves no training rows: x has only {n} samples")
    return torch.from_numpy(np.flatnonzero(~is_near)), torch.from_numpy(np.flatnonzero(is_held))


def _check_ordering(shuffle: bool, gap: int) -> None:
    check_choice(shuffle, "shuffle", (True, False))
    if check_integer(gap, "gap", 0) and shuffle:
        raise ValueError(
            f"gap={gap} separates stretches of consecutive rows, so it needs shuffle=False"
        )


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
            that share. With subjects, it counts subjects.
        shuffle: If False, the last rows calibrate, as a time series needs.
        gap: Without shuffling, the rows before them that are left out of training.
    """

    n_calib: float = 0.2
    _: KW_ONLY
    shuffle: bool = True
    gap: int = 0

    def __post_init__(self) -> None:
        _check_n_calib(self.n_calib)
        _check_ordering(self.shuffle, self.gap)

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
        order = (
            torch.randperm(n, generator=generator, device=CPU)
            if self.shuffle
            else torch.arange(n, device=CPU).flip(0)
        )
        if groups is not None:
            # By how far into its own group a row is, so that every group's first row comes first.
            ordered, by_group = groups[order].sort(stable=True)
            depth = (positions(ordered) - run_starts(ordered)) / groups.bincount()[ordered].double()
            order = order[by_group][depth.argsort(stable=True)]
        yield _holding_out(n, order[:size], self.gap)


@dataclass
class CrossValidation(Strategy):
    """Calibrate on every row's out-of-fold score. The guarantee is approximate.

    With ``aggregation="paired"`` this is the textbook CV+, valid up to about a factor of two.

    Args:
        k: The number of folds, or None for one a row.
        mode: ``"plus"`` keeps the ``k`` models and aggregates their test scores.
            ``"single_model"`` refits one on all rows.
        shuffle: If False, each fold is a stretch of consecutive rows, as a time series needs.
        gap: Without shuffling, the rows on each side of a fold that its model is not trained on.
    """

    k: int | None = 5
    mode: Mode = "plus"
    _: KW_ONLY
    shuffle: bool = True
    gap: int = 0

    def __post_init__(self) -> None:
        if self.k is not None:
            check_size(self.k, "k", MAX_MODELS, 2)
        _check_ordering(self.shuffle, self.gap)
        check_choice(self.mode, "mode", get_args(Mode))

    @classmethod
    def jackknife(cls, mode: Mode = "plus") -> CrossValidation:
        """Leave-one-out: one model for each row. ``mode`` is that of the class."""
        return cls(None, mode)

    def n_splits(self, n: int) -> int:
        if self.k is not None and self.k > n:
            raise ValueError(f"k must be at most the number of samples, {n}, got {self.k}")
        if self.k is None and n > MAX_MODELS:
            raise ValueError(
                f"a jackknife of {n:,} rows would train as many models, and the limit is "
                f"{MAX_MODELS:,}. With so many rows use Split or CrossValidation(k=5)."
            )
        return self.k or n

    def split(self, n: int, groups: Tensor | None, generator: torch.Generator) -> Splits:
        order = (
            torch.randperm(n, generator=generator, device=CPU)
            if self.shuffle
            else torch.arange(n, device=CPU)
        )
        for fold in order.tensor_split(self.n_splits(n)):
            yield _holding_out(n, fold, self.gap)


@dataclass
class JackknifeBootstrap(Strategy):
    """Calibrate on every row's out-of-bag score. The guarantee is approximate.

    A row that no bootstrap sample leaves out is dropped from calibration.

    Args:
        n_bootstraps: The number of models.
        mode: ``"plus"`` keeps them and aggregates their test scores. ``"single_model"`` refits
            one on all rows.
        out_of_bag: How a row's out-of-bag scores combine: ``"mean"`` or ``"median"``.
    """

    n_bootstraps: int = 100
    mode: Mode = "plus"
    _: KW_ONLY
    out_of_bag: Literal["mean", "median"] = "mean"

    def __post_init__(self) -> None:
        check_size(self.n_bootstraps, "n_bootstraps", MAX_MODELS)
        check_choice(self.out_of_bag, "out_of_bag", ("mean", "median"))
        check_choice(self.mode, "mode", get_args(Mode))

    def n_splits(self, n: int) -> int:
        return self.n_bootstraps

    def split(self, n: int, groups: Tensor | None, generator: torch.Generator) -> Splits:
        for _ in range(self.n_bootstraps):
            drawn = torch.randint(n, (n,), generator=generator, device=CPU)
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
        check_size(self.n_repetitions, "n_repetitions", MAX_MODELS)
        _check_n_calib(self.n_calib)
        if self.alpha_bh is not None:
            check_probability(self.alpha_bh, "alpha_bh")

    def n_splits(self, n: int) -> int:
        return self.n_repetitions

    def split(self, n: int, groups: Tensor | None, generator: torch.Generator) -> Splits:
        for _ in range(self.n_repetitions):
            yield from Split(self.n_calib).split(n, groups, generator)


def keeps_order(strategy: Strategy) -> bool:
    """Whether it leaves neighbouring rows together."""
    shuffles = type(strategy) in (DerandomizedSplits, JackknifeBootstrap)
    return not getattr(strategy, "shuffle", shuffles)


def refits(strategy: Strategy | None) -> bool:
    """Whether test samples are scored by one more model, which is trained on all rows."""
    return getattr(strategy, "mode", None) == "single_model"


def trains_one_model(strategy: Strategy, n_splits: int) -> bool:
    """Whether one model scores both the calibration and the test samples."""
    return n_splits == 1 and not refits(strategy) and not isinstance(strategy, DerandomizedSplits)
