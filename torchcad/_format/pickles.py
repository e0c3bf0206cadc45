"""Classes that have moved since a release, which its pickles name by their old place."""

import sys
from pkgutil import resolve_name
from types import ModuleType

_NAMESPACE = "types:SimpleNamespace"  # detector/_released.py makes today's state of it
# By former module: the names that it had, and their place. That is a module if the name stayed.
_MOVED = {
    # Release 0.1
    "_seeds": {"Streams": "torchcad._base.seeds:SeedSequence"},
    "_warnings": {"ConformalWarning": "torchcad"},
    "adapters._schema": {"Schema": "torchcad._data.schema"},
    "resampling._ensemble": {"Ensemble": _NAMESPACE},
    "detector._evidence": {"Evidence WeightedEvidence DerandomizedEvidence": _NAMESPACE},
    # Releases 0.2 and 0.3
    "_data.layout": {"Layout": "torchcad.series._layout"},
    "_data.windows": {"Windows windows": "torchcad.series._windows"},
    "_kernels.history": {"Draws History Run": "torchcad.martingales._history"},
    "detector._columns": {"CalibrationColumns": "torchcad._engine.columns"},
    "detector._fit": {"Fit": _NAMESPACE},
    "detector._history": {"History": "torchcad.series._history"},
    "detector._result": {"BestOfResult ConformalResult": "torchcad._engine"},
    "detector._reweighting": {"Reweighting": "torchcad.weighting._reweighting"},
    "detector._setup": {"Setup": "torchcad._engine"},
    "detector._state": {"FittedState": _NAMESPACE},
    "detector._suspects": {"CalibrationRows": "torchcad._engine.rows"},
    "detector._timeline": {"Timeline": "torchcad._data.timeline"},
    "diagnosis._columns": {"ColumnSummary": "torchcad._data.columns"},
    "functional._event_table": {"Events Spans": "torchcad.series._table"},
    "functional._events": {"events": "torchcad.series._functional"},
    "monitor._events": {"EventMonitor": "torchcad.series._monitor"},
    "monitor._monitor": {"ExchangeabilityMonitor": "torchcad.martingales._monitor"},
    "monitor._paging": {"Begun Event OpenEvents": "torchcad.series._paging"},
    "monitor._recent": {"Recent": "torchcad.series._recent"},
    "monitor._reference": {"Reference": "torchcad.martingales._reference"},
    "monitor._stream": {"OpenBlock Stream": "torchcad.martingales._stream"},
}


class _FormerModule(ModuleType):
    def __getattr__(self, name: str) -> object:
        for names, place in _MOVED[self.__name__.removeprefix("torchcad.")].items():
            if name in names.split():
                return resolve_name(place if ":" in place else f"{place}:{name}")
        raise AttributeError(name)


def register_former_modules() -> None:
    sys.modules.update({f"torchcad.{x}": _FormerModule(f"torchcad.{x}") for x in _MOVED})
