"""Labels that mark anomalies among the normal data, and samples on another scale."""

import re
from collections import Counter

import numpy as np
import torch
from torch import Tensor

from .._base.containers import to_numpy
from .._base.warnings import warn
from .._data.batches import Batch, find_input
from .._data.schema import Schema, scales_of, some_values

_NORMAL_WORDS = re.compile(
    r"(no|non|not)[-_ ]|normal|benign|inlier|healthy|good|ok$", re.IGNORECASE
)
_ANOMALY_WORDS = re.compile(r"anom|outl|abnorm|fraud|attack|fault|defect|fail|bad", re.IGNORECASE)
_FEW_ROWS = 8  # so few may all be anomalies, which says nothing of their scale
_SCALE_RATIO = 20  # well above what anomalies do to a whole batch, and well below 255


def _normal_label(counts: Counter[object]) -> object:
    """The label of the normal rows, if the others look like anomalies; else None."""
    if len(counts) < 2:
        return None
    (commonest, size), labels = counts.most_common(1)[0], set(counts)
    # Several kinds of anomaly are numbered from 1. The classes of a classifier are more even.
    is_mostly_zero = commonest == 0 and size >= 0.8 * counts.total() and len(counts) <= 20
    if labels == {0, 1} or is_mostly_zero:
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


class ScaleCheck:
    """An observer: does the first batch differ from the calibration in both dtype and scale?"""

    message: str | None = None

    def __init__(self, schema: Schema) -> None:
        self._schema: Schema | None = schema

    def observe(self, batch: Batch, scores: Tensor) -> None:
        schema, self._schema = self._schema, None
        if schema is None or schema.scales is None:
            return
        found = find_input(batch)
        if found is None or found.dtype == schema.dtype or (values := some_values(batch)) is None:
            return
        is_telling = len(values) >= _FEW_ROWS or torch.uint8 in (values.dtype, schema.dtype)
        if values.dtype == schema.dtype or not is_telling:
            return
        (low, high), scale = schema.scales, float(scales_of(values)[1])
        if scale > _SCALE_RATIO * high > 0 or 0 < scale < low / _SCALE_RATIO:
            self.message = (
                f"x has dtype {values.dtype} and values up to about {scale:.2g}, but the "
                f"calibration samples had {schema.dtype} and values up to about {high:.2g}. Their "
                "scores are not comparable. Apply the same conversion and scaling, such as "
                "x / 255, to both."
            ).replace("torch.", "")

    def warn(self) -> bool:
        """True if it did."""
        if self.message is not None:
            warn(self.message)
        return self.message is not None
