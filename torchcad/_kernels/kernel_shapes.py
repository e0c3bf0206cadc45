"""The upper tails of the smoothing kernels. Each kernel has variance 1."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.types import Kernel


class KernelShape(NamedTuple):
    tail: Callable[[Tensor], Tensor]  # the mass above a point
    reach: int  # from here on the tail is 1e-12 or less
    far: int  # how far the tail is followed beyond the top score

    @property
    def is_compact(self) -> bool:
        return self.far == self.reach


def _symmetric(right: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def tail(x: Tensor) -> Tensor:
        mass = right(x.abs())
        return torch.where(x < 0, 1 - mass, mass)

    return tail


def _compact(variance: float, right: Callable[[Tensor], Tensor]) -> KernelShape:
    """From the tail on ``[0, 1]`` of a kernel on ``[-1, 1]``, and that kernel's variance."""
    deviation = math.sqrt(variance)

    def scaled(x: Tensor) -> Tensor:
        return right(x * deviation).clamp(min=0).masked_fill(x * deviation >= 1, 0)

    reach = math.floor(1 / deviation) + 1
    return KernelShape(_symmetric(scaled), reach, reach)


SHAPES: dict[Kernel, KernelShape] = {
    "gaussian": KernelShape(lambda x: 0.5 * torch.erfc(x / math.sqrt(2)), 7, 38),
    "exponential": KernelShape(_symmetric(lambda x: 0.5 * (-math.sqrt(2) * x).exp()), 20, 64),
    "box": _compact(1 / 3, lambda u: (1 - u) / 2),
    "triangular": _compact(1 / 6, lambda u: (1 - u) ** 2 / 2),
    "epanechnikov": _compact(1 / 5, lambda u: (1 - u) ** 2 * (2 + u) / 4),
    "biweight": _compact(1 / 7, lambda u: (1 - u) ** 3 * (8 + 9 * u + 3 * u**2) / 16),
    "triweight": _compact(
        1 / 9, lambda u: (1 - u) ** 4 * (16 + 29 * u + 20 * u**2 + 5 * u**3) / 32
    ),
    "tricube": _compact(
        35 / 243, lambda u: 1 / 2 - 70 / 81 * (u - 3 * u**4 / 4 + 3 * u**7 / 7 - u**10 / 10)
    ),
    "cosine": _compact(1 - 8 / math.pi**2, lambda u: (1 - (math.pi / 2 * u).sin()) / 2),
}
