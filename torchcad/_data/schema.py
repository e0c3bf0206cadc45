"""What the calibration samples looked like, so that test samples can be held to it."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .batches import Batch, find_input, input_key

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Schema:
    """Learns from the batches it sees until it is frozen, and checks them from then on."""

    columns: list[Hashable] | None = None
    shape: list[int | None] | None = None  # of one sample; None where the size varied
    # How the input was packed: 0 for bare, a tuple's length, or a dict's key. None if unknown.
    packing: int | str | None = None
    is_frozen: bool = False

    def order_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        names: list[Hashable] = list(frame.columns)
        if self.columns is None and not self.is_frozen:
            self.columns = names
        if self.columns is None or names == self.columns:
            return frame
        missing = [name for name in self.columns if name not in names]
        unknown = [name for name in names if name not in self.columns]
        if missing or unknown or len(set(names)) != len(names):
            raise ValueError(
                f"x must have the {len(self.columns)} fitted columns once each, got {len(names)}: "
                f"missing columns {missing}, unknown columns {unknown}"
            )
        return frame[self.columns]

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
