"""benchmarks/report.py, which starts pytest and the benchmarks. `.ci/extended` runs it."""

import os
import re
import subprocess
import sys

import torch

from ..helpers import ROOT


def report(device, pytest_options=""):
    command = [sys.executable, ROOT / "benchmarks/report.py", "--quick", "--device", device]
    environment = os.environ | {"PYTEST_ADDOPTS": pytest_options}
    return subprocess.run(command, capture_output=True, text=True, env=environment, timeout=600)


def test_it_has_the_versions_the_tests_and_the_timings():
    done = report("cpu")
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"torch {torch.__version__}" in done.stdout and "Device: cpu (" in done.stdout
    assert re.search(r"passed, \d+ deselected", done.stdout)  # those that take no device
    assert re.search(r"\n\d+ passed.*\| `bh`, normal \| [\d.]+ (µs|ms)", done.stdout, re.DOTALL)


def test_a_failure_is_reported_and_the_timings_follow():
    done = report("cpu", "-k no_test_has_this_name")
    assert done.returncode == 1
    assert done.stdout.endswith("The tests FAILED. The benchmarks ran to the end.\n")


def test_a_missing_device_is_an_error():
    done = report("cuda:99")
    assert done.returncode == 2 and "cannot use the device 'cuda:99'" in done.stderr
