"""Group labels, integers or strings, as dense integer codes."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from .._base.checks import check_real_tensor
from .._base.containers import as_tensor
from .._base.settings import plain
from .._kernels.blocks import lookup
from .._kernels.ranks import count_below

Labels = Tensor | list[str]


def read_labels(groups: object, shape: Sequence[int]) -> Labels:
    """One int64 or string label for each entry of ``shape``."""
    if not isinstance(groups, Tensor) and hasattr(groups, "__array__"):
        array = groups.__array__()
        groups = as_tensor(array, "groups") if array.dtype.kind in "biuf" else array.tolist()
    labels = groups if isinstance(groups, Tensor) else _read_list(groups)
    if isinstance(labels, Tensor):
        if labels.is_floating_point() and labels.numel():
            raise TypeError(f"groups must be integers or strings, none missing, got {labels.dtype}")
        labels = check_real_tensor(labels, "groups").long()
    found = tuple(labels.shape) if isinstance(labels, Tensor) else (len(labels),)
    if found not in (tuple(shape), tuple(shape[-1:])):
        raise ValueError(f"groups must hold one label a sample, shape {tuple(shape)}, got {found}")
    return labels


def _read_list(groups: object) -> Labels:
    if not isinstance(groups, list | tuple | range):
        raise TypeError(f"groups must be a sequence of labels, got {type(groups).__name__}")
    kinds = set(map(type, groups))
    if kinds and all(issubclass(kind, str) for kind in kinds):
        return list(groups)
    numbers = [plain(label) for label in groups]
    if all(isinstance(label, int) for label in numbers):
        return torch.tensor(numbers, dtype=torch.int64)
    names = sorted(kind.__name__ for kind in kinds)
    raise TypeError(f"groups must be all integers or all strings, none missing, got {names}")


def learn_codes(labels: Labels) -> tuple[Labels, Tensor]:
    """The distinct labels in order, and each label's position among them."""
    if isinstance(labels, Tensor):
        return cast(tuple[Tensor, Tensor], labels.unique(return_inverse=True))
    known = sorted(map(str.__str__, set(labels)))
    return known, look_up_codes(labels, known, validate=False)


def look_up_codes(labels: Labels, known: Labels, *, validate: bool = True) -> Tensor:
    """Each label's position in ``known``. Without ``validate``, an unseen integer gives -1."""
    if len(labels) == 0:
        return torch.zeros(0, dtype=torch.int64)
    if isinstance(labels, Tensor) and isinstance(known, Tensor):
        known = known.to(labels.device)
        codes = count_below(known, labels).clamp_(max=len(known) - 1)
        is_unseen = lookup(known, codes) != labels
        if not (validate and is_unseen.any()):
            return codes.masked_fill_(is_unseen, -1)
        unseen = labels[is_unseen].unique().tolist()
    else:
        names = labels.tolist() if isinstance(labels, Tensor) else labels
        positions = {name: code for code, name in enumerate(known)}
        unseen = sorted(set(names) - positions.keys())
        if not unseen:
            return torch.tensor(list(map(positions.__getitem__, names)))
    shown = ", ".join(map(repr, unseen[:5])) + (", ..." if len(unseen) > 5 else "")
    raise ValueError(f"groups has labels without calibration points: {shown}. Calibrate with them.")
