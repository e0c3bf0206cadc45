"""Several named scores of one module. They are calibrated as one detector with a row for each."""

from collections.abc import Sequence
from typing import cast

from torch import Tensor

from .._base.checks import check_scores
from .._data.samples import Samples
from .._run.scoring import QUIET, Observer, score_all
from ..adapters._hooked import NamedScoresScorer
from ..adapters._independence import Probe
from ..adapters._side_by_side import naming_candidate
from ..detector import BestOf, BestOfResult, ConformalDetector
from ..detector._best_of import Contest, choose
from ..detector._candidates import Fitted, as_detector
from ..detector._fit import Fit
from ..detector._state import FittedState
from ..layer._batch import read_batch
from ..resampling._calibration import examined


def calibrate_each(
    scorer: NamedScoresScorer, samples: Samples, observers: Sequence[Observer]
) -> tuple[NamedScoresScorer, Tensor]:
    """As ``calibrate``. The scores have shape ``(n, K)``."""
    probe, each, found = Probe(), scorer.each(), []
    scores = score_all(scorer, samples, QUIET, [*observers, probe]).reshape(-1, len(each))
    for column, (name, own) in enumerate(each.items()):
        with naming_candidate(name):
            found.append(examined(own, scores[:, column], probe, samples, None, column))
    sources = tuple(sorted({source for own in found for source in own.sources or ()}))
    return scorer.with_learned(sources=sources, rounding=max(x.rounding for x in found)), scores


def has_named_scores(detector: ConformalDetector) -> bool:
    return isinstance(detector.state_.fit.scorer, NamedScoresScorer)


def _states(joint: FittedState) -> dict[str, FittedState]:
    fit, states = joint.fit, {}
    each = cast(NamedScoresScorer, fit.scorer).each()
    for (name, scorer), scores in zip(each.items(), fit.layer.calibration_scores, strict=True):
        own = Fit.from_scores(fit.setup._replace(detector=scorer.setup), scorer, fit.schema, scores)
        states[name] = FittedState(own, joint.seeds, joint.guard)
    return states


def as_best_of(detector: ConformalDetector) -> BestOf:
    states, seeds = _states(detector.state_), detector.state_.seeds
    candidates: dict[str, Fitted] = {name: as_detector(x, QUIET) for name, x in states.items()}
    best = BestOf(dict(candidates), seed=detector.seed, device=detector.device, progress=False)
    best.state_ = Contest(candidates, seeds, owns_models=False)
    return best


def choose_among(joint: FittedState, scores: Tensor, alpha: float) -> BestOfResult[Tensor]:
    """``scores`` has shape ``(m, K)``."""
    states, batches, has_warned = _states(joint), {}, False
    for (name, state), own in zip(states.items(), scores.T, strict=True):
        with naming_candidate(name):
            own = state.with_ties(check_scores(own.contiguous(), "the batch"))
        has_warned = has_warned or state.warn_if_unlike(own)
        batches[name] = read_batch(state.fit.layer.calibration, own)
    return choose(batches, alpha, joint.seeds)
