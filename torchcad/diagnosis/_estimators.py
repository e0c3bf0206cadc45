"""An estimator's diagnosis: that of its scores, and what it knows of the columns."""

import copy
from dataclasses import replace
from typing import cast

from torch import Tensor

from .._base.seeds import SeedSequence
from .._base.types import Groups
from .._base.wording import counted
from .._data.columns import Columns
from .._engine import BestOfResult, Frozen, State, decide, evaluate
from .._engine.columns import BatchColumns
from .._engine.deciding import moved_members
from .._engine.rows import CalibrationRows
from .._kernels.ranks import sorted_values
from .._kernels.surplus import leap_chance
from .._run.batching import RunOptions
from ..layer._batch import Procedure
from ..layer._standing import TAIL_SIZE
from ..series._history import History
from ._batch import case_of, of_empty_batch, unpaired
from ._checks import run_checks
from ._comparison import Case
from ._empty import price_of_choosing
from ._report import Diagnosis, Finding

_MOST_INCIDENTS = 5  # more would be taken for the usual tail
_LEVEL = 0.05  # under a power law; lighter tails pass far more seldom


def diagnose(
    state: State,
    x: object,
    procedure: Procedure,
    options: RunOptions,
    groups: Groups | None,
    subjects: Groups | None,
) -> Diagnosis:
    state.runner.refuse("diagnose")
    state.first.check_procedure(procedure)
    # The next call draws what it would have drawn without this one.
    state = copy.copy(state)
    state.seeds = SeedSequence(state.seeds.root, state.seeds.used)
    # One subject's rows resemble each other, so a test of their columns would see false shifts.
    seen = BatchColumns()
    observers = [] if state.first.by_subject else [seen]
    found = evaluate(
        state, x, options, groups=groups, subjects=subjects, observers=observers, purpose="diagnose"
    )
    if found.seeds.root is None:  # so that the global generator does not move either
        found = found._replace(seeds=SeedSequence(0))
    result = decide(state, found, procedure, with_p_values=False, warns=False)
    name = result.chosen if isinstance(result, BestOfResult) else None
    member, batch = state.members[name], found.batches[name]
    if not len(result.selected):
        return of_empty_batch(batch, procedure)

    batch = batch.first_row() if batch.scores.dim() > 1 else batch
    case = case_of(batch, procedure, result.selected, state.owner, len(state.members))
    if not state.draws_by_batch:
        case = _of_a_detector(case, state.frozen)
    summary = None if member.columns is None else member.columns.summary
    schema = member.schema
    diagnosis = run_checks(case, Columns(summary, seen.sample, schema.columns, schema.labels))
    if isinstance(result, BestOfResult):
        diagnosis = _of_a_contest(diagnosis, result)
    if procedure.max_share is not None and moved_members(
        {name: batch.without_draws()}, procedure.max_share
    ):
        moved = f"The batch has moved by more than max_share={procedure.max_share:g} allows."
        diagnosis = replace(diagnosis, summary=f"{moved} {diagnosis.summary}")
    return diagnosis


def _of_a_detector(case: Case, member: Frozen) -> Case:
    is_plain = not (member.by_subject or member.has_e_values) and member.embedded is None
    if member.is_in_sequence and is_plain:
        case = replace(case, is_in_time_order=True, incident=_incident_in(member))
    return case if member.scorer.folds is None else unpaired(case, member.scorer.folds)


def _of_a_contest(diagnosis: Diagnosis, result: BestOfResult[Tensor]) -> Diagnosis:
    name, n_alone = result.chosen, result.counts[result.chosen]
    lead = f"This is what the candidate {name!r} shows, which has the most evidence."
    if n_alone and not diagnosis.n_selected:
        lead = f"Note that {price_of_choosing(name, n_alone, len(result.counts))}"
    if result.set_aside:
        lead = f"Set aside by max_share: {', '.join(map(repr, result.set_aside))}. {lead}"
    return replace(diagnosis, summary=f"{lead} {diagnosis.summary}")


def _incident_in(member: Frozen) -> Finding | None:
    """The highest events of the calibration, if they leap far beyond the next ones."""
    history = History(member, "diagnose")
    stretches, gap = history.stretches(), history.default_gap()
    thresholds = sorted_values(stretches.scores)
    enough = (stretches.event_counts(thresholds, gap) > TAIL_SIZE + _MOST_INCIDENTS).nonzero()
    if not len(enough):
        return None
    start, stop, peak = stretches.locate(stretches.scores > thresholds[int(enough[-1])], gap)
    falling, order = stretches.scores[peak].sort(descending=True)
    heights, median = falling.tolist(), float(thresholds[len(thresholds) // 2])
    for count in range(_MOST_INCIDENTS, 0, -1):
        rest = heights[count : count + TAIL_SIZE + 1]
        if leap_chance(rest, median, heights[count - 1 : count], 1) <= _LEVEL / _MOST_INCIDENTS:
            break
    else:
        return None
    top, n_rows = int(order[0]), int((stretches.scores > rest[0]).sum())
    ends = history.order[[int(start[top]), int(stop[top]) - 1]]
    first, last = cast(CalibrationRows, member.rows).keeping(ends).listed_names()
    is_numbered = history.timeline.window and isinstance(
        cast(CalibrationRows, member.rows).names, Tensor
    )
    where, unit = "", "windows" if is_numbered else "rows"
    if history.timeline.series is not None and history.timeline.names is not None:
        where = f" of series {history.timeline.names[history.timeline.series[int(peak[top])]]!r}"
    message = (
        f"The calibration has {counted(count, 'event')} far above all its others. The highest "
        f"spans the {unit} {first} to {last}{where}. An incident that is left in the history "
        f"raises the threshold of `detect_events`, and hides new ones. Inspect those {unit}, or "
        f"`suspects({n_rows})`. Pass only confirmed incidents to `drop_calibration_rows(rows)`."
    )
    return Finding("contamination", message, n_rows)
