"""Reading a calibration by its rows, and dropping some of them."""

from collections.abc import Hashable
from dataclasses import replace
from typing import cast

from torch import Tensor

from .._base.numerics import to_device
from .._data.labels import Labels
from .._data.names import Names
from .._kernels.blocks import unsort
from .._kernels.groups import GroupIndex
from ..adapters._ensemble import Ensemble
from ..layer import Calibration
from ..layer._batch import read_batch
from ._fit import Fit
from ._suspects import CalibrationRows


def known_rows(fit: Fit) -> tuple[CalibrationRows, Tensor]:
    """The calibration rows and their scores, in one order."""
    scores = fit.layer.calibration.unsorted_scores
    if fit.rows is None or scores is None or scores.numel() != len(fit.rows.names):
        raise ValueError(
            "this calibration does not know which row had which score: it was read in a random "
            "order, made by the Lightning callback or with a sharded module, or stored by release "
            "0.1. Call calibrate(x) or fit(x) again in one process, on data that keeps its order."
        )
    return fit.rows, scores


def _group_codes(calibration: Calibration) -> Tensor:
    """Each calibration row's group, in the order that the scores were given in."""
    codes = cast(GroupIndex, calibration.groups).codes()
    return codes if calibration.order is None else unsort(codes, calibration.order.to(codes.device))


def group_labels(calibration: Calibration) -> Labels | None:
    if calibration.groups is None:
        return None
    if calibration.group_names:
        return Names(list(calibration.group_names), _group_codes(calibration).cpu())
    return calibration.buffers.group_labels[_group_codes(calibration)]


def embedded_rows(fit: Fit) -> Tensor | None:
    """What the weight estimator keeps of each row, in the order that the scores were given in."""
    if fit.embedded is None or (order := fit.layer.calibration.order) is None:
        return fit.embedded
    return fit.embedded[order.argsort().to(fit.embedded.device)]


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
    is_gone, groups, embedded = rows.mark(names), group_labels(calibration), embedded_rows(fit)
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
        embedded = None if embedded is None else embedded[kept.to(embedded.device)]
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
        columns=fit.columns,
    )
