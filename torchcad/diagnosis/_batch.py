"""A scored batch, in the form that the diagnosis checks."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._base.numerics import to_device, widest_float
from .._base.seeds import seeded
from ..layer._batch import Procedure, ScoredBatch
from ..layer._calibration import build_calibration
from ..layer._standing import Owner, Standing
from ..scoring import Empirical, is_conformal, is_randomized
from . import Diagnosis
from ._checks import run_checks
from ._comparison import Case, largest_groups
from ._cures import FAULT_CURES


def diagnose_batch(batch: ScoredBatch, procedure: Procedure) -> Diagnosis:
    """For a layer: select, without a draw from anyone's generator, and explain the result."""
    batch.calibration.require_flat("diagnose")
    if batch.scores.dim() != 1:
        raise ValueError(
            "diagnose takes one batch, so scores must have shape (m,), got "
            f"{tuple(batch.scores.shape)}. Pass one row at a time, or squeeze a column."
        )
    selected = batch.select(procedure, seeded(0))
    if not len(selected):
        return of_empty_batch(batch, procedure)
    return run_checks(case_of(batch, procedure, selected, "layer"))


def of_empty_batch(batch: ScoredBatch, procedure: Procedure) -> Diagnosis:
    size, curve = batch.calibration.size, np.empty((2, 0))
    return Diagnosis((), "The batch is empty.", float(procedure.alpha), 0, 0, size, curve)


def unpaired(case: Case, folds: Tensor) -> Case:
    """A paired score is a count. Give it the distances of the models' own scores."""
    device, n = case.scores.device, len(case.calibration)
    own = to_device(folds.flatten().sort().values[:n], device).to(case.scores.dtype)
    beyond = own[-1:] + own[-1:].abs().clamp(min=1e-30) * 1e-6
    return replace(case, calibration=own, scores=torch.cat([own, beyond])[case.scores.long()])


def case_of(
    batch: ScoredBatch, procedure: Procedure, selected: Tensor, owner: Owner, n_looks: int = 1
) -> Case:
    calibration, device = batch.calibration, batch.scores.device
    estimation, dtype = calibration.estimation, widest_float(device)

    def wide(values: Tensor) -> Tensor:
        return to_device(values.detach(), device).to(dtype).contiguous()

    weights = None if batch.weights is None else wide(batch.weights)
    own_weights = None if calibration.weights is None else wide(calibration.weights)
    codes = None
    names: list[int | str] = []
    if calibration.groups is not None and batch.codes is not None:
        codes = calibration.groups.codes().to(device)
        names = [*(calibration.group_names or calibration.buffers.group_labels.tolist())]
    # Random ties lower a p-value only by luck, so here they count as having the classical floor.
    batch = ScoredBatch(calibration, batch.scores.detach(), batch.weights, batch.codes)
    batch = batch.without_draws()
    standing = batch.standing(procedure, n_looks)
    return Case(
        calibration=wide(calibration.scores),
        order=None if calibration.order is None else calibration.order.to(device),
        scores=wide(batch.scores),
        selected=selected.to(device),
        floors=wide(batch.floors()) if is_conformal(estimation) else None,
        alpha=float(procedure.alpha),
        level=standing.level,
        calibration_weights=own_weights,
        weights=weights,
        calibration_codes=codes,
        codes=batch.codes,
        group_names=names,
        is_randomized=is_randomized(estimation),
        standing=standing,
        group_standings=_group_standings(batch, selected, standing.level, names),
        owner=owner if weights is None else "weighted",
        cures=FAULT_CURES[owner],
    )


def _group_standings(
    batch: ScoredBatch, selected: Tensor, level: float, names: list[int | str]
) -> dict[int | str | None, Standing]:
    ordered, groups = batch.calibration.scores, batch.calibration.groups
    if groups is None or batch.codes is None or len(names) < 2:
        return {}
    codes, own_codes = largest_groups(batch.codes, len(names)), groups.codes()
    found: dict[int | str | None, Standing] = {}
    for code in codes:
        rows, own = batch.codes == code, build_calibration(ordered[own_codes == code], Empirical())
        standing = ScoredBatch(own, batch.scores[rows]).standing(Procedure(0.5))
        # BH counts all rows of the batch, and what it selects in other groups raises its cutoff.
        gain = 1 + int((selected & ~rows).sum()) / max(standing.n_extreme, *standing.counts, 1)
        own_level = level * gain * standing.m / len(batch.scores)
        found[names[code]] = standing._replace(level=own_level, n_looks=len(codes))
    return found
