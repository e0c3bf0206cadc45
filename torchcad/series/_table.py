"""The events found in one series or several."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import as_tensor, is_pandas, to_numpy
from .._base.types import Array
from .._kernels.blocks import unsort
from .._kernels.ranks import count_below

Values = TypeVar("Values", Tensor, Array)

_COLUMNS = ("start", "stop", "peak", "peak_score", "expected_false")
_TIMES = ("start_time", "end_time", "peak_time")


class Spans(NamedTuple):
    """The items that each event covers: windows or rows, sorted by series and time."""

    start: Tensor
    stop: Tensor
    size: int
    order: Tensor | None = None  # the caller's position of each item, if that is another

    def mask(self) -> Tensor:
        """Spans may overlap."""
        items = torch.arange(self.size, device=self.start.device)
        begun, ended = (count_below(x.sort().values, items, or_equal=True) for x in self[:2])
        inside = begun > ended
        return inside if self.order is None else unsort(inside, self.order.to(inside.device))


@dataclass(frozen=True, eq=False)
class Events(Generic[Values]):
    """Events in time order, one entry each: tensors for a tensor of scores, otherwise arrays.

    With several series they come series after series, and positions count within each.

    Attributes:
        start: The position of the first step above the threshold.
        stop: The position after the last one, so the event is ``scores[start:stop]``.
        peak: The position of the highest score; the first, if it is tied.
        peak_score: That score.
        expected_false: How many events at least as high a normal series of this length would give.
        threshold: The value that the events' scores exceed; infinite if none is high enough. If
            series have calibrations of their own, it has an entry for each event.
        gap: Runs with at most this many steps between them were joined.
        steps: The length of the series.
        start_time: With an index, its entries at ``start``; otherwise None.
        end_time: Those at ``stop - 1``, each event's last step.
        peak_time: Those at ``peak``.
        series: Each event's series, if there are several; otherwise None.
    """

    start: Values
    stop: Values
    peak: Values
    peak_score: Values
    expected_false: Values
    threshold: Any
    gap: int
    steps: int
    # Of the index's own kind, from whichever library.
    start_time: Any = None
    end_time: Any = None
    peak_time: Any = None
    series: Any = None
    spans: tuple[Spans, Spans] | None = field(default=None, repr=False)  # in windows and in rows

    def __len__(self) -> int:
        return len(self.start)

    def mask(self) -> Values:
        """True at the steps that lie inside an event, shape ``(steps,)``."""
        return self._mask(0)

    def row_mask(self) -> Values:
        """True at the rows that an event's windows cover, in the table that was cut into them.

        For the windows of a plain tensor or array, it ends with the last window's last row.
        """
        return self._mask(1)

    def _mask(self, unit: int) -> Values:
        if self.spans is None:
            start, stop = (as_tensor(x, "events") for x in (self.start, self.stop))
            inside = Spans(start, stop, self.steps).mask()
        else:
            inside = self.spans[unit].mask()
        return inside.to(self.start.device) if isinstance(self.start, Tensor) else to_numpy(inside)

    def numpy(self) -> "Events[Array]":
        """The same events with arrays in place of tensors, and a float as the threshold."""
        values = {own.name: getattr(self, own.name) for own in fields(self)}
        values = {name: to_numpy(x) if isinstance(x, Tensor) else x for name, x in values.items()}
        threshold = values["threshold"]
        return Events(
            **values | {"threshold": threshold if np.ndim(threshold) else float(threshold)}
        )

    def to_dict(self) -> dict[str, Array]:
        """Columns for a table with one row an event, as in ``pd.DataFrame(events.to_dict())``."""
        events = self.numpy()
        names = ["series"] * (self.series is not None) + [*_TIMES] * (self.start_time is not None)
        names += _COLUMNS
        return {name: getattr(events, name) for name in names}


def with_times(
    events: Events[Tensor], index: object, places: tuple[Tensor, Tensor, Tensor] | None = None
) -> Events[Tensor]:
    """Look the ``places`` of the events' first, last and highest steps up in ``index``."""
    places = places or (events.start, events.stop - 1, events.peak)
    start, end, peak = (_take(index, at) for at in places)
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
