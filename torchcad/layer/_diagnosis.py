"""A scored batch, in the form that the diagnosis checks."""

from dataclasses import replace

import torch
from torch import Tensor

from .._base.numerics import to_device, widest_float
from .._base.seeds import seeded
from .._kernels.blocks import histogram, lookup
from .._kernels.step_up import harmonic_number
from ..diagnosis import Diagnosis
from ..diagnosis._checks import run_checks
from ..diagnosis._columns import Columns
from ..diagnosis._comparison import Case
from ..scoring import is_conformal, is_randomized
from ._batch import Procedure, ScoredBatch
from ._calibration import Calibration, build_calibration


def diagnose_batch(
    batch: ScoredBatch,
    procedure: Procedure,
    columns: Columns | None = None,
    folds: Tensor | None = None,
) -> Diagnosis:
    """Select, without a draw from anyone's generator, and explain the result.

    Only a detector has ``columns``, so with them the cures name its calls. ``folds`` are those of
    paired cross-validation.
    """
    batch.calibration.require_flat("diagnose")
    if batch.scores.dim() != 1:
        raise ValueError(
            "diagnose takes one batch, so scores must have shape (m,), got "
            f"{tuple(batch.scores.shape)}. Pass one row at a time, or squeeze a column."
        )
    case = _case(batch, procedure, batch.select(procedure, seeded(0)), columns)
    return run_checks(case if folds is None else _unpaired(case, folds), columns)


def diagnose_splits(
    calibration: Calibration, scores: Tensor, alpha: float, selected: Tensor, columns: Columns
) -> Diagnosis:
    """For a calibration with a row, and ``scores`` with a column, for each of several splits."""
    case = _case(first_split(calibration, scores), Procedure(alpha), selected, columns)
    return run_checks(replace(case, splits=len(calibration.scores)), columns)


def first_split(calibration: Calibration, scores: Tensor) -> ScoredBatch:
    given = calibration.unsorted_scores
    first = (calibration.scores if given is None else given)[0]
    return ScoredBatch(build_calibration(first, calibration.estimation), scores[:, 0])


def _unpaired(case: Case, folds: Tensor) -> Case:
    """A paired score is a count. Give it the distances of the models' own scores."""
    device, n = case.scores.device, len(case.calibration)
    own = to_device(folds.flatten().sort().values[:n], device).to(case.scores.dtype)
    beyond = own[-1:] + own[-1:].abs().clamp(min=1e-30) * 1e-6
    return replace(case, calibration=own, scores=torch.cat([own, beyond])[case.scores.long()])


def _case(
    batch: ScoredBatch, procedure: Procedure, selected: Tensor, columns: Columns | None
) -> Case:
    calibration, device = batch.calibration, batch.scores.device
    n, m, dtype = calibration.size, len(batch.scores), widest_float(device)

    def wide(values: Tensor) -> Tensor:
        return to_device(values.detach(), device).to(dtype).contiguous()

    weights = None if batch.weights is None else wide(batch.weights)
    own_weights = None if calibration.weights is None else wide(calibration.weights)
    codes = None
    names: list[int | str] = []
    floors = torch.full((m,), 1 / (n + 1), dtype=dtype, device=device)
    if (band := calibration.buffers.band).numel():
        floors.fill_(float(band[0]))
    elif weights is not None and own_weights is not None:
        unit = own_weights.max()
        floors = (1 / (1 + (own_weights / unit).sum() / (weights / unit))).clamp(1e-30, 1)
    elif calibration.groups is not None and batch.codes is not None:
        codes = calibration.groups.codes().to(device)
        names = [*(calibration.group_names or calibration.buffers.group_labels.tolist())]
        floors = 1 / (wide(lookup(histogram(codes, len(names)), batch.codes)) + 1)
    alpha = float(procedure.alpha)
    return Case(
        calibration=wide(calibration.scores),
        order=None if calibration.order is None else calibration.order.to(device),
        scores=wide(batch.scores),
        selected=selected,
        floors=floors if is_conformal(calibration.estimation) else None,
        alpha=alpha,
        level=alpha / harmonic_number(max(m, 1)) if procedure.method == "by" else alpha,
        calibration_weights=own_weights,
        weights=weights,
        calibration_codes=codes,
        codes=batch.codes,
        group_names=names,
        is_randomized=is_randomized(calibration.estimation),
        is_resampled=calibration.origin == "resampled",
        owner="layer" if columns is None else "detector",
    )
