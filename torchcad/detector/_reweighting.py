"""Weighing the calibration for each test batch, or once if the weights are frozen."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from .._base.numerics import to_device
from .._base.seeds import SeedSequence
from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch
from .._data.samples import Samples
from .._kernels.moments import effective_sample_size
from .._run.batching import RowBuffer
from .._run.guard import WeightGuard
from .._run.randomness import apart_from_other_threads
from ..layer import Calibration
from ..layer._batch import ScoredBatch, read_batch
from ..layer._calibration import build_calibration
from ..weighting._base import FrozenWeights, Weigh, Weighting
from ..weighting._robust import RobustWeightEstimator

_COLLAPSED_SHARE = 0.05
_CHANGED = (
    "the weight estimator's features or fn module has changed since calibration. Recalibrate with "
    "calibrate(x)."
)


class Score(Protocol):
    """Scores ``samples``, and shows each batch to ``also``."""

    def __call__(self, samples: Samples, /, *, also: Callable[[Batch], None] | None) -> Tensor: ...


class _Fit(NamedTuple):
    calibration: Calibration  # with its weights
    weigh: Weigh
    weighs_scores: bool  # and not embedded samples


class Reweighting:
    """``embedded`` holds the calibration samples, in the order of their sorted scores."""

    _frozen: _Fit | None = None

    def __init__(self, estimator: Weighting, embedded: Tensor) -> None:
        self.estimator, self.embedded = estimator, embedded
        params = estimator.get_params()
        parts = (params[name] for name in params if name.endswith(("features", "fn")))
        self.guard = WeightGuard([x for x in parts if isinstance(x, nn.Module)], _CHANGED)

    def __getstate__(self) -> Record:
        return vars(self) | {"_frozen": None}  # it holds functions, and is fitted again

    def batch(
        self,
        calibration: Calibration,
        samples: Samples,
        score: Score,
        device: torch.device,
        seeds: SeedSequence,
    ) -> ScoredBatch:
        self.guard.check()
        estimator, scores = self.estimator, None
        fit_to = partial(self._fit, calibration=calibration, score=score, device=device)
        if not isinstance(estimator, FrozenWeights):
            fit, scores = fit_to(estimator, samples, seeds=seeds)
        elif self._frozen is not None:
            fit = self._frozen
        else:
            reference, own_seeds = estimator.samples(samples.schema), SeedSequence(estimator.seed)
            fit = self._frozen = fit_to(estimator.estimator, reference, seeds=own_seeds)[0]
        if fit.weighs_scores:
            scores = score(samples, also=None) if scores is None else scores
            return read_batch(fit.calibration, scores, fit.weigh(scores))
        weights = RowBuffer(samples.length)
        # One pass for both, so that they stay paired even if a stream changes its order.
        with estimator.embedding() as embed:
            scores = score(samples, also=lambda batch: weights.append(fit.weigh(embed(batch))))
        return read_batch(fit.calibration, scores, to_device(weights.result(device), scores.device))

    def _fit(
        self,
        estimator: Weighting,
        samples: Samples,
        calibration: Calibration,
        score: Score,
        device: torch.device,
        seeds: SeedSequence,
    ) -> tuple[_Fit, Tensor | None]:
        """The weights for ``samples``, and their scores if the fit needed them."""
        seed, ordered, scores = seeds.seed("weights"), calibration.scores, None
        loading = seeds.optional_seed("loading")
        if isinstance(estimator, RobustWeightEstimator):
            scores, (own, weigh) = estimator.fit_to_scores(
                ordered, self.embedded, lambda also: score(samples, also=also), seed
            )
        else:
            # The built-in estimators draw from their seed alone, but the user's code may not.
            is_built_in = type(estimator).__module__.startswith("torchcad.")
            may_draw = samples.runs_user_code or getattr(estimator, "features", None) is not None
            with apart_from_other_threads(loading if may_draw or not is_built_in else None):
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
        return _Fit(weighted, weigh, scores is not None), scores
