"""Where to cut windows, given each row's series and time."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from .._base.containers import to_numpy
from .._base.types import Array
from .._base.warnings import warn
from .._data.labels import learn_codes, read_labels
from ._layout import Layout
from ._times import DAY, Times, describe_duration, exceeds, local_clock, read_duration, read_times

if TYPE_CHECKING:
    import pandas as pd

# A break is a step this many times as long as all but the longest twentieth of the steps. So
# jitter, a few lost readings and readings at random times are none.
BREAK_FACTOR, _USUAL_SHARE = 3, 0.95


def times_in(index: pd.Index | None, *, needed: bool) -> Any:
    """The one level of an index that holds times. If they are ``needed``, numbers may be meant."""
    levels = [] if index is None else [index.get_level_values(x) for x in range(index.nlevels)]
    clocks = [x for x in levels if x.dtype.kind in "mM" or str(x.dtype).startswith("period")]
    if len(clocks) == 1:
        return clocks[0]
    if needed and (len(levels) != 1 or levels[0].dtype.kind not in "iuf"):
        raise ValueError("max_gap needs the rows' times: name their column with time=")
    return levels[0] if needed else None


def plain_layout(n_rows: int, length: int, stride: int, index: pd.Index | None) -> Layout:
    """A window at every ``stride`` rows, with a warning if the index speaks against that."""
    layout = Layout(length, range(0, n_rows - length + 1, stride), n_rows)
    if index is None:
        return layout
    clock = times_in(index, needed=False)
    if clock is None or index.nlevels > 1:
        last = index.get_level_values(-1) if clock is None else clock
        if index.nlevels > 1 and not (last.is_monotonic_increasing and last.is_unique):
            _warn_of_several_series(f"its index has the levels {list(index.names)}")
        if clock is None or not clock.is_monotonic_increasing or not clock.is_unique:
            return layout
    if clock.hasnans:
        return layout
    times = read_times(clock)
    (backward,) = (np.diff(times.numbers) <= 0).nonzero()
    if len(backward):
        row = int(backward[0])
        _warn_of_several_series(f"row {row + 1} has the time {clock[row + 1]}, after {clock[row]}")
        return layout
    jumps, step, limit = _find_breaks(times, np.ones(n_rows - 1, dtype=bool))
    _warn_of_breaks(times, jumps, limit)
    return replace(layout, is_clock=True, step=step, max_gap=limit)


def keyed_layout(
    is_missing: Array, length: int, stride: int, time: object, by: object, max_gap: object
) -> Layout:
    n_rows, names, codes = len(is_missing), None, None
    if by is not None:
        known, found = learn_codes(read_labels(by, (n_rows,), "by"))
        names, codes = known.tolist() if isinstance(known, Tensor) else known, to_numpy(found)
    times = None if time is None else read_times(time)
    if times is not None and len(times.numbers) != n_rows:
        raise ValueError(
            f"time must hold one entry for each of {n_rows:,} rows, got {len(times.numbers):,}"
        )
    order = (
        np.arange(n_rows) if codes is None and times is None else _sorted_rows(codes, times, names)
    )
    codes, is_missing = None if codes is None else codes[order], is_missing[order]
    is_same_series = np.ones(n_rows - 1, dtype=bool) if codes is None else np.diff(codes) == 0
    is_break, step, limit = ~is_same_series | is_missing[:-1] | is_missing[1:], None, None
    if times is not None:
        times = Times(times.numbers[order], times.is_clock, _taken(times.shown, order))
        jumps, step, limit = _find_breaks(times, is_same_series)
        if max_gap is None:
            _warn_of_breaks(times, jumps, limit)
        else:
            limit = read_duration(max_gap, "max_gap", times.is_clock)
            is_break |= exceeds(np.diff(times.numbers), limit)
    stretches = np.concatenate([[0], is_break.cumsum()])
    starts = _starts_within(stretches, ~is_missing, length, stride)
    if len(starts) == 0:
        raise ValueError(
            f"series has no {length} rows in a row without a break or a missing value; the most "
            f"are {np.bincount(stretches).max():,}. Use shorter windows, or a larger max_gap."
        )
    if codes is not None and names is not None:
        _warn_of_silent_series(names, codes, starts, length)
    return Layout(
        length,
        starts,
        n_rows,
        None if (np.diff(order) == 1).all() else order,
        stretches[starts],
        None if codes is None else codes[starts],
        names,
        None if times is None else _taken(times.shown, starts + length - 1),
        times is not None and times.is_clock,
        step,
        limit,
    )


def _taken(column: Any, rows: Array) -> Any:
    """In a container that positions, slices and masks can all index. pandas keeps its time zone."""
    is_pandas_own = type(column).__module__.startswith("pandas.")
    return (column if is_pandas_own else np.asarray(column))[rows]


def _sorted_rows(codes: Array | None, times: Times | None, names: list[Hashable] | None) -> Array:
    """The order of the rows by series and then by time. A time may occur once in a series."""
    keys = [key for key in (None if times is None else times.numbers, codes) if key is not None]
    order = np.lexsort(keys)
    if times is not None:
        (repeats,) = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys]).nonzero()
        if len(repeats):
            first, second = order[repeats[0] : repeats[0] + 2].tolist()
            where = "" if codes is None or names is None else f" in series {names[codes[first]]!r}"
            several = " If they belong to several series, name their column with by=."
            raise ValueError(
                f"rows {first} and {second} have the same time{where}, {times.shown[first]}, and "
                f"{len(repeats):,} rows repeat a time in all. Drop or average the repeats."
                + (several if codes is None else "")
            )
    return order


def _starts_within(stretches: Array, is_usable: Array, length: int, stride: int) -> Array:
    """The first rows of all windows that lie in one stretch. Each stretch starts one anew."""
    rows = np.arange(len(stretches))
    first = np.searchsorted(stretches, stretches)
    stop = np.searchsorted(stretches, stretches, side="right")
    return np.flatnonzero(is_usable & (rows + length <= stop) & ((rows - first) % stride == 0))


def _find_breaks(times: Times, is_same_series: Array) -> tuple[Array, float | None, float | None]:
    """The rows after which time jumps, the usual step, and the longest step that is no break."""
    steps = np.diff(times.numbers)
    forward = steps[is_same_series & (steps > 0)]
    if len(forward) == 0:
        return np.arange(0), None, None
    usual = float(np.median(forward))
    limit = BREAK_FACTOR * float(np.quantile(forward, _USUAL_SHARE, method="lower"))
    (jumps,) = (is_same_series & (steps > limit)).nonzero()
    if times.is_clock and len(jumps):
        is_regular = _follow_the_calendar(local_clock(times), jumps, usual)
        limit = float(steps[jumps[is_regular]].max(initial=limit))
        jumps = jumps[~is_regular]
    return jumps, usual, limit


def _follow_the_calendar(clock: Array, jumps: Array, step: float) -> Array:
    """Nights and weekends: gaps that begin and end at the same times on most days or weeks."""
    is_regular = np.zeros(len(jumps), dtype=bool)
    for period in (DAY, 7 * DAY):
        ends = np.round(np.column_stack([clock[jumps], clock[jumps + 1]]) % period / step)
        _, kinds, counts = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
        n_periods = len(np.unique(clock // period))
        is_regular |= counts[kinds.reshape(-1)] >= max((n_periods - 1) / 2, 2)
    return is_regular


def _warn_of_breaks(times: Times, jumps: Array, limit: float | None) -> None:
    if len(jumps) and limit is not None:
        row = int(jumps[0])
        warn(
            f"The times have {len(jumps):,} break{'s' * (len(jumps) > 1)}, the first from "
            f"{times.shown[row]} to {times.shown[row + 1]}. Windows that span a break look like "
            f"anomalies. Pass max_gap={describe_duration(limit, times.is_clock)} to leave them out."
        )


def _warn_of_silent_series(names: list[Hashable], codes: Array, starts: Array, length: int) -> None:
    (silent,) = (np.bincount(codes[starts], minlength=len(names)) == 0).nonzero()
    if len(silent):
        warn(
            f"{len(silent):,} of the {len(names):,} series give no window and are not judged, such "
            f"as {names[silent[0]]!r}. Of its {(codes == silent[0]).sum():,} rows, no {length} "
            "follow each other without a break or a missing value. Look for a misspelt name or a "
            "dead sensor."
        )


def _warn_of_several_series(evidence: str) -> None:
    warn(
        f"The table seems to hold several series, or is not in time order: {evidence}. Windows "
        "that span two series look like anomalies. Name each row's series with by=, and its time "
        "with time=."
    )
