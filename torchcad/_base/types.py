"""String options, and the types of what callers pass and get back."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Sequence
from typing import (
    TYPE_CHECKING,
    Any,
    Concatenate,
    Literal,
    ParamSpec,
    Protocol,
    TypeAlias,
    TypeVar,
    cast,
    overload,
)

import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Aggregation = Literal["median", "mean", "min", "max", "paired"]
Alarm = Literal["ville", "restarted_ville", "cusum", "shiryaev_roberts"]
BandMethod = Literal["mc", "simes", "asymptotic", "dkwm"]
EnvelopeMethod = Literal["arcsine", "mc_thc", "mc_hc", "mc_bj", "mc_ks", "ks"]
Kernel = Literal[
    "gaussian",
    "exponential",
    "box",
    "triangular",
    "epanechnikov",
    "biweight",
    "triweight",
    "tricube",
    "cosine",
]
Method = Literal["bh", "by", "storey"]
Mode = Literal["plus", "single_model"]
Polarity = Literal["higher_is_anomalous", "higher_is_normal", "auto"]
Pruning = Literal["homogeneous", "heterogeneous", "deterministic"]
TieBreak = Literal["classical", "randomized"]

Array: TypeAlias = NDArray[Any]
Numbers: TypeAlias = Tensor | ArrayLike
Groups: TypeAlias = Tensor | ArrayLike | Sequence[Hashable]
Device: TypeAlias = torch.device | str | int | None
FilePath: TypeAlias = str | os.PathLike[str]
Record: TypeAlias = dict[str, Any]  # as files, JSON and scikit-learn's parameters give it
TensorInput: TypeAlias = Tensor | Dataset[object] | DataLoader[object]
ArrayInput: TypeAlias = Array | Sequence[object]

P = ParamSpec("P")
Owner = TypeVar("Owner")


class _HasColumns(Protocol):
    @property
    def columns(self) -> object: ...


class _Sparse(Protocol):
    @property
    def nnz(self) -> int: ...


OtherInput: TypeAlias = _HasColumns | _Sparse  # windows of a table, pyarrow, scipy


class Rowwise(Protocol[P]):
    """A method whose result comes in the kind of container that its input came in."""

    @overload
    def __call__(self, x: TensorInput, *args: P.args, **kwargs: P.kwargs) -> Tensor: ...
    @overload
    def __call__(self, x: ArrayInput, *args: P.args, **kwargs: P.kwargs) -> Array: ...
    @overload
    def __call__(self, x: float, *args: P.args, **kwargs: P.kwargs) -> float: ...
    @overload
    def __call__(
        self, x: pd.DataFrame | pd.Series, *args: P.args, **kwargs: P.kwargs
    ) -> pd.Series: ...
    @overload
    def __call__(
        self, x: pl.DataFrame | pl.Series, *args: P.args, **kwargs: P.kwargs
    ) -> pl.Series: ...
    @overload
    def __call__(self, x: OtherInput, *args: P.args, **kwargs: P.kwargs) -> Any: ...


def rowwise(method: Callable[Concatenate[Owner, object, P], object]) -> Rowwise[P]:
    """Give ``method`` the overloads of :class:`Rowwise`. It changes nothing at run time."""
    return cast("Rowwise[P]", method)
