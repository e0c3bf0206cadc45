"""The example and the simulations of time series run, and print what they claim."""

import re
from importlib.util import find_spec

import pytest

from ..helpers import run_python


@pytest.mark.skipif(find_spec("aeon") is None, reason="pip install --no-deps aeon==1.6.0")
def test_the_highest_event_of_the_example_is_the_labelled_incident():
    events = re.findall(
        r"([\d.]+) times the threshold, (.*)", run_python("examples/time_series.py")
    )
    assert max(events, key=lambda event: float(event[0]))[1] == "the incident"
    assert len(events) <= 8


def test_the_simulations_print_their_tables():
    output = run_python("-m", "benchmarks.quality.series", "--runs", "1")
    rows = [line.split(" | ") for line in output.splitlines() if line.startswith("| windows")]
    (*_, found, _, _), (_, block, without_blocks, *_) = rows
    assert float(found) > 0.9 and int(block) > 32 and float(without_blocks) == 1
