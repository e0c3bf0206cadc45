"""The calibrations that a callback has made or restored, and which of them holds now."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch
from .._data.schema import Schema
from .._format.digest import with_checksums
from .._format.encoding import Decoder, Encoder
from .._run.guard import fingerprint
from ..adapters._canary import (
    Comparison,
    Subject,
    compare,
    signature_of,
    subject_of,
    without_real_samples,
)
from ..detector import ConformalDetector
from ..detector._setup import Setup, setup_of
from ..detector._state import FittedState
from ._calibrating import calibrate_on_all_ranks, hooked_of, recipe
from ._data import layout_of
from ._packages import Trainer

NO_DATA = (
    "pass ConformalCallback(calibration_data), or define calibration_dataloader() on the "
    "datamodule or the module. The validation data is never used: it has chosen the model, and "
    "often holds anomalies."
)
_MAX_KNOWN = 3


@dataclass(eq=False)
class Calibrated:
    """A calibrated detector, and what shows whether its score is still the one at hand."""

    detector: ConformalDetector
    signature: Record | None  # None in a pickle of release 0.1
    real: Batch = None  # a few calibration samples; never written to a checkpoint
    layout: str | None = None  # of the calibration batches
    needs_file: bool = False
    path: str | None = None

    @property
    def subject(self) -> Subject:
        state = self.detector.state_
        return subject_of(state.scorer.members[0], state.schema, self.real)

    @property
    def recipe(self) -> list[object]:
        return recipe(self.detector, self.detector.state_.guard.fingerprint)

    def has_own_weights(self) -> bool:
        return fingerprint([hooked_of(self.detector).module]) == self.recipe[0]

    def has_own_score(self) -> bool:
        return self.signature is None or compare(self.signature, self.subject).refusal is None

    def state_dict(self) -> Record:
        state, encode = self.detector.state_, Encoder({})
        summary = state.columns and state.columns.summary
        optional = {
            "members": [{"sources": state.scorer.members[0].sources}],
            "rows": state.rows and state.rows.to_record(),
            "columns": summary and summary._asdict(),
        }
        stored = {
            "optional": encode(optional),
            "layer": {name: value.cpu() for name, value in state.layer.state_dict().items()},
            "schema": {name: encode(value) for name, value in asdict(state.schema).items()},
            "recipe": self.recipe,
            "signature": self.signature and without_real_samples(self.signature),
            "layout": self.layout,
        }
        return with_checksums(stored)


class _Candidate(NamedTuple):
    recipe: object
    state: Callable[[], Record]
    known: Calibrated | None = None


def _decoded(value: object) -> Any:
    return Decoder({}, [], {}, trust=False)(value)


def _schema(state: Record) -> Schema:
    return Schema(**{name: _decoded(value) for name, value in state["schema"].items()})


def _fitted(state: Record, setup: Setup) -> FittedState:
    record: Record = {"members": [{}], "folds": None, "embedded": None, "draws": {}}
    record |= {"layer": state["layer"], "schema": asdict(_schema(state))}
    fitted = FittedState.from_record(record | (_decoded(state.get("optional")) or {}), setup)
    return replace(fitted, owns_models=False)


class Calibrations:
    """Hooks may change the score for a run and change it back, so a few earlier ones are kept."""

    def __init__(self, current: Calibrated | None = None) -> None:
        self.current = current
        self._known = [] if current is None else [current]

    def choose(
        self,
        trainer: Trainer,
        detector: ConformalDetector,
        restored: list[Record],
        data: Callable[[], object] | None,
        *,
        warns: bool,
    ) -> Calibrated:
        """The calibration for the uncalibrated ``detector``: a known, a stored or a new one."""
        wanted = recipe(detector, fingerprint([hooked_of(detector).module]))
        candidates = [_Candidate(x.recipe, x.state_dict, x) for x in self._known]
        candidates += [_Candidate(x.get("recipe"), partial(dict, x)) for x in restored]
        reason, fallback = None, None
        for candidate in candidates:
            found = _compared(candidate, detector) if candidate.recipe == wanted else None
            if _everywhere(trainer, found is not None and found.is_same):
                return self._adopt(_revived(candidate, detector, restored, is_same=True))
            fault = found and _fault(found)
            if _everywhere(trainer, found is not None and not fault):
                fallback = fallback or (candidate, found and found.doubt)
            reason = reason or fault
        if data is not None and (samples := data()) is not None:
            detector.state_, real = calibrate_on_all_ranks(setup_of(detector), trainer, samples)
            made = Calibrated(detector, None, real, layout_of(real), needs_file=True)
            made.signature = signature_of(made.subject)
            return self._adopt(made)
        if fallback is None:
            raise RuntimeError(
                "the module's weights, score, precision and hooks have no matching calibration"
                f"{f' ({reason})' if reason else ''}, and there is no calibration data to "
                f"recalibrate with: {NO_DATA}"
            )
        if warns and fallback[1]:
            warn(
                f"The module and score may not be the calibrated ones: {fallback[1]}. If they "
                "give other scores, the p-values are invalid: pass calibration data."
            )
        return self._adopt(_revived(fallback[0], detector, restored, is_same=False))

    def settle(self) -> None:
        """After a run's last hook: keep a calibration that holds for the module as it is left."""
        if (current := self.current) is None:
            return
        module = hooked_of(current.detector).module
        for known in (x for x in self._known if hooked_of(x.detector).module is module):
            if known.has_own_weights() and known.has_own_score():
                self.current = known
                return
        # A detector refuses other weights by itself, but would not notice another score.
        self.current = None if current.has_own_weights() else current

    def _adopt(self, chosen: Calibrated) -> Calibrated:
        others = [x for x in self._known if x is not chosen and x.signature is not chosen.signature]
        self.current, self._known = chosen, [chosen, *others][:_MAX_KNOWN]
        return chosen


def _everywhere(trainer: Trainer, decision: bool) -> bool:
    return bool(trainer.strategy.reduce_boolean_decision(decision, all=True))


def _fault(comparison: Comparison) -> str | None:
    """Code that has changed and cannot be tried counts as another score."""
    return comparison.refusal or (None if comparison.is_scored else comparison.doubt)


def _compared(candidate: _Candidate, detector: ConformalDetector) -> Comparison:
    if (known := candidate.known) is not None:
        signature, schema, real = known.signature, known.detector.state_.schema, known.real
    else:
        state = candidate.state()
        signature, schema, real = state.get("signature"), _schema(state), None
    if signature is None:  # release 0.1 stored only the score's name, which the recipe holds
        return Comparison(is_scored=False)
    return compare(signature, subject_of(setup_of(detector).scorer(trained=True), schema, real))


def _revived(
    candidate: _Candidate, detector: ConformalDetector, restored: list[Record], *, is_same: bool
) -> Calibrated:
    """The candidate's calibration, around the module of ``detector``."""
    known = candidate.known
    if known and is_same and hooked_of(known.detector).module is hooked_of(detector).module:
        revived = known
    else:
        state = candidate.state()
        detector.state_ = _fitted(state, setup_of(detector))
        revived = (
            replace(known, detector=detector)
            if known
            else Calibrated(detector, state.get("signature"), layout=state.get("layout"))
        )
    if revived.signature is None:
        # From here on a change shows, and must not be met with the same unsigned state again.
        revived.signature = signature_of(revived.subject)
        restored[:] = [x for x in restored if x.get("signature") or x["recipe"] != candidate.recipe]
    return revived
