"""A list of rows for a person, as a review and a screening give one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._base.containers import to_numpy
from .._base.numerics import to_device
from .._base.types import Array
from .._engine import Inputs
from .._engine.rows import calibration_rows

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 10


def listed_rows(
    inputs: Inputs, top: Tensor, values: Sequence[Tensor], all_scores: Tensor
) -> tuple[Any, Sequence[Tensor | Array]]:
    """The caller's names for the units at ``top``, and ``values`` where the caller's results go."""
    names = calibration_rows(inputs, top.cpu(), False).as_given("the listed rows")
    shown = inputs.samples.present(inputs.by_row(all_scores))
    if not isinstance(shown, Tensor):
        return names, [to_numpy(x) for x in values]
    names = names.to(shown.device) if isinstance(names, Tensor) else names
    return names, [to_device(x, shown.device) for x in values]


def as_frame(rows: Any, columns: Mapping[str, Any]) -> pd.DataFrame:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    if not isinstance(rows, pd.Index):
        rows = pd.Index(_on_host(rows), name="row", tupleize_cols=False)
    return pd.DataFrame({name: _on_host(values) for name, values in columns.items()}, rows)


def as_text(heading: str, rows: Any, columns: Mapping[str, tuple[Any, str]]) -> str:
    """The first rows, aligned. Each column comes with its format."""
    table = [["row", *map(str, _first(rows))]]
    table += [
        [name, *(format(x, form) for x in _first(own))] for name, (own, form) in columns.items()
    ]
    widths = [max(map(len, column)) for column in table]
    lines = [heading, *("  ".join(map(str.rjust, x, widths)) for x in zip(*table, strict=True))]
    if len(rows) > _ROWS_SHOWN:
        lines.append(f"... and {len(rows) - _ROWS_SHOWN:,} more")
    return "\n".join(lines)


def _first(values: Any) -> Any:
    return values[:_ROWS_SHOWN] if isinstance(values, list) else values[:_ROWS_SHOWN].tolist()


def _on_host(values: Any) -> Any:
    return to_numpy(values) if isinstance(values, Tensor) else values
