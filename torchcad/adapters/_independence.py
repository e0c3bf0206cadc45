"""A behavioural check that a sample's score does not depend on the rest of its batch.

Rounding varies with a batch's size, but not with its other rows. So the strict test swaps a
sample's companions and keeps the size, and only a loose test changes the size.
"""

import copy
from contextlib import suppress

import torch
from torch import Tensor

from .._data import batches
from .._run.batching import is_out_of_memory

PROBE_ROWS = 32
_REPEATS = 8  # tell a scorer's own noise from dependence
_DEPENDS = (
    "the detector's score for a sample depends on the rest of the batch, so calibration and test "
    "scores are not comparable and p-values would be invalid."
)


class Probe:
    """Keeps rows from the first and the last batches, and later checks a scorer on them."""

    def __init__(self) -> None:
        self._pieces: list[tuple[batches.Batch, int]] = []
        self._n_leading = 0
        self._largest_batch = 0

    def offer(self, batch: batches.Batch) -> None:
        length = batches.batch_length(batch)
        if length is None:
            return
        self._largest_batch = max(self._largest_batch, length)
        rows = batches.map_columns(_copy, batches.take_rows(batch, _spread(length)))
        if sum(size for _, size in self._pieces[: self._n_leading]) < PROBE_ROWS // 2:
            self._n_leading += 1
        self._pieces.append((rows, len(_spread(length))))
        while sum(size for _, size in self._pieces[self._n_leading + 1 :]) >= PROBE_ROWS // 2:
            del self._pieces[self._n_leading]

    def check(self, score: batches.BatchFunction) -> None:
        """Raise if scores change with their batch. Out of memory, retry with fewer rows."""
        batch, length = self._pieces[0] if self._pieces else (None, 0)
        for rows, size in self._pieces[1:]:
            with suppress(RuntimeError, ValueError):  # batches padded to different sizes
                batch, length = batches.concatenate([batch, rows]), length + size
        batch, length = batches.take_rows(batch, _spread(length)), min(length, PROBE_ROWS)
        while length >= 4:
            try:
                depends = _depends_on_batch(score, batches.take_rows(batch, slice(length)), length)
            except Exception as error:
                if is_out_of_memory(error) or length > self._largest_batch:
                    length //= 2
                    continue
                # Regrouping may break a structured batch, such as one sorted by length.
                if not isinstance(batch, Tensor):
                    return
                raise ValueError(f"{_DEPENDS} It fails on a part of rows it has scored.") from error
            if depends:
                raise ValueError(
                    f"{_DEPENDS} Look for a maximum, mean or normalisation over the batch."
                )
            return


def _spread(length: int) -> list[int]:
    size = min(length, PROBE_ROWS)
    return [position * length // size for position in range(size)]


def _copy(column: batches.Column) -> batches.Column:
    return column.detach().clone() if isinstance(column, Tensor) else copy.copy(column)


def _depends_on_batch(score: batches.BatchFunction, batch: batches.Batch, length: int) -> bool:
    def run(rows: list[int], repeats: int) -> Tensor:
        return torch.stack(
            [score(batches.take_rows(batch, rows)).cpu().double() for _ in range(repeats)]
        )

    everyone = list(range(length))
    first = score(batch)
    scores = first.cpu().double()
    rounding = 8 * torch.finfo(first.dtype if first.is_floating_point() else torch.float64).eps
    typical = scores.abs().sort().values[length // 2]
    spread = scores.sort().values.diff().nan_to_num(posinf=0)[length // 4 : -(length // 4)].sum()
    strict = max(rounding, 1e-9) * (scores.abs() + typical) + 1e-4 * spread
    loose = strict + 0.05 * (scores.abs() + typical + spread)

    ranked = scores.argsort().tolist()
    trials = [(everyone[: length // 2], everyone[: length // 2], loose)]
    for kept in (ranked[: length // 2], ranked[length // 2 :]):
        rows = [row if row in kept else kept[row % len(kept)] for row in everyone]
        trials.append((rows, kept, strict))
    for rows, kept, tolerance in trials:
        if _n_changed(scores[None, kept], run(rows, 1)[:, kept], tolerance[kept]) < 2:
            continue
        before, after = run(everyone, _REPEATS)[:, kept], run(rows, _REPEATS)[:, kept]
        noise = 2 * (before.std(0) + after.std(0)).nan_to_num()
        if _n_changed(before, after, tolerance[kept] + noise) >= 2:
            return True
    return False


def _n_changed(before: Tensor, after: Tensor, tolerance: Tensor) -> int:
    """How many samples' scores lie apart in every repeat. One alone may sit on a discontinuity."""
    gap = torch.maximum(after.amin(0) - before.amax(0), before.amin(0) - after.amax(0))
    return int(((gap > tolerance) | (after.isnan().all(0) & before.isfinite().all(0))).sum())
