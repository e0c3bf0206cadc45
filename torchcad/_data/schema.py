"""What the calibration samples looked like, so that test samples can be held to it."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import as_tensor
from .batches import Batch, find_input, input_key

# "text" is a flat sequence of strings, and "mixed" any rows that hold more than numbers.
Untouched = Literal["tables", "text", "mixed", "sparse"]

_SCALE_ROWS = 256
_FEW_ROWS = 8  # so few may all be anomalies, which says nothing of their scale
_SCALE_RATIO = 20


@dataclass
class Schema:
    """Learns from the batches it sees until it is frozen, and checks them from then on."""

    columns: list[Hashable] | None = None
    shape: list[int | None] | None = None  # of one sample; None where the size varied
    # How the input was packed: 0 for bare, a tuple's length, or a dict's key. None if unknown.
    packing: int | str | None = None
    is_frozen: bool = False
    untouched: tuple[Untouched, ...] = ()  # the inputs that the model gets as they are
    library: str | None = None  # of the tables that it gets
    dtype: torch.dtype | None = None
    scales: tuple[float, float] | None = None  # the range of typical samples' largest magnitudes
    training_hashes: Tensor | None = None  # of a sample of the training rows
    training_share: float = 1.0  # the share of the training rows in that sample

    def column_order(self, names: list[Hashable]) -> list[int] | None:
        """Where each fitted column is among ``names``; None if they are in order."""
        if self.columns is None and not self.is_frozen:
            self.columns = names
        if self.columns is None or names == self.columns:
            return None
        positions, known = {name: at for at, name in enumerate(names)}, set(self.columns)
        if positions.keys() != known or not len(names) == len(known) == len(self.columns):
            missing = [name for name in self.columns if name not in positions]
            unknown = [name for name in names if name not in known]
            raise ValueError(
                f"x must have the {len(self.columns)} fitted columns once each, got {len(names)}: "
                f"missing columns {missing[:20]}, unknown columns {unknown[:20]}"
            )
        return [positions[name] for name in self.columns]

    def conform(self, batch: Batch, *, has_fixed_shape: bool) -> Batch:
        values = find_input(batch)
        if values is None:
            return batch
        if has_fixed_shape or self.is_frozen:
            self.see_shape(list(values.shape[1:]))
        is_bare = isinstance(batch, Tensor | np.ndarray)
        if self.packing is None and not self.is_frozen:
            if is_bare or isinstance(batch, list | tuple):
                self.packing = len(batch) if isinstance(batch, list | tuple) else 0
            elif isinstance(batch, dict) and isinstance(key := input_key(batch), str):
                self.packing = key
        # A score function written for `x, y = batch` should serve a plain tensor too, and back.
        if self.packing == 0:
            return values
        if not is_bare or self.packing is None:
            return batch
        if isinstance(self.packing, str):
            return {self.packing: batch}
        return [batch, *[None] * (self.packing - 1)]

    def see_shape(self, shape: list[int]) -> None:
        if shape == self.shape:
            return
        if self.shape is None:
            self.shape = None if self.is_frozen else list(shape)
            return
        if len(shape) == len(self.shape):
            agreed = [a if a == b else None for a, b in zip(self.shape, shape, strict=True)]
            if not self.is_frozen or agreed == self.shape:
                self.shape = agreed
                return
        raise ValueError(
            f"x must have the features of the calibration samples, shape {tuple(self.shape)} "
            f"each, got samples of shape {tuple(shape)}"
        )

    def see_values(self, batch: Batch) -> str | None:
        """Learn the dtype and scale. Once they are known, say if ``batch`` differs in both."""
        if (found := find_input(batch)) is None or (self.is_frozen and found.dtype == self.dtype):
            return None
        if isinstance(found, np.ndarray) and found.dtype.kind not in "biuf":
            return None
        values = as_tensor(found[:: max(len(found) // _SCALE_ROWS, 1)], "x")
        if values.numel() == 0 or values.is_complex() or values.layout != torch.strided:
            return None
        if not self.is_frozen:
            (low, _, high), known = _scales(values), self.scales or (math.inf, 0.0)
            self.dtype, self.scales = values.dtype, (min(low, known[0]), max(high, known[1]))
        is_telling = len(values) >= _FEW_ROWS or torch.uint8 in (values.dtype, self.dtype)
        if values.dtype == self.dtype or not is_telling or self.scales is None:
            return None
        (low, high), scale = self.scales, _scales(values)[1]
        if not (scale > _SCALE_RATIO * high > 0 or 0 < scale < low / _SCALE_RATIO):
            return None
        return (
            f"x has dtype {values.dtype} and values up to about {scale:.2g}, but the calibration "
            f"samples had {self.dtype} and values up to about {high:.2g}. Their scores are "
            "not comparable. Apply the same conversion and scaling, such as x / 255, to both."
        ).replace("torch.", "")


def _scales(values: Tensor) -> list[float]:
    """The low, middle and high ones among the samples' largest magnitudes."""
    sizes = values.detach().float().reshape(len(values), -1).abs().amax(1).sort().values
    margin = len(sizes) // 10
    return cast(
        "list[float]",
        torch.stack([sizes[margin], sizes[len(sizes) // 2], sizes[-1 - margin]]).tolist(),
    )
