"""What one pass over a test batch found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Concatenate, Generic, Protocol, TypeVar, cast, overload

from torch import Tensor

from .._base.containers import as_tensor, to_numpy
from .._base.types import Array, ArrayInput, OtherInput, Owner, P, Record, TensorInput

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

Values = TypeVar("Values", covariant=True)
_PER_SAMPLE = ("scores", "p_values", "selected", "e_values", "weights")
_PER_CALIBRATION_POINT = ("calibration_scores", "calibration_weights")


@dataclass(frozen=True, eq=False, kw_only=True)
class ConformalResult(Generic[Values]):
    """Values for each test sample come in the container that the samples came in.

    Attributes:
        scores: Higher is more anomalous. With subjects, each row has its subject's.
        p_values: None with ``DerandomizedSplits``.
        selected: The discoveries, as a boolean mask.
        alpha: The target false discovery rate.
        calibration_scores: Sorted ascending.
        e_values: With ``DerandomizedSplits`` only.
        weights: The test samples' weights, with a weight estimator only.
        calibration_weights: In the order of ``calibration_scores``.
        effective_sample_size: How many equally weighted calibration points those are worth.
    """

    scores: Values
    p_values: Values | None = None
    selected: Values
    alpha: float
    calibration_scores: Tensor | Array
    e_values: Values | None = None
    weights: Values | None = None
    calibration_weights: Tensor | Array | None = None
    effective_sample_size: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class BestOfResult(ConformalResult[Values]):
    """A selection among several scores.

    ``scores`` and ``calibration_scores`` are those of the candidate ``chosen``. Each row's p-value
    comes from the candidate that this row chose, so that it stays valid. Most rows choose alike.

    Attributes:
        counts: How many rows each candidate would select on its own, by name.
        chosen: The first name with the highest count. If nothing is selected, the one among those
            under which the batch has the clearest surplus of high scores.
        set_aside: With ``max_share``, the candidates under which the batch has moved. Their counts
            are 0.
    """

    counts: dict[str, int]
    chosen: str
    set_aside: tuple[str, ...] = ()

    def __repr__(self) -> str:
        selected = as_tensor(self.selected, "selected")
        aside = f", set_aside={self.set_aside}" if self.set_aside else ""
        return (
            f"BestOfResult({int(selected.sum()):,} of {len(selected):,} selected at "
            f"alpha={self.alpha:g}, chosen={self.chosen!r}, counts={self.counts}{aside})"
        )


def _changed(
    result: ConformalResult[Tensor], names: tuple[str, ...], convert: Callable[[Tensor], object]
) -> Record:
    values = {name: getattr(result, name) for name in names}
    return {name: convert(value) for name, value in values.items() if value is not None}


def presented(
    result: ConformalResult[Tensor],
    by_row: Callable[[Tensor], Tensor],
    present: Callable[[Tensor], object],
) -> ConformalResult[object]:
    own = _changed(result, _PER_SAMPLE, lambda values: present(by_row(values)))
    convert = present if isinstance(own["scores"], Tensor) else to_numpy
    # Copies, so that writing to a result cannot reach the calibration.
    shared = _changed(result, _PER_CALIBRATION_POINT, lambda values: convert(values.clone()))
    return replace(result, **own, **shared)


class Detects(Protocol[P]):
    """:class:`Rowwise`, for a method that gives a ``ConformalResult``."""

    @overload
    def __call__(self, x: TensorInput, *a: P.args, **k: P.kwargs) -> ConformalResult[Tensor]: ...
    @overload
    def __call__(self, x: ArrayInput, *a: P.args, **k: P.kwargs) -> ConformalResult[Array]: ...
    @overload
    def __call__(
        self, x: pd.DataFrame | pd.Series, *a: P.args, **k: P.kwargs
    ) -> ConformalResult[pd.Series]: ...
    @overload
    def __call__(
        self, x: pl.DataFrame | pl.Series, *a: P.args, **k: P.kwargs
    ) -> ConformalResult[pl.Series]: ...
    @overload
    def __call__(self, x: OtherInput, *a: P.args, **k: P.kwargs) -> ConformalResult[Any]: ...


def detects(method: Callable[Concatenate[Owner, object, P], object]) -> Detects[P]:
    return cast("Detects[P]", method)


class Chooses(Protocol[P]):
    """:class:`Rowwise`, for a method that gives a ``BestOfResult``."""

    @overload
    def __call__(self, x: TensorInput, *a: P.args, **k: P.kwargs) -> BestOfResult[Tensor]: ...
    @overload
    def __call__(self, x: ArrayInput, *a: P.args, **k: P.kwargs) -> BestOfResult[Array]: ...
    @overload
    def __call__(self, x: object, *a: P.args, **k: P.kwargs) -> BestOfResult[Any]: ...


def chooses(method: Callable[Concatenate[Owner, object, P], object]) -> Chooses[P]:
    return cast("Chooses[P]", method)
