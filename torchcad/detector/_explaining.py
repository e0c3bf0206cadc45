"""What each column or pixel adds to a sample's score."""

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._base.checks import check_scores
from .._base.containers import is_pandas, like
from .._base.numerics import widest_float
from .._data.bad_cells import naming_bad_cells
from .._data.batches import Batch
from .._data.cells import with_column
from .._data.reading import read_one_sample
from .._data.samples import Samples
from .._data.tables import column_names, is_table, table_like
from .._engine import Frozen, State
from .._run.batching import RunOptions
from .._run.scoring import WrappingScorer, score_all


def _cells(state: State, samples: Samples, options: RunOptions) -> Tensor:
    state.frozen.check_weights(samples.length)
    with state.seeds.undone_on_error(), naming_bad_cells(samples):
        seed = state.seeds.optional_seed("explaining")
        cells = score_all(Explainer(state.frozen), samples, options, seed=seed)
        check_scores(cells, "the explanation of x")
    if not len(cells):
        cells = cells.view(0, *(size or 0 for size in samples.schema.shape or ()))
    return cells


def explain(state: State, samples: Samples, options: RunOptions) -> object:
    cells = _cells(state, samples, options)
    if is_table(samples.source) and samples.schema.columns is not None:
        return table_like(cells, samples.source, samples.schema.columns)
    return samples.present(cells)


def explain_one(state: State, sample: Any, options: RunOptions) -> object:
    schema = state.frozen.schema
    if is_table(sample):  # one window
        return table_like(
            _one_row(state, sample, options), sample, schema.columns or column_names(sample)
        )
    cells = _one_row(state, sample, options)
    if schema.columns is None or not (isinstance(sample, Mapping) or is_pandas(sample)):
        return like(cells, sample)
    by_name = dict(zip(schema.columns, cells.tolist(), strict=True))
    values = {name: by_name[name] for name in dict(sample)}
    if isinstance(sample, Mapping):
        return values
    return sys.modules["pandas"].Series(values, name=sample.name)


def _one_row(state: State, sample: object, options: RunOptions) -> Tensor:
    return _cells(state, read_one_sample(sample, state.frozen.schema), options)[0]


class Explainer(WrappingScorer):
    """Gives a value for each element of each sample."""

    def __init__(self, member: Frozen) -> None:
        super().__init__(member.scorer)
        self._member = member
        self._has_error_terms = True  # until a batch shows that it has not

    def score_batch(self, batch: Batch) -> Tensor:
        shares = self._error_shares(batch) if self._has_error_terms else None
        self._has_error_terms = shares is not None
        return self._column_effects(batch) if shares is None else shares

    def _error_shares(self, batch: Batch) -> Tensor | None:
        """They add up to the score. An ensemble's come from the members that decide its score."""
        each = []
        for model in self._member.scorers():
            if (terms := model.error_terms(batch)) is None:
                return None
            each.append(model.oriented(terms) / terms[0].numel())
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
