"""A detector's diagnosis: that of its scores, and what it knows of the columns."""

import copy
from dataclasses import replace
from functools import partial

from .._base.seeds import SeedSequence
from .._run.batching import RunOptions
from ..diagnosis import Diagnosis
from ..diagnosis._columns import Columns, ColumnSample
from ..layer._batch import Procedure
from ..layer._diagnosis import diagnose_batch, diagnose_splits
from ..resampling import DerandomizedSplits
from ._columns import show_columns
from ._inputs import Inputs
from ._state import FittedState


def diagnose(
    state: FittedState, inputs: Inputs, procedure: Procedure, options: RunOptions
) -> Diagnosis:
    calibration, sample = state.layer.calibration, ColumnSample(inputs.samples.length)
    weighted, grouped = state.reweighting is not None, calibration.groups is not None
    procedure.check(calibration.estimation, weighted=weighted, grouped=grouped)
    # One subject's rows resemble each other, so a test of their columns would see false shifts.
    also = None if state.by_subject else partial(show_columns, sample)
    columns = Columns(
        state.columns.summary if state.columns else None, sample, state.schema.columns
    )
    inputs.samples.has_warned = True  # the findings say it better
    # The next call draws what it would have drawn without this one.
    twin = copy.copy(state)
    vars(twin)["seeds"] = SeedSequence(state.seeds.root, state.seeds.used)
    if not isinstance(state.setup.strategy, DerandomizedSplits):
        return diagnose_batch(
            twin.scored(inputs, options, also), procedure, columns, state.scorer.folds
        )
    scores = twin.member_scores(inputs, options, also)
    result = twin.decide_by_e_values(replace(calibration, warned={"floor"}), scores, procedure)
    return diagnose_splits(calibration, scores, procedure.alpha, result.selected, columns)
