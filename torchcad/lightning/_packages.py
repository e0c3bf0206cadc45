"""Lightning ships under two names, and each Trainer accepts only its own ``Callback`` class."""

from __future__ import annotations

from importlib import import_module
from importlib.util import find_spec
from typing import Any

_NAMES = {"lightning": "lightning.pytorch", "pytorch_lightning": "pytorch_lightning"}
_PACKAGES = [import_module(name) for root, name in _NAMES.items() if find_spec(root)]
if not _PACKAGES:
    raise ImportError("torchcad.lightning needs Lightning: pip install lightning")

Callback: Any = type("Callback", tuple(package.Callback for package in _PACKAGES), {})
VERSION: str = _PACKAGES[0].__version__
