"""The classifiers behind estimated weights.

All take three keyword arguments. ``clip_quantile`` clips weights to that quantile and its
complement over both samples, or not at all if None. ``features`` maps a tensor of samples to
embeddings. ``max_samples`` bounds the rows of each sample that the classifier is fitted on.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from .._seeds import derive_seed, seeded
from ..adapters._classifiers import Logits, fit_estimator_logits, fit_module_logits, join_samples
from ..adapters._detectors import check_training
from ..adapters._outputs import check_module
from ..functional._checks import check_integer, check_positive, describe_offenders
from ..functional._logistic import fit_logistic
from ..functional._moments import safe_scale
from ..functional._numerics import widest_float
from ._base import ClassifierWeights


@dataclass(eq=False)
class LogisticWeightEstimator(ClassifierWeights):
    regularization: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self.regularization, "regularization")

    def _fit_logits(self, inputs: Tensor, labels: Tensor, seed: int) -> Logits:
        def flat(rows: Tensor) -> Tensor:
            return rows.reshape(len(rows), -1).to(widest_float(rows.device))

        features = flat(inputs)
        if (is_bad := ~features.isfinite().all(-1)).any():
            raise ValueError(
                "weights need finite features, but the rows they are fitted on have "
                + describe_offenders(is_bad, "NaN or infinite sample")
            )
        variance, mean = torch.var_mean(features, 0, correction=0)
        scale = safe_scale(mean, variance)
        coefficients = fit_logistic((features - mean) / scale, labels, self.regularization)
        slopes = coefficients[:-1] / scale
        return lambda rows: (flat(rows) - mean) @ slopes + coefficients[-1]


def logistic_weight_estimator(
    regularization: float = 1.0, **options: Any
) -> LogisticWeightEstimator:
    """Standardised, class-balanced logistic regression, in torch and on the data's device.

    Args:
        regularization: The L2 penalty, which is scikit-learn's ``1 / C``.
        **options: ``clip_quantile=0.05``, ``features=None`` and ``max_samples=50_000``.

    Example:
        >>> x = torch.linspace(-2, 2, 100)[:, None]
        >>> before, after = logistic_weight_estimator().estimate(x, x + 1)
        >>> bool(before[0] < 1 < before[-1])
        True
    """
    return LogisticWeightEstimator(regularization, **options)


@dataclass(eq=False)
class SklearnWeightEstimator(ClassifierWeights):
    """Weights from a copy of any scikit-learn ``classifier`` with ``predict_proba``, on the CPU."""

    classifier: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not hasattr(self.classifier, "predict_proba"):
            raise TypeError(f"classifier must have predict_proba, got {self.classifier!r}")

    def _fit_logits(self, inputs: Tensor, labels: Tensor, seed: int) -> Logits:
        return fit_estimator_logits(self.classifier, inputs, labels, seed)


@dataclass(eq=False)
class ForestWeightEstimator(ClassifierWeights):
    n_estimators: int = 100
    max_depth: int | None = 5
    min_samples_leaf: int = 10

    def _fit_logits(self, inputs: Tensor, labels: Tensor, seed: int) -> Logits:
        from sklearn.ensemble import RandomForestClassifier  # slow to import

        forest = RandomForestClassifier(
            self.n_estimators,
            max_depth=self.max_depth,
            min_samples_leaf=self.min_samples_leaf,
            class_weight="balanced",
        )
        return fit_estimator_logits(forest, inputs, labels, seed)


def forest_weight_estimator(
    n_estimators: int = 100, max_depth: int | None = 5, min_samples_leaf: int = 10, **options: Any
) -> ForestWeightEstimator:
    """A shallow, class-balanced random forest on the CPU, for shifts that are not log-linear.

    ``options`` are those of :func:`logistic_weight_estimator`.
    """
    return ForestWeightEstimator(n_estimators, max_depth, min_samples_leaf, **options)


@dataclass(eq=False)
class TorchWeightEstimator(ClassifierWeights):
    """Weights from a copy of ``module``, trained with Adam for each test batch.

    The module gives one logit a sample, or one for each of the two classes.
    """

    module: nn.Module
    epochs: int = field(default=20, kw_only=True)
    lr: float = field(default=1e-2, kw_only=True)
    batch_size: int = field(default=256, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_module(self.module)
        last = self.module[-1] if isinstance(self.module, nn.Sequential) else self.module
        if isinstance(last, nn.Sigmoid | nn.Softmax):
            raise ValueError(f"module must give logits: remove its final {type(last).__name__}")
        check_training(self.epochs, self.lr, self.batch_size)

    def _fit_logits(self, inputs: Tensor, labels: Tensor, seed: int) -> Logits:
        return fit_module_logits(
            self.module,
            inputs,
            labels,
            seed,
            epochs=self.epochs,
            lr=self.lr,
            batch_size=self.batch_size,
        )


@dataclass(eq=False)
class BootstrapBaggedWeightEstimator(ClassifierWeights):
    """The geometric mean of ``base``'s weights over balanced bootstrap samples.

    It clips once, at its own ``clip_quantile``, and uses ``base``'s features unless given its own.
    """

    base: ClassifierWeights
    n_bootstraps: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.base, ClassifierWeights):
            raise TypeError(f"base must be a weight estimator that is fitted, got {self.base!r}")
        check_integer(self.n_bootstraps, "n_bootstraps")

    def _embedding(self) -> Any:
        return self.base._embedding() if self.features is None else super()._embedding()

    def _fit_logits(self, inputs: Tensor, labels: Tensor, seed: int) -> Logits:
        samples = (inputs[~labels], inputs[labels])
        size, generator = min(map(len, samples)), seeded(seed)
        members = []
        for member in range(self.n_bootstraps):
            drawn = (
                rows[torch.randint(len(rows), (size,), generator=generator)] for rows in samples
            )
            members.append(self.base._fit_logits(*join_samples(*drawn), derive_seed(seed, member)))

        def mean_logits(rows: Tensor) -> Tensor:
            return sum((logits(rows) for logits in members[1:]), members[0](rows)) / len(members)

        return mean_logits
