"""Read the cells of a census as numbers, whichever marks their author uses for decimals and thousands."""

import datetime
import math
import re
from collections.abc import Sequence

import numpy as np

from ibmsim.formula.evaluate import Floats

Cell = str | float  # a sheet holds numbers as such

_MISSING = {
    "",
    "na",
    "n/a",
    "#n/a",
    "<na>",
    "n.a.",
    "nan",
    "null",
    "none",
    "nd",
    "-",
    "--",
    ".",
    "?",
    "–",
    "—",
}
_TRUTHS = {"true": 1.0, "false": 0.0}
_SIGNS = str.maketrans("\u2212\u2013０１２３４５６７８９．－", "--0123456789.-")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([ '’.,])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]*)?")
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 or 1.234
_ISO_DATE = re.compile(r"([0-9]{4})([-/])([0-9]{1,2})\2([0-9]{1,2})([T ][0-9]{2}:.*)?")


def is_missing(cell: Cell) -> bool:
    """Whether the cell is empty, or holds a usual mark for no value such as NA."""
    return isinstance(cell, str) and cell.strip().casefold() in _MISSING


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    if not isinstance(cell, str):
        return True
    text = _tidy(cell)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def is_ambiguous(cell: Cell) -> bool:
    """Whether it is like 1,234 or 1.234, which may be a decimal or a number of thousands."""
    return isinstance(cell, str) and _EITHER.fullmatch(_tidy(cell)) is not None


def decimal_mark(columns: Sequence[list[Cell]], delimiter: str) -> str:
    """The mark that settles what 1,234 and 1.234 mean in this table; empty if its other cells do not tell."""
    if not any(isinstance(cell, str) and "," in cell for column in columns for cell in column):
        return "."
    marks: set[str] = set()
    doubtful: set[str] = set()
    for column in columns:
        for text in {_tidy(cell) for cell in column if isinstance(cell, str)}:
            if _EITHER.fullmatch(text):
                doubtful.add(text[-4])
            elif _PLAIN.fullmatch(text):
                marks.update(mark for mark in ".," if mark in text)
            elif (grouped := _GROUPED.fullmatch(text)) and grouped[1] in ".,":
                marks.add("." if grouped[1] == "," else ",")
    if not marks and "," not in doubtful:
        return "."
    if not marks and doubtful == {","} and delimiter == ";":
        return ","
    return marks.pop() if len(marks) == 1 else ""


def numbers(column: list[Cell], mark: str) -> Floats:
    """NaN where a cell is missing, is not a number, or could be either of two numbers."""
    if mark == "." and not any(isinstance(cell, str) and "_" in cell for cell in column):
        try:
            values = np.array(column, dtype=np.float64)
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    known = {cell: _number(cell, mark) for cell in set(column)}
    values = np.array([known[cell] for cell in column], dtype=np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def date(cell: Cell) -> datetime.datetime | None:
    """A date such as 2020-12-31 or 2020/12/31, perhaps with a time. Other orders are ambiguous: None."""
    if not isinstance(cell, str) or not (match := _ISO_DATE.fullmatch(_tidy(cell))):
        return None
    year, _, month, day, time = match.groups("")
    try:
        return datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}{time}")
    except ValueError:
        return None


def dates(column: Sequence[Cell], by_day: bool) -> Floats:
    """The number of each cell's day, or of its second; NaN where it is no ISO date. No zone means UTC."""

    def count(cell: Cell) -> float:
        if (moment := date(cell)) is None:
            return math.nan
        return (
            moment.toordinal() if by_day else moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
        )

    known = {cell: count(cell) for cell in set(column)}
    return np.array([known[cell] for cell in column], dtype=np.float64)


def _tidy(text: str) -> str:
    """Excel marks a number kept as text with an apostrophe, or as ="1.5"."""
    text = text.strip()
    if text[:1] in "'=":
        text = text.strip("'=\"")
    return text if text.isascii() else text.translate(_SIGNS)


def _number(cell: Cell, mark: str) -> float:
    """The cell's value, given the table's decimal mark; NaN if it has none."""
    if not isinstance(cell, str):
        return cell
    text = _tidy(cell)
    if _EITHER.fullmatch(text):
        # Among decimal commas, 1.234 is as likely to be typed in as to be grouped by a spreadsheet.
        if text[-4] == mark:
            return float(text.replace(",", "."))
        return float(text.replace(",", "")) if mark == "." else math.nan
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(text.replace(grouped[1], "").replace(",", "."))
    return _TRUTHS.get(text.casefold(), math.nan)
