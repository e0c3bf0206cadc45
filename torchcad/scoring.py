"""Estimations: how a score's place among the calibration scores becomes a p-value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ._calibration import Calibration
from ._settings import Settings
from .functional._bands import DEFAULT_DRAWS, MINIMUM_SIZE, conditional_band
from .functional._checks import check_choice, check_integer, check_positive, check_probability
from .functional._groups import grouped_p_values
from .functional._kernel import kernel_p_values, kernel_table
from .functional._p_values import banded_p_values, classical_grid, sorted_p_values

__all__ = ["ConditionalEmpirical", "Empirical", "Probabilistic"]


@dataclass
class _Estimation(Settings):
    # What the estimation cannot be combined with, and why.
    _refuses: ClassVar[dict[str, str]] = {}
    _is_conformal: ClassVar[bool] = True

    @property
    def _is_randomized(self) -> bool:
        return False

    @property
    def _simulates(self) -> bool:
        """Whether calibrating draws random numbers."""
        return False

    def _check_supports(self, **features: bool) -> None:
        for feature, is_used in features.items():
            if is_used and feature in self._refuses:
                raise ValueError(
                    f"{type(self).__name__} cannot be used with {feature.replace('_', ' ')}: "
                    f"{self._refuses[feature]}. Use Empirical."
                )

    def _tabulate(self, state: Calibration, generator: torch.Generator | None) -> Calibration:
        """Add whatever is computed once a calibration."""
        return state

    def _rank_table(self, state: Calibration) -> Tensor | None:
        """The p-value of each rank, if the rank alone decides it."""
        return None

    def _p_values(
        self,
        state: Calibration,
        scores: Tensor,
        weights: Tensor | None,
        codes: Tensor | None,
        generator: torch.Generator | None,
    ) -> Tensor:
        raise NotImplementedError


@dataclass
class Empirical(_Estimation):
    """Rank-based conformal p-values, valid on average over calibration sets.

    Args:
        tie_break: ``"classical"`` counts ties against the test point. ``"randomized"`` breaks
            them at random, which gives exactly uniform p-values with no resolution floor.
    """

    tie_break: str = "classical"

    def __post_init__(self) -> None:
        check_choice(self.tie_break, "tie_break", ("classical", "randomized"))

    @property
    def _is_randomized(self) -> bool:
        return self.tie_break == "randomized"

    def _rank_table(self, state: Calibration) -> Tensor | None:
        if self._is_randomized or state.mass is not None or state.groups is not None:
            return None
        return classical_grid(state.size, state.calibration_scores.device)

    def _p_values(
        self,
        state: Calibration,
        scores: Tensor,
        weights: Tensor | None,
        codes: Tensor | None,
        generator: torch.Generator | None,
    ) -> Tensor:
        ordered, groups, randomized = state.calibration_scores, state.groups, self._is_randomized
        if groups is not None and codes is not None:
            return grouped_p_values(
                ordered, groups, scores, codes, randomized=randomized, generator=generator
            )
        return sorted_p_values(
            ordered, scores, state.mass, weights, randomized=randomized, generator=generator
        )


@dataclass
class ConditionalEmpirical(_Estimation):
    """p-values that are valid for the one calibration set at hand, with probability ``1 - delta``.

    They are larger than classical ones. The guarantee needs independent calibration scores of one
    frozen model, so it is approximate under cross-validation or the bootstrap.

    Args:
        method: ``"mc"``, ``"simes"``, ``"asymptotic"`` or ``"dkwm"``; see
            :func:`torchcad.functional.conditional_band`.
        delta: The probability of a calibration set for which they are not valid.
        draws: The number of simulated calibration sets for ``"mc"``.
    """

    method: str = "mc"
    delta: float = 0.05
    draws: int = DEFAULT_DRAWS

    _refuses: ClassVar[dict[str, str]] = {
        "weights": "its band holds for equally weighted calibration scores only",
        "groups": "its band holds for one calibration set, not for many at once",
    }

    def __post_init__(self) -> None:
        check_choice(self.method, "method", MINIMUM_SIZE)
        check_probability(self.delta, "delta")
        check_integer(self.draws, "draws")

    @property
    def _simulates(self) -> bool:
        return self.method == "mc"

    def _tabulate(self, state: Calibration, generator: torch.Generator | None) -> Calibration:
        band = conditional_band(
            state.size, self.delta, self.method, generator=generator, draws=self.draws
        )
        return state._replace(band=band)

    def _rank_table(self, state: Calibration) -> Tensor:
        return state.band

    def _p_values(self, state: Calibration, scores: Tensor, *unused: object) -> Tensor:
        return banded_p_values(state.calibration_scores, scores, state.band)


@dataclass
class Probabilistic(_Estimation):
    """Not conformal: a Gaussian kernel estimate of the tail, with no finite-sample guarantee.

    Its values are continuous and can be far below ``1 / (n + 1)``, but beyond the calibration
    scores they reflect the kernel, not the data. With weights, selection is BH on these values.

    Args:
        bandwidth: In units of the score, or ``"auto"`` for leave-one-out likelihood.
    """

    bandwidth: float | str = "auto"

    _is_conformal: ClassVar[bool] = False
    _refuses: ClassVar[dict[str, str]] = {
        "groups": "it estimates one distribution",
        "batched_calibration": "it estimates one distribution",
    }

    def __post_init__(self) -> None:
        if isinstance(self.bandwidth, str):
            check_choice(self.bandwidth, "bandwidth, unless a number,", ("auto",))
        else:
            check_positive(self.bandwidth, "bandwidth")

    def _tabulate(self, state: Calibration, generator: torch.Generator | None) -> Calibration:
        table = kernel_table(
            state.calibration_scores,
            None if state.mass is None else state.calibration_weights,
            None if self.bandwidth == "auto" else float(self.bandwidth),
        )
        return state._replace(**{f"kernel_{name}": part for name, part in table._asdict().items()})

    def _p_values(self, state: Calibration, scores: Tensor, *unused: object) -> Tensor:
        return kernel_p_values(state.kernel, scores)


_ESTIMATIONS = {kind.__name__: kind for kind in (Empirical, ConditionalEmpirical, Probabilistic)}


def _resolve_estimation(estimation: object) -> _Estimation:
    """A private copy, so that later changes to the argument cannot outdate a calibration."""
    if estimation is None:
        return Empirical()
    if not isinstance(estimation, _Estimation):
        names = ", ".join(f"{name}()" for name in _ESTIMATIONS)
        raise TypeError(f"estimation must be one of {names} or None, got {estimation!r}")
    return type(estimation)(**estimation.get_params())
