"""Combinations of parts that have no guarantee, refused with the reason."""

from __future__ import annotations

from typing import Any

from ..functional._checks import check_choice
from ..layer import ConformalLayer
from ..resampling._ensemble import AGGREGATIONS
from ..resampling._strategies import CrossValidation, Split, Strategy
from ..scoring import Empirical
from ..weighting._base import WeightEstimator


def resolve_strategy(strategy: Any) -> Strategy:
    if not isinstance(strategy, Strategy | None):
        raise TypeError(
            "strategy must be Split(), CrossValidation(), JackknifeBootstrap(), "
            f"DerandomizedSplits() or None, got {strategy!r}"
        )
    return strategy or Split()


def check_parts(
    strategy: Strategy,
    layer: ConformalLayer,
    weight_estimator: Any,
    aggregation: str,
    grouped: bool,
) -> None:
    if not isinstance(weight_estimator, WeightEstimator | None):
        raise TypeError(
            "weight_estimator must come from torchcad.weighting, such as "
            f"SklearnWeightEstimator(classifier), got {weight_estimator!r}"
        )
    check_choice(aggregation, "aggregation", AGGREGATIONS)
    weighted, estimation = weight_estimator is not None, layer.estimation
    layer._check_supports(weighted, grouped)
    extra = "weights" if weighted else "groups" if grouped else None
    if strategy._gives_e_values and (extra or estimation != Empirical()):
        raise ValueError(
            f"DerandomizedSplits cannot be used with {extra or estimation}: its e-values are "
            "defined on plain ranks in one exchangeable sample"
        )
    if aggregation != "paired":
        return
    if not isinstance(strategy, CrossValidation) or strategy._refits:
        raise ValueError(
            "aggregation='paired' compares each fold with the model that left it out, so it needs "
            f"CrossValidation with mode='plus', got {strategy}"
        )
    if extra or not estimation._is_conformal:
        raise ValueError(
            f"aggregation='paired' cannot be used with {extra or estimation}: it gives a plain "
            "rank, not a score on the calibration scores' scale"
        )


def check_one_frozen_model(strategy: Strategy, weight_estimator: Any, purpose: str) -> None:
    if not isinstance(strategy, Split):
        raise ValueError(
            f"{purpose} needs the Split strategy, with one frozen model: under the resampling of "
            f"{type(strategy).__name__}, calibration and test scores come from different models"
        )
    if weight_estimator is not None:
        raise ValueError(
            f"{purpose} has no guarantee with weights: it needs calibration and test samples "
            "from the same distribution. Use a detector without a weight_estimator."
        )
