"""The examples and the benchmarks run, and print what they claim."""

import os
import re
import socket

import pandas

from .helpers import LOOPBACK, needs_river, run_python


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


@needs_river
def test_quick_reproduction_of_the_paper():
    output = run_python("benchmarks/quality/paper.py", "--quick")
    tables = dict(part.split("\n", 1) for part in output.split("## ")[1:])
    assert len(tables) == 5
    rows = re.findall(r"\| ([\d.]+) ± [\d.]+ \| ([\d.]+) ±", tables["split"])
    assert len(rows) == 2 and all(float(fdp) < 0.3 and float(power) > 0.8 for fdp, power in rows)


@needs_river
def test_quick_first_call(tmp_path):
    output = run_python(
        "benchmarks/quality/first_call.py", "--quick", "--out", tmp_path / "results.csv"
    )
    results = pandas.read_csv(tmp_path / "results.csv").query("share == 0.1").set_index("method")
    assert results.power["BestOf"] > 0.8 and results.fdr["BestOf"] < 0.2
    assert f"| BestOf | {results.power['BestOf']:.3f} ±" in output


def test_quick_speed_grid(tmp_path):
    output = run_python("benchmarks/speed/grid.py", "--quick", "--out", tmp_path / "grid.png")
    assert "| select | numpy | up to 10³ |" in output
    assert (tmp_path / "grid.png").stat().st_size > 10_000
    assert len((tmp_path / "grid.csv").read_text().splitlines()) == 1 + 2 * 6 * 3


def test_quick_speed_benchmark():
    output = run_python("benchmarks/speed/run.py", "--quick")
    rows = [line.split("|")[1:-1] for line in output.splitlines() if line.startswith("| ")][1:]
    assert len(rows) > 25
    for work, ours, beside, _, result, _ in rows:
        assert re.search(r"[\d.]+ (µs|ms|s)\b" if beside.strip() else r"\d", ours + result), work
    missed = [row[0].strip() for row in rows if "missed" in row[-1]]
    assert output.strip().endswith(f"Missed targets: {'; '.join(missed) or 'none'}")
