"""A calibration without its module, as the callback's ``state_dict`` holds it."""

from dataclasses import replace
from typing import Any, cast

from .._base.seeds import SeedSequence
from .._base.types import Record
from .._engine import Frozen, Member, Name, Setup, State
from .._format.encoding import Decoder, Encoder
from ._calibrating import setups_by_name

_OF_A_SCORE = ("sources", "rounding")


def stored_state(state: State) -> Record:
    """Named scores have a list of ``layers`` in place of one ``layer``."""
    records, encode = [member.to_record() for member in state.members.values()], Encoder({})
    learned = [{name: own["members"][0][name] for name in _OF_A_SCORE} for own in records]
    layers = [{name: value.cpu() for name, value in own["layer"].items()} for own in records]
    first = records[0]
    optional = {"members": learned, "rows": first["rows"], "columns": first["columns"]}
    schema = {name: encode(value) for name, value in first["schema"].items()}
    held = {"layers": layers} if state.is_contest else {"layer": layers[0]}
    return {"optional": encode(optional), "schema": schema} | held


def restored_state(stored: Record, setup: Setup) -> State:
    optional = _decoded(stored.get("optional")) or {"members": [{}]}
    shared = optional | {"folds": None, "embedded": None, "schema": stored_schema(stored)}
    layers = stored.get("layers") or [stored["layer"]]
    members: dict[Name, Member] = {}
    # Release 0.3 stored one layer for all named scores, so these lists may have one entry.
    parts = zip(setups_by_name(setup).items(), layers, optional["members"], strict=False)
    for (name, own), layer, learned in parts:
        record = shared | {"layer": layer, "members": [learned]}
        members[name] = Frozen.from_record(record, own, owns_models=False)
    state = State(members, SeedSequence(setup.seed), owns_models=False)
    return one_member_a_score(state, setup)


def one_member_a_score(state: State, setup: Setup) -> State:
    """Release 0.3 held named scores as one member, with a row of calibration scores for each."""
    joint = cast(Frozen, state.first)
    if joint.layer.calibration_scores.dim() == 1:
        return state
    learned = {name: joint.scorers()[0].learned()[name] for name in _OF_A_SCORE}
    members: dict[Name, Member] = {}
    rows = zip(setups_by_name(setup).items(), joint.layer.calibration_scores, strict=True)
    for (name, own), scores in rows:
        scorer = own.scorer(trained=True).with_learned(**learned)
        member = Frozen.from_scores(scorer, scores, setup=own, schema=joint.schema)
        members[name] = replace(member, guard=joint.guard)
    return State(members, state.seeds, owns_models=False)


def stored_schema(stored: Record) -> Record:
    return {name: _decoded(value) for name, value in stored["schema"].items()}


def _decoded(value: object) -> Any:
    return Decoder({}, [], {}, trust=False)(value)
