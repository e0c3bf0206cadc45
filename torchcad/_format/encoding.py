"""Objects as tensors and plain values. What is code is named, and supplied again on loading."""

import copy
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, nn

from .._base.settings import Settings, plain
from .._base.types import Record
from ..adapters import ReconstructionError
from ..adapters._estimators import is_estimator
from .modules import check_matches, describe_module, load_weights, uncompiled

Parts: TypeAlias = Mapping[str, Callable[..., object]]  # the classes that are stored by name
SUPPLIED = ("score", "error", "train", "features", "fn", "datamodule")
KEYWORDS = ("module", "weight_module", *SUPPLIED)


class Encoder:
    """Call it on a value and the name it goes by. Modules collect in ``modules``, once each."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self.modules: list[Record] = []
        self._positions: dict[int, int] = {}

    def __call__(self, value: object, name: str = "") -> object:
        if isinstance(value, Tensor):
            return value.detach().to("cpu", copy=True)
        value = plain(value)
        if name == "device":  # the loading process chooses its own
            return None
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list or type(value) is tuple:
            return type(value)(self(entry) for entry in value)
        if isinstance(value, dict):
            return {"dict": {key: self(entry, key) for key, entry in value.items()}}
        if isinstance(value, torch.dtype):
            return {"dtype": str(value).removeprefix("torch.")}
        if type(value) in self._parts.values():
            return {"part": type(value).__name__, "arguments": self._arguments(value)}
        if isinstance(value, nn.Module) and not is_estimator(value):
            return {
                "module": self._module(uncompiled(value), name if name in KEYWORDS else "module")
            }
        if name in SUPPLIED:
            return {"supplied": name}
        return self._pickled(value)

    def _arguments(self, part: object) -> Record:
        if isinstance(part, ReconstructionError):
            arguments: Record = {"module": part.module, "error": part.error}
        else:
            arguments = cast(Settings, part).get_params(deep=False)
        names = getattr(part, "load_keywords", {})
        return {key: self(value, names.get(key, key)) for key, value in arguments.items()}

    def _module(self, module: nn.Module, keyword: str) -> int:
        if id(module) not in self._positions:
            self._positions[id(module)] = len(self.modules)
            self.modules.append({"keyword": keyword} | describe_module(module))
        return self._positions[id(module)]

    def _pickled(self, value: object) -> Record:
        kind = type(value).__name__
        try:
            data = pickle.dumps(value, protocol=5)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"the {kind} cannot be saved, since pickle refuses it: {error}"
            ) from error
        return {"pickle": torch.frombuffer(bytearray(data), dtype=torch.uint8), "of": kind}


class Decoder:
    """The inverse. The caller's modules change only in :meth:`weights_loaded`."""

    def __init__(self, parts: Parts, modules: list[Record], supplied: Record, trust: bool) -> None:
        self._parts, self._saved, self._trust = parts, modules, trust
        self._supplied = {name: value for name, value in supplied.items() if value is not None}
        self._used: set[str] = set()
        self._callers_own: set[int] = set()
        self._modules: dict[int, nn.Module] = {}

    def __call__(self, value: object) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self, value))
        if not isinstance(value, dict):
            return value
        if "dict" in value:
            return {key: self(entry) for key, entry in value["dict"].items()}
        if "dtype" in value:
            return getattr(torch, value["dtype"])
        if "part" in value:
            return self._part(value["part"], value["arguments"])
        if "module" in value:
            return self._module(value["module"])
        if "supplied" in value:
            return self._take(value["supplied"])
        if not self._trust:
            raise ValueError(
                f"the file holds a {value['of']} as a pickle, and unpickling can run any code. "
                "Pass trust=True if you trust where the file came from."
            )
        return pickle.loads(value["pickle"].numpy().tobytes())

    def _part(self, name: str, arguments: Record) -> object:
        wrapper = self._supplied.get("module")
        if name == "ReconstructionError" and isinstance(wrapper, ReconstructionError):
            self._supplied["module"] = wrapper.module
            if callable(wrapper.error):
                self._supplied.setdefault("error", wrapper.error)
        return self._parts[name](**{key: self(value) for key, value in arguments.items()})

    def _take(self, keyword: str) -> Any:
        self._used.add(keyword)
        # Scoring needs no training loop, and fit names it if it is missing.
        if keyword not in self._supplied and keyword != "train":
            raise ValueError(
                f"the detector was saved with a {keyword}, which is code and so is not in the "
                f"file. Supply it again: torchcad.load(path, {keyword}=...)."
            )
        return self._supplied.get(keyword)

    def _module(self, position: int) -> nn.Module:
        if position not in self._modules:
            keyword = self._saved[position]["keyword"]
            is_first = keyword not in self._used
            module = self._take(keyword)
            check_matches(module, self._saved[position], keyword)
            self._modules[position] = module if is_first else copy.deepcopy(module)
            if is_first:
                self._callers_own.add(position)
        return self._modules[position]

    @contextmanager
    def weights_loaded(self) -> Iterator[None]:
        """Load the weights, and take the caller's modules back to their own if the block fails."""
        if unused := sorted(self._supplied.keys() - self._used):
            raise ValueError(
                f"the detector was saved without {' or '.join(unused)}, so it would be ignored. "
                "Leave it out, or recalibrate with it."
            )
        with ExitStack() as undo:
            for position, module in self._modules.items():
                is_lazy = any(map(nn.parameter.is_lazy, module.parameters()))
                if position in self._callers_own and not is_lazy:
                    undo.callback(load_weights, module, describe_module(module))
                load_weights(module, self._saved[position])
            yield
            undo.pop_all()
