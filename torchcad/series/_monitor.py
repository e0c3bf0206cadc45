"""Incidents in live series, each reported once."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import asdict
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_integer, check_positive
from .._base.containers import to_numpy
from .._base.numerics import CPU
from .._base.types import Array, Record
from .._base.values import decode_label, encode_label
from .._base.warnings import warn
from .._base.wording import rounded_up
from .._data.arrays import ArrayRows
from .._engine import score_rows
from .._format.encoding import Decoder, Encoder
from .._run.scoring import QUIET
from ..detector import ConformalDetector
from ._history import History
from ._paging import Begun, Event, OpenEvents
from ._readings import Readings, read_readings
from ._recent import ARRAYS, Recent, Step
from ._rule import Expectation
from ._times import describe_duration, read_duration

_VERSION = 1


def _is_steps(period: object) -> bool:
    return isinstance(period, Real) and not isinstance(period, np.timedelta64)


class EventMonitor:
    """Takes one reading at a time, and reports each incident once, when it begins.

    Its events are those that ``detector.detect_events`` finds in the same data at the same rate.
    The guarantee is approximate. All series that it has seen share one budget. An outage or a
    missing value ends a series' event, and its window then has to fill again. So does a
    reading stamped in the future: at the next one, the monitor warns and goes on from there.

    Args:
        detector: Calibrated as for ``detect_events``. The monitor follows a later recalibration.
        window: The readings in a window; by default as at calibration.
        false_events: How many false events to expect in each period ``per``.
        per: A number of steps, or a duration such as ``"7D"`` if the calibration had times.
        gap: As in ``detect_events``. An event has ended after one more quiet window than this.
        max_gap: A longer time between two readings is an outage. By default it is the one of the
            calibration's windows, or else three usual steps.

    Example:
        >>> from torchcad import NeighborsDetector, Split, windows
        >>> history = torch.randn(4000, 2, generator=torch.Generator().manual_seed(0))
        >>> split = Split(0.5, shuffle=False, gap=3)
        >>> detector = ConformalDetector(NeighborsDetector(), split).fit(windows(history, 3))
        >>> live = EventMonitor(detector, false_events=1, per=1000)
        >>> [len(live.update([level, 0])) for level in (0, 0, 0, 0, 9, 9, 9, 0)]
        [0, 0, 0, 0, 1, 0, 0, 0]
    """

    _centres: Array  # one for each series, once the threshold is set for them

    def __init__(
        self,
        detector: ConformalDetector,
        *,
        window: int | None = None,
        false_events: float = 1,
        per: object,
        gap: int | None = None,
        max_gap: object = None,
    ) -> None:
        if not isinstance(detector, ConformalDetector):
            raise TypeError(
                f"detector must be a ConformalDetector, got {type(detector).__name__}. Of a "
                "BestOf, take one candidate, and calibrate it on a stretch."
            )
        self.detector, self.false_events = detector, check_positive(false_events, "false_events")
        self.per, self._given_gap, self._given_max_gap = per, gap, max_gap
        self._follow_calibration()
        self._sample_shape, self._reading_shape, self.window = self._shapes(window)
        self._recent, self._open = Recent(self.window, self._reading_shape), OpenEvents()
        if max_gap is not None:
            self._max_gap(is_clock=not _is_steps(max_gap))  # to refuse a bad one now
        # Before any reading, those of the calibration are the best guess at the series to come.
        expectation = self._expectation(torch.arange(max(self._history.pooled, 1), device=CPU))
        if expectation.lowest_within(self.false_events) is None:
            raise ValueError(self._out_of_reach(expectation))

    def __setstate__(self, attributes: Record) -> None:
        vars(self).update(attributes)
        if not hasattr(self._history, "held_out"):  # release 0.3: the next step reads it anew
            vars(self)["_state"] = None

    @property
    def ongoing(self) -> list[Event]:
        """The events that have begun and not ended."""
        return list(self._open.by_series.values())

    @property
    def _stride(self) -> int:
        """In readings. That of flattened windows was found in numbers."""
        length, stride = self._history.timeline.window or (self.window, 1)
        is_flattened = self._sample_shape == [length] and self.window > 1
        return max(stride * self.window // length, 1) if is_flattened else stride

    def update(self, reading: object, time: object = None, series: object = None) -> Begun:
        """Take one step's reading. An error leaves the monitor as it was.

        Args:
            reading: The values of one step: a number, list, array, tensor, dict or table row.
                Named values are matched to the fitted columns. With several ``series``, it has a
                row for each, and the model is called once for all of them.
            time: The reading's time, one time for each row, or the name of the column with it.
            series: The name of its series, a list of names, or the column or columns with them.

        Returns:
            A list of the events that begin now: usually none. Its attribute ``ended`` lists the
            events that have just proved to be over.
        """
        if self.detector.state_ is not self._state:
            self._follow_calibration()
        columns = self._state.frozen.schema.columns
        readings = read_readings(reading, time, series, columns, self._reading_shape)
        max_gap = None if readings.times is None else self._max_gap(readings.is_clock)
        timeline, n_series = self._history.timeline, len(self._recent.places)
        usual = timeline.step if timeline.is_clock == readings.is_clock else None
        try:
            step = self._recent.after(readings, max_gap, usual)
            due = step.due(self._stride)
            scores = self._score(
                step.windows if len(due) == len(step.windows) else step.windows[due]
            )
            if len(due) and len(self._centres) != len(self._recent.places):
                self._set_threshold()
        except BaseException:
            self._recent.keep_first(n_series)
            raise
        self._recent.commit(step, readings)
        news = self._report(readings, step, due, scores)
        if step.recovery:
            warn(step.recovery)
        if news and readings.is_clock:
            self._warn_if_faster(news[0].series)
        return news

    def _warn_if_faster(self, series: Hashable) -> None:
        """A budget for a duration was turned into one for a number of steps."""
        usual, found = self._history.timeline.step, self._recent.mean_step(series)
        if usual and found and found < usual / 2 and not _is_steps(self.per):
            warn(
                f"Readings come every {describe_duration(found, True)}, but those of the "
                f"calibration came every {describe_duration(usual, True)}. So there are too many "
                f"false events per {self.per}. Resample the readings, or calibrate at their rate."
            )

    def _score(self, windows: Array) -> Array:
        if not len(windows):
            return np.empty(0)
        samples = ArrayRows(
            windows.reshape(len(windows), *self._sample_shape), self._state.frozen.schema
        )
        return to_numpy(score_rows(self._state, samples, QUIET, warns=False)).astype(np.float64)

    def _report(self, readings: Readings, step: Step, due: Array, scores: Array) -> Begun:
        news, recent, events = Begun(), self._recent, self._open
        if events.by_series:
            for row in np.flatnonzero(step.is_broken):
                events.end(readings.series[row], news)
        places = step.places if len(due) == len(step.filled) else recent.positions(step.places)[due]
        if len(due):
            in_own_units = (scores - self._centres[places]) / self._spreads[places]
            for at in (in_own_units > self._threshold).nonzero()[0]:
                name, time = readings.series[due[at]], readings.time_of(int(due[at]))
                position = int(recent.n_windows[recent.places[name]])
                events.extend(name, position, float(scores[at]), time, news)
            recent.n_windows[places] += 1
        for name, event in list(events.by_series.items()):
            if recent.n_windows[recent.places[name]] > event.stop + self.gap:
                events.end(name, news)
        return news

    def state_dict(self) -> Record:
        """All that it has taken in, as tensors and plain values for ``torch.save``."""
        recent, size = self._recent, len(self._recent.places)
        events = [asdict(x) | {"series": encode_label(x.series)} for x in self.ongoing]
        return {
            "version": _VERSION,
            "series": [encode_label(name) for name in recent.places],
            "events": Encoder({})(events),
        } | {name: torch.from_numpy(getattr(recent, name)[:size].copy()) for name in ARRAYS}

    def load_state_dict(self, state_dict: Record) -> None:
        """Go on where the monitor that gave ``state_dict`` stopped."""
        if state_dict.get("version") != _VERSION or "n_windows" not in state_dict:
            raise ValueError("state_dict is not that of an EventMonitor, or is of a newer torchcad")
        recent = Recent(self.window, self._reading_shape)
        if (shape := tuple(state_dict["windows"].shape[1:])) != recent.windows.shape[1:]:
            raise ValueError(
                f"state_dict holds windows of shape {shape}, but this monitor's have the shape "
                f"{recent.windows.shape[1:]}"
            )
        recent.places = {decode_label(x): place for place, x in enumerate(state_dict["series"])}
        recent.load({x: to_numpy(state_dict[x]).copy() for x in ARRAYS if x in state_dict})
        events = Decoder({}, [], {}, trust=False)(state_dict["events"])
        self._open = OpenEvents(Event(**x | {"series": decode_label(x["series"])}) for x in events)
        self._recent, self._centres = recent, np.empty(0)

    def _follow_calibration(self) -> None:
        history = History(self.detector.state_.frozen, "EventMonitor")
        timeline, gap = history.timeline, self._given_gap
        if _is_steps(self.per):
            self._steps = check_positive(self.per, "per")
        elif timeline.is_clock and timeline.step:
            self._steps = read_duration(self.per, "per", is_clock=True) / timeline.step
        else:
            raise ValueError(
                f"per={self.per!r} needs the time between readings, but the calibration had no "
                "times. Give per in steps, or calibrate on windows(table, length, time=...)."
            )
        self.gap = history.default_gap() if gap is None else check_integer(gap, "gap", 0)
        self._state, self._history = self.detector.state_, history
        self._centres = np.empty(0)
        self._max_gaps: dict[bool, float | None] = {}

    def _shapes(self, window: int | None) -> tuple[list[int], list[int], int]:
        """Of a sample and of a reading, and the readings in a sample."""
        known, shape = self._history.timeline.window, self._state.frozen.schema.seen_shape
        shape = shape or [size or 0 for size in self._state.frozen.schema.shape or ()]
        if window is None:
            window = known[0] if known else shape[0] if len(shape) > 1 else 1
        if shape[:1] == [check_integer(window, "window")]:
            return shape, shape[1:], window
        if window == 1:
            return shape, shape, 1
        if len(shape) == 1 and shape[0] % window == 0:  # windows that were flattened
            return shape, [shape[0] // window], window
        raise ValueError(
            f"window={window} does not fit the calibration samples, whose shape is {tuple(shape)}. "
            "Their first dimension must be the steps of a window."
        )

    def _max_gap(self, is_clock: bool) -> float | None:
        if is_clock not in self._max_gaps:
            timeline, given = self._history.timeline, self._given_max_gap
            learned = timeline.max_gap if timeline.is_clock == is_clock else None
            self._max_gaps[is_clock] = (
                learned if given is None else read_duration(given, "max_gap", is_clock)
            )
        return self._max_gaps[is_clock]

    def _expectation(self, codes: Tensor) -> Expectation:
        """For one period of the series with those codes."""
        history = self._history
        steps = codes.bincount(minlength=history.pooled + 1).double() * (self._steps / self._stride)
        return Expectation.of(history.standing_for(steps), float(steps.sum()), self.gap)

    def _set_threshold(self) -> None:
        history = self._history
        codes = history.codes_of(list(self._recent.places))
        history.warn_if_all_unknown(codes, "series=")
        expectation = self._expectation(codes)
        if (lowest := expectation.lowest_within(self.false_events)) is None:
            warn(
                f"With {len(codes):,} series, {self._out_of_reach(expectation)} Until then the "
                "monitor reports whatever exceeds the whole calibration."
            )
        self._threshold = float(expectation.thresholds[-1 if lowest is None else lowest])
        self._centres, self._spreads = np.zeros(len(codes)), np.ones(len(codes))
        if history.names:
            self._centres, self._spreads = (
                history.centres[codes].numpy(),
                history.spreads[codes].numpy(),
            )

    def _out_of_reach(self, expectation: Expectation) -> str:
        factor = math.ceil(10 * expectation.least / self.false_events) / 10
        return (
            f"false_events={self.false_events:g} per {self.per} is out of reach: the calibration "
            f"cannot promise fewer than {rounded_up(expectation.least):g}. Allow that many, or "
            f"calibrate on a history that is {factor:g} times as long."
        )
