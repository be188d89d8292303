"""`series.csv`: floats that round-trip, whole numbers without a point, and empty cells for no value."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ibmsim.formula.evaluate import Floats

_READ_BYTES = 1 << 20


def header(columns: Iterable[str], stochastic: bool) -> bytes:
    """The first line of the file. Only a random result has the column `replicate`."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow([*["replicate"] * stochastic, "time", *columns])
    return line.getvalue().encode()


def encode(times: Floats, rows: Floats, replicate: int | None = None) -> bytes:
    """The lines for these times. `rows` has a column for each recorded quantity."""
    table = np.empty((len(times), 1 + rows.shape[1]))
    table[:, 0], table[:, 1:] = times, rows
    line = ("" if replicate is None else f"{replicate},") + "%r," * rows.shape[1] + "%r\n"
    text = (line * len(times)) % tuple(table.ravel().tolist())
    return text.replace(".0,", ",").replace(".0\n", "\n").replace("nan", "").encode()


def names(path: Path) -> list[str]:
    """The names in the header; none if that line is unfinished."""
    with open(path, "rb") as file:
        line = file.readline()
    return next(csv.reader([line.decode("utf-8-sig")])) if line.endswith(b"\n") else []


def blocks(path: Path) -> Iterator[Floats]:
    """The table, some rows at a time. A last line that its writer did not finish is left out."""
    with open(path, "rb") as file:
        file.readline()
        while text := file.read(_READ_BYTES) + file.readline():
            text = text[: text.rfind(b"\n") + 1].replace(b"\r", b"")
            text = text.replace(b",,", b",nan,").replace(b",,", b",nan,").replace(b",\n", b",nan\n")
            if text.strip():
                yield np.loadtxt(io.BytesIO(text), delimiter=",", ndmin=2)


def read(path: Path) -> tuple[list[str], Floats]:
    """The names of the columns, and the whole table with NaN for empty cells."""
    found = names(path)
    return found, np.concatenate([np.empty((0, len(found))), *blocks(path)])
