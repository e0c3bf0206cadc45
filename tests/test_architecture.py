"""What import-linter, ruff and mypy cannot check by themselves."""

import ast
import re
import runpy

import pytest

from .helpers import ROOT, run_python

SOURCES = sorted(ROOT.glob("torchcad/**/*.py"))


def test_libraries_are_loaded_only_when_needed():
    program = """
import sys, torchcad
torchcad.ConformalLayer().calibrate([1, 2])([3]); print(*sys.modules)
from torchcad import *; print(*sys.modules)"""
    layer, everything = (set(line.split()) for line in run_python("-c", program).splitlines())
    assert not {"sklearn", "scipy", "pandas", "joblib", "narwhals"} & layer
    assert "sklearn" in everything
    assert not {"pyod", "lightning", "pytorch_lightning", "matplotlib", "anomalib"} & everything
    assert not {"accelerate", "datasets", "timm", "torch_geometric", "transformers"} & everything


def test_nothing_says_to_install_by_name():
    files = [*SOURCES, *ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*.py")]
    assert not [x for x in files if re.search(r"install +['\"]?torchcad", x.read_text())]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("def bh(p_values, alpha,", "def bh(p, alpha,"),
        ("def select(self, x, alpha=0.05,", "def select(self, x, alpha=0.1,"),
        ("class Split:", "class Holdout:"),
    ],
)
def test_the_api_check_notices_a_break(old, new):
    check = runpy.run_path(ROOT / ".ci/api.py")
    released = check["SNAPSHOT"].read_text()
    assert check["breakages"](released, released.replace(old, new))
    assert not check["breakages"](released, released + "def added(): ...\n")


def test_every_new_tensor_names_its_device():
    """Otherwise it follows ``torch.set_default_device``, as only a module's empty buffers may."""
    factories = (
        "arange empty eye full linspace logspace ones rand randint randn randperm tensor zeros"
    )
    calls = [
        ast.unparse(node)
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in [f"torch.{name}" for name in factories.split()]
    ]
    assert len(calls) > 100
    assert not [x for x in calls if "device=" not in x and not x.startswith("torch.empty(0, ")]
