"""Selection with a controlled false discovery rate, for unweighted p-values."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ._blocks import positions, unsort
from ._checks import check_integer, check_p_values, check_pair, check_probability
from ._numerics import to_device, to_float64, widest_float, with_slack
from ._p_values import classical_grid
from ._step_up import select_by_rank, step_up

_EULER_GAMMA = 0.5772156649015329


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
    level = with_slack(check_probability(alpha, "alpha"))
    return step_up(check_p_values(p_values, validate=validate), level)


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
    level = with_slack(check_probability(alpha, "alpha"))
    calibration, scores = check_pair(calibration, scores, validate=validate)
    if not validate and scores.is_floating_point():
        scores = without_nans(scores)
    table = classical_grid(calibration.shape[-1], scores.device)
    return select_by_rank(calibration.sort(dim=-1).values, scores, table, level)


def without_nans(scores: Tensor) -> Tensor:
    """Make unchecked NaN scores the least anomalous, so that they are never selected."""
    return scores.nan_to_num(nan=-math.inf, posinf=math.inf, neginf=-math.inf)


def harmonic_number(m: int) -> float:
    m_plus_one = torch.tensor(max(m, 1) + 1, dtype=torch.float64)
    return max(float(m_plus_one.digamma()) + _EULER_GAMMA, 1.0)


def by(p_values: Tensor, alpha: float, *, validate: bool = True) -> Tensor:
    r"""Select with Benjamini-Yekutieli: :func:`bh` at :math:`\alpha / \sum_{k \le m} 1/k`.

    The false discovery rate is at most ``alpha`` under any dependence between valid p-values.

    Example:
        >>> by(torch.tensor([0.001, 0.6, 0.02]), alpha=0.05)
        tensor([ True, False, False])
    """
    level = with_slack(check_probability(alpha, "alpha"))
    p_values = check_p_values(p_values, validate=validate)
    return step_up(p_values, level / harmonic_number(p_values.shape[-1]))


def storey_rank(n: int) -> int:
    """The rank whose p-value is Storey's lambda."""
    return (n + 2) // 2


def storey_level(is_large: Tensor, level: float, n: int) -> Tensor:
    """``level`` over the estimated share of normal points: shape ``(*, 1)``, float64."""
    large = to_float64(is_large.sum(-1, keepdim=True))
    return level * max(is_large.shape[-1], 1) * (1 - storey_rank(n) / (n + 1)) / (1 + large)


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
    level = with_slack(check_probability(alpha, "alpha"))
    n = check_integer(n_calibration, "n_calibration")
    p_values = check_p_values(p_values, validate=validate)
    # Half a grid step below lambda, so that rounding cannot move a p-value across it.
    is_large = ~(p_values < (storey_rank(n) - 0.5) / (n + 1))
    return step_up(p_values, to_device(storey_level(is_large, level, n), p_values.device))


def adjusted_p_values(p_values: Tensor, *, validate: bool = True) -> Tensor:
    """The smallest ``alpha`` at which :func:`bh` selects each point, shape ``(*, m)``.

    Example:
        >>> adjusted_p_values(torch.tensor([0.125, 0.75, 0.25])).tolist()
        [0.375, 0.75, 0.375]
    """
    p_values = check_p_values(p_values, validate=validate)
    m = p_values.shape[-1]
    falling, order = p_values.to(widest_float(p_values.device)).sort(dim=-1, descending=True)
    scaled = (falling * m / (m - positions(falling))).nan_to_num_(nan=1.0)
    adjusted = scaled.cummin(-1).values.clamp_(max=1).masked_fill_(falling.isnan(), torch.nan)
    return unsort(adjusted, order)
