"""Selection over several splits at once."""

import torch
from torch import Tensor

from .._base.numerics import with_slack
from ..functional import e_bh, e_values
from ..layer import Calibration
from ..layer._batch import ScoredBatch
from ._result import ConformalResult


def select_by_e_values(
    calibration: Calibration,
    n_dropped: list[int],
    scores: Tensor,
    alpha: float,
    alpha_bh: float | None,
) -> ConformalResult[Tensor]:
    """e-BH on the mean e-values. ``scores`` has a column, and the calibration a row, a split.

    The lowest ``n_dropped`` scores of each split stand in for rows that were dropped.
    """
    splits = zip(calibration.scores, n_dropped, scores.T, strict=True)
    each = (e_values(own[skip:], test, alpha_bh or alpha / 10) for own, skip, test in splits)
    mean = sum(each, torch.zeros((), device=scores.device)) / len(calibration.scores)
    selected = e_bh(mean, alpha)
    if not selected.any():
        extreme = ScoredBatch(calibration, scores.T).at_resolution_floor().all(0)
        if n_extreme := int(extreme.sum()):
            floor = 1 / (calibration.size + 1)
            calibration.warn_of_floor(n_extreme, floor, len(scores), with_slack(alpha))
    return ConformalResult(
        scores=scores,
        e_values=mean,
        selected=selected,
        alpha=alpha,
        calibration_scores=calibration.scores,
    )
