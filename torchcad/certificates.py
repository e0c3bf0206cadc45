"""Bounds that hold at every threshold at once, so that one may be chosen after looking."""

import torch
from torch import Tensor

from ._base.checks import check_integer, check_p_values, check_probability, check_scores
from ._base.containers import as_tensor, like
from ._base.numerics import SLACK, rounding_allowance, to_device, to_float64, with_slack
from ._base.types import BandMethod, Numbers, rowwise
from ._base.warnings import warn
from ._kernels.fdp import false_discovery_bound, null_envelope
from ._kernels.ranks import count_below, rank_threshold
from ._kernels.step_up import rank_counts
from .functional._bands import conditional_band
from .layer import Calibration, ConformalLayer
from .layer._calibration import build_calibration
from .scoring import Empirical

__all__ = ["FDPCertificate", "FPRCertificate", "fdp_bounds", "fpr_bounds"]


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


class FDPCertificate:
    """Bounds one batch's false discovery proportion. Made by :func:`fdp_bounds`.

    Attributes:
        cutoffs: The ``n + 1`` possible p-values, ascending.
        n_selected: How many test points have a p-value of at most each cutoff.
        bounds: The bound at each cutoff; 0 where nothing is selected.
    """

    def __init__(
        self, cutoffs: Tensor, n_selected: Tensor, n_false: Tensor, confidence: float
    ) -> None:
        self._exact_cutoffs = cutoffs
        self.cutoffs = to_device(cutoffs, n_selected.device)
        self.n_selected = n_selected
        shares = to_float64(n_false) / to_float64(n_selected).clamp(min=1)
        self.bounds = to_device(shares, n_selected.device)
        self.confidence = confidence

    @rowwise
    def bound_at(self, p_cutoff: object) -> object:
        """An upper bound on the share of normal points among those with ``p <= p_cutoff``."""
        values = check_p_values(as_tensor(p_cutoff, "p_cutoff"), "p_cutoff", min_dims=0)
        reach = to_float64(values) * ((1 + SLACK) * rounding_allowance(values.dtype))
        rank = count_below(self._exact_cutoffs, reach, or_equal=True).to(self.bounds.device)
        return like(torch.nn.functional.pad(self.bounds, (1, 0))[rank], p_cutoff)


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
    if (check_integer(draws, "draws") + 1) * delta < 1:
        raise ValueError(f"draws must be at least {1 / delta:.0f} for this confidence, got {draws}")
    values = check_scores(as_tensor(scores, "scores"), "scores")
    if values.dim() != 1:
        raise ValueError(f"scores must have shape (m,), got {tuple(values.shape)}")
    selected = rank_counts(ordered, values, len(cutoffs)).cumsum(0)
    envelope = null_envelope(len(ordered), len(values), delta, draws, generator)
    n_false = false_discovery_bound(selected, envelope.to(selected.device))
    return FDPCertificate(cutoffs, selected, n_false, confidence)
