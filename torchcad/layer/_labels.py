"""Group labels, integers or strings, as dense integer codes."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._base.checks import check_real_tensor
from .._base.containers import as_tensor
from .._base.settings import plain
from .._kernels.blocks import lookup
from .._kernels.host_search import Kept
from .._kernels.ranks import count_below
from ._names import Names, read_names

Labels = Tensor | Names


def read_labels(groups: object, shape: Sequence[int], name: str = "groups") -> Labels:
    """One int64 or string label for each entry of ``shape``. A column counts as flat."""
    if len(shape) == 1 and tuple(getattr(groups, "shape", ())) == (shape[0], 1):
        groups = _only_column(groups)
    labels = groups if isinstance(groups, (Tensor, Names)) else read_names(groups)
    if labels is None:
        labels = _read_integers(groups, name)
    if isinstance(labels, Tensor):
        if labels.is_floating_point() and labels.numel():
            raise TypeError(f"{name} must be integers or strings, none missing, got {labels.dtype}")
        labels = check_real_tensor(labels, name).long()
    found = tuple(labels.shape) if isinstance(labels, Tensor) else (len(labels),)
    if found not in (tuple(shape), tuple(shape[-1:])):
        raise ValueError(f"{name} must hold one label a sample, shape {tuple(shape)}, got {found}")
    return labels


def _only_column(table: Any) -> object:
    if hasattr(table, "column_names"):  # pyarrow
        return table.column(0)
    return getattr(table, "iloc", table)[:, 0]


def _read_integers(groups: object, name: str) -> Tensor:
    if hasattr(groups, "__array__"):
        array = groups.__array__()
        if array.dtype.kind in "biuf":
            return as_tensor(array, name)
        if array.ndim > 1:
            raise ValueError(f"{name} must be flat unless they are integers, got {array.shape}")
        groups = array.tolist()
    if not isinstance(groups, list | tuple | range):
        raise TypeError(f"{name} must be a sequence of labels, got {type(groups).__name__}")
    if (kinds := set(map(type, groups))) == {int}:
        return torch.from_numpy(np.array(groups, np.int64))
    numbers = [plain(label) for label in groups]
    if all(isinstance(label, int) for label in numbers):
        return torch.tensor(numbers, dtype=torch.int64)
    names = sorted(kind.__name__ for kind in kinds)
    raise TypeError(f"{name} must be all integers or all strings, none missing, got {names}")


def learn_codes(labels: Labels) -> tuple[Tensor | list[str], Tensor]:
    """The distinct labels in order, and each label's position among them."""
    if isinstance(labels, Tensor):
        return cast(tuple[Tensor, Tensor], labels.unique(return_inverse=True))
    known = sorted(set(labels.used()))
    return known, look_up_codes(labels, known)


def look_up_codes(
    labels: Labels,
    known: Tensor | Sequence[str],
    *,
    validate: bool = True,
    kept: Kept | None = None,
) -> Tensor:
    """Each label's position in ``known``. Without ``validate``, an unseen integer gives -1."""
    if isinstance(labels, Tensor) and labels.numel() == 0:
        return labels
    if isinstance(labels, Tensor) and isinstance(known, Tensor):
        kept = kept if known.device == labels.device else None
        known = known.to(labels.device)
        codes = count_below(known, labels, kept=kept).clamp(max=len(known) - 1)
        is_unseen = lookup(known, codes) != labels
        if not (validate and is_unseen.any()):
            return codes.masked_fill_(is_unseen, -1)
        unseen = labels[is_unseen].unique().tolist()
    elif isinstance(labels, Tensor):
        unseen = labels.unique().tolist()
    else:
        positions = {} if isinstance(known, Tensor) else {x: code for code, x in enumerate(known)}
        table = np.array([positions.get(name, -1) for name in labels.distinct], np.int64)
        found = table.take(labels.codes.numpy())
        if not len(found) or found.min() >= 0:
            return torch.from_numpy(found)
        unseen = sorted(set(labels.used()) - positions.keys())
    shown = ", ".join(map(repr, unseen[:5])) + (", ..." if len(unseen) > 5 else "")
    raise ValueError(f"groups has labels without calibration points: {shown}. Calibrate with them.")
