"""Class-balanced, L2-regularised logistic regression by Newton's method."""

import torch
from torch import Tensor

from .._kernels.moments import class_balance

_NEWTON_STEPS = 16
_MAX_CG_STEPS = 48
_STEP_SIZES = 12


def fit_logistic(features: Tensor, labels: Tensor, penalty: float) -> Tensor:
    """Minimise the balanced log loss plus ``penalty / 2`` times the squared slopes.

    Returns the slopes and then the intercept. Each of the few steps costs an accelerator one sync.
    """
    design = torch.cat([features, features.new_ones(len(features), 1)], 1)
    targets = labels.to(design.dtype)
    balance = class_balance(targets)
    ridge = torch.cat([design.new_full((features.shape[1],), penalty), design.new_zeros(1)])
    sizes = 0.5 ** torch.arange(_STEP_SIZES, device=design.device).to(design.dtype)
    signs, coefficients = 1 - 2 * targets, torch.zeros_like(ridge)
    # The gradient is a sum over the rows, and float32 cannot bring it nearer to zero.
    tolerance = len(design) * (1e-9 if design.dtype == torch.float64 or design.is_cpu else 1e-6)
    for _ in range(_NEWTON_STEPS):
        logits = design @ coefficients
        fitted = logits.sigmoid()
        gradient = (balance * (fitted - targets)) @ design + ridge * coefficients
        if gradient.abs().max() < tolerance:
            break
        direction = _newton_step(design, balance * fitted * (1 - fitted), ridge, gradient)
        trials = coefficients + sizes[:, None] * direction
        margins = signs * (logits + sizes[:, None] * (design @ direction))
        losses = torch.nn.functional.softplus(margins) @ balance + 0.5 * trials.square() @ ridge
        coefficients = trials.index_select(0, losses.argmin().reshape(1))[0]
    return coefficients


def _newton_step(design: Tensor, curvature: Tensor, ridge: Tensor, gradient: Tensor) -> Tensor:
    """One solve takes few launches. Conjugate gradients take less arithmetic, and run on MPS."""
    if design.device.type not in ("cpu", "mps"):
        hessian = design.T @ (design * curvature[:, None]) + ridge.diag()
        # Collinear columns under a tiny penalty would otherwise leave it singular.
        hessian.diagonal().mul_(1 + 100 * torch.finfo(design.dtype).eps)
        step: Tensor = torch.linalg.solve_ex(hessian, -gradient).result
        return step.nan_to_num(0, 0, 0)
    solution, residual, direction = torch.zeros_like(gradient), -gradient, -gradient
    norm = initial = residual @ residual
    tiny = torch.finfo(gradient.dtype).tiny
    for _ in range(min(len(gradient) + 2, _MAX_CG_STEPS)):
        if not norm > 1e-10 * initial:
            break
        product = (curvature * (design @ direction)) @ design + ridge * direction
        step = norm / (direction @ product).clamp(min=tiny)
        solution, residual = solution + step * direction, residual - step * product
        previous, norm = norm, residual @ residual
        direction = residual + norm / previous.clamp(min=tiny) * direction
    return solution
