"""Anomaly maps in, maps of p-values and masks out."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from typing_extensions import Self

from .._base.checks import (
    check_integer,
    check_probability,
    check_real_tensor,
    check_scores,
    should_check,
)
from .._base.containers import as_tensor, like
from .._base.host import array_view, is_host
from .._base.module import ExactModule, place
from .._base.numerics import (
    CPU,
    comparable,
    is_exported,
    is_traced,
    round_toward,
    to_float64,
    with_slack,
)
from .._base.types import Numbers, Record, rowwise
from .._base.warnings import warn
from .._kernels.p_values import mark_unchecked_nans, sorted_p_values
from .._kernels.ranks import exceeds, rank_threshold
from .._mistakes.scores import LEAST_SIZE, warn_if_beyond

# numpy compares several times faster on one core. Beyond this size, torch's threads pay.
_LARGEST_FOR_NUMPY = 2**21
_FEWEST_TIED = 5  # a few images share the highest score by chance in half precision
_USUAL_ALPHA = 0.05


class ConformalMap(ExactModule):
    r"""Turns anomaly maps into maps of p-values, and into masks. Higher is more anomalous.

    Of each normal map it keeps :math:`c_i`, the largest pixel after the ``tolerated`` largest. A
    pixel of value :math:`t` gets :math:`p = (1 + \#\{c_i \ge t\}) / (n + 1)`. A normal image then
    has more than ``tolerated`` pixels with :math:`p \le \alpha` with probability at most
    :math:`\alpha`. Whole images must be exchangeable; pixels may depend on each other in any way.

    Maps have shape ``(B, ...)``, such as ``(B, H, W)``, ``(B, 1, H, W)`` or ``(B, D, H, W)``. One
    map needs its batch dimension too, and maps along one axis are best given as ``(B, 1, L)``. The
    state follows ``.to(device)`` and never changes its dtype. In a compiled or exported graph, a
    NaN pixel gets a NaN p-value and is not flagged.

    Args:
        tolerated: How many flagged pixels a normal image may have. If not given it is 0, or that
            of a loaded ``state_dict``.
        validate: Check for NaN on each call, at the cost of a device sync.

    Example:
        >>> maps = ConformalMap().calibrate(torch.arange(76.0).view(19, 2, 2))
        >>> image = torch.tensor([[[0.0, 40.0], [73.0, 99.0]]])
        >>> maps(image).tolist()
        [[[1.0, 0.5], [0.1, 0.05]]]
        >>> maps.mask(image, alpha=0.05).tolist()
        [[[False, False], [False, True]]]
    """

    calibration_scores: Tensor
    _has_warned = False  # of a likely mistake, since the calibration last changed
    _top_ties: int | None = None  # how many images share the highest score, once that is counted

    def __init__(self, tolerated: int | None = None, *, validate: bool = True) -> None:
        super().__init__()
        self._adopts_tolerated = tolerated is None
        self._tolerated = 0 if tolerated is None else check_integer(tolerated, "tolerated", 0)
        self._resolution: tuple[int, ...] = ()
        self.validate = validate
        self.register_buffer("calibration_scores", torch.empty(0, dtype=torch.float32))

    @property
    def tolerated(self) -> int:
        return self._tolerated

    @property
    def resolution(self) -> tuple[int, ...]:
        """The shape of one calibration map without leading ones; empty before calibration."""
        return self._resolution

    @property
    def n_images(self) -> int:
        """How many normal images the calibration holds."""
        return self.calibration_scores.shape[0]

    def extra_repr(self) -> str:
        return f"tolerated={self._tolerated}, resolution={self._resolution}, n={self.n_images}"

    def calibrate(self, normal_maps: Numbers) -> Self:
        """Replace the state with ``normal_maps`` of held-out images, and return ``self``."""
        maps = self._read(normal_maps, "normal_maps", ())
        if len(maps) == 0:
            raise ValueError("normal_maps is empty: expected the map of at least one normal image")
        # Nobody calibrates on one image, so only a square is in doubt here.
        if maps.dim() == 2 and len(maps) == maps.shape[1]:
            _warn_of_single_map(maps)
        self._store(self._image_scores(maps), _resolution_of(maps), self._device_for(normal_maps))
        return self

    def update(self, normal_maps: Numbers) -> Self:
        """Add a batch of ``normal_maps`` to the calibration, empty or not. Returns ``self``."""
        maps = self._read(normal_maps, "normal_maps", self._resolution)
        if maps.dim() == 2 and not self._resolution:
            _warn_of_single_map(maps)
        if len(maps):
            self._add(self._image_scores(maps), _resolution_of(maps), self._device_for(normal_maps))
        return self

    def merge(self, other: ConformalMap) -> Self:
        """Add the images of ``other``, as from another process. Returns ``self``."""
        if not isinstance(other, ConformalMap):
            raise TypeError(f"other must be a ConformalMap, got {type(other).__name__}")
        if other is self:
            raise ValueError("other must hold other images, got this ConformalMap itself")
        if other.tolerated != self._tolerated:
            raise ValueError(f"other must have tolerated={self._tolerated}, got {other.tolerated}")
        if other.n_images:
            if self._resolution not in ((), other.resolution):
                raise ValueError(
                    f"other must have the resolution {self._resolution}, got {other.resolution}"
                )
            scores = other.calibration_scores
            self._add(scores, other.resolution, self._home or scores.device)
        return self

    @rowwise
    def forward(self, anomaly_maps: object) -> object:
        """The p-value of every pixel, in the shape of ``anomaly_maps``."""
        return like(self._p_values(self._read_test(anomaly_maps)), anomaly_maps)

    if TYPE_CHECKING:
        __call__ = forward

    @rowwise
    def image_p_values(self, anomaly_maps: object) -> object:
        """One p-value an image: at most ``alpha`` exactly when its mask exceeds ``tolerated``.

        Args:
            anomaly_maps: Shape ``(B, ...)``, at the calibration's resolution.
        """
        maps = self._read_test(anomaly_maps)
        p_values = self._p_values(self._image_scores(maps))
        if is_exported():  # onnxruntime's maximum passes over NaN
            p_values = p_values.masked_fill(maps.isnan().flatten(1).any(1), math.nan)
        return like(p_values, anomaly_maps)

    @rowwise
    def mask(self, anomaly_maps: object, alpha: float = _USUAL_ALPHA) -> object:
        """The pixels whose p-value is at most ``alpha``, found by one comparison each.

        Args:
            anomaly_maps: Shape ``(B, ...)``, at the calibration's resolution.
            alpha: The share of normal images that may have more than ``tolerated`` pixels flagged.
        """
        maps = self._read_test(anomaly_maps)
        if rank := self._rank(alpha):
            flagged = _exceeds(maps, self.calibration_scores[-rank])
        else:
            flagged = torch.zeros_like(maps, dtype=torch.bool)
        return like(flagged, anomaly_maps)

    def threshold(self, alpha: float) -> Tensor:
        """The value that a pixel exceeds exactly when its p-value is at most ``alpha``.

        Args:
            alpha: The share of normal images that may have more than ``tolerated`` pixels flagged.
        """
        self._check_calibrated()
        scores = self.calibration_scores
        return rank_threshold(scores, torch.full((), self._rank(alpha), device=scores.device))

    def _rank(self, alpha: float) -> int:
        """The largest rank whose p-value is at most ``alpha``. Warns if there is none."""
        level, n = with_slack(check_probability(alpha, "alpha")), self.n_images
        rank = min(int(level * (n + 1)), n)
        if rank == 0 and not is_traced():
            needed = max(images_needed(alpha), n + 1)
            warn(
                f"alpha={alpha:.3g} is out of reach, so nothing is flagged. It needs {needed:,} "
                f"normal calibration images and there are {n:,}: add {needed - n:,} more, or "
                f"raise alpha to 1/{n + 1}."
            )
        elif self.validate and not (is_traced() or self._has_warned):
            self._warn_of_ties(rank)
        return rank

    def _warn_of_ties(self, rank: int) -> None:
        """If the images that share the highest score outnumber ``rank``, it is never flagged."""
        scores = self.calibration_scores
        if self._top_ties is None:
            self._top_ties = int((scores == scores[-1]).sum())
        if self._top_ties >= max(rank, _FEWEST_TIED):
            self._has_warned = True
            warn(
                f"{self._top_ties:,} of the {len(scores):,} calibration images share the highest "
                f"score, {float(scores[-1]):.6g}, so no pixel of that value is flagged. If the "
                "maps cannot go higher, nothing is. Pass them before any clipping, sigmoid or "
                "scaling by each image's own maximum."
            )

    def _device_for(self, maps: object) -> torch.device:
        return maps.device if isinstance(maps, Tensor) else self._home or CPU

    def _check_calibrated(self) -> None:
        if not self._resolution:
            raise RuntimeError(
                "the ConformalMap is not calibrated: call calibrate(normal_maps) first"
            )

    def _read(self, maps: object, name: str, resolution: tuple[int, ...]) -> Tensor:
        if not isinstance(maps, Tensor) and _holds_batches(maps):
            raise TypeError(
                f"{name} must be one batch of maps, got a {type(maps).__name__} of several. Call "
                "update(batch) for each batch, or torch.stack single volumes."
            )
        values = check_real_tensor(_as_maps(maps, name), name)
        # A sum is the cheapest pass that NaN survives, and masking takes only one other pass.
        if should_check(values, self.validate) and math.isnan(values.sum().item()):
            check_scores(values, name)
        if resolution and (values.dim() < 2 or _resolution_of(values) != resolution):
            raise ValueError(
                f"{name} must have shape (B, {', '.join(map(str, resolution))}), the resolution "
                f"of the calibration, got {tuple(values.shape)}. The guarantee holds at one "
                "resolution only, and a single map needs a batch dimension."
            )
        if values.dim() < 2:
            raise ValueError(
                f"{name} must be a batch of maps, such as (B, H, W), got shape "
                f"{tuple(values.shape)}. For one score a sample, use ConformalLayer."
            )
        return values

    def _read_test(self, maps: object) -> Tensor:
        self._check_calibrated()
        values = self._read(maps, "anomaly_maps", self._resolution)
        if should_check(values, self.validate) and len(values) >= LEAST_SIZE:
            self._warn_of_scale(values)
        return values

    def _warn_of_scale(self, maps: Tensor) -> None:
        if not self._has_warned:
            some = self._image_scores(maps[:: len(maps) // LEAST_SIZE])
            cure = "Apply the same scaling to the images and their maps as at calibration."
            self._has_warned = warn_if_beyond(self.calibration_scores, comparable(some), cure)

    def _image_scores(self, maps: Tensor) -> Tensor:
        pixels, k = maps.flatten(1), self._tolerated
        if pixels.shape[1] <= k:
            raise ValueError(
                f"a map must have more pixels than tolerated={k}, got shape {tuple(maps.shape)}"
            )
        # Unlike kthvalue, topk is deterministic on CUDA. An unchecked NaN stays in its result.
        return pixels.topk(k + 1, sorted=False).values.amin(1) if k else pixels.amax(1)

    def _p_values(self, values: Tensor) -> Tensor:
        if should_check(values, self.validate) and not self._has_warned:
            self._warn_of_ties(math.ceil(_USUAL_ALPHA * self.n_images))
        p_values = sorted_p_values(self.calibration_scores, values)
        return mark_unchecked_nans(p_values, values, self.validate)

    def _add(self, scores: Tensor, resolution: tuple[int, ...], device: torch.device) -> None:
        if self._resolution:
            kept, scores = self.calibration_scores, comparable(scores)
            if kept.dtype != scores.dtype:
                kept, scores = to_float64(kept), to_float64(scores)
            scores, device = torch.cat([kept, scores.to(kept.device)]), self._home or kept.device
        self._store(scores, resolution, device)

    def _store(self, scores: Tensor, resolution: tuple[int, ...], device: torch.device) -> None:
        # Validation loops run in inference mode, whose tensors DDP could not broadcast later.
        with torch.inference_mode(False):
            ordered = place(comparable(scores).sort().values, device)
        self._replace_buffers({"calibration_scores": ordered})
        self._home, self._resolution = device, resolution
        self._has_warned, self._top_ties = False, None

    def _settings(self) -> Record:
        return {"tolerated": self._tolerated, "resolution": self._resolution}

    def _restore(self, settings: Record, buffers: dict[str, Tensor]) -> None:
        if settings["tolerated"] != self._tolerated and not self._adopts_tolerated:
            raise ValueError(
                f"the state was calibrated for tolerated={settings['tolerated']}, but this module "
                f"has tolerated={self._tolerated}. Load it into ConformalMap(), or recalibrate."
            )
        self._replace_buffers(buffers)
        self._has_warned, self._top_ties = False, None
        self._tolerated, self._resolution = settings["tolerated"], tuple(settings["resolution"])


def _warn_of_single_map(maps: Tensor) -> None:
    if maps.shape[1] > 1:
        warn(
            f"normal_maps has shape {tuple(maps.shape)}, and is read as {len(maps):,} maps of "
            f"{maps.shape[1]:,} values each. If it is the map of one image, that would flag most "
            "normal images: pass map[None]. If each row is a map, pass maps[:, None]."
        )


def images_needed(alpha: float) -> int:
    """The smallest calibration whose lowest p-value, ``1 / (n + 1)``, is at most ``alpha``."""
    return math.ceil(1 / with_slack(float(alpha))) - 1


def _exceeds(maps: Tensor, threshold: Tensor) -> Tensor:
    """``maps > threshold`` exactly, without widening maps of half precision."""
    if is_host(maps) and maps.dtype == threshold.dtype and maps.numel() <= _LARGEST_FOR_NUMPY:
        return torch.from_numpy(array_view(maps) > threshold.numpy(force=True))
    if is_exported() and threshold.dtype == torch.float64 and maps.is_floating_point():
        return maps.double() > threshold  # ONNX cannot round the threshold toward a side
    if maps.dtype not in (torch.float16, torch.bfloat16) or is_traced():
        return exceeds(maps, threshold)
    if is_host(threshold):  # reading it costs no sync, and saves four small operations
        rounded = threshold.to(maps.dtype).item()
        return maps >= rounded if rounded > threshold.item() else maps > rounded
    exact = round_toward(threshold, torch.float32, up=False)
    nearest = exact.to(maps.dtype)
    below = nearest.nextafter(torch.full_like(nearest, -math.inf))
    return maps > torch.where(nearest > exact, below, nearest).to(maps.device)


def _resolution_of(maps: Tensor) -> tuple[int, ...]:
    """Without leading ones, so that ``(B, 1, H, W)`` and ``(B, H, W)`` are the same maps."""
    shape = tuple(maps.shape[1:])
    while len(shape) > 1 and shape[0] == 1:
        shape = shape[1:]
    return shape


def _as_maps(maps: object, name: str) -> Tensor:
    try:
        return as_tensor(maps, name)
    except TypeError:
        shapes = [_shape_of(entry) for entry in maps] if isinstance(maps, Iterable) else []
        others = [position for position, shape in enumerate(shapes) if shape != shapes[0]]
        if not others or not (shapes[0] and shapes[others[0]]):
            raise
    raise ValueError(
        f"{name} must hold maps of one size, but map 0 has shape {shapes[0]} and map {others[0]} "
        f"has {shapes[others[0]]}. The guarantee holds at one resolution only: resize them all "
        "alike, or keep a ConformalMap for each size."
    )


def _shape_of(entry: object) -> tuple[int, ...]:
    if isinstance(entry, list | tuple):
        return (len(entry), *_shape_of(entry[0])) if entry else (0,)
    return tuple(getattr(entry, "shape", ()))


def _holds_batches(maps: object) -> bool:
    if isinstance(maps, list | tuple):
        return any(getattr(entry, "ndim", 0) > 2 and len(entry) > 1 for entry in maps)
    return isinstance(maps, Iterable) and not hasattr(maps, "__getitem__")
