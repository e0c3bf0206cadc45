"""Weighing the calibration for each test batch, or once if the weights are frozen."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any, NamedTuple, cast

from torch import Tensor, nn

from .._base.generators import BorrowedGenerators
from .._base.numerics import to_device
from .._base.seeds import SeedSequence
from .._base.types import Record
from .._base.warnings import warn
from .._data.samples import Samples
from .._engine import Frozen, Inputs, State, score_rows
from .._engine.members import Turn
from .._kernels.moments import effective_sample_size
from .._run.batching import RunOptions
from .._run.guard import WeightGuard
from .._run.scoring import Collector
from ..layer import Calibration
from ..layer._batch import ScoredBatch, read_batch
from ..layer._calibration import build_calibration
from ._base import FrozenWeights, Weigh, Weighting
from ._robust import RobustWeightEstimator, observing_features

_COLLAPSED_SHARE = 0.05
_CHANGED = (
    "the weight estimator's features or fn module has changed since calibration. Recalibrate with "
    "calibrate(x)."
)


class _Weights(NamedTuple):
    calibration: Calibration  # with its weights
    weigh: Weigh
    weighs_scores: bool  # and not embedded samples

    def batch(self, scores: Tensor) -> ScoredBatch:
        """If it weighs scores."""
        return read_batch(self.calibration, scores, self.weigh(scores))


class Reweighting:
    """``embedded`` holds the calibration samples, in the order of their sorted scores."""

    _frozen: _Weights | None = None

    def __init__(self, estimator: Weighting, embedded: Tensor) -> None:
        self.estimator, self.embedded = estimator, embedded
        params = estimator.get_params()
        parts = (params[name] for name in params if name.endswith(("features", "fn")))
        self.guard = WeightGuard([x for x in parts if isinstance(x, nn.Module)], _CHANGED)

    def __getstate__(self) -> Record:
        return vars(self) | {"_frozen": None}  # it holds functions, and is fitted again

    def turn(self, inputs: Inputs, state: State, options: RunOptions, contexts: ExitStack) -> Turn:
        """Scores and weights come from one pass, so they stay paired if a stream changes order."""
        self.guard.check()
        member, samples, estimator = state.frozen, inputs.samples, self.estimator
        if isinstance(estimator, RobustWeightEstimator):  # it learns from the batch's scores
            seed = state.seeds.seed("weights")
            kept = contexts.enter_context(observing_features(estimator, seed))

            def weighted_by_scores(scores: Tensor | None) -> ScoredBatch:
                scores = member.with_ties(cast(Tensor, scores))
                return self._fit_to_scores(estimator, member, scores, seed, kept).batch(scores)

            return Turn(member.scorer, kept, weighted_by_scores)

        if isinstance(estimator, FrozenWeights):
            fitted = self._frozen = self._frozen or self._fit_once(estimator, state, options)
        else:
            fitted = self._fit_to_samples(estimator, member, samples, state.seeds)
        if fitted.weighs_scores:
            return Turn(
                member.scorer, (), lambda x: fitted.batch(member.with_ties(cast(Tensor, x)))
            )
        embed = contexts.enter_context(estimator.embedding())
        weights = Collector(lambda batch: fitted.weigh(embed(batch)), samples.length)

        def weighted(scores: Tensor | None) -> ScoredBatch:
            scores = member.with_ties(cast(Tensor, scores))
            own = to_device(weights.rows.result(scores.device), scores.device)
            return read_batch(fitted.calibration, scores, own)

        return Turn(member.scorer, [weights], weighted)

    def _fit_once(self, frozen: FrozenWeights, state: State, options: RunOptions) -> _Weights:
        member, estimator, seeds = state.frozen, frozen.estimator, SeedSequence(frozen.seed)
        reference = frozen.samples(member.schema)
        if not isinstance(estimator, RobustWeightEstimator):
            return self._fit_to_samples(estimator, member, reference, seeds)
        seed = seeds.seed("weights")
        with observing_features(estimator, seed) as kept:
            scores = score_rows(state, reference, options, kept, warns=False)
        return self._fit_to_scores(estimator, member, scores, seed, kept)

    def _fit_to_scores(
        self, estimator: RobustWeightEstimator, member: Frozen, scores: Tensor, seed: int, kept: Any
    ) -> _Weights:
        ordered = member.layer.calibration.scores
        own, weigh = estimator.fit_to_scores(ordered, self.embedded, scores, seed, kept)
        return _Weights(_with_weights(member.layer.calibration, own), weigh, weighs_scores=True)

    def _fit_to_samples(
        self, estimator: Weighting, member: Frozen, samples: Samples, seeds: SeedSequence
    ) -> _Weights:
        calibration, device = member.layer.calibration, member.scorer.device
        seed, loading = seeds.seed("weights"), seeds.optional_seed("loading")
        # The built-in estimators draw from their seed alone, but the user's code may not.
        is_built_in = type(estimator).__module__.startswith("torchcad.")
        may_draw = samples.runs_user_code or getattr(estimator, "features", None) is not None
        with BorrowedGenerators(loading if may_draw or not is_built_in else None, device):
            weigh = estimator.weigher(self.embedded, samples, device, seed)
            own = to_device(weigh(self.embedded), calibration.scores.device)
        return _Weights(_with_weights(calibration, own), weigh, weighs_scores=False)


def _with_weights(calibration: Calibration, weights: Tensor) -> Calibration:
    weighted = build_calibration(calibration.scores, calibration.estimation, weights)
    if (size := float(effective_sample_size(weights))) < _COLLAPSED_SHARE * len(weights):
        warn(
            f"The weights leave an effective sample size of {size:.1f} out of {len(weights):,} "
            "calibration points. Reweighting cannot repair a lack of overlap: calibrate on "
            "data like the test data."
        )
    return replace(weighted, origin=calibration.origin, warned=calibration.warned)
