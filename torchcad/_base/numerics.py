"""Precision rules: the boundary slack, devices without float64, and exact conversions."""

import math

import torch
from torch import Tensor

SLACK = 1e-12
# Covers the rounding of a float32 p-value and of one product with it.
_FLOAT32_SLACK = 2.0**-23
_INT64_LIMIT = 2.0**63
_BELOW_ONE = math.nextafter(1.0, 0.0)

CPU = torch.device("cpu")


def with_slack(alpha: float) -> float:
    """Raise a level just enough that an equality on paper holds in floating point."""
    return min(alpha * (1 + SLACK), _BELOW_ONE)


def rounding_allowance(dtype: torch.dtype) -> float:
    """The further factor on a level that p-values stored as ``dtype`` need."""
    return 1.0 if dtype == torch.float64 else 1 + _FLOAT32_SLACK


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def resolve_device(device: torch.device | str | int | None) -> torch.device | None:
    """The device with its index, as its tensors report it."""
    return None if device is None else torch.empty(0, dtype=torch.uint8, device=device).device


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if has_float64(device) else torch.float32


def float64_device(device: torch.device) -> torch.device:
    """Where float64 arithmetic for ``device`` runs."""
    return device if has_float64(device) else CPU


def to_float64(values: Tensor) -> Tensor:
    """Widen ``values``, on the CPU if their device cannot."""
    return values.to(float64_device(values.device)).to(torch.float64)


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Move ``values``, narrowing float64 only where the device demands it."""
    if values.dtype == torch.float64 and not has_float64(device):
        values = values.float()
    return sent_to(values, device)


def sent_to(values: Tensor, device: torch.device) -> Tensor:
    """A copy from the host does not wait for the device, but for MPS, where it may be corrupted.

    See https://github.com/pytorch/pytorch/issues/139550.
    """
    return values.to(device, non_blocking=values.is_cpu and device.type != "mps")


def comparable_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype that holds ``dtype`` exactly and that every search kernel accepts."""
    if not dtype.is_floating_point:
        return torch.int64
    return torch.float64 if dtype == torch.float64 else torch.float32


def comparable(values: Tensor) -> Tensor:
    return values.to(comparable_dtype(values.dtype))


def round_toward(values: Tensor, dtype: torch.dtype, *, up: bool) -> Tensor:
    """Convert to a comparable ``dtype``, rounding in one direction.

    For any ``t`` of that dtype, ``s < t`` exactly when ``round_down(s) < t``, and ``s <= t``
    exactly when ``round_up(s) <= t``. So the small calibration set adapts to the large test batch
    and every mix of dtypes compares exactly, even int64 with float32.
    """
    values = comparable(values)
    if values.dtype == dtype:
        return values
    if dtype == torch.int64:
        whole = values.ceil() if up else values.floor()
        largest = torch.iinfo(torch.int64).max
        return whole.clamp(min=-_INT64_LIMIT).long().masked_fill(whole >= _INT64_LIMIT, largest)
    nearest = values.to(dtype)
    if values.dtype == torch.float32:
        return nearest
    back = round_toward(nearest, values.dtype, up=up)
    overshot = back < values if up else back > values
    limit = torch.full_like(nearest, math.inf if up else -math.inf)
    return torch.where(overshot, nearest.nextafter(limit), nearest)


def uniform(
    shape: tuple[int, ...], device: torch.device, generator: torch.Generator | None
) -> Tensor:
    """Draw from (0, 1] on the generator's device, then move to ``device``."""
    source = device if generator is None else generator.device
    dtype = widest_float(source)
    if generator is None:  # the overload that takes a generator takes no symbolic shape
        draws = torch.rand(shape, dtype=dtype, device=source)
    else:
        draws = torch.rand(shape, dtype=dtype, device=source, generator=generator)
    return to_device(draws.neg_().add_(1), device).to(widest_float(device))


def is_traced() -> bool:
    """Whether a graph is being captured or ``vmap`` is at work, so that no value can be read."""
    return (
        torch.compiler.is_compiling()
        or torch._C._is_tracing()  # noqa: SLF001 (a third of the cost of torch.jit.is_tracing)
        or torch._C._are_functorch_transforms_active()  # noqa: SLF001 (torch has no public test)
    )


def is_exported() -> bool:
    """Whether the graph being captured may have to run outside torch, as in ONNX."""
    # Before torch 2.7, an export cannot be told from a compilation.
    is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)
    if torch.compiler.is_compiling():
        return bool(is_exporting())
    return torch._C._is_tracing()  # noqa: SLF001


def unrounded(number: float | Tensor, device: torch.device) -> float | Tensor:
    """A number to compute with. Exporting to ONNX would round a Python float to float32."""
    if isinstance(number, Tensor) or not is_exported():
        return number
    return torch.tensor(number, dtype=widest_float(device), device=device)


def size_as_float(size: int | Tensor, device: torch.device) -> float | Tensor:
    """A size to compute with. In a graph it is a tensor, or it would be fixed or made float32."""
    if isinstance(size, Tensor):  # as torch.jit.trace gives it
        return size.to(widest_float(device))
    return torch.full((), size, dtype=widest_float(device), device=device) if is_traced() else size


def tensor_version(values: Tensor) -> int:
    """Rises with each change in place. torch has no public name for it."""
    return 0 if values.is_inference() else values._version  # noqa: SLF001
