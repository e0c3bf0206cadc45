"""Rows that occur twice, in training and calibration or within either."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._base.checksum import row_hashes
from .._base.generators import BorrowedGenerators
from .._base.numerics import CPU, to_device
from .._base.seeds import seeded
from .._base.warnings import warn
from .._data.batches import Batch, find_input
from .._data.samples import Rows, Samples
from .._data.schema import Schema
from .._kernels.blocks import positions, run_starts
from .._kernels.ranks import sorted_values
from .overlap import window_overlap

# These bound the cost of looking at the rows: in memory, and from a dataset.
_MOST_ROWS, _MOST_ELEMENTS, _MOST_READ = 2**14, 2**22, 2**10
_LEAST_READ = 100  # fewer rows could not show even a table that was appended to itself
_MOST_COLUMNS = 64
# Fewer repeats move the p-values too little to be worth a warning.
_REPEATED_SHARE, _LEAST_REPEATS = 0.05, 5
_FEWEST_APPENDED_AGAIN = 10  # fewer equal scores may be ties by chance


class RowSketch:
    """A hash of each of a bounded number of rows, and a few of the rows themselves."""

    def __init__(self, has_true_numbers: bool = True) -> None:
        self._has_true_numbers = has_true_numbers
        self._hashes: list[Tensor] = []
        self._first: Tensor | None = None
        self._room = _MOST_ROWS

    def add(self, rows: Tensor | None) -> None:
        if rows is None or self._room <= 0 or rows.numel() == 0 or rows.is_complex():
            return
        flat = rows[: self._room].reshape(min(len(rows), self._room), -1).float()
        self._hashes.append(row_hashes(flat))
        self._room -= max(len(flat), flat.numel() * _MOST_ROWS // (8 * _MOST_ELEMENTS))
        few = flat[
            : max(_MOST_READ, 2**16 // flat.shape[1]), :: max(flat.shape[1] // _MOST_COLUMNS, 1)
        ]
        if self._first is None:
            self._first = few.clone()
        elif len(self._first) < _MOST_READ and few.shape[1] == self._first.shape[1]:
            self._first = torch.cat([self._first, few])

    @property
    def hashes(self) -> Tensor:
        return (
            torch.cat(self._hashes)
            if self._hashes
            else torch.zeros(0, dtype=torch.int64, device=CPU)
        )

    def repeats(self) -> tuple[int, int]:
        """How many different rows occur more than once, and how many there are in all."""
        hashes = self.hashes
        if hashes.is_cpu and np.diff(np.sort(hashes.numpy())).all():  # the usual case, quickly
            return 0, len(hashes)
        counts = hashes.unique(return_counts=True)[1]
        return int((counts > 1).sum()), len(counts)

    def share_among(self, others: Tensor) -> tuple[int, float, float]:
        """The number of rows, their share among ``others``, and the share that chance gives."""
        own = self.hashes
        found = int(torch.isin(own, others.to(own.device)).sum())
        return len(own), found / max(len(own), 1), share_of_repeats(others)

    def rules_out_chance(self) -> bool:
        """Whether the repeats are copies. Counts and rounded readings recur by chance."""
        if _repeat_equally_often(self.hashes.unique(return_counts=True)[1]):
            return True
        if self._first is None or not self._has_true_numbers:
            return False
        hashes, order = row_hashes(self._first).sort()
        is_first = run_starts(hashes) == positions(hashes)
        columns = self._first[order[is_first]].T.sort().values  # of the distinct rows
        if columns.shape[1] < 10:  # too few to judge
            return False
        n_repeated = int((is_first & ~is_first.roll(-1)).sum())
        return _are_too_varied_to_meet(columns) or _has_a_fine_column(columns, n_repeated)


def share_of_repeats(hashes: Tensor) -> float:
    """A new row repeats one of these rows about as often as they repeat each other."""
    counts = hashes.unique(return_counts=True)[1]
    return 1 - int((counts == 1).sum()) / max(len(hashes), 1)


def _repeat_equally_often(counts: Tensor) -> bool:
    """As the rows of a table that was appended to itself do: nine in ten, of at least 20."""
    if len(counts) < 20 or (typical := counts.median()) == 1:
        return False
    return bool((counts == typical).float().mean() >= 0.9)


def _equal_pairs(columns: Tensor) -> Tensor:
    return (positions(columns) - run_starts(columns)).sum(1)


def _are_too_varied_to_meet(columns: Tensor) -> bool:
    """Independent columns make two of n rows equal with a chance below n**-5.

    About n**-2 would do, but real columns depend on each other.
    """
    n = columns.shape[1]
    chances = (2 * _equal_pairs(columns) + n) / n**2
    return bool(chances.log().sum() <= -5 * math.log(n))


def _has_a_fine_column(columns: Tensor, n_repeated: int) -> bool:
    """On a grid that repeats ``n_repeated`` values by chance, about as many lie one step apart."""
    gaps = columns.diff().sort().values
    has_few_small_gaps = gaps[:, n_repeated // 2] > 6 * gaps[:, 0]
    is_distinct = _equal_pairs(columns) <= columns.shape[1] // 20
    # Half precision is a grid whose step grows with the value.
    is_half = (columns.half() == columns).all(1) | (columns.bfloat16() == columns).all(1)
    return bool((has_few_small_gaps & is_distinct & ~is_half).any())


def sketch_of(rows: Rows) -> tuple[RowSketch, Tensor]:
    """A sketch of a random part of ``rows``, and the positions of that part."""
    sketch, n = RowSketch(rows.has_true_numbers), len(rows)
    most = min(_MOST_READ if rows.runs_user_code else _MOST_ROWS, _MOST_ELEMENTS // rows.width)
    if rows.has_workers:  # a tenth of an epoch, so that the look adds little to the training
        most = min(most, max(n // 10, _LEAST_READ))
    index = (
        torch.arange(n, device=CPU)
        if n <= most
        else torch.randint(n, (most,), generator=seeded(0), device=CPU).unique()
    )
    sketch.add(rows.numbers(index) if len(index) else None)
    return sketch, index


def _is_notable(n_repeated: int, n_distinct: int, share_seen: float, sketch: RowSketch) -> bool:
    least = max(_LEAST_REPEATS, _REPEATED_SHARE * share_seen * n_distinct)
    return n_repeated >= least and sketch.rules_out_chance()


def _warn_of_duplicates(sketch: RowSketch, share_seen: float, *, will_split: bool) -> bool:
    """True if it did. ``share_seen`` is the share of all rows that ``sketch`` has seen."""
    n_repeated, n_distinct = sketch.repeats()
    if not _is_notable(n_repeated, n_distinct, share_seen, sketch):
        return False
    harm = (
        "calibration rows repeat training rows"
        if will_split
        else "the calibration is smaller than it looks"
    )
    warn(
        f"x has many duplicate rows: {n_repeated:,} of the {n_distinct:,} different rows that were "
        f"compared occur more than once. So {harm}, and p-values can be too small. Drop the "
        "duplicates, or keep copies together with subjects=."
    )
    return True


@contextmanager
def looking_at(rows: Rows) -> Iterator[None]:
    """An extra look must not move a dataset's random draws, nor fail on what it cannot join."""
    with (
        suppress(RuntimeError, TypeError, ValueError),
        BorrowedGenerators(0 if rows.runs_user_code else None, CPU, exclusive=False),
    ):
        yield


class TrainingData:
    """The checks on all that ``fit`` is given, and what ``calibrate`` later needs of it."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self._sketch, self._index = rows, RowSketch(), torch.arange(0, device=CPU)
        with looking_at(rows):
            self._sketch, self._index = sketch_of(rows)
        self._share = len(self._index) / max(len(rows), 1)

    def warn_of_leaks(self, *, will_shuffle: bool) -> None:
        overlap = 0
        with looking_at(self.rows):
            overlap = window_overlap(self.rows) if will_shuffle else 0
        if not overlap:
            _warn_of_duplicates(self._sketch, self._share, will_split=True)
            return
        warn(
            f"The rows of x are overlapping windows: each shares values with the next {overlap}. "
            "Shuffled, they put the same steps into training and calibration, and p-values will "
            f"be too small. Fit a ConformalDetector with Split(shuffle=False, gap={overlap}), and "
            "call its detect_events on new data."
        )

    def remembered_in(self, schema: Schema, training_rows: Tensor) -> Schema:
        hashes = self._sketch.hashes
        if len(hashes) == 0 or len(hashes) != len(self._index):
            return schema
        is_training = np.zeros(len(self.rows), dtype=bool)
        is_training[training_rows.numpy()] = True
        kept = torch.from_numpy(np.flatnonzero(is_training[self._index.numpy()]))
        return replace(
            schema,
            training_hashes=sorted_values(hashes[kept.to(hashes.device)]),
            training_share=self._share,
            training_part=len(kept) / len(hashes) or None,
        )


class CalibrationData:
    """An observer with the checks on all that ``calibrate`` is given."""

    def __init__(self, samples: Samples) -> None:
        self._samples, self._sketch, self._share = samples, RowSketch(), 1.0
        if isinstance(samples, Rows) and len(samples) and not samples.runs_user_code:
            with looking_at(samples):
                self._sketch, index = sketch_of(samples)
                self._share = len(index) / len(samples)

    def observe(self, batch: Batch, scores: Tensor) -> None:
        """A dataset is not read a second time for this."""
        if self._samples.runs_user_code and isinstance(found := find_input(batch), Tensor):
            self._sketch.add(found.detach() if found.layout == torch.strided else None)

    def warn_if_trained_on(self, schema: Schema, candidate: str | None) -> bool:
        """True if it did. ``schema`` is that of the model, which may be a named ``candidate``."""
        if (training := schema.training_hashes) is None:
            return False
        n, found, by_chance = self._sketch.share_among(training)
        # Four standard errors of the difference of the two shares.
        noise = 4 * math.sqrt(by_chance * (1 / max(n, 1) + 2 / max(len(training), 1)))
        least = max(_REPEATED_SHARE * schema.training_share, _LEAST_REPEATS / max(n, 1))
        if found - by_chance < least + noise:
            return False
        model = "The model" if candidate is None else f"The candidate {candidate!r}"
        warn(
            f"About {min(found / schema.training_share, 1):.0%} of the calibration rows repeat "
            f"training rows. {model} scores those too low, so p-values will be too small. "
            "Calibrate on held-out rows."
        )
        return True

    def warn_of_duplicates(self) -> bool:
        return _warn_of_duplicates(self._sketch, self._share, will_split=False)


def warn_if_appended_again(before: Tensor, added: Tensor) -> bool:
    """True if it did. Both hold a score or a hash for each sample.

    New samples tie with the old ones about as often as those tie with each other.
    """
    before = to_device(before, added.device)
    _, counts = before.unique(return_counts=True)
    tied = int(counts[counts > 1].sum()) / len(before)
    n_repeated = int(torch.isin(added, before.to(added.dtype)).sum())
    if n_repeated < _FEWEST_APPENDED_AGAIN or n_repeated / len(added) <= tied + 0.5:
        return False
    warn(
        f"{n_repeated:,} of the {len(added):,} appended samples have a score that the "
        "calibration holds already, so they seem to be the same samples. Counting them twice "
        "makes p-values too small. Append only new samples, or calibrate on all at once."
    )
    return True
