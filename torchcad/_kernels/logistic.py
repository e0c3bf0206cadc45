"""Class-balanced, L2-regularised logistic regression by Newton's method."""

from collections.abc import Callable

import torch
from torch import Tensor

_NEWTON_STEPS = 16
_MAX_CG_STEPS = 48
_STEP_SIZES = 12


def class_balance(targets: Tensor) -> Tensor:
    """Sample weights that average 1 and give each of the two classes half the total."""
    share = targets.mean()
    return 0.5 * (targets / share + (1 - targets) / (1 - share))


def fit_logistic(features: Tensor, labels: Tensor, penalty: float) -> Tensor:
    """Minimise the balanced log loss plus ``penalty / 2`` times the squared slopes.

    Returns the slopes and then the intercept. An accelerator runs a fixed number of steps, because
    testing for convergence would cost a sync each time.
    """
    design = torch.cat([features, features.new_ones(len(features), 1)], 1)
    targets = labels.to(design.dtype)
    balance = class_balance(targets)
    ridge = torch.cat([design.new_full((features.shape[1],), penalty), design.new_zeros(1)])
    sizes = 0.5 ** torch.arange(_STEP_SIZES, device=design.device).to(design.dtype)
    signs, coefficients = 1 - 2 * targets, torch.zeros_like(ridge)
    for _ in range(_NEWTON_STEPS):
        logits = design @ coefficients
        fitted = logits.sigmoid()
        gradient = (balance * (fitted - targets)) @ design + ridge * coefficients
        if design.is_cpu and gradient.abs().max() < 1e-9 * len(design):
            break
        curvature = balance * fitted * (1 - fitted)
        direction = _conjugate_gradient(
            lambda v, curvature=curvature: (curvature * (design @ v)) @ design + ridge * v,  # type: ignore[misc]
            -gradient,
        )
        trials = coefficients + sizes[:, None] * direction
        margins = signs * (logits + sizes[:, None] * (design @ direction))
        losses = torch.nn.functional.softplus(margins) @ balance + 0.5 * trials.square() @ ridge
        coefficients = trials.index_select(0, losses.argmin().reshape(1))[0]
    return coefficients


def _conjugate_gradient(multiply: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    solution, residual, direction = torch.zeros_like(target), target, target
    norm = initial = residual @ residual
    tiny = torch.finfo(target.dtype).tiny
    for _ in range(min(len(target) + 2, _MAX_CG_STEPS)):
        product = multiply(direction)
        is_open = norm > 1e-10 * initial
        if target.is_cpu and not is_open:
            break
        step = torch.where(is_open, norm / (direction @ product).clamp(min=tiny), 0)
        solution, residual = solution + step * direction, residual - step * product
        previous, norm = norm, residual @ residual
        direction = residual + norm / previous.clamp(min=tiny) * direction
    return solution
