"""Selection with a controlled false discovery rate."""

import math
from contextlib import suppress
from typing import get_args

import torch
from torch import Tensor

from .._base import checks
from .._base.numerics import (
    SLACK,
    rounding_allowance,
    to_device,
    to_float64,
    widest_float,
    with_slack,
)
from .._base.types import Pruning
from .._kernels import step_up
from .._kernels.best import count_reached, sorted_select_best
from .._kernels.blocks import histogram, positions, running_max, unsort
from .._kernels.host_ranks import FoundNaN
from .._kernels.moved import USUAL_MAX_SHARE, first_usual_count, has_moved, sampling_step
from .._kernels.p_values import classical_grid, mark_unchecked_nans, sorted_p_values
from .._kernels.ranks import are_on_host, count_at_least, sorted_values
from .._kernels.wcs import sorted_wcs
from ._moved import warn_of_moved_batch
from ._p_values import prepare_weighted


def _read_families(p_values: Tensor, call: str, validate: bool) -> Tensor:
    p_values = checks.check_p_values(p_values, validate=validate)
    checks.warn_of_column(p_values, "p_values", call)
    return p_values


_PRUNINGS = get_args(Pruning)


def bh(p_values: Tensor, alpha: float, *, validate: bool = True) -> Tensor:
    r"""Select discoveries with the Benjamini-Hochberg procedure.

    Selects every :math:`p \le \alpha k^*/m`, where :math:`k^*` is the largest :math:`k`
    with :math:`p_{(k)} \le \alpha k/m`. The false discovery rate is at most ``alpha`` for
    independent p-values, and for unweighted conformal ones that share a calibration set.

    Args:
        p_values: Shape ``(*, m)``. Each row is one family of tests.
        alpha: The target false discovery rate, in ``(0, 1)``.
        validate: Check that every value is in ``[0, 1]``.

    Returns:
        A boolean mask of shape ``(*, m)``.

    Example:
        >>> bh(torch.tensor([0.001, 0.6, 0.02]), alpha=0.05)
        tensor([ True, False,  True])
    """
    level = with_slack(checks.check_probability(alpha, "alpha"))
    return step_up.step_up(_read_families(p_values, "bh", validate), level)


def select(calibration: Tensor, scores: Tensor, alpha: float, *, validate: bool = True) -> Tensor:
    """``bh(p_values(calibration, scores), alpha)``, from a histogram of integer ranks.

    Args:
        calibration: Scores of held-out normal data, shape ``(*, n)``.
        scores: Test scores, shape ``(*, m)``.
        alpha: The target false discovery rate, in ``(0, 1)``.
        validate: Check for NaN scores.

    Returns:
        A boolean mask of shape ``(*, m)``.

    Example:
        >>> select(torch.arange(99), torch.tensor([5, 200, 300]), alpha=0.1)
        tensor([False,  True,  True])
    """
    level = with_slack(checks.check_probability(alpha, "alpha"))
    if are_on_host(calibration, scores) and scores.dim() == 1:
        with suppress(FoundNaN):
            return step_up.select_on_host(calibration, scores, level)
    calibration, scores = checks.check_pair(calibration, scores, validate=validate)
    checks.warn_of_column(scores, "scores", "select", calibration)
    scores = step_up.without_nans(scores, validate)
    table = classical_grid(calibration.shape[-1], scores.device)
    return step_up.select_by_rank(sorted_values(calibration), scores, table, level)


def by(p_values: Tensor, alpha: float, *, validate: bool = True) -> Tensor:
    r"""Select with Benjamini-Yekutieli: :func:`bh` at :math:`\alpha / \sum_{k \le m} 1/k`.

    The false discovery rate is at most ``alpha`` under any dependence between valid p-values.

    Args:
        p_values: Shape ``(*, m)``.

    Example:
        >>> by(torch.tensor([0.001, 0.6, 0.02]), alpha=0.05)
        tensor([ True, False, False])
    """
    level = with_slack(checks.check_probability(alpha, "alpha"))
    p_values = _read_families(p_values, "by", validate)
    return step_up.step_up(p_values, step_up.dependent_level(level, p_values))


def storey_bh(
    p_values: Tensor, alpha: float, *, n_calibration: int, validate: bool = True
) -> Tensor:
    r"""Select with :func:`bh` at :math:`\alpha / \hat\pi_0`, which gains when anomalies abound.

    :math:`\hat\pi_0 = (1 + \#\{p \ge \lambda\}) / (m (1 - \lambda))`, with
    :math:`\lambda = \lceil (n+1)/2 \rceil / (n+1)` (Bates et al. 2023). The guarantee is for
    classical, unweighted, ungrouped conformal p-values.

    Args:
        p_values: Shape ``(*, m)``.
        alpha: The target false discovery rate, in ``(0, 1)``.
        n_calibration: :math:`n`, the number of calibration scores behind the p-values.
        validate: Check that every value is in ``[0, 1]``.

    Example:
        >>> storey_bh(torch.tensor([0.08, 0.08, 0.08, 0.08]), alpha=0.05, n_calibration=99)
        tensor([True, True, True, True])
    """
    level = with_slack(checks.check_probability(alpha, "alpha"))
    n = checks.check_integer(n_calibration, "n_calibration")
    p_values = _read_families(p_values, "storey_bh", validate)
    # Half a grid step below lambda, so that rounding cannot move a p-value across it.
    is_large = ~(p_values < (step_up.storey_rank(n) - 0.5) / (n + 1))
    return step_up.step_up(
        p_values, to_device(step_up.storey_level(is_large, level, n), p_values.device)
    )


def adjusted_p_values(p_values: Tensor, *, validate: bool = True) -> Tensor:
    """The smallest ``alpha`` at which :func:`bh` selects each point, shape ``(*, m)``.

    ``adjusted_p_values(p) <= alpha`` is ``bh(p, alpha)``, also where the two sides are equal on
    paper, so the values lean down by the rounding error of ``p_values``.

    Example:
        >>> adjusted_p_values(torch.tensor([0.125, 0.75, 0.25])).tolist()
        [0.375, 0.75, 0.375]
    """
    p_values = _read_families(p_values, "adjusted_p_values", validate)
    m = p_values.shape[-1]
    falling, order = p_values.to(widest_float(p_values.device)).sort(dim=-1, descending=True)
    scaled = (falling * m / (m - positions(falling))).nan_to_num_(nan=1.0)
    adjusted = _lean_down(-running_max(-scaled), rounding_allowance(p_values.dtype))
    return unsort(adjusted.clamp_(max=1).masked_fill_(falling.isnan(), torch.nan), order)


def _lean_down(adjusted: Tensor, allowance: float) -> Tensor:
    """Put each value at or below the level that it equals on paper, as the slack does in BH.

    Taking the whole slack off would spoil the last four digits of every value. So only a value
    within the slack of a short decimal, as levels are, becomes that decimal, and the others lose
    just the error of the arithmetic.
    """
    error, scale = 4 * torch.finfo(adjusted.dtype).eps, adjusted.new_full((), 1e6)
    decimal = (adjusted * scale).round_().div_(scale)
    is_near = (decimal <= adjusted * (1 + error)) & (
        adjusted <= decimal * (allowance * (1 + max(SLACK, error)))
    )
    return torch.where(is_near, decimal, adjusted / (allowance * (1 + error)))


def wcs(
    calibration: Tensor,
    scores: Tensor,
    calibration_weights: Tensor,
    weights: Tensor,
    alpha: float,
    *,
    pruning: Pruning = "homogeneous",
    randomized: bool = False,
    generator: torch.Generator | None = None,
    validate: bool = True,
) -> Tensor:
    """Select under covariate shift (Jin & Candès, arXiv:2307.09291).

    The false discovery rate is at most ``alpha`` when the weights are the true ratio of the test
    to the calibration density of *normal* data. With estimated weights it is approximate.
    With equal weights and classical p-values the result is exactly that of :func:`select`.

    Args:
        calibration: Scores of held-out normal data, shape ``(*, n)``.
        scores: Test scores, shape ``(*, m)``.
        calibration_weights: Shaped like ``calibration``.
        weights: Shaped like ``scores``.
        alpha: The target false discovery rate, in ``(0, 1)``.
        pruning: ``"homogeneous"`` draws one uniform a row and ``"heterogeneous"`` one a point.
            ``"deterministic"`` draws none, and selects a subset of theirs that is often empty.
        randomized: Use randomized p-values.
        generator: The source of all draws, on any device.
        validate: Check the values of scores and weights.

    Returns:
        A boolean mask of shape ``(*, m)``.

    Example:
        >>> scores, weights = torch.tensor([5, 200, 300]), torch.tensor([1.0, 2.0, 3.0])
        >>> wcs(torch.arange(99), scores, torch.ones(99), weights, 0.1, pruning="deterministic")
        tensor([False,  True,  True])
    """
    level = with_slack(checks.check_probability(alpha, "alpha"))
    checks.check_choice(pruning, "pruning", _PRUNINGS)
    generator = None if torch.compiler.is_compiling() and not validate else generator
    calibration, scores = checks.check_pair(calibration, scores, validate=validate)
    checks.warn_of_column(scores, "scores", "wcs", calibration)
    ordered, tail_weights, scores, weights = prepare_weighted(
        calibration, scores, calibration_weights, weights, validate
    )
    p_values = None
    if randomized:
        p_values = sorted_p_values(ordered, scores, tail_weights, weights, True, generator)
        p_values = mark_unchecked_nans(p_values, scores, validate)
    scores = step_up.without_nans(scores, validate)
    return sorted_wcs(
        ordered, tail_weights, scores, weights, level, pruning, generator, p_values, validate
    )


def select_best(
    calibration: Tensor,
    scores: Tensor,
    alpha: float,
    *,
    max_share: float | None = None,
    generator: torch.Generator | None = None,
    validate: bool = True,
) -> Tensor:
    """Select with the best of ``K`` scores, without labels (Bai & Jin, arXiv:2411.17983).

    Each test point takes the score under which BH would select most, counted in a way that cannot
    tell that point from a calibration point. The false discovery rate is at most ``alpha`` for any
    ``K``. With one score the result is exactly that of :func:`select`.

    Args:
        calibration: The ``K`` scores of the same held-out normal samples, shape ``(*, K, n)``.
        scores: The ``K`` scores of the test samples, shape ``(*, K, m)``.
        alpha: The target false discovery rate, in ``(0, 1)``.
        max_share: The largest share of anomalies that you expect. A score under which the batch
            has moved further is set aside. None sets none aside, but warns beyond 0.2.
        generator: The source of the one uniform draw that prunes the selection.
        validate: Check the scores for NaN, and warn of a batch that has moved.

    Returns:
        A boolean mask of shape ``(*, m)``.

    Example:
        >>> calibration = torch.arange(99).repeat(2, 1)
        >>> select_best(calibration, torch.tensor([[5, 20, 30], [5, 200, 300]]), alpha=0.1)
        tensor([False,  True,  True])
    """
    level = with_slack(checks.check_probability(alpha, "alpha"))
    generator = None if torch.compiler.is_compiling() and not validate else generator
    shapes = [
        tuple(checks.check_real_tensor(*x).shape)
        for x in ((calibration, "calibration"), (scores, "scores"))
    ]
    if min(len(shapes[0]), len(shapes[1])) < 2 or not 0 < shapes[0][-2] == shapes[1][-2]:
        raise ValueError(
            "calibration and scores must have shapes (K, n) and (K, m), with one row for each of "
            f"the K scores, got {shapes[0]} and {shapes[1]}"
        )
    calibration, scores = checks.check_pair(calibration, scores, validate=validate)
    ordered, scores = sorted_values(calibration), step_up.without_nans(scores, validate)
    max_share = checks.check_max_share(max_share)
    selected = sorted_select_best(ordered, scores, level, generator, validate, max_share)[0]
    if checks.should_check(scores, validate):
        _warn_if_moved(ordered, scores, selected, max_share)
    return selected


def _warn_if_moved(
    ordered: Tensor, scores: Tensor, selected: Tensor, max_share: float | None
) -> None:
    step = sampling_step(scores.shape[-1]) if max_share is None else 1
    some, n = scores[..., ::step], ordered.shape[-1]
    n_usual, m = count_reached(ordered, some, first_usual_count(n)).squeeze(-1), some.shape[-1]
    is_moved = has_moved(n_usual, m, n, max_share or USUAL_MAX_SHARE)
    if max_share is None:
        is_moved &= selected.any(-1, keepdim=True)
    fewest = n_usual.masked_fill(~is_moved, m).reshape(-1, scores.shape[-2]).amin(0).tolist()
    if shares := {f"score {k}": 1 - 2 * count / m for k, count in enumerate(fewest) if count < m}:
        is_any_left = len(shares) < len(fewest)
        warn_of_moved_batch(shares, max_share, is_any_left=is_any_left, can_diagnose=False)


def e_values(calibration: Tensor, scores: Tensor, alpha_bh: float) -> Tensor:
    r"""Conformal e-values of one split (Bashari et al. 2023). Average them over splits.

    :math:`e_j = (n+1) [t_j \ge T] / (1 + \#\{s_i \ge T\})`, where :math:`T` is the smallest
    calibration or test score with
    :math:`(m/n)\, \#\{s_i \ge T\} / \#\{t_j \ge T\} \le \alpha_{bh}`; 0 if there is none.
    They depend on the whole batch, and are valid only as the input of :func:`e_bh` on all of it.

    Args:
        calibration: Scores of held-out normal data, shape ``(*, n)``.
        scores: Test scores, shape ``(*, m)``.
        alpha_bh: In ``(0, 1)``. It affects power only; a tenth of the final level is usual.

    Example:
        >>> import torch
        >>> e_values(torch.arange(9), torch.tensor([2, 20, 30]), alpha_bh=0.1).tolist()
        [0.0, 10.0, 10.0]
    """
    level = with_slack(checks.check_probability(alpha_bh, "alpha_bh"))
    calibration, scores = checks.check_pair(calibration, scores)
    checks.warn_of_column(scores, "scores", "e_values", calibration)
    n, m, device = calibration.shape[-1], scores.shape[-1], scores.device
    ordered = sorted_values(calibration)
    at_least = count_at_least(ordered, scores)
    # T matters only through the number of calibration scores that reach it. Ties skip some numbers.
    is_attained = histogram(count_at_least(ordered, ordered), n + 1).to(device) > 0
    discoveries = histogram(at_least, n + 1).cumsum(-1)
    count = positions(discoveries)
    needs = step_up.required_discoveries(to_float64(count) / n, level, m).clamp_(min=1).to(device)
    passes = (is_attained | (count == 0)) & (discoveries >= needs)
    rank = ((count + 1) * passes).amax(-1, keepdim=True)
    return to_device((n + 1) / to_float64(rank.clamp(min=1)), device) * (at_least < rank)


def e_bh(e_values: Tensor, alpha: float, *, validate: bool = True) -> Tensor:
    """Select with e-BH, which is :func:`bh` on ``1 / e`` and holds under any dependence.

    Args:
        e_values: Non-negative, shape ``(*, m)``.

    Example:
        >>> import torch
        >>> e_bh(torch.tensor([0.0, 40.0, 35.0]), alpha=0.05)
        tensor([False,  True,  True])
    """
    level = with_slack(checks.check_probability(alpha, "alpha"))
    values = checks.check_real_tensor(e_values, "e_values", min_dims=1)
    checks.warn_of_column(values, "e_values", "e_bh")
    dtype = widest_float(values.device)
    if values.is_floating_point() and dtype == torch.float64:
        level *= rounding_allowance(values.dtype)  # widening hides how they were rounded
    values = values.to(dtype)
    if checks.should_check(values, validate):
        checks.check_range(values, "e_values", math.inf, "non-negative")
    # abs: the reciprocal of -0.0 is negative
    return step_up.step_up(values.abs().reciprocal_(), level)
