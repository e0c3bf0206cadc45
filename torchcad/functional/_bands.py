"""Upper bands on uniform order statistics, for calibration-conditional p-values."""

import math

import torch
from torch import Tensor

from .._base.checks import check_choice, check_probability
from .._base.limits import MAX_CALIBRATION, MAX_DRAWS, check_size
from .._base.numerics import CPU
from .._base.types import BandMethod
from .._kernels import bands

MINIMUM_SIZE = {"mc": 2, "simes": 2, "asymptotic": 17, "dkwm": 1}
DEFAULT_DRAWS = 10_000


def conditional_band(
    n: int,
    delta: float,
    method: BandMethod,
    *,
    generator: torch.Generator | None = None,
    draws: int = DEFAULT_DRAWS,
) -> Tensor:
    r"""A band above all ``n`` uniform order statistics with probability :math:`1 - \delta`.

    The band at a score's rank is its calibration-conditional p-value (Bates et al. 2023).

    Args:
        n: The number of calibration scores.
        delta: The probability that the calibration set is one for which the band fails.
        method: ``"simes"`` is tight for small p-values and ``"dkwm"`` for large ones; both are
            exact. ``"asymptotic"`` holds for large ``n``. ``"mc"`` is the lower of Simes at half
            of ``delta`` and a simulated curve. It is near Simes at the first ranks and far below it
            after, and holds up to the simulation's error.
        generator: The source of the ``"mc"`` draws, which run on its device.
        draws: The number of simulated calibration sets for ``"mc"``.

    Returns:
        Shape ``(n + 1,)``, float64, on the CPU. The last entry is 1.

    Example:
        >>> round(conditional_band(1000, 0.1, "simes")[0].item(), 5)
        0.00459
    """
    n, delta = check_size(n, "n", MAX_CALIBRATION), check_probability(delta, "delta")
    check_choice(method, "method", MINIMUM_SIZE)
    if n < MINIMUM_SIZE[method]:
        usable = " or ".join(repr(name) for name, size in MINIMUM_SIZE.items() if size <= n)
        raise ValueError(
            f"method {method!r} needs at least {MINIMUM_SIZE[method]} calibration points, "
            f"got {n}. Use {usable}."
        )
    i = torch.arange(1, n + 1, dtype=torch.float64, device=CPU)
    if method == "simes":
        band = bands.simes_band(i, delta)
    elif method == "dkwm":
        band = i / (n + 1) + math.sqrt(math.log(2 / delta) / (2 * n))
    elif method == "asymptotic":
        band = i / n + bands.asymptotic_constant(n, delta) * bands.order_statistic_spread(i)
    else:
        band = bands.monte_carlo_band(i, delta, check_size(draws, "draws", MAX_DRAWS), generator)
    band = band.clamp(torch.finfo(band.dtype).tiny, 1).cummax(0).values
    return torch.cat([band, band.new_ones(1)])
