"""Joining live exceedances into events."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any


@dataclass
class Event:
    """One incident, as far as it is known. The monitor updates it until it has ended.

    Positions count the windows of its series, as those of ``detect_events`` do.

    Attributes:
        series: The name of its series; None if there is only one.
        start: The position of the first window above the threshold.
        stop: The position after the last such window so far.
        peak: The position of the highest score so far.
        peak_score: That score.
        start_time: The time of the reading that began it, if times are given.
        end_time: That of the last reading above the threshold so far.
        peak_time: That of the peak.
        has_ended: Whether it is final.
    """

    series: Hashable
    start: int
    stop: int
    peak: int
    peak_score: float
    start_time: Any = None
    end_time: Any = None
    peak_time: Any = None
    has_ended: bool = False


class Begun(list[Event]):
    """The events that began with a step. ``ended`` lists those that it showed to be over."""

    def __init__(self, begun: Iterable[Event] = (), ended: Iterable[Event] = ()) -> None:
        super().__init__(begun)
        self.ended = list(ended)


class OpenEvents:
    """The event of each series that a later window could still join."""

    def __init__(self, events: Iterable[Event] = ()) -> None:
        self.by_series = {event.series: event for event in events}

    def extend(
        self, series: Hashable, position: int, score: float, time: object, news: Begun
    ) -> None:
        """With a window above the threshold."""
        if (event := self.by_series.get(series)) is None:
            event = Event(series, position, position + 1, position, score, time, time, time)
            self.by_series[series] = event
            news.append(event)
        event.stop, event.end_time = position + 1, time
        if score > event.peak_score:
            event.peak, event.peak_score, event.peak_time = position, score, time

    def end(self, series: Hashable, news: Begun) -> None:
        if (event := self.by_series.pop(series, None)) is not None:
            event.has_ended = True
            news.ended.append(event)
