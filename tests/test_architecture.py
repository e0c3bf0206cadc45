import ast
import re
import sys

import pytest

import torchcad

from .helpers import ROOT, run_python

LAYERS = [
    ["functional", "_warnings"],
    [
        *("layer", "scoring", "martingales", "certificates", "distributed", "metrics"),
        *("_calibration", "_checksum", "_containers", "_decisions", "_labels"),
        *("_seeds", "_settings", "_state"),
    ],
    ["adapters"],
    ["detector", "resampling", "weighting", "monitor", "persistence"],
    ["lightning", "plots"],
]
LAYER_OF = {name: layer for layer, names in enumerate(LAYERS) for name in names}
LOWEST_LAYER_TO_USE = {"torch": 0, "matplotlib": 4} | dict.fromkeys(
    ["numpy", "sklearn", "joblib", "tqdm", "pandas"], 2
)
SOURCES = [
    x.relative_to(ROOT)
    for x in sorted(ROOT.glob("torchcad/**/*.py"))
    if x != ROOT / "torchcad/__init__.py"
]


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = list(path.parts[: -node.level]) if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


def test_imports_point_down():
    for path in SOURCES:
        layer = LAYER_OF[path.parts[1].removesuffix(".py")]
        for root, *rest in imports(path):
            if root not in sys.stdlib_module_names:
                needed = LAYER_OF[rest[0]] if root == "torchcad" else LOWEST_LAYER_TO_USE[root]
                assert needed <= layer, f"{path} imports {root}.{rest}"


def test_import_loads_no_extra():
    loaded = run_python("-c", "import sys, torchcad; print(*sys.modules)").split()
    assert not {"pyod", "lightning", "pytorch_lightning", "matplotlib", "river"} & set(loaded)


def test_nothing_says_to_install_by_name():
    files = [*SOURCES, *ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]
    assert not [x for x in files if re.search(r"install +['\"]?torchcad", (ROOT / x).read_text())]


@pytest.mark.parametrize("name", ["", *(x for layer in LAYERS for x in layer if x[0] != "_")])
def test_the_reference_lists_every_public_name(name):
    module = __import__(f"torchcad.{name}", fromlist=["*"]) if name else torchcad
    reference = (ROOT / "docs/api.md").read_text()
    assert not [x for x in module.__all__ if not re.search(rf"[`.]{x}\b", reference)]
