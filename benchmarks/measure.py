"""Time and peak memory. It imports no torch, so that the peer's Python can use it too."""

import ctypes
import gc
import re
import sys
import time
from pathlib import Path
from typing import NamedTuple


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
    """Each work's best time. They take turns, so that a busy machine slows all alike."""
    peaks = [peak(work) for work in works]  # also the warm-up
    rounds = [[seconds(work, synchronize) for work in works] for _ in range(repeats)]
    return [Cost(min(times), most) for *times, most in zip(*rounds, peaks, strict=True)]
