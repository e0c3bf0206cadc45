"""Warnings about normal data that is probably not what its owner takes it for."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.numerics import CPU
from .._base.warnings import warn
from .._data.batches import Batch, find_input
from .._data.inspection import RowSketch, sketch_of, window_overlap
from .._data.samples import Rows, Samples
from .._data.schema import Schema
from .._run.randomness import seeded_globals

_NORMAL_WORDS = re.compile(
    r"(no|non|not)[-_ ]|normal|benign|inlier|healthy|good|ok$", re.IGNORECASE
)
_ANOMALY_WORDS = re.compile(r"anom|outl|abnorm|fraud|attack|fault|defect|fail|bad", re.IGNORECASE)
_REPEATED_SHARE = 0.05
_LEAST_REPEATS = 5


def _normal_label(counts: Counter[object]) -> object:
    """The label of the normal rows, if the others look like anomalies; else None."""
    if len(counts) < 2:
        return None
    (commonest, size), labels = counts.most_common(1)[0], set(counts)
    if labels == {0, 1} or (commonest == 0 and size >= 0.8 * counts.total() and len(counts) <= 20):
        return next(label for label in counts if label == 0)
    if labels == {-1, 1}:
        return commonest
    words = [label for label in counts if isinstance(label, str)]
    normal = [word for word in words if _NORMAL_WORDS.match(word)]
    others = [word for word in words if not _ANOMALY_WORDS.search(word)]
    return next((x[0] for x in (normal, others) if len(x) == 1 and len(words) > 1), None)


def warn_of_labelled_anomalies(y: object) -> None:
    """``y`` is ignored, so rows that it marks as anomalies are taken for normal ones."""
    if y is None or not (isinstance(y, list | tuple) or hasattr(y, "__array__")):
        return
    try:
        labels = to_numpy(y) if isinstance(y, Tensor) else np.asarray(y)
        counts = Counter(labels.ravel().tolist()) if labels.size == len(labels) else Counter()
    except (TypeError, ValueError):  # targets of another kind
        return
    if (normal := _normal_label(counts)) is not None:
        warn(
            f"y marks {len(labels) - counts[normal]:,} of {len(labels):,} rows as anomalies, but y "
            "is ignored and every row is taken for normal. Anomalies in the calibration hide "
            f"those in new data. Pass only the normal rows: x[y == {normal!r}]."
        )


def _is_notable(n_repeated: int, n_distinct: int, share_seen: float, sketch: RowSketch) -> bool:
    least = max(_LEAST_REPEATS, _REPEATED_SHARE * share_seen * n_distinct)
    return n_repeated >= least and sketch.rules_out_chance()


def _warn_of_duplicates(sketch: RowSketch, share_seen: float, *, will_split: bool) -> None:
    """``share_seen`` is the share of all rows that ``sketch`` has seen."""
    n_repeated, n_distinct = sketch.repeats()
    if not _is_notable(n_repeated, n_distinct, share_seen, sketch):
        return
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


@contextmanager
def _looking_at(rows: Rows) -> Iterator[None]:
    """An extra look must not move a dataset's random draws, nor fail on what it cannot join."""
    with (
        suppress(RuntimeError, TypeError, ValueError),
        seeded_globals(0 if rows.runs_user_code else None, CPU),
    ):
        yield


class TrainingData:
    """The checks on all that ``fit`` is given, and what ``calibrate`` later needs of it."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._sketch, self._index = rows, RowSketch(), torch.arange(0)
        with _looking_at(rows):
            self._sketch, self._index = sketch_of(rows)
        self._share = len(self._index) / max(len(rows), 1)

    def warn_of_leaks(self, *, will_shuffle: bool) -> None:
        overlap = 0
        with _looking_at(self._rows):
            overlap = window_overlap(self._rows) if will_shuffle else 0
        if not overlap:
            _warn_of_duplicates(self._sketch, self._share, will_split=True)
            return
        warn(
            f"The rows of x are overlapping windows: each shares values with the next {overlap}. "
            "Shuffled, they put the same steps into training and calibration, and p-values will "
            f"be too small. Use Split(shuffle=False, gap={overlap}), and detect_events on new data."
        )

    def remember(self, training_rows: Tensor) -> None:
        schema, hashes = self._rows.schema, self._sketch.hashes
        if len(hashes) and len(hashes) == len(self._index):
            is_training = np.zeros(len(self._rows), dtype=bool)
            is_training[training_rows.numpy()] = True
            kept = torch.from_numpy(np.flatnonzero(is_training[self._index.numpy()]))
            schema.training_hashes = hashes[kept.to(hashes.device)]
            schema.training_share = self._share


class CalibrationData:
    """The checks on all that ``calibrate`` is given."""

    def __init__(self, samples: Samples) -> None:
        self._samples, self._sketch, self._share = samples, RowSketch(), 1.0
        if isinstance(samples, Rows) and len(samples) and not samples.runs_user_code:
            with _looking_at(samples):
                self._sketch, index = sketch_of(samples)
                self._share = len(index) / len(samples)

    def see(self, batch: Batch) -> None:
        """A dataset is not read a second time for this."""
        if self._samples.runs_user_code and isinstance(found := find_input(batch), Tensor):
            self._sketch.add(found.detach() if found.layout == torch.strided else None)

    def warn_of_repeats(self, training: Schema | None, *, may_repeat: bool) -> None:
        if training is not None and training.training_hashes is not None:
            n, found, by_chance = self._sketch.share_among(training.training_hashes)
            noise = 4 * math.sqrt(
                by_chance * (1 / max(n, 1) + 2 / max(len(training.training_hashes), 1))
            )
            least = max(_REPEATED_SHARE * training.training_share, _LEAST_REPEATS / max(n, 1))
            if found - by_chance >= least + noise:
                share = min(found / training.training_share, 1)
                warn(
                    f"About {share:.0%} of the calibration rows repeat training rows. The model "
                    "scores those too low, so p-values will be too small. Calibrate on "
                    "held-out rows."
                )
                return
        if not may_repeat:
            _warn_of_duplicates(self._sketch, self._share, will_split=False)
