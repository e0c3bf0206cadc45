"""scikit-learn's parameter protocol for dataclasses, without importing scikit-learn."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

_Self = TypeVar("_Self", bound="Settings")


@dataclass(eq=False)
class Settings:
    """Lets ``clone`` and nested ``set_params`` reach a part's arguments, and checks new values."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = {field.name: getattr(self, field.name) for field in fields(self)}
        for name, value in list(params.items()):
            if deep and hasattr(value, "get_params"):
                params |= {f"{name}__{key}": part for key, part in value.get_params().items()}
        return params

    def set_params(self: _Self, **params: Any) -> _Self:
        if unknown := sorted(set(params) - set(self.get_params())):
            raise ValueError(f"{type(self).__name__} has no parameters {unknown}")
        own = {name: value for name, value in params.items() if "__" not in name}
        self.__dict__ = vars(replace(self, **own))
        for name, value in params.items():
            if name not in own:
                owner, key = name.split("__", 1)
                getattr(self, owner).set_params(**{key: value})
        return self


def plain(value: Any) -> Any:
    """A numpy or tensor scalar as the Python number that JSON and safe loading accept."""
    return value.item() if getattr(value, "ndim", None) == 0 else value
