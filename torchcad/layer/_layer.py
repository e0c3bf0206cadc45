"""The conformal layer: scores in, p-values out."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor
from typing_extensions import Self

from .._base.checks import check_probability
from .._base.containers import like
from .._base.module import ExactModule, place
from .._base.numerics import is_traced, with_slack
from .._base.types import Groups, Method, Numbers, Pruning, Record, rowwise
from .._base.values import decode_label, encode_label
from .._base.warnings import warn
from .._kernels.ranks import rank_threshold
from ..scoring import ESTIMATIONS, Empirical, Estimation, identifying_params, resolve_estimation
from ._batch import Procedure, read_batch
from ._calibration import Buffers, Calibration, Origin, build_calibration

if TYPE_CHECKING:
    from ..diagnosis import Diagnosis


class ConformalLayer(ExactModule):
    """Turns anomaly scores into p-values and selections. Higher scores are more anomalous.

    The state lives in buffers that follow ``.to(device)`` and never change their dtype. A fresh
    layer loads a ``state_dict`` of any size and, if it was given no estimation, adopts the saved
    one. The forward pass and :meth:`select` work under ``torch.compile``, ``torch.export`` and
    ``torch.vmap``; there a NaN score gives a NaN p-value and is never selected, and a compiled
    layer's random draws come from the global generator. WCS does not work under ``vmap``. ONNX
    takes the forward pass and unweighted selection, but no integer calibration with float scores.

    On a CPU, compile only your model, since a graph cannot use the layer's search table. That is
    built after about ``8000 + n / 8`` scores, and takes up to 2 MB plus 40 bytes a calibration
    score. It misses an edit of a few calibration scores through ``.data``. Batches above 500,000
    scores use up to eight threads. Clone a result before you call ``resize_`` on it.

    On CUDA, sums of weights may vary in the last digit unless torch's deterministic algorithms are
    on. Without float64, as on MPS, WCS finishes on the CPU.

    Args:
        estimation: From :mod:`torchcad.scoring`; ``Empirical()`` by default.
        generator: The source of random draws, on any device, where a call names none.
        validate: Check values on each call, and warn of a batch that has moved. That costs a
            device sync.

    Example:
        >>> layer = ConformalLayer().calibrate(torch.arange(99.0))
        >>> layer(torch.tensor([49.5, 200.0])).tolist()
        [0.5, 0.01]
        >>> layer.select(torch.tensor([49.5, 200.0]), alpha=0.05)
        tensor([False,  True])
    """

    calibration_scores: Tensor
    _view: Calibration | None = None
    _origin: Origin = "held_out"
    _optional_buffers = ("calibration_unsorted",)

    def __init__(
        self,
        estimation: Estimation | None = None,
        *,
        generator: torch.Generator | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__()
        self._estimation = resolve_estimation(estimation)
        self._adopts_estimation = estimation is None
        self.generator = generator
        self.validate = validate
        self._group_names: Sequence[Hashable] = ()
        for name in Buffers._fields:
            self.register_buffer(name, torch.empty(0, dtype=torch.float32))

    @property
    def estimation(self) -> Estimation:
        return self._estimation

    @property
    def calibration(self) -> Calibration:
        """The sorted scores, weights and groups, and where they came from."""
        view, traced = self._view, is_traced()
        # The buffers are the truth: torch replaces them when it moves, copies or traces a module.
        if traced or view is None or view.buffers[0] is not self._buffers["calibration_scores"]:
            # One copy, so that another thread's `calibrate` is seen whole or not at all.
            found = (
                {x: getattr(self, x) for x in Buffers._fields} if traced else self._buffers.copy()
            )
            buffers = Buffers(*[cast(Tensor, found[name]) for name in Buffers._fields])
            view = Calibration(buffers, self._estimation, tuple(self._group_names), self._origin)
            if view.scores.numel() == 0:
                raise RuntimeError("the layer is not calibrated: call calibrate(scores) first")
            if not traced:
                self._view = view
        return view

    @calibration.setter
    def calibration(self, view: Calibration) -> None:
        # Module.__setattr__ is slow, and between its calls another thread would see a mixture.
        vars(self).update(
            _estimation=view.estimation,
            _group_names=view.group_names,
            _origin=view.origin,
            _view=view if view.scores.numel() else None,
        )
        self._replace_buffers(view.buffers._asdict())

    def extra_repr(self) -> str:
        return f"{self._estimation}, n={self.calibration_scores.shape[-1]}"

    def calibrate(
        self,
        scores: object,
        *,
        weights: Numbers | None = None,
        groups: Groups | None = None,
        generator: torch.Generator | None = None,
    ) -> Self:
        """Replace the state with ``scores`` of held-out normal data, and return the layer.

        Args:
            scores: Shape ``(n,)``, or ``(*, n)`` for a calibration of each row's own.
            weights: The ratio of the test to the calibration density at each point.
            groups: Any hashable label for each point. Ranks are then taken within groups.
            generator: The source of the ``"mc"`` band's draws.
        """
        generator = generator or self.generator
        built = build_calibration(
            scores, self._estimation, weights, groups, generator, self.validate
        )
        device = built.scores.device
        device = device if isinstance(scores, Tensor) else self._home or device
        if device != built.scores.device:
            built = replace(built, buffers=Buffers(*(place(x, device) for x in built.buffers)))
        self.calibration, self._home = built, device
        return self

    @rowwise
    def forward(
        self,
        scores: object,
        *,
        weights: Numbers | None = None,
        groups: Groups | None = None,
        generator: torch.Generator | None = None,
    ) -> object:
        """The p-values of ``scores``, which may have any shape.

        Args:
            weights: Required if the calibration has weights.
        """
        batch = read_batch(self.calibration, scores, weights, groups, validate=self.validate)
        return like(batch.p_values(generator or self.generator), scores)

    if TYPE_CHECKING:
        __call__ = forward

    @rowwise
    def select(
        self,
        scores: object,
        alpha: float = 0.05,
        *,
        weights: Numbers | None = None,
        groups: Groups | None = None,
        method: Method = "bh",
        pruning: Pruning = "homogeneous",
        max_share: float | None = None,
        generator: torch.Generator | None = None,
    ) -> object:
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
        calibration, procedure = self.calibration, Procedure(alpha, method, pruning, max_share)
        batch = read_batch(calibration, scores, weights, groups, validate=self.validate, min_dims=1)
        selected = batch.select_unless_moved(procedure, generator or self.generator, None, "layer")
        return like(selected, scores)

    def diagnose(
        self,
        scores: object,
        alpha: float = 0.05,
        *,
        weights: Numbers | None = None,
        groups: Groups | None = None,
        method: Method = "bh",
        pruning: Pruning = "homogeneous",
    ) -> Diagnosis:
        """Explain what :meth:`select` gives for these arguments, and what would improve it.

        ``scores`` has shape ``(m,)``, in the order in which the rows arose. Random ties and
        pruning use fixed draws, so no generator moves.

        Args:
            weights: Required if the calibration has weights.

        Example:
            >>> layer = ConformalLayer().calibrate(torch.arange(19.0))
            >>> layer.diagnose(torch.tensor([3.0, 12.0, 7.0, 500.0]), alpha=0.05).kinds
            ('resolution',)
        """
        from ..diagnosis._batch import diagnose_batch

        batch = read_batch(self.calibration, scores, weights, groups, min_dims=1)
        return diagnose_batch(batch, Procedure(alpha, method, pruning))

    def threshold(self, alpha: float) -> Tensor:
        """The value that a score exceeds exactly when its p-value is at most ``alpha``.

        It bounds each point's false-positive rate, not the false discovery rate. Scores of a
        narrower dtype than the calibration's round it, so widen those before comparing.

        Args:
            alpha: The false-positive rate, on average over calibration sets.
        """
        level = with_slack(check_probability(alpha, "alpha"))
        table = self.calibration.require_ranks("threshold")
        self.calibration.warn_unless_held_out("threshold")
        rank = (table <= level).sum()
        if rank == 0:
            warn(
                f"alpha={alpha:.3g} is below the smallest possible p-value, {float(table[0]):.3g}, "
                f"so nothing is flagged. {len(table) - 1:,} calibration points are too few: "
                f"at least {max(int(1 / level), len(table)):,} are needed."
            )
        return rank_threshold(self.calibration_scores, rank)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._view = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> Record:
        return vars(self) | {"_view": None, "_compiled_call_impl": None}

    def _settings(self) -> Record:
        return {
            "estimation": type(self._estimation).__name__,
            "arguments": identifying_params(self._estimation),
            "group_names": [encode_label(name) for name in self._group_names],
        } | ({} if self._origin == "held_out" else {"origin": self._origin})

    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        saved = ESTIMATIONS[settings["estimation"]](**settings["arguments"])
        interchangeable = isinstance(saved, Empirical) and isinstance(self._estimation, Empirical)
        own = saved if self._adopts_estimation else self._estimation
        if saved != own and not interchangeable:
            raise ValueError(
                f"the state was calibrated for {saved}, but this layer has {self._estimation}. "
                "Load it into ConformalLayer(), or recalibrate."
            )
        names = tuple(map(decode_label, settings["group_names"]))
        origin = settings.get("origin", "held_out")
        self.calibration = Calibration(Buffers(**buffers), own, names, origin)
