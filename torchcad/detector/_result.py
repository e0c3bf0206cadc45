"""What one pass over a test batch found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._containers import to_numpy

_PER_SAMPLE = ("scores", "p_values", "selected", "e_values", "weights")
_PER_CALIBRATION_POINT = ("calibration_scores", "calibration_weights")


@dataclass(frozen=True, eq=False, kw_only=True)
class ConformalResult:
    """Values for each test sample come in the container that the samples came in.

    Attributes:
        scores: Higher is more anomalous.
        p_values: None with ``DerandomizedSplits``.
        selected: The discoveries, as a boolean mask.
        alpha: The target false discovery rate.
        calibration_scores: Sorted ascending.
        e_values: With ``DerandomizedSplits`` only.
        weights: The test samples' weights, with a weight estimator only.
        calibration_weights: In the order of ``calibration_scores``.
        effective_sample_size: How many equally weighted calibration points those are worth.
    """

    scores: Any
    p_values: Any = None
    selected: Any
    alpha: float
    calibration_scores: Any
    e_values: Any = None
    weights: Any = None
    calibration_weights: Any = None
    effective_sample_size: float | None = None

    def _presented(self, present: Callable[[Tensor], Any]) -> ConformalResult:
        def changed(names: tuple[str, ...], convert: Callable[[Tensor], Any]) -> dict[str, Any]:
            values = {name: getattr(self, name) for name in names}
            return {name: convert(value) for name, value in values.items() if value is not None}

        own = changed(_PER_SAMPLE, present)
        # Copies, so that writing to a result cannot reach the calibration.
        if isinstance(own["scores"], Tensor):
            shared = changed(_PER_CALIBRATION_POINT, lambda values: present(values.clone()))
        else:
            shared = changed(_PER_CALIBRATION_POINT, lambda values: to_numpy(values.clone()))
        return replace(self, **own, **shared)
