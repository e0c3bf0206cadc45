"""scikit-learn's parameter protocol, without importing scikit-learn."""

import copy
import inspect
from typing import TypeVar, cast

import numpy as np
from torch import Tensor
from typing_extensions import Self

from .types import Record

Part = TypeVar("Part")


class Settings:
    """Lets ``clone`` and nested ``set_params`` reach a part's arguments, and checks new values."""

    def get_params(self, deep: bool = True) -> Record:
        names = inspect.signature(type(self)).parameters
        params = {name: getattr(self, name) for name in names if hasattr(self, name)}
        for name, value in list(params.items()):
            if deep and hasattr(value, "get_params"):
                params |= {f"{name}__{key}": part for key, part in value.get_params().items()}
        return params

    def set_params(self, **params: object) -> Self:
        if unknown := sorted(set(params) - set(self.get_params())):
            raise ValueError(f"{type(self).__name__} has no parameters {unknown}")
        own = {name: value for name, value in params.items() if "__" not in name}
        self.__dict__ = vars(type(self)(**self.get_params(deep=False) | own))
        for name, value in params.items():
            if name not in own:
                owner, key = name.split("__", 1)
                getattr(self, owner).set_params(**{key: value})
        return self


def snapshot(part: Part) -> Part:
    """A copy of settings that later assignments do not reach. Models and functions are shared."""
    if not isinstance(part, Settings):
        return part
    twin = copy.copy(part)
    vars(twin).update({name: snapshot(value) for name, value in vars(part).items()})
    return twin


def plain(value: object) -> object:
    """A numpy or tensor scalar as the Python number that JSON and safe loading accept."""
    is_scalar = isinstance(value, Tensor | np.generic | np.ndarray) and value.ndim == 0
    return cast(Tensor, value).item() if is_scalar else value
