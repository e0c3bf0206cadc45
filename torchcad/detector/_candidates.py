"""Fitting, calibrating and scoring several candidates on the same samples."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from torch import Tensor

from .._base.checks import check_scores
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU
from .._base.seeds import SeedSequence, derive_seed
from .._base.settings import snapshot
from .._base.types import Device
from .._data.bad_cells import naming_bad_cells
from .._data.masks import sole_input
from .._data.reading import read_calibration_samples, read_samples
from .._data.samples import Samples
from .._data.schema import Schema
from .._mistakes.inputs import ScaleCheck
from .._mistakes.rows import TrainingData
from .._mistakes.scores import warn_if_beyond
from .._run.batching import RunOptions, progress_bar
from .._run.scoring import Collector, Observer, score_all
from .._run.sharded import refuse_sharded
from ..adapters._independence import Probe
from ..adapters._scorer import ModelScorer
from ..adapters._side_by_side import SideBySide, naming_candidate
from ..layer._batch import ScoredBatch, read_batch
from ..resampling import Split
from ..resampling._calibration import examined
from ..resampling._fitting import training_tasks
from ._adadetect import AdaDetect, check_rows, learn_scores, load_rows, schema_of, with_rows
from ._building import CalibrationPass, blank_schema
from ._detector import ConformalDetector
from ._fit import Fit
from ._setup import Inputs, Setup, setup_of
from ._state import OTHER_SCALE, FittedState
from ._suspects import calibration_rows

Fitted: TypeAlias = ConformalDetector | AdaDetect


class Model(NamedTuple):
    """A candidate whose score does not depend on the test batch."""

    setup: Setup
    scorer: ModelScorer


class Adaptive(NamedTuple):
    """An ``AdaDetect``, with the rows that it tells each pool from."""

    template: AdaDetect
    reference: Tensor


def _own_seed(seeds: SeedSequence, name: str) -> int | None:
    return None if seeds.root is None else derive_seed(seeds.root, name)


def _setup(candidate: object, device: Device, seed: int | None) -> Setup:
    """A ``ConformalDetector`` may stand in for its model, to give the polarity or the device."""
    if not isinstance(candidate, ConformalDetector):
        return Setup(snapshot(candidate), device=device, seed=seed)
    own = setup_of(candidate)
    if own.strategy or own.estimation or own.weight_estimator:
        raise ValueError(
            "a candidate cannot have a strategy, an estimation or weights of its own: all "
            "candidates share one split and use classical p-values"
        )
    return own._replace(device=device if own.device is None else own.device, seed=seed)


def as_detector(state: FittedState, options: RunOptions) -> ConformalDetector:
    detector = ConformalDetector(**state.fit.setup._asdict(), **options._asdict())
    detector.state_ = state
    return detector


def _reading_alike(
    x: object, schemas: Mapping[str, Schema], *, in_order: bool
) -> list[tuple[list[str], Samples]]:
    """The candidates in groups that take ``x`` in the same form, each group with its samples."""
    groups: list[tuple[list[str], Samples]] = []
    read = read_samples if in_order else read_calibration_samples
    for name, schema in schemas.items():
        for names, samples in groups:
            first = schemas[names[0]]
            is_alike = (first.untouched, first.columns) == (schema.untouched, schema.columns)
            if is_alike or samples.runs_user_code:  # a loader gives all models the same tensors
                names.append(name)
                break
        else:
            # The first reading fails for a fault of x, and a later one for that of its candidate.
            with naming_candidate(name) if groups else nullcontext():
                groups.append(([name], read(x, schema, in_order=in_order)))
    return groups


def fit_candidates(
    candidates: Mapping[str, object],
    x: object,
    n_calib: float,
    device: Device,
    seeds: SeedSequence,
    options: RunOptions,
) -> dict[str, Fitted]:
    untrained, schemas = {}, dict.fromkeys(candidates, Schema())
    for name, candidate in candidates.items():
        if not isinstance(candidate, AdaDetect):
            with naming_candidate(name):
                setup = _setup(candidate, device, _own_seed(seeds, name))
                untrained[name] = Model(setup, setup.scorer(trained=False))
                refuse_sharded(untrained[name].scorer.modules(), "BestOf")
                schemas[name] = Schema(untouched=untrained[name].scorer.untouched(trained=False))
    fitted: dict[str, Fitted] = {}
    with (
        BorrowedGenerators(seeds.optional_seed("loading"), CPU, exclusive=False),
        progress_bar(options.progress, "fitting", len(candidates), "candidates") as bar,
    ):
        groups = [
            (names, own.indexed()) for names, own in _reading_alike(x, schemas, in_order=False)
        ]
        (task,), _ = training_tasks(Split(n_calib), len(groups[0][1]), None, None, seeds)
        assert task.held_out is not None
        TrainingData(groups[0][1]).warn_of_leaks(will_shuffle=True)
        for names, rows in groups:
            trained: dict[str, Model | Adaptive] = {}
            for name in names:
                with naming_bad_cells(rows), naming_candidate(name):
                    if isinstance(candidate := candidates[name], AdaDetect):
                        trained[name] = Adaptive(
                            candidate, load_rows(rows.subset(task.rows), seeds)
                        )
                    elif (model := untrained[name]).scorer.can_train:
                        own = task._replace(seed=derive_seed(task.seed, name))
                        ((_, scorer),) = model.scorer.train(rows, [own], 1, options)
                        trained[name] = model._replace(scorer=scorer)
                    else:  # a network that is trained already
                        trained[name] = model._replace(scorer=model.scorer.as_trained())
                bar.update()
            known = (
                calibration_rows(Inputs(rows), task.held_out, False) if rows.keeps_order else None
            )
            with naming_bad_cells(rows):
                found, seen = _calibrate(trained, rows.subset(task.held_out), options, seeds)
            schema = TrainingData(rows).remembered_in(seen.schema(), task.rows)
            for name, fit in found.items():
                if isinstance(fit, Fit):
                    fit = replace(fit, schema=schema, rows=known, owns_models=True)
                fitted[name] = _as_fitted(fit, options)
    return {name: fitted[name] for name in candidates}


def calibrate_candidates(
    candidates: Mapping[str, object],
    x: object,
    device: Device,
    seeds: SeedSequence,
    options: RunOptions,
    *,
    are_fitted: bool,
) -> dict[str, Fitted]:
    """If they ``are_fitted``, the candidates are the detectors of an earlier fit."""
    trained: dict[str, Model | Adaptive] = {}
    schemas, training, owners = {}, None, set()
    for name, candidate in candidates.items():
        with naming_candidate(name):
            if isinstance(candidate, AdaDetect):
                schemas[name] = schema_of(candidate)
                trained[name] = Adaptive(candidate, candidate.reference_)
            elif isinstance(candidate, ConformalDetector) and (
                are_fitted or _has_trained(candidate)
            ):
                _setup(candidate, device, None)  # to refuse a strategy or weights
                owners.add(name)
                earlier = candidate.state_.fit
                schemas[name] = training = earlier.schema
                trained[name] = Model(earlier.setup, earlier.scorer.members[0])
            else:
                setup = _setup(candidate, device, _own_seed(seeds, name))
                scorer = setup.scorer(trained=True).as_trained()
                schemas[name], trained[name] = blank_schema(scorer), Model(setup, scorer)
                training = training or scorer.training_schema
            if isinstance(model := trained[name], Model):
                refuse_sharded(model.scorer.modules(), "BestOf")
    fitted: dict[str, Fitted] = {}
    for names, samples in _reading_alike(x, schemas, in_order=False):
        with naming_bad_cells(samples):
            found, seen = _calibrate(
                {name: trained[name] for name in names}, samples, options, seeds
            )
        seen.warn_of_mistakes(training)
        for name, fit in found.items():
            if isinstance(fit, Fit) and name in owners:
                fit = replace(fit, schema=schemas[name], owns_models=True)
            fitted[name] = _as_fitted(fit, options)
    return {name: fitted[name] for name in candidates}


def _has_trained(detector: ConformalDetector) -> bool:
    """Whether it holds a trained copy of its model, as it does after ``fit``."""
    return detector.__sklearn_is_fitted__() and detector.state_.fit.owns_models


def _as_fitted(fit: Fit | AdaDetect, options: RunOptions) -> Fitted:
    if isinstance(fit, AdaDetect):
        return fit
    return as_detector(FittedState(fit, SeedSequence(fit.setup.seed)), options)


def _calibrate(
    trained: Mapping[str, Model | Adaptive],
    samples: Samples,
    options: RunOptions,
    seeds: SeedSequence,
) -> tuple[dict[str, Fit | AdaDetect], CalibrationPass]:
    seen, probe = CalibrationPass(Inputs(samples), samples.source), Probe()
    scorers = {name: own.scorer for name, own in trained.items() if isinstance(own, Model)}
    seed, keeps_rows = seeds.optional_seed("calibration"), len(scorers) < len(trained)
    scores, rows = _one_pass(scorers, samples, options, [*seen.observers, probe], seed, keeps_rows)
    found: dict[str, Fit | AdaDetect] = {}
    for name, own in trained.items():
        with naming_candidate(name):
            if isinstance(own, Adaptive):
                found[name] = with_rows(*own, rows, seen.schema(), _own_seed(seeds, name))
            else:
                column = list(scorers).index(name)
                scorer = examined(own.scorer, scores[name], probe, samples, seed, column)
                found[name] = seen.fit(own.setup, scorer, scores[name])
    return found, seen


def _one_pass(
    scorers: Mapping[str, ModelScorer],
    samples: Samples,
    options: RunOptions,
    observers: Sequence[Observer],
    seed: int | None,
    keeps_rows: bool,
) -> tuple[dict[str, Tensor], Tensor]:
    """Each model's scores, and the samples themselves if ``keeps_rows``."""
    together, kept = SideBySide(scorers), Collector(sole_input, samples.length)
    observers = [*observers, kept] if keeps_rows else observers
    seed = seed if together.may_draw or samples.runs_user_code else None
    scores = score_all(together, samples, options, observers, seed)
    return together.by_name(scores), kept.rows.result(CPU)


def score_candidates(
    candidates: Mapping[str, Fitted], x: object, seeds: SeedSequence, options: RunOptions
) -> tuple[dict[str, ScoredBatch], Samples]:
    """Each candidate's scores of ``x`` with its calibration, and ``x`` as it was read."""
    states = {x: own.state_ for x, own in candidates.items() if isinstance(own, ConformalDetector)}
    schemas = {
        name: schema_of(own) if isinstance(own, AdaDetect) else states[name].fit.schema
        for name, own in candidates.items()
    }
    batches, has_warned = {}, False
    for names, samples in _reading_alike(x, schemas, in_order=True):
        scorers = {name: states[name].fit.scorer.members[0] for name in names if name in states}
        for name in scorers:
            with naming_candidate(name):
                states[name].guard.check(samples.length)
        scale, keeps_rows = ScaleCheck(samples.schema), len(scorers) < len(names)
        with naming_bad_cells(samples):
            seed = seeds.optional_seed("scoring")
            scores, rows = _one_pass(scorers, samples, options, [scale], seed, keeps_rows)
            has_warned = has_warned or scale.warn()
            for name in names:
                with naming_candidate(name):
                    if isinstance(candidate := candidates[name], AdaDetect):
                        batch = batches[name] = learn_scores(candidate, check_rows(rows), seeds)
                        known = batch.calibration.scores
                        has_warned = has_warned or warn_if_beyond(known, batch.scores, OTHER_SCALE)
                        continue
                    own = states[name].with_ties(check_scores(scores[name], "x"))
                batches[name] = read_batch(states[name].fit.layer.calibration, own)
                has_warned = has_warned or states[name].warn_if_unlike(own)
    return {name: batches[name] for name in candidates}, samples
