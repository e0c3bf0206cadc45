"""Bounds that hold at every threshold at once, so that one may be chosen after looking."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast, get_args

import torch
from torch import Tensor

from ._base.checks import (
    check_choice,
    check_number,
    check_p_values,
    check_probability,
    check_scores,
)
from ._base.containers import as_tensor, like, to_numpy
from ._base.limits import MAX_DRAWS, check_size
from ._base.numerics import CPU, SLACK, rounding_allowance, to_device, to_float64, with_slack
from ._base.types import Array, BandMethod, EnvelopeMethod, Numbers, rowwise
from ._base.warnings import warn
from ._kernels.fdp import false_discovery_bound, null_envelope
from ._kernels.ranks import count_at_least, count_below, exceeds, rank_threshold
from ._kernels.step_up import rank_counts
from .functional._bands import conditional_band
from .layer import Calibration, ConformalLayer
from .layer._calibration import build_calibration
from .scoring import Empirical

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["FDPCertificate", "FPRCertificate", "fdp_bounds", "fpr_bounds"]

_TRUNCATION = (0.01, 0.99)


class FPRCertificate:
    """Bounds the false-positive rate of ``score > threshold``. Made by :func:`fpr_bounds`."""

    def __init__(self, ordered: Tensor, band: Tensor, confidence: float) -> None:
        self._ordered, self._band = ordered, band
        self.confidence = confidence

    @rowwise
    def bound_at(self, score: object) -> object:
        """An upper bound on the share of normal points that score above ``score``."""
        values = check_scores(as_tensor(score, "score"), "score")
        by_position = to_device(self._band, values.device).flip(0)
        return like(by_position[count_below(self._ordered, values, or_equal=True)], score)

    def threshold_for(self, target_fpr: float) -> Tensor:
        """The lowest threshold certified for ``target_fpr``; infinity, with a warning, if none."""
        rank = (self._band <= with_slack(check_probability(target_fpr, "target_fpr"))).sum()
        if rank == 0:
            warn(
                f"{len(self._ordered):,} calibration points certify no false-positive rate below "
                f"{float(self._band[0]):.3g}, so the threshold for {target_fpr:.3g} flags nothing."
            )
        return rank_threshold(self._ordered, rank)

    @rowwise
    def select(
        self,
        scores: object,
        *,
        threshold: float | Tensor | None = None,
        target_fpr: float | None = None,
    ) -> object:
        """Mark the ``scores`` above ``threshold``, or the one certified for ``target_fpr``."""
        _check_one_of(threshold=threshold, target_fpr=target_fpr)
        values = check_scores(as_tensor(scores, "scores"), "scores")
        chosen = threshold if target_fpr is None else self.threshold_for(target_fpr)
        limit = _single(check_scores(as_tensor(chosen, "threshold"), "threshold"), "threshold")
        return like(exceeds(values, limit).reshape(values.shape), scores)

    def to_frame(self, thresholds: Numbers | None = None) -> pd.DataFrame:
        """A pandas table of ``thresholds``, by default the distinct calibration scores.

        Its other columns are ``alarm_counts``, the calibration scores above each; their share,
        ``empirical_fpr``; and ``fpr_upper_bound``.
        """
        grid = self._ordered.cpu().unique() if thresholds is None else thresholds
        values = _flat(check_scores(as_tensor(grid, "thresholds"), "thresholds"), "thresholds")
        n = len(self._ordered)
        alarms = n - count_below(self._ordered, values, or_equal=True).cpu()
        return _frame(
            threshold=values,
            alarm_counts=alarms,
            empirical_fpr=alarms.double() / n,
            fpr_upper_bound=self.bound_at(values),
        )


class FDPCertificate:
    """Bounds one batch's false discovery proportion. Made by :func:`fdp_bounds`.

    Attributes:
        cutoffs: The ``n + 1`` possible p-values, ascending.
        n_selected: How many test points have a p-value of at most each cutoff.
        bounds: The bound at each cutoff; 0 where nothing is selected.
    """

    # The sorted calibration scores, and the batch's in its container. Old pickles have neither.
    _batch: tuple[Tensor, object] | None = None

    def __init__(
        self,
        cutoffs: Tensor,
        n_selected: Tensor,
        n_false: Tensor,
        confidence: float,
        batch: tuple[Tensor, object] | None = None,
    ) -> None:
        self._batch = batch
        self._exact_cutoffs = cutoffs
        self.cutoffs = to_device(cutoffs, n_selected.device)
        self.n_selected = n_selected
        shares = to_float64(n_false) / to_float64(n_selected).clamp(min=1)
        self.bounds = to_device(shares, n_selected.device)
        self.confidence = confidence

    @rowwise
    def bound_at(self, p_cutoff: object) -> object:
        """An upper bound on the share of normal points among those with p at most ``p_cutoff``."""
        return like(self._look_up(self.bounds, p_cutoff), p_cutoff)

    @rowwise
    def precision_at(self, p_cutoff: object) -> object:
        """A lower bound on the share of anomalies among the points with p at most ``p_cutoff``."""
        return like(1 - self._look_up(self.bounds, p_cutoff), p_cutoff)

    def threshold_for(self, target_fdp: float) -> float:
        """The cutoff that selects most with a bound of at most ``target_fdp``.

        If there is none it is 0, which selects nothing, and there is a warning.
        """
        level = with_slack(check_probability(target_fdp, "target_fdp"))
        cutoffs = self._steps()
        bounds = self._look_up(self.bounds, cutoffs).cpu()
        certified = cutoffs[bounds <= level * rounding_allowance(bounds.dtype)]
        if len(bounds) and not len(certified):
            warn(
                f"No cutoff has a false discovery proportion certified below {bounds.min():.3g}, "
                f"so the one for {target_fdp:.3g} selects nothing."
            )
        return float(certified[-1]) if len(certified) else 0.0

    def select(
        self, p_cutoff: float | Tensor | None = None, *, target_fdp: float | None = None
    ) -> Tensor | Array | pd.Series:
        """Mark the batch's points with p at most ``p_cutoff``, or the most within ``target_fdp``.

        The mask comes in the batch's order and kind of container.
        """
        _check_one_of(p_cutoff=p_cutoff, target_fdp=target_fdp)
        if self._batch is None:
            raise RuntimeError("this certificate was stored without its batch: make it again")
        chosen = p_cutoff if target_fdp is None else self.threshold_for(target_fdp)
        rank, (ordered, scores) = int(_single(self._rank(chosen), "p_cutoff")), self._batch
        mask = count_at_least(ordered, as_tensor(scores, "scores")) < rank
        return cast("Tensor | Array | pd.Series", like(mask, scores))

    def to_frame(self, thresholds: Numbers | None = None) -> pd.DataFrame:
        """A pandas table of the cutoffs ``thresholds``, by default the batch's distinct p-values.

        The columns are ``threshold``, ``discoveries``, ``fdp_upper_bound`` and
        ``precision_lower_bound``.
        """
        grid = self._steps() if thresholds is None else as_tensor(thresholds, "thresholds")
        values = _flat(check_p_values(grid, "thresholds", min_dims=0), "thresholds")
        return _frame(
            threshold=values,
            discoveries=self._look_up(self.n_selected, values),
            fdp_upper_bound=self.bound_at(values),
            precision_lower_bound=self.precision_at(values),
        )

    def _steps(self) -> Tensor:
        """The cutoffs at which the selection grows, on the CPU."""
        counts = self.n_selected.cpu()
        cutoffs = self._exact_cutoffs.cpu()[counts.diff(prepend=counts.new_zeros(1)) > 0]
        return cast(Tensor, cutoffs.unique())

    def _rank(self, p_cutoff: object) -> Tensor:
        values = check_p_values(as_tensor(p_cutoff, "p_cutoff"), "p_cutoff", min_dims=0)
        reach = to_float64(values) * ((1 + SLACK) * rounding_allowance(values.dtype))
        return count_below(self._exact_cutoffs, reach, or_equal=True)

    def _look_up(self, by_rank: Tensor, p_cutoff: object) -> Tensor:
        return torch.nn.functional.pad(by_rank, (1, 0))[self._rank(p_cutoff).to(by_rank.device)]


def _check_one_of(**arguments: object) -> None:
    if (given := sum(value is not None for value in arguments.values())) != 1:
        raise ValueError(f"give one of {' and '.join(arguments)}, got {given or 'neither'}")


def _single(values: Tensor, name: str) -> Tensor:
    if values.numel() != 1:
        raise ValueError(f"{name} must be one number, got shape {tuple(values.shape)}")
    return values.reshape(1)


def _flat(values: Tensor, name: str) -> Tensor:
    if values.dim() > 1:
        raise ValueError(f"{name} must have shape (k,), got {tuple(values.shape)}")
    return values.reshape(-1)


def _frame(**columns: Tensor) -> pd.DataFrame:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    return pd.DataFrame({name: to_numpy(column) for name, column in columns.items()})


def _ranks_within(cutoffs: Tensor, cutoff_range: tuple[float, float]) -> slice:
    """The ranks that decide the bound at the cutoffs of a range. The last rank needs none."""
    if not isinstance(cutoff_range, tuple | list) or len(cutoff_range) != 2:
        raise TypeError(f"cutoff_range must be a pair (lower, upper), got {cutoff_range!r}")
    lower, upper = (check_number(end, "cutoff_range") for end in cutoff_range)
    if not 0 <= lower < upper <= 1:
        raise ValueError(f"cutoff_range must have 0 <= lower < upper <= 1, got {cutoff_range}")
    ends = torch.tensor([lower, upper], dtype=torch.float64, device=CPU) * (1 + SLACK)
    first, last = count_below(cutoffs[:-1].to(CPU), ends, or_equal=True).clamp(min=1).tolist()
    return slice(first - 1, last)


def _plain_calibration(source: ConformalLayer | Numbers, purpose: str) -> Calibration:
    if isinstance(source, ConformalLayer):
        calibration = source.calibration
    else:
        calibration = build_calibration(as_tensor(source, "calibration"), Empirical())
    calibration.require_exchangeable(purpose)
    calibration.require_flat(purpose)
    return calibration


def fpr_bounds(
    calibration: ConformalLayer | Numbers,
    confidence: float = 0.95,
    *,
    method: BandMethod = "simes",
    generator: torch.Generator | None = None,
) -> FPRCertificate:
    """Certify false-positive rates for the calibration set at hand.

    With probability ``confidence`` over independent calibration points, the bound holds at every
    threshold.

    Args:
        calibration: A calibrated layer, or calibration scores.
        confidence: In ``(0, 1)``.
        method: The band; see :func:`torchcad.functional.conditional_band`.
        generator: The source of the ``"mc"`` band's draws.

    Example:
        >>> fpr_bounds(torch.arange(1000.0)).threshold_for(0.01)
        tensor(997.)
    """
    ordered = _plain_calibration(calibration, "fpr_bounds").scores
    delta = 1 - check_probability(confidence, "confidence")
    band = conditional_band(len(ordered), delta, method, generator=generator)
    return FPRCertificate(ordered, band, confidence)


def fdp_bounds(
    calibration: ConformalLayer | Numbers,
    scores: Numbers,
    confidence: float = 0.95,
    *,
    method: EnvelopeMethod = "arcsine",
    cutoff_range: tuple[float, float] | None = None,
    draws: int = 1000,
    generator: torch.Generator | None = None,
) -> FDPCertificate:
    """Bound the realised false discovery proportion of one batch, at every p-value cutoff.

    With probability ``confidence`` the bound holds at all cutoffs at once, if the batch's normal
    points are exchangeable with the calibration points.

    Args:
        calibration: A layer with classical or conditional p-values, or calibration scores.
        scores: The test batch, shape ``(m,)``.
        confidence: In ``(0, 1)``.
        method: The envelope of the normal points' counts. ``"arcsine"`` is tight at small cutoffs.
            ``"mc_hc"`` is higher criticism and ``"mc_thc"`` its truncation, ``"mc_bj"`` is
            Berk-Jones, and ``"mc_ks"`` Kolmogorov-Smirnov, which ``"ks"`` bounds with no draws.
            Choose before looking at the bounds.
        cutoff_range: Tighten the bound between these two cutoffs, and loosen it outside. By
            default all cutoffs count, or 0.01 to 0.99 for ``"mc_thc"``.
        draws: Simulated batches. The guarantee holds for any number; more steady the bound.
        generator: The source of those draws.

    Example:
        >>> scores = torch.cat([torch.arange(900.0), torch.full((900,), 2000.0)])
        >>> fdp_bounds(torch.arange(999.0), scores).bound_at(0.001) < 0.05
        True
    """
    plain = _plain_calibration(calibration, "fdp_bounds")
    ordered, cutoffs = plain.scores, plain.require_ranks("fdp_bounds")
    delta = 1 - check_probability(confidence, "confidence")
    check_choice(method, "method", get_args(EnvelopeMethod))
    if cutoff_range is None:
        cutoff_range = _TRUNCATION if method == "mc_thc" else (0, 1)
    elif method == "ks":
        raise ValueError("cutoff_range needs a simulated envelope, got method='ks'. Use 'mc_ks'.")
    ranks = _ranks_within(cutoffs, cutoff_range)
    if (check_size(draws, "draws", MAX_DRAWS) + 1) * delta < 1 and method != "ks":
        raise ValueError(f"draws must be at least {1 / delta:.0f} for this confidence, got {draws}")
    values = check_scores(as_tensor(scores, "scores"), "scores")
    if values.dim() != 1:
        raise ValueError(f"scores must have shape (m,), got {tuple(values.shape)}")
    selected = rank_counts(ordered, values, len(cutoffs)).cumsum(0)
    envelope = null_envelope(len(ordered), len(values), delta, draws, generator, method, ranks)
    n_false = false_discovery_bound(selected, envelope.to(selected.device))
    kept = like(values.detach().clone(), scores)  # the caller may change theirs
    return FDPCertificate(cutoffs, selected, n_false, confidence, (ordered, kept))
