"""The most unusual rows of a batch, and how many of them are anomalies."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._base.checks import check_integer, check_max_share, check_probability
from .._base.numerics import to_device
from .._base.types import Array, Groups, Record
from .._base.wording import counted
from .._engine import Evaluation, Name, State, evaluate
from .._engine.deciding import moved_members
from .._kernels.fdp import false_discovery_bound, null_envelope
from .._kernels.groups import grouped_p_values
from .._kernels.p_values import sorted_p_values
from .._kernels.step_up import rank_counts
from .._run.batching import RunOptions
from ..functional._moved import warn_of_moved_batch
from ..layer._batch import Procedure, ScoredBatch
from ._explaining import ListedReasons
from ._lists import as_frame, as_text, listed_rows

if TYPE_CHECKING:
    import pandas as pd

_REASONS = "_reasons"  # an attribute, and no field that callers would have to give
# Simulated batches. The bound holds for any number, and is steady once ten of them exceed it.
_LEAST_DRAWS, _DRAWS_BEYOND = 1000, 10
_CLEAR_LEVEL = 0.1  # the usual alpha, so that a list holds what a selection would mark

Top = tuple[Tensor, Tensor]  # positions, and their p-values


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """The most unusual rows of a batch, first to last. Print it, or call :meth:`to_frame`.

    Attributes:
        rows: Positions in ``x``, or the labels of its pandas index if those are unique. With
            subjects, their labels.
        scores: Their anomaly scores.
        p_values: Their classical p-values.
        expected_anomalies: An estimate of how many of these rows are anomalies. By chance it can
            be well above 0 on a batch that has none.
        at_least: How many of them are anomalies at least, with probability ``confidence``.
        confidence: It holds for every ``k`` at once, so ``k`` may be chosen after looking.
        n_test: The number of rows or subjects in the batch.
        chosen: The candidate of a ``BestOf`` that ranked the rows; otherwise None. Clear
            anomalies that only another one sees are listed too, with its scores.
    """

    rows: Any
    scores: Tensor | Array
    p_values: Tensor | Array
    expected_anomalies: float
    at_least: int
    confidence: float
    n_test: int
    chosen: str | None = None

    def __len__(self) -> int:
        return len(self.scores)

    def to_frame(self) -> pd.DataFrame:
        """A pandas table with the columns ``score`` and ``p_value``, and ``rows`` as its index.

        Where ``explain`` serves the rows, ``reason`` names the column that adds most to each.
        """
        columns: Record = {"score": self.scores, "p_value": self.p_values}
        if (reasons := vars(self).get(_REASONS)) and reasons.columns is not None:
            columns["reason"] = reasons.columns
        return as_frame(self.rows, columns)

    def __repr__(self) -> str:
        bound = f"and at least {self.at_least:,} with {100 * self.confidence:g}% confidence"
        heading = (
            f"Anomalies among the {len(self):,} most unusual of {counted(self.n_test, 'row')}: "
            f"about {self.expected_anomalies:,.0f}, "
            f"{bound if self.at_least else 'but there may be none'}."
        )
        columns = {"score": (self.scores, ".4g"), "p-value": (self.p_values, ".2g")}
        return as_text(heading, self.rows, columns)


def review(
    state: State,
    x: object,
    k: int,
    confidence: float,
    options: RunOptions,
    groups: Groups | None,
    subjects: Groups | None,
    max_share: float | None,
) -> Review:
    state.runner.refuse("review")
    k, confidence = check_integer(k, "k", 0), check_probability(confidence, "confidence")
    max_share = check_max_share(max_share)
    with state.seeds.undone_on_error():
        found = evaluate(state, x, options, groups=groups, subjects=subjects, purpose="select")
        # Random ties count as ties, as they do in the list.
        classical = {name: batch.without_draws() for name, batch in found.batches.items()}
        if moved := moved_members(classical, max_share) if k else {}:
            warn_of_moved_batch(moved, max_share, is_any_left=len(moved) < len(classical))
        listed, top = _listed(found, k, confidence, () if max_share is None else moved)
    if subjects is None:
        vars(listed)[_REASONS] = ListedReasons(state, found, top, options)
    return listed


def _listed(
    found: Evaluation, k: int, confidence: float, set_aside: Collection[Name]
) -> tuple[Review, Tensor]:
    """By whichever member promises most. The bound allows for that choice."""
    batches, inputs, seeds = found.batches, found.inputs, found.seeds
    m = len(next(iter(batches.values())).scores)
    k, risk = min(k, m), (1 - confidence) / len(batches)
    left = [name for name in batches if name not in set_aside]
    tops = {name: _most_unusual(batches[name], k) for name in left or batches}
    chosen = min(tops, key=lambda name: tops[name][1].flip(0).tolist())
    parts = {chosen: tops[chosen]} | (_overlooked(batches, tops, chosen) if left and k else {})
    top, p_values, scores = _merged(batches, parts, k)
    at_least, generator = 0, seeds.generator("certificate")
    for name in parts:
        own = tops[name][0]
        n_leading = int(_is_among(own, top).long().cumprod(0).sum())
        at_least = max(at_least, _bound(batches[name], own[:n_leading], risk, generator))
    # Of m normal rows, at most m * p have a p-value up to p under each member, on average.
    estimate = float(max(k - len(parts) * m * float(p_values[-1]) if k else 0, at_least))
    if not left:  # they are still the most unusual rows, but drift would explain them
        estimate, at_least = 0.0, 0
    rows, (shown, p) = listed_rows(inputs, top, [scores, p_values], batches[chosen].scores)
    return Review(rows, shown, p, estimate, at_least, confidence, m, chosen), top


def _is_among(rows: Tensor, others: Tensor) -> Tensor:
    return torch.isin(rows, others.to(rows.device))


def _overlooked(
    batches: Mapping[Name, ScoredBatch], tops: Mapping[Name, Top], chosen: Name
) -> dict[Name, Top]:
    """The clear anomalies of each member that sees another kind than the list has so far.

    Many mild anomalies of one kind would otherwise push a few gross errors off the list.
    """
    (listed, listed_p), found = tops[chosen], {}
    for name in (name for name in tops if name != chosen):
        rows, p_values = tops[name]
        is_clear = batches[name].select(Procedure(_CLEAR_LEVEL), None)[rows]
        is_clear &= p_values < float(listed_p[-1])
        is_new = is_clear & ~_is_among(rows, listed)
        if 2 * is_new.sum() > is_clear.sum():
            found[name] = rows[is_new], p_values[is_new]
            listed = torch.cat([listed, rows[is_new].to(listed.device)])
    return found


def _merged(
    batches: Mapping[Name, ScoredBatch], parts: Mapping[Name, Top], k: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The positions, p-values and scores of the ``k`` rows with the smallest p-values."""
    each = [(rows, p, batches[name].scores[rows]) for name, (rows, p) in parts.items()]
    device = each[0][0].device
    rows, p_values, scores = (
        torch.cat([to_device(x, device) for x in column]) for column in zip(*each, strict=True)
    )
    order = p_values.argsort(stable=True)[:k]
    return rows[order], p_values[order], scores[order]


def _most_unusual(batch: ScoredBatch, k: int) -> Top:
    """Their positions and their p-values. Equal p-values go by score, and then by position."""
    ordered, groups, scores = batch.calibration.scores, batch.calibration.groups, batch.scores
    order = scores.argsort(descending=True, stable=True)
    if groups is None or batch.codes is None:
        return order[:k], sorted_p_values(ordered, scores[order[:k]])
    p_values = grouped_p_values(ordered, groups, scores, batch.codes)
    top = order[p_values[order].argsort(stable=True)[:k]]
    return top, p_values[top]


def _bound(batch: ScoredBatch, top: Tensor, risk: float, generator: torch.Generator | None) -> int:
    ordered, groups, codes = batch.calibration.scores, batch.calibration.groups, batch.codes
    if groups is None or codes is None:
        return _anomalies_among(ordered, batch.scores, len(top), risk, generator)
    # Each group has a certificate of its own, and they share the risk.
    risk, own_codes, total = risk / max(len(codes.unique()), 1), groups.codes(), 0
    for code, k in zip(*(x.tolist() for x in codes[top].unique(return_counts=True)), strict=True):
        own, scores = ordered[own_codes == code], batch.scores[codes == code]
        total += _anomalies_among(own, scores, k, risk, generator)
    return total


def _anomalies_among(
    ordered: Tensor, scores: Tensor, k: int, risk: float, generator: torch.Generator | None
) -> int:
    """Of the ``k`` highest ``scores``, from an envelope of the normal rows' counts."""
    if k == 0:
        return 0
    n, draws = len(ordered), max(_LEAST_DRAWS, math.ceil(_DRAWS_BEYOND / risk))
    envelope = null_envelope(n, len(scores), risk, draws, generator, "arcsine", slice(0, n))
    listed = rank_counts(ordered, scores, n + 1).cumsum(0).clamp(max=k)
    return k - int(false_discovery_bound(listed, envelope.to(listed.device))[-1])
