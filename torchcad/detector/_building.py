"""From normal samples to a ``Fit``, by training or by calibrating."""

from contextlib import ExitStack

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU
from .._base.seeds import SeedSequence
from .._base.types import Groups
from .._data.bad_cells import naming_bad_cells
from .._data.labels import learn_codes, read_labels
from .._data.loaders import reorders
from .._data.reading import read_calibration_samples, read_samples
from .._data.schema import Schema, SchemaLearner, Untouched
from .._data.tables import is_table
from .._mistakes.inputs import ScaleCheck
from .._mistakes.rows import CalibrationData, TrainingData
from .._run.batching import RunOptions
from .._run.scoring import Collector, Observer
from .._run.sharded import refuse_sharded
from ..adapters._scorer import ModelScorer
from ..resampling import DerandomizedSplits, JackknifeBootstrap, Split
from ..resampling._calibration import calibrate
from ..resampling._fitting import fit_strategy
from ._appending import joined
from ._columns import BatchColumns, CalibrationColumns
from ._fit import Fit
from ._setup import Inputs, Setup, read_inputs
from ._suspects import calibration_rows
from ._timeline import layout_of

_SHUFFLING = (DerandomizedSplits, JackknifeBootstrap)  # besides those with shuffle=True


def train_and_calibrate(
    setup: Setup,
    options: RunOptions,
    seeds: SeedSequence,
    x: object,
    groups: Groups | None,
    subjects: Groups | None,
) -> Fit:
    setup.check(grouped=groups is not None, by_subject=subjects is not None)
    template, strategy = setup.scorer(trained=False), setup.strategy or Split()
    refuse_sharded(template.modules(), "fit")
    is_ordered = not getattr(strategy, "shuffle", type(strategy) in _SHUFFLING)
    in_order = groups is not None or subjects is not None or not getattr(strategy, "shuffle", True)
    loading = seeds.optional_seed("loading")
    samples = read_samples(
        x, Schema(untouched=template.untouched(trained=False)), in_order=in_order
    )
    may_draw = samples.runs_user_code or setup.weight_estimator is not None
    with BorrowedGenerators(loading if may_draw else None, template.device, exclusive=False):
        rows = samples.indexed(in_order=in_order)
        inputs = read_inputs(rows, groups, subjects, setup.subject_score)
        n_units = len(rows) if inputs.subjects is None else inputs.subjects.count
        labels = None if inputs.groups is None else read_labels(inputs.groups, (n_units,))
        codes = None if labels is None else learn_codes(labels)[1].cpu()
        layout = layout_of(rows)
        if codes is None and subjects is None and layout is not None and layout.series is not None:
            codes = torch.from_numpy(layout.series)  # so that each series gets a calibration
        if n_units > 1:
            strategy.n_splits(n_units)  # refuses an absurd number before any work
        data = TrainingData(rows)
        if subjects is None:
            data.warn_of_leaks(will_shuffle=not is_ordered)
        learner, columns = SchemaLearner(rows.schema, rows.has_fixed_shape), BatchColumns()
        with naming_bad_cells(rows):
            scorer, units, scores, origin, folds, training_rows = fit_strategy(
                strategy,
                template,
                rows,
                codes,
                inputs.subjects,
                setup.aggregation,
                seeds,
                options,
                [learner, columns],
            )
        embedded = None
        if setup.weight_estimator is not None:
            embedded = setup.weight_estimator.embed(rows.subset(units), scorer.device)
    schema = learner.schema()
    is_consecutive = units.dim() == 1 and int(units[-1] - units[0]) + 1 == len(units)
    is_stretch = is_ordered and (is_consecutive or isinstance(strategy, Split))
    return Fit.from_scores(
        setup,
        scorer,
        data.remembered_in(schema, training_rows) if origin == "held_out" else schema,
        scores,
        groups=None if labels is None else labels[units],
        embedded=embedded,
        origin=origin,
        owns_models=True,
        rows=calibration_rows(inputs, units, is_stretch, folds) if rows.keeps_order else None,
        subject_sizes=inputs.subjects and inputs.subjects.sizes[units.flatten().unique()],
        columns=CalibrationColumns(columns.sample, units.shape[-1] if subjects is None else None),
    )


class CalibrationPass:
    """The observers of one pass over calibration samples, and the ``Fit`` that they make."""

    def __init__(self, inputs: Inputs, x: object) -> None:
        samples, self._inputs = inputs.samples, inputs
        self._is_stretch = not (isinstance(x, DataLoader) and reorders(x))
        self._learner = SchemaLearner(samples.schema, samples.has_fixed_shape)
        self._data, self._scale = CalibrationData(samples), ScaleCheck(samples.schema)
        self._columns = BatchColumns()
        self.observers: list[Observer] = [self._learner, self._data, self._scale, self._columns]

    def warn_of_mistakes(self, training: Schema | None) -> None:
        self._scale.warn()
        self._data.warn_of_repeats(training, may_repeat=self._inputs.subjects is not None)

    def schema(self) -> Schema:
        return self._learner.schema()

    def fit(
        self,
        setup: Setup,
        scorer: ModelScorer,
        scores: Tensor,
        *,
        embedded: Tensor | None = None,
        schema: Schema | None = None,
        owns_models: bool = False,
    ) -> Fit:
        """``schema`` stands in for the one that was learned."""
        inputs, subjects = self._inputs, self._inputs.subjects
        scores = inputs.by_unit(scores)
        rows = calibration_rows(inputs, torch.arange(len(scores), device=CPU), self._is_stretch)
        return Fit.from_scores(
            setup,
            scorer,
            schema or self.schema(),
            scores,
            groups=inputs.groups,
            embedded=embedded,
            owns_models=owns_models,
            rows=rows if inputs.samples.keeps_order else None,
            subject_sizes=subjects and subjects.sizes,
            columns=CalibrationColumns(self._columns.sample),
        )


def calibrate_trained(
    setup: Setup,
    options: RunOptions,
    previous: Fit | None,
    x: object,
    groups: Groups | None,
    subjects: Groups | None,
) -> Fit:
    """Calibrate the model of the ``previous`` fit if that owns it, and else that of ``setup``."""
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
        scorer = previous.scorer.members[0].as_trained()
        inputs = _read(x, previous.schema, setup, groups, subjects)
        return _calibrate(setup, options, scorer, inputs, x, previous.schema)
    scorer = setup.scorer(trained=True).as_trained()
    try:
        schema = blank_schema(scorer)
        return _calibrate(setup, options, scorer, _read(x, schema, setup, groups, subjects), x)
    except (AttributeError, LookupError):
        # A pipeline that starts with the caller's own step does not say that it needs tables.
        if not is_table(x) or "tables" not in (kinds := scorer.untouched(trained=False)):
            raise
    schema = blank_schema(scorer, kinds)
    return _calibrate(setup, options, scorer, _read(x, schema, setup, groups, subjects), x)


def calibrate_more(
    previous: Fit, options: RunOptions, x: object, groups: Groups | None, subjects: Groups | None
) -> Fit:
    """Add ``x`` to the calibration, with the model exactly as it was calibrated."""
    setup = previous.setup
    if not isinstance(setup.strategy, Split | None):
        setup.refuse_resampling("calibrate")
    inputs = _read(x, previous.schema, setup, groups, subjects)
    if inputs.samples.length == 0:
        return previous
    scorer = previous.scorer.members[0]
    return joined(previous, _calibrate(setup, options, scorer, inputs, x, previous.schema))


def blank_schema(scorer: ModelScorer, untouched: tuple[Untouched, ...] = ()) -> Schema:
    """What a trained model tells of its input."""
    return Schema(scorer.columns, untouched=untouched or scorer.untouched(trained=True))


def _read(
    x: object, schema: Schema, setup: Setup, groups: Groups | None, subjects: Groups | None
) -> Inputs:
    samples = read_calibration_samples(
        x, schema, in_order=groups is not None or subjects is not None
    )
    return read_inputs(samples, groups, subjects, setup.subject_score)


def _calibrate(
    setup: Setup,
    options: RunOptions,
    scorer: ModelScorer,
    inputs: Inputs,
    x: object,
    fitted: Schema | None = None,
) -> Fit:
    """``fitted`` is the schema of a model that the detector owns."""
    seen, samples, embedded = CalibrationPass(inputs, x), inputs.samples, None
    seed = SeedSequence(setup.seed).optional_seed("calibration")
    with ExitStack() as contexts, naming_bad_cells(samples):
        if setup.weight_estimator is not None:
            embed = contexts.enter_context(setup.weight_estimator.embedding())
            embedded = Collector(embed, samples.length)
        observers = seen.observers if embedded is None else [embedded, *seen.observers]
        scorer, scores = calibrate(scorer, samples, options, seed, observers)
    seen.warn_of_mistakes(fitted or scorer.training_schema)
    return seen.fit(
        setup,
        scorer,
        scores,
        embedded=None if embedded is None else embedded.rows.result(scorer.device),
        schema=fitted,
        owns_models=fitted is not None,
    )
