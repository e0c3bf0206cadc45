"""The last readings of each series."""

import math
from collections.abc import Hashable
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._base.types import Array, Record
from ._cutting import BREAK_FACTOR
from ._readings import Readings
from ._times import CLOCK_CHANGE, describe_duration, exceeds, repeats_in_autumn

_FEWEST_STEPS = 30  # of random length: their mean is then seldom below half the usual one


def _of_series(readings: Readings, row: int) -> str:
    return "" if readings.series[row] is None else f" of series {readings.series[row]!r}"


class Step(NamedTuple):
    """What one step makes of the series that it has readings of."""

    places: Array | slice  # of those series
    windows: Array
    filled: Array
    leaps: Array | None = None  # if they have changed
    recovery: str | None = None  # what to tell the user, if a time has proved wrong

    @property
    def is_broken(self) -> Array:
        """Whether each series has had an outage, or has a missing value."""
        return self.filled <= 1

    def due(self, stride: int) -> Array:
        """The rows whose window is full, and lies a whole number of strides after the break."""
        beyond = self.filled - self.windows.shape[1]
        is_due: Array = beyond >= 0 if stride == 1 else (beyond >= 0) & (beyond % stride == 0)
        return is_due.nonzero()[0]


class Recent:
    """One entry a series in each array. A step changes nothing until it is committed.

    A time in the future looks like an outage. So each series keeps the two ends of its last leap in
    time. If a reading then falls between them, the leap was wrong, and the series goes back.
    """

    def __init__(self, length: int, shape: list[int]) -> None:
        self.places: dict[Hashable, int] = {}
        self.windows: Array = np.zeros((0, length, *shape), dtype=bool)  # any reading widens it
        self.filled: Array = np.zeros(0, dtype=np.int64)  # readings since the last break
        self.n_windows: Array = np.zeros(0, dtype=np.int64)
        # The last time and that of the last break, as numbers; both 0 until there is one.
        self.times: Array = np.zeros((0, 2), dtype=np.int64)
        self.has_time: Array = np.zeros(0, dtype=bool)
        self._last: tuple[list[Hashable], Array | slice] = ([], slice(0, 0))
        self.offsets: Array = np.zeros(0)  # of the last time from UTC, or NaN
        # The times before and after the last leap. The first reading leaps from minus infinity.
        self.leaps: Array = np.zeros((0, 2))

    def __setstate__(self, attributes: Record) -> None:
        vars(self).update(_with_leaps(attributes))

    def load(self, arrays: dict[str, Array]) -> None:
        vars(self).update(_with_leaps(arrays))

    def places_of(self, names: list[Hashable]) -> Array | slice:
        """New series are added. The same names mostly come again, so the last ones are kept."""
        if names == self._last[0]:
            return self._last[1]
        if len(set(names)) < len(names):
            twice = next(name for at, name in enumerate(names) if name in names[:at])
            raise ValueError(f"series has {twice!r} twice. Pass one reading for each at a time.")
        found = [self.places.setdefault(name, len(self.places)) for name in names]
        if len(self.places) > len(self.filled):
            self._grow(max(len(self.places), 2 * len(self.filled)))
        is_run = found and found == list(range(found[0], found[0] + len(found)))
        self._last = (
            names,
            slice(found[0], found[-1] + 1) if is_run else np.array(found, dtype=np.int64),
        )
        return self._last[1]

    def keep_first(self, count: int) -> None:
        """Forget the series that a failed step has added."""
        self.places, self._last = dict(islice(self.places.items(), count)), ([], slice(0, 0))

    def positions(self, places: Array | slice) -> Array:
        return np.arange(places.start, places.stop) if isinstance(places, slice) else places

    def _grow(self, size: int) -> None:
        for name in ARRAYS:
            old = getattr(self, name)
            added = np.zeros((size - len(old), *old.shape[1:]), old.dtype)
            setattr(self, name, np.concatenate([old, added]))

    def after(self, readings: Readings, max_gap: float | None, usual: float | None) -> Step:
        """``usual`` is the calibration's time from reading to reading, if that is known."""
        places, values = self.places_of(readings.series), readings.values
        filled, leaps, recovery = self.filled[places] + 1, None, None
        if readings.times is not None:
            is_break, leaps, recovery = self._follow_times(places, readings, max_gap, usual)
            filled[is_break] = 1
        if not math.isfinite(values.sum()):
            rows = values.reshape(len(values), -1)
            # Once in the window, it would fail every later step, also for the other series.
            if (is_infinite := np.isinf(rows).any(1)).any():
                where = _of_series(readings, int(is_infinite.argmax()))
                raise ValueError(f"reading{where} is infinite. For a broken sensor, pass NaN.")
            filled[np.isnan(rows).any(1)] = 0
        windows = np.concatenate([self.windows[places, 1:], values[:, None]], 1)
        return Step(places, windows, filled, leaps, recovery)

    def _follow_times(
        self, places: Array | slice, readings: Readings, max_gap: float | None, usual: float | None
    ) -> tuple[Array, Array | None, str | None]:
        """Whether each series has a break, and the ``leaps`` and ``recovery`` of the step."""
        last, has_time = self.times[places, 0], self.has_time[places]
        steps = readings.times - last
        if max_gap is None or usual is None:
            # Nothing tells the usual step but the mean since the last break.
            n_steps = self.filled[places] - 1
            mean = (last - self.times[places, 1]) / np.maximum(n_steps, 1)
        if max_gap is None:
            is_break = (steps > BREAK_FACTOR * mean) & (n_steps > 0)
        else:
            is_break = exceeds(
                last, readings.times, max_gap, readings.offsets - self.offsets[places]
            )
        is_even = has_time & (steps > 0) & (steps <= BREAK_FACTOR * (usual or mean))
        if is_even.all():
            return is_break, None, None

        before, after = self.leaps[places].T
        # Leaps that follow each other at once count as one, since all their times may be wrong.
        is_recent = last - after <= BREAK_FACTOR * (usual or 0)
        is_early, recovery = has_time & (steps <= 0), None
        if is_early.any():
            # A reading just before the leap's end is merely late. So is one before the first
            # reading, once others have followed that.
            is_inside = (before < readings.times) & (readings.times < after - (usual or 0))
            if (is_refused := is_early & ~(is_inside & (is_recent | (before > -np.inf)))).any():
                raise ValueError(_out_of_order(readings, int(is_refused.argmax())))
            recovery = _recovery(readings, is_early, steps)
        before = np.where(is_even | is_early | is_recent, before, last)
        leaps = [np.where(has_time, before, -np.inf), np.where(is_even, after, readings.times)]
        return is_break | is_early, np.column_stack(leaps), recovery

    def mean_step(self, series: Hashable) -> float | None:
        """The time from reading to reading since the last break, once there are enough of them."""
        place = self.places[series]
        (last, first), n_steps = self.times[place], int(self.filled[place]) - 1
        return float(last - first) / n_steps if n_steps >= _FEWEST_STEPS else None

    def commit(self, step: Step, readings: Readings) -> None:
        if step.windows.dtype != self.windows.dtype:
            self.windows = self.windows.astype(step.windows.dtype)
        self.windows[step.places], self.filled[step.places] = step.windows, step.filled
        if step.leaps is not None:
            self.leaps[step.places] = step.leaps
        if (times := readings.times) is not None:
            self.offsets[step.places] = readings.offsets
            if np.asarray(times).dtype.kind == "f":
                self.times = self.times.astype(np.float64, copy=False)
            self.times[step.places, 0], self.has_time[step.places] = times, True
            self.times[step.places, 1] = np.where(
                step.filled > 1, self.times[step.places, 1], times
            )


ARRAYS = ("windows", "filled", "n_windows", "times", "has_time", "offsets", "leaps")


def _with_leaps(stored: Record) -> Record:
    """Release 0.3 kept no offsets and no leaps. Its last break then counts as the first reading."""
    since = stored["times"][:, 1]
    leaps = np.column_stack([np.full(len(since), -np.inf), since])
    return {"offsets": np.full(len(since), np.nan), "leaps": leaps} | stored


def _out_of_order(readings: Readings, row: int) -> str:
    time = readings.time_of(row)
    cure = "If the clock has been set back for good, start a new monitor."
    return (
        f"time {time} is not after the last reading{_of_series(readings, row)}. Readings must come "
        "in time order and once each, so skip this one. "
        + (CLOCK_CHANGE if repeats_in_autumn(time) else cure)
    )


def _recovery(readings: Readings, is_early: Array, steps: Array) -> str:
    row, n_others = int(is_early.argmax()), int(is_early.sum()) - 1
    ahead = describe_duration(-float(steps[row]), readings.is_clock)
    return (
        f"The last reading{_of_series(readings, row)} seems to have been stamped in the future: "
        f"this one, at {readings.time_of(row)}, is {ahead} earlier. The monitor has dropped that "
        "time and goes on from this reading, as after an outage."
        + f" It did the same for {n_others:,} more series."
        * (n_others > 0)
    )
