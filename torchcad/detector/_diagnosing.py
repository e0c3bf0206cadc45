"""A detector's diagnosis: that of its scores, and what it knows of the columns."""

import copy
from typing import cast

from torch import Tensor

from .._base.seeds import SeedSequence
from .._kernels.ranks import sorted_values
from .._kernels.surplus import leap_chance
from .._run.batching import RunOptions
from ..diagnosis import Diagnosis, Finding
from ..diagnosis._columns import Columns
from ..diagnosis._evidence import TAIL_SIZE
from ..diagnosis._report import counted
from ..functional import e_bh
from ..layer._batch import Procedure
from ..layer._diagnosis import diagnose_batch, diagnose_splits
from ..resampling import DerandomizedSplits
from ._columns import BatchColumns
from ._fit import Fit
from ._history import History
from ._setup import Inputs
from ._state import FittedState
from ._suspects import CalibrationRows

_MOST_INCIDENTS = 5  # more would be taken for the usual tail
_LEVEL = 0.05  # under a power law; lighter tails pass far more seldom


def diagnose(
    state: FittedState, inputs: Inputs, procedure: Procedure, options: RunOptions
) -> Diagnosis:
    state.check_procedure(procedure)
    fit, seen = state.fit, BatchColumns(inputs.samples.length)
    # One subject's rows resemble each other, so a test of their columns would see false shifts.
    observers = [] if fit.by_subject else [seen]
    columns = Columns(fit.columns.summary if fit.columns else None, seen.sample, fit.schema.columns)
    # The next call draws what it would have drawn without this one.
    twin = copy.copy(state)
    twin.seeds = SeedSequence(state.seeds.root, state.seeds.used)
    if not isinstance(fit.setup.strategy, DerandomizedSplits):
        batch = twin.scored(inputs, options, observers)
        is_ordered = fit.is_in_sequence and not fit.by_subject and fit.embedded is None
        of_series = {"is_in_time_order": True, "incident": _incident_in(fit)} if is_ordered else {}
        return diagnose_batch(batch, procedure, columns, fit.scorer.folds, fit.owner, **of_series)
    scores = twin.member_scores(inputs, options, observers)
    selected = e_bh(twin.mean_e_values(scores, procedure), procedure.alpha)
    return diagnose_splits(fit.layer.calibration, scores, procedure.alpha, selected, columns)


def _incident_in(fit: Fit) -> Finding | None:
    """The highest events of the calibration, if they leap far beyond the next ones."""
    history = History(fit, "diagnose")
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
    first, last = cast(CalibrationRows, fit.rows).keeping(ends).listed_names()
    is_numbered = history.timeline.window and isinstance(
        cast(CalibrationRows, fit.rows).names, Tensor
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
