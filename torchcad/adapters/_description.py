"""The code and the settings that a score reads, as digests that are equal in every process.

Functions are followed through partials, closures, bound methods and callable objects. Of an
object, only the attributes that the followed code names are described.
"""

import dis
import hashlib
import inspect
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from contextlib import suppress
from enum import Enum
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from .._base.checksum import checksum
from .._base.settings import plain

_LIBRARIES = sys.stdlib_module_names | {
    *("torch", "torchcad", "torchmetrics", "numpy", "scipy", "sklearn", "pandas"),
    *("lightning", "lightning_fabric", "pytorch_lightning"),
}
_SCALARS = (type(None), bool, int, float, complex, str, bytes, slice, range, torch.dtype, Enum)
_MUTATORS = {"append", "extend", "insert", "pop", "clear", "setdefault", "<item assignment>"}
_IGNORED = {"training", "trainer", "inplace"}
_MAX_DEPTH, _MAX_ENTRIES = 8, 256


class _Code(NamedTuple):
    digest: str
    read: frozenset[str]
    written: frozenset[str]


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _is_library(value: type | FunctionType) -> bool:
    # A decorator's wrapper takes on the __module__ of what it wraps, but keeps its own globals.
    home = value.__module__ if isinstance(value, type) else value.__globals__.get("__name__")
    return str(home).partition(".")[0] in _LIBRARIES


@lru_cache(maxsize=4096)
def _read_code(code: CodeType) -> _Code:
    """Comments, line numbers and the names of local variables are left out."""
    steps: list[object] = []
    read = set(code.co_names)
    written: set[str] = set()
    for step in dis.get_instructions(code):
        value = step.argval
        if isinstance(value, CodeType):
            value, inner_read, inner_written = _read_code(value)
            read, written = read | inner_read, written | inner_written
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        elif step.opcode in dis.haslocal or step.opcode in dis.hasfree:
            value = step.arg
        elif isinstance(value, str) and "<locals>" in value:  # Python 3.10 names inner functions
            value = None
        if step.opname in ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF"):
            written.add(step.argval)
        elif step.opname == "STORE_SUBSCR":
            read.add("<item assignment>")
        elif step.opname == "LOAD_CONST" and isinstance(value, str):
            read.add(value)  # as in hparams["scale"] or getattr(self, "scale")
        steps.append((step.opname, value))
    return _Code(_hash(steps), frozenset(read), frozenset(written))


class Description:
    """``roots`` are named modules, functions and objects; ``methods`` are called on all of them."""

    def __init__(self, roots: Mapping[str, object], methods: Iterable[str] = ()) -> None:
        self.settings: dict[str, str] = {}
        self._digests: set[str] = set()
        self._read, self._written = {"forward", "__call__", *methods}, set(_IGNORED)
        self._seen: dict[int, object] = {}
        self._owners: list[tuple[str, object, int, set[str]]] = []
        self._containers: set[str] = set()
        self._module_attributes: list[str] = []
        self._watched: list[tuple[Mapping[str, object], str, object]] = []
        for path, root in roots.items():
            if root is not None:
                self._visit(path, root, 0)
        while sum(self._visit_attributes(*owner) for owner in self._owners):
            pass
        # What the score itself assigns or appends to is a cache or a counter, and no setting.
        logs = tuple(self._containers if self._read & _MUTATORS else ())
        self.settings = {
            path: value
            for path, value in self.settings.items()
            if not path.startswith(logs) and not self._written.intersection(path.split(".")[1:])
        }
        self._watched = [entry for entry in self._watched if entry[1] not in self._written]
        self.code = _hash(sorted(self._digests))

    def attributes_of(self, root: str) -> list[str]:
        """The dotted names of the plain attributes that the code reads of the module ``root``."""
        prefix = f"{root}."
        names = (x.removeprefix(prefix) for x in self._module_attributes if x.startswith(prefix))
        return sorted({x for x in names if x.rpartition(".")[2] not in self._written})

    def is_outdated(self) -> bool:
        """Whether an attribute that the code reads has been given another value since."""
        return any(
            (now := owner.get(name)) is not then
            and not (isinstance(now, _SCALARS) and type(now) is type(then) and now == then)
            for owner, name, then in self._watched
        )

    def _visit(self, path: str, value: object, depth: int) -> None:
        value = value if isinstance(value, Tensor) else plain(value)
        if depth > _MAX_DEPTH or "device" in path.rpartition(".")[2]:
            return
        if isinstance(value, _SCALARS):
            is_whole = isinstance(value, float) and value.is_integer()
            self.settings[path] = _hash(int(cast(float, value)) if is_whole else value)
        elif isinstance(value, Tensor):
            self.settings[path] = _hash(value.shape, checksum([value]))
        elif isinstance(value, np.ndarray):
            data = None if value.dtype.hasobject else hashlib.sha256(value.tobytes()).digest()
            self.settings[path] = _hash(value.shape, data)
        elif isinstance(value, list | tuple | set | frozenset | dict):
            self._visit_container(path, value, depth + 1)
        elif id(value) not in self._seen:
            self._seen[id(value)] = value
            self._visit_object(path, value, depth + 1)

    def _visit_container(self, path: str, value: Iterable[object], depth: int) -> None:
        if not isinstance(value, tuple | frozenset):
            self._containers.add(f"{path}.[")
        if isinstance(value, set | frozenset):
            value = sorted(repr(entry) for entry in value if isinstance(entry, _SCALARS))
        entries = list(value.items() if isinstance(value, dict) else enumerate(value))
        self.settings[f"{path}.[]"] = _hash(len(entries))
        for key, entry in entries[:_MAX_ENTRIES]:
            if isinstance(key, _SCALARS):
                self._visit(f"{path}.[{key!s}]", entry, depth)

    def _visit_object(self, path: str, value: object, depth: int) -> None:
        if isinstance(value, partial):
            self._visit(path, value.func, depth)
            for name, argument in (*enumerate(value.args), *value.keywords.items()):
                self._visit(f"{path}.{name}", argument, depth)
        elif isinstance(value, MethodType):
            self._visit(path, value.__self__, depth)
            self._visit(f"{path}.{value.__name__}", value.__func__, depth)
        elif isinstance(value, nn.Module):
            self._visit_module(path, value, depth)
        elif isinstance(value, FunctionType) and not _is_library(value):
            self._visit_function(path, value, depth)
        elif inspect.isroutine(value) or isinstance(value, type | ModuleType):
            if (inner := getattr(value, "__wrapped__", None)) is not None:
                self._visit(path, inner, depth)
            elif inspect.isroutine(value) and "." in path:
                self.settings[path] = _hash(value.__name__)
        elif isinstance(value, SimpleNamespace | Namespace) or not _is_library(type(value)):
            self._owners.append((path, value, depth, set()))

    def _visit_module(self, path: str, module: nn.Module, depth: int) -> None:
        if path != "module":  # whose weights are stored, while these come with the code
            weights = filter(torch.is_tensor, module.state_dict().values())
            self.settings[f"{path}.weights"] = _hash(checksum(weights))
        for name, part in module.named_modules(prefix=path):
            self._seen[id(part)] = part
            # A lazy layer's sizes change at its first call, and dropout is off.
            is_idle = "Dropout" in type(part).__name__ or hasattr(part, "cls_to_become")
            if is_idle and _is_library(type(part)):
                continue
            for key in vars(part).keys() & getattr(type(part), "__constants__", ()):
                self._visit(f"{name}.{key}", vars(part)[key], depth)
            self._owners.append((name, part, depth, set()))

    def _visit_function(self, path: str, function: FunctionType, depth: int) -> None:
        code = function.__code__
        digest, read, written = _read_code(code)
        self._digests.add(digest)
        self._read |= read
        # A function's own captured variables are assigned once; a counter is one that it captures.
        self._written |= written - set(code.co_cellvars)
        defaults = function.__defaults__ or ()
        named = dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
        named |= function.__kwdefaults__ or {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not assigned yet
                named[name] = cell.cell_contents
        for name in sorted(_globals_of(code) & function.__globals__.keys()):
            named[name] = function.__globals__[name]
            self._watched.append((function.__globals__, name, named[name]))
        for name, value in named.items():
            self._visit(f"{path}.{name}", value, depth)

    def _visit_attributes(self, path: str, owner: object, depth: int, done: set[str]) -> int:
        names = self._read - done - _IGNORED
        done.update(names)
        attributes = getattr(owner, "__dict__", {})
        classes = [vars(kind) for kind in type(owner).__mro__ if not _is_library(kind)]
        if "hparams" in names and isinstance(hparams := getattr(owner, "hparams", None), dict):
            self._owners.append((f"{path}.hparams", _Entries(hparams), depth, set()))
        for name in sorted({x for own in (attributes, *classes) for x in names & own.keys()}):
            if name in attributes:
                if isinstance(owner, nn.Module):
                    self._module_attributes.append(f"{path}.{name}")
                self._watched.append((attributes, name, attributes[name]))
                self._visit(f"{path}.{name}", attributes[name], depth)
                continue
            # Every definition, since one may call the next through super().
            for position, found in enumerate(kind[name] for kind in classes if name in kind):
                found = found.fget if isinstance(found, property) else found
                found = found.__func__ if isinstance(found, staticmethod | classmethod) else found
                if inspect.ismemberdescriptor(found):  # __slots__
                    found = getattr(owner, name, None)
                if callable(found):
                    self._visit(f"{path}.{name}", found, depth)
                elif position == 0:
                    self._watched.append((attributes, name, None))
                    self._visit(f"{path}.{name}", found, depth)
        return len(names)


def describe(roots: Mapping[str, object], methods: Iterable[str] = ()) -> Description:
    try:
        return Description(roots, methods)
    except Exception:  # objects may do anything when they are looked at
        return Description({})


class _Entries:
    """A dict whose keys the code reads as attributes."""

    def __init__(self, entries: dict[str, object]) -> None:
        self.__dict__ = entries


@lru_cache(maxsize=4096)
def _globals_of(code: CodeType) -> frozenset[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    inner = (_globals_of(value) for value in code.co_consts if isinstance(value, CodeType))
    return frozenset(own.union(*inner))
