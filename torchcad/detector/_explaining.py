"""What each column or pixel adds to a sample's score."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base.checks import check_scores
from .._base.containers import is_pandas, like
from .._base.numerics import widest_float
from .._base.types import Record
from .._data.arrays import ArrayRows
from .._data.bad_cells import naming_bad_cells
from .._data.batches import Batch, UntouchedRows
from .._data.cells import with_column
from .._data.reading import is_one_sample, read_one_sample
from .._data.samples import Rows, Samples
from .._data.tables import column_names, is_table, table_like
from .._engine import Evaluation, Frozen, Name, State, score_rows
from .._engine.evaluating import read_in_order
from .._engine.inputs import Reading, read_inputs
from .._kernels.p_values import sorted_p_values
from .._run.batching import RunOptions
from .._run.scoring import WrappingScorer, score_all
from ..adapters._side_by_side import naming_candidate, stack_exactly


def explain(state: State, x: Any, options: RunOptions) -> object:
    state.runner.refuse("explain")
    schemas = {name: state.schemas[name] for name in explaining_members(state)}
    if not schemas:
        raise ValueError(
            "explain needs a model that is fixed before the batch comes, but every candidate is "
            'fitted on the batch, as AdaDetect is and as all are under n_calib="all".'
        )
    is_one = is_one_sample(x, next(iter(schemas.values())))
    samples = by_name(read_inputs(x, schemas, read_one_sample if is_one else read_in_order))
    cells, first = _reasons(state, samples, options), next(iter(samples.values()))
    if is_one:
        return _like_one_sample(cells[0], x, first.schema.columns)
    if is_table(first.source) and first.schema.columns is not None:
        return table_like(cells, first.source, first.schema.columns)
    return first.present(cells)


def explaining_members(state: State) -> list[Name]:
    """The built-in detectors in their order of precedence, or else all frozen members."""
    members = {name: own for name, own in state.members.items() if not own.is_pooled}
    precedence = {name: own.scorers()[0].precedence for name, own in members.items()}
    ranked = sorted(members, key=precedence.__getitem__, reverse=True)
    return [name for name in ranked if precedence[name]] or ranked


def by_name(readings: Sequence[Reading]) -> dict[Name, Samples]:
    return {name: inputs.samples for names, inputs in readings for name in names}


def _reasons(state: State, samples: Mapping[Name, Samples], options: RunOptions) -> Tensor:
    """Each row's come from the member under which it has the smallest p-value."""
    if not state.is_contest:
        return _cells(state, samples[None], options)
    cells, p_values = [], []
    for name, own in samples.items():
        alone = state.alone(name)
        with naming_candidate(name):
            cells.append(_cells(alone, own, options))
            scores = score_rows(alone, own, options, warns=False)
        p_values.append(sorted_p_values(alone.frozen.layer.calibration.scores, scores))
    device = cells[0].device
    chosen = stack_exactly(p_values, device).argmin(0)  # the first, if several tie
    return stack_exactly(cells, device)[chosen, torch.arange(len(chosen), device=device)]


def _cells(state: State, samples: Samples, options: RunOptions) -> Tensor:
    state.frozen.check_weights(samples.length)
    with state.seeds.undone_on_error(), naming_bad_cells(samples):
        seed = state.seeds.optional_seed("explaining")
        cells = score_all(Explainer(state.frozen), samples, options, seed=seed)
        check_scores(cells, "the explanation of x")
    if not len(cells):
        cells = cells.view(0, *(size or 0 for size in samples.schema.shape or ()))
    return cells


def _like_one_sample(cells: Tensor, sample: Any, columns: list[Hashable] | None) -> object:
    if is_table(sample):  # one window
        return table_like(cells, sample, columns or column_names(sample))
    if columns is None or not (isinstance(sample, Mapping) or is_pandas(sample)):
        return like(cells, sample)
    by_column = dict(zip(columns, cells.tolist(), strict=True))
    values = {name: by_column[name] for name in dict(sample)}
    if isinstance(sample, Mapping):
        return values
    return sys.modules["pandas"].Series(values, name=sample.name)


class ListedReasons:
    """The worst column of each listed row. It keeps those rows, and explains them when asked."""

    def __init__(self, state: State, found: Evaluation, top: Tensor, options: RunOptions) -> None:
        self._state, self._options = state, options._replace(progress=False)
        samples = by_name(found.readings)
        self._rows = {name: _copied(samples[name], top) for name in explaining_members(state)}

    @cached_property
    def columns(self) -> list[Hashable] | None:
        """None if the rows cannot be explained."""
        rows = {name: own for name, own in self._rows.items() if own is not None}
        # The list is of use without them, whatever a model makes of rows with a cell replaced.
        with suppress(Exception):
            worst = _reasons(self._state, rows, self._options).argmax(1).tolist()
            names = next(iter(rows.values())).schema.columns
            return [names[position] for position in worst] if names else worst
        return None

    def __getstate__(self) -> Record:
        return {"columns": self.columns}  # no rows or models go into a pickle


def _copied(samples: Samples, index: Tensor) -> Samples | None:
    """Those rows, if they are at hand and have columns."""
    schema = samples.schema
    if not isinstance(samples, Rows) or samples.runs_user_code or len(schema.shape or ()) != 1:
        return None
    batch = samples.take(index.cpu())
    if isinstance(batch, UntouchedRows):
        return read_in_order(batch.read(), schema)
    return ArrayRows(batch, schema)


class Explainer(WrappingScorer):
    """Gives a value for each element of each sample."""

    def __init__(self, member: Frozen) -> None:
        super().__init__(member.scorer)
        self._member = member
        self._has_formula = True  # until a batch shows that it has not

    def score_batch(self, batch: Batch) -> Tensor:
        shares = self._exact_shares(batch) if self._has_formula else None
        self._has_formula = shares is not None
        return self._column_effects(batch) if shares is None else shares

    def _exact_shares(self, batch: Batch) -> Tensor | None:
        """An ensemble's come from the members that decide its score."""
        each = []
        for model in self._member.scorers():
            if (reasons := model.reasons(batch)) is None:
                return None
            each.append(reasons)
        shares, count = torch.stack(each, 1), len(each)
        places = {"min": [0], "max": [count - 1], "median": [(count - 1) // 2, count // 2]}
        if count == 1 or self._member.setup.aggregation not in places:
            return shares.mean(1)
        order = shares.reshape(len(shares), count, -1).sum(2).argsort(1)
        rows = torch.arange(len(shares), device=shares.device).unsqueeze(1)
        return shares[rows, order[:, places[self._member.setup.aggregation]]].mean(1)

    def _column_effects(self, batch: Batch) -> Tensor:
        """How far the score falls when one column takes its typical value."""
        values, scores = self._typical_values(), self._raw_scores(batch)
        others = [self._raw_scores(with_column(batch, *column)) for column in enumerate(values)]
        scores, changed = scores.unsqueeze(1), torch.stack(others, 1)
        effects = (scores - changed).where(scores != changed, 0)  # infinite scores may be equal
        return effects if self._member.schema.shape else effects.squeeze(1)

    def _raw_scores(self, batch: Batch) -> Tensor:
        if self._member.scorer.folds is None:
            scores = self._scorer.score_batch(batch)
            return scores if scores.is_floating_point() else scores.to(widest_float(scores.device))
        # A paired score is a count, which stops changing above all calibration scores.
        return (
            torch.stack([x.score_batch(batch) for x in self._member.scorer.members]).float().mean(0)
        )

    def _typical_values(self) -> list[Hashable]:
        shape, columns = self._member.schema.shape, self._member.columns
        summary = columns and columns.summary
        if shape is None or len(shape) > 1:
            raise ValueError(
                "explain needs an autoencoder with an error for each element, or samples that are "
                f"flat rows of one length. These have the shape {shape and tuple(shape)}."
            )
        values, width = summary.typical_values() if summary else [], shape[0] if shape else 1
        if len(values) != width:
            raise ValueError(
                "explain needs each column's typical value, which this calibration lacks. It takes "
                "at least 20 dense calibration rows of at most 4,096 columns, and release 0.1 "
                "stored none. Call calibrate(x) again."
            )
        return values
