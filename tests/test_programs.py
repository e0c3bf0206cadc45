"""The README's and the manual's code, the examples and the benchmarks all run."""

import os
import re
import socket

import pytest

from .helpers import LOOPBACK, ROOT, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def figures(output, label):
    return [float(value) for value in re.findall(rf"{label}:? ([\d.]+)", output)]


@pytest.mark.parametrize("page", [x for x in PAGES if code_of(x)], ids=lambda page: page.name)
def test_page_runs_as_pasted(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(code_of(page) + "\nprint('reached the end')")
    assert "reached the end" in run_python(script, cwd=tmp_path)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_quickstart():
    output = run_python("examples/quickstart.py")
    assert figures(output, "Power")[0] > 0.8 and figures(output, "proportion")[0] < 0.3


@pytest.mark.parametrize("name", ["training_loop", "lightning_callback"])
def test_a_second_process_agrees(name):
    output = run_python(f"examples/{name}.py")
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


def test_quick_reproduction_of_the_paper():
    output = run_python("benchmarks/paper.py", "--quick")
    assert output.count("## ") == 5 and "| Autoencoder |" in output


def test_quick_speed_benchmark():
    output = run_python("benchmarks/speed.py", "--quick")
    assert "two processes" in output and "Missed targets" in output
