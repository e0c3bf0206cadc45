"""A simulated accelerator, for testing device placement where there is no GPU.

Tensors on ``DEVICE`` hold real values (computed on the CPU) and follow an
accelerator's rules: mixing them with CPU tensors or generators raises,
``.numpy()`` raises, and every read by the host is counted.

    with SimulatedDevice() as traffic:
        p = p_values(calibration.to(DEVICE), scores.to(DEVICE))
    assert p.device == DEVICE and traffic.elements_to_host == 0

``SimulatedDevice(float64=False)`` refuses float64, as Apple's MPS does, and
``cummax=False`` refuses ``cummax`` and ``cummin``, as MPS did before torch 2.8. Every mode
refuses the operations that CUDA has no deterministic kernel for, and ``quantile``.

It shows placement and traffic. It says nothing about speed or about CUDA's own
kernels. Importing this file registers a backend through an experimental torch
API and wraps ``torch.Generator``, both for the whole process, so run these tests
in a process of their own.
"""

from __future__ import annotations

from typing import Any
from weakref import WeakValueDictionary

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
DEVICE = torch.device("sim", 0)
aten = torch.ops.aten

# The host must wait for these: they return a Python value or a data-dependent shape.
_SYNCING = {
    aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.equal, aten.nonzero,
    aten.masked_select, aten.bincount, aten._unique2, aten.unique_consecutive,
}  # fmt: skip
# As on CUDA, these take CPU indices or a CPU source.
_MAY_MIX = {aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}

_REFUSED = {aten.histc, aten.quantile, aten.nanquantile, aten.kthvalue, aten.put, aten.put_}
_SCANS = {aten.cummax, aten.cummin, aten._cummax_helper, aten._cummin_helper}
_ATOMIC = {aten.scatter_add, aten.scatter_add_, aten.index_add, aten.index_add_, aten.bincount}
_ALLOCATING = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty}


class SimTensor(torch.Tensor):
    """A CPU tensor that reports ``DEVICE``."""

    inner: torch.Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner: torch.Tensor) -> SimTensor:
        self = torch.Tensor._make_wrapper_subclass(
            cls, inner.shape, inner.stride(), inner.storage_offset(),
            dtype=inner.dtype, device=DEVICE,
        )  # fmt: skip
        self.inner = inner
        return self

    def __repr__(self) -> str:
        return f"SimTensor({self.inner!r})"

    def __tensor_flatten__(self) -> tuple[list[str], None]:
        return ["inner"], None

    @staticmethod
    def __tensor_unflatten__(parts: dict[str, torch.Tensor], *_: Any) -> SimTensor:
        return SimTensor(parts["inner"])

    def tolist(self) -> Any:
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return SimulatedDevice().__torch_dispatch__(func, types, args, kwargs)


class SimulatedDevice(TorchDispatchMode):
    """Runs operations on ``DEVICE`` and counts them, and the traffic to the host."""

    def __init__(self, *, float64: bool = True, cummax: bool = True) -> None:
        super().__init__()
        self.float64 = float64
        self.cummax = cummax
        self.ops = 0
        self.launches = 0  # operations other than views and allocations; a sort counts as one
        self.uploads = 0  # copies from the host
        self.blocking_uploads = 0  # those for which CUDA waits
        self.atomics = 0  # atomic additions
        self.syncs = 0
        self.elements_to_host = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        from_device = any(isinstance(x, SimTensor) for x in tensors)
        target = kwargs.get("device")
        to_device = from_device if target is None else torch.device(target).type == DEVICE.type
        if not (from_device or to_device):
            return func(*args, **kwargs)
        op = func.overloadpacket
        is_weighted_count = op is aten.bincount and len(tensors) > 1
        if op in _REFUSED or is_weighted_count or func is aten.median.dim:
            raise RuntimeError(f"{func} is not deterministic on CUDA, or fails on large input")
        if op in _SCANS and not self.cummax:
            raise NotImplementedError(f"{func} is not implemented for this device")
        if op is aten.to or (op is not aten.item and func._can_decompose()):
            with self:  # inference mode skips the decomposition that autograd would apply
                return func.decompose(*args, **kwargs)
        on_host = [x for x in tensors if not isinstance(x, SimTensor) and x.dim()]
        if from_device and on_host and (op not in _MAY_MIX or _indexes_host(op, args)):
            raise RuntimeError(f"{func}: expected all tensors on one device, found sim:0 and cpu")
        generator = kwargs.get("generator")
        if generator is not None and generator._cdata not in _device_generators:
            raise RuntimeError(f"{func}: expected a generator on sim:0, found cpu")

        inner_args, inner_kwargs = tree_map(_unwrap, (args, kwargs))
        if target is not None:
            inner_kwargs["device"] = torch.device("cpu")
        result = func(*inner_args, **inner_kwargs)

        self.ops += 1
        self.launches += not (func.is_view or op in _ALLOCATING)
        self.uploads += to_device and bool(on_host)
        self.blocking_uploads += to_device and bool(on_host) and not kwargs.get("non_blocking")
        if op in _ATOMIC:
            self.atomics += tensors[0 if op is aten.bincount else 1].numel()
        self.syncs += op in _SYNCING or _uses_mask(op, args)
        if not to_device or (op is aten.copy_ and not isinstance(args[0], SimTensor)):
            self.syncs += 1
            self.elements_to_host += result.numel()
            return args[0] if op is aten.copy_ else result
        result = tree_map(self._wrap, result)
        return return_and_correct_aliasing(func, args, kwargs, result) if from_device else result

    def _wrap(self, value: Any) -> Any:
        if not isinstance(value, torch.Tensor):
            return value
        if value.dtype is torch.float64 and not self.float64:
            raise TypeError("this device does not support float64")
        with torch.inference_mode(value.is_inference()):
            return SimTensor(value)


def _unwrap(value: Any) -> Any:
    return value.inner if isinstance(value, SimTensor) else value


def _indexes_host(op: Any, args: Any) -> bool:
    return op is not aten.copy_ and not isinstance(args[0], SimTensor)


def _uses_mask(op: Any, args: Any) -> bool:
    return op is aten.index and any(i is not None and i.dtype is torch.bool for i in args[1])


_CpuGenerator = torch.Generator
_device_generators: WeakValueDictionary[int, torch.Generator] = WeakValueDictionary()


class _AnyGenerator(type(_CpuGenerator)):
    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, _CpuGenerator)


class _Generator(_CpuGenerator, metaclass=_AnyGenerator):
    """Stands in for ``torch.Generator``, so that one can be made on ``DEVICE``."""

    device = DEVICE

    def __new__(cls, device: Any = "cpu") -> Any:
        on_device = torch.device(device).type == DEVICE.type
        return super().__new__(cls) if on_device else _CpuGenerator(device)

    def __init__(self, device: Any = "cpu") -> None:
        _device_generators[self._cdata] = self


torch.Generator = _Generator


# torch.tensor(..., device=DEVICE) bypasses dispatch modes and calls the backend's kernels.
def _empty_strided(size: Any, stride: Any, *, dtype: Any = None, **_: Any) -> SimTensor:
    return SimTensor(torch.empty_strided(size, stride, dtype=dtype))


def _copy_from(source: torch.Tensor, target: SimTensor, non_blocking: bool = False) -> SimTensor:
    target.inner.copy_(_unwrap(source))
    return target


_kernels = torch.library.Library("aten", "IMPL")
_kernels.impl("empty_strided", _empty_strided, "PrivateUse1")
_kernels.impl("_copy_from", _copy_from, "PrivateUse1")
