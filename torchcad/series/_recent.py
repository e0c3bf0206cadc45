"""The last readings of each series."""

import math
from collections.abc import Hashable
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from ._cutting import BREAK_FACTOR
from ._readings import Readings
from ._times import exceeds

_FEWEST_STEPS = 30  # of random length: their mean is then seldom below half the usual one


def _of_series(readings: Readings, row: int) -> str:
    return "" if readings.series[row] is None else f" of series {readings.series[row]!r}"


class Step(NamedTuple):
    """What one step makes of the series that it has readings of."""

    places: Array | slice  # of those series
    windows: Array
    filled: Array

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
    """One entry a series in each array. A step changes nothing until it is committed."""

    def __init__(self, length: int, shape: list[int]) -> None:
        self.places: dict[Hashable, int] = {}
        self.windows: Array = np.zeros((0, length, *shape), dtype=bool)  # any reading widens it
        self.filled: Array = np.zeros(0, dtype=np.int64)  # readings since the last break
        self.n_windows: Array = np.zeros(0, dtype=np.int64)
        # The last time and that of the last break, as numbers; both 0 until there is one.
        self.times: Array = np.zeros((0, 2), dtype=np.int64)
        self.has_time: Array = np.zeros(0, dtype=bool)
        self._last: tuple[list[Hashable], Array | slice] = ([], slice(0, 0))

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

    def after(self, readings: Readings, max_gap: float | None) -> Step:
        places, values = self.places_of(readings.series), readings.values
        filled = self.filled[places] + 1
        if readings.times is not None:
            filled[self._is_late(places, readings, max_gap)] = 1
        if not math.isfinite(values.sum()):
            rows = values.reshape(len(values), -1)
            # Once in the window, it would fail every later step, also for the other series.
            if (is_infinite := np.isinf(rows).any(1)).any():
                where = _of_series(readings, int(is_infinite.argmax()))
                raise ValueError(f"reading{where} is infinite. For a broken sensor, pass NaN.")
            filled[np.isnan(rows).any(1)] = 0
        return Step(places, np.concatenate([self.windows[places, 1:], values[:, None]], 1), filled)

    def _is_late(self, places: Array | slice, readings: Readings, max_gap: float | None) -> Array:
        steps, has_time = readings.times - self.times[places, 0], self.has_time[places]
        if steps.min(initial=1) <= 0 and (is_early := has_time & (steps <= 0)).any():
            row = int(is_early.argmax())
            raise ValueError(
                f"time {readings.time_of(row)} is not after the last reading"
                f"{_of_series(readings, row)}. Readings must come in time order and once each, so "
                "skip this one. If an earlier time was wrong, start a new monitor."
            )
        if max_gap is not None:
            return exceeds(steps, max_gap)
        # Nothing tells the usual step but the mean since the last break.
        elapsed, n_steps = self.times[places, 0] - self.times[places, 1], self.filled[places] - 1
        return np.asarray(steps * 1.0 * n_steps > BREAK_FACTOR * elapsed) & (n_steps > 0)

    def mean_step(self, series: Hashable) -> float | None:
        """The time from reading to reading since the last break, once there are enough of them."""
        place = self.places[series]
        (last, first), n_steps = self.times[place], int(self.filled[place]) - 1
        return float(last - first) / n_steps if n_steps >= _FEWEST_STEPS else None

    def commit(self, step: Step, times: Array | float | None) -> None:
        if step.windows.dtype != self.windows.dtype:
            self.windows = self.windows.astype(step.windows.dtype)
        self.windows[step.places], self.filled[step.places] = step.windows, step.filled
        if times is not None:
            if np.asarray(times).dtype.kind == "f":
                self.times = self.times.astype(np.float64, copy=False)
            self.times[step.places, 0], self.has_time[step.places] = times, True
            self.times[step.places, 1] = np.where(
                step.filled > 1, self.times[step.places, 1], times
            )


ARRAYS = ("windows", "filled", "n_windows", "times", "has_time")
