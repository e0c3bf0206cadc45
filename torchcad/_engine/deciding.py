"""From a scored batch to p-values and a selection."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from .._base.checks import check_choice
from .._base.numerics import CPU, with_slack
from .._base.seeds import SeedSequence
from .._base.types import Groups
from .._base.warnings import warn
from .._kernels.best import sorted_select_best
from .._kernels.moments import effective_sample_size
from .._run.batching import RunOptions
from ..adapters._ensemble import aggregate
from ..adapters._side_by_side import stack_exactly
from ..functional import e_bh, e_values
from ..functional._moved import warn_of_moved_batch
from ..layer._batch import Procedure, ScoredBatch
from ..layer._standing import Owner, Standing
from ..resampling import DerandomizedSplits
from ..scoring import is_randomized
from .evaluating import Evaluation, evaluate, evaluate_scores
from .frozen import Frozen
from .inputs import Name
from .members import State
from .results import BestOfResult, ConformalResult, presented


def detect(
    state: State,
    x: object,
    procedure: Procedure,
    options: RunOptions,
    *,
    groups: Groups | None = None,
    subjects: Groups | None = None,
    with_p_values: bool = True,
) -> ConformalResult[object]:
    """:func:`evaluate` and :func:`decide`, with results in the caller's kind of container."""
    with state.runner.agreement() as alike:
        state.first.check_procedure(procedure)
        alike.update(alpha=float(procedure.alpha), method=procedure.method)
        alike["max_share"] = procedure.max_share
    with state.seeds.undone_on_error():
        found = evaluate(state, x, options, groups=groups, subjects=subjects, purpose="select")
        warns = not found.is_rescaled or procedure.max_share is not None
        result = decide(state, found, procedure, with_p_values=with_p_values, warns=warns)
    return presented(result, found.by_row, found.inputs.samples.present)


def detect_scores(
    state: State, scores: Mapping[Name, Tensor], procedure: Procedure
) -> ConformalResult[Tensor]:
    """:func:`detect` for frozen members, if another loop has run their models."""
    found = evaluate_scores(state, scores)
    result = presented(decide(state, found, procedure), found.by_row, lambda values: values)
    return cast("ConformalResult[Tensor]", result)


def decide(
    state: State,
    found: Evaluation,
    procedure: Procedure,
    *,
    with_p_values: bool = True,
    warns: bool = True,
) -> ConformalResult[Tensor]:
    """One result a unit. With ``warns``, it explains a moved batch and an empty selection."""
    if state.is_contest:
        batches = cast("dict[str, ScoredBatch]", found.batches)
        return _choose(
            batches, procedure, found.seeds, with_p_values, state.owner if warns else None
        )
    batch = found.batches[None]
    if batch.scores.dim() > 1:
        return _select_by_e_values(state.frozen, batch, procedure, warns)
    calibration, known, weights = batch.calibration, None, batch.calibration.weights
    if with_p_values or is_randomized(calibration.estimation):
        known = p_values(batch, found.seeds)
    pruning = None if weights is None else found.seeds.generator("pruning", batch.scores.device)
    selected = batch.select_unless_moved(procedure, pruning, known, state.owner if warns else None)
    return ConformalResult(
        scores=batch.scores,
        p_values=known,
        selected=selected,
        alpha=procedure.alpha,
        calibration_scores=calibration.scores,
        weights=batch.weights,
        calibration_weights=weights,
        effective_sample_size=None if weights is None else float(effective_sample_size(weights)),
    )


def moved_members(batches: Mapping[Any, ScoredBatch], max_share: float | None) -> dict[Any, float]:
    """Those under which the batch has moved, each with the share of rows that stand out."""
    shares = {name: batch.moved_share(max_share) for name, batch in batches.items()}
    return {name: share for name, share in shares.items() if share is not None}


def p_values(batch: ScoredBatch, seeds: SeedSequence) -> Tensor:
    is_random = is_randomized(batch.calibration.estimation)
    return batch.p_values(seeds.generator("ties", batch.scores.device) if is_random else None)


def _select_by_e_values(
    member: Frozen, batch: ScoredBatch, procedure: Procedure, warns: bool
) -> ConformalResult[Tensor]:
    """The batch and its calibration have a row for each derandomized split."""
    check_choice(procedure.method, "method, with DerandomizedSplits and its e-BH,", ("bh",))
    calibrations, rows = batch.calibration.scores, member.rows
    n_dropped = [0] * len(calibrations)  # each split's lowest scores stand in for those
    if rows is not None and rows.is_dropped is not None:
        n_dropped = rows.is_dropped.view(len(calibrations), -1).sum(1).tolist()
    level = cast(DerandomizedSplits, member.setup.strategy).alpha_bh or procedure.alpha / 10
    total = torch.zeros((), device=batch.scores.device)
    for calibration, skipped, own in zip(calibrations, n_dropped, batch.scores, strict=True):
        total = total + e_values(calibration[skipped:], own, level)
    mean = total / len(calibrations)
    selected = e_bh(mean, procedure.alpha)
    moved = moved_members({None: batch.first_row()}, procedure.max_share)
    if moved and procedure.max_share is not None:
        selected = torch.zeros_like(selected)
    if warns and moved and (procedure.max_share is not None or selected.any()):
        warn_of_moved_batch(moved, procedure.max_share)
    elif warns and len(selected) and not selected.any():
        batch.calibration.warn_of_obstacle(batch.first_row().standing(procedure), member.owner)
    return ConformalResult(
        scores=aggregate(batch.scores.T, member.setup.aggregation),
        e_values=mean,
        selected=selected,
        alpha=procedure.alpha,
        calibration_scores=calibrations,
    )


def _choose(
    batches: Mapping[str, ScoredBatch],
    procedure: Procedure,
    seeds: SeedSequence,
    with_p_values: bool,
    owner: Owner | None,
) -> BestOfResult[Tensor]:
    """One selection from several scores of the same samples. With an ``owner``, it warns."""
    devices = (batch.scores.device for batch in batches.values())
    device = next((device for device in devices if device.type != "cpu"), CPU)
    ordered = stack_exactly([batch.calibration.scores for batch in batches.values()], device)
    scores = stack_exactly([batch.scores for batch in batches.values()], device)
    level, generator = with_slack(float(procedure.alpha)), seeds.generator("pruning", device)
    max_share = procedure.max_share
    selected, choices = sorted_select_best(
        ordered, scores, level, generator, max_share=max_share, favors_top=len(batches) > 1
    )
    is_empty = not selected.any()
    moved = {} if is_empty and max_share is None else moved_members(batches, max_share)
    set_aside = () if max_share is None else tuple(moved)
    counts = {
        name: 0 if name in set_aside else int(batch.select(procedure, None).sum())
        for name, batch in batches.items()
    }
    left = [name for name in batches if name not in set_aside] or list(batches)
    chosen, known = max(left, key=counts.__getitem__), None
    if owner and moved:
        warn_of_moved_batch(moved, max_share, is_any_left=len(moved) < len(batches))
    if is_empty and len(selected):
        standings = {name: batches[name].standing(procedure, len(batches)) for name in left}
        chosen = min(left, key=lambda name: (-counts[name], standings[name].doubt()))
        if owner and not moved:
            _warn_of_obstacle(batches, chosen, standings[chosen], counts[chosen], owner)
    if with_p_values:
        each = stack_exactly([batch.p_values(None) for batch in batches.values()], device)
        known = each.gather(0, choices.unsqueeze(0)).squeeze(0)
    return BestOfResult(
        scores=batches[chosen].scores,
        p_values=known,
        selected=selected,
        alpha=procedure.alpha,
        calibration_scores=batches[chosen].calibration.scores,
        counts=counts,
        chosen=chosen,
        set_aside=set_aside,
    )


def _warn_of_obstacle(
    batches: Mapping[str, ScoredBatch], chosen: str, standing: Standing, n_alone: int, owner: Owner
) -> None:
    """Once for a calibration, if the ``chosen`` candidate shows that the batch holds anomalies."""
    marks = [batch.calibration.warned for batch in batches.values()]
    if any("floor" in own for own in marks) or not standing.may_hold_anomalies():
        return
    from ..diagnosis._empty import why_none_chosen

    if (message := why_none_chosen(chosen, standing, n_alone, owner)) is not None:
        for own in marks:
            own.add("floor")
        warn(message)
