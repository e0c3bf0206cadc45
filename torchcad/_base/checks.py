"""Argument checks. Each error names the argument, what was expected and what came."""

import math
from collections.abc import Collection
from numbers import Integral, Real

import torch
from torch import Tensor

from .host import has_nan, host_array
from .numerics import comparable, is_traced
from .warnings import warn

_PARTLY_SUPPORTED = (torch.bool, torch.uint16, torch.uint32, torch.uint64)


def check_number(value: object, name: str) -> float:
    if type(value) is float:
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(value)


def check_probability(value: object, name: str, *, allow_one: bool = False) -> float:
    number = check_number(value, name)
    if not (0 < number < 1 or (allow_one and number == 1)):
        raise ValueError(f"{name} must be in (0, 1{']' if allow_one else ')'}, got {number}")
    return number


def check_max_share(value: object) -> float | None:
    return None if value is None else check_probability(value, "max_share", allow_one=True)


def check_positive(value: object, name: str) -> float:
    number = check_number(value, name)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {number}")
    return number


def check_integer(value: object, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def check_choice(value: object, name: str, choices: Collection[object]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_real_tensor(values: object, name: str, *, min_dims: int = 0) -> Tensor:
    """Return ``values`` detached, in a dtype that torch can sort and compare."""
    if not isinstance(values, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(values).__name__}")
    if values.is_complex() or values.layout != torch.strided:
        raise TypeError(f"{name} must be real and dense, got {values.dtype}, {values.layout}")
    if values.dim() < min_dims:
        raise ValueError(f"{name} must have a sample dimension, got a scalar")
    if values.dtype not in _PARTLY_SUPPORTED:
        return values.detach()
    signed = values.long()
    if values.dtype == torch.uint64 and (signed < 0).any():
        raise ValueError(f"{name} must be below 2**63, got larger integers. Convert to float64.")
    return signed


def describe_offenders(mask: Tensor, noun: str) -> str:
    """For example, ``3 NaN scores (first at index 17)``."""
    count = int(mask.sum())
    first = mask.nonzero()[0].tolist()
    index = tuple(first) if len(first) > 1 else sum(first)
    return f"{count} {noun}{'s' if count > 1 else ''} (first at index {index})"


def should_check(values: Tensor, validate: bool) -> bool:
    return validate and not is_traced() and values.numel() > 0


def _holds_nan(values: Tensor) -> bool:
    if values.is_contiguous() and (array := host_array(values)) is not None:
        return has_nan(array.reshape(-1))
    return bool(values.max().isnan())  # a maximum propagates NaN without allocating a mask


def check_scores(scores: object, name: str, *, validate: bool = True, min_dims: int = 0) -> Tensor:
    values = check_real_tensor(scores, name, min_dims=min_dims)
    if should_check(values, validate) and values.is_floating_point() and _holds_nan(values):
        raise ValueError(
            f"{name} has {describe_offenders(values.isnan(), 'NaN score')}. Check these samples "
            "for missing values, and the model for overflow in half precision."
        )
    return values


def check_calibration(calibration: object, *, validate: bool = True) -> Tensor:
    values = check_scores(calibration, "calibration", validate=validate, min_dims=1)
    if values.shape[-1] == 0:
        raise ValueError("calibration is empty: expected at least one score of normal data")
    return values


def check_broadcast(calibration: Tensor, scores: Tensor) -> None:
    if calibration.dim() == 1:
        return
    pairs = zip(reversed(calibration.shape[:-1]), reversed(scores.shape[:-1]), strict=False)
    if scores.dim() == 0 or any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(
            "calibration (*, n) and scores (*, m) must have leading dimensions that broadcast, "
            f"got shapes {tuple(calibration.shape)} and {tuple(scores.shape)}"
        )


def check_pair(
    calibration: object, scores: object, *, validate: bool = True, min_dims: int = 1
) -> tuple[Tensor, Tensor]:
    calibration = check_calibration(calibration, validate=validate)
    warn_of_column(calibration, "calibration", "this function")
    scores = check_scores(scores, "scores", validate=validate, min_dims=min_dims)
    check_broadcast(calibration, scores)
    return calibration, scores


def check_range(values: Tensor, name: str, upper: float, expected: str) -> None:
    array = host_array(values)
    smallest, largest = values.aminmax() if array is None else (array.min(), array.max())
    if not ((smallest >= 0) & (largest <= upper)):
        for bad, noun in (
            (values.isnan(), "NaN value"),
            (values < 0, "negative value"),
            (values.isinf() & (values > upper), "infinite value"),
            (values > upper, "larger value"),
        ):
            if bad.any():
                raise ValueError(f"{name} must be {expected}, got {describe_offenders(bad, noun)}")


def check_p_values(
    p_values: object, name: str = "p_values", *, validate: bool = True, min_dims: int = 1
) -> Tensor:
    values = comparable(check_real_tensor(p_values, name, min_dims=min_dims))
    if should_check(values, validate):
        check_range(values, name, 1, "in [0, 1]")
    return values if values.is_floating_point() else values.float()


def check_weights(
    weights: object, scores: Tensor, name: str, *, validate: bool = True
) -> tuple[Tensor, Tensor]:
    """Return ``scores`` and ``weights`` with their leading dimensions broadcast."""
    values = comparable(check_real_tensor(weights, name))
    pairs = zip(reversed(values.shape), reversed(scores.shape), strict=False)
    if values.shape[-1:] != scores.shape[-1:] or any(a != b and 1 not in (a, b) for a, b in pairs):
        raise ValueError(
            f"{name} must hold one weight a score, shape {tuple(scores.shape)}, "
            f"got shape {tuple(values.shape)}"
        )
    if should_check(values, validate):
        limits = torch.finfo if values.is_floating_point() else torch.iinfo
        check_range(values, name, limits(values.dtype).max, "finite and non-negative")
    scores, values = torch.broadcast_tensors(scores, values.to(scores.device))
    return scores, values


def check_calibration_weights(
    weights: object, calibration: Tensor, name: str, *, validate: bool = True
) -> tuple[Tensor, Tensor]:
    calibration, values = check_weights(weights, calibration, name, validate=validate)
    if should_check(values, validate) and (values.amax(-1) == 0).any():
        raise ValueError(f"{name} must have a positive total, got all zero weights")
    return calibration, values


def check_both_or_neither(calibration_has: bool, test_has: bool, what: str) -> None:
    if calibration_has != test_has:
        side = "calibration" if calibration_has else "test"
        raise ValueError(
            f"{what} must be given for both the calibration and the test points or for neither, "
            f"got {what} for the {side} points only"
        )


def is_column(values: Tensor) -> bool:
    return values.dim() > 1 and values.shape[-1] == 1 and values.shape[-2] > 1


def _column_message(values: Tensor, name: str, call: str) -> str:
    return (
        f"{call} takes samples along the last dimension, so {name} of shape "
        f"{tuple(values.shape)} means separate problems of one sample each. If it is one "
        f"column of samples, pass {name}.squeeze(-1)."
    )


def check_not_a_column(scores: Tensor, call: str) -> None:
    if is_column(scores):
        raise ValueError(_column_message(scores, "scores", call))


def warn_of_column(values: Tensor, name: str, call: str, reference: Tensor | None = None) -> None:
    """Warn of shape ``(*, m, 1)``, unless each of those rows has a ``reference`` of its own."""
    if torch.compiler.is_dynamo_compiling() or not is_column(values):  # a warning breaks a graph
        return
    has_own = reference is not None and reference.dim() > 1 and reference.shape[-2] > 1
    if not has_own and values.stride(-2) != 0:  # one expanded problem is no column of samples
        warn(_column_message(values, name, call))


def check_optional_callable(value: object, name: str) -> None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function or None, got {type(value).__name__}")


def check_training(epochs: int, lr: float, batch_size: int) -> None:
    check_integer(epochs, "epochs", 0)
    check_positive(lr, "lr")
    check_integer(batch_size, "batch_size")
