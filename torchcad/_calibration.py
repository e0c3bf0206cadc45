"""The tensors that make up a calibration."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .functional._groups import GroupIndex
from .functional._kernel import KernelTable
from .functional._p_values import Mass


class Calibration(NamedTuple):
    """A layer's buffers. These names are part of the saved format; unused ones are empty."""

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

    @property
    def size(self) -> int:
        return self.calibration_scores.shape[-1]

    @property
    def mass(self) -> Mass | None:
        return Mass(self.weight_tail, self.weight_unit) if self.weight_tail.numel() else None

    @property
    def groups(self) -> GroupIndex | None:
        return GroupIndex(self.group_keys, self.group_bounds) if self.group_keys.numel() else None

    @property
    def kernel(self) -> KernelTable:
        return KernelTable(
            self.kernel_bandwidth, self.kernel_starts, self.kernel_bounds, self.kernel_log_p
        )
