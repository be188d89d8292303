"""Turn the rows of a census into the states of individuals. No row is dropped or changed unannounced."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import OPERATIONS, Floats, evaluate
from ibmsim.formula.laws import is_whole
from ibmsim.formula.parse import parse
from ibmsim.formula.show import number
from ibmsim.formula.spelling import canonical, quote, suggest
from ibmsim.formula.tree import Call, Expr, Name, names
from ibmsim.model.binding import Binder
from ibmsim.model.categories import Categories
from ibmsim.model.census_conditions import Conditions
from ibmsim.model.population import Census, Variable
from ibmsim.model.resolve_states import find_variable
from ibmsim.scenario import cells, schema
from ibmsim.scenario.files import read_bytes, similar_file
from ibmsim.scenario.table import MAX_MEGABYTES, Table, as_name, read_table
from ibmsim.scenario.written import Keys

_STACKED = 0.1  # a smaller share of repeated positions is likelier to be stems of one plant, or rounding
_ROUNDING = 1e-14  # a formula such as dbh/3 may miss the end of a range by this share


def resolve_census(
    binder: Binder, written: schema.Initial, variables: Sequence[Variable], axes: int, keys: Keys
) -> Census:
    """Read an entry of `initial` that names a file. The first `axes` variables are the position."""
    assert written.file is not None
    for name in written.columns:
        find_variable(binder, name, variables, (*keys, "columns"))
    texts = {(*keys, "columns", v.name): canonical(written.columns.get(v.name, v.name)) for v in variables}
    if written.where is not None:
        texts[*keys, "where"] = canonical(written.where)
    wanted = {name for text in texts.values() for name in mentions(text)}
    values = {name: value for name, value in binder.parameters.items() if name in wanted}
    binder.used |= values.keys()
    request = repr((written.file, written.sheet, texts, variables, axes, values))
    if request not in binder.scenario.read:
        content = file_content(binder, written.file, (*keys, "file"))
        table = read_table(content, quote(written.file, 200)[1:-1], sorted(wanted), written.sheet)
        binder.scenario.read[request] = _census(binder, table, texts, variables, axes, keys), table.notes
    census, notes = binder.scenario.read[request]
    binder.notes += notes
    return cast(Census, census)


def _census(
    binder: Binder,
    table: Table,
    texts: Mapping[Keys, str],
    variables: Sequence[Variable],
    axes: int,
    keys: Keys,
) -> Census:
    """The states of the rows that `where` keeps. What the user should know joins the table's notes."""
    rows = Rows(binder, table, texts, {(*keys, "columns", v.name): v for v in variables if v.values})
    kept = rows.selected(keys, "an individual", "For nobody, write `count: 0`.")
    states = np.empty((int(kept.sum()), len(variables)))
    for column, variable in enumerate(variables):
        states[:, column] = rows.variable(variable, (*keys, "columns", variable.name), kept)
    states.flags.writeable = False
    if axes and all(rows.columns_in(rows.formulas[*keys, "columns", v.name]) for v in variables[:axes]):
        _note_stacking(table, states[:, :axes], np.array(table.lines)[kept])
    return Census(states)


def _note_stacking(table: Table, positions: Floats, lines: NDArray[np.int_]) -> None:
    """A file often holds a row for each individual at each census, which would all be alive at once."""
    order = np.lexsort(positions.T)  # stable, so the first row at a position comes first
    repeats = np.flatnonzero((np.diff(positions[order], axis=0) == 0).all(axis=1))
    if len(repeats) >= max(2, _STACKED * len(positions)):
        first = repeats[np.argmin(order[repeats + 1])]
        table.notes.append(
            f"{table.label}: {len(repeats):,} of {len(positions):,} rows repeat the position of an earlier "
            f"row, as row {lines[order[first + 1]]} does that of row {lines[order[first]]}. Each is an "
            "individual. If the file holds several censuses, keep one with `where`."
        )


def mentions(text: str) -> set[str]:
    """What may be a column: each name in the formula, and its whole text, as in `r: DBH (cm)`."""
    try:
        expr = parse(text, quoted=True)
    except InputError:
        return {text}
    if isinstance(expr, Name):
        return {expr.id.removeprefix('"')}
    return {text, *(name for name in names(expr) if not name.startswith('"'))}


def file_content(binder: Binder, file: str, keys: Keys) -> bytes:
    """It is kept with the scenario, for machines that lack the file."""
    scenario = binder.scenario
    if file not in scenario.censuses:
        # A path written on Windows should work elsewhere too.
        paths = [Path(scenario.folder, os.path.expanduser(text)) for text in (file, file.replace("\\", "/"))]
        path = next(filter(os.path.exists, paths), paths[1])
        if not os.path.isfile(path):
            remedy = "A path starts at the scenario's folder."
            if guess := similar_file(path):
                remedy = f"Did you mean {quote(guess)}? {remedy}"
            raise binder.error(keys, f"there is no file {quote(str(path), 200)}", remedy)
        with binder.placed(keys):
            scenario.censuses[file] = read_bytes(path, MAX_MEGABYTES)
    return scenario.censuses[file]


class Rows:
    """Evaluates formulas over the columns of a table."""

    def __init__(
        self, binder: Binder, table: Table, texts: Mapping[Keys, str], categorical: Mapping[Keys, Variable]
    ) -> None:
        self.binder, self.table = binder, table
        self.values: dict[str, Floats | float] = dict(binder.parameters)
        self.conditions = Conditions(table)
        self.formulas: dict[Keys, Expr] = {}
        self.labels: dict[Keys, str] = {}  # the column that names the values of a categorical trait
        for keys, text in texts.items():
            variable = categorical.get(keys)
            if variable and text in table.columns:
                self.labels[keys] = text
            else:
                self.formulas[keys] = self.bind(text, keys, variable.values if variable else ())
        used = sorted({name for expr in self.formulas.values() for name in self.columns_in(expr)})
        mark = cells.decimal_mark([table.columns[name] for name in used], table.delimiter)
        self.numbers = {name: cells.numbers(table.columns[name], mark) for name in used}
        self.values |= self.numbers | self.conditions.truths
        self.values |= {name: dates.values for name, dates in self.conditions.dates.items()}
        table.notes += dict.fromkeys(self.conditions.remarks)

    def columns_in(self, expr: Expr) -> list[str]:
        """Those that `expr` reads as numbers."""
        return sorted(names(expr) & self.table.columns.keys() - self.binder.parameters.keys())

    def unread(self, expr: Expr, index: int) -> list[tuple[str, bool]]:
        """The columns that give `expr` no value in this row, each with whether a date was wanted."""
        dated = [dates for name, dates in self.conditions.dates.items() if name in names(expr)]
        return [
            *((name, False) for name in self.columns_in(expr) if math.isnan(self.numbers[name][index])),
            *((dates.column, True) for dates in dated if math.isnan(dates.values[index])),
        ]

    def bind(self, text: str, keys: Keys, values: Sequence[str] = ()) -> Expr:
        """A formula of the columns. For a categorical trait it gives one of its `values`."""
        binder, table = self.binder, self.table
        with binder.placed(keys):
            whole = text in table.columns and not cells.is_number(text)
            expr = Name(text) if whole else parse(text, quoted=True)
        if isinstance(expr, Name):
            expr = Name(expr.id.removeprefix('"'))
        if values:
            with binder.placed(keys):
                expr = _as_index(expr, tuple(values))
        for name in sorted(names(expr)):
            if name in binder.parameters and name == as_name(table.titles.get(name, "")):
                cause = f"{quote(name)} is both a parameter and a column of {table.label}"
                raise binder.error(keys, cause, "Rename one of them.")
            if name not in binder.parameters and name not in table.columns and not name.startswith('"'):
                hint = f"Say which under `columns: {{{keys[-1]}: ...}}`."
                if keys[0] == "functions":
                    hint = ""
                if keys[-1] == "where":
                    hint = 'Put text in quotes: status == "alive".'
                cause = f"{table.label} has no column {quote(name)}"
                raise binder.error(keys, cause, f"{table.suggest(name)} {hint}".strip())
        with binder.placed(keys):
            return self.conditions.rewritten(expr)

    def evaluate(self, expr: Expr) -> Floats:
        """Either side of `and` and `or` may settle the result, whatever the other side's missing values."""
        if isinstance(expr, Call) and expr.op in ("and", "or", "not"):
            sides = [self.evaluate(side) for side in expr.args]
            forward, backward = (OPERATIONS[expr.op](*order) for order in (sides, sides[::-1]))
            return np.where(np.isnan(forward), backward, forward)
        return np.broadcast_to(evaluate(expr, self.values), len(self.table.lines))

    def selected(self, keys: Keys, what: str, if_none: str) -> NDArray[np.bool_]:
        """The rows that the entry at `keys` keeps, each of which is `what`."""
        table, where = self.table, (*keys, "where")
        kept = self.kept(where) if where in self.formulas else np.ones(len(table.lines), dtype=bool)
        if not kept.any():
            cause = (
                f"`where` keeps no row of {table.label}"
                if table.lines
                else f"{table.label} has no rows of data"
            )
            remedy = "\n".join([*dict.fromkeys(self.conditions.remarks), if_none])
            raise self.binder.error(where if table.lines else (*keys, "file"), cause, remedy)
        for index, word in table.summaries.items():
            if kept[index]:
                cause = f"the row is marked {quote(word)}, so it seems not to be {what}"
                raise InputError(
                    cause, "Remove it, or leave it out with `where`.", table.place(table.lines[index])
                )
        return kept

    def kept(self, keys: Keys) -> NDArray[np.bool_]:
        expr, table = self.formulas[keys], self.table
        test = self.evaluate(expr)
        undecided = np.flatnonzero(np.isnan(test))
        for index in undecided:
            unread = [name for name, _ in self.unread(expr, int(index))]
            if not unread or not all(cells.is_missing(table.columns[name][index]) for name in unread):
                raise self.undefined(expr, int(index), "`where`", 1, missing_is_fine=True)
        kept = np.abs(test) > 0
        if not kept.all():
            note = f"{table.label}: `where` keeps {kept.sum():,} of {len(kept):,} rows"
            if len(undecided):
                first = table.lines[undecided[0]]
                note += f"; {len(undecided):,} left out for a missing value, the first in row {first}"
            self.table.notes.append(note + ".")
        return kept

    def variable(self, variable: Variable, keys: Keys, kept: NDArray[np.bool_]) -> Floats:
        if keys in self.labels:
            return self.categories(variable, self.labels[keys], kept)
        expr = self.formulas[keys]
        values = self.evaluate(expr)
        if len(bad := np.flatnonzero(kept & ~np.isfinite(values))):
            raise self.undefined(expr, int(bad[0]), variable.name, len(bad))
        inside = np.clip(values, variable.low, variable.high)
        with np.errstate(invalid="ignore"):  # rows left out may be infinite
            bad = np.flatnonzero(kept & (np.abs(values - inside) > _ROUNDING * np.abs(inside)))
        if len(bad):
            index, used = int(bad[0]), self.columns_in(expr)
            ends = f"[{number(variable.low)}, {number(variable.high)}]"
            raise InputError(
                f"{variable.name} is {values[index]:.15g}, outside its range {ends}{_others(len(bad))}",
                "Correct the row, widen the range, or leave such rows out with `where`.",
                self.table.cell_place(used[0], index) if used else self.binder.scenario.place(keys),
            )
        if variable.whole and len(bad := np.flatnonzero(kept & ~is_whole(inside))):
            index, used = int(bad[0]), self.columns_in(expr)
            raise InputError(
                f"{variable.name} is {values[index]:.15g}, not a whole number{_others(len(bad))}",
                f"Correct the row, or round it under `columns`: {{{variable.name}: floor(... + 0.5)}}.",
                self.table.cell_place(used[0], index) if used else self.binder.scenario.place(keys),
            )
        return np.asarray(np.round(inside[kept]) if variable.whole else inside[kept])

    def categories(self, variable: Variable, column: str, kept: NDArray[np.bool_]) -> Floats:
        """The index of the value that each kept cell names."""
        indices = {value: float(index) for index, value in enumerate(variable.values)}
        texts = self.table.columns[column]
        known = {cell: indices.get(canonical(str(cell)).strip(), math.nan) for cell in set(texts)}
        found = np.array([known[cell] for cell in texts])
        if len(bad := np.flatnonzero(kept & np.isnan(found))):
            cell, first, last = str(texts[bad[0]]), variable.values[0], variable.values[-1]
            raise InputError(
                f"{quote(cell)} is not among the `values` of {variable.name}{_others(len(bad))}",
                f"{suggest(cell, variable.values, 'Values')} To translate codes, write under `columns`: "
                f'{variable.name}: where({as_name(column)} == "{quote(cell)[1:-1]}", {first}, {last}).',
                self.table.cell_place(column, int(bad[0])),
            )
        return np.asarray(found[kept])

    def undefined(
        self, expr: Expr, index: int, what: str, count: int, missing_is_fine: bool = False
    ) -> InputError:
        table = self.table
        for name, dated in self.unread(expr, index):
            cell, short = table.columns[name][index], as_name(name)
            if missing_is_fine and cells.is_missing(cell):
                continue
            text = str(cell).strip()
            if cells.is_missing(cell):
                cause = f"the value is missing ({quote(text)})" if text else "the cell is empty"
                remedy = f'Fill it in, or leave such rows out with `where: {short} != "NA"`.'
            elif dated:
                cause = f"{quote(text)} is not an ISO date"
                remedy = "Write the column as year-month-day, 2020-12-31. Other orders are ambiguous."
            elif cells.date(cell):
                cause = f"{quote(text)} is a date, not a number"
                remedy = f'Compare it with a whole date: {short} > "2020-12-31".'
            elif cells.is_ambiguous(cell):
                cause = f"{quote(text)} may be a decimal or a number of thousands"
                remedy = "Save the file with one decimal mark and no thousands separator."
            else:
                cause = f"{quote(text)} is not a number"
                remedy = f'Correct it, or leave the row out with `where: {short} != "{quote(text)[1:-1]}"`.'
            return InputError(cause + _others(count), remedy, table.cell_place(name, index))
        used = self.columns_in(expr)
        place = table.cell_place(used[0], index) if used else table.place(table.lines[index])
        remedy = "Correct the formula, or leave such rows out with `where`."
        return InputError(f"the formula for {what} is undefined here{_others(count)}", remedy, place)


def _as_index(expr: Expr, values: tuple[str, ...]) -> Expr:
    """A value of a categorical trait, or a `where` that chooses among them. Quotes are optional."""
    if isinstance(expr, Call) and expr.op == "where":
        return Call("where", (expr.args[0], *(_as_index(branch, values) for branch in expr.args[1:])))
    if isinstance(expr, Name) and expr.id.removeprefix('"') not in values:
        cause = (
            f"{quote(expr.id.removeprefix(chr(34)))} is neither a column of the census nor among the `values`"
        )
        raise InputError(cause, f"Name the column under `columns`, or one of {', '.join(values)}.")
    plain = Name(expr.id.removeprefix('"')) if isinstance(expr, Name) else expr
    return Categories({}, ()).category(plain, values)


def _others(count: int) -> str:
    return f", and {count - 1:,} more row{'s are' if count > 2 else ' is'} at fault" if count > 1 else ""
