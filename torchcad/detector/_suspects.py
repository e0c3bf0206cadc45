"""Which of the caller's rows each calibration score belongs to."""

from __future__ import annotations

import math
import sys
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._base.containers import is_pandas
from .._base.settings import plain
from .._base.types import Record
from .._base.warnings import warn
from .._data.samples import Rows
from .._format.indexes import index_from, index_record
from ..adapters._ensemble import Folds
from ._inputs import Inputs

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class CalibrationRows:
    """One entry for each calibration score, in the order that the layer was given them."""

    names: Tensor | list[str] | pd.Index  # positions, subjects' labels or an index's labels
    gives_tensors: bool
    is_in_sequence: bool  # the rows are a stretch of the caller's, without shuffling
    has_repeated_labels: bool = False  # so positions stand in for them
    folds: Folds | None = None
    # Derandomized splits must keep one size, so their dropped scores are marked, not removed.
    is_dropped: Tensor | None = None

    def highest(self, scores: Tensor, k: int, among: Tensor | None) -> object:
        """The names of the ``k`` highest ``scores``, each once, as the caller knows them."""
        order = scores.flatten().argsort(descending=True, stable=True)
        for mask in (among, None if self.is_dropped is None else ~self.is_dropped):
            order = order if mask is None else order[mask.flatten().to(order.device)[order]]
        top = order[: k * math.prod(scores.shape[:-1])].cpu()
        firsts = dict(zip(_listed(_taken(self.names, top))[::-1], top.tolist()[::-1], strict=True))
        kept = set(firsts.values())
        names = _taken(
            self.names, torch.tensor([x for x in top.tolist() if x in kept][:k], dtype=torch.int64)
        )
        if self.has_repeated_labels:
            warn("The index of x has repeated labels, so suspects are positions: use x.iloc[rows].")
        if isinstance(names, list):
            return np.array(names, dtype=object)
        return names.numpy() if isinstance(names, Tensor) and not self.gives_tensors else names

    def mark(self, rows: object) -> Tensor:
        """A mask of the entries that ``rows`` name. Each of them must be one."""
        own = _listed(self.names)
        is_one = isinstance(rows, tuple) and getattr(self.names, "nlevels", 1) > 1 and rows in own
        wanted = _read_names([rows] if is_one else rows)
        if self.is_dropped is not None:
            own = [
                None if gone else x for x, gone in zip(own, self.is_dropped.tolist(), strict=True)
            ]
        if unknown := wanted - set(own):
            # A file keeps labels of unusual kinds as their text.
            texts = {x for x in own if isinstance(x, str)}
            wanted |= {str(x) for x in unknown}
            if unknown := {x for x in unknown if str(x) not in texts}:
                raise ValueError(
                    f"rows must be calibration rows, named as suspects() names them, but "
                    f"{len(unknown):,} are not, such as {min(unknown, key=str)!r}. A row may have "
                    "been used for training, or dropped before."
                )
        return torch.tensor([name in wanted for name in own], dtype=torch.bool)

    def keeping(self, index: Tensor) -> CalibrationRows:
        folds = self.folds
        if folds is not None:
            folds = Folds(
                folds.scores[index.to(folds.scores.device)], folds.fold_of[index], folds.size
            )
        return replace(self, names=_taken(self.names, index), folds=folds)

    def to_record(self) -> Record:
        names = self.names if isinstance(self.names, Tensor | list) else index_record(self.names)
        return vars(self) | {"names": names, "folds": self.folds and list(self.folds)}

    @classmethod
    def from_record(cls, record: Record) -> CalibrationRows:
        names = (
            index_from(record["names"]) if isinstance(record["names"], dict) else record["names"]
        )
        return cls(
            **record | {"names": names, "folds": record["folds"] and Folds(*record["folds"])}
        )


def calibration_rows(
    inputs: Inputs, units: Tensor, is_in_sequence: bool, folds: Folds | None = None
) -> CalibrationRows:
    samples, index, units = inputs.samples, inputs.samples.index, units.flatten()
    names: Tensor | list[str] | pd.Index
    if inputs.subjects is not None:
        names, index = _taken(inputs.subjects.names, units), None
    elif index is not None and index.is_unique:
        names = _taken(index, units)
    else:
        names = samples.positions(units) if isinstance(samples, Rows) else units
    gives_tensors = samples.runs_user_code or isinstance(samples.source, Tensor)
    return CalibrationRows(
        names, gives_tensors, is_in_sequence, index is not None and not index.is_unique, folds
    )


def _taken(names: Tensor | list[str] | pd.Index, index: Tensor) -> Tensor | list[str] | pd.Index:
    if isinstance(names, list):
        return [names[position] for position in index.tolist()]
    return names[index] if isinstance(names, Tensor) else names.take(index.numpy())


def _listed(names: Tensor | list[str] | pd.Index) -> list[Hashable]:
    return list(names if isinstance(names, list) else names.tolist())


def _read_names(rows: Any) -> set[Hashable]:
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "mM" and "pandas" in sys.modules:
        rows = sys.modules["pandas"].Index(rows)
    for method in ("to_pylist", "to_list", "tolist"):
        rows = getattr(rows, method)() if hasattr(rows, method) else rows
    is_one = isinstance(rows, str) or not isinstance(rows, Iterable)
    names = [plain(name) for name in ([rows] if is_one else rows)]
    if is_pandas(rows) or any(isinstance(name, bool | list) for name in names):
        raise TypeError(
            "rows must be a flat list of what suspects() gave, not a mask or the rows themselves. "
            "With a mask of the confirmed ones, pass suspects[mask]."
        )
    return set(names)
