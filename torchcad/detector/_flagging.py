"""Judging each sample on its own, at a false-positive rate."""

import math
from bisect import bisect_left

from scipy.special import betainc
from torch import Tensor

from .._base.numerics import with_slack
from .._kernels.blocks import lookup
from .._kernels.groups import grouped_p_values
from .._kernels.ranks import count_at_least
from ..layer._batch import ScoredBatch
from ..scoring import ConditionalEmpirical, is_conformal
from ._fit import Fit


def check_can_flag(fit: Fit, confidence: float | None) -> None:
    fit.refuse_weights("flag")
    fit.refuse_e_values("flag")
    if confidence is not None and fit.layer.calibration.origin == "resampled":
        fit.setup.refuse_resampling("flag with a confidence")
    if not is_conformal(fit.layer.estimation):
        raise ValueError(
            f"flag has no guarantee with {fit.layer.estimation}: its p-values are estimates. Use "
            "the default estimation."
        )


def flags(fit: Fit, batch: ScoredBatch, rate: float, confidence: float | None) -> Tensor:
    """Marks the scores whose rank among their calibration scores is within the rate."""
    calibration, scores, codes = batch.calibration, batch.scores, batch.codes
    if calibration.groups is None or codes is None:
        limit = _largest_rank(calibration.size, rate, confidence)
        if isinstance(calibration.estimation, ConditionalEmpirical) and confidence is None:
            limit = min(limit, int((calibration.buffers.band <= with_slack(rate)).sum()))
        if limit == 0:
            raise _out_of_reach(fit, calibration.size, rate, confidence, "")
        return count_at_least(calibration.scores, scores, calibration.kept) < limit
    sizes = calibration.groups.bounds.diff().tolist()
    by_size = {size: _largest_rank(size, rate, confidence) for size in set(sizes)}
    for code in codes.unique().tolist() if 0 in by_size.values() else ():
        if by_size[sizes[code]] == 0:
            name = (calibration.group_names or calibration.buffers.group_labels.tolist())[code]
            raise _out_of_reach(fit, sizes[code], rate, confidence, f" in group {name!r}")
    p_values = grouped_p_values(calibration.scores, calibration.groups, scores, codes)
    # Halfway to the next rank, so that the rounding of a p-value cannot decide.
    cutoffs = [(by_size[size] + 0.5) / (size + 1) for size in sizes]
    return p_values < lookup(p_values.new_tensor(cutoffs), codes)


def _largest_rank(n: int, rate: float, confidence: float | None) -> int:
    """The share of normal samples within rank r follows a Beta(r, n + 1 - r) distribution."""
    if confidence is None:
        return min(int(with_slack(rate) * (n + 1)), n)
    return bisect_left(
        range(1, n + 1), True, key=lambda r: betainc(r, n + 1 - r, rate) < confidence
    )


def _out_of_reach(
    fit: Fit, n: int, rate: float, confidence: float | None, where: str
) -> ValueError:
    unit, wanted = "subjects" if fit.by_subject else "samples", f"rate={rate:g}"
    if confidence is not None:
        needed = math.ceil(math.log1p(-confidence) / math.log1p(-rate))
        lowest, wanted = 1 - (1 - confidence) ** (1 / n), f"{wanted} with confidence={confidence:g}"
    elif isinstance(fit.layer.estimation, ConditionalEmpirical):
        lowest = max(float(fit.layer.calibration.buffers.band[0]), 1 / (n + 1))
        needed = math.ceil(n * lowest / rate)  # it falls no faster than 1 / n
    else:
        needed, lowest = math.ceil(1 / with_slack(rate)) - 1, 1 / (n + 1)
    cure = f"Add normal {unit} with calibrate(x, append=True), or fit with a larger n_calib."
    if fit.layer.calibration.origin == "resampled":
        cure = f"Fit on more normal {unit}."
    elif confidence is None:
        cure += f" Cross-validation, with strategy=CrossValidation(), calibrates on all {unit}."
    return ValueError(
        f"{wanted} needs at least {needed:,} calibration {unit}{where}, but there are {n:,}. They "
        f"reach no rate below {lowest:.3g}, so every anomaly would pass. {cure}"
    )
