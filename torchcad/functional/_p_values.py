"""Conformal p-values: classical, randomized, weighted and sequential."""

from contextlib import suppress

import torch
from torch import Tensor

from .._base import checks
from .._kernels.blocks import broadcast_rows
from .._kernels.host_ranks import FoundNaN
from .._kernels.p_values import (
    TailWeights,
    mark_unchecked_nans,
    p_values_on_host,
    sort_weighted,
    sorted_p_values,
    sum_tail_weights,
)
from .._kernels.ranks import are_on_host, sorted_values
from .._kernels.sequential import ranked_after


def p_values(
    calibration: Tensor,
    scores: Tensor,
    *,
    calibration_weights: Tensor | None = None,
    weights: Tensor | None = None,
    randomized: bool = False,
    generator: torch.Generator | None = None,
    validate: bool = True,
) -> Tensor:
    r"""Turn anomaly scores into conformal p-values.

    :math:`p_j = (\sum_i w_i [s_i \ge t_j] + v_j) / (\sum_i w_i + v_j)`, with all weights 1 by
    default. A normal point has :math:`P(p \le u) \le u` if it is exchangeable with the calibration
    points, or if the weights are the ratio of the test to the calibration density of normal data.

    Args:
        calibration: Scores :math:`s` of held-out normal data, shape ``(*, n)``, in any order.
        scores: Test scores :math:`t`, shape ``(*, m)``. Higher is more anomalous.
        calibration_weights: :math:`w`, shaped like ``calibration``.
        weights: :math:`v`, shaped like ``scores``.
        randomized: Break ties at random, which makes a normal point's p-value exactly uniform.
        generator: The source of those draws, on any device.
        validate: Check values, at the cost of a device sync. Otherwise NaN gives NaN.

    Returns:
        Shape ``(*, m)``, float64 where the device has it.

    Example:
        >>> p_values(torch.tensor([1, 2, 3, 4]), torch.tensor([0, 4, 5])).tolist()
        [1.0, 0.4, 0.2]
    """
    is_classical = calibration_weights is None and weights is None and not randomized
    if is_classical and are_on_host(calibration, scores):
        with suppress(FoundNaN):
            return p_values_on_host(calibration, scores)
    calibration, scores = checks.check_pair(calibration, scores, validate=validate, min_dims=0)
    if calibration_weights is None and weights is None:
        ordered, tail_weights = sorted_values(calibration), None
    else:
        ordered, tail_weights, scores, weights = prepare_weighted(
            calibration, scores, calibration_weights, weights, validate
        )
    generator = None if torch.compiler.is_compiling() and not validate else generator
    result = sorted_p_values(ordered, scores, tail_weights, weights, randomized, generator)
    return mark_unchecked_nans(result, scores, validate)


def prepare_weighted(
    calibration: Tensor,
    scores: Tensor,
    calibration_weights: Tensor | None,
    weights: Tensor | None,
    validate: bool,
) -> tuple[Tensor, TailWeights, Tensor, Tensor]:
    """Check both sides' weights. Returns the sorted calibration and the rest, ready for use."""
    checks.check_both_or_neither(calibration_weights is not None, weights is not None, "weights")
    ordered, sorted_weights = sort_weighted(
        *checks.check_calibration_weights(
            calibration_weights, calibration, "calibration_weights", validate=validate
        )
    )
    scores, weights = checks.check_weights(weights, scores, "weights", validate=validate)
    return ordered, sum_tail_weights(sorted_weights), scores, weights


def sequential_p_values(
    scores: Tensor, *, history: Tensor | None = None, generator: torch.Generator | None = None
) -> Tensor:
    r"""Rank each score among the earlier ones, with ties broken at random.

    :math:`p_t = (\#\{s < t : x_s > x_t\} + U_t (\#\{s < t : x_s = x_t\} + 1)) / (\#\{s < t\} + 1)`.
    On an exchangeable stream these are independent and uniform, as a martingale's false-alarm
    bound needs. p-values against a fixed calibration set are not.

    Args:
        scores: Shape ``(*streams, T)``, in time order.
        history: Scores that precede them, such as the calibration scores, shape ``(*, n)``.
        generator: The source of :math:`U`, on any device.

    Returns:
        Shape ``(*streams, T)``.

    Example:
        >>> p = sequential_p_values(torch.tensor([200.0, 300.0]), history=torch.arange(99))
        >>> (p <= 0.01).tolist()
        [True, True]
    """
    scores = checks.check_scores(scores, "scores", min_dims=1)
    if history is None:
        checks.warn_of_column(scores, "scores", "sequential_p_values")
        return ranked_after([], scores, generator)
    history = checks.check_scores(history, "history", min_dims=1)
    checks.warn_of_column(scores, "scores", "sequential_p_values", history)
    checks.check_broadcast(history, scores)
    scores = broadcast_rows(history, scores)[1]
    return ranked_after([history.sort(dim=-1).values], scores, generator)
