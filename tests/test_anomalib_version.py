"""torchcad.anomalib refuses an anomalib that would lose the calibration. Stubs stand in for it."""

import sys
from importlib import import_module

import pytest


@pytest.fixture
def import_with(tmp_path, monkeypatch):
    def names():
        return [x for x in sys.modules if x.startswith(("anomalib", "torchcad.anomalib"))]

    def run(source):
        (tmp_path / "anomalib.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        import_module("torchcad.anomalib")

    for name in names():
        monkeypatch.delitem(sys.modules, name)
    yield run
    for name in names():
        del sys.modules[name]


@pytest.mark.parametrize("version", ["0.7.0", "1.10.0", "2.0.0b3", "2.6.9"])
def test_an_older_anomalib_is_refused(import_with, version):
    with pytest.raises(ImportError, match=f"2.7 or later, got {version}.*pip install --upgrade"):
        import_with(f"__version__ = {version!r}")


def test_an_anomalib_without_a_version_is_refused(import_with):
    with pytest.raises(ImportError, match="2.7 or later, got no version"):
        import_with("")


@pytest.mark.parametrize("version", ["2.7", "2.7.0", "2.7.1.dev0", "2.10.0"])
def test_a_newer_anomalib_passes_the_check(import_with, version):
    # The import goes on until it needs something that the stub lacks.
    with pytest.raises(ModuleNotFoundError, match="anomalib.data"):
        import_with(f"__version__ = {version!r}")
