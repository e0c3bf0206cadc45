"""How good a selection was, given the true labels."""

from typing import Any

from torch import Tensor

from ._base.checks import check_real_tensor, is_column
from ._base.containers import as_tensor, like, matched_to_rows
from ._base.numerics import to_float64
from ._base.types import Numbers

__all__ = ["false_discovery_rate", "statistical_power"]


def _mask(values: object, name: str) -> Tensor:
    tensor = check_real_tensor(as_tensor(values, name), name, min_dims=1)
    is_other = (tensor != 0) & (tensor != 1)
    if is_other.any():
        raise ValueError(
            f"{name} must be 1 for an anomaly and 0 otherwise, got {tensor[is_other][0].item()}. "
            "For scikit-learn's convention pass `labels == -1`."
        )
    return tensor != 0


def _masks(y: object, selected: object) -> tuple[Tensor, Tensor]:
    truth, chosen = _mask(matched_to_rows(y, selected, "y"), "y"), _mask(selected, "selected")
    if is_column(chosen) and truth.shape != (1,):
        # One batch as a column. A rate over rows of one sample each would mean nothing.
        chosen = chosen.squeeze(-1)
        truth = truth.squeeze(-1) if is_column(truth) else truth
    if truth.shape not in (chosen.shape, chosen.shape[-1:]):
        cure = ". Pass y.squeeze(-1)." if is_column(truth) else ""
        raise ValueError(
            f"y must have the shape of selected, {tuple(chosen.shape)}, got {tuple(truth.shape)}"
            + cure
        )
    return truth.to(chosen.device), chosen


def _share(part: Tensor, whole: Tensor, selected: object) -> Any:
    share = to_float64(part.sum(-1)) / to_float64(whole.sum(-1)).clamp(min=1)
    return share.item() if share.dim() == 0 else like(share, selected)


def false_discovery_rate(y: Numbers, selected: Numbers) -> Any:
    """The share of selected points that are normal, or 0 if none is selected.

    This is one batch's false discovery *proportion*. The guarantee is about its mean.
    Shape ``(m,)`` or ``(m, 1)`` gives a float, and ``(*, m)`` one value a row.

    Args:
        y: The true labels: 1 or True for an anomaly.
        selected: The selection, as a mask.

    Example:
        >>> false_discovery_rate([0, 1, 1, 1], [True, True, False, False])
        0.5
    """
    truth, chosen = _masks(y, selected)
    return _share(chosen & ~truth, chosen, selected)


def statistical_power(y: Numbers, selected: Numbers) -> Any:
    """The share of anomalies that are selected, or 0 if there is none.

    Args:
        y: The true labels: 1 or True for an anomaly.
        selected: The selection, as a mask.

    Example:
        >>> statistical_power([1, 1, 1, 1], [True, False, False, False])
        0.25
    """
    truth, chosen = _masks(y, selected)
    return _share(chosen & truth, truth, selected)
