"""Find the header and the rows of a census, in delimited text or in an .xlsx sheet."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from ibmsim.errors import InputError
from ibmsim.formula.spelling import canonical, quote, suggest
from ibmsim.scenario.cells import Cell, is_number
from ibmsim.scenario.files import SAVE_AS_UTF8, decode, is_legacy
from ibmsim.scenario.workbook import read_sheet

MAX_MEGABYTES = 200
MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000
MAX_PREAMBLE = 100

_LISTED_COLUMNS = 300  # a column is often named quite otherwise than was guessed
_DELIMITERS = (";", "\t", ",", "|", " ")  # with one column the first wins, and leaves decimal commas alone
_UNIT = r"[(\[]?(?:[µμnmcdk]?m[23²³]?|ft|in|[mk]?g|ha|yrs?|years?|days?|deg|°|%)[)\]]?"
_RULE = re.compile(r"(?=.{0,9}(---|===))[-=:|+ ]+|```\w*")
_SUMMARY = re.compile(
    r"(grand |sub)?totals?:?|(sum|summe|somme|gesamt|mean|average|moyenne):?", re.IGNORECASE
)

Row = tuple[int, Sequence[Cell]]  # its number as the user sees it, and its cells


@dataclass
class Table:
    """Only the columns that were asked for are kept."""

    label: str
    delimiter: str  # empty for a sheet
    header: list[str]
    columns: dict[str, list[Cell]] = field(default_factory=dict)  # by the name asked for
    titles: dict[str, str] = field(default_factory=dict)  # the header of each of those
    lines: list[int] = field(default_factory=list)
    summaries: dict[int, str] = field(default_factory=dict)  # rows that call themselves "Total" or so
    notes: list[str] = field(default_factory=list)
    legacy: bool = False  # whether the file is in a code page, which may have been misread

    def place(self, line: int) -> str:
        """The file and the row, for a message."""
        return f"{self.label}, row {line}"

    def cell_place(self, name: str, index: int) -> str:
        """The file, the row and the column of a cell, for a message."""
        return f"{self.place(self.lines[index])}, column {quote(self.titles[name])}"

    def suggest(self, name: str) -> str:
        """The remedy for a column that is not there: those that are."""
        listed = suggest(name, filter(None, map(as_name, self.header)), "Its columns", _LISTED_COLUMNS)
        return listed + self.encoding_hint(name, *self.header)

    def encoding_hint(self, *texts: str) -> str:
        """A sentence to append if these texts may fail to match because of the file's encoding."""
        return f" {SAVE_AS_UTF8}" if self.legacy and not all(map(str.isascii, texts)) else ""


def as_name(title: str) -> str:
    """How a formula refers to a column: `DBH (cm)` is DBH_cm."""
    name = re.sub(r"\W+", "_", title).strip("_")
    return f"_{name}" if name[:1].isdigit() else name


def read_table(
    content: bytes, label: str, wanted: Collection[str], sheet: str | None = None, most: int | None = None
) -> Table:
    """The header is the row, near the top, that holds the most of the `wanted` names.

    `most` limits the rows of a table that is not a census.
    """
    kind, limit = ("table", most) if most else ("census", MAX_ROWS)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        label, rows = read_sheet(content, label, sheet)
        head = list(islice(rows, MAX_PREAMBLE + 10))
        top = [row for _, row in head]
        delimiter, (_, start) = "", _find_header(top, wanted)
        rows = (row for part in (head[start:], rows) for row in part)
    elif sheet is not None:
        raise InputError("this is not an .xlsx file, so it has no sheets", "Remove `sheet`.", label)
    else:
        text = decode(content, label)
        if text.count("\n") > limit + MAX_PREAMBLE:
            raise _too_many_rows(label, limit)
        delimiter, top, start = _find_dialect(text, wanted)
        rows = _text_rows(text, delimiter, start, label)
    line, header = next(rows, (1, []))
    table = Table(label, delimiter, _titles(header), legacy=bool(delimiter) and is_legacy(content))
    if not table.header:
        raise InputError(f"the {kind} is empty", "It needs a header, then rows of data.", label)
    if len(table.header) > MAX_COLUMNS:
        raise InputError(f"there are too many columns; the limit is {MAX_COLUMNS:,}", "Remove some.", label)
    if any(map(is_number, table.header)) and all(_match(table, name) is None for name in wanted):
        remedy = f"Put the names of the columns above the data, within the first {MAX_PREAMBLE} rows."
        raise InputError(f"the {kind} starts with numbers, not with a header", remedy, table.place(line))
    if any(sum(map(is_number, row)) > 1 for row in top[:start]):
        table.notes.append(f"{table.place(line)} is taken as the header; the numbers above it are not read.")
    _fill(table, rows, wanted, len(header), limit)
    return table


def _spellings(title: str) -> list[str]:
    """The ways to name a column, from the surest to the loosest."""
    bare = re.sub(r"\s*[(\[][^(\[]*[)\]]$", "", title)  # without its unit
    return [title, as_name(title), as_name(title).casefold(), as_name(bare).casefold()]


def _asked(name: str) -> list[str]:
    """The counterpart of `_spellings`. A whole formula such as `-x` matches a title only as it stands."""
    word = name.replace(".", "_") if re.fullmatch(r"[\w.]+", name) and not is_number(name) else name
    return [name, word, word.casefold(), word.casefold()]


def _match(table: Table, name: str) -> int | None:
    """The position of the column that `name` means, by the surest spelling that fits any."""
    spellings = [_spellings(title) for title in table.header]
    for level, asked in enumerate(_asked(name)):
        matches = [i for i, spelt in enumerate(spellings) if spelt[level] == asked]
        if len(matches) > 1:
            which = " and ".join(f"{i + 1} ({quote(table.header[i])})" for i in matches[:2])
            raise InputError(f"{quote(name)} fits columns {which}", "Rename one of them.", table.label)
        if matches:
            return matches[0]
    return None


def _titles(cells: Sequence[Cell]) -> list[str]:
    """The cells as titles: without quotes, odd spaces or blanks at the end of the row."""
    titles = [" ".join(canonical(str(cell)).split()) for cell in cells]
    titles = [title[1:-1] if re.fullmatch("'.+'|“.+”", title) else title for title in titles]
    return titles[: _width(titles)]


def _width(cells: Sequence[Cell]) -> int:
    """The number of cells up to the last that is not blank."""
    width = len(cells)
    while width and not str(cells[width - 1]).strip():
        width -= 1
    return width


def _find_dialect(text: str, wanted: Collection[str]) -> tuple[str, list[Sequence[Cell]], int]:
    """The delimiter that gives the best header, the first rows as it cuts them, and the header's index."""
    lines = [line[: 50 * MAX_COLUMNS] for line in islice(io.StringIO(text), MAX_PREAMBLE + 10)]
    tops: dict[str, list[Sequence[Cell]]] = {d: [_split(line, d) for line in lines] for d in _DELIMITERS}
    found = {d: _find_header(top, wanted) for d, top in tops.items()}
    delimiter = max(found, key=lambda d: found[d][0])
    return delimiter, tops[delimiter], found[delimiter][1]


def _find_header(rows: list[Sequence[Cell]], wanted: Collection[str]) -> tuple[tuple[int, ...], int]:
    """The score and the index of the likeliest header. A title may name columns, but heads no data."""
    asked = [set(_asked(name)) for name in wanted]
    filled = [(index, _titles(row[: MAX_COLUMNS + 1])) for index, row in enumerate(rows)]
    filled = [(index, titles) for index, titles in filled if titles and not _RULE.fullmatch("".join(titles))]
    best, start = (-1, 0, 0), 0
    for position, (index, titles) in enumerate(filled):
        if index > MAX_PREAMBLE:
            break
        if any(titles == earlier for _, earlier in filled[:position]):
            continue  # a second table starts here, and the first must not be lost
        below = filled[position + 1][1] if position + 1 < len(filled) else []
        spelt = {spelling for title in titles for spelling in _spellings(title[:200])}
        matches = sum(bool(names & spelt) for names in asked)
        heads_data = any(map(is_number, below)) and len(below) - len(titles) in (0, 1)
        if not matches and any(map(is_number, titles)) and best[0] >= 0 and len(titles) <= best[2]:
            continue  # data, below a better candidate
        if (score := (matches, heads_data and len(below) > 1, len(titles) if not matches else 0)) > best:
            best, start = score, index
    return best, start


def _split(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    if delimiter == " ":
        cells = re.findall(r'"[^"]*"(?!\S)|\S+', line) if '"' in line else line.split()
        return [cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in cells]
    return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])


def _text_rows(text: str, delimiter: str, start: int, label: str) -> Iterator[Row]:
    """The numbered rows from the header on, which is at index `start`."""
    lines = islice(io.StringIO(text), start, None)
    first = next(lines, "")
    if delimiter == " ":
        # NumPy writes its header as a comment.
        yield start + 1, _split(first.lstrip("# "), delimiter)
        yield from ((number, _split(line, delimiter)) for number, line in enumerate(lines, start + 2))
        return
    reader = csv.reader(
        (line for part in ([first], lines) for line in part), delimiter=delimiter, skipinitialspace=True
    )
    number = start + 1
    try:
        for cells in reader:
            if start + reader.line_num > number and number > start + 1:
                _check_quotes(cells, first.count(delimiter), delimiter, f"{label}, row {number}")
            yield number, cells
            number = start + reader.line_num + 1
    except csv.Error:
        cause = f"a cell is too long; the limit is {csv.field_size_limit():,} characters"
        raise InputError(cause, 'Look for a " that is never closed.', f"{label}, row {number}") from None


def _check_quotes(cells: list[str], delimiters: int, delimiter: str, place: str) -> None:
    """A cell may span lines, but a stray quote must not swallow the rows below it."""
    for cell in cells:
        for line in cell.split("\n")[1:]:
            if line.count(delimiter) >= delimiters - 1 and any(map(is_number, line.split(delimiter))):
                raise InputError('a " is not closed on its line', "Close it, or remove it.", place)


def _fill(table: Table, rows: Iterable[Row], wanted: Collection[str], spanned: int, limit: int) -> None:
    """Read the wanted columns into the table. `spanned` counts the header's cells, blank ones included."""
    positions = {name: position for name in wanted if (position := _match(table, name)) is not None}
    table.titles = {name: table.header[position] for name, position in positions.items()}
    table.columns = {name: [] for name in positions}
    appends = [(table.columns[name].append, position) for name, position in positions.items()]
    width, named_rows, last_name = len(table.header), False, 0
    last: Sequence[Cell] = ()
    for line, cells in rows:
        first = str(cells[0]).strip() if cells else ""
        if (not first[:1].isalnum() or not table.lines) and _is_not_data(table, line, cells):
            continue
        if not table.lines:
            # R writes the names of rows without a title above them.
            # Between commas, a table's first argument and a decimal comma would look the same.
            counted = (
                first in ("0", "1") and limit == MAX_ROWS if table.delimiter == "," else first.isdecimal()
            )
            named_rows = table.delimiter != "" and _width(cells) == width + 1 == spanned + 1 and counted
            if named_rows:
                table.notes.append(
                    f"{table.label}: the first column has no title, and is read as row numbers."
                )
        if named_rows:
            if not (first.isdecimal() and len(first) < 20 and int(first) >= last_name and len(cells) > width):
                raise _ragged(table, table.lines[0] if table.lines else line, width + 1)
            last_name, cells = int(first) + 1, cells[1:]
        if len(cells) != width:
            overflows = table.delimiter and len(cells) > spanned and _width(cells) > width
            if overflows or (table.delimiter == " " and len(cells) < width):
                raise _ragged(table, line, _width(cells))
            cells = [*cells[:width], *[""] * (width - len(cells))]
        if first[:1].isalpha() and _SUMMARY.fullmatch(first):
            table.summaries[len(table.lines)] = first
        last = cells
        for append, position in appends:
            append(cells[position])
        table.lines.append(line)
        if len(table.lines) > limit:
            raise _too_many_rows(table.label, limit)
    for cell in last:
        if _SUMMARY.fullmatch(word := str(cell).strip()):
            table.summaries[len(table.lines) - 1] = word


def _is_not_data(table: Table, line: int, cells: Sequence[Cell]) -> bool:
    """Whether the row is blank, a ruled line, a comment, or the units under the header."""
    filled = [text for cell in cells if (text := str(cell).strip())]
    if not filled:  # a lone "" is how a missing value is written in a table of one column
        return not (len(table.header) == 1 and list(cells) == [""])
    if _RULE.fullmatch("".join(filled)):
        return True
    if re.match(r"#(\s|#|$)", filled[0]) or (filled[0][0] == "#" and len(cells) == 1 < len(table.header)):
        if len(table.notes) < 5 and sum(map(is_number, filled)) > 0:
            table.notes.append(f"{table.place(line)} starts with #, and is left out as a comment.")
        return True
    return not table.lines and all(re.fullmatch(_UNIT, text) for text in filled)


def _ragged(table: Table, line: int, width: int) -> InputError:
    """The error for a row with more or fewer cells than the header."""
    remedy = {
        ",": 'Commas part the cells of this file: write decimals with a point, and put text in "quotes".',
        " ": 'Spaces part the cells of this file: write NA in an empty cell, and put text in "quotes".',
    }.get(table.delimiter, "Give every column a name in the header.")
    return InputError(
        f"the row has {width} cells, and the header {len(table.header)}", remedy, table.place(line)
    )


def _too_many_rows(label: str, limit: int) -> InputError:
    remedy = "State so large a population by its laws, with `count` and `state`."
    remedy = remedy if limit == MAX_ROWS else "Keep only the rows that the run needs, or fewer of them."
    return InputError(f"there are too many rows; the limit is {limit:,}", remedy, label)
