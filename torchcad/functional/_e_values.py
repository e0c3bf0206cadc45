"""Conformal e-values and e-BH."""

from __future__ import annotations

import math

from torch import Tensor

from ._blocks import histogram, positions
from ._checks import check_pair, check_probability, check_range, check_real_tensor, should_check
from ._numerics import to_device, to_float64, widest_float, with_slack
from ._ranks import count_at_least
from ._step_up import required_discoveries, step_up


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
    level = with_slack(check_probability(alpha_bh, "alpha_bh"))
    calibration, scores = check_pair(calibration, scores)
    n, m, device = calibration.shape[-1], scores.shape[-1], scores.device
    ordered = calibration.sort(dim=-1).values
    at_least = count_at_least(ordered, scores)
    # T matters only through the number of calibration scores that reach it. Ties skip some numbers.
    is_attained = histogram(count_at_least(ordered, ordered), n + 1).to(device) > 0
    discoveries = histogram(at_least, n + 1).cumsum(-1)
    count = positions(discoveries)
    needs = required_discoveries(to_float64(count) / n, level, m).clamp_(min=1).to(device)
    passes = (is_attained | (count == 0)) & (discoveries >= needs)
    rank = ((count + 1) * passes).amax(-1, keepdim=True)
    return to_device((n + 1) / to_float64(rank.clamp(min=1)), device) * (at_least < rank)


def e_bh(e_values: Tensor, alpha: float, *, validate: bool = True) -> Tensor:
    """Select with e-BH, which is :func:`bh` on ``1 / e`` and holds under any dependence.

    Example:
        >>> import torch
        >>> e_bh(torch.tensor([0.0, 40.0, 35.0]), alpha=0.05)
        tensor([False,  True,  True])
    """
    level = with_slack(check_probability(alpha, "alpha"))
    values = check_real_tensor(e_values, "e_values", min_dims=1)
    values = values.to(widest_float(values.device))
    if should_check(values, validate):
        check_range(values, "e_values", math.inf, "non-negative")
    return step_up(values.abs().reciprocal_(), level)  # abs: the reciprocal of -0.0 is negative
