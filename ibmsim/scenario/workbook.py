"""The rows of one sheet of an .xlsx file."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from ibmsim.errors import InputError
from ibmsim.formula.spelling import quote, suggest
from ibmsim.scenario.cells import Cell

MAX_UNPACKED_MEGABYTES = 200
MAX_SHEET_ROWS = 2**20  # Excel's own limit


def read_sheet(
    content: bytes, label: str, name: str | None
) -> tuple[str, Iterator[tuple[int, Sequence[Cell]]]]:
    """The label of the sheet, and its numbered rows. A formula gives the value that was saved with it."""
    import openpyxl

    with _guarded(label):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_UNPACKED_MEGABYTES * 10**6:
            cause = f"the workbook is too large once unpacked; the limit is {MAX_UNPACKED_MEGABYTES} MB"
            raise InputError(cause, "Save the census alone, as CSV.", label)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # some programs state them wrongly
        if name is None:
            visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
            filled = [title for title in visible if _holds_data(sheets[title])] or visible
            if len(filled) > 1:
                remedy = f"Add `sheet:` beside `file`, with one of {', '.join(map(quote, filled[:20]))}."
                raise InputError("several sheets hold data", remedy, label)
            name = filled[0]
    if name not in sheets:
        remedy = suggest(name, (quote(title)[1:-1] for title in sheets), "Sheets")
        raise InputError(f"there is no sheet {quote(name)}", remedy, label)
    return f"{label}, sheet {quote(name)}", _rows(sheets[name], label)


@contextmanager
def _guarded(label: str) -> Iterator[None]:
    """Turn whatever openpyxl raises into one error, and silence its warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not touch values
            yield
    except InputError:
        raise
    except Exception:  # openpyxl lets through whatever zipfile and the XML parser raise
        cause = "this is not an .xlsx workbook: it is .xls, .ods or .zip, or is damaged or locked"
        raise InputError(cause, "Save it as .xlsx or as CSV.", label) from None


def _holds_data(sheet: Any) -> bool:
    """Whether there is a number near the top of the sheet."""
    rows = islice(sheet.iter_rows(values_only=True), 200)
    return any(isinstance(value, int | float) for row in rows for value in row)


def _rows(sheet: Any, label: str) -> Iterator[tuple[int, Sequence[Cell]]]:
    """The numbered rows of the sheet, read as they are needed."""
    rows = enumerate(sheet.iter_rows(values_only=True), 1)
    while True:
        # In batches, so that the guard is not left open around the caller's code.
        with _guarded(label):
            batch = [(number, [_cell(value) for value in row]) for number, row in islice(rows, 500)]
        if not batch:
            return
        if batch[-1][0] > MAX_SHEET_ROWS:
            cause = f"the sheet has too many rows; the limit is {MAX_SHEET_ROWS:,}"
            raise InputError(cause, "Save it as CSV.", label)
        yield from batch


def _cell(value: Any) -> Cell:
    """A number as a float, and anything else as text. A date comes out in ISO order."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value)
