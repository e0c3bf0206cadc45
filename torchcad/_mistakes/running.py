"""Columns that run along with the rows, such as an id or a date that is stored as a number."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from .._base.numerics import CPU, to_float64
from .._base.warnings import warn
from .._data.batches import Batch
from .._data.cells import cells_in
from .._data.samples import Rows, Samples
from .._data.schema import Schema

_MOST_ROWS = 256  # evenly spaced ones; chance does not put so many in order
_FEWEST_STEPS = 20
_WIDEST = 1024  # wider rows are embeddings or pixels, and a lone column is merely sorted


def with_running_columns(samples: Samples) -> Schema:
    """The samples' schema, with each column that only rises or only falls, and its range."""
    schema = samples.schema
    if not isinstance(samples, Rows) or samples.runs_user_code or len(schema.shape or ()) != 1:
        return schema
    if (n := len(samples)) <= _FEWEST_STEPS or not 1 < samples.width <= _WIDEST:
        return schema
    size = min(n, _MOST_ROWS)
    cells = cells_in(samples.take(torch.arange(size, device=CPU) * (n - 1) // (size - 1)))
    if cells is None:
        return schema
    steps = (cells := to_float64(cells)).diff(dim=0)
    is_running = (steps > 0).any(0) ^ (steps < 0).any(0)
    is_running &= steps.isfinite().sum(0) >= _FEWEST_STEPS
    running = []
    for position in is_running.nonzero().flatten().tolist():
        if position not in schema.labels:
            low, high = (values := cells[:, position])[values.isfinite()].aminmax()
            running.append((position, float(low), float(high)))
    return replace(schema, running=running)


class RunningCheck:
    """An observer: does the first batch carry on beyond a running column's range?"""

    def __init__(self, schema: Schema) -> None:
        self._running = schema.running
        self.batch: Batch = None
        self.beyond: dict[int, float] = {}  # by each such column's position: its other end

    def observe(self, batch: Batch, scores: Tensor) -> None:
        running, self._running = self._running, None
        if not running or (cells := cells_in(batch)) is None:
            return
        for position, low, high in running:
            values = to_float64(cells[:, position])
            ordered = values[~values.isnan()].sort().values
            if not len(ordered):
                continue
            first, middle, last = ordered[[0, len(ordered) // 2, -1]].tolist()
            if middle >= high < last or middle <= low > first:
                self.batch, self.beyond[position] = batch, low if last > high else high


def warn_of_running_columns(names: list[Hashable]) -> None:
    listed = ", ".join(map(repr, names))
    warn(
        f"The column {listed} only rose or only fell down the rows of the normal data, and the "
        "batch carries on beyond it. That is a running id, or a date that is stored as a number. "
        "It makes every new row look unusual, so drop it or move it to the index, and fit again."
    )
