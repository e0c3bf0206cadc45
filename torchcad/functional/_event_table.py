"""The events found in one series."""

from dataclasses import dataclass, fields, replace
from typing import Any, Generic, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import is_pandas, to_numpy
from .._base.types import Array

Values = TypeVar("Values", Tensor, Array)

_COLUMNS = ("start", "stop", "peak", "peak_score", "expected_false")
_TIMES = ("start_time", "end_time", "peak_time")


@dataclass(frozen=True, eq=False)
class Events(Generic[Values]):
    """Events in time order, one entry each: tensors for a tensor of scores, otherwise arrays.

    Attributes:
        start: The position of the first step above the threshold.
        stop: The position after the last one, so the event is ``scores[start:stop]``.
        peak: The position of the highest score; the first, if it is tied.
        peak_score: That score.
        expected_false: How many events at least as high a normal series of this length would give.
        threshold: The value that the events' scores exceed; infinite if none is high enough.
        gap: Runs with at most this many steps between them were joined.
        steps: The length of the series.
        start_time: With an index, its entries at ``start``; otherwise None.
        end_time: Those at ``stop - 1``, each event's last step.
        peak_time: Those at ``peak``.
    """

    start: Values
    stop: Values
    peak: Values
    peak_score: Values
    expected_false: Values
    threshold: Tensor | float
    gap: int
    steps: int
    # Of the index's own kind, from whichever library.
    start_time: Any = None
    end_time: Any = None
    peak_time: Any = None

    def __len__(self) -> int:
        return len(self.start)

    def mask(self) -> Values:
        """True at the steps that lie inside an event, shape ``(steps,)``."""
        start, stop = torch.as_tensor(self.start), torch.as_tensor(self.stop)
        edges = start.new_zeros(self.steps + 1).index_fill_(0, start, 1).index_fill_(0, stop, -1)
        inside = edges[:-1].cumsum(0) > 0
        return inside if isinstance(self.start, Tensor) else to_numpy(inside)

    def numpy(self) -> "Events[Array]":
        """The same events with arrays in place of tensors, and a float as the threshold."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values = {name: to_numpy(x) if isinstance(x, Tensor) else x for name, x in values.items()}
        return Events(**values | {"threshold": float(self.threshold)})

    def to_dict(self) -> dict[str, Array]:
        """Columns for a table with one row an event, as in ``pd.DataFrame(events.to_dict())``."""
        events, names = self.numpy(), _COLUMNS if self.start_time is None else _TIMES + _COLUMNS
        return {name: getattr(events, name) for name in names}


def with_times(events: Events[Tensor], index: object) -> Events[Tensor]:
    """Look the events' positions up in ``index``, which has one entry a step."""
    start, end, peak = (_take(index, at) for at in (events.start, events.stop - 1, events.peak))
    return replace(events, start_time=start, end_time=end, peak_time=peak)


def _take(index: object, positions: Tensor) -> object:
    if isinstance(index, Tensor):
        return index[positions.to(index.device)]
    if isinstance(index, list | tuple | range):
        index = np.asarray(index)
    # A pandas Series would bring its own labels along.
    column = cast("Any", index).array if is_pandas(index) else index
    rows = to_numpy(positions)
    return column.take(rows) if hasattr(column, "take") else cast("Any", column)[rows]
