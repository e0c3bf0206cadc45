"""The built-in weight estimators. All take the keywords of ``WeightEstimator``."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import ClassVar, TypedDict

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from .._base.checks import check_positive, check_training, describe_offenders
from .._base.limits import MAX_MODELS, check_size
from .._base.numerics import CPU, widest_float
from .._base.seeds import derive_seed, seeded
from .._base.types import Numbers
from .._data.batches import BatchFunction
from .._kernels.moments import safe_scale
from ..adapters._classifiers import Logits, fit_estimator_logits, fit_module_logits, join_samples
from ..adapters._libraries import Estimator
from ..adapters._outputs import check_module
from ._base import WeightEstimator
from ._logistic import fit_logistic


class _Options(TypedDict, total=False):
    clip_quantile: float | None
    features: Callable[[Tensor], Numbers] | None
    max_samples: int


@dataclass(eq=False)
class LogisticWeightEstimator(WeightEstimator):
    regularization: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(self.regularization, "regularization")

    def fit_log_ratio(self, calibration: Tensor, test: Tensor, seed: int) -> Logits:
        def flat(rows: Tensor) -> Tensor:
            return rows.reshape(len(rows), -1).to(widest_float(rows.device))

        inputs, labels = join_samples(calibration, test)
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
    regularization: float = 1.0, **options: Unpack[_Options]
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
class SklearnWeightEstimator(WeightEstimator):
    """Weights from a copy of any scikit-learn ``classifier`` with ``predict_proba``, on the CPU."""

    classifier: Estimator

    def __post_init__(self) -> None:
        super().__post_init__()
        if not hasattr(self.classifier, "predict_proba"):
            raise TypeError(f"classifier must have predict_proba, got {self.classifier!r}")

    def fit_log_ratio(self, calibration: Tensor, test: Tensor, seed: int) -> Logits:
        return fit_estimator_logits(self.classifier, *join_samples(calibration, test), seed)


@dataclass(eq=False)
class ForestWeightEstimator(WeightEstimator):
    n_estimators: int = 100
    max_depth: int | None = 5
    min_samples_leaf: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_size(self.n_estimators, "n_estimators", MAX_MODELS)

    def fit_log_ratio(self, calibration: Tensor, test: Tensor, seed: int) -> Logits:
        from sklearn.ensemble import RandomForestClassifier  # slow to import

        forest = RandomForestClassifier(
            self.n_estimators,
            max_depth=self.max_depth,
            min_samples_leaf=self.min_samples_leaf,
            class_weight="balanced",
        )
        return fit_estimator_logits(forest, *join_samples(calibration, test), seed)


def forest_weight_estimator(
    n_estimators: int = 100,
    max_depth: int | None = 5,
    min_samples_leaf: int = 10,
    **options: Unpack[_Options],
) -> ForestWeightEstimator:
    """A shallow, class-balanced random forest on the CPU, for shifts that are not log-linear.

    ``options`` are those of :func:`logistic_weight_estimator`.

    Args:
        n_estimators: The number of trees.
        max_depth: Their greatest depth.
        min_samples_leaf: The fewest rows in a leaf.
    """
    return ForestWeightEstimator(n_estimators, max_depth, min_samples_leaf, **options)


@dataclass(eq=False)
class TorchWeightEstimator(WeightEstimator):
    """Weights from a copy of ``module``, trained with Adam for each test batch.

    The module gives one logit a sample, or one for each of the two classes.

    Args:
        module: The classifier.
        epochs: Passes over both samples.
        lr: Adam's learning rate.
        batch_size: The most rows in a step.
    """

    module: nn.Module
    epochs: int = field(default=20, kw_only=True)
    lr: float = field(default=1e-2, kw_only=True)
    batch_size: int = field(default=256, kw_only=True)

    load_keywords: ClassVar[dict[str, str]] = {"module": "weight_module"}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_module(self.module)
        last = self.module[-1] if isinstance(self.module, nn.Sequential) else self.module
        if isinstance(last, nn.Sigmoid | nn.Softmax):
            raise ValueError(f"module must give logits: remove its final {type(last).__name__}")
        check_training(self.epochs, self.lr, self.batch_size)

    def fit_log_ratio(self, calibration: Tensor, test: Tensor, seed: int) -> Logits:
        return fit_module_logits(
            self.module,
            *join_samples(calibration, test),
            seed,
            self.epochs,
            self.lr,
            self.batch_size,
        )


@dataclass(eq=False)
class BootstrapBaggedWeightEstimator(WeightEstimator):
    """The geometric mean of ``base``'s weights over balanced bootstrap samples.

    It clips once, at its own ``clip_quantile``, and uses ``base``'s features unless given its own.

    Args:
        base: Any classifier-based estimator.
        n_bootstraps: The number of fits.
    """

    base: WeightEstimator
    n_bootstraps: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.base, WeightEstimator):
            raise TypeError(
                f"base must be a weight estimator that is fitted to features, got {self.base!r}"
            )
        check_size(self.n_bootstraps, "n_bootstraps", MAX_MODELS)

    def embedding(self) -> AbstractContextManager[BatchFunction]:
        return self.base.embedding() if self.features is None else super().embedding()

    def fit_log_ratio(self, calibration: Tensor, test: Tensor, seed: int) -> Logits:
        samples = (calibration, test)
        size, generator = min(map(len, samples)), seeded(seed)
        members = []
        for member in range(self.n_bootstraps):
            first, second = (
                rows[torch.randint(len(rows), (size,), generator=generator, device=CPU)]
                for rows in samples
            )
            members.append(self.base.fit_log_ratio(first, second, derive_seed(seed, member)))

        def mean_logits(rows: Tensor) -> Tensor:
            return sum((logits(rows) for logits in members[1:]), members[0](rows)) / len(members)

        return mean_logits
