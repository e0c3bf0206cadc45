"""Summaries of a sample."""

from torch import Tensor

from .._base.numerics import to_float64
from .ranks import count_below


def safe_scale(mean: Tensor, variance: Tensor) -> Tensor:
    """The standard deviation, or 1 for a feature that is constant up to rounding."""
    deviation = variance.sqrt()
    rounding = 1e-12 if deviation.element_size() == 8 else 1e-6
    return deviation.masked_fill(deviation <= rounding * mean.abs(), 1)


def quantile(ordered: Tensor, share: float) -> Tensor:
    """Interpolate along the last dimension. ``torch.quantile`` fails above 2**24 elements."""
    position = share * (ordered.shape[-1] - 1)
    below, fraction = int(position), position % 1
    if fraction == 0:
        return ordered[..., below]
    low, high = ordered[..., below], ordered[..., below + 1]
    return (low * (1 - fraction) + high * fraction).where(low != high, low)


def effective_sample_size(weights: Tensor) -> Tensor:
    relative = to_float64(weights)
    relative = relative / relative.max()
    return relative.sum().square() / relative.square().sum()


def area_under_roc(negatives: Tensor, positives: Tensor) -> Tensor:
    ordered = negatives.sort().values
    wins = count_below(ordered, positives) + count_below(ordered, positives, or_equal=True)
    return to_float64(wins.sum()) / (2 * len(negatives) * len(positives))


def class_balance(targets: Tensor) -> Tensor:
    """Sample weights that average 1 and give each of the two classes half the total."""
    share = targets.mean()
    return 0.5 * (targets / share + (1 - targets) / (1 - share))
