"""A detector's diagnosis: that of its scores, and what it knows of the columns."""

import copy

from .._base.seeds import SeedSequence
from .._run.batching import RunOptions
from ..diagnosis import Diagnosis
from ..diagnosis._columns import Columns
from ..functional import e_bh
from ..layer._batch import Procedure
from ..layer._diagnosis import diagnose_batch, diagnose_splits
from ..resampling import DerandomizedSplits
from ._columns import BatchColumns
from ._setup import Inputs
from ._state import FittedState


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
        return diagnose_batch(batch, procedure, columns, fit.scorer.folds, fit.owner)
    scores = twin.member_scores(inputs, options, observers)
    selected = e_bh(twin.mean_e_values(scores, procedure), procedure.alpha)
    return diagnose_splits(fit.layer.calibration, scores, procedure.alpha, selected, columns)
