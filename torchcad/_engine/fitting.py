"""From normal samples to members: split them, train on one part, and calibrate on the other."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import cast

from torch import Tensor

from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU
from .._base.seeds import SeedSequence, derive_seed
from .._base.types import Groups
from .._data.bad_cells import naming_bad_cells
from .._data.reading import read_samples
from .._data.samples import Rows
from .._mistakes.rows import TrainingData
from .._mistakes.running import with_running_columns
from .._run.batching import RunOptions
from .._run.progress import one_bar, progress_bar
from .._run.sharded import refuse_sharded
from ..adapters._scorer import TrainingTask
from ..adapters._side_by_side import naming_candidate
from ..resampling import Strategy
from ..resampling._strategies import keeps_order, trains_one_model
from .calibrating import CalibrationPass
from .examining import FEWEST_EXAMINED, examine_on_first_rows
from .frozen import Model
from .inputs import Inputs, Name, labelled, read_inputs
from .members import Candidate, Member, State
from .resampled import fit_resampled, held_out_rows, training_tasks
from .runners import Runner


def fit(
    candidates: Mapping[Name, Candidate],
    x: object,
    strategy: Strategy,
    options: RunOptions,
    seed: int | None,
    *,
    groups: Groups | None = None,
    subjects: Groups | None = None,
) -> State:
    """All candidates share the split. Only a single ``Model`` can be resampled."""
    seeds = SeedSequence(seed)
    for name, candidate in candidates.items():
        with naming_candidate(name):
            candidate.setup.check(grouped=groups is not None, by_subject=subjects is not None)
            refuse_sharded(candidate.modules(), "fit" if name is None else "BestOf")
    in_order = groups is not None or subjects is not None or not getattr(strategy, "shuffle", True)
    schemas = {name: own.schema for name, own in candidates.items()}
    readings = read_inputs(x, schemas, partial(read_samples, in_order=in_order))

    first, loading = next(iter(candidates.values())), seeds.optional_seed("loading")
    may_draw = readings[0].inputs.samples.runs_user_code or first.setup.weight_estimator is not None
    device = CPU if first.scorer is None else first.scorer.device
    with BorrowedGenerators(loading if may_draw else None, device, exclusive=False):
        each_form = [own.inputs.samples.indexed(in_order=in_order) for own in readings]
        for rows in each_form:
            rows.schema = with_running_columns(rows)
        inputs = labelled(each_form[0], groups, subjects)
        tasks, n_models = training_tasks(strategy, inputs, seeds)
        each_data = [TrainingData(rows) for rows in each_form]
        if subjects is None:
            each_data[0].warn_of_leaks(will_shuffle=not keeps_order(strategy))
        if not trains_one_model(strategy, n_models):
            member = fit_resampled(cast(Model, first), inputs, tasks, n_models, options, seeds)
            return State.of(member, seeds)

        members: dict[Name, Member] = {}
        (task,) = tasks
        task = task._replace(held_out=_each_once(cast(Tensor, task.held_out)))
        with one_bar(options.progress):
            for reading, data in zip(readings, each_data, strict=True):
                alike = {name: candidates[name] for name in reading.names}
                own = inputs._replace(samples=data.rows)
                with naming_bad_cells(data.rows):
                    trained = _trained(alike, data, task, options)
                    members |= _calibrated(trained, own, task, strategy, options, seeds)
    return State({name: members[name] for name in candidates}, seeds, owns_models=True)


def _trained(
    candidates: Mapping[Name, Candidate],
    data: TrainingData,
    task: TrainingTask,
    options: RunOptions,
) -> dict[Name, Candidate]:
    """Each remembers its training rows, so that a later calibration on those is noticed."""
    trained: dict[Name, Candidate] = {}
    shows_progress = None not in candidates and options.progress
    with progress_bar(shows_progress, "fitting", len(candidates), "candidates") as bar:
        for name, candidate in candidates.items():
            own = task if name is None else task._replace(seed=derive_seed(task.seed, name))
            with naming_candidate(name):
                candidate = candidate.trained(data.rows, own, options, trained)
            trained[name] = replace(
                candidate, schema=data.remembered_in(candidate.schema, task.rows)
            )
            bar.update()
    return trained


def _calibrated(
    candidates: Mapping[Name, Candidate],
    inputs: Inputs,
    task: TrainingTask,
    strategy: Strategy,
    options: RunOptions,
    seeds: SeedSequence,
) -> dict[Name, Member]:
    rows, units = cast(Rows, inputs.samples), cast(Tensor, task.held_out)
    held_out, seed = inputs.part(units), seeds.optional_seed("calibration")
    if len(cast(Rows, held_out.samples)) < FEWEST_EXAMINED:
        scorers = {name: own.scorer for name, own in candidates.items() if own.scorer}
        examine_on_first_rows(scorers, rows, options, seed)
    found = CalibrationPass(candidates, held_out, Runner(), options, seed)
    members = found.members(held_out_rows(inputs, units, strategy))
    return {name: replace(member, owns_models=True) for name, member in members.items()}


def _each_once(units: Tensor) -> Tensor:
    """Ascending. A strategy of the user's own may give them in any order."""
    return units if (units.diff() > 0).all() else units.unique()
