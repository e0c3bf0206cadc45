"""Where windows lie in a table: in which series, and in which unbroken stretch of it."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.types import Array


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows are counted in sorted order: series after series, each in time order."""

    length: int
    starts: range | Array  # each window's first row
    n_rows: int
    order: Array | None = None  # the caller's position of each row, if that is another
    stretches: Array | None = None  # each window's, if there may be several
    series: Array | None = None  # each window's position in ``names``
    names: list[Hashable] | None = None
    times: Any = None  # of each window's last row, as the caller should get them
    is_clock: bool = False
    step: float | None = None  # the usual time from row to row
    max_gap: float | None = None  # the longest time from row to row that is no break

    def __getitem__(self, windows: Any) -> "Layout":
        is_range = isinstance(self.starts, range) and isinstance(windows, slice)
        starts = self.starts[windows] if is_range else np.asarray(self.starts)[windows]
        taken: dict[str, Any] = {
            name: getattr(self, name) for name in ("stretches", "series", "times")
        }
        taken = {name: None if x is None else x[windows] for name, x in taken.items()}
        return replace(self, starts=starts, **taken)

    @property
    def stride(self) -> int:
        if isinstance(self.starts, range):
            return self.starts.step
        steps = np.diff(self.starts)
        steps = steps if self.stretches is None else steps[np.diff(self.stretches) == 0]
        return max(int(steps.min()), 1) if len(steps) else 1

    def follows_on(self) -> Array:
        """For each window but the first, whether it continues the one before."""
        follows: Array = np.diff(self.starts) == self.stride
        return follows if self.stretches is None else follows & (np.diff(self.stretches) == 0)

    def last_rows(self) -> slice | Array:
        """The caller's position of each window's last row."""
        if isinstance(self.starts, range) and self.order is None:
            first = self.starts.start + self.length - 1
            return slice(first, self.starts.stop + self.length - 1, self.starts.step)
        rows = np.asarray(self.starts) + self.length - 1
        return rows if self.order is None else self.order[rows]
