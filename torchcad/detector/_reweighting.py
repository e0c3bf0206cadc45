"""Weighing the calibration for each test batch, or once if the weights are frozen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

from torch import Tensor, nn

from .._base.generators import BorrowedGenerators
from .._base.numerics import to_device
from .._base.seeds import SeedSequence
from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch, BatchFunction
from .._data.samples import Samples
from .._kernels.moments import effective_sample_size
from .._run.batching import RowBuffer, RunOptions
from .._run.guard import WeightGuard
from .._run.scoring import Observer
from ..layer import Calibration
from ..layer._batch import ScoredBatch, read_batch
from ..layer._calibration import build_calibration
from ..weighting._base import FrozenWeights, Weigh, Weighting
from ..weighting._robust import RobustWeightEstimator, observing_features
from ._fit import Fit

_COLLAPSED_SHARE = 0.05
_CHANGED = (
    "the weight estimator's features or fn module has changed since calibration. Recalibrate with "
    "calibrate(x)."
)


class _State(Protocol):
    """What is needed of a ``FittedState``."""

    fit: Fit
    seeds: SeedSequence

    def scores(
        self, samples: Samples, options: RunOptions, observers: Sequence[Observer] = ()
    ) -> Tensor: ...


class _Weights(NamedTuple):
    calibration: Calibration  # with its weights
    weigh: Weigh
    weighs_scores: bool  # and not embedded samples


class _WeightCollector:
    def __init__(self, embed: BatchFunction, weigh: Weigh, length: int | None) -> None:
        self._embed, self._weigh, self.rows = embed, weigh, RowBuffer(length)

    def observe(self, batch: Batch, scores: Tensor) -> None:
        self.rows.append(self._weigh(self._embed(batch)))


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

    def batch(
        self, state: _State, samples: Samples, options: RunOptions, observers: Sequence[Observer]
    ) -> ScoredBatch:
        self.guard.check()
        estimator, scores = self.estimator, None
        if not isinstance(estimator, FrozenWeights):
            fitted, scores = self._fit(estimator, state, state.seeds, samples, options, observers)
        elif self._frozen is not None:
            fitted = self._frozen
        else:
            reference, seeds = estimator.samples(samples.schema), SeedSequence(estimator.seed)
            fitted = self._fit(estimator.estimator, state, seeds, reference, options, ())[0]
            self._frozen = fitted
        if fitted.weighs_scores:
            scores = state.scores(samples, options, observers) if scores is None else scores
            return read_batch(fitted.calibration, scores, fitted.weigh(scores))
        # One pass for both, so that they stay paired even if a stream changes its order.
        with estimator.embedding() as embed:
            weights = _WeightCollector(embed, fitted.weigh, samples.length)
            scores = state.scores(samples, options, [*observers, weights])
        own = to_device(weights.rows.result(scores.device), scores.device)
        return read_batch(fitted.calibration, scores, own)

    def _fit(
        self,
        estimator: Weighting,
        state: _State,
        seeds: SeedSequence,
        samples: Samples,
        options: RunOptions,
        observers: Sequence[Observer],
    ) -> tuple[_Weights, Tensor | None]:
        """The weights for ``samples``, and their scores if the fit needed them."""
        calibration, device = state.fit.layer.calibration, state.fit.scorer.device
        seed, ordered, scores = seeds.seed("weights"), calibration.scores, None
        loading = seeds.optional_seed("loading")
        if isinstance(estimator, RobustWeightEstimator):
            with observing_features(estimator, seed) as kept:
                scores = state.scores(samples, options, [*observers, *kept])
            own, weigh = estimator.fit_to_scores(ordered, self.embedded, scores, seed, kept)
        else:
            # The built-in estimators draw from their seed alone, but the user's code may not.
            is_built_in = type(estimator).__module__.startswith("torchcad.")
            may_draw = samples.runs_user_code or getattr(estimator, "features", None) is not None
            with BorrowedGenerators(loading if may_draw or not is_built_in else None, device):
                weigh = estimator.weigher(self.embedded, samples, device, seed)
                own = to_device(weigh(self.embedded), ordered.device)
        weighted = build_calibration(ordered, calibration.estimation, own)
        if (size := float(effective_sample_size(own))) < _COLLAPSED_SHARE * len(own):
            warn(
                f"The weights leave an effective sample size of {size:.1f} out of {len(own):,} "
                "calibration points. Reweighting cannot repair a lack of overlap: calibrate on "
                "data like the test data."
            )
        weighted = replace(weighted, origin=calibration.origin, warned=calibration.warned)
        return _Weights(weighted, weigh, scores is not None), scores
