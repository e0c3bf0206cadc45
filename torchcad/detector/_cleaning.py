"""Reading a calibration by its rows, and dropping some of them."""

from collections.abc import Hashable
from dataclasses import replace
from typing import cast

from torch import Tensor

from .._base.numerics import to_device
from .._kernels.blocks import unsort
from .._kernels.groups import GroupIndex
from ..adapters._ensemble import Ensemble
from ..layer import Calibration
from ..layer._batch import read_batch
from ..layer._labels import Labels
from ..layer._names import Names
from ._fit import Fit
from ._suspects import CalibrationRows


def known_rows(fit: Fit) -> tuple[CalibrationRows, Tensor]:
    """The calibration rows and their scores, in one order."""
    scores = fit.layer.calibration.unsorted_scores
    if fit.rows is None or scores is None or scores.numel() != len(fit.rows.names):
        raise ValueError(
            "this calibration does not know which row had which score: it was read in a random "
            "order, made by the Lightning callback, or stored by release 0.1. Call calibrate(x) "
            "or fit(x) again, on data that keeps its order."
        )
    return fit.rows, scores


def _group_codes(calibration: Calibration) -> Tensor:
    """Each calibration row's group, in the order that the scores were given in."""
    codes = cast(GroupIndex, calibration.groups).codes()
    return unsort(codes, cast(Tensor, calibration.order).to(codes.device))


def _group_labels(calibration: Calibration) -> Labels | None:
    if calibration.groups is None:
        return None
    if calibration.group_names:
        return Names(list(calibration.group_names), _group_codes(calibration).cpu())
    return calibration.buffers.group_labels[_group_codes(calibration)]


def highest_rows(fit: Fit, k: int, group: Hashable) -> object:
    rows, scores = known_rows(fit)
    among, calibration = None, fit.layer.calibration
    if group is not None:
        code = read_batch(calibration, scores.new_zeros(1), groups=[group]).codes
        among = _group_codes(calibration) == cast(Tensor, code)
    return rows.highest(scores, k, among)


def without_rows(fit: Fit, names: object) -> Fit:
    rows, scores = known_rows(fit)
    calibration, scorer = fit.layer.calibration, fit.scorer
    is_gone, groups, embedded = rows.mark(names), _group_labels(calibration), fit.embedded
    is_new = is_gone if rows.is_dropped is None else is_gone & ~rows.is_dropped
    share = int(is_new.sum()) / is_new.numel()
    if scores.dim() > 1:
        is_gone = is_gone if rows.is_dropped is None else is_gone | rows.is_dropped
    if is_gone.view(scores.shape).all(-1).any():
        raise ValueError("rows are all the calibration rows that are left; at least one must stay")
    if scores.dim() > 1:
        scores = scores.where(
            ~is_gone.view(scores.shape).to(scores.device), scores.amin(-1, keepdim=True)
        )
        rows = replace(rows, is_dropped=is_gone)
    else:
        kept = (~is_gone).nonzero().squeeze(-1)
        rows, groups = rows.keeping(kept), None if groups is None else groups[kept]
        if embedded is not None:
            sorted_at = scores.argsort(stable=True).argsort()[kept.to(scores.device)]
            embedded = embedded[sorted_at.to(embedded.device)]
        if rows.folds is not None:
            scorer = Ensemble(
                scorer.members, "paired", to_device(rows.folds.table(), scores.device)
            )
        scores = (
            scores[kept.to(scores.device)]
            if rows.folds is None
            else to_device(rows.folds.calibration(), scores.device)
        )
    return Fit.from_scores(
        fit.setup,
        scorer,
        fit.schema,
        scores,
        groups=groups,
        embedded=embedded,
        origin=calibration.origin,
        owns_models=fit.owns_models,
        rows=rows,
        subject_sizes=fit.subject_sizes,
        columns=fit.columns and fit.columns.without_farthest(share),
    )
