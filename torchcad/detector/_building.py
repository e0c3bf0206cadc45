"""From normal samples to a ``FittedState``, by fitting or by calibrating."""

import copy
from contextlib import nullcontext

import torch
from torch.utils.data import DataLoader

from .._base.seeds import SeedSequence
from .._base.types import Groups
from .._data.inspection import raise_with_bad_cell
from .._data.loaders import reorders
from .._data.reading import read_calibration_samples, read_samples
from .._data.schema import Schema, Untouched
from .._data.tables import is_table
from .._run.batching import RunOptions, both
from .._run.randomness import seeded_globals
from ..adapters._mistakes import CalibrationData, TrainingData
from ..layer._labels import learn_codes, read_labels
from ..resampling import DerandomizedSplits, JackknifeBootstrap, Split
from ..resampling._calibration import calibrate
from ..resampling._fitting import fit_strategy
from ._columns import CalibrationColumns
from ._inputs import read_inputs
from ._setup import Setup
from ._state import FittedState, calibrated_state
from ._suspects import calibration_rows

_SHUFFLING = (DerandomizedSplits, JackknifeBootstrap)  # besides those with shuffle=True


def fit_state(
    setup: Setup, options: RunOptions, x: object, groups: Groups | None, subjects: Groups | None
) -> FittedState:
    setup.check(grouped=groups is not None, by_subject=subjects is not None)
    template, seeds, strategy = (
        setup.scorer(trained=False),
        SeedSequence(setup.seed),
        setup.strategy or Split(),
    )
    is_ordered = not getattr(strategy, "shuffle", type(strategy) in _SHUFFLING)
    in_order = (
        groups is not None or subjects is not None or getattr(strategy, "shuffle", True) is False
    )
    schema, loading = (
        Schema(untouched=template.untouched(trained=False)),
        seeds.optional_seed("loading"),
    )
    samples = read_samples(x, schema, in_order=in_order)
    may_draw = samples.runs_user_code or setup.weight_estimator is not None
    with seeded_globals(loading, template.device) if may_draw else nullcontext():
        rows = samples.indexed(in_order=in_order)
        inputs = read_inputs(rows, groups, subjects, setup.subject_score)
        n_units = len(rows) if inputs.subjects is None else inputs.subjects.count
        labels = None if inputs.groups is None else read_labels(inputs.groups, (n_units,))
        codes = None if labels is None else learn_codes(labels)[1].cpu()
        if n_units > 1:
            strategy.n_splits(n_units)  # refuses an absurd number before any work
        data, columns = TrainingData(rows), CalibrationColumns() if subjects is None else None
        if subjects is None:
            data.warn_of_leaks(will_shuffle=not is_ordered)
        try:
            scorer, units, held_out, folds, training_rows = fit_strategy(
                strategy,
                template,
                rows,
                codes,
                inputs.subjects,
                setup.aggregation,
                seeds,
                options,
                columns.see if columns else None,
            )
        except (ValueError, TypeError) as error:
            raise_with_bad_cell(error, rows)
            raise
        if setup.weight_estimator is not None:
            embedded = setup.weight_estimator.embed(rows.subset(units), scorer.device)
            held_out = held_out._replace(embedded=embedded)
    if columns is not None:
        columns.n_rows = units.shape[-1]
    if held_out.origin == "held_out":
        data.remember(training_rows)
    held_out = held_out._replace(groups=None if labels is None else labels[units])
    is_stretch = is_ordered and units.dim() == 1 and int(units[-1] - units[0]) + 1 == len(units)
    known = calibration_rows(inputs, units, is_stretch, folds) if rows.keeps_order else None
    return calibrated_state(
        setup,
        scorer,
        held_out,
        schema,
        seeds,
        owns_models=True,
        rows=known,
        subject_sizes=inputs.subjects and inputs.subjects.size_range,
        columns=columns,
    )


def calibrate_state(
    setup: Setup,
    options: RunOptions,
    previous: FittedState | None,
    x: object,
    groups: Groups | None,
    subjects: Groups | None,
) -> FittedState:
    try:
        return _calibrated(setup, options, previous, x, groups, subjects)
    except (AttributeError, LookupError):
        # A pipeline that starts with the caller's own step does not say that it needs tables.
        if not is_table(x) or "tables" not in (
            kinds := setup.scorer(trained=False).untouched(trained=False)
        ):
            raise
    return _calibrated(setup, options, previous, x, groups, subjects, kinds)


def _calibrated(
    setup: Setup,
    options: RunOptions,
    previous: FittedState | None,
    x: object,
    groups: Groups | None,
    subjects: Groups | None,
    untouched: tuple[Untouched, ...] = (),
) -> FittedState:
    setup.check(grouped=groups is not None, by_subject=subjects is not None)
    if not isinstance(setup.strategy, Split | None):
        setup.refuse_resampling("calibrate")
    if previous is not None and previous.owns_models:
        if len(previous.scorer.members) > 1:
            previous.setup.refuse_resampling("calibrate")
        # The model is the one that was fitted, whatever has been assigned since.
        setup = setup._replace(
            detector=previous.setup.detector, score_polarity=previous.setup.score_polarity
        )
        scorer, schema = previous.scorer.members[0].as_trained(), copy.copy(previous.schema)
        training: Schema | None = schema
    else:
        scorer = setup.scorer(trained=True).as_trained()
        schema, training = (
            Schema(scorer.columns, untouched=untouched or scorer.untouched(trained=True)),
            scorer.training_schema,
        )
    samples = read_calibration_samples(
        x, schema, in_order=groups is not None or subjects is not None
    )
    inputs, data = (
        read_inputs(samples, groups, subjects, setup.subject_score),
        CalibrationData(samples),
    )
    columns = CalibrationColumns() if subjects is None else None
    estimator, seed = setup.weight_estimator, SeedSequence(setup.seed).optional_seed("calibration")
    with nullcontext() if estimator is None else estimator.embedding() as embed:
        try:
            held_out = calibrate(
                scorer,
                samples,
                options,
                seed,
                embed=embed,
                also=both(data.see, columns.see if columns else None),
            )
        except (ValueError, TypeError) as error:
            raise_with_bad_cell(error, samples)
            raise
    data.warn_of_repeats(training, may_repeat=subjects is not None)
    held_out = held_out._replace(scores=inputs.by_unit(held_out.scores), groups=inputs.groups)
    units = torch.arange(len(held_out.scores))
    known = calibration_rows(inputs, units, not (isinstance(x, DataLoader) and reorders(x)))
    # Later calls go on with fresh draws, while the same data gives the same calibration.
    seeds = SeedSequence(setup.seed, previous.seeds.used if previous else None)
    owns_models = previous is not None and previous.owns_models
    return calibrated_state(
        setup,
        scorer,
        held_out,
        schema,
        seeds,
        owns_models=owns_models,
        rows=known if samples.keeps_order else None,
        subject_sizes=inputs.subjects and inputs.subjects.size_range,
        columns=columns,
    )
