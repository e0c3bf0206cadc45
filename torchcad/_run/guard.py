"""Noticing that a model's weights have changed since it was calibrated.

A checksum of all weights decides, but takes longer than scoring a sample. So each call makes a
quick comparison, and the checksum runs only if that finds a difference. Fused optimisers and edits
through ``.data`` leave a tensor's version as it is, so the comparison looks at values: all of a
small tensor, and of a large one a sample with an element of every row and column, up to 16,384
of them. The rest is compared in turn, a part for each sample scored.
"""

import math
import operator
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from .._base.checksum import checksum, hash_multipliers
from .._base.numerics import CPU
from .._base.types import Record
from .modules import Survey

_WHOLE_BYTES = 2**15
_MOST_SAMPLED = 2**14
_PART_BYTES = {True: 2**15, False: 2**22}  # on the CPU, and elsewhere
FULL_TURN = 512  # samples, within which every weight has been compared
_VERSION = operator.attrgetter("_version")  # torch has no public name for it
_WORDS = {1: torch.uint8, 2: torch.int16, 4: torch.int32}


def _weights(module: nn.Module) -> list[Tensor]:
    state = module.state_dict(keep_vars=True)
    unsaved = [buffer for name, buffer in module.named_buffers() if name not in state]
    return [value for value in state.values() if isinstance(value, Tensor)] + unsaved


def fingerprint(modules: Iterable[nn.Module]) -> int:
    """The same in every process and on every device. Lightning checkpoints store it."""
    return checksum(tensor for module in modules for tensor in _weights(module))


def _bits(tensor: Tensor) -> Tensor:
    """The elements as integers, in the order of memory, without a copy."""
    axes = sorted(range(tensor.dim()), key=tensor.stride, reverse=True)
    flat = tensor.detach().permute(axes).view(-1)
    return flat.view(_WORDS.get(flat.element_size(), torch.int64))


def _sampled(tensor: Tensor) -> Tensor:
    bits = _bits(tensor)
    if tensor.nbytes <= _WHOLE_BYTES:
        return bits
    columns = max(
        step for step, size in zip(tensor.stride(), tensor.shape, strict=True) if size > 1
    )
    step = max(min(columns, len(bits) // columns), len(bits) // _MOST_SAMPLED, 1)
    while math.gcd(step, columns) != 1:
        step -= 1
    return bits[::step]


class _Comparison(ABC):
    """The values that ``tensors`` had when this was made."""

    n_parts: int

    @abstractmethod
    def samples_are_equal(self) -> bool: ...

    @abstractmethod
    def parts_are_equal(self, parts: Iterable[int]) -> bool: ...


def _parts(tensors: list[Tensor], *, on_cpu: bool) -> list[Tensor]:
    large = (_bits(tensor) for tensor in tensors if tensor.nbytes > _WHOLE_BYTES)
    return [x for bits in large for x in bits.split(_PART_BYTES[on_cpu] // bits.element_size())]


class _HostComparison(_Comparison):
    """In numpy, whose calls cost a tenth of torch's. ``.numpy()`` would forbid later resizing."""

    def __init__(self, tensors: list[Tensor]) -> None:
        views = [np.from_dlpack(_sampled(tensor)) for tensor in tensors]
        self._whole = [view.data for view in views if view.flags.c_contiguous]
        self._strided = [view for view in views if not view.flags.c_contiguous]
        self._saved = [x.tobytes() for x in self._whole], [x.tobytes() for x in self._strided]
        multipliers = hash_multipliers(_PART_BYTES[True], CPU).numpy()
        parts = [np.from_dlpack(part) for part in _parts(tensors, on_cpu=True)]
        words = [x.view(np.int64) if x.nbytes % 8 == 0 else x for x in parts]
        self._parts = [(x.dot, multipliers[: len(x)]) for x in words]
        self._sums, self.n_parts = [dot(factors) for dot, factors in self._parts], len(parts)

    def samples_are_equal(self) -> bool:
        whole, strided = self._saved
        is_same = all(map(bytes.startswith, whole, self._whole))
        return is_same and list(map(np.ndarray.tobytes, self._strided)) == strided

    def parts_are_equal(self, parts: Iterable[int]) -> bool:
        for position in parts:
            dot, factors = self._parts[position]
            if dot(factors) != self._sums[position]:
                return False
        return True


class _DeviceComparison(_Comparison):
    """A few kernels and two syncs, however many tensors there are."""

    def __init__(self, tensors: list[Tensor]) -> None:
        kinds: dict[object, list[Tensor]] = defaultdict(list)
        for view in map(_sampled, tensors):
            kinds[view.device, view.dtype].append(view)
        self._views, self._parts = list(kinds.values()), _parts(tensors, on_cpu=False)
        self._saved = [torch.cat(views) for views in self._views]
        self._sums, self.n_parts = list(map(self._sum, self._parts)), len(self._parts)

    @staticmethod
    def _sum(part: Tensor) -> Tensor:
        return part.sum(dtype=torch.int64)

    def samples_are_equal(self) -> bool:
        return all(map(torch.equal, map(torch.cat, self._views), self._saved))

    def parts_are_equal(self, parts: Iterable[int]) -> bool:
        changes = [self._sum(self._parts[x]) != self._sums[x] for x in parts]
        return not torch.stack([x.to(changes[0].device) for x in changes]).any()


class _Watch:
    """Tells quickly that modules are as they were. False only means that it cannot tell."""

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        self._surveys = [Survey(module) for module in modules]
        self._tensors = [x for survey in self._surveys for x in survey.tensors]
        known = set(map(id, self._tensors))
        if any(id(tensor) not in known for module in modules for tensor in _weights(module)):
            raise RuntimeError("the state_dict has tensors that it makes on each call")
        self._versioned = [x for x in self._tensors if not x.is_inference()]
        self._marks, self._turn = self._read_marks(), 0
        filled = [tensor for tensor in self._tensors if tensor.numel()]
        if any(x.is_quantized or type(x) not in (Tensor, nn.Parameter) for x in filled):
            raise RuntimeError("only plain tensors show their memory")
        on_host, others = [x for x in filled if x.is_cpu], [x for x in filled if not x.is_cpu]
        self._comparisons: list[_Comparison] = [_HostComparison(on_host)] if on_host else []
        self._comparisons += [_DeviceComparison(others)] if others else []

    def _read_marks(self) -> list[object]:
        tensors = self._tensors
        layouts = (*map(Tensor.size, tensors), *map(Tensor.stride, tensors))
        return [*map(Tensor.data_ptr, tensors), *map(_VERSION, self._versioned), *layouts]

    def is_unchanged(self, n_samples: int) -> bool:
        if not all(map(Survey.is_current, self._surveys)) or self._read_marks() != self._marks:
            return False
        start = self._turn
        self._turn = end = start + min(max(n_samples, 1), FULL_TURN)
        for comparison in self._comparisons:
            if not comparison.samples_are_equal():
                return False
            n = comparison.n_parts
            due = range(start * n // FULL_TURN, end * n // FULL_TURN)
            if due and not comparison.parts_are_equal([part % n for part in due]):
                return False
        return True


class WeightGuard:
    """Remembers the weights of ``modules``, and raises ``message`` once they differ."""

    _watch: _Watch | None = None
    _can_watch = True

    def __init__(self, modules: Sequence[nn.Module], message: str) -> None:
        self.modules, self.message = modules, message
        self.fingerprint = fingerprint(modules)

    def __getstate__(self) -> Record:
        return vars(self) | {"_watch": None}

    def check(self, n_samples: int | None = None) -> None:
        """Before scoring ``n_samples``. If their number is not given, all weights are compared."""
        watch, n_samples = self._watch, FULL_TURN if n_samples is None else n_samples
        if not self.modules or (watch is not None and watch.is_unchanged(n_samples)):
            return
        self._watch = None
        if fingerprint(self.modules) != self.fingerprint:
            raise RuntimeError(self.message)
        if self._can_watch:
            try:
                self._watch = _Watch(self.modules)
            except (RuntimeError, BufferError):  # such as sparse, quantised or overlapping weights
                self._can_watch = False
            else:
                self._can_watch = self._watch.is_unchanged(1)  # not so for a scripted module
