"""All that a fit produced, and the way from test samples to decisions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from types import SimpleNamespace

from torch import Tensor

from .._base.checks import check_both_or_neither, check_choice, check_scores
from .._base.numerics import to_device
from .._base.seeds import SeedSequence
from .._base.types import Groups, Record
from .._data.batches import Batch
from .._data.samples import Samples
from .._data.schema import Schema
from .._kernels.moments import effective_sample_size
from .._kernels.ties import repeated_scores, snap_to
from .._run.batching import RunOptions
from .._run.guard import WeightGuard
from .._run.randomness import seeded_globals
from ..adapters._ensemble import Ensemble, aggregate, as_one_scorer
from ..adapters._scorer import Scorer
from ..layer import ConformalLayer
from ..layer._batch import Procedure, ScoredBatch, read_batch
from ..resampling import CrossValidation, DerandomizedSplits, JackknifeBootstrap
from ..resampling._calibration import HeldOutScores
from ..scoring import is_randomized
from ._e_values import select_by_e_values
from ._result import ConformalResult
from ._reweighting import Reweighting
from ._setup import Setup

_CHANGED = (
    "the model's weights have changed since calibration, so its scores no longer match the "
    "calibration scores. Recalibrate with calibrate(x) on held-out data."
)


@dataclass(frozen=True, eq=False)
class FittedState:
    """One immutable value, which a detector swaps in whole."""

    setup: Setup
    scorer: Scorer
    layer: ConformalLayer  # with DerandomizedSplits, one row of calibration scores for each split
    schema: Schema
    seeds: SeedSequence
    embedded: Tensor | None = None  # for the weight estimator, in the order of the sorted scores
    owns_models: bool = False  # the detector trained or loaded them, so they are not the caller's

    guard: WeightGuard = field(init=False)
    reweighting: Reweighting | None = field(init=False, default=None)
    repeated: Tensor | None = field(init=False, default=None)  # scores that rounding must not move

    def __post_init__(self) -> None:
        self.schema.is_frozen = True
        derived, modules, estimator = vars(self), self.scorer.modules(), self.setup.weight_estimator
        derived["guard"] = WeightGuard(modules, _CHANGED)
        if estimator is not None and self.embedded is not None:
            derived["reweighting"] = Reweighting(estimator, self.embedded)
        if self.scorer.folds is None and modules and modules[0].state_dict():
            derived["repeated"] = repeated_scores(self.layer.calibration_scores)

    def to_record(self) -> Record:
        """What was learned, for an ``Encoder``. These keys are part of the saved format."""
        self.guard.check()
        return {
            "members": [member.learned() for member in self.scorer.members],
            "folds": self.scorer.folds,
            "layer": self.layer.state_dict(),
            "embedded": self.embedded,
            "schema": asdict(self.schema),
            "draws": self.seeds.used,
        }

    @classmethod
    def from_record(cls, record: Record, setup: Setup) -> FittedState:
        template = setup.scorer(trained=False)
        layer = ConformalLayer(setup.estimation).to(template.device)
        layer.load_state_dict(record["layer"])
        members = [template.with_learned(**learned) for learned in record["members"]]
        folds = None if record["folds"] is None else to_device(record["folds"], template.device)
        scorer = as_one_scorer(members, setup.aggregation, folds)
        schema, seeds = Schema(**record["schema"]), SeedSequence(setup.seed, record["draws"])
        return cls(
            setup, scorer, _with_origin(layer, setup), schema, seeds, record["embedded"], True
        )

    def exchangeable_layer(self, purpose: str) -> ConformalLayer:
        """The layer, if its scores and those of new normal samples are exchangeable."""
        if self.layer.calibration.origin == "resampled" or self.layer.calibration_scores.dim() > 1:
            self.setup.refuse_resampling(purpose)
        if self.reweighting is not None:
            raise ValueError(
                f"{purpose} has no guarantee with weights: it needs calibration and test samples "
                "from the same distribution. Use a detector without a weight_estimator."
            )
        self.guard.check()
        return self.layer

    def with_ties(self, scores: Tensor) -> Tensor:
        return scores if self.repeated is None else snap_to(self.repeated, scores)

    def scores(
        self,
        samples: Samples,
        options: RunOptions,
        also: Callable[[Batch], None] | None = None,
        scorer: Scorer | None = None,
    ) -> Tensor:
        self.guard.check()
        with seeded_globals(self.seeds.optional_seed("scoring"), self.scorer.device):
            scores = (scorer or self.scorer).score(samples, options, also)
        return self.with_ties(check_scores(scores, "x"))

    def p_values(self, samples: Samples, groups: Groups | None, options: RunOptions) -> Tensor:
        if isinstance(self.setup.strategy, DerandomizedSplits):
            raise ValueError(
                "DerandomizedSplits gives e-values, not p-values: use select(x), or "
                "detect(x).e_values"
            )
        return self._p_values(self._scored(samples, groups, options))

    def detect(
        self,
        samples: Samples,
        groups: Groups | None,
        procedure: Procedure,
        options: RunOptions,
        with_p_values: bool,
    ) -> ConformalResult[Tensor]:
        calibration, strategy = self.layer.calibration, self.setup.strategy
        weighted, grouped = self.reweighting is not None, calibration.groups is not None
        procedure.check(calibration.estimation, weighted=weighted, grouped=grouped)
        if not isinstance(strategy, DerandomizedSplits):
            return self.decide(self._scored(samples, groups, options), procedure, with_p_values)
        check_choice(procedure.method, "method, with DerandomizedSplits and its e-BH,", ("bh",))
        check_both_or_neither(False, groups is not None, "groups")
        members = self.scorer.members
        scores = self.scores(samples, options, scorer=Ensemble(members, None)).view(
            -1, len(members)
        )
        result = select_by_e_values(calibration, scores, procedure.alpha, strategy.alpha_bh)
        return replace(result, scores=aggregate(scores, self.setup.aggregation))

    def decide(
        self, batch: ScoredBatch, procedure: Procedure, with_p_values: bool = True
    ) -> ConformalResult[Tensor]:
        calibration, p_values = batch.calibration, None
        if with_p_values or is_randomized(calibration.estimation):
            p_values = self._p_values(batch)
        pruning, own = self.seeds.generator("pruning", batch.scores.device), calibration.weights
        return ConformalResult(
            scores=batch.scores,
            p_values=p_values,
            selected=batch.select(procedure, pruning, p_values),
            alpha=procedure.alpha,
            calibration_scores=calibration.scores,
            weights=batch.weights,
            calibration_weights=own,
            effective_sample_size=None if own is None else float(effective_sample_size(own)),
        )

    def _scored(self, samples: Samples, groups: Groups | None, options: RunOptions) -> ScoredBatch:
        calibration = self.layer.calibration
        check_both_or_neither(calibration.groups is not None, groups is not None, "groups")
        if self.reweighting is None:
            return read_batch(calibration, self.scores(samples, options), None, groups)
        score, device = partial(self.scores, samples, options), self.scorer.device
        return self.reweighting.weighted_batch(calibration, samples, score, device, self.seeds)

    def _p_values(self, batch: ScoredBatch) -> Tensor:
        is_random = is_randomized(batch.calibration.estimation)
        ties = self.seeds.generator("ties", batch.scores.device) if is_random else None
        return batch.p_values(ties)


def calibrated_state(
    setup: Setup,
    scorer: Scorer,
    held_out: HeldOutScores,
    schema: Schema,
    seeds: SeedSequence,
    owns_models: bool = False,
) -> FittedState:
    scores, embedded, origin, groups = held_out
    layer = ConformalLayer(setup.estimation)
    layer.calibrate(scores, groups=groups, generator=SeedSequence(setup.seed).generator("band"))
    layer.calibration = replace(layer.calibration, origin=origin)
    if embedded is not None:
        embedded = embedded[scores.argsort(stable=True).to(embedded.device)]
    return FittedState(setup, scorer, layer, schema, seeds, embedded, owns_models)


def _with_origin(layer: ConformalLayer, setup: Setup) -> ConformalLayer:
    """Release 0.1 stored no origin, so there the strategy tells."""
    if isinstance(setup.strategy, CrossValidation | JackknifeBootstrap):
        layer.calibration = replace(layer.calibration, origin="resampled")
    return layer


def migrate(released: SimpleNamespace, setup: Setup, owns_models: bool) -> FittedState:
    """From what a pickle of release 0.1 held in place of a ``FittedState``."""
    layer, ensemble, embedded = released.layer, released.ensemble, vars(released).get("embedded")
    scorer = as_one_scorer(ensemble.members, ensemble.aggregation, ensemble.folds)
    layer, schema, seeds = _with_origin(layer, setup), released.schema, released.streams
    state = FittedState(setup, scorer, layer, schema, seeds, embedded, owns_models)
    state.guard.fingerprint = ensemble.fingerprint
    return state
