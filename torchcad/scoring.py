"""Estimations: how a score's place among the calibration scores becomes a p-value.

The three here are a closed set. They only hold settings, and the layer does the arithmetic,
because each selection procedure's guarantee depends on which of them gave the p-values.
"""

from dataclasses import dataclass, fields
from typing import Literal, TypeAlias, final, get_args

from ._base.checks import check_choice, check_positive, check_probability
from ._base.limits import MAX_DRAWS, check_size
from ._base.settings import Settings
from ._base.types import BandMethod, Kernel, Record, TieBreak
from .functional._bands import DEFAULT_DRAWS

__all__ = ["ConditionalEmpirical", "Empirical", "Probabilistic"]


@final
@dataclass
class Empirical(Settings):
    """Rank-based conformal p-values, valid on average over calibration sets.

    Args:
        tie_break: ``"classical"`` counts ties against the test point. ``"randomized"`` breaks
            them at random, which gives exactly uniform p-values with no resolution floor.
    """

    tie_break: TieBreak = "classical"

    def __post_init__(self) -> None:
        check_choice(self.tie_break, "tie_break", get_args(TieBreak))


@final
@dataclass
class ConditionalEmpirical(Settings):
    """p-values that are valid for the one calibration set at hand, with probability ``1 - delta``.

    They are larger than classical ones. The guarantee needs independent calibration scores of one
    frozen model, so it is approximate under cross-validation or the bootstrap.

    Args:
        method: ``"mc"``, ``"simes"``, ``"asymptotic"`` or ``"dkwm"``; see
            :func:`torchcad.functional.conditional_band`.
        delta: The probability of a calibration set for which they are not valid.
        draws: The number of simulated calibration sets for ``"mc"``.
        tie_break: ``"randomized"`` draws a tied score's p-value between the band's values at the
            two ends of its tie. It keeps the guarantee, and changes nothing where no scores tie.
    """

    method: BandMethod = "mc"
    delta: float = 0.05
    draws: int = DEFAULT_DRAWS
    tie_break: TieBreak = "classical"

    def __post_init__(self) -> None:
        check_choice(self.method, "method", get_args(BandMethod))
        check_probability(self.delta, "delta")
        check_size(self.draws, "draws", MAX_DRAWS)
        check_choice(self.tie_break, "tie_break", get_args(TieBreak))


@final
@dataclass
class Probabilistic(Settings):
    """Not conformal: a kernel estimate of the tail, with no finite-sample guarantee.

    Its values are continuous and can be far below ``1 / (n + 1)``, but beyond the calibration
    scores they reflect the kernel, not the data. With weights, selection is BH on these values.

    They come from a table. It is within 0.2% of the direct sum among the scores and 2% in the tail,
    down to 1e-308, or to 1e-40 for the exponential kernel.

    Args:
        bandwidth: The kernel's standard deviation in units of the score, or ``"auto"`` for
            leave-one-out likelihood.
        kernel: ``"gaussian"``; ``"exponential"``, whose tail is the heaviest; or one that ends,
            and beyond its end gives the smallest positive float: ``"box"``, ``"triangular"``,
            ``"epanechnikov"``, ``"biweight"``, ``"triweight"``, ``"tricube"`` or ``"cosine"``.
    """

    bandwidth: float | Literal["auto"] = "auto"
    kernel: Kernel = "gaussian"

    def __post_init__(self) -> None:
        check_choice(self.kernel, "kernel", get_args(Kernel))
        if isinstance(self.bandwidth, str):
            check_choice(self.bandwidth, "bandwidth, unless a number,", ("auto",))
        else:
            check_positive(self.bandwidth, "bandwidth")


Estimation: TypeAlias = Empirical | ConditionalEmpirical | Probabilistic
ESTIMATIONS: dict[str, type[Estimation]] = {kind.__name__: kind for kind in get_args(Estimation)}

# What each cannot be combined with, and why.
_REFUSED = {
    (ConditionalEmpirical, "weights"): "its band holds for equally weighted scores only",
    (ConditionalEmpirical, "groups"): "its band holds for one calibration set, not for many",
    (Probabilistic, "groups"): "it estimates one distribution",
    (Probabilistic, "batched calibration"): "it estimates one distribution",
}


def resolve_estimation(estimation: Estimation | None) -> Estimation:
    """A private copy, so that later changes to the argument cannot outdate a calibration."""
    if estimation is None:
        return Empirical()
    for kind in ESTIMATIONS.values():
        if isinstance(estimation, kind):  # a subclass counts as its base
            return kind(**{field.name: getattr(estimation, field.name) for field in fields(kind)})
    raise TypeError(
        f"estimation must be one of {'(), '.join(ESTIMATIONS)}() or None, got {estimation!r}. "
        "Estimations are a closed set."
    )


def identifying_params(estimation: Estimation) -> Record:
    """The arguments that a stored checksum covers. Later ones count only when they are used."""
    params = estimation.get_params()
    if isinstance(estimation, ConditionalEmpirical) and not is_randomized(estimation):
        del params["tie_break"]
    if isinstance(estimation, Probabilistic) and estimation.kernel == "gaussian":
        del params["kernel"]
    return params


def is_randomized(estimation: Estimation) -> bool:
    return not isinstance(estimation, Probabilistic) and estimation.tie_break == "randomized"


def is_conformal(estimation: Estimation) -> bool:
    return not isinstance(estimation, Probabilistic)


def check_supports(
    estimation: Estimation, weighted: bool, grouped: bool, batched: bool = False
) -> None:
    """Refuse a calibration that would have no guarantee."""
    features = {"weights": weighted, "groups": grouped, "batched calibration": batched}
    for (kind, feature), reason in _REFUSED.items():
        if isinstance(estimation, kind) and features[feature]:
            raise ValueError(
                f"{kind.__name__} cannot be used with {feature}: {reason}. Use Empirical."
            )
    if grouped and weighted:
        raise ValueError("groups cannot be used with weights: WCS has no grouped form")
    if grouped and batched:
        raise ValueError("groups need calibration scores of shape (n,), got several rows")


def is_classical(estimation: Estimation) -> bool:
    return isinstance(estimation, Empirical) and not is_randomized(estimation)
