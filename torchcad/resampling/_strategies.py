"""Which rows each model trains on, and which it leaves for calibration."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

import torch
from torch import Tensor

from .._settings import Settings
from ..functional._blocks import positions, run_starts
from ..functional._checks import check_choice, check_integer, check_probability
from ..functional._numerics import comparable, to_device, to_float64

MODES = ("plus", "single_model")


@dataclass
class Strategy(Settings):
    _gives_e_values: ClassVar[bool] = False

    @property
    def _refits(self) -> bool:
        """Whether one model trained on all rows replaces those that were calibrated."""
        return getattr(self, "mode", None) == "single_model"

    def _n_models(self, n: int) -> int:
        raise NotImplementedError

    def _training_rows(
        self, n: int, codes: Tensor | None, generator: torch.Generator
    ) -> Iterator[Tensor]:
        """Each model's rows. All others are held out from it."""
        raise NotImplementedError

    def _pool(self, n: int, held_out: list[Tensor], scores: list[Tensor]) -> tuple[Tensor, Tensor]:
        """The calibration rows and their scores, from each model's held-out ones."""
        rows, order = torch.cat(held_out).sort()
        return rows, torch.cat(scores)[order]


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

    def _n_models(self, n: int) -> int:
        return 1

    def _training_rows(
        self, n: int, codes: Tensor | None, generator: torch.Generator
    ) -> Iterator[Tensor]:
        is_count = isinstance(self.n_calib, Integral)
        size = int(self.n_calib) if is_count else math.ceil(round(self.n_calib * n, 6))
        if size >= n:
            raise ValueError(
                f"n_calib={self.n_calib} leaves no training rows: x has {n} samples, expected "
                f"more than {size}"
            )
        order = torch.randperm(n, generator=generator)
        if codes is not None:
            # By how far into its own group a row is, so that every group's first row comes first.
            ordered, by_group = codes[order].sort(stable=True)
            depth = (positions(ordered) - run_starts(ordered)) / codes.bincount()[ordered].double()
            order = order[by_group][depth.argsort(stable=True)]
        yield order[size:].sort().values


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
    mode: str = "plus"

    def __post_init__(self) -> None:
        if self.k is not None:
            check_integer(self.k, "k", 2)
        check_choice(self.mode, "mode", MODES)

    @classmethod
    def jackknife(cls, mode: str = "plus") -> CrossValidation:
        """Leave-one-out: one model for each row."""
        return cls(None, mode)

    def _n_models(self, n: int) -> int:
        if self.k is not None and self.k > n:
            raise ValueError(f"k must be at most the number of samples, {n}, got {self.k}")
        return self.k or n

    def _training_rows(
        self, n: int, codes: Tensor | None, generator: torch.Generator
    ) -> Iterator[Tensor]:
        for fold in torch.randperm(n, generator=generator).tensor_split(self._n_models(n)):
            yield complement(n, fold)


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
    mode: str = "plus"

    def __post_init__(self) -> None:
        check_integer(self.n_bootstraps, "n_bootstraps")
        check_choice(self.mode, "mode", MODES)

    def _n_models(self, n: int) -> int:
        return self.n_bootstraps

    def _training_rows(
        self, n: int, codes: Tensor | None, generator: torch.Generator
    ) -> Iterator[Tensor]:
        for _ in range(self.n_bootstraps):
            yield torch.randint(n, (n,), generator=generator)

    def _pool(self, n: int, held_out: list[Tensor], scores: list[Tensor]) -> tuple[Tensor, Tensor]:
        index, values = torch.cat(held_out), torch.cat(scores)
        wide, counts = to_float64(values), index.bincount(minlength=n)
        index, rows = index.to(wide.device), counts.nonzero().squeeze(-1)
        totals = wide.new_zeros(n).index_add_(0, index, wide)[rows]
        # Rounding must not move the mean of equal scores, which would break their ties.
        low, high = (
            wide.new_zeros(n).scatter_reduce_(0, index, wide, end, include_self=False)[rows]
            for end in ("amin", "amax")
        )
        means = to_device((totals / counts[rows].to(wide.device)).clamp(low, high), values.device)
        return rows, means.to(comparable(values).dtype) if values.is_floating_point() else means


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

    _gives_e_values: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_integer(self.n_repetitions, "n_repetitions")
        _check_n_calib(self.n_calib)
        if self.alpha_bh is not None:
            check_probability(self.alpha_bh, "alpha_bh")

    def _n_models(self, n: int) -> int:
        return self.n_repetitions

    def _training_rows(
        self, n: int, codes: Tensor | None, generator: torch.Generator
    ) -> Iterator[Tensor]:
        for _ in range(self.n_repetitions):
            yield from Split(self.n_calib)._training_rows(n, codes, generator)

    def _pool(self, n: int, held_out: list[Tensor], scores: list[Tensor]) -> tuple[Tensor, Tensor]:
        return torch.stack(held_out), torch.stack(scores)
