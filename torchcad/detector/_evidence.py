"""From test samples to evidence and decisions: by p-values, weighted p-values or e-values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._decisions import at_resolution_floor, check_procedure
from .._seeds import Streams
from .._warnings import warn
from ..adapters._running import RowBuffer, map_batches, private_randomness
from ..adapters._samples import Samples
from ..adapters._schema import Schema
from ..adapters._scorer import BatchFunction, Effort
from ..functional import e_bh, e_values
from ..functional._checks import check_both_or_neither, check_choice, check_scores
from ..functional._moments import effective_sample_size
from ..functional._numerics import to_device, with_slack
from ..functional._ties import repeated_scores, snap_to
from ..layer import ConformalLayer
from ..resampling._ensemble import Ensemble
from ..weighting._base import WeightEstimator
from ._result import ConformalResult

_COLLAPSED_SHARE = 0.05


class Procedure(NamedTuple):
    alpha: float
    method: str = "bh"
    pruning: str = "homogeneous"


class Observation(NamedTuple):
    """A scored test batch, and the layer that it is to be ranked by."""

    layer: ConformalLayer
    scores: Tensor
    weights: Tensor | None = None
    effective_sample_size: float | None = None


@dataclass(eq=False)
class Evidence:
    """Everything that a fitted detector knows. Its tests use p-values."""

    ensemble: Ensemble
    layer: ConformalLayer
    schema: Schema
    streams: Streams
    effort: Effort

    def __post_init__(self) -> None:
        self.schema.is_frozen = True
        is_network = self.ensemble.folds is None and bool(self.ensemble.members[0].weights())
        self._repeated = repeated_scores(self.layer.calibration_scores) if is_network else None

    def with_ties(self, scores: Tensor) -> Tensor:
        return scores if self._repeated is None else snap_to(self._repeated, scores)

    def _map(self, samples: Samples, score: BatchFunction) -> Tensor:
        ensemble, effort = self.ensemble, self.effort
        ensemble.check_unchanged()
        limit = ensemble.row_limit(effort.batch_size)
        with private_randomness(self.streams.optional_seed("scoring"), ensemble.device):
            scores = map_batches(samples, score, limit, ensemble.device, effort.progress)
        return self.with_ties(check_scores(scores, "x"))

    def scores(self, samples: Samples) -> Tensor:
        with self.ensemble.scoring() as score:
            return self._map(samples, score)

    def observe(self, samples: Samples) -> Observation:
        return Observation(self.layer, self.scores(samples))

    def check(self, groups: Any, procedure: Procedure | None, *, weighted: bool = False) -> None:
        """Refuse a bad call before any time is spent on scoring."""
        grouped = self.layer._state.groups is not None
        check_both_or_neither(grouped, groups is not None, "groups")
        if procedure is not None:
            check_procedure(self.layer.estimation, *procedure, weighted=weighted, grouped=grouped)

    def p_values(self, seen: Observation, groups: Any) -> Tensor:
        is_random = seen.layer.estimation._is_randomized
        ties = self.streams.generator("ties", seen.scores.device) if is_random else None
        return seen.layer(seen.scores, weights=seen.weights, groups=groups, generator=ties)

    def decide(
        self, seen: Observation, groups: Any, procedure: Procedure, *, with_p_values: bool
    ) -> ConformalResult:
        layer, p_values = seen.layer, None
        if with_p_values or layer.estimation._is_randomized:
            p_values = self.p_values(seen, groups)
        inputs = layer._read(seen.scores, seen.weights, groups, 1)
        pruning = self.streams.generator("pruning", seen.scores.device)
        selected = layer._select(*inputs, *procedure, pruning, p_values)
        self.layer._has_warned = layer._has_warned
        return ConformalResult(
            scores=seen.scores,
            p_values=p_values,
            selected=selected,
            alpha=procedure.alpha,
            calibration_scores=layer.calibration_scores,
            weights=seen.weights,
            calibration_weights=None if seen.weights is None else layer._state.calibration_weights,
            effective_sample_size=seen.effective_sample_size,
        )


@dataclass(eq=False)
class WeightedEvidence(Evidence):
    """Reweighs the calibration for each test batch."""

    estimator: WeightEstimator
    embedded: Tensor  # the calibration samples, in the order of their sorted scores

    def __post_init__(self) -> None:
        super().__post_init__()
        self._encoders = self.estimator._checksum()

    def check(self, groups: Any, procedure: Procedure | None, *, weighted: bool = True) -> None:
        super().check(groups, procedure, weighted=weighted)

    def observe(self, samples: Samples) -> Observation:
        if self.estimator._checksum() != self._encoders:
            raise RuntimeError(
                "the weight estimator's features or fn module has changed since calibration. "
                "Recalibrate with calibrate(x)."
            )
        device, seed = self.ensemble.device, self.streams.seed("weights")
        with private_randomness(self.streams.optional_seed("loading"), device):
            weigh = self.estimator._fit(self.embedded, samples, device, seed)
        # One pass for both, so that they stay paired even if a stream changes its order.
        weights = RowBuffer(samples.length)
        with self.ensemble.scoring() as score, self.estimator._embedding() as embed:

            def score_and_weigh(batch: Any) -> Tensor:
                scores = score(batch)
                weights.append(to_device(weigh(embed(batch)), scores.device))
                return scores

            scores = self._map(samples, score_and_weigh)

        ordered = self.layer.calibration_scores
        own = to_device(weigh(self.embedded), ordered.device)
        layer = ConformalLayer(self.layer.estimation).calibrate(ordered, weights=own)
        layer._has_warned = self.layer._has_warned
        size = float(effective_sample_size(own))
        if size < _COLLAPSED_SHARE * len(ordered):
            warn(
                f"The weights leave an effective sample size of {size:.1f} out of {len(ordered):,} "
                "calibration points. Reweighting cannot repair a lack of overlap: calibrate on "
                "data like the test data."
            )
        return Observation(layer, scores, weights.result(scores.device), size)


@dataclass(eq=False)
class DerandomizedEvidence(Evidence):
    """Averages e-values over splits. The layer holds one row of calibration scores for each."""

    alpha_bh: float | None

    def check(self, groups: Any, procedure: Procedure | None, *, weighted: bool = False) -> None:
        if procedure is None:
            raise ValueError(
                "DerandomizedSplits gives e-values, not p-values: use select(x), or "
                "detect(x).e_values"
            )
        check_choice(procedure.method, "method, with DerandomizedSplits and its e-BH,", ("bh",))
        super().check(groups, procedure)

    def observe(self, samples: Samples) -> Observation:
        with self.ensemble.scoring(each_member=True) as score:
            scores = self._map(samples, score)
        return Observation(self.layer, scores.view(-1, len(self.ensemble.members)))

    def decide(
        self, seen: Observation, groups: Any, procedure: Procedure, *, with_p_values: bool
    ) -> ConformalResult:
        calibration, alpha = self.layer.calibration_scores, procedure.alpha
        splits = zip(calibration, seen.scores.T, strict=True)
        each = (e_values(own, scores, self.alpha_bh or alpha / 10) for own, scores in splits)
        mean = sum(each, torch.zeros((), device=seen.scores.device)) / len(calibration)
        selected, (m, _), n = e_bh(mean, alpha), seen.scores.shape, calibration.shape[-1]
        if not selected.any():
            extreme = at_resolution_floor(self.layer._state, seen.scores.T, None).all(0)
            if n_extreme := int(extreme.sum()):
                self.layer._warn_of_floor(n_extreme, 1 / (n + 1), m, with_slack(alpha))
        return ConformalResult(
            scores=self.ensemble.combine(seen.scores),
            e_values=mean,
            selected=selected,
            alpha=alpha,
            calibration_scores=calibration,
        )
