"""Weighing the calibration anew for each test batch."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor, nn

from .._base.numerics import to_device
from .._base.seeds import SeedSequence
from .._base.warnings import warn
from .._data.batches import Batch
from .._data.samples import Samples
from .._kernels.moments import effective_sample_size
from .._run.batching import RowBuffer
from .._run.guard import WeightGuard
from .._run.randomness import seeded_globals
from ..layer import Calibration
from ..layer._batch import ScoredBatch, read_batch
from ..layer._calibration import build_calibration
from ..weighting._base import Weighting

_COLLAPSED_SHARE = 0.05
_CHANGED = (
    "the weight estimator's features or fn module has changed since calibration. Recalibrate with "
    "calibrate(x)."
)


class Reweighting:
    """``embedded`` holds the calibration samples, in the order of their sorted scores."""

    def __init__(self, estimator: Weighting, embedded: Tensor) -> None:
        self.estimator, self.embedded = estimator, embedded
        params = estimator.get_params()
        parts = (params[name] for name in params if name.endswith(("features", "fn")))
        self.guard = WeightGuard([x for x in parts if isinstance(x, nn.Module)], _CHANGED)

    def weighted_batch(
        self,
        calibration: Calibration,
        samples: Samples,
        score: Callable[[Callable[[Batch], None]], Tensor],
        device: torch.device,
        seeds: SeedSequence,
    ) -> ScoredBatch:
        """``score(also)`` scores ``samples``, and shows each batch to ``also``."""
        self.guard.check()
        seed, weights = seeds.seed("weights"), RowBuffer(samples.length)
        with seeded_globals(seeds.optional_seed("loading"), device):
            weigh = self.estimator.weigher(self.embedded, samples, device, seed)
        # One pass for both, so that they stay paired even if a stream changes its order.
        with self.estimator.embedding() as embed:
            scores = score(lambda batch: weights.append(weigh(embed(batch))))
        own = to_device(weigh(self.embedded), calibration.scores.device)
        weighted = build_calibration(calibration.scores, calibration.estimation, own)
        if (size := float(effective_sample_size(own))) < _COLLAPSED_SHARE * len(own):
            warn(
                f"The weights leave an effective sample size of {size:.1f} out of {len(own):,} "
                "calibration points. Reweighting cannot repair a lack of overlap: calibrate on "
                "data like the test data."
            )
        weighted = replace(weighted, origin=calibration.origin, warned=calibration.warned)
        return read_batch(weighted, scores, to_device(weights.result(device), scores.device))
