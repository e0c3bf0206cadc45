"""Where to cut windows, given each row's series and time."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from .._base.containers import to_numpy
from .._base.types import Array
from .._base.warnings import warn
from .._data.labels import learn_codes, read_labels
from ._layout import Layout
from ._times import (
    CLOCK_CHANGE,
    DAY,
    Times,
    read_duration,
    read_times,
    repeats_in_autumn,
    resolution,
    spellings,
)

if TYPE_CHECKING:
    import pandas as pd

# A break is a step this many times as long as all but the longest twentieth of the steps. So
# jitter, a few lost readings and readings at random times are none.
BREAK_FACTOR, _USUAL_SHARE = 3, 0.95


class Breaks(NamedTuple):
    """What the times show without a ``max_gap``."""

    rows: Array  # after which time jumps, other than over regular nights and weekends
    step: float | None = None  # the usual one
    limit: float | None = None  # the longest step that is no break, nights and weekends included
    advice: float = 0.0  # the same, but shorter than the jump after each of the rows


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
        if repeats_in_autumn(clock[row + 1]):
            _warn_of_clock_change(row + 1, clock[row + 1], clock[row])
        else:
            _warn_of_several_series(
                f"row {row + 1} has the time {clock[row + 1]}, after {clock[row]}"
            )
        return layout
    is_same_series = np.ones(n_rows - 1, dtype=bool)
    breaks = _find_breaks(times, is_same_series)
    _warn_of_breaks(times, breaks, ~is_same_series, length)
    return replace(layout, is_clock=True, step=breaks.step, max_gap=breaks.limit)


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
        offsets = None if times.offsets is None else times.offsets[order]
        times = Times(times.numbers[order], times.is_clock, _taken(times.shown, order), offsets)
        _warn_if_mixed_by_clock_change(times, order, is_same_series)
        breaks = _find_breaks(times, is_same_series)
        step, limit = breaks.step, breaks.limit
        if max_gap is None:
            _warn_of_breaks(times, breaks, is_break, length)
        else:
            limit = read_duration(max_gap, "max_gap", times.is_clock)
            is_late = times.exceed(limit) & is_same_series
            _warn_if_too_coarse(times, is_late, limit)
            is_break |= is_late
    stretches = np.concatenate([[0], is_break.cumsum()])
    starts = _starts_within(stretches, ~is_missing, length, stride)
    if len(starts) == 0:
        larger_gap = "" if max_gap is None else ", or a larger max_gap"
        raise ValueError(
            f"series has no {length} rows in a row without a break or a missing value; the most "
            f"are {np.bincount(stretches).max():,}. Use shorter windows{larger_gap}."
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
            raise ValueError(
                f"rows {first} and {second} have the same time{where}, {times.shown[first]}, and "
                f"{len(repeats):,} rows repeat a time in all. {_cure_for_repeats(times, first)}"
                + " If they belong to several series, name their column with by=."
                * (codes is None)
            )
    return order


def _cure_for_repeats(times: Times, row: int) -> str:
    if times.offsets is None and repeats_in_autumn(_taken(times.shown, np.array([row]))[0]):
        return f"{CLOCK_CHANGE} Otherwise drop or average the repeats."
    if np.asarray(times.shown).dtype == np.float32:
        return "Drop or average the repeats, or keep the times in float64 if float32 rounded them."
    return "Drop or average the repeats."


def _starts_within(stretches: Array, is_usable: Array, length: int, stride: int) -> Array:
    """The first rows of all windows that lie in one stretch. Each stretch starts one anew."""
    rows = np.arange(len(stretches))
    first = np.searchsorted(stretches, stretches)
    stop = np.searchsorted(stretches, stretches, side="right")
    return np.flatnonzero(is_usable & (rows + length <= stop) & ((rows - first) % stride == 0))


def _find_breaks(times: Times, is_same_series: Array) -> Breaks:
    steps = np.diff(times.numbers)
    forward = steps[is_same_series & (steps > 0)]
    if len(forward) == 0:
        return Breaks(np.arange(0))
    usual = float(np.median(forward))
    limit = BREAK_FACTOR * float(np.quantile(forward, _USUAL_SHARE, method="lower"))
    (jumps,) = (is_same_series & times.exceed(limit)).nonzero()
    if not times.is_clock or not len(jumps):
        return Breaks(jumps, usual, limit, limit)
    is_regular = _follow_the_calendar(times.local(), jumps, usual)
    regular, jumps = steps[jumps[is_regular]], jumps[~is_regular]
    # On the wall clock, a jump may be shorter.
    shortest = np.minimum(steps, np.diff(times.local()))[jumps].min() if len(jumps) else np.inf
    advice = float(regular[regular < shortest].max(initial=limit))
    return Breaks(jumps, usual, float(regular.max(initial=limit)), advice)


def _follow_the_calendar(clock: Array, jumps: Array, step: float) -> Array:
    """Nights and weekends: gaps that begin and end at the same times on most days or weeks."""
    is_regular = np.zeros(len(jumps), dtype=bool)
    for period in (DAY, 7 * DAY):
        ends = np.round(np.column_stack([clock[jumps], clock[jumps + 1]]) % period / step)
        _, kinds, counts = np.unique(ends, axis=0, return_inverse=True, return_counts=True)
        n_periods = len(np.unique(clock // period))
        is_regular |= counts[kinds.reshape(-1)] >= max((n_periods - 1) / 2, 2)
    return is_regular


def _warn_of_breaks(times: Times, breaks: Breaks, is_cut: Array, length: int) -> None:
    """``is_cut`` marks the steps that no window spans anyway."""
    if not len(breaks.rows):
        return
    is_late = times.exceed(breaks.advice)
    # A rounded value must cut at the same steps.
    advice = next(
        text
        for text, value in spellings(breaks.advice, times.is_clock)
        if (times.exceed(value) == is_late)[~is_cut].all()
    )
    cure = f"Pass max_gap={advice} to leave them out."
    if breaks.advice != breaks.limit:
        cure += " That also cuts at regular nights or weekends, which are no shorter."
    if (most := int(np.bincount(np.append(0, (is_late | is_cut).cumsum())).max())) < length:
        cure += f" The windows can then have at most {most:,} rows."
    row, count = int(breaks.rows[0]), len(breaks.rows)
    warn(
        f"The times have {count:,} break{'s' * (count > 1)}, the first from {times.shown[row]} to "
        f"{times.shown[row + 1]}. Windows that span a break look like anomalies. {cure}"
    )


def _warn_if_too_coarse(times: Times, is_late: Array, limit: float) -> None:
    if times.numbers.dtype.kind != "f":
        return
    (rows,) = is_late.nonzero()
    earlier, later = times.numbers[rows], times.numbers[rows + 1]
    spacing = resolution(earlier, later)
    if (is_unclear := later - earlier < limit + spacing).any():
        first = int(is_unclear.argmax())
        warn(
            f"{is_unclear.sum():,} breaks may only be rounding: near {times.shown[rows[first]]}, "
            "the times are floats that are too coarse for max_gap. Keep them as integers, float64 "
            "or dates from the start."
        )


def _warn_if_mixed_by_clock_change(times: Times, order: Array, is_same_series: Array) -> None:
    """Readings at uneven times repeat an hour but no time, and sorting mixes the two hours."""
    if not times.is_clock or times.offsets is not None:
        return
    (rows,) = (is_same_series & (np.diff(order) < 0)).nonzero()
    # In a table that is not in time order, such rows also have ordinary times.
    if len(rows) and all(repeats_in_autumn(times.shown[row]) for row in rows[[0, -1]]):
        row = int(rows[0])
        _warn_of_clock_change(int(order[row]), times.shown[row], times.shown[row + 1])


def _warn_of_clock_change(row: int, time: object, earlier: object) -> None:
    warn(f"Row {row} has the time {time}, and comes after one with {earlier}. {CLOCK_CHANGE}")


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
