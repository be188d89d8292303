"""The folder of a sweep: `sweep.csv`, and an ordinary result under `points/` for each point."""

from __future__ import annotations

import csv
import itertools
import math
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

from ibmsim.results.manifest import Manifest
from ibmsim.results.result import Result, optional, read

TABLE = "sweep.csv"
POINTS = "points"
SERIES_COLUMNS = ("time", "quantity", "value", "se", "sd", "replicates")
Row = Mapping[str, Any]

_FORMULA = re.compile(r"[=+@-]")  # how a spreadsheet knows one


def point_folder(folder: Path, point: int, part: str | None = None) -> Path:
    """The result folder of a point. In a sweep of comparisons, `part` is "run" or "limit"."""
    return folder / POINTS / str(point) / (part or "")


class TableWriter:
    """Appends points in order. Without `columns`, they are those of the first point that has any."""

    def __init__(self, path: Path, keys: Iterable[str], columns: Iterable[str] | None) -> None:
        self._path, self._keys = path, ["point", *keys, "status"]
        self._header: list[str] | None = None
        self._held: list[Row] = []
        path.write_bytes(b"")
        if columns is not None:
            self._begin(columns)

    def add(self, labels: Row, rows: Iterable[Row]) -> None:
        """A point without rows still gets one, with its status and error."""
        rows = iter(rows)
        first = next(rows, {})
        if self._header is None and first:
            self._begin(first)
        if self._header is None:
            self._held.append(labels)
        else:
            self._write({**row, **labels} for part in ([first], rows) for row in part)

    def close(self) -> None:
        """Write the points that were held back, if none ever had rows."""
        if self._header is None:
            self._begin(())

    def _begin(self, columns: Iterable[str]) -> None:
        """Fix the columns, and write the header and the points that waited for it."""
        self._header = [*self._keys, *(c for c in columns if c not in self._keys), "error"]
        self._write([dict(zip(self._header, self._header, strict=True)), *self._held])

    def _write(self, rows: Iterable[Row]) -> None:
        """Append rows to the file."""
        header = self._header or ()
        with open(self._path, "a", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(
                [_cell(row.get(c)) for c in header] for row in rows
            )


class Sweep:
    """The outcome of `sweep`. `vary` has the values of each path, and `failed` counts failed points."""

    def __init__(self, folder: Path, stored: Manifest) -> None:
        self.folder, self.manifest = folder, stored
        self.status: str = stored["status"]
        self.command: str = stored["of"]
        self.vary: dict[str, list[str]] = stored["vary"]
        self.failed: int = stored["failed"]
        self._root = folder.absolute()

    def __repr__(self) -> str:
        return f"<Sweep of {self.command} {self.manifest['name']!r}, {self.status}, in {self.folder}>"

    def rows(self) -> Iterator[dict[str, Any]]:
        """The rows of `sweep.csv`, with numbers as numbers and None for an empty cell."""
        return map(_parsed, self._cells())

    def points(self) -> list[dict[str, Any]]:
        """A row per point: its number, values, status and error, and each quantity at its last time.

        The standard error of a quantity is under `QUANTITY:se`.
        """
        found = []
        for _, rows in itertools.groupby(self._cells(), key=lambda row: row["point"]):
            moments = (list(moment) for _, moment in itertools.groupby(rows, key=lambda row: row.get("time")))
            last = [_parsed(row) for row in deque(moments, maxlen=1)[0]]
            point = {name: value for name, value in last[0].items() if name not in SERIES_COLUMNS[1:]}
            for row in last:
                if quantity := row.get("quantity"):
                    point |= {quantity: row["value"], f"{quantity}:se": row["se"]}
            found.append(point)
        return found

    def main_quantities(self, points: list[dict[str, Any]]) -> list[str]:
        """Of `points()`, the most telling first. A species' count is left out, as its density repeats it."""
        known = dict.fromkeys(q for point in points for q in point if f"{q}:se" in point)
        shares = [q for q in known if q.endswith(".share") and q.removesuffix(".share") in known]
        repeats = {q.removesuffix("density") + "count" for q in known if q.endswith(".density")}
        return [*shares, *(q for q in known if q not in repeats and q not in shares)]

    def result(self, point: int, part: str = "run") -> Result:
        """The full result of a point. For `compare`, `part` is "run" or "limit"."""
        return read(point_folder(self._root, point, part if self.command == "compare" else None))

    def to_pandas(self) -> Any:
        """A DataFrame with the rows and columns of `sweep.csv`."""
        return optional("pandas").DataFrame(self.rows())

    def _cells(self) -> Iterator[dict[str, str]]:
        """The rows as text, without a last line that its writer did not finish."""
        with open(self._root / TABLE, encoding="utf-8-sig", newline="") as file:
            yield from csv.DictReader(line for line in file if line.endswith("\n"))


def _parsed(row: Mapping[str, str]) -> dict[str, Any]:
    return {name: _value(cell, name) for name, cell in row.items()}


@lru_cache(maxsize=256, typed=True)
def _cell(value: Any) -> str:
    """A value as a cell. Text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    text = "" if value is None else re.sub(r"\.?\s*\n\s*", ". ", str(value))
    return f"'{text}" if _FORMULA.match(text) and isinstance(_value(text, ""), str) else text


@lru_cache(maxsize=256)
def _value(cell: str | None, column: str) -> Any:
    """The inverse of `_cell`."""
    if not cell:
        return None
    if column not in ("quantity", "error") and re.fullmatch(r"[-+]?([0-9.]+([eE][-+]?[0-9]+)?|inf)", cell):
        for kind in (int, float)[column in ("time", "value", "se", "sd") :]:
            try:
                return kind(cell)
            except ValueError:
                continue
    return cell[1:] if cell[0] == "'" and _FORMULA.match(cell[1:]) else cell
