"""The engine's state from what pickles of earlier releases hold.

Their state classes unpickle as plain namespaces; see ``_format/pickles.py``.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

from .._base.seeds import SeedSequence
from .._engine import Frozen, Setup, State
from .._engine.frozen import stored_sizes, with_origin
from ..adapters._ensemble import as_one_scorer

_FIELDS = ("setup", "scorer", "layer", "schema", "embedded", "owns_models", "rows", "columns")


class Contest(NamedTuple):
    """What a ``BestOf`` of release 0.3 held."""

    candidates: dict[str, Any]
    seeds: SeedSequence
    owns_models: bool

    def state(self) -> State:
        states = {name: own.state_ for name, own in self.candidates.items()}
        return State.contest(states, self.seeds, owns_models=self.owns_models)


def from_evidence(evidence: SimpleNamespace, setup: Setup, owns_models: bool) -> State:
    """Release 0.1."""
    ensemble = evidence.ensemble
    member = Frozen.of(
        as_one_scorer(ensemble.members, ensemble.aggregation, ensemble.folds),
        with_origin(evidence.layer, setup),
        vars(evidence).get("embedded"),
        setup=setup,
        schema=evidence.schema,
        owns_models=owns_models,
    )
    member.guard.fingerprint = ensemble.fingerprint
    return State.of(member, evidence.streams)


def from_fitted_state(state: SimpleNamespace) -> State:
    """Release 0.3 had a ``fit`` in it, and release 0.2 the fields of that."""
    fit = vars(vars(state).get("fit", state))
    member = Frozen(
        **{name: fit.get(name) for name in _FIELDS},
        subject_sizes=stored_sizes(fit.get("subject_sizes"), fit["layer"]),
        guard=state.guard,
        reweighting=vars(state).get("reweighting"),
    )
    return State.of(member, state.seeds)
