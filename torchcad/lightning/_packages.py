"""Lightning ships under two names, and each Trainer accepts only its own ``Callback`` class."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeAlias

_NAMES = {"lightning": "lightning.pytorch", "pytorch_lightning": "pytorch_lightning"}
_PACKAGES = [import_module(name) for root, name in _NAMES.items() if find_spec(root)]
if not _PACKAGES:
    raise ImportError("torchcad.lightning needs Lightning: pip install lightning")

if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningModule
else:
    Callback = type("Callback", tuple(package.Callback for package in _PACKAGES), {})
    LightningModule = _PACKAGES[0].LightningModule

Trainer: TypeAlias = Any  # its connectors set most of its attributes, so they have no types

__all__ = ["VERSION", "Callback", "LightningModule", "Trainer"]
VERSION: str = _PACKAGES[0].__version__
