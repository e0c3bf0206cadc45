"""Noticing that a model's weights have changed since it was calibrated.

A checksum of all weights decides, but takes longer than scoring a sample. So each call makes a
quick comparison, and the checksum runs only if that finds a difference. Fused optimisers and edits
through ``.data`` leave a tensor's version as it is, so the comparison looks at values: all of a
small tensor, and of a large one a sample with an element of every row and column. The rest is
compared in turn, a part for each sample scored. No weight is kept alive for this.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._base.checksum import as_words, checksum, hash_multipliers
from .._base.host import unowned_view
from .._base.numerics import CPU, tensor_version
from .._base.types import Record
from ..distributed._collectives import gather_integers
from .modules import tensors_of
from .sharded import is_sharded, local_part, reshard, whole

# These bound what a call compares at a few microseconds a tensor.
_WHOLE_BYTES, _MOST_SAMPLED = 2**15, 2**14
_HOST_PART_BYTES, _DEVICE_PART_BYTES = 2**15, 2**22
_FULL_TURN = 512  # samples, within which every weight has been compared
_WORDS = {1: torch.uint8, 2: torch.int16, 4: torch.int32}


def _weights(module: nn.Module) -> list[Tensor]:
    state = module.state_dict(keep_vars=True)
    unsaved = [buffer for name, buffer in module.named_buffers() if name not in state]
    return [value for value in state.values() if isinstance(value, Tensor)] + unsaved


def _packed_weights(modules: Iterable[nn.Module]) -> list[Tensor]:
    """Quantised layers give theirs to the ``state_dict`` in tuples, or in torch's own objects."""
    entries = (x for module in modules for x in module.state_dict().values())
    return [x for entry in entries if not isinstance(entry, Tensor) for x in _unpacked(entry)]


def _unpacked(entry: Any) -> Iterator[Tensor]:
    if isinstance(entry, Tensor):
        yield entry
    elif isinstance(entry, torch.ScriptObject):
        yield from _unpacked(entry.__getstate__())
    elif isinstance(entry, tuple | list):
        for part in entry:
            yield from _unpacked(part)


def fingerprint(modules: Sequence[nn.Module]) -> int:
    """The same in every process and on every device. Lightning checkpoints store it.

    For sharded modules it is a collective, which gathers one weight at a time.
    """
    if not is_sharded(modules):
        return checksum(tensor for module in modules for tensor in _weights(module))
    reshard(modules)
    weights = [tensor for module in modules for tensor in _weights(module)]
    found = checksum(map(whole, weights))
    if len(set(map(tuple, gather_integers([found], weights[0].device)))) > 1:
        raise ValueError(
            "the module's buffers or unsharded weights differ between ranks, so their scores are "
            "not comparable. Training leaves each rank its own batch-norm statistics: call "
            "torch.distributed.broadcast(buffer, 0) for each of module.buffers()."
        )
    return found


def _as_integers(flat: Tensor) -> Tensor:
    """So that NaN equals itself."""
    return flat.view(_WORDS.get(flat.element_size(), torch.int64))


def _in_memory_order(tensor: Tensor) -> Tensor:
    """A flat view. A ``RuntimeError`` if the elements overlap or leave gaps."""
    axes = sorted(range(tensor.dim()), key=tensor.stride, reverse=True)
    return _as_integers(tensor.detach().permute(axes).view(-1))


def _sampling_step(tensor: Tensor) -> int:
    """A step with no factor in common with the length of a row meets every column in turn."""
    if tensor.nbytes <= _WHOLE_BYTES:
        return 1
    strides = zip(tensor.stride(), tensor.shape, strict=True)
    row_length = max(stride for stride, size in strides if size > 1)
    n_rows = tensor.numel() // row_length
    step = max(min(row_length, n_rows), tensor.numel() // _MOST_SAMPLED, 1)
    while math.gcd(step, row_length) != 1:
        step -= 1
    return step


class _HostValues:
    """Compares in NumPy, whose calls cost a tenth of torch's. It reads memory by its address."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self._samples = [unowned_view(_in_memory_order(x)[:: _sampling_step(x)]) for x in tensors]
        self._saved = [sample.tobytes() for sample in self._samples]
        self._multipliers = hash_multipliers(_HOST_PART_BYTES, CPU).numpy()
        self._parts = []
        for tensor in tensors:
            if tensor.nbytes > _WHOLE_BYTES:
                flat = _in_memory_order(tensor)
                for part in map(unowned_view, flat.split(_HOST_PART_BYTES // flat.element_size())):
                    self._parts.append(part.view(np.int64) if part.nbytes % 8 == 0 else part)
        self.n_parts = len(self._parts)
        self._sums = [self._sum(position) for position in range(self.n_parts)]

    def _sum(self, position: int) -> object:
        part = self._parts[position]
        return part.dot(self._multipliers[: len(part)])

    def are_equal(self, tensors: list[Tensor], parts: list[int]) -> bool:
        is_same = list(map(np.ndarray.tobytes, self._samples)) == self._saved
        return is_same and all(self._sum(position) == self._sums[position] for position in parts)


class _DeviceValues:
    """A few kernels and one sync, however many tensors there are."""

    def __init__(self, tensors: list[Tensor]) -> None:
        self._steps = [_sampling_step(tensor) for tensor in tensors]
        self._parts = [
            (position, slice(start, start + _DEVICE_PART_BYTES // tensor.element_size()))
            for position, tensor in enumerate(tensors)
            if tensor.nbytes > _WHOLE_BYTES
            for start in range(0, tensor.numel(), _DEVICE_PART_BYTES // tensor.element_size())
        ]
        self.n_parts, self._saved = len(self._parts), self._samples(tensors)
        self._sums = [self._sum(tensors, position) for position in range(self.n_parts)]

    def _samples(self, tensors: list[Tensor]) -> list[Tensor]:
        kinds: dict[object, list[Tensor]] = defaultdict(list)
        for tensor, step in zip(tensors, self._steps, strict=True):
            count = math.ceil(tensor.numel() / step)
            kinds[tensor.device, tensor.dtype].append(tensor.detach().as_strided((count,), (step,)))
        return [_as_integers(torch.cat(samples)) for samples in kinds.values()]

    def _sum(self, tensors: list[Tensor], position: int) -> Tensor:
        owner, span = self._parts[position]
        return _in_memory_order(tensors[owner])[span].sum(dtype=torch.int64)

    def are_equal(self, tensors: list[Tensor], parts: list[int]) -> bool:
        pairs = zip(self._samples(tensors), self._saved, strict=True)
        changes = [(now != then).any() for now, then in pairs]
        changes += [self._sum(tensors, position) != self._sums[position] for position in parts]
        return not torch.stack([change.to(changes[0].device) for change in changes]).any()


class _Watch:
    """Tells quickly that tensors are as they were. False only means that it cannot tell."""

    def __init__(self, tensors: list[Tensor]) -> None:
        if any(x.is_quantized or type(x) not in (Tensor, nn.Parameter) for x in tensors):
            raise RuntimeError("only plain tensors show their memory")
        for tensor in tensors:
            _in_memory_order(tensor)
        self._layout, self._n_scored = _layout_of(tensors), 0
        is_on_host = all(tensor.is_cpu for tensor in tensors)
        self._values = _HostValues(tensors) if is_on_host else _DeviceValues(tensors)

    def is_unchanged(self, tensors: list[Tensor], n_samples: int) -> bool:
        if _layout_of(tensors) != self._layout:
            return False
        start, n_parts = self._n_scored, self._values.n_parts
        self._n_scored = end = start + min(max(n_samples, 1), _FULL_TURN)
        due = range(start * n_parts // _FULL_TURN, end * n_parts // _FULL_TURN)
        return self._values.are_equal(tensors, [part % n_parts for part in due])


def _layout_of(tensors: list[Tensor]) -> list[object]:
    return [(x.data_ptr(), x.dtype, x.shape, x.stride(), tensor_version(x)) for x in tensors]


class WeightGuard:
    """Remembers the weights of ``modules``, and raises ``message`` once they differ."""

    _watch: _Watch | None = None
    _can_watch = True
    _packed_fingerprint: int | None = None  # older pickles have none

    def __init__(self, modules: Sequence[nn.Module], message: str) -> None:
        self.modules, self.message = modules, message
        self.fingerprint = fingerprint(modules)
        self._packed_fingerprint = checksum(_packed_weights(modules))

    def __getstate__(self) -> Record:
        return vars(self) | {"_watch": None}

    def check(self, n_samples: int | None = None) -> None:
        """Before scoring ``n_samples``. If their number is not given, all weights are compared."""
        if not self.modules:
            return
        tensors = [x for module in self.modules for x in tensors_of(module) if x.numel()]
        watch, n_samples = self._watch, _FULL_TURN if n_samples is None else n_samples
        if watch is not None and watch.is_unchanged(tensors, n_samples):
            return
        if is_sharded(self.modules):
            raise RuntimeError(
                "the module was sharded after calibration. Recalibrate with calibrate(x) on every "
                "rank."
            )
        self._watch, packed = None, _packed_weights(self.modules)
        is_same = self._packed_fingerprint in (None, checksum(packed))
        if not is_same or fingerprint(self.modules) != self.fingerprint:
            raise RuntimeError(self.message)
        if self._can_watch and not packed:
            self._start_watching(tensors)

    def _start_watching(self, tensors: list[Tensor]) -> None:
        """Unusual weights, such as sparse ones, get the checksum on every call."""
        known = {tensor.data_ptr() for tensor in tensors if tensor.layout == torch.strided}
        try:
            stored = (x for module in self.modules for x in _weights(module) if x.numel())
            self._can_watch = all(tensor.data_ptr() in known for tensor in stored)
            self._watch = _Watch(tensors) if self._can_watch else None
        except RuntimeError:
            self._can_watch = False


class ShardedGuard(WeightGuard):
    """Making it is a collective. A check is not: it looks at all of this rank's shards."""

    def __init__(self, modules: Sequence[nn.Module], message: str) -> None:
        super().__init__(modules, message)
        self._own_fingerprint = self._checksum()

    def _checksum(self) -> int:
        reshard(self.modules)
        shards = (local_part(x) for module in self.modules for x in _weights(module))
        return checksum(part for shard in shards if shard.numel() for part in as_words(shard))

    def check(self, n_samples: int | None = None) -> None:
        if self._checksum() != self._own_fingerprint:
            raise RuntimeError(self.message)


def guard_for(modules: Sequence[nn.Module], message: str) -> WeightGuard:
    return (ShardedGuard if is_sharded(modules) else WeightGuard)(modules, message)
