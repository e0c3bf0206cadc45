"""What a detector remembers of the calibration rows' columns, for `diagnose` and `explain`."""

from collections.abc import Sequence, Sized

from torch import Tensor

from .._base.containers import as_tensor
from .._base.types import Record
from .._data.batches import Batch, UntouchedRows, find_input
from .._data.columns import ColumnSample, ColumnSummary
from .._data.tables import commonest_values, is_table, table_cells


class BatchColumns:
    """An observer that keeps an even sample of the rows' numbers."""

    def __init__(self, labels: Sequence[int] = ()) -> None:
        """``labels`` are the positions of columns whose numbers only stand for labels."""
        self.sample, self._labels = ColumnSample(), labels

    def observe(self, batch: Batch, scores: Tensor) -> None:
        if isinstance(batch, UntouchedRows):
            rows = batch.read()
            self.sample.add(table_cells(rows) if is_table(rows) else None)
            if is_table(rows) and self.sample.modes is None:
                self.sample.modes = commonest_values(rows)
        else:
            self.sample.add(cells := find_input(batch))
            if self._labels and self.sample.modes is None:
                modes = as_tensor(cells, "x")[:, self._labels].mode(0).values.tolist()
                self.sample.modes = dict(zip(self._labels, modes, strict=True))


class CalibrationColumns:
    """Holds a sample of the rows until their summary is first asked for, which few calls do."""

    def __init__(self, known: ColumnSummary | ColumnSample, n_rows: int | None = None) -> None:
        self._known: ColumnSummary | ColumnSample | None = known
        self.n_rows = n_rows  # how many different ones the sample was shown

    @property
    def summary(self) -> ColumnSummary | None:
        if isinstance(known := self._known, ColumnSample):
            known = self._known = known.summary(self.n_rows)
        return known

    def joined(self, more: "CalibrationColumns") -> "CalibrationColumns":
        """With the rows of ``more``, which has not been summarised yet."""
        if self.summary is None or more.sample is None:
            return more if self.summary is None else self
        return CalibrationColumns(self.summary.with_rows(more.sample))

    @property
    def sample(self) -> ColumnSample | None:
        return self._known if isinstance(self._known, ColumnSample) else None

    def __setstate__(self, attributes: Record) -> None:
        vars(self).update(attributes)
        if isinstance(known := self._known, ColumnSummary) and isinstance(known[3], Sized):
            self._known = known._replace(n_rows=len(known[3]))  # release 0.2 had a number a row

    def __getstate__(self) -> Record:
        return {"_known": self.summary, "n_rows": self.n_rows}  # no rows go into a pickle
