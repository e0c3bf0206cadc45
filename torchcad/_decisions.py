"""Which selection procedure a calibration gets, and why it may have selected nothing."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ._calibration import Calibration
from .functional._blocks import lookup
from .functional._checks import check_choice, check_probability
from .functional._numerics import to_float64, with_slack
from .functional._ranks import count_at_least, exceeds
from .functional._selection import harmonic_number, storey_level, storey_rank
from .functional._step_up import select_by_rank, step_up, step_up_ranks
from .functional._wcs import PRUNINGS, sorted_wcs
from .scoring import Empirical, _Estimation

METHODS = ("bh", "by", "storey")


def check_procedure(
    estimation: _Estimation,
    alpha: float,
    method: str,
    pruning: str,
    *,
    weighted: bool,
    grouped: bool,
) -> float:
    """Refuse what has no guarantee. Returns the level, with its slack."""
    level = with_slack(check_probability(alpha, "alpha"))
    check_choice(method, "method", METHODS)
    check_choice(pruning, "pruning", PRUNINGS)
    if method == "storey" and (weighted or grouped or estimation != Empirical()):
        cause = "weights" if weighted else "groups" if grouped else repr(estimation)
        raise ValueError(
            f"method='storey' has no guarantee with {cause}: its estimate of the share of normal "
            "points needs classical, unweighted, ungrouped p-values. Use method='bh'."
        )
    return level


def method_level(level: float, method: str, m: int) -> float:
    return level / harmonic_number(m) if method == "by" else level


def decide(
    estimation: _Estimation,
    state: Calibration,
    scores: Tensor,
    weights: Tensor | None,
    p_values: Callable[[], Tensor],
    level: float,
    method: str,
    pruning: str,
    generator: torch.Generator | None,
) -> Tensor:
    """Select by the cheapest exact route. ``p_values`` is called only where ranks do not do."""
    ordered, mass, table = state.calibration_scores, state.mass, estimation._rank_table(state)
    level = method_level(level, method, scores.shape[-1])
    if table is not None and method == "storey":
        at_least = count_at_least(ordered, scores)
        is_large = at_least >= storey_rank(state.size) - 1
        return step_up_ranks(at_least, table, storey_level(is_large, level, state.size))
    if table is not None:
        return select_by_rank(ordered, scores, table, level)
    if mass is not None and weights is not None and method == "bh" and estimation._is_conformal:
        drawn = p_values() if estimation._is_randomized else None
        return sorted_wcs(ordered, mass, scores, weights, level, pruning, generator, drawn)
    return step_up(p_values(), level)


def at_resolution_floor(state: Calibration, scores: Tensor, codes: Tensor | None) -> Tensor:
    """Mark the scores above all the calibration scores that they are ranked among."""
    ordered, groups = state.calibration_scores, state.groups
    if groups is None or codes is None:
        return exceeds(scores, ordered[..., -1:])
    top_positions = groups.keys[groups.bounds[1:] - 1] % (state.size + 1)
    at_least = count_at_least(ordered, scores)
    return at_least < state.size - lookup(top_positions.to(scores.device), codes)


def floor_message(n_extreme: int, floor: float, m: int, n: int, level: float) -> str | None:
    """Explain an empty selection, if the smallest possible p-value is too large for BH."""
    shortfall = floor * m / (level * n_extreme)
    if shortfall <= 1:
        return None
    return (
        f"Nothing was selected, and the resolution floor may be why: {n_extreme:,} of {m:,} test "
        f"points score above all {n:,} calibration points, but their p-values cannot fall below "
        f"{floor:.3g}. About {math.ceil((n + 1) * shortfall) - 1:,} calibration points would "
        "do, if these test points still outscored them all. A larger alpha or a smaller test "
        "batch also helps."
    )


def mean_where(values: Tensor, mask: Tensor) -> float:
    return float(to_float64(values.masked_fill(~mask, 0).sum()) / to_float64(mask.sum()))
