"""Labels of groups and subjects as dense integer codes."""

from collections.abc import Hashable, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import as_tensor, decoded, has_method, is_missing
from .._base.numerics import CPU
from .._kernels.blocks import lookup
from .._kernels.host_search import Kept
from .._kernels.ranks import count_below
from .names import Names, read_names

Labels = Tensor | Names  # int64 wherever that holds them


def read_labels(labels: Any, shape: Sequence[int], name: str = "groups") -> Labels:
    """One hashable label for each entry of ``shape``. A column counts as flat."""
    if len(shape) == 1 and tuple(getattr(labels, "shape", ())) == (shape[0], 1):
        labels = _only_column(labels)
    read = labels if isinstance(labels, Names) else _read(labels, name)
    found = tuple(read.shape) if isinstance(read, Tensor) else (len(read),)
    if found not in (tuple(shape), tuple(shape[-1:])):
        raise ValueError(f"{name} must hold one label a sample, shape {tuple(shape)}, got {found}")
    return read


def one_label(label: Any) -> Any:
    """The labels of a batch of one sample, from its label or a list of that. None stays None."""
    is_listed = isinstance(label, list) or getattr(label, "ndim", 0) > 0
    return label if label is None or is_listed else [label]


def _only_column(table: Any) -> object:
    if has_method(table, "column_names"):  # pyarrow
        return table.column(0)
    return getattr(table, "iloc", table)[:, 0]


def _read(labels: Any, name: str) -> Labels:
    if isinstance(labels, Tensor):
        return _from_numbers(labels, name)
    if not (isinstance(labels, list | tuple | range) or hasattr(labels, "__array__")):
        raise TypeError(f"{name} must be a sequence of labels, got {type(labels).__name__}")
    is_flat = getattr(labels, "ndim", 1) == 1
    if not is_flat or _holds_numbers(labels):
        array = np.asarray(decoded(labels))
        if array.dtype.kind in "biuf":
            return _from_numbers(as_tensor(array, name), name)
        if not is_flat:
            raise ValueError(f"{name} must be flat unless they are integers, got {array.shape}")
    try:
        names = read_names(labels)
    except TypeError as error:
        raise TypeError(f"{name} must be hashable labels, got {error}") from None
    used = names.used()
    kinds = {type(label) for label in used}
    # 1 beside "1" is two ways to read one file more often than two labels.
    if any(map(is_missing, used)) or {int, str} <= kinds or float in kinds:
        missing = (row for row, label in enumerate(np.asarray(names)) if is_missing(label))
        row = next(missing, None)
        raise TypeError(
            f"{name} must be labels of one kind, such as all integers or all strings, none "
            f"missing and no floats, got {sorted(kind.__name__ for kind in kinds)}"
            + ("" if row is None else f". Row {row} has none: drop such rows, or fill them in.")
        )
    if kinds <= {int, bool} and all(abs(cast(int, label)) < 2**63 for label in used):
        numbers = [label if isinstance(label, int) else 0 for label in names.distinct]
        return torch.tensor(numbers, dtype=torch.int64, device=CPU)[names.codes]
    return names


def _holds_numbers(labels: Any) -> bool:
    """Whether an array or a column has a numeric type. A list is read label by label."""
    if isinstance(labels, list | tuple | range):
        return False
    return np.asarray(decoded(getattr(labels, "iloc", labels)[:1])).dtype.kind in "biuf"


def _from_numbers(labels: Tensor, name: str) -> Labels:
    if (labels.is_floating_point() or labels.is_complex()) and labels.numel():
        raise TypeError(
            f"{name} must be labels such as integers or strings, none missing, got {labels.dtype}. "
            "Convert whole numbers to integers."
        )
    signed = labels.detach().long()
    if labels.dtype == torch.uint64 and (signed < 0).any():  # as hashes are
        return read_names(labels.cpu().numpy())
    return signed


def learn_codes(labels: Labels) -> tuple[Tensor | list[Hashable], Tensor]:
    """The distinct labels in order, and each label's position among them."""
    if isinstance(labels, Tensor):
        return cast(tuple[Tensor, Tensor], labels.unique(return_inverse=True))
    known: list[Any] = list(dict.fromkeys(labels.used()))
    try:
        known = sorted(known)
    except TypeError:  # labels that have no order
        known = sorted(known, key=repr)
    return known, look_up_codes(labels, known)


def as_names(labels: Labels) -> Names:
    if isinstance(labels, Names):
        return labels
    distinct, codes = labels.unique(return_inverse=True)
    return Names(distinct.tolist(), codes.cpu())


def joined_labels(first: Labels, second: Labels) -> Labels:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.cat([first.to(second.device), second])
    arrays = [np.asarray(as_names(labels)) for labels in (first, second)]
    return _read(np.concatenate(arrays), "groups")


def look_up_codes(
    labels: Labels,
    known: Tensor | Sequence[Hashable],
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
    else:
        names = as_names(labels)
        table = positions_among(names.distinct, known.tolist() if torch.is_tensor(known) else known)
        found = np.array(table, np.int64).take(names.codes.numpy())
        if not found.size or found.min() >= 0:
            return torch.from_numpy(found)
        unseen = sorted({names.distinct[code] for code in names.codes[found < 0].unique()}, key=str)
    shown = ", ".join(map(repr, unseen[:5])) + (", ..." if len(unseen) > 5 else "")
    raise ValueError(f"groups has labels without calibration points: {shown}. Calibrate with them.")


def positions_among(labels: Sequence[Hashable], known: Sequence[Hashable]) -> list[int]:
    """-1 for a label that is not known. A file keeps labels of the user's own classes as text."""
    positions = {label: position for position, label in enumerate(known)}
    return [
        positions.get(label, -1 if isinstance(label, int) else positions.get(str(label), -1))
        for label in labels
    ]
