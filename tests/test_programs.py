"""The examples run, and print what they claim."""

import os
import re
import socket

from .helpers import LOOPBACK, run_python


def figures(output, label):
    return [float(value) for value in re.findall(rf"{label}:? ([\d.]+)", output)]


def test_quickstart():
    output = run_python("examples/quickstart.py")
    assert figures(output, "Power")[0] > 0.8 and figures(output, "proportion")[0] < 0.3


def test_training_loop():
    output = run_python("examples/training_loop.py")
    counts = {name: int(x) for name, x in re.findall(r"(.+): (\d+) on its own", output)}
    assert figures(output, "Power")[0] > 0.8 and figures(output, "False share")[0] < 0.2
    # The choice matters: some candidates find little.
    assert len(counts) == 9 and min(counts.values()) < figures(output, "Selected")[0] / 2
    assert counts[re.search("Chosen: (.+)", output)[1]] == max(counts.values())


def test_a_second_process_agrees():
    output = run_python("examples/lightning_callback.py")
    assert figures(output, "Power")[-1] > 0.8 and "got the same p-values" in output


def test_covariate_shift():
    output = run_python("examples/covariate_shift.py")
    plain, *weighted = figures(output, "FDR")
    assert plain > 0.2 and max(weighted) < 0.1 and min(figures(output, "Power")) > 0.7


def test_stream_monitor():
    start, alarm = figures(run_python("examples/stream_monitor.py"), "step")
    assert alarm > start


def test_distributed():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    output = run_python(
        *launcher, f"--master-port={port}", "examples/distributed.py", env=os.environ | LOOPBACK
    )
    assert len(figures(output, "Power")) == 2 and min(figures(output, "Power")) > 0.9
