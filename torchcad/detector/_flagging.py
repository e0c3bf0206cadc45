"""Judging each sample on its own, at a false-positive rate."""

import math
from bisect import bisect_left

from scipy.special import betainc
from torch import Tensor

from .._base.checks import check_probability
from .._base.numerics import with_slack
from .._base.types import Groups
from .._data.labels import one_label
from .._data.reading import is_one_sample, read_one_sample
from .._engine import Frozen, State, evaluate
from .._engine.evaluating import read_in_order
from .._kernels.blocks import lookup
from .._kernels.groups import grouped_p_values
from .._kernels.ranks import count_at_least
from .._run.batching import RunOptions
from ..layer._batch import ScoredBatch
from ..scoring import ConditionalEmpirical, is_conformal


def flag(
    state: State,
    x: object,
    rate: float,
    confidence: float | None,
    options: RunOptions,
    groups: Groups | None,
    subjects: Groups | None,
) -> object:
    member = state.frozen
    with state.runner.agreement() as alike:
        alike["rate"] = rate = check_probability(rate, "rate")
        confidence = None if confidence is None else check_probability(confidence, "confidence")
        alike["confidence"] = confidence
        _check_can_flag(member, confidence)
    is_one = subjects is None and is_one_sample(x, member.schema)
    groups, read = (one_label(groups), read_one_sample) if is_one else (groups, read_in_order)
    with state.seeds.undone_on_error():
        found = evaluate(
            state, x, options, groups=groups, subjects=subjects, read=read, purpose="flag"
        )
        mask = _flags(member, found.batches[None], rate, confidence)
    return bool(found.by_row(mask)) if is_one else found.present(mask)


def _check_can_flag(member: Frozen, confidence: float | None) -> None:
    member.refuse_weights("flag")
    member.refuse_e_values("flag")
    if confidence is not None and member.layer.calibration.origin == "resampled":
        member.setup.refuse_resampling("flag with a confidence")
    if not is_conformal(member.layer.estimation):
        raise ValueError(
            f"flag has no guarantee with {member.layer.estimation}: its p-values are estimates. "
            "Use the default estimation."
        )


def _flags(member: Frozen, batch: ScoredBatch, rate: float, confidence: float | None) -> Tensor:
    """Marks the scores whose rank among their calibration scores is within the rate."""
    calibration, scores, codes = batch.calibration, batch.scores, batch.codes
    if calibration.groups is None or codes is None:
        limit = _largest_rank(calibration.size, rate, confidence)
        if isinstance(calibration.estimation, ConditionalEmpirical) and confidence is None:
            limit = min(limit, int((calibration.buffers.band <= with_slack(rate)).sum()))
        if limit == 0:
            raise _out_of_reach(member, calibration.size, rate, confidence, "")
        return count_at_least(calibration.scores, scores, calibration.kept) < limit
    sizes = calibration.groups.bounds.diff().tolist()
    by_size = {size: _largest_rank(size, rate, confidence) for size in set(sizes)}
    for code in codes.unique().tolist() if 0 in by_size.values() else ():
        if by_size[sizes[code]] == 0:
            name = (calibration.group_names or calibration.buffers.group_labels.tolist())[code]
            raise _out_of_reach(member, sizes[code], rate, confidence, f" in group {name!r}")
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
    member: Frozen, n: int, rate: float, confidence: float | None, where: str
) -> ValueError:
    unit, wanted = "subjects" if member.by_subject else "samples", f"rate={rate:g}"
    if confidence is not None:
        needed = math.ceil(math.log1p(-confidence) / math.log1p(-rate))
        lowest, wanted = 1 - (1 - confidence) ** (1 / n), f"{wanted} with confidence={confidence:g}"
    elif isinstance(member.layer.estimation, ConditionalEmpirical):
        lowest = max(float(member.layer.calibration.buffers.band[0]), 1 / (n + 1))
        needed = math.ceil(n * lowest / rate)  # it falls no faster than 1 / n
    else:
        needed, lowest = math.ceil(1 / with_slack(rate)) - 1, 1 / (n + 1)
    larger = f"a larger n_calib, as in strategy=Split({needed})"
    cure = f"Add normal {unit} with calibrate(x, append=True), or fit with {larger}."
    if member.layer.calibration.origin == "resampled":
        cure = f"Fit on more normal {unit}."
    elif confidence is None:
        cure += f" Cross-validation, with strategy=CrossValidation(), calibrates on all {unit}."
    return ValueError(
        f"{wanted} needs at least {needed:,} calibration {unit}{where}, but there are {n:,}. They "
        f"reach no rate below {lowest:.3g}, so every anomaly would pass. {cure}"
    )
