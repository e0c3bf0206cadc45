"""Objects as tensors and plain values. What is code is named, and supplied again on loading."""

import copy
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias, cast

import torch
from torch import Tensor, nn

from .._base.settings import Settings
from .._base.types import Record
from .._base.values import as_builtin, put_together, take_apart
from .._run.modules import trainable_copy
from ..adapters import ReconstructionError
from ..adapters._libraries import is_estimator
from .modules import (
    check_matches,
    describe_module,
    load_weights,
    set_attributes,
    shares_weights,
    uncompiled,
    with_names_of,
)

Parts: TypeAlias = Mapping[str, Callable[..., object]]  # the classes that are stored by name
SUPPLIED = ("score", "error", "train", "features", "fn", "datamodule")
_FEATURE_DETECTORS = ("MahalanobisDetector", "NeighborsDetector")
KEYWORDS = ("module", "weight_module", *SUPPLIED)


class Encoder:
    """Call it on a value and the name it goes by. Modules collect in ``modules``, once each."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self.attributes: dict[int, Record] = {}  # by a module's id: what its state_dict lacks
        self.modules: list[Record] = []
        self.gathered: dict[int, Tensor] = {}  # sharded weights in full, by their id
        self._positions: dict[int, int] = {}
        # A tensor that several members share is stored once. Holding it keeps its id its own.
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def __call__(self, value: object, name: str = "") -> object:
        if isinstance(value, Tensor):
            if id(value) not in self._copies:
                self._copies[id(value)] = value, value.detach().to("cpu", copy=True)
            return self._copies[id(value)][1]
        value = as_builtin(value)
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) is list or type(value) is tuple:
            return type(value)(self(entry) for entry in value)
        if isinstance(value, dict):
            if all(type(key) is str for key in value):
                return {"dict": {key: self(entry, key) for key, entry in value.items()}}
            return {"pairs": [self(pair) for pair in value.items()]}
        if isinstance(value, torch.dtype):
            return {"dtype": str(value).removeprefix("torch.")}
        if type(value) in self._parts.values():
            return {"part": type(value).__name__, "arguments": self._arguments(value)}
        if isinstance(value, nn.Module) and not is_estimator(value):
            return self._module(uncompiled(value), name if name in KEYWORDS else "module")
        if (pieces := take_apart(value)) is not None:
            return {"value": pieces[0], "pieces": self(pieces[1])}
        if name in SUPPLIED:
            return {"supplied": name}
        return self._subclass(value) if isinstance(value, Settings) else _pickled(value)

    def _arguments(self, part: object) -> Record:
        if isinstance(part, ReconstructionError):
            arguments: Record = {"module": part.module, "error": part.error}
            arguments["map_dims"] = part.map_dims
        else:
            arguments = cast(Settings, part).get_params(deep=False)
        arguments = without_device(arguments)
        type(part)(**arguments)  # an attribute may have been given a value that loading refuses
        names = getattr(part, "load_keywords", {})
        return {key: self(value, names.get(key, key)) for key, value in arguments.items()}

    def _module(self, module: nn.Module, keyword: str) -> Record:
        if id(module) not in self._positions:
            self._positions[id(module)] = len(self.modules)
            self.modules.append({"keyword": keyword} | describe_module(module, self.gathered))
            if attributes := self.attributes.get(id(module)):
                self.modules[-1]["attributes"] = self(attributes)
        return {"module": self._positions[id(module)], "keyword": keyword}

    def _subclass(self, part: Settings) -> Record:
        """A part of the user's own is pickled, but for what pickle refuses and can be supplied."""
        twin, names = copy.copy(part), getattr(part, "load_keywords", {})
        vars(twin).update(without_device(vars(part)))
        apart, replaceable = {}, {}
        for name, value in vars(part).items():
            keyword = names.get(name, name)
            if not _pickles(value):
                apart[name], vars(twin)[name] = self(value, keyword), None
            elif keyword in KEYWORDS and keyword != "module" and callable(value):
                replaceable[name] = keyword
        return _pickled(twin) | {"attributes": apart, "replaceable": replaceable}


def without_device(arguments: Record) -> Record:
    """The loading process chooses its own."""
    return {key: None if key == "device" else value for key, value in arguments.items()}


def _pickles(value: object) -> bool:
    try:
        pickle.dumps(value, protocol=5)
    except Exception:
        return False
    return True


def _pickled(value: object) -> Record:
    kind = type(value).__name__
    try:
        data = pickle.dumps(value, protocol=5)
        pickle.loads(data)  # some objects only fail on the way back
    except (MemoryError, Warning):
        raise
    except Exception as error:
        raise TypeError(f"the {kind} cannot be saved, since pickle refuses it: {error}") from error
    return {"pickle": torch.frombuffer(bytearray(data), dtype=torch.uint8), "of": kind}


class Decoder:
    """The inverse. The caller's modules change only in :meth:`weights_loaded`."""

    candidate: str | None = None  # whose value to take from a keyword that is a dict

    def __init__(self, parts: Parts, modules: list[Record], supplied: Record, trust: bool) -> None:
        self._parts, self._saved, self._trust = parts, list(modules), trust
        self._supplied: Record = {}
        for keyword, value in supplied.items():
            if isinstance(value, dict):
                self._supplied |= {f"{keyword}[{name!r}]": own for name, own in value.items()}
            elif value is not None:
                self._supplied[keyword] = value
        self._used: set[str] = set()
        self._accepted: set[str] = set()  # keywords that are neither needed nor a mistake
        self._callers_own: set[int] = set()
        self._modules: dict[int, nn.Module] = {}

    def __call__(self, value: object) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(self, value))
        if not isinstance(value, dict):
            return value
        if "dict" in value:
            return {key: self(entry) for key, entry in value["dict"].items()}
        if "pairs" in value:
            return dict(map(self, value["pairs"]))
        if "value" in value:
            return put_together(value["value"], self(value["pieces"]))
        if "dtype" in value:
            return getattr(torch, value["dtype"])
        if "part" in value:
            return self._part(value["part"], value["arguments"])
        if "module" in value:
            module = self._module(value["module"])
            # One module may have two roles, or serve two candidates.
            self._accepted.add(self._key(value.get("keyword", "module")))
            return module
        if "supplied" in value:
            return self._take(value["supplied"])
        return self._unpickled(value)

    def _unpickled(self, value: Record) -> object:
        if not self._trust:
            raise ValueError(
                f"the file holds its {value['of']} as a pickle, and unpickling can run any code. "
                "Pass trust=True if you trust where the file came from."
            )
        try:
            own = pickle.loads(value["pickle"].numpy().tobytes())
        except (AttributeError, ImportError) as error:
            raise type(error)(
                f"the file holds its {value['of']} as a pickle, whose classes and functions must "
                f"be defined or importable as they were when it was saved: {error}"
            ) from error
        for name, entry in value.get("attributes", {}).items():
            vars(own)[name] = self(entry)
        for name, keyword in value.get("replaceable", {}).items():
            self._accepted.add(keyword)
            if keyword in self._supplied and not isinstance(vars(own)[name], nn.Module):
                vars(own)[name] = self._supplied[keyword]
        return own

    def _part(self, name: str, arguments: Record) -> object:
        module, features = self._key("module"), self._key("features")
        wrapper = self._supplied.get(module)
        if name == "ReconstructionError" and isinstance(wrapper, ReconstructionError):
            self._supplied[module] = wrapper.module
            if callable(wrapper.error):
                self._supplied.setdefault(module.replace("module", "error", 1), wrapper.error)
        # A feature detector's network may come under the name that it had there.
        if name in _FEATURE_DETECTORS and arguments["features"] and features in self._supplied:
            network = self._supplied[features]
            self._accepted.add(features)
            key = features.replace("features", "module", 1)
            self._supplied.setdefault(key, network[0] if isinstance(network, tuple) else network)
        return self._parts[name](**{key: self(value) for key, value in arguments.items()})

    def _key(self, keyword: str) -> str:
        own = f"{keyword}[{self.candidate!r}]"
        return own if own in self._supplied else keyword

    def _take(self, keyword: str) -> Any:
        self._used.add(key := self._key(keyword))
        # Scoring needs no training loop, and fit names it if it is missing.
        if key not in self._supplied and keyword != "train":
            value = "..." if self.candidate is None else f"{{{self.candidate!r}: ...}}"
            raise ValueError(
                f"the detector was saved with a {keyword}, which is code and so is not in the "
                f"file. Supply it again: torchcad.load(path, {keyword}={value})."
            )
        return self._supplied.get(key)

    def _module(self, position: int) -> nn.Module:
        if position not in self._modules:
            keyword = self._saved[position]["keyword"]
            module = self._take(keyword)
            self._saved[position] = with_names_of(module, self._saved[position])
            check_matches(module, self._saved[position], keyword)
            # features=net.encoder beside module=net: each has its own saved weights.
            taken = (self._modules[other] for other in self._callers_own)
            is_own = not any(module is x or shares_weights(module, x) for x in taken)
            self._modules[position] = module if is_own else trainable_copy(module, None)
            if is_own:
                self._callers_own.add(position)
        return self._modules[position]

    @contextmanager
    def weights_loaded(self) -> Iterator[None]:
        """Load the weights, and take the caller's modules back to their own if the block fails."""
        if unused := sorted(self._supplied.keys() - self._used - self._accepted):
            raise ValueError(
                f"the detector was saved without {' or '.join(unused)}, so it would be ignored. "
                "Leave it out, or recalibrate with it."
            )
        with ExitStack() as undo:
            for position, module in self._modules.items():
                if position in self._callers_own:
                    undo.callback(load_weights, module, describe_module(module))
                load_weights(module, self._saved[position])
                set_attributes(module, self(self._saved[position].get("attributes")) or {}, undo)
            yield
            undo.pop_all()
