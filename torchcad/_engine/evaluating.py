"""From a test batch to its scores under every member, paired with their calibrations."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Literal, NamedTuple, cast

from torch import Tensor

from .._base.checks import check_both_or_neither
from .._base.checksum import sum_of_rows
from .._base.seeds import SeedSequence, derive_seed
from .._base.types import Groups
from .._data.arrays import ArrayRows
from .._data.bad_cells import naming_bad_cells
from .._data.batches import Batch
from .._data.reading import read_samples
from .._data.samples import Samples, real_numbers_in
from .._data.schema import Schema
from .._mistakes.fitted import warn_if_fitted
from .._mistakes.inputs import ScaleCheck
from .._mistakes.running import RunningCheck, warn_of_running_columns
from .._mistakes.scores import LEAST_SIZE, evenly_spaced, warn_if_beyond, warn_of_subject_sizes
from .._run.batching import RunOptions
from .._run.progress import one_bar
from .._run.scoring import Observer
from ..adapters._ensemble import aggregate
from ..adapters._scorer import AnomalyScorer
from ..adapters._side_by_side import naming_candidate
from ..layer._batch import ScoredBatch
from .frozen import Frozen
from .inputs import Inputs, Name, Read, Reading, read_inputs
from .members import State
from .runners import Scores, checked, line_up
from .stacking import scores_for

_OTHER_SCALE = (
    "Look for other units or scaling, or for a row number or time among the columns. diagnose(x) "
    "shows which columns moved."
)
# A selection has its own rule for a batch that scores too high, and a diagnosis has findings.
Purpose = Literal["score", "flag", "select", "diagnose"]
read_in_order: Read = partial(read_samples, in_order=True)


class Evaluation(NamedTuple):
    batches: dict[Name, ScoredBatch]  # one score a unit
    inputs: Inputs
    seeds: SeedSequence  # for what is still to be drawn for this batch
    own_rows: Tensor | None = None  # this rank's, if the batches hold those of all ranks
    readings: Sequence[Reading] = ()
    is_rescaled: bool = False  # a warning has said so, which explains its scores

    def by_row(self, values: Tensor) -> Tensor:
        """From one value a unit to one for each of the caller's rows."""
        return _own(self.inputs.by_row(values), self.own_rows)

    def present(self, values: Tensor) -> object:
        """:meth:`by_row`, in the caller's kind of container."""
        return self.inputs.samples.present(self.by_row(values))


def evaluate(
    state: State,
    x: object,
    options: RunOptions,
    *,
    groups: Groups | None = None,
    subjects: Groups | None = None,
    read: Read = read_in_order,
    observers: Sequence[Observer] = (),
    purpose: Purpose = "score",
) -> Evaluation:
    """It warns if the batch cannot be compared with the calibration.

    Call it inside ``state.seeds.undone_on_error()``, together with whatever draws after it.
    """
    with state.runner.agreement():
        if groups is not None or subjects is not None:
            state.runner.refuse("groups" if groups is not None else "subjects")
        readings = read_inputs(x, state.schemas, read, groups, subjects)
        check_both_or_neither(state.first.by_subject, subjects is not None, "subjects")
        _check_weights(state, readings[0].inputs.samples)
    schema = readings[0].inputs.samples.schema
    scale, running, digest = ScaleCheck(schema), RunningCheck(schema), _Digest(state)
    observers = [*observers, scale, running, digest]
    batches: dict[Name, ScoredBatch] = {}
    with one_bar(options.progress) if state.is_contest else nullcontext():
        for reading in readings:
            own, own_rows = _score_reading(state, reading, options, observers)
            batches |= own
            observers = []  # a second reading holds the same samples
    batches = {name: batches[name] for name in state.members}
    found = Evaluation(batches, readings[0].inputs, digest.seeds(), own_rows, readings)
    with state.runner.agreement():  # a warning may be set to raise
        is_fitted = purpose != "score" and warn_if_fitted(readings[0].inputs.samples)
        if purpose == "diagnose" or is_fitted:
            return found
        if scale.warn():
            return found._replace(is_rescaled=True)
        if not _warn_if_running(state, readings[0].names, running):
            _warn_if_unlike(state, found, purpose)
    return found


def _score_reading(
    state: State, reading: Reading, options: RunOptions, observers: Sequence[Observer]
) -> tuple[dict[Name, ScoredBatch], Tensor | None]:
    """One pass, for the members that take the batch in one form. Also gives ``own_rows``."""
    (names, inputs), batches = reading, {}
    helpers = {name: state.members[name].helpers(name) for name in names}
    scorers: dict[Name, AnomalyScorer] = {}
    with ExitStack() as contexts:
        turns = {x: state.members[x].turn(inputs, state, options, contexts) for x in names}
        for own in helpers.values():
            scorers |= own
        scorers |= {name: turn.scorer for name, turn in turns.items() if turn.scorer}
        observers = [*observers, *(x for turn in turns.values() for x in turn.observers)]
        scores = _score(state, scorers, inputs.samples, options, observers)
    for name, turn in turns.items():
        with naming_bad_cells(inputs.samples), naming_candidate(name):
            batches[name] = turn.finish(scores_for(name, helpers[name], scores.by_name))
    return batches, scores.own_rows


def evaluate_scores(state: State, scores: Mapping[Name, Tensor]) -> Evaluation:
    """:func:`evaluate` for frozen members, if another loop has run their models."""
    inputs = Inputs(ArrayRows(next(iter(scores.values())), Schema()))
    batches, digest = {}, _Digest(state)
    for name, own in checked(dict(scores), "the batch").items():
        batches[name] = cast(Frozen, state.members[name]).batch(inputs, own)
        digest.observe(None, own)
    found = Evaluation(batches, inputs, digest.seeds())
    _warn_if_unlike(state, found, "select")
    return found


def score_rows(
    state: State,
    samples: Samples,
    options: RunOptions,
    observers: Sequence[Observer] = (),
    *,
    warns: bool = True,
) -> Tensor:
    """One score for each row from a detector's member, whatever groups and subjects it has."""
    member, scale = state.frozen, ScaleCheck(samples.schema)
    with state.runner.agreement():
        member.check_weights(samples.length)
    observers = [*observers, scale] if warns else observers
    scores = _score(state, {None: member.scorer}, samples, options, observers)
    with state.runner.agreement():
        scale.warn()
    return _own(member.with_ties(scores.by_name[None]), scores.own_rows)


def _check_weights(state: State, samples: Samples) -> None:
    for name, member in state.members.items():
        with naming_candidate(name):
            member.check_weights(samples.length)


def _score(
    state: State,
    scorers: Mapping[Name, AnomalyScorer],
    samples: Samples,
    options: RunOptions,
    observers: Sequence[Observer],
) -> Scores:
    scorer = line_up(scorers, state.seeds.root)
    needs_seed = scorer.may_draw or samples.runs_user_code
    seed = state.seeds.optional_seed("scoring") if needs_seed else None
    return state.runner.score(scorer, samples, options, observers, seed, "x")


def _own(values: Tensor, rows: Tensor | None) -> Tensor:
    return values if rows is None else values[rows.to(values.device)]


class _Digest:
    """An observer that tells batches apart, where a state's draws follow from the batch.

    It reads the samples where it can, since the last digits of scores vary between machines.
    """

    def __init__(self, state: State) -> None:
        self._seeds = state.seeds
        self._sums: list[Tensor] = []
        self._is_needed = state.draws_by_batch and state.seeds.root is not None

    def observe(self, batch: Batch, scores: Tensor) -> None:
        if self._is_needed:
            values = real_numbers_in(batch)
            self._sums.append(sum_of_rows(scores if values is None else values))

    def seeds(self) -> SeedSequence:
        if not self._is_needed or self._seeds.root is None:
            return self._seeds
        return SeedSequence(derive_seed(self._seeds.root, int(sum(self._sums))))


def _warn_if_running(state: State, names: list[Name], running: RunningCheck) -> bool:
    """True if it did. A model may well ignore such a column, as a pipeline that drops it does."""
    if not running.beyond:
        return False
    members = [state.members[name] for name in names]
    positions = [
        position
        for position, value in running.beyond.items()
        if any(member.reads_column(running.batch, position, value) for member in members)
    ]
    if positions:
        columns = members[0].schema.columns
        warn_of_running_columns([columns[x] if columns else x for x in positions])
    return bool(positions)


def _warn_if_unlike(state: State, found: Evaluation, purpose: Purpose) -> None:
    for name, batch in found.batches.items():
        if batch.weights is not None:  # they are there for a batch that differs
            return
        if batch.scores.dim() > 1:  # a row for each derandomized split
            how = state.members[name].setup.aggregation
            batch = ScoredBatch(batch.calibration, aggregate(batch.scores.T, how))
        if warn_of_other_scale(batch, above=purpose != "select"):
            return
    sizes, subjects = state.first.subject_sizes, found.inputs.subjects
    if sizes is not None and subjects is not None:
        warn_of_subject_sizes(sizes, subjects.sizes)


def warn_of_other_scale(batch: ScoredBatch, *, above: bool = True) -> bool:
    """True if it did. Without ``above``, only of a batch that scores below its calibration."""
    calibration, scores, above_own = batch.calibration, batch.scores, None
    if above and batch.codes is not None:
        some = ScoredBatch(calibration, evenly_spaced(scores), None, evenly_spaced(batch.codes))
        above_own = some.at_resolution_floor() & (some.floors() <= 1 / (LEAST_SIZE + 1))
    return warn_if_beyond(calibration.scores, scores, _OTHER_SCALE, above_own, above=above)
