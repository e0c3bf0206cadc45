"""The arguments that decide a member's result. A combination without a guarantee is refused."""

from __future__ import annotations

from contextlib import AbstractContextManager, ExitStack
from typing import TYPE_CHECKING, NamedTuple, NoReturn, Protocol, get_args, runtime_checkable

import torch
from torch import Tensor

from .._base.checks import check_choice
from .._base.settings import snapshot
from .._base.types import Aggregation, Device, Polarity, Record
from .._data.batches import BatchFunction
from .._data.samples import Samples
from .._run.batching import RunOptions
from ..adapters._detectors import adapt
from ..adapters._scorer import ModelScorer
from ..resampling import CrossValidation, DerandomizedSplits, Split, Strategy
from ..scoring import Empirical, Estimation, check_supports, is_conformal, resolve_estimation
from .subjects import SubjectScore

if TYPE_CHECKING:
    from .inputs import Inputs
    from .members import State, Turn


class Reweighter(Protocol):
    def turn(self, inputs: Inputs, state: State, options: RunOptions, contexts: ExitStack) -> Turn:
        """As ``Member.turn``. The batch and its calibration get weights."""


@runtime_checkable
class Weights(Protocol):
    """All that the engine knows of a weight estimator."""

    def get_params(self) -> Record: ...

    def embedding(self) -> AbstractContextManager[BatchFunction]: ...

    def embed(self, samples: Samples, device: torch.device) -> Tensor: ...

    def bound_to(self, embedded: Tensor) -> Reweighter: ...


class Setup(NamedTuple):
    """The arguments that decide a fit's result, as they were when it was made."""

    detector: object
    strategy: Strategy | None = None
    estimation: Estimation | None = None
    weight_estimator: Weights | None = None
    aggregation: Aggregation = "median"
    score_polarity: Polarity | None = None
    device: Device = None
    seed: int | None = None
    subject_score: SubjectScore = "mean"

    def scorer(self, *, trained: bool) -> ModelScorer:
        return adapt(self.detector, self.score_polarity, self.device, trained=trained)

    def check(self, *, grouped: bool, by_subject: bool) -> None:
        strategy, estimation = self.strategy, resolve_estimation(self.estimation)
        if not isinstance(strategy, Strategy | None):
            raise TypeError(
                "strategy must be Split(), CrossValidation(), JackknifeBootstrap(), "
                f"DerandomizedSplits(), another Strategy or None, got {strategy!r}"
            )
        if not isinstance(self.weight_estimator, Weights | None):
            raise TypeError(
                "weight_estimator must come from torchcad.weighting, such as "
                "RobustWeightEstimator() or SklearnWeightEstimator(classifier), "
                f"got {self.weight_estimator!r}"
            )
        check_choice(self.aggregation, "aggregation", get_args(Aggregation))
        weighted = self.weight_estimator is not None
        check_choice(self.subject_score, "subject_score", get_args(SubjectScore))
        if weighted and by_subject:
            raise ValueError(
                "subjects cannot be used with a weight_estimator: its weights describe single "
                "rows, and those of a subject's rows do not give the subject's"
            )
        check_supports(estimation, weighted, grouped)
        extra = "weights" if weighted else "groups" if grouped else None
        if isinstance(strategy, DerandomizedSplits) and (extra or estimation != Empirical()):
            raise ValueError(
                f"DerandomizedSplits cannot be used with {extra or estimation}: its e-values are "
                "defined on plain ranks in one exchangeable sample"
            )
        if self.aggregation != "paired":
            return
        if not isinstance(strategy, CrossValidation) or strategy.mode != "plus":
            raise ValueError(
                "aggregation='paired' compares each fold with the model that left it out, so it "
                f"needs CrossValidation with mode='plus', got {strategy or Split()}"
            )
        if extra or not is_conformal(estimation):
            raise ValueError(
                f"aggregation='paired' cannot be used with {extra or estimation}: it gives a plain "
                "rank, not a score on the calibration scores' scale"
            )

    def refuse_resampling(self, purpose: str) -> NoReturn:
        raise ValueError(
            f"{purpose} needs the Split strategy, with one frozen model: under the resampling of "
            f"{type(self.strategy).__name__}, calibration and test scores come from other models"
        )


def setup_of(detector: object) -> Setup:
    return Setup(*(snapshot(getattr(detector, name)) for name in Setup._fields))
