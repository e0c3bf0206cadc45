"""A behavioural check that a sample's score does not depend on the rest of its batch.

Rounding varies with a batch's size, but not with its other rows. So the strict test swaps a
sample's companions and keeps the size, and only loose tests change the size or the positions.
"""

from contextlib import suppress
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.types import Array
from .._base.warnings import warn
from .._data import batches
from .._data.batches import Batch, BatchFunction
from .._data.samples import Rows
from .._run.batching import is_out_of_memory

PROBE_ROWS = 32
_REPEATS = 8  # tell a scorer's own noise from dependence
_SLACK_FOR_SIZE, _SLACK_FOR_POSITION = 0.05, 1e-3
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
        rows = batches.take_rows(batch, _spread(length))
        if sum(size for _, size in self._pieces[: self._n_leading]) < PROBE_ROWS // 2:
            self._n_leading += 1
        self._pieces.append((rows, min(length, PROBE_ROWS)))
        while sum(size for _, size in self._pieces[self._n_leading + 1 :]) >= PROBE_ROWS // 2:
            del self._pieces[self._n_leading]

    def repeats(self, score: BatchFunction) -> bool:
        """Whether the same rows get the same scores again."""
        rows = self._pieces[0][0] if self._pieces else None
        return rows is not None and score(rows).equal(score(rows))

    def check(self, score: batches.BatchFunction) -> None:
        """Raise if scores change with their batch. Out of memory, retry with fewer rows."""
        batch, length = self._pieces[0] if self._pieces else (None, 0)
        for rows, size in self._pieces[1:]:
            with suppress(RuntimeError, ValueError):  # batches padded to different sizes
                batch, length = batches.concatenate([batch, rows]), length + size
        if length > PROBE_ROWS:
            batch, length = batches.take_rows(batch, _spread(length)), PROBE_ROWS
        while length >= 4:
            try:
                with np.errstate(all="ignore"):  # infinite scores are ordinary values
                    cause = _dependence(score, batches.take_rows(batch, slice(length)), length)
            except Exception as error:
                if is_out_of_memory(error) or length > self._largest_batch:
                    length //= 2
                    continue
                # Regrouping may break a structured batch, such as one sorted by length.
                if not isinstance(batch, Tensor):
                    return
                raise ValueError(f"{_DEPENDS} It fails on a part of rows it has scored.") from error
            if cause == "position":
                warn(
                    "The detector's score for a sample depends on its position in the batch, so "
                    "p-values may be invalid, most of all for single samples. Look for noise "
                    "that is drawn from a fixed seed in each call, as BernoulliRBM's is."
                )
            if cause == "batch":
                raise ValueError(
                    f"{_DEPENDS} Look for a maximum, mean or normalisation over the batch."
                )
            return


def _spread(length: int) -> Array:
    size = min(length, PROBE_ROWS)
    return np.arange(size) * length // size


def _dependence(
    score: BatchFunction, batch: Batch, length: int
) -> Literal["batch", "position"] | None:
    """What a sample's score depends on, besides the sample."""

    def run(rows: Array) -> Array:
        return _as_floats(score(batches.take_rows(batch, rows)))

    first = score(batch)
    scores, everyone, half = _as_floats(first), np.arange(length), length // 2
    ranked = scores.argsort(kind="stable")
    # Each trial is a batch, the places in it that are compared, and the slack in their scores.
    trials: list[tuple[Literal["batch", "position"], Array, Array, float]] = []
    for kept in (ranked[:half], ranked[half:]):
        rows = kept[everyone % len(kept)]
        rows[kept] = kept
        trials.append(("batch", rows, kept, 0))
    trials.append(("batch", everyone[:half], everyone[:half], _SLACK_FOR_SIZE))
    trials.append(("position", everyone[::-1].copy(), everyone, _SLACK_FOR_POSITION))
    for cause, rows, places, slack in trials:
        kept, found = rows[places], run(rows)[places]
        if (found == scores[kept]).all():
            continue
        tolerance = _tolerance(scores, first.dtype, slack)[kept]
        if _n_changed(scores[None, kept], found[None], tolerance) < 2:
            continue
        before = np.stack([run(everyone)[kept] for _ in range(_REPEATS)])
        after = np.stack([run(rows)[places] for _ in range(_REPEATS)])
        noise = 2 * np.nan_to_num(before.std(0, ddof=1) + after.std(0, ddof=1))
        if _n_changed(before, after, tolerance + noise) >= 2:
            return cause
    return None


def _tolerance(scores: Array, dtype: torch.dtype, slack: float) -> Array:
    rounding = 8 * torch.finfo(dtype if dtype.is_floating_point else torch.float64).eps
    size = abs(scores) + np.sort(abs(scores))[len(scores) // 2]
    gaps = np.diff(np.sort(scores))[len(scores) // 4 : -(len(scores) // 4)]
    spread = gaps[np.isfinite(gaps)].sum()
    return cast(Array, (max(rounding, 1e-9) + slack) * size + (1e-4 + slack) * spread)


def _as_floats(scores: Tensor) -> Array:
    return to_numpy(scores).astype(np.float64)


def check_collation(score: BatchFunction, rows: Rows) -> None:
    """Warn if the way in which a loader joins samples, such as by padding, changes their scores."""

    def score_rows(index: Batch) -> Tensor:
        return score(rows.schema.conform(rows.take(cast(Tensor, index)), has_fixed_shape=False))

    index = torch.tensor(_spread(len(rows)))
    with (
        suppress(RuntimeError, ValueError),
        np.errstate(all="ignore"),
    ):  # it may refuse these batches
        if len(index) < 4 or _dependence(score_rows, index, len(index)) != "batch":
            return
        warn(
            "The loader's collate_fn makes a sample's score depend on the rest of its batch, so "
            "p-values may be invalid. Mask the padding in the score, or prepare each sample by "
            "itself in the dataset."
        )


def _n_changed(before: Array, after: Array, tolerance: Array) -> int:
    """How many samples' scores lie apart in every repeat. One alone may sit on a discontinuity."""
    gap = np.maximum(after.min(0) - before.max(0), before.min(0) - after.max(0))
    return int(((gap > tolerance) | (np.isnan(after).all(0) & np.isfinite(before).all(0))).sum())
