"""Classes that have moved since a release, which its pickles name by their old place."""

import sys
from pkgutil import resolve_name
from types import ModuleType

_MOVED = {
    "torchcad._seeds": {"Streams": "torchcad._base.seeds:SeedSequence"},
    "torchcad._warnings": {"ConformalWarning": "torchcad:ConformalWarning"},
    "torchcad.adapters._schema": {"Schema": "torchcad._data.schema:Schema"},
    "torchcad.resampling._ensemble": {"Ensemble": "types:SimpleNamespace"},
    "torchcad.detector._evidence": dict.fromkeys(
        ("Evidence", "WeightedEvidence", "DerandomizedEvidence"), "types:SimpleNamespace"
    ),
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name not in _MOVED[self.__name__]:
            raise AttributeError(name)
        return resolve_name(_MOVED[self.__name__][name])


def register_former_modules() -> None:
    sys.modules.update({name: _FormerModule(name) for name in _MOVED})
