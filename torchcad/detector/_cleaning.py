"""Reading a calibration by its rows, and dropping some of them."""

from collections.abc import Hashable
from dataclasses import replace
from typing import cast

from torch import Tensor

from .._base.numerics import to_device
from .._engine.frozen import Frozen
from ..adapters._ensemble import Ensemble
from ..layer._batch import read_batch


def highest_rows(member: Frozen, k: int, group: Hashable) -> object:
    rows, scores = member.known_rows()
    among, calibration = None, member.layer.calibration
    if group is not None:
        code = read_batch(calibration, scores.new_zeros(1), groups=[group]).codes
        among = member.group_codes() == cast(Tensor, code)
    return rows.highest(scores, k, among)


def without_rows(member: Frozen, names: object) -> Frozen:
    rows, scores = member.known_rows()
    calibration, scorer = member.layer.calibration, member.scorer
    is_gone, groups, embedded = rows.mark(names), member.group_labels(), member.embedded_rows()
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
    facts, origin = member.facts() | {"rows": rows}, calibration.origin
    return Frozen.from_scores(
        scorer, scores, groups=groups, embedded=embedded, origin=origin, **facts
    )
