"""A ranking of one table that nobody has verified."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._base.checks import check_integer
from .._base.numerics import CPU, widest_float
from .._base.seeds import SeedSequence
from .._base.types import Array
from .._data.masks import sole_input
from .._data.reading import read_samples
from .._data.schema import Schema
from .._engine import Inputs
from .._run.scoring import FunctionScorer, score_all
from ..adapters._distances import by_source, column_scales
from ..adapters._encoding import Encoding
from ._lists import as_frame, as_text, listed_rows

if TYPE_CHECKING:
    import pandas as pd

# So few rows seldom include an anomaly, so anomalies cannot hide each other. The mean over the
# draws steadies the distance.
_ROWS_A_DRAW, _DRAWS = 16, 32
_BLOCK_ELEMENTS = 2**21


@dataclass(frozen=True, eq=False, repr=False)
class Screening:
    """The most unusual rows of a table, first to last. Print it, or call :meth:`to_frame`.

    Attributes:
        rows: Positions in the table, or the labels of its pandas index if those are unique.
        scores: Their distances from the other rows. They are no p-values.
        reasons: For each, the name or position of the column that adds most to its distance.
    """

    rows: Any
    scores: Tensor | Array
    reasons: list[Hashable]

    def __len__(self) -> int:
        return len(self.scores)

    def to_frame(self) -> pd.DataFrame:
        """A pandas table with the columns ``score`` and ``reason``, and ``rows`` as its index."""
        return as_frame(self.rows, {"score": self.scores, "reason": self.reasons})

    def __repr__(self) -> str:
        columns = {"score": (self.scores, ".4g"), "reason": (self.reasons, "")}
        heading = f"The {len(self):,} most unusual rows. Any or all of them may be normal."
        return as_text(heading, self.rows, columns)


def screen(table: object, k: int = 50, *, seed: int | None = None) -> Screening:
    """The ``k`` most unusual rows of one table, where no rows are known to be normal.

    A row's score is its distance to the nearest of 16 random other rows, standardised and averaged
    over 32 draws (Sugiyama & Borgwardt 2013). It guarantees nothing, and every table has a top
    ``k``. Inspect them, drop what is wrong, and fit a :class:`BestOf` on the rest.

    Args:
        table: Any table, with text, gaps and dates, or an array or tensor of shape ``(n, d)``.
        k: How many rows. Fewer come back if the table has fewer.
        seed: Makes the draws reproducible.

    Example:
        >>> x = torch.randn(500, 3, generator=torch.Generator().manual_seed(0))
        >>> x[7, 2] = 40
        >>> found = screen(x, k=1, seed=0)
        >>> found.rows, found.reasons
        (tensor([7]), [2])
    """
    k, generator = check_integer(k, "k", 0), SeedSequence(seed).generator("screen")
    samples = read_samples(table, Schema(untouched=("cells",)), in_order=True)
    cells = score_all(FunctionScorer(sole_input, CPU), samples)
    if cells.dim() > 2 or len(cells) < 2 or not cells.numel():
        raise ValueError(
            f"table must have two or more rows of columns, got shape {tuple(cells.shape)}"
        )
    cells = cells.reshape(len(cells), -1).to(widest_float(cells.device))
    is_infinite = cells.isinf()
    rows, encoding = _standardized(cells.masked_fill(is_infinite, torch.nan), samples.schema)
    drawn = _draws(len(rows), generator).to(rows.device)

    size = max(_BLOCK_ELEMENTS // max(drawn.numel(), _DRAWS * rows.shape[1]), 1)
    blocks = torch.arange(len(rows), device=rows.device).split(size)
    scores = rows.new_empty(len(rows))  # many small results would fragment the heap
    for own in blocks:
        scores[own] = _nearest(rows, own, drawn)[0].mean(1)
    scores = scores.masked_fill(is_infinite.any(1), torch.inf)
    top = scores.argsort(descending=True, stable=True)[:k]

    parts = torch.cat([_parts(rows, own, drawn) for own in top.split(size)])
    worst = by_source(parts, encoding).masked_fill(is_infinite[top], torch.inf).argmax(1).tolist()
    names = samples.schema.columns or range(cells.shape[1])
    listed, (own_scores,) = listed_rows(Inputs(samples), top, [scores[top]], scores)
    return Screening(listed, own_scores, [names[position] for position in worst])


def _standardized(cells: Tensor, schema: Schema) -> tuple[Tensor, Encoding]:
    encoding = Encoding.of(cells, schema.labels)
    rows = encoding(cells)
    rows /= rows.abs().amax(0).clamp(min=1)  # so that the square of a huge value stays finite
    mean, scale = column_scales(rows, encoding.n_indicators)
    return rows.sub_(mean).div_(scale), encoding


def _draws(n: int, generator: torch.Generator | None) -> Tensor:
    """Shape ``(draws, rows of a draw)``. No draw holds a row twice."""
    orders = (torch.randperm(n, generator=generator, device=CPU) for _ in range(_DRAWS))
    return torch.stack([order[:_ROWS_A_DRAW].clone() for order in orders])


def _nearest(rows: Tensor, own: Tensor, drawn: Tensor) -> tuple[Tensor, Tensor]:
    """For the rows at ``own``: the distance to each draw's nearest other row, and its place."""
    distances = torch.cdist(rows[own], rows[drawn.flatten()]).unflatten(1, drawn.shape)
    nearest = distances.masked_fill_(own[:, None, None] == drawn, torch.inf).min(2)
    return nearest.values, nearest.indices


def _parts(rows: Tensor, own: Tensor, drawn: Tensor) -> Tensor:
    """Each column's part of the squared distances."""
    nearest = drawn.T.gather(0, _nearest(rows, own, drawn)[1])
    return (rows[nearest] - rows[own].unsqueeze(1)).square().mean(1)
