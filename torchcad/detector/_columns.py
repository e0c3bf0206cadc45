"""What a detector remembers of the calibration rows' columns, to say later which of them moved."""

from torch import Tensor

from .._base.types import Record
from .._data.batches import Batch, UntouchedRows, find_input
from .._data.tables import is_table, table_cells
from ..diagnosis._columns import ColumnSample, ColumnSummary


class BatchColumns:
    """An observer that keeps an even sample of the rows' numbers."""

    def __init__(self, length: int | None = None) -> None:
        self.sample = ColumnSample(length)

    def observe(self, batch: Batch, scores: Tensor) -> None:
        if isinstance(batch, UntouchedRows):
            rows = batch.read()
            self.sample.add(table_cells(rows) if is_table(rows) else None)
        else:
            self.sample.add(find_input(batch))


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

    def without_farthest(self, share: float) -> "CalibrationColumns":
        """After that share was dropped as anomalies. Which rows they were is not known here."""
        if (summary := self.summary) is None:
            return self
        count = max(round(len(summary.distances) * (1 - share)), 1)
        return CalibrationColumns(summary._replace(distances=summary.distances[:count]))

    def __getstate__(self) -> Record:
        return {"_known": self.summary, "n_rows": self.n_rows}  # no rows go into a pickle
