"""Which of the caller's rows each calibration score belongs to."""

from __future__ import annotations

import math
import sys
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import is_pandas
from .._base.numerics import CPU
from .._base.types import Groups, Record
from .._base.values import decode_label, encode_label
from .._base.warnings import warn
from .._data.labels import as_names, read_labels
from .._data.names import object_array, plain_label
from .._data.samples import Rows, Samples
from .._data.timeline import Timeline
from .._format.indexes import index_from
from .._mistakes.overlap import sliding_steps
from .._mistakes.rows import looking_at
from ..adapters._ensemble import Folds
from .inputs import Inputs

if TYPE_CHECKING:
    import pandas as pd

    RowNames: TypeAlias = Tensor | list[Hashable] | pd.Index


@dataclass(frozen=True, eq=False)
class CalibrationRows:
    """One entry for each calibration score, in the order that the layer was given them."""

    names: RowNames  # positions, subjects' labels or an index's labels
    gives_tensors: bool
    is_in_sequence: bool  # the rows are stretches of the caller's, without shuffling
    has_repeated_labels: bool = False  # so positions stand in for them
    folds: Folds | None = None
    # Derandomized splits must keep one size, so their dropped scores are marked, not removed.
    is_dropped: Tensor | None = None
    positions: Tensor | None = None  # in what the caller gave, if the names are an index's labels
    n_given: int | None = None  # the rows of that, from which appended rows go on counting
    timeline: Timeline | None = None  # if they are in sequence; release 0.2 stored none

    def highest(self, scores: Tensor, k: int, among: Tensor | None) -> object:
        """The names of the ``k`` highest ``scores``, each once, as the caller knows them."""
        order = scores.flatten().argsort(descending=True, stable=True)
        for mask in (among, None if self.is_dropped is None else ~self.is_dropped):
            order = order if mask is None else order[mask.flatten().to(order.device)[order]]
        top = order[: k * math.prod(scores.shape[:-1])].cpu()
        # Several splits may hold the same row, which then counts at its highest place.
        firsts: dict[Hashable, int] = {}
        for name, position in zip(_listed(_taken(self.names, top)), top.tolist(), strict=True):
            firsts.setdefault(name, position)
        kept = torch.tensor([*firsts.values()][:k], dtype=torch.int64, device=CPU)
        return self.keeping(kept).as_given("suspects")

    def as_given(self, purpose: str) -> Any:
        """The names, in the container that suits the caller's samples."""
        names = self.names
        if self.has_repeated_labels:
            warn(
                f"The index of x has repeated labels, so {purpose} are positions: use x.iloc[rows]."
            )
        if isinstance(names, list):
            return object_array(names)
        return names.numpy() if isinstance(names, Tensor) and not self.gives_tensors else names

    def listed_names(self) -> list[Hashable]:
        return _listed(self.names)

    def followed_by(self, more: CalibrationRows, *, by_subject: bool) -> CalibrationRows:
        """As if the samples of ``more`` had come after these."""
        known = set(self.listed_names() if by_subject else ())
        if known and (again := [name for name in more.listed_names() if name in known]):
            raise ValueError(
                f"subjects has {len(again):,} that are in the calibration already, such as "
                f"{again[0]!r}. A subject counts once, so append only new ones."
            )
        first, second, n_given = self.names, more.names, self.n_given
        both = replace(self, is_in_sequence=False, positions=None, n_given=None, timeline=None)
        if self.is_in_sequence and more.timeline is not None:
            timeline = self.timeline or Timeline.unbroken(len(first))
            both = replace(both, is_in_sequence=True, timeline=timeline.followed_by(more.timeline))
        if by_subject and isinstance(first, Tensor) and isinstance(second, Tensor):
            return replace(both, names=torch.cat([first, second]))
        if by_subject:
            return replace(both, names=_listed(first) + _listed(second))
        own = first if isinstance(first, Tensor) else self.positions
        added = second if isinstance(second, Tensor) else more.positions
        if own is not None and added is not None:
            n_given = int(own.max()) + 1 if n_given is None else n_given  # release 0.2 stored none
            positions = torch.cat([own, added + n_given])
            both = replace(both, positions=positions, n_given=n_given + (more.n_given or 0))
        are_labels = not (isinstance(first, Tensor) or isinstance(second, Tensor))
        if are_labels and (index := cast(Any, first).append(second)).is_unique:
            return replace(both, names=index)
        if both.positions is None:
            raise ValueError(
                "the calibration is from release 0.2, which named its rows by their index alone. "
                "To append, give x an index of labels that are new, or calibrate on all at once."
            )
        is_repeated = are_labels or self.has_repeated_labels or more.has_repeated_labels
        return replace(both, names=both.positions, positions=None, has_repeated_labels=is_repeated)

    def mark(self, rows: object) -> Tensor:
        """A mask of the entries that ``rows`` name. Each of them must be one."""
        own = _listed(self.names)
        is_one = isinstance(rows, tuple) and any(isinstance(x, tuple) and x == rows for x in own)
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
        return torch.tensor([name in wanted for name in own], dtype=torch.bool, device=CPU)

    def keeping(self, index: Tensor) -> CalibrationRows:
        folds = self.folds
        if folds is not None:
            folds = Folds(
                folds.scores[index.to(folds.scores.device)], folds.fold_of[index], folds.size
            )
        positions = None if self.positions is None else self.positions[index]
        names, timeline = _taken(self.names, index), self.timeline and self.timeline[index]
        return replace(self, names=names, folds=folds, positions=positions, timeline=timeline)

    def to_record(self) -> Record:
        names = list(map(encode_label, self.names)) if isinstance(self.names, list) else self.names
        folds, timeline = (
            self.folds and list(self.folds),
            self.timeline and self.timeline.to_record(),
        )
        return vars(self) | {"names": names, "folds": folds, "timeline": timeline}

    @classmethod
    def from_record(cls, record: Record) -> CalibrationRows:
        names = record["names"]
        if isinstance(names, dict):
            names = index_from(names)
        elif isinstance(names, list):
            names = list(map(decode_label, names))
        folds = record["folds"] and Folds(*record["folds"])
        timeline = record.get("timeline") and Timeline.from_record(record["timeline"])
        return cls(**record | {"names": names, "folds": folds, "timeline": timeline})


def calibration_rows(
    inputs: Inputs, units: Tensor, is_in_sequence: bool, folds: Folds | None = None
) -> CalibrationRows:
    samples, index, units = inputs.samples, inputs.samples.index, units.flatten()
    names: RowNames
    positions, is_repeated = None, False
    if inputs.subjects is not None:
        names = _taken(inputs.subjects.names, units)
    elif index is not None and index.is_unique:
        names, positions = _taken(index, units), units
    else:
        names = samples.positions(units) if isinstance(samples, Rows) else units
        is_repeated = index is not None
    gives_tensors = samples.runs_user_code or isinstance(samples.source, Tensor)
    n_given = len(units) if samples.length is None else samples.length
    timeline = None
    if is_in_sequence and inputs.subjects is None:
        timeline = timeline_of(samples, n_given, inputs.groups)
        timeline = timeline if len(units) == n_given else timeline.part(units)
    return CalibrationRows(
        names, gives_tensors, is_in_sequence, is_repeated, folds, None, positions, n_given, timeline
    )


def timeline_of(
    samples: Samples, size: int, groups: Groups | None, expected: tuple[int, int] | None = None
) -> Timeline:
    """``groups`` count as series. ``expected`` is the window that the samples should have."""
    if (timeline := samples.timeline() if size else None) is None:
        timeline = Timeline.unbroken(size)
        if isinstance(samples, Rows) and (not samples.runs_user_code or expected):
            with looking_at(samples):
                timeline = replace(timeline, window=sliding_steps(samples, expected))
    if groups is None or not size:
        return timeline
    labels = as_names(read_labels(groups, (size,)))
    keys = labels.codes * size + timeline.stretches
    stretches = keys.unique(return_inverse=True)[1]
    return replace(timeline, stretches=stretches, series=labels.codes, names=labels.distinct)


def _taken(names: RowNames, index: Tensor) -> RowNames:
    if isinstance(names, list):
        return [names[position] for position in index.tolist()]
    return names[index] if isinstance(names, Tensor) else names.take(index.numpy())


def _listed(names: RowNames) -> list[Hashable]:
    return list(names if isinstance(names, list) else names.tolist())


def _read_names(rows: Any) -> set[Hashable]:
    if isinstance(rows, np.ndarray) and rows.dtype.kind in "mM" and "pandas" in sys.modules:
        rows = sys.modules["pandas"].Index(rows)
    for method in ("to_pylist", "to_list", "tolist"):
        rows = getattr(rows, method)() if hasattr(rows, method) else rows
    is_one = isinstance(rows, str) or not isinstance(rows, Iterable)
    names = [plain_label(name) for name in ([rows] if is_one else rows)]
    if is_pandas(rows) or any(isinstance(name, bool | list) for name in names):
        raise TypeError(
            "rows must be a flat list of what suspects() gave, not a mask or the rows themselves. "
            "With a mask of the confirmed ones, pass suspects[mask]."
        )
    return set(names)
