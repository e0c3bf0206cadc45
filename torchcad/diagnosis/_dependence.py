"""Whether scores resemble their neighbours in the order given."""

import math

from torch import Tensor

from .._kernels.blocks import positions, unsort
from .._kernels.dependence import Dependence, is_sorted
from ._comparison import Case, Comparison
from ._cures import ORDERED_DEPENDENCE
from ._ranking import order_with_random_ties
from ._report import Finding

_LONGEST = 2**16
_SHORTEST = 30
_SURE = 3.5  # standard errors; independent scores pass it about once in 10,000 times
_WEAKEST = 0.1


def _clear_correlation(scores: Tensor) -> tuple[float, Tensor] | None:
    """The correlation of neighbouring ranks and the series that it is of, unless it is slight."""
    scores = scores[:_LONGEST]
    if len(scores) < _SHORTEST or is_sorted(scores):  # sorted scores have lost their rows' order
        return None
    ranks = unsort(positions(scores), order_with_random_ties(scores))
    shares = ranks.to(scores.dtype) / len(scores)
    series = _without_one_stretch(shares)
    correlation = _neighbour_correlation(series)
    if correlation <= max(_WEAKEST, _SURE / math.sqrt(len(series))):
        return None
    # It must show in the middle ranks too, or a short run of anomalies would be enough.
    middle = series[(shares >= 0.1) & (shares < 0.9)]
    is_general = _neighbour_correlation(middle) > max(_WEAKEST / 4, 2.5 / math.sqrt(len(middle)))
    return (correlation, series) if is_general else None


def _neighbour_correlation(series: Tensor) -> float:
    centred = series - series.mean()
    return float((centred[1:] * centred[:-1]).sum() / centred.square().sum())


def _without_one_stretch(values: Tensor) -> Tensor:
    """Centre the stretch that differs most, and the rest, each on its own mean.

    Anomalies are often appended to a batch as one block, which says nothing of the normal rows.
    """
    path, index = (values - values.mean()).cumsum(0), positions(values)
    inside = (index > path.argmin()) ^ (index > path.argmax())
    for part in (inside, ~inside):
        values = values - part * ((values * part).sum() / part.sum().clamp(min=1))
    return values


def find_dependence(case: Case, ranks: Comparison) -> tuple[Finding | None, float]:
    """The finding, and how many rows are worth one independent row."""
    n, batch = len(ranks.calibration), ranks.scores[:_LONGEST]
    # Several blocks of anomalies are no sign either, so the clear ones are left out.
    is_usual = batch <= float(ranks.descending[n // 100])
    series = {"the batch": batch[is_usual] if 2 * is_usual.sum() > len(batch) else batch}
    if case.order is not None:
        series["the calibration"] = unsort(ranks.calibration, case.order)
    found = {name: seen for name, values in series.items() if (seen := _clear_correlation(values))}
    if not found:
        return None, 1.0
    name = max(found, key=lambda name: found[name][0])
    correlation, values = found[name]
    redundancy = max(Dependence(values).autocorrelation_time(), 1 + 2 * correlation)
    cure = ORDERED_DEPENDENCE if case.is_in_time_order else case.cures.dependence
    message = (
        f"In {name}, a row's score has a correlation of {correlation:.2f} with the next row's, so "
        f"about {round(redundancy, 1):g} rows tell as much as one independent row. False "
        "discoveries then come in bursts, and their share can be well above alpha. "
        f"{cure} If the rows were only sorted, shuffle them."
    )
    return Finding("dependence", message), redundancy
