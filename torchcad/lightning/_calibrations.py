"""The calibrations that a callback has made or restored, and which of them holds now."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._base.seeds import SeedSequence
from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch
from .._data.schema import Schema
from .._format.digest import with_checksums
from .._format.encoding import Decoder, Encoder
from .._run.guard import fingerprint
from .._run.sharded import is_sharded
from ..adapters._signature import Verdict, compare, signature_of
from ..detector import ConformalDetector
from ..detector._fit import Fit
from ..detector._setup import setup_of
from ..detector._sharded import ShardedState
from ..detector._state import FittedState
from ._calibrating import calibrate_on_all_ranks, hooked_of, recipe
from ._data import layout_of
from ._packages import Trainer
from ._sharded import common_verdict, running

NO_DATA = (
    "pass ConformalCallback(calibration_data), or define calibration_dataloader() on the "
    "datamodule or the module. The validation data is never used: it has chosen the model, and "
    "often holds anomalies."
)
_MAX_KNOWN = 3  # the module's own score, and those of a test and of a prediction run


@dataclass(eq=False)
class Calibrated:
    """A calibrated detector, and what shows whether its score is still the one at hand."""

    detector: ConformalDetector
    signature: Record | None  # of made-up samples; None if release 0.1 made it
    real: Batch = None  # a few calibration samples; never written to a checkpoint
    layout: str | None = None  # of the calibration batches
    needs_file: bool = False
    path: str | None = None
    real_signature: Record | None = None

    @classmethod
    def signed(cls, detector: ConformalDetector, real: Batch) -> Calibrated:
        scorer, schema = detector.state_.fit.scorer, detector.state_.fit.schema
        with running(scorer) as runner:
            signature = signature_of(runner, schema)
            made = cls(detector, signature, real, layout_of(real), needs_file=True)
            made.real_signature = None if real is None else signature_of(runner, schema, real)
        return made

    @classmethod
    def restored(cls, stored: Record, detector: ConformalDetector) -> Calibrated:
        """Gives the uncalibrated ``detector`` the calibration of a ``state_dict``."""
        record: Record = {"members": [{}], "folds": None, "embedded": None}
        record |= {"layer": stored["layer"], "schema": _schema(stored).to_record()}
        record |= _decoded(stored.get("optional")) or {}
        fit = Fit.from_record(record, setup_of(detector), owns_models=False)
        kind = ShardedState if is_sharded(fit.scorer.modules()) else FittedState
        detector.state_ = kind(fit, SeedSequence(detector.seed))
        signature = stored.get("signature")
        if signature is None:  # from here on a change shows
            with running(fit.scorer) as runner:
                signature = signature_of(runner, fit.schema)
        return cls(detector, signature, layout=stored.get("layout"))

    @property
    def recipe(self) -> list[object]:
        return recipe(self.detector, self.detector.state_.guard.fingerprint)

    def has_own_weights(self) -> bool:
        return fingerprint([hooked_of(self.detector).module]) == self.recipe[0]

    def verdict(self, other: ConformalDetector | None = None) -> Verdict:
        """On the score of ``other``; by default, on its own as that is now."""
        fit = self.detector.state_.fit
        scorer = fit.scorer if other is None else setup_of(other).scorer(trained=True)
        with running(scorer) as runner:
            if self.real_signature:
                verdict = compare(self.real_signature, runner, fit.schema, self.real)
            else:
                verdict = compare(self.signature, runner, fit.schema)
        return common_verdict(verdict, scorer.modules())

    def state_dict(self) -> Record:
        record, encode = self.detector.state_.fit.to_record(), Encoder({})
        member = {name: record["members"][0][name] for name in ("sources", "rounding")}
        optional = {"members": [member], "rows": record["rows"], "columns": record["columns"]}
        stored = {
            "optional": encode(optional),
            "layer": {name: value.cpu() for name, value in record["layer"].items()},
            "schema": {name: encode(value) for name, value in record["schema"].items()},
            "recipe": self.recipe,
            "signature": self.signature,
            "layout": self.layout,
        }
        return with_checksums(stored)


def _decoded(value: object) -> Any:
    return Decoder({}, [], {}, trust=False)(value)


def _schema(stored: Record) -> Schema:
    return Schema.from_record({name: _decoded(value) for name, value in stored["schema"].items()})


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
        module, scorer = hooked_of(detector).module, setup_of(detector).scorer(trained=True)
        wanted = recipe(detector, fingerprint([module]))
        reason, doubtful, error = None, None, None
        candidates: list[Calibrated | Record] = [*self._known, *restored]
        for candidate in candidates:
            verdict = None
            if isinstance(candidate, Calibrated) and candidate.recipe == wanted:
                verdict = candidate.verdict(detector)
            elif isinstance(candidate, dict) and candidate.get("recipe") == wanted:
                with running(scorer) as runner:
                    verdict = compare(candidate.get("signature"), runner, _schema(candidate))
            if not _everywhere(trainer, verdict is not None and not verdict.difference):
                reason = reason or (verdict and verdict.difference)
                continue
            assert verdict is not None
            if _everywhere(trainer, _is_trusted(candidate, verdict)):
                return self._adopt(candidate, detector, restored)
            if doubtful is None:
                doubtful, error = candidate, verdict.error
        if data is not None and (samples := data()) is not None:
            detector.state_, real = calibrate_on_all_ranks(setup_of(detector), trainer, samples)
            return self._adopt(Calibrated.signed(detector, real), detector, restored)
        if doubtful is None:
            raise RuntimeError(
                "the module's weights, score, precision and hooks have no matching calibration"
                f"{f' ({reason})' if reason else ''}, and there is no calibration data to "
                f"recalibrate with: {NO_DATA}"
            )
        if warns and error:
            warn(
                "The module and score may not be the calibrated ones: they raise an error on "
                f"samples that those scored ({error}). If they give other scores, the p-values "
                "are invalid: pass calibration data."
            )
        return self._adopt(doubtful, detector, restored)

    def settle(self) -> None:
        """After a run's last hook: keep a calibration that holds for the module as it is left."""
        if (current := self.current) is None:
            return
        module = hooked_of(current.detector).module
        for known in (x for x in self._known if hooked_of(x.detector).module is module):
            if known.has_own_weights() and not known.verdict().difference:
                self.current = known
                return
        # A detector refuses other weights by itself, but would not notice another score.
        self.current = None if current.has_own_weights() else current

    def _adopt(
        self, candidate: Calibrated | Record, detector: ConformalDetector, restored: list[Record]
    ) -> Calibrated:
        """Make it the current one, around the module of ``detector``."""
        if not isinstance(candidate, Calibrated):
            chosen = Calibrated.restored(candidate, detector)
            if candidate.get("signature") is None:  # it would also pass for any later score
                restored[:] = [stored for stored in restored if stored.get("signature") is not None]
        elif candidate.signature is not None and _share_code(candidate.detector, detector):
            chosen = candidate
        else:
            signature = Calibrated.restored(candidate.state_dict(), detector).signature
            chosen = replace(candidate, detector=detector, signature=signature)
        others = [known for known in self._known if known is not candidate]
        self.current, self._known = chosen, [chosen, *others][:_MAX_KNOWN]
        return chosen


def _share_code(first: ConformalDetector, second: ConformalDetector) -> bool:
    one, other = hooked_of(first), hooked_of(second)
    if isinstance(first.state_, ShardedState) != is_sharded([other.module]):
        return False
    return one.module is other.module and one.score == other.score


def _is_trusted(candidate: Calibrated | Record, verdict: Verdict) -> bool:
    """A stored calibration whose score cannot be tried serves only if there is no data."""
    if isinstance(candidate, Calibrated):
        return verdict.error is None
    return verdict.was_tried or candidate.get("signature") is None


def _everywhere(trainer: Trainer, decision: bool) -> bool:
    return bool(trainer.strategy.reduce_boolean_decision(decision, all=True))
