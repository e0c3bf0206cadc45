"""The conformal layer: scores in, p-values out."""

from __future__ import annotations

from functools import cache
from typing import Any

import torch
from torch import Tensor

from ._calibration import Calibration
from ._checksum import checksum
from ._containers import as_tensor, like
from ._decisions import (
    at_resolution_floor,
    check_procedure,
    decide,
    floor_message,
    mean_where,
    method_level,
)
from ._labels import learn_codes, look_up_codes, read_labels
from ._state import ExactModule, encode_json, place
from ._warnings import warn
from .functional._checks import (
    check_both_or_neither,
    check_broadcast,
    check_calibration,
    check_calibration_weights,
    check_probability,
    check_scores,
    check_weights,
)
from .functional._groups import index_groups
from .functional._numerics import is_traced, with_slack
from .functional._p_values import mark_unchecked_nans, sort_weighted, tail_mass
from .functional._ranks import rank_threshold
from .functional._selection import without_nans
from .scoring import _ESTIMATIONS, Empirical, _Estimation, _resolve_estimation

__all__ = ["ConformalLayer"]


class ConformalLayer(ExactModule):
    """Turns anomaly scores into p-values and selections. Higher scores are more anomalous.

    The state lives in buffers that follow ``.to(device)`` and never change their dtype. A fresh
    layer loads a ``state_dict`` of any size and, if it was given no estimation, adopts the saved
    one. The forward pass works under ``torch.compile`` and ``torch.export``; there a NaN score
    gives a NaN p-value, and random draws come from the global generator.

    Args:
        estimation: From :mod:`torchcad.scoring`; ``Empirical()`` by default.
        generator: The source of random draws, on any device, where a call names none.
        validate: Check values on each call, at the cost of a device sync.

    Example:
        >>> layer = ConformalLayer().calibrate(torch.arange(99.0))
        >>> layer(torch.tensor([49.5, 200.0])).tolist()
        [0.5, 0.01]
        >>> layer.select(torch.tensor([49.5, 200.0]), alpha=0.05)
        tensor([False,  True])
    """

    calibration_scores: Tensor

    def __init__(
        self,
        estimation: _Estimation | None = None,
        *,
        generator: torch.Generator | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__()
        self._estimation = _resolve_estimation(estimation)
        self._adopts_estimation = estimation is None
        self.generator = generator
        self.validate = validate
        self._group_names: list[str] = []
        self._has_warned = False
        for name in Calibration._fields:
            self.register_buffer(name, torch.empty(0, dtype=torch.float32))

    @property
    def estimation(self) -> _Estimation:
        return self._estimation

    def extra_repr(self) -> str:
        return f"{self._estimation}, n={self.calibration_scores.shape[-1]}"

    def calibrate(
        self,
        scores: Any,
        *,
        weights: Any = None,
        groups: Any = None,
        generator: torch.Generator | None = None,
    ) -> ConformalLayer:
        """Replace the state with ``scores`` of held-out normal data, and return the layer.

        Args:
            scores: Shape ``(n,)``, or ``(*, n)`` for a calibration of each row's own.
            weights: The ratio of the test to the calibration density at each point.
            groups: An integer or string label for each point. Ranks are then taken within groups.
            generator: The source of the ``"mc"`` band's draws.
        """
        values = check_calibration(as_tensor(scores, "scores"), validate=self.validate)
        _check_not_a_column(values, "calibrate")
        self._check_supports(weights is not None, groups is not None, values.dim() > 1)
        parts = dict.fromkeys(Calibration._fields, values.new_empty(0, dtype=torch.float32))
        names: list[str] = []
        if weights is None:
            ordered, order = values.sort(dim=-1)
        else:
            checked = check_calibration_weights(
                as_tensor(weights, "weights"), values, "weights", validate=self.validate
            )
            ordered, parts["calibration_weights"] = sort_weighted(*checked)
            parts["weight_tail"], parts["weight_unit"] = tail_mass(parts["calibration_weights"])
        if groups is not None:
            known, codes = learn_codes(read_labels(groups, values.shape))
            index = index_groups(codes.to(values.device)[order], len(known))
            parts["group_keys"], parts["group_bounds"] = index
            if isinstance(known, Tensor):
                parts["group_labels"] = known
            else:
                names = known
        state = Calibration(**parts | {"calibration_scores": ordered})
        state = self._estimation._tabulate(state, generator or self.generator)

        device = values.device if isinstance(scores, Tensor) else self._home or values.device
        self._replace_buffers({name: place(part, device) for name, part in state._asdict().items()})
        self._home, self._group_names, self._has_warned = device, names, False
        return self

    def forward(
        self,
        scores: Any,
        *,
        weights: Any = None,
        groups: Any = None,
        generator: torch.Generator | None = None,
    ) -> Any:
        """The p-values of ``scores``, which may have any shape."""
        return like(self._p_values(*self._read(scores, weights, groups, 0), generator), scores)

    def select(
        self,
        scores: Any,
        alpha: float = 0.05,
        *,
        weights: Any = None,
        groups: Any = None,
        method: str = "bh",
        pruning: str = "homogeneous",
        generator: torch.Generator | None = None,
    ) -> Any:
        """A mask of discoveries, with a false discovery rate of at most ``alpha`` in each row.

        Args:
            scores: Shape ``(*, m)``. Pass the whole batch: selecting in parts is another test.
            alpha: The target false discovery rate, in ``(0, 1)``.
            weights: Required if the calibration has weights. ``"bh"`` is then WCS.
            groups: Required if the calibration has groups. One selection spans them all.
            method: ``"bh"``, ``"by"`` or ``"storey"``.
            pruning: For WCS; see :func:`torchcad.functional.wcs`.
            generator: The source of random ties and pruning.
        """
        inputs = self._read(scores, weights, groups, 1)
        return like(self._select(*inputs, alpha, method, pruning, generator), scores)

    def threshold(self, alpha: float) -> Tensor:
        """The value that a score exceeds exactly when its p-value is at most ``alpha``.

        It bounds each point's false-positive rate, not the false discovery rate.
        """
        level = with_slack(check_probability(alpha, "alpha"))
        table = self._rank_table("threshold")
        rank = (table <= level).sum()
        if rank == 0:
            warn(
                f"alpha={alpha:.3g} is below the smallest possible p-value, {float(table[0]):.3g}, "
                f"so nothing is flagged. {len(table) - 1:,} calibration points are too few: "
                f"at least {max(int(1 / level), len(table)):,} are needed."
            )
        return rank_threshold(self.calibration_scores, rank)

    @property
    def _state(self) -> Calibration:
        if self.calibration_scores.numel() == 0:
            raise RuntimeError("the layer is not calibrated: call calibrate(scores) first")
        return Calibration(*[getattr(self, name) for name in Calibration._fields])

    def _identity(self) -> int:
        """Equal for two layers exactly when they give the same p-values."""
        return checksum(
            [*self._state, encode_json([self._estimation.get_params(), self._group_names])]
        )

    def _rank_table(self, purpose: str) -> Tensor:
        state = self._state
        table = self._estimation._rank_table(state)
        if table is None:
            cause = "weights" if state.mass else "groups" if state.groups else self._estimation
            raise ValueError(
                f"{purpose} needs p-values that depend on a score's rank alone, classical or "
                f"conditional ones. With {cause} they do not."
            )
        return table

    def _check_supports(self, weighted: bool, grouped: bool, batched: bool = False) -> None:
        self._estimation._check_supports(
            weights=weighted, groups=grouped, batched_calibration=batched
        )
        if grouped and weighted:
            raise ValueError("groups cannot be used with weights: WCS has no grouped form")
        if grouped and batched:
            raise ValueError("groups need calibration scores of shape (n,), got several rows")

    def _read(
        self, scores: Any, weights: Any, groups: Any, min_dims: int
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Check a call's arguments. Returns scores, weights and group codes."""
        state, codes = self._state, None
        values = as_tensor(scores, "scores")
        values = check_scores(values, "scores", validate=self.validate, min_dims=min_dims)
        check_broadcast(state.calibration_scores, values)
        check_both_or_neither(state.mass is not None, weights is not None, "weights")
        check_both_or_neither(state.groups is not None, groups is not None, "groups")
        if weights is not None:
            weights = as_tensor(weights, "weights")
            values, weights = check_weights(weights, values, "weights", validate=self.validate)
        if groups is not None:
            codes = look_up_codes(
                read_labels(groups, values.shape),
                self._group_names or state.group_labels,
                validate=self.validate and not is_traced(),
            )
            codes = codes.to(values.device).expand(values.shape)
        return values, weights, codes

    def _p_values(
        self,
        scores: Tensor,
        weights: Tensor | None,
        codes: Tensor | None,
        generator: torch.Generator | None,
    ) -> Tensor:
        generator = None if torch.compiler.is_compiling() else generator or self.generator
        seen = None if codes is None else codes.clamp(min=0)
        result = self._estimation._p_values(self._state, scores, weights, seen, generator)
        if codes is not None:
            result = result.masked_fill_(codes < 0, torch.nan)
        return mark_unchecked_nans(result, scores, self.validate)

    def _select(
        self,
        scores: Tensor,
        weights: Tensor | None,
        codes: Tensor | None,
        alpha: float,
        method: str,
        pruning: str,
        generator: torch.Generator | None,
        known_p_values: Tensor | None = None,
    ) -> Tensor:
        state, estimation = self._state, self._estimation
        generator = generator or self.generator
        level = check_procedure(
            estimation,
            alpha,
            method,
            pruning,
            weighted=weights is not None,
            grouped=codes is not None,
        )
        if state.calibration_scores.dim() == 1:
            _check_not_a_column(scores, "select")

        @cache
        def p_values() -> Tensor:
            if known_p_values is not None:
                return known_p_values
            return self._p_values(scores, weights, codes, generator)

        ranked = scores if self.validate or not scores.is_floating_point() else without_nans(scores)
        selected = decide(
            estimation, state, ranked, weights, p_values, level, method, pruning, generator
        )
        has_floor = estimation._is_conformal and not estimation._is_randomized
        if self.validate and has_floor and not self._has_warned and not selected.any():
            extreme = at_resolution_floor(state, scores, codes)
            if extreme.numel() and (n_extreme := int(extreme.count_nonzero(-1).max())):
                table, m = estimation._rank_table(state), scores.shape[-1]
                floor = mean_where(p_values(), extreme) if table is None else float(table[0])
                self._warn_of_floor(n_extreme, floor, m, method_level(level, method, m))
        return selected

    def _warn_of_floor(self, n_extreme: int, floor: float, m: int, level: float) -> None:
        message = floor_message(n_extreme, floor, m, self._state.size, level)
        if message and not self._has_warned:
            self._has_warned = True
            warn(message)

    def _settings(self) -> dict[str, Any]:
        return {
            "estimation": type(self._estimation).__name__,
            "arguments": self._estimation.get_params(),
            "group_names": self._group_names,
        }

    def _restore(self, settings: dict[str, Any], buffers: dict[str, Tensor]) -> None:
        saved = _ESTIMATIONS[settings["estimation"]](**settings["arguments"])
        interchangeable = isinstance(saved, Empirical) and isinstance(self._estimation, Empirical)
        if self._adopts_estimation:
            self._estimation = saved
        elif saved != self._estimation and not interchangeable:
            raise ValueError(
                f"the state was calibrated for {saved}, but this layer has {self._estimation}. "
                "Load it into ConformalLayer(), or recalibrate."
            )
        self._replace_buffers(buffers)
        self._group_names, self._has_warned = settings["group_names"], False


def _check_not_a_column(scores: Tensor, call: str) -> None:
    if scores.dim() > 1 and scores.shape[-1] == 1 and scores.shape[-2] > 1:
        raise ValueError(
            f"{call} takes samples along the last dimension, so scores of shape "
            f"{tuple(scores.shape)} would be separate problems of one sample each. "
            "Pass scores.squeeze(-1)."
        )
