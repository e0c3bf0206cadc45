"""A diagnosis, and how it prints."""

import html
import re
import textwrap
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

from .._base.types import Array

Kind = Literal["resolution", "contamination", "shift", "dependence", "ties", "polarity"]

_TITLES: dict[Kind, str] = {
    "polarity": "The scores seem reversed",
    "shift": "The batch has moved away from the calibration",
    "contamination": "Calibration rows score as high as anomalies",
    "ties": "Too many scores are equal",
    "resolution": "There are too few calibration rows",
    "dependence": "Neighbouring rows resemble each other",
}
_WIDTH = 88
_CODE = re.compile(r"`([^`]+)`")


@dataclass(frozen=True)
class Finding:
    """One fact that explains a poor or misleading selection.

    Attributes:
        kind: ``"resolution"``, ``"contamination"``, ``"shift"``, ``"dependence"``, ``"ties"`` or
            ``"polarity"``.
        message: What was seen, with its figures, and the call that cures it.
        rows: For ``"resolution"``, the calibration size that would do. For ``"contamination"``,
            how many of the highest-scoring calibration rows to inspect.
        columns: For ``"shift"``, the columns that moved, the clearest first.
        group: The group that it was found in, if it was not found in the batch as a whole.
    """

    kind: Kind
    message: str
    rows: int | None = None
    columns: tuple[Hashable, ...] = ()
    group: int | str | None = None

    @property
    def title(self) -> str:
        """The cause in a few words."""
        return f"{_TITLES[self.kind]} ({self.kind})"

    def __str__(self) -> str:
        return f"{self.title}. {self.message}"


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What ``diagnose`` found. Print it, or leave it as the last line of a notebook cell.

    Attributes:
        findings: At most one of each kind, in the order in which to act. Empty when all is well.
        summary: The result in a few sentences.
        alpha: The target false discovery rate.
        n_selected: The number of rows that were selected.
        n_test: The number of rows in the batch.
        n_calibration: The number of calibration rows.
        curve: Shape ``(2, k)``: the shares of the calibration and of the batch that reach each of
            ``k`` falling thresholds. They are equal, up to chance, for a batch of normal data.
    """

    findings: tuple[Finding, ...]
    summary: str
    alpha: float
    n_selected: int
    n_test: int
    n_calibration: int
    curve: Array

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """The kind of each finding."""
        return tuple(finding.kind for finding in self.findings)

    def __repr__(self) -> str:
        parts = [_wrapped(self.summary, "")]
        for number, finding in enumerate(self.findings, 1):
            parts.append(f"{number}. {finding.title}\n{_wrapped(finding.message, '   ')}")
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        items = "".join(
            f"<li><p><strong>{finding.title}</strong><br>{_marked_up(finding.message)}</p></li>"
            for finding in self.findings
        )
        listing = f"<ol>{items}</ol>" if items else ""
        return f'<div style="max-width: 50em"><p>{_marked_up(self.summary)}</p>{listing}</div>'


def _wrapped(text: str, indent: str) -> str:
    """Calls stay on one line, so that they can be copied."""
    joined = _CODE.sub(lambda call: call[0].replace(" ", "\0"), text)
    lines = textwrap.wrap(
        joined, _WIDTH - len(indent), break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(indent + line.replace("\0", " ") for line in lines)


def _marked_up(text: str) -> str:
    return _CODE.sub(r"<code>\1</code>", html.escape(text, quote=False))
