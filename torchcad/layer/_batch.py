"""A batch of test scores against a calibration: its p-values, and which procedure selects."""

from typing import NamedTuple, get_args

import torch
from torch import Tensor

from .. import scoring
from .._base import checks
from .._base.containers import aligned, as_tensor
from .._base.numerics import is_traced, with_slack
from .._base.types import Groups, Method, Numbers, Pruning
from .._kernels import step_up
from .._kernels.bands import break_ties
from .._kernels.blocks import lookup
from .._kernels.groups import grouped_p_values
from .._kernels.kernel_estimate import kernel_p_values
from .._kernels.p_values import banded_p_values, mark_unchecked_nans, sorted_p_values
from .._kernels.ranks import count_at_least, exceeds
from .._kernels.wcs import sorted_wcs
from ._calibration import Calibration
from ._direct import direct_p_values, direct_select
from ._labels import look_up_codes, read_labels

_METHODS, _PRUNINGS = get_args(Method), get_args(Pruning)


class Procedure(NamedTuple):
    alpha: float
    method: Method = "bh"
    pruning: Pruning = "homogeneous"

    def check(self, estimation: scoring.Estimation, *, weighted: bool, grouped: bool) -> float:
        """Refuse what has no guarantee. Returns the level, with its slack."""
        level = with_slack(checks.check_probability(self.alpha, "alpha"))
        checks.check_choice(self.method, "method", _METHODS)
        checks.check_choice(self.pruning, "pruning", _PRUNINGS)
        if self.method == "storey" and (
            weighted or grouped or not scoring.is_classical(estimation)
        ):
            cause = "weights" if weighted else "groups" if grouped else repr(estimation)
            raise ValueError(
                f"method='storey' has no guarantee with {cause}: its estimate of the share of "
                "normal points needs classical, unweighted, ungrouped p-values. Use method='bh'."
            )
        return level


class ScoredBatch(NamedTuple):
    """Test scores, with their weights and group codes, and the calibration that ranks them."""

    calibration: Calibration
    scores: Tensor
    weights: Tensor | None = None
    codes: Tensor | None = None
    is_checked: bool = True  # if not, there may be NaN scores and unseen groups

    def p_values(self, generator: torch.Generator | None) -> Tensor:
        calibration, scores, weights, codes, is_checked = self
        if isinstance(direct := direct_p_values(calibration, scores), Tensor):
            return direct
        ordered, groups, buffers = calibration.scores, calibration.groups, calibration.buffers
        randomized, kept = scoring.is_randomized(calibration.estimation), calibration.kept
        generator = None if torch.compiler.is_compiling() else generator
        if isinstance(calibration.estimation, scoring.ConditionalEmpirical):
            result = banded_p_values(ordered, scores, buffers.band, kept)
            if randomized:
                result = break_ties(ordered, scores, buffers.band, result, generator)
        elif isinstance(calibration.estimation, scoring.Probabilistic):
            result = kernel_p_values(
                calibration.kernel_table, scores, calibration.estimation.kernel
            )
        elif groups is not None and codes is not None:
            result = grouped_p_values(
                ordered, groups, scores, codes.clamp(min=0), randomized, generator, kept
            ).masked_fill_(codes < 0, torch.nan)
        else:
            tail = calibration.tail_weights
            result = sorted_p_values(ordered, scores, tail, weights, randomized, generator, kept)
        return mark_unchecked_nans(result, scores, is_checked)

    def select(
        self,
        procedure: Procedure,
        generator: torch.Generator | None,
        p_values: Tensor | None = None,
    ) -> Tensor:
        """Select by the cheapest exact route. Pass ``p_values`` if they are known already."""
        calibration, scores, weights, codes, is_checked = self
        ordered, estimation, kept = calibration.scores, calibration.estimation, calibration.kept
        level = procedure.check(estimation, weighted=weights is not None, grouped=codes is not None)
        direct = direct_select(calibration, scores, level, procedure.method, is_checked)
        if isinstance(direct, Tensor):
            return direct
        generator = None if torch.compiler.is_compiling() else generator
        used = step_up.dependent_level(level, scores) if procedure.method == "by" else level
        if ordered.dim() == 1:
            checks.check_not_a_column(scores, "select")
        checks.warn_of_column(scores, "scores", "select", ordered)
        ranked = step_up.without_nans(scores, is_checked)
        table, tail = calibration.rank_table, calibration.tail_weights
        if table is not None and procedure.method == "storey":
            at_least = count_at_least(ordered, ranked, kept)
            is_large = at_least >= step_up.storey_rank(calibration.size) - 1
            adapted = step_up.storey_level(is_large, level, calibration.size)
            selected = step_up.step_up_ranks(at_least, table, adapted)
            if not is_checked:  # the adapted level can exceed 1, and then takes even the lowest
                selected = selected.masked_fill_(scores.isnan(), False)
        elif table is not None:
            selected = step_up.select_by_rank(ordered, ranked, table, used, kept)
        elif (
            tail
            and weights is not None
            and procedure.method == "bh"
            and scoring.is_conformal(estimation)
        ):
            drawn = None
            if scoring.is_randomized(estimation):
                drawn = self.p_values(generator) if p_values is None else p_values
            pruning = procedure.pruning
            selected = sorted_wcs(
                ordered, tail, ranked, weights, level, pruning, generator, drawn, is_checked
            )
        else:
            p_values = self.p_values(generator) if p_values is None else p_values
            selected = step_up.step_up(p_values, used)
        has_floor = scoring.is_conformal(estimation) and not scoring.is_randomized(estimation)
        if is_checked and has_floor and "floor" not in calibration.warned and not selected.any():
            self._explain_empty(float(used), table, p_values)
        return selected

    def at_resolution_floor(self) -> Tensor:
        """Mark the scores above all the calibration scores that they are ranked among."""
        ordered, groups, n = self.calibration.scores, self.calibration.groups, self.calibration.size
        if groups is None or self.codes is None:
            return exceeds(self.scores, ordered[..., -1:])
        top_positions = (groups.keys[groups.bounds[1:] - 1] % (n + 1)).to(self.scores.device)
        return count_at_least(ordered, self.scores) < n - lookup(top_positions, self.codes)

    def _explain_empty(self, level: float, table: Tensor | None, p_values: Tensor | None) -> None:
        extreme = self.at_resolution_floor()
        if not extreme.numel() or not (n_extreme := int(extreme.count_nonzero(-1).max())):
            return
        if table is None:
            p_values = self.p_values(None) if p_values is None else p_values
            floor = float(p_values.masked_fill(~extreme, 0).sum()) / int(extreme.sum())
        else:
            floor = float(table[0])
        self.calibration.warn_of_floor(n_extreme, floor, self.scores.shape[-1], level)


def read_batch(
    calibration: Calibration,
    scores: object,
    weights: Numbers | None = None,
    groups: Groups | None = None,
    *,
    validate: bool = True,
    min_dims: int = 0,
) -> ScoredBatch:
    """Check a call's arguments against each other and against ``calibration``."""
    values, validate = as_tensor(scores, "scores"), validate and not is_traced()
    values = checks.check_scores(values, "scores", validate=validate, min_dims=min_dims)
    checks.check_broadcast(calibration.scores, values)
    checks.check_both_or_neither(calibration.weights is not None, weights is not None, "weights")
    checks.check_both_or_neither(calibration.groups is not None, groups is not None, "groups")
    own = codes = None
    if weights is not None:
        values, own = checks.check_weights(
            as_tensor(aligned(weights, scores, "weights"), "weights"),
            values,
            "weights",
            validate=validate,
        )
    if groups is not None:
        known = calibration.group_names or calibration.buffers.group_labels
        labels = read_labels(aligned(groups, scores, "groups"), values.shape)
        codes = look_up_codes(labels, known, validate=validate, kept=calibration.kept)
        codes = codes.to(values.device).expand(values.shape)
    return ScoredBatch(calibration, values, own, codes, validate)
