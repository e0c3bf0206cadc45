"""Text that is really numbers or dates, and the argument of ``read_csv`` that mends it."""

import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

_SIGN = r"[$€£¥₹₩₽%]|\b(?:EUR|USD|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|BRL|kr)\b"
_UNIT = rf"\s?({_SIGN})?\s?"
_THOUSANDS = ".,' \u2019\u00a0\u202f"
_NUMBER = re.compile(
    rf"[-+\u2212(]?{_UNIT}-?(\d{{1,3}}(,\d\d)*([{_THOUSANDS}]\d{{3}})+|\d+|(?=[.,]\d))([.,]\d+)?"
    rf"([eE][-+]?\d+)?{_UNIT}[-)]?"
)
_DECIMAL_COMMA = re.compile(r",(\d{1,2}|\d{4,})\D*$|,\d+[eE]|\d{4},|^\D*0?,|\.\d{3},")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
_TIME = r"\d\d?:\d\d.*"
_DAYS = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}-[01]\d|\d{8}T\d{4}.*",  # the year comes first
    r"\d\d?[-/.] ?\d\d?[-/.] ?\d{4}|[01]?\d/\d{4}",  # or last
    r"\d\d?/\d\d?/\d\d|[0-3]?\d[-.][01]?\d[-.]\d\d",  # or has two digits
    rf"(\d\d?\.?[-/ ]?)?{_MONTH}[-/ ]?(\d\d?,? )?\d{{2,4}}|\d\d?[- ]{_MONTH}",
)
_DATE = re.compile(rf"({_WEEKDAY})?({'|'.join(_DAYS)})((,? |T){_TIME})?|{_TIME}", re.IGNORECASE)
_MOST_LABELS = 1000  # evenly spaced ones, which are enough to tell what a column holds
_INVALID_DATE = (
    ' If you did, some value is no valid date: pandas.to_datetime(errors="coerce") makes it a gap.'
)
_FEW_MARKERS = 5  # a file has only a few ways to say that a value is missing


class _Arguments(NamedTuple):
    decimal: str
    thousands: str
    missing: str
    dates: str
    separator: str


_READ_CSV = {
    "pandas": _Arguments(
        decimal='decimal=","',
        thousands="thousands={!r}",
        missing="na_values={!r}",
        dates="parse_dates=[{!r}] (with dayfirst=True if the day comes first)",
        separator="sep={!r}",
    ),
    "polars": _Arguments(
        decimal="decimal_comma=True",
        thousands="no thousands separator {!r} in the file",
        missing="null_values={!r}",
        dates="try_parse_dates=True",
        separator="separator={!r}",
    ),
    "pyarrow": _Arguments(
        decimal='ConvertOptions(decimal_point=",")',
        thousands="no thousands separator {!r} in the file",
        missing="ConvertOptions(null_values={!r})",
        dates="ConvertOptions(timestamp_parsers=[...])",
        separator="ParseOptions(delimiter={!r})",
    ),
}


def misreading(name: Hashable, labels: Collection[object], library: str | None) -> str | None:
    """What a column's distinct ``labels`` really are and how to read them, if they are no text."""
    texts = [text for x in labels if isinstance(x, str) and (text := x.strip())]
    some = texts[:: max(len(texts) // _MOST_LABELS, 1)]
    arguments = _READ_CSV[library or "pandas"]
    if dates := _nearly_all(some, _DATE):
        markers = _markers(texts, _DATE, arguments)
        cure = " and ".join([arguments.dates.format(name), *markers])
        invalid = _INVALID_DATE if library in (None, "pandas") else ""
        return f"dates as text, such as {dates[0]!r}. Give read_csv {cure}.{invalid}"
    numbers = _nearly_all(some, _NUMBER)
    n_padded = sum(bool(re.fullmatch(r"0\d+", x)) for x in numbers)
    if not numbers or n_padded > len(numbers) // 100:  # postcodes, for example
        return None
    markers = _markers(texts, _NUMBER, arguments)
    found = f"numbers as text, such as {max(numbers, key=len)!r}."
    if signs := sorted({sign for x in numbers for sign in re.findall(rf"{_SIGN}|[(\u2212]", x)}):
        found += f" Take {' and '.join(map(repr, signs))} out of them, or save plain numbers."
    if mends := [*_separators(numbers, arguments), *markers]:
        found += f" Give read_csv {' and '.join(mends)}."
    if markers:
        found += " If that text is a heading or a total, skip its row instead."
    return found if signs or mends else f"{found} Convert them to numbers."


def wrong_separator(names: list[Hashable], library: str | None) -> str | None:
    """The argument that splits a table whose only column has all the headings as its name."""
    found = re.search(r"[;\t|]|,(?! )", str(names[0])) if len(names) == 1 else None
    return found and _READ_CSV[library or "pandas"].separator.format(found[0])


def _nearly_all(texts: list[str], pattern: re.Pattern[str]) -> list[str]:
    """Those that match, unless the others are more than a few markers or one typo in ten."""
    matching = [text for text in texts if pattern.fullmatch(text)]
    allowed = max(min(_FEW_MARKERS, len(matching)), len(matching) // 10)
    return matching if len(texts) - len(matching) <= allowed else []


def _markers(texts: list[str], pattern: re.Pattern[str], arguments: _Arguments) -> list[str]:
    others = [text for text in texts if not pattern.fullmatch(text)]
    return [arguments.missing.format(others[:_FEW_MARKERS])] if others else []


def _separators(numbers: list[str], arguments: _Arguments) -> list[str]:
    has_decimal_comma = any(_DECIMAL_COMMA.search(x) for x in numbers)
    marks = {mark for x in numbers for mark in re.findall(rf"\d([{_THOUSANDS}])\d", x)}
    marks.discard("," if has_decimal_comma else ".")
    thousands = [arguments.thousands.format(mark) for mark in sorted(marks)]
    return [arguments.decimal, *thousands] if has_decimal_comma else thousands
