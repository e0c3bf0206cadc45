"""Time and peak memory. It imports no torch, so that the peer's Python can use it too."""

import ctypes
import gc
import re
import sys
import time
from pathlib import Path
from typing import NamedTuple

_ENOUGH_SECONDS = 2


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak above what was in use before; NaN where it cannot be read


def _status(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-6


def host_peak(work):
    if sys.platform != "linux":
        work()
        return float("nan")
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory freed earlier would be reused unseen
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    work()
    return max(_status("VmHWM") - before, 0)


def seconds(work, synchronize=lambda: None):
    synchronize()
    start = time.perf_counter()
    work()
    synchronize()
    return time.perf_counter() - start


def measure(*works, repeats, synchronize=lambda: None, peak=host_peak):
    """Each work's best time. They take turns, so that a busy machine slows all alike.

    The first run measures memory and warms up. Work that has had its share of time is not repeated.
    """
    first, times = [], [[] for _ in works]
    peaks = [peak(lambda work=work: first.append(seconds(work, synchronize))) for work in works]
    for _ in range(repeats):
        for work, start, later in zip(works, first, times, strict=True):
            if start + sum(later) < _ENOUGH_SECONDS:
                later.append(seconds(work, synchronize))
    return [
        Cost(min(later or [start]), most)
        for start, later, most in zip(first, times, peaks, strict=True)
    ]


def best(work, synchronize=lambda: None, least=1, patience=0.01):
    """The best time of ``least`` runs, and of as many more as fit in ``patience`` seconds."""
    times, end = [], time.perf_counter() + patience
    while len(times) < least or time.perf_counter() < end:
        times.append(seconds(work, synchronize))
    return min(times)
