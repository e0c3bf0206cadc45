"""The calibrations that a callback has made or restored, and which of them holds now."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

from .._base.types import Record
from .._base.warnings import warn
from .._data.batches import Batch
from .._data.schema import Schema
from .._engine import Frozen, Name, Setup, State, setup_of
from .._format.digest import with_checksums
from .._run.guard import fingerprint
from .._run.sharded import is_sharded
from ..adapters._scorer import ModelScorer
from ..adapters._signature import Verdict, compare, signature_of
from ..detector import BestOf, ConformalDetector
from ..detector._best_of import as_estimator
from ._calibrating import calibrate_on_all_ranks, hooked_of, recipe, setups_by_name
from ._data import layout_of
from ._packages import Trainer
from ._sharded import common_verdict, running
from ._stored import one_member_a_score, restored_state, stored_schema, stored_state

NO_DATA = (
    "pass ConformalCallback(calibration_data), or define calibration_dataloader() on the "
    "datamodule or the module. The validation data is never used: it has chosen the model, and "
    "often holds anomalies."
)
_MAX_KNOWN = 3  # the module's own score, and those of a test and of a prediction run


@dataclass(eq=False)
class Calibrated:
    """A calibrated estimator, and what shows whether its score is still the one at hand."""

    setup: Setup
    detector: ConformalDetector | BestOf
    signature: Record | None  # of made-up samples; None if release 0.1 made it
    real: Batch = None  # a few calibration samples; never written to a checkpoint
    layout: str | None = None  # of the calibration batches
    needs_file: bool = False
    path: str | None = None
    real_signature: Record | None = None

    @classmethod
    def signed(cls, setup: Setup, state: State, real: Batch) -> Calibrated:
        made = cls(setup, as_estimator(state, setup), None, real, layout_of(real), needs_file=True)
        schema = state.first.schema
        with running(made.scorers) as scorer:
            made.signature = signature_of(scorer, schema)
            made.real_signature = None if real is None else signature_of(scorer, schema, real)
        return made

    @classmethod
    def restored(cls, stored: Record, setup: Setup) -> Calibrated:
        state = restored_state(stored, setup)
        made = cls(setup, as_estimator(state, setup), stored.get("signature"))
        made.layout = stored.get("layout")
        if made.signature is None:  # from here on a change shows
            with running(made.scorers) as scorer:
                made.signature = signature_of(scorer, state.first.schema)
        return made

    def __setstate__(self, attributes: Record) -> None:
        if "setup" not in attributes:  # up to release 0.3
            setup, state = setup_of(attributes["detector"]), attributes["detector"].state_
            attributes["setup"] = setup
            if (split := one_member_a_score(state, setup)) is not state:
                attributes["detector"] = as_estimator(split, setup)
        vars(self).update(attributes)

    @property
    def state(self) -> State:
        return self.detector.state_

    @property
    def scorers(self) -> dict[Name, ModelScorer]:
        return {name: member.scorers()[0] for name, member in self.state.members.items()}

    @property
    def size(self) -> int:
        return cast(Frozen, self.state.first).layer.calibration.size

    @property
    def fingerprint(self) -> int:
        return cast(Frozen, self.state.first).guard.fingerprint

    @property
    def recipe(self) -> list[object]:
        return recipe(self.setup, self.fingerprint)

    def has_own_weights(self) -> bool:
        return fingerprint([hooked_of(self.setup).module]) == self.fingerprint

    def verdict(self, other: Setup | None = None) -> Verdict:
        """On the score of ``other``; by default, on its own as that is now."""
        schema = self.state.first.schema
        with running(self.scorers if other is None else _scorers_of(other)) as scorer:
            if self.real_signature:
                verdict = compare(self.real_signature, scorer, schema, self.real)
            else:
                verdict = compare(self.signature, scorer, schema)
        return common_verdict(verdict, hooked_of(other or self.setup).module)

    def state_dict(self) -> Record:
        known = {"recipe": self.recipe, "signature": self.signature, "layout": self.layout}
        return with_checksums(stored_state(self.state) | known)


def _scorers_of(setup: Setup) -> dict[Name, ModelScorer]:
    return {name: own.scorer(trained=True) for name, own in setups_by_name(setup).items()}


class Calibrations:
    """Hooks may change the score for a run and change it back, so a few earlier ones are kept."""

    def __init__(self, current: Calibrated | None = None) -> None:
        self.current = current
        self._known = [] if current is None else [current]

    def choose(
        self,
        trainer: Trainer,
        setup: Setup,
        restored: list[Record],
        data: Callable[[], object] | None,
        *,
        warns: bool,
    ) -> Calibrated:
        """The calibration for ``setup``: a known, a stored or a new one."""
        wanted = recipe(setup, fingerprint([hooked_of(setup).module]))
        reason, doubtful, error = None, None, None
        candidates: list[Calibrated | Record] = [*self._known, *restored]
        for candidate in candidates:
            verdict = None
            if isinstance(candidate, Calibrated) and candidate.recipe == wanted:
                verdict = candidate.verdict(setup)
            elif isinstance(candidate, dict) and candidate.get("recipe") == wanted:
                schema = Schema.from_record(stored_schema(candidate))
                with running(_scorers_of(setup)) as scorer:
                    verdict = compare(candidate.get("signature"), scorer, schema)
            if not _everywhere(trainer, verdict is not None and not verdict.difference):
                reason = reason or (verdict and verdict.difference)
                continue
            assert verdict is not None
            if _everywhere(trainer, _is_trusted(candidate, verdict)):
                return self._adopt(candidate, setup, restored)
            if doubtful is None:
                doubtful, error = candidate, verdict.error
        if data is not None and (samples := data()) is not None:
            state, real = calibrate_on_all_ranks(setup, trainer, samples)
            return self._adopt(Calibrated.signed(setup, state, real), setup, restored)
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
        return self._adopt(doubtful, setup, restored)

    def settle(self) -> None:
        """After a run's last hook: keep a calibration that holds for the module as it is left."""
        if (current := self.current) is None:
            return
        module = hooked_of(current.setup).module
        for known in (x for x in self._known if hooked_of(x.setup).module is module):
            if known.has_own_weights() and not known.verdict().difference:
                self.current = known
                return
        # A detector refuses other weights by itself, but would not notice another score.
        self.current = None if current.has_own_weights() else current

    def _adopt(
        self, candidate: Calibrated | Record, setup: Setup, restored: list[Record]
    ) -> Calibrated:
        """Make it the current one, around the module of ``setup``."""
        if not isinstance(candidate, Calibrated):
            chosen = Calibrated.restored(candidate, setup)
            if candidate.get("signature") is None:  # it would also pass for any later score
                restored[:] = [stored for stored in restored if stored.get("signature") is not None]
        elif candidate.signature is not None and _share_code(candidate, setup):
            chosen = candidate
        else:
            twin = Calibrated.restored(candidate.state_dict(), setup)
            chosen = replace(
                candidate, setup=setup, detector=twin.detector, signature=twin.signature
            )
        others = [known for known in self._known if known is not candidate]
        self.current, self._known = chosen, [chosen, *others][:_MAX_KNOWN]
        return chosen


def _share_code(known: Calibrated, setup: Setup) -> bool:
    one, other = hooked_of(known.setup), hooked_of(setup)
    was_sharded = not known.state.runner.is_alone
    if was_sharded != is_sharded([other.module]):
        return False
    return one.module is other.module and one.score == other.score


def _is_trusted(candidate: Calibrated | Record, verdict: Verdict) -> bool:
    """A stored calibration whose score cannot be tried serves only if there is no data."""
    if isinstance(candidate, Calibrated):
        return verdict.error is None
    return verdict.was_tried or candidate.get("signature") is None


def _everywhere(trainer: Trainer, decision: bool) -> bool:
    return bool(trainer.strategy.reduce_boolean_decision(decision, all=True))
