"""The example of a time series runs, and prints what it claims."""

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
