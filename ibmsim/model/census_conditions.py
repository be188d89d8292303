"""The tests in a census's formulas that are not arithmetic: on text, on dates, and `in [...]`."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.show import number
from ibmsim.formula.spelling import canonical, quote
from ibmsim.formula.tree import COMPARISONS, Call, Expr, Name, Number
from ibmsim.scenario import cells
from ibmsim.scenario.table import Table

_LISTED = 12  # of a column's values, in a message


@dataclass(frozen=True)
class Dates:
    """A column as days or as seconds, with NaN where a cell is no ISO date."""

    column: str
    values: Floats


class Conditions:
    """Rewrites such tests as arithmetic on new names, whose values it works out for every row."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.truths: dict[str, Floats] = {}  # 1 in the rows where a column holds a given text
        self.dates: dict[str, Dates] = {}
        self.remarks: list[str] = []  # on text that may be misspelt

    def rewritten(self, expr: Expr) -> Expr:
        """`expr` without text. The parser gives text as a name that starts with a quotation mark."""
        if (text := _text(expr)) is not None:
            cause = f"the text {quote(text)} is not compared with a column"
            raise InputError(cause, 'Write column == "text", column in ["a", "b"] or column > "2020-12-31".')
        if not isinstance(expr, Call):
            return expr
        if expr.op == "in":
            return self._any([self.rewritten(Call("==", (expr.args[0], item))) for item in expr.args[1:]])
        if expr.op in COMPARISONS and (test := self._comparison(expr.op, *expr.args)) is not None:
            return test
        return Call(expr.op, tuple(map(self.rewritten, expr.args)))

    def _any(self, tests: Sequence[Expr]) -> Expr:
        """Joined by `or` as a balanced tree, so that a long list is not a deep one."""
        half = len(tests) // 2
        return Call("or", (self._any(tests[:half]), self._any(tests[half:]))) if half else tests[0]

    def _comparison(self, op: str, left: Expr, right: Expr) -> Expr | None:
        """None for a comparison of numbers."""
        columns = [
            side.id for side in (left, right) if isinstance(side, Name) and side.id in self.table.columns
        ]
        if len(columns) == 2 and all(map(self._holds_dates, columns)):
            return Call(op, tuple(self._dated(column, by_day=False) for column in columns))
        if len(columns) != 1:
            return None
        column, first = columns[0], left == Name(columns[0])
        other = right if first else left
        text, equality = _text(other), op in ("==", "!=")
        written = (_bare_date(other) if text is None else text) or ""
        if cells.date(written) and (self._holds_dates(column) or (text and not equality)):
            # A day stands for all of its hours.
            by_day = ":" not in written
            bound = float(cells.dates([written], by_day)[0])
            dated = self._dated(column, by_day)
            if equality:  # as for any text, a cell that is missing or no date is simply another value
                return self._truth(f"{column} {op} {written}", self.dates[dated.id].values == bound, op)
            return Call(op, (dated, Number(bound)) if first else (Number(bound), dated))
        if text is None:
            return None
        if not equality:
            raise InputError(
                f"{quote(text)} is not an ISO date, and other text cannot be compared by {op}",
                'Write a date as "2020-12-31", and a number without quotes.',
            )
        return self._truth(f"{column} {op} {text!r}", self._equals(column, text), op)

    def _truth(self, name: str, equal: np.ndarray, op: str) -> Name:
        self.truths[name] = (equal == (op == "==")).astype(float)
        return Name(name)

    def _holds_dates(self, column: str) -> bool:
        return any(map(cells.date, set(self.table.columns[column])))

    def _dated(self, column: str, by_day: bool) -> Name:
        name = f"{column} in {'days' if by_day else 'seconds'}"
        if name not in self.dates:
            self.dates[name] = Dates(column, cells.dates(self.table.columns[column], by_day))
        return Name(name)

    def _equals(self, name: str, text: str) -> np.ndarray:
        """The rows whose cell is this text. Remarks on a text that no cell holds, or one in another case."""
        column = self.table.columns[name]
        spelt = {c: " ".join(canonical(c).split()) if isinstance(c, str) else number(c) for c in set(column)}
        # "NA" stands for every way to mark a missing value. Other marks may be codes: "-", "none".
        missing = text in ("NA", "")
        equal = {c for c in spelt if spelt[c] == text or (missing and cells.is_missing(c))}
        others = sorted({word for c, word in spelt.items() if c not in equal})
        twin = next((word for word in others if word.casefold() == text.casefold()), None)
        head = f"{self.table.label}: column {quote(name)}"
        if twin is not None:
            found = "also holds" if equal else "holds"
            self.remarks.append(f"{head} {found} {quote(twin)}, which is not {quote(text)}: case counts.")
        elif not equal and not missing and others:
            held = ", ".join(quote(word, 30) for word in others[:_LISTED])
            held += f" and {len(others) - _LISTED:,} more" if len(others) > _LISTED else ""
            hint = self.table.encoding_hint(text, held)
            self.remarks.append(f"{head} never holds {quote(text)}. It holds {held}.{hint}")
        return np.array([cell in equal for cell in column], dtype=bool)


def _text(expr: Expr) -> str | None:
    return expr.id[1:].strip() if isinstance(expr, Name) and expr.id.startswith('"') else None


def _bare_date(expr: Expr) -> str | None:
    """2020-12-31 without quotes, which the parser has read as two subtractions."""
    match expr:
        case Call("-", (Call("-", (Number(year), Number(month))), Number(day))):
            if all(part.is_integer() for part in (year, month, day)) and 1000 <= year <= datetime.MAXYEAR:
                return f"{year:04.0f}-{month:02.0f}-{day:02.0f}"
    return None
