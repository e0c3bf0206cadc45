"""What a calibration is, and which guarantees it can give."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._base.checks import check_calibration, check_calibration_weights, check_not_a_column
from .._base.checksum import checksum
from .._base.containers import as_tensor, matched_to_rows
from .._base.host import is_host
from .._base.module import encode_json, place
from .._base.numerics import is_traced
from .._base.types import Groups, Numbers
from .._base.values import encode_label
from .._base.warnings import warn
from .._data.labels import learn_codes, read_labels
from .._kernels.groups import GroupIndex, index_groups
from .._kernels.host_ranks import HostRanks
from .._kernels.host_search import Kept
from .._kernels.kernel_estimate import KernelTable, kernel_table
from .._kernels.p_values import TailWeights, classical_grid, sum_tail_weights
from .._kernels.ranks import host_search, sorted_values
from ..functional import conditional_band
from ..scoring import (
    ConditionalEmpirical,
    Estimation,
    Probabilistic,
    check_supports,
    identifying_params,
    is_conformal,
    is_randomized,
)
from ._standing import Owner, Standing

# Where the scores came from: one frozen model; models other than the one that scores new data; or
# one model whose detector weights them anew for each batch.
Origin = Literal["held_out", "resampled", "reweighted"]
_NOT_EXCHANGEABLE = {
    "resampled": "they come from other models than the one that scores new data, as under "
    "cross-validation or the bootstrap. Fit with Split for the guarantee",
    "reweighted": "their detector has a weight estimator, and these are the scores without its "
    "weights. Calibrate on data like the test data, without a weight estimator, for the guarantee",
}


class Buffers(NamedTuple):
    """A layer's tensors. These names are part of the saved format; unused ones are empty."""

    calibration_scores: Tensor
    calibration_weights: Tensor
    weight_tail: Tensor
    weight_unit: Tensor
    group_labels: Tensor
    group_keys: Tensor
    group_bounds: Tensor
    band: Tensor
    kernel_bandwidth: Tensor
    kernel_starts: Tensor
    kernel_bounds: Tensor
    kernel_log_p: Tensor
    calibration_unsorted: Tensor  # the scores as they were given


@dataclass(frozen=True, eq=False)
class Calibration:
    """A read-only view of a calibrated layer: ``layer.calibration``.

    Attributes:
        estimation: How ranks become p-values.
        origin: ``"held_out"`` for the scores of one frozen model, ``"resampled"``, or
            ``"reweighted"`` for the unweighted layer of a detector with a weight estimator.
    """

    buffers: Buffers = field(repr=False)
    estimation: Estimation
    group_names: tuple[Hashable, ...] = ()
    origin: Origin = "held_out"
    warned: set[str] = field(default_factory=set, repr=False)  # so that each warning comes once

    @property
    def scores(self) -> Tensor:
        """The calibration scores, ascending."""
        return self.buffers.calibration_scores

    @property
    def size(self) -> int:
        """The number of calibration scores."""
        return self.scores.shape[-1]

    @property
    def weights(self) -> Tensor | None:
        """The weights in the order of ``scores``, if there are any."""
        return self.buffers.calibration_weights if self.buffers.weight_tail.numel() else None

    @property
    def unsorted_scores(self) -> Tensor | None:
        """The scores in the order that they were given in. Release 0.1 did not store it."""
        given = self.buffers.calibration_unsorted
        return given if given.numel() else None

    @cached_property
    def order(self) -> Tensor | None:
        """The position that each of ``scores`` was given at, if that is known."""
        # Sorting with positions takes three times as long, so `calibrate` leaves it to this.
        given = self.unsorted_scores
        return None if given is None else given.argsort(dim=-1, stable=True)

    @property
    def tail_weights(self) -> TailWeights | None:
        tail = self.buffers.weight_tail
        return TailWeights(tail, self.buffers.weight_unit) if tail.numel() else None

    @property
    def kernel_table(self) -> KernelTable:
        own = self.buffers
        return KernelTable(
            own.kernel_bandwidth, own.kernel_starts, own.kernel_bounds, own.kernel_log_p
        )

    @property
    def groups(self) -> GroupIndex | None:
        keys = self.buffers.group_keys
        return GroupIndex(keys, self.buffers.group_bounds) if keys.numel() else None

    @cached_property
    def identity(self) -> int:
        """Equal for two calibrations exactly when they give the same p-values."""
        names = [encode_label(name) for name in self.group_names]
        settings = encode_json([identifying_params(self.estimation), names])
        return checksum([*self.buffers[:12], settings])

    @property
    def has_ranks(self) -> bool:
        """Whether a score's rank alone decides its p-value."""
        if not self.has_floor:
            return False
        return not (self.buffers.weight_tail.numel() or self.buffers.group_keys.numel())

    @property
    def rank_table(self) -> Tensor | None:
        """The p-value of each rank, if the rank alone decides it."""
        if not self.has_ranks:
            return None
        if isinstance(self.estimation, ConditionalEmpirical):
            return self.buffers.band
        return classical_grid(self.size, self.scores.device)

    @property
    def kept(self) -> Kept | None:
        """The CPU routes' tables, which are built when first needed. A graph has none."""
        return None if is_traced() else self._kept

    @cached_property
    def _kept(self) -> Kept:
        return Kept()

    def host_ranks(self, dtype: torch.dtype) -> HostRanks | None:
        """The CPU route for scores of ``dtype``, if this calibration has one. Not for graphs."""
        ranks: HostRanks | None = self._kept.get(dtype)
        if ranks is not None or not self._ranks_on_host:
            return ranks
        search, band = host_search(self.scores, dtype, kept=self._kept), self.buffers.band
        if isinstance(self.estimation, ConditionalEmpirical):
            ranks = HostRanks(search, band.numpy(force=True).copy())
            return self._kept.put(dtype, ranks, self.scores, band)
        return self._kept.put(dtype, HostRanks(search), self.scores)

    @property
    def _ranks_on_host(self) -> bool:
        return self.has_ranks and self.scores.dim() == 1 and is_host(self.scores)

    def require_ranks(self, purpose: str) -> Tensor:
        """:attr:`rank_table`, or an error that says why ``purpose`` cannot have one."""
        if (table := self.rank_table) is None:
            cause = "weights" if self.tail_weights else "groups" if self.groups else self.estimation
            raise ValueError(
                f"{purpose} needs p-values that depend on a score's rank alone, classical or "
                f"conditional ones. With {cause} they do not."
            )
        return table

    def require_exchangeable(self, purpose: str) -> None:
        """Refuse unless calibration scores and new normal scores are one exchangeable sample."""
        if self.tail_weights or self.groups:
            raise ValueError(
                f"{purpose} has no guarantee with {'groups' if self.groups else 'weights'}: it "
                "needs calibration and test scores from one distribution"
            )
        self.warn_unless_held_out(purpose)

    def warn_unless_held_out(self, purpose: str) -> None:
        if self.origin != "held_out":
            cause = _NOT_EXCHANGEABLE[self.origin]
            warn(f"{purpose} has no guarantee on these calibration scores: {cause}.")

    def require_flat(self, purpose: str) -> None:
        if self.scores.dim() != 1:
            shape = tuple(self.scores.shape)
            raise ValueError(f"{purpose} needs calibration of shape (n,), got {shape}")

    @property
    def has_floor(self) -> bool:
        """Whether no p-value is below that of the highest rank."""
        return is_conformal(self.estimation) and not is_randomized(self.estimation)

    @cached_property
    def floor(self) -> float:
        """The smallest p-value without groups or weights; 0 if there is none."""
        if not self.has_floor:
            return 0.0
        return float(band[0]) if (band := self.buffers.band).numel() else 1 / (self.size + 1)

    def warn_of_floor(self, n_extreme: int, floor: float, m: int, level: float) -> None:
        """:meth:`warn_of_obstacle`, if only the rows above all calibration scores are counted."""
        n = self.size
        standing = Standing(
            n=n, m=m, counts=[], n_extreme=n_extreme, n_ranked_among=n, floor=floor, level=level
        )
        self.warn_of_obstacle(standing)

    def warn_of_obstacle(self, standing: Standing, owner: Owner = "layer") -> None:
        """Explain an empty selection, once, unless chance explains the batch's high scores."""
        if "floor" in self.warned or not standing.may_hold_anomalies():
            return
        from ..diagnosis._empty import why_empty

        if (message := why_empty(standing, owner)) is not None:
            self.warned.add("floor")
            warn(message)


def build_calibration(
    scores: object,
    estimation: Estimation,
    weights: Numbers | None = None,
    groups: Groups | None = None,
    generator: torch.Generator | None = None,
    validate: bool = True,
) -> Calibration:
    """Check and sort ``scores``, and compute all that does not depend on the test batch."""
    values = check_calibration(as_tensor(scores, "scores"), validate=validate)
    check_not_a_column(values, "calibrate")
    check_supports(estimation, weights is not None, groups is not None, values.dim() > 1)
    parts = {name: values.new_empty(0, dtype=torch.float32) for name in Buffers._fields}
    names: list[Hashable] = []
    if weights is not None:
        given = as_tensor(matched_to_rows(weights, scores, "weights"), "weights")
        values, given = check_calibration_weights(given, values, "weights", validate=validate)
    if weights is None and groups is None:
        ordered = sorted_values(values)
    else:
        ordered, order = values.sort(dim=-1, stable=True)
    if weights is not None:
        parts["calibration_weights"] = given.gather(-1, order)
        parts["weight_tail"], parts["weight_unit"] = sum_tail_weights(parts["calibration_weights"])
    if groups is not None:
        known, codes = learn_codes(
            read_labels(matched_to_rows(groups, scores, "groups"), values.shape)
        )
        index = index_groups(codes.to(values.device)[order], len(known))
        parts["group_keys"], parts["group_bounds"] = index
        if isinstance(known, Tensor):
            parts["group_labels"] = known
        else:
            names = known
    if isinstance(estimation, ConditionalEmpirical):
        n, delta, draws = ordered.shape[-1], estimation.delta, estimation.draws
        parts["band"] = conditional_band(
            n, delta, estimation.method, generator=generator, draws=draws
        )
    elif isinstance(estimation, Probabilistic):
        width = None if estimation.bandwidth == "auto" else float(estimation.bandwidth)
        own = None if weights is None else parts["calibration_weights"]
        table = kernel_table(ordered, own, width, estimation.kernel)
        parts |= {f"kernel_{name}": part for name, part in table._asdict().items()}
    parts["calibration_scores"], parts["calibration_unsorted"] = ordered, values.clone()
    device = values.device
    placed = (part if part.device == device else place(part, device) for part in parts.values())
    return Calibration(Buffers(*placed), estimation, tuple(names))
