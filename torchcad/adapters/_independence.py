"""What a few calibration rows show of a model: above all, that it scores each on its own.

Rounding varies with a batch's size, but not with its other rows. So the strict test swaps a
sample's companions and keeps the size, and only loose tests change the size or the positions.
"""

from contextlib import suppress
from typing import Literal, cast

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.generators import Source, generator_states, moved_since
from .._base.numerics import to_float64
from .._base.types import Array
from .._base.warnings import warn
from .._data import batches
from .._data.batches import Batch, BatchFunction
from .._data.samples import Rows
from .._kernels.ties import magnitudes
from .._run.batching import is_out_of_memory
from .._run.scoring import Scorer

PROBE_ROWS = 32
_REPEATS = 8  # tell a scorer's own noise from dependence
_SLACK_FOR_SIZE, _SLACK_FOR_POSITION = 0.05, 1e-3
_DEPENDS = (
    "the detector's score for a sample depends on the rest of the batch, so calibration and test "
    "scores are not comparable and p-values would be invalid."
)


class Probe:
    """An observer that keeps rows from the first and the last batches, to try a scorer on."""

    def __init__(self) -> None:
        self._pieces: list[tuple[Batch, Tensor]] = []  # rows, and their scores
        self._n_leading = self._largest_batch = 0
        self._uncut: Batch = None  # the first batch, if it cannot be cut into rows

    def observe(self, batch: Batch, scores: Tensor) -> None:
        if (length := batches.batch_length(batch)) is None:
            self._uncut = batch if self._uncut is None else self._uncut
            return
        self._largest_batch = max(self._largest_batch, length)
        kept = slice(None, None, max(length // PROBE_ROWS, 1))
        if _count_rows(self._pieces[: self._n_leading]) < PROBE_ROWS // 2:
            self._n_leading += 1
        rows = batches.map_columns(batches.own_copy, batches.take_rows(batch, kept))
        self._pieces.append((rows, scores[kept].clone()))
        while _count_rows(self._pieces[self._n_leading + 1 :]) >= PROBE_ROWS // 2:
            del self._pieces[self._n_leading]

    @property
    def example(self) -> Batch:
        """A small batch that the model has scored; None if there was none."""
        return self._pieces[0][0] if self._pieces else self._uncut

    def sources(self, scorer: Scorer) -> tuple[Source, ...]:
        """The global generators that scoring draws from."""
        if self.example is None:
            return ()
        before = generator_states(scorer.device)
        scores = scorer.score_batch(self.example)
        moved = moved_since(before, generator_states(scorer.device))
        # Another thread's draws look like the model's own, but change no score.
        if moved == ("host",) and scores.equal(scorer.score_batch(self.example)):
            return ()
        return moved

    def rounding(self, score: BatchFunction, column: int | None, row_length: float) -> float:
        """The most that a score changes with the size of its batch, over its magnitude."""
        if not self._pieces:
            return 0.0
        batch, scores = self._joined()
        expected = to_float64(scores if column is None else scores[:, column])
        scale, largest = magnitudes(expected, expected) + row_length, torch.zeros_like(expected)
        for rows in (slice(None), *(slice(row, row + 1) for row in range(len(scores)))):
            with suppress(RuntimeError, ValueError, IndexError):  # it may refuse that size
                found = to_float64(score(batches.take_rows(batch, rows))).to(expected.device)
                changes = (found - expected[rows]).abs() / scale[rows]
                largest[rows] = largest[rows].maximum(changes.nan_to_num(0, posinf=0))
        *others, worst = sorted(largest.tolist())
        # One row alone may sit on a discontinuity, or hold a huge value.
        return float(max(others, default=0) if worst > _SLACK_FOR_SIZE else worst)

    def _joined(self) -> tuple[Batch, Tensor]:
        """At most ``PROBE_ROWS`` of the rows as one batch, and their scores."""
        batch, scores = self._pieces[0]
        for rows, more in self._pieces[1:]:
            with suppress(RuntimeError, ValueError):  # batches padded to different sizes
                batch, scores = batches.concatenate([batch, rows]), torch.cat([scores, more])
        kept = _spread(len(scores))
        return batches.take_rows(batch, kept), cast(Tensor, batches.take_rows(scores, kept))

    def check(self, score: BatchFunction) -> None:
        """Raise if scores change with their batch. Out of memory, retry with fewer rows."""
        if not self._pieces:
            return
        batch, scores = self._joined()
        length = len(scores)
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


def _count_rows(pieces: list[tuple[Batch, Tensor]]) -> int:
    return sum(len(scores) for _, scores in pieces)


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
    """Warn if the way in which a loader joins samples, such as by padding, changes their scores.

    Each sample is scored among copies of itself, and all are scored together. The two sets of
    scores are compared sorted, since a collate function may reorder its samples.
    """

    def scores_of(index: Array) -> Tensor:
        batch = rows.take(torch.from_numpy(index))
        return score(rows.schema.conform(batch))

    index = _spread(len(rows))[::2]
    # The collate function or the model may refuse these batches.
    with suppress(RuntimeError, ValueError), np.errstate(all="ignore"):
        first = scores_of(index)
        together, again = (np.sort(_as_floats(x)) for x in (first, scores_of(index)))
        is_random = not np.array_equal(together, again)
        if len(index) < 4 or is_random:
            return
        alone = np.sort([_as_floats(scores_of(np.full_like(index, row)))[0] for row in index])
        if _n_changed(together[None], alone[None], _tolerance(together, first.dtype, 0)) >= 2:
            warn(
                "The loader's collate_fn makes a sample's score depend on the rest of its batch, "
                "so p-values may be invalid. Mask the padding in the score, or prepare each sample "
                "by itself in the dataset."
            )


def _n_changed(before: Array, after: Array, tolerance: Array) -> int:
    """How many samples' scores lie apart in every repeat. One alone may sit on a discontinuity."""
    gap = np.maximum(after.min(0) - before.max(0), before.min(0) - after.max(0))
    return int(((gap > tolerance) | (np.isnan(after).all(0) & np.isfinite(before).all(0))).sum())
