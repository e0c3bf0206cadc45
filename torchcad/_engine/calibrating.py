"""From trained candidates and held-out normal samples to members."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._base.numerics import CPU
from .._base.seeds import SeedSequence, derive_seed
from .._base.types import Groups
from .._data.batches import Batch
from .._data.loaders import reorders
from .._data.reading import read_calibration_samples
from .._data.samples import Samples
from .._data.schema import Schema, SchemaLearner, common_schema
from .._mistakes.inputs import ScaleCheck
from .._mistakes.rows import CalibrationData, warn_if_appended_again
from .._mistakes.running import with_running_columns
from .._run.batching import RunOptions
from .._run.scoring import Collector, Observer
from ..adapters._side_by_side import naming_candidate
from ..resampling import Split
from .columns import BatchColumns, CalibrationColumns
from .examining import score_and_examine
from .inputs import Inputs, Name, read_inputs
from .members import Candidate, Member, State
from .rows import CalibrationRows, calibration_rows
from .runners import Runner, Share
from .sharded import runner_for
from .stacking import scores_for


def calibrate(
    candidates: Mapping[Name, Candidate],
    x: object,
    options: RunOptions,
    seed: int | None,
    *,
    groups: Groups | None = None,
    subjects: Groups | None = None,
    before: State | None = None,
    share: Share | None = None,
    observers: Sequence[Observer] = (),
) -> State:
    """Calibrate on ``x`` alone. Later calls go on with the draws after those of ``before``."""
    runner = runner_for([own.scorer for own in candidates.values() if own.scorer], share)
    if None in candidates:
        only = candidates[None]
        setup = runner.common_setup(only.setup._replace(seed=seed), only.scorer)
        candidates, seed = {None: replace(only, setup=setup)}, setup.seed
    members = _members(
        candidates, x, groups, subjects, runner, options, SeedSequence(seed), observers
    )
    if not members:
        raise ValueError("calibration is empty: expected at least one sample of normal data")
    if before is None:
        return State(members, SeedSequence(seed), owns_models=False)
    return State(members, SeedSequence(seed, before.seeds.used), owns_models=before.owns_models)


def append(
    before: State,
    x: object,
    options: RunOptions,
    *,
    groups: Groups | None = None,
    subjects: Groups | None = None,
) -> State:
    """Add ``x`` to the calibration, with the models exactly as they were calibrated."""
    runner_for([x for own in before.members.values() for x in own.scorers()]).refuse("append=True")
    candidates = {}
    for name, member in before.members.items():
        with naming_candidate(name):
            member.check_weights()
            candidates[name] = member.candidate(unchanged=True)
    # A model that draws must not repeat the draws that the earlier samples got.
    root, size = before.seeds.root, len(before.first.marks())
    seeds = SeedSequence(None if root is None else derive_seed(root, "append", size))
    added = _members(candidates, x, groups, subjects, Runner(), options, seeds)
    if not added:
        return before
    members = {name: own.followed_by(added[name]) for name, own in before.members.items()}
    for name, own in before.members.items():
        if warn_if_appended_again(own.marks(), added[name].marks()):
            break
    return State(members, before.seeds, owns_models=before.owns_models)


def _members(
    candidates: Mapping[Name, Candidate],
    x: object,
    groups: Groups | None,
    subjects: Groups | None,
    runner: Runner,
    options: RunOptions,
    seeds: SeedSequence,
    observers: Sequence[Observer] = (),
) -> dict[Name, Member]:
    """With all checks for mistakes. There are none if ``x`` is empty."""

    def read(x: object, schema: Schema) -> Samples:
        in_order = groups is not None or subjects is not None
        return runner.own_share(read_calibration_samples(x, schema, in_order=in_order))

    with runner.agreement():
        _check_arguments(candidates, groups, subjects, runner)
        candidates = {name: own.ready_for(x) for name, own in candidates.items()}
        schemas = {name: own.schema for name, own in candidates.items()}
        readings = read_inputs(x, schemas, read, groups, subjects)
    is_in_sequence = not (isinstance(x, DataLoader) and reorders(x))
    members: dict[Name, Member] = {}
    has_warned = False
    for names, inputs in readings:
        alike, samples = {name: candidates[name] for name in names}, inputs.samples
        if runner.is_alone and not alike[names[0]].is_fitted:
            samples.schema = with_running_columns(samples)
        data, scale = CalibrationData(samples), ScaleCheck(samples.schema)
        seed = runner.calibration_seed(seeds)
        found = CalibrationPass(alike, inputs, runner, options, seed, [data, scale, *observers])
        if found.is_empty:
            return {}
        with runner.agreement():  # a warning may be set to raise
            has_warned = has_warned or _warn_of_mistakes(alike, inputs, data, scale)
        rows = None
        if samples.keeps_order and runner.is_alone:
            n_units = found.n_rows if inputs.subjects is None else inputs.subjects.count
            rows = calibration_rows(inputs, torch.arange(n_units, device=CPU), is_in_sequence)
        members |= found.members(rows)
    return {name: members[name] for name in candidates}


def _check_arguments(
    candidates: Mapping[Name, Candidate],
    groups: Groups | None,
    subjects: Groups | None,
    runner: Runner,
) -> None:
    for name, candidate in candidates.items():
        setup = candidate.setup
        unusual = {
            "BestOf": name,
            "groups": groups,
            "subjects": subjects,
            "a weight_estimator": setup.weight_estimator,
        }
        for purpose in (purpose for purpose, value in unusual.items() if value is not None):
            runner.refuse(purpose)
        setup.check(grouped=groups is not None, by_subject=subjects is not None)
        if not isinstance(setup.strategy, Split | None):
            setup.refuse_resampling("calibrate")


def _warn_of_mistakes(
    candidates: Mapping[Name, Candidate], inputs: Inputs, data: CalibrationData, scale: ScaleCheck
) -> bool:
    """True if there was one."""
    is_rescaled = scale.warn()
    if any(data.warn_if_trained_on(own.schema, name) for name, own in candidates.items()):
        return True
    return (inputs.subjects is None and data.warn_of_duplicates()) or is_rescaled


class CalibrationPass:
    """Runs one pass over calibration samples, for candidates that take them in one form."""

    def __init__(
        self,
        candidates: Mapping[Name, Candidate],
        inputs: Inputs,
        runner: Runner,
        options: RunOptions,
        seed: int | None,
        observers: Sequence[Observer] = (),
    ) -> None:
        samples, self.n_rows = inputs.samples, 0
        self._candidates, self._inputs = candidates, inputs
        learner = SchemaLearner(samples.schema, samples.has_fixed_shape)
        columns = BatchColumns(samples.schema.labels)
        scorers = {x: own for name, c in candidates.items() for x, own in c.helpers(name).items()}
        scorers |= {name: own.scorer for name, own in candidates.items() if own.scorer}
        with ExitStack() as contexts:
            self._kept = {
                name: Collector(keep, samples.length)
                for name, own in candidates.items()
                if (keep := contexts.enter_context(own.keeping())) is not None
            }
            observers = [*self._kept.values(), self, learner, columns, *observers]
            self._scorers, self._scores = score_and_examine(
                scorers, samples, runner, options, seed, observers
            )
        schemas = [x for x in runner.gathered(learner.schema() if self.n_rows else None) if x]
        self.is_empty = not schemas
        self._schema = common_schema(schemas or [samples.schema])
        self._columns = CalibrationColumns(columns.sample) if runner.is_alone else None

    def observe(self, batch: Batch, scores: Tensor) -> None:
        self.n_rows += len(scores)

    def members(self, rows: CalibrationRows | None) -> dict[Name, Member]:
        members, inputs = {}, self._inputs
        for name, candidate in self._candidates.items():
            schema = candidate.schema
            if not candidate.is_fitted:
                schema = replace(self._schema, untouched=schema.untouched).trained_as(schema)
            facts = {
                "setup": candidate.setup,
                "schema": schema,
                "owns_models": candidate.is_fitted,
                "rows": rows,
                "subject_sizes": inputs.subjects and inputs.subjects.sizes,
                "columns": self._columns,
            }
            kept = self._kept[name].rows.result(CPU) if name in self._kept else None
            with naming_candidate(name):
                examined = replace(candidate, scorer=self._scorers.get(name))
                scores = scores_for(name, candidate.helpers(name), self._scores)
                members[name] = examined.member(scores, kept, inputs, facts)
        return members
