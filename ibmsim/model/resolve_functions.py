"""Resolve `functions`: named formulas, points, tables and rasters."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.lookup import Argument, Lookup
from ibmsim.formula.show import number
from ibmsim.formula.spelling import canonical, quote
from ibmsim.formula.tokens import is_name
from ibmsim.formula.tree import FUNCTIONS, Call, Expr, names
from ibmsim.formula.written import LAWS, Function
from ibmsim.model.binding import CONSTANT, MAX_NAME, Binder, Definition, Scope
from ibmsim.model.resolve_census import Rows, file_content, mentions
from ibmsim.scenario import cells, schema
from ibmsim.scenario.raster import read_raster
from ibmsim.scenario.table import as_name, read_table
from ibmsim.scenario.written import Keys

MAX_VALUES = 1_000_000  # of a table

_BUILT_IN = {*FUNCTIONS, *LAWS, "gradient"} - {"fixed"}
_RULES = ("between", "outside", "missing")
# The keys that each form needs, and those that it may have.
_FORMS = {
    "formula": (("of",), ()),
    "points": (("of",), _RULES),
    "file": (("of", "value"), (*_RULES, "sheet", "where")),
    "raster": ((), ("of", *_RULES)),
}
_ROUNDING = 1e-9  # of a span: an age that ends at the table's last row may pass it by rounding
_CELL_ROUNDING = 1e-3  # of a cell: a header may give a size such as 0.008333333


def definitions(binder: Binder, written: Mapping[str, schema.Function]) -> dict[str, Definition]:
    """For `Binder.define`, which resolves functions and parameters in the order that they need."""
    entries = (_Entry(binder, name, entry) for name, entry in written.items())
    return {entry.name: Definition(entry.arguments, entry.needs, entry.body) for entry in entries}


class _Entry:
    """One function, with its keys checked."""

    def __init__(self, binder: Binder, name: str, written: schema.Function) -> None:
        self.binder, self.name, self.written = binder, name, written
        self.keys: Keys = ("functions", name)
        if name in _BUILT_IN or not is_name(name) or len(name) > MAX_NAME:
            binder.check_name(name, self.keys, dict.fromkeys(_BUILT_IN, "a function or a law of ibmsim"))
        self.form = self._form()
        self.arguments = tuple(map(canonical, written.of or ("x", "y")))
        self._check_arguments()

    def error(self, key: str, cause: str, remedy: str) -> InputError:
        return self.binder.error((*self.keys, key), cause, remedy)

    def _form(self) -> str:
        given = self.written.model_fields_set
        forms = [form for form in _FORMS if form in given]
        if len(forms) != 1:
            cause = "a function needs exactly one of `formula`, `points`, `file` and `raster`"
            raise self.binder.error(self.keys, cause, "Write, for instance, {of: [s], formula: s/(1 + s)}.")
        needed, allowed = _FORMS[forms[0]]
        for key in needed:
            if not getattr(self.written, key):
                remedy = f"Add `{key}`. {schema.Function.model_fields[key].description}"
                raise self.binder.error(self.keys, f"the key `{key}` is missing", remedy)
        if stray := given - {*forms, *needed, *allowed}:
            raise self.error(min(stray), f"`{min(stray)}` does not go with `{forms[0]}`", "Remove it.")
        return forms[0]

    def _check_arguments(self) -> None:
        count = len(self.arguments)
        if len(set(self.arguments)) < count:
            raise self.error("of", "an argument is named twice", "Give each a name of its own.")
        if self.form != "formula" and (count > 2 or (self.form == "raster" and count < 2)):
            cause = (
                "a raster has two arguments" if self.form == "raster" else "a table has one or two arguments"
            )
            raise self.error("of", f"{cause}, not {count}", "Combine several functions in a `formula`.")
        for name in self.arguments if self.form == "formula" else ():
            if not is_name(name):
                self.binder.check_name(name, (*self.keys, "of"))

    def needs(self) -> set[str]:
        """The parameters and the functions that it uses."""
        if self.form == "formula":
            return set(names(self.binder.expression(*self._formula())))
        found = {
            name
            for text, keys in self._numbers()
            for name in names(self.binder.expression(text, keys, CONSTANT))
        }
        return found | self._mentioned()

    def _mentioned(self) -> set[str]:
        """What may be a column of its file."""
        return {name for text in self._columns().values() for name in mentions(text)}

    def _numbers(self) -> Iterator[tuple[str, Keys]]:
        """Those that may be formulas of the parameters."""
        for i, point in enumerate(self.written.points or ()):
            yield from ((text, (*self.keys, "points", i)) for text in point if not cells.is_number(text))
        if self.written.missing is not None:
            yield self.written.missing, (*self.keys, "missing")

    def _columns(self) -> dict[Keys, str]:
        """The formulas of a file's columns: the arguments, the value, and `where`."""
        if self.form != "file":
            return {}
        texts: dict[Keys, str] = {(*self.keys, "of", i): text for i, text in enumerate(self.arguments)}
        given = {"value": self.written.value, "where": self.written.where}
        return texts | {(*self.keys, key): canonical(text) for key, text in given.items() if text is not None}

    def _formula(self) -> tuple[str, Keys, Scope]:
        assert self.written.formula is not None
        inner = dict(zip(self.arguments, Function.placeholders(len(self.arguments)), strict=True))
        scope = Scope(self.arguments, defining="Pass it as an argument, by adding it to `of`.", renamed=inner)
        return self.written.formula, (*self.keys, "formula"), scope

    def body(self) -> Expr:
        if self.form == "formula":
            return self.binder.formula(*self._formula()).expr
        missing = self.written.missing
        self.missing = math.nan if missing is None else self.binder.number(missing, (*self.keys, "missing"))
        table = self._points() if self.form == "points" else self._read()
        if self.written.outside == "repeat" and self.form != "raster":
            self._note_period(table)
        return Call(table, Function.placeholders(len(self.arguments)))

    def _note_period(self, table: Lookup) -> None:
        """Twelve rows for twelve months would repeat after eleven."""
        if len(table.arguments) == 1 and table.values[0] != table.values[-1]:
            low, high = table.arguments[0].span
            self.binder.notes.append(
                f"{self.name} repeats every {high - low:.10g}, from its first point to its last, "
                "and the values of these two differ. If the period is longer, add a point at its end, "
                "with the first value."
            )

    def _points(self) -> Lookup:
        width, rows = len(self.arguments) + 1, []
        for i, point in enumerate(self.written.points or ()):
            keys = (*self.keys, "points", i)
            if len(point) != width:
                remedy = f"Write each as [{', '.join(self.arguments)}, value]. Decimals take a point."
                raise self.binder.error(keys, f"this point has {len(point)} numbers, not {width}", remedy)
            rows.append([self.binder.number(text, keys) for text in point])
        place = self.binder.scenario.place((*self.keys, "points"))
        return self._table(np.reshape(rows, (-1, width)), lambda i: f"point {i + 1}", place)

    def _read(self) -> Lookup:
        """What a file gave is kept with the scenario, so that an override is quick."""
        binder, wanted = self.binder, self._mentioned()
        values = {name: value for name, value in binder.parameters.items() if name in wanted}
        binder.used |= values.keys()
        request = repr((self.name, self.written, self.missing, values))
        if request not in binder.scenario.read:
            file = self.written.file or self.written.raster or ""
            content, label = file_content(binder, file, (*self.keys, self.form)), quote(file, 200)[1:-1]
            found = (
                (self._raster(content, label), [])
                if self.form == "raster"
                else self._file(content, label, wanted)
            )
            binder.scenario.read[request] = found
        table, notes = binder.scenario.read[request]
        binder.notes += notes
        assert isinstance(table, Lookup)
        return table

    def _file(self, content: bytes, label: str, wanted: set[str]) -> tuple[Lookup, list[str]]:
        texts = self._columns()
        table = read_table(content, label, sorted(wanted), self.written.sheet, MAX_VALUES)
        rows = Rows(self.binder, table, texts, {})
        kept = rows.selected(self.keys, "a value of the function", "A table needs two rows or more.")
        columns = []
        for keys in (keys for keys in texts if keys[-1] != "where"):
            expr = rows.formulas[keys]
            if not rows.columns_in(expr):
                cause = f"{label} has no column {quote(texts[keys])}"
                raise self.binder.error(keys, cause, table.suggest(texts[keys]))
            column = rows.evaluate(expr).copy()
            for index in (bad := np.flatnonzero(kept & ~np.isfinite(column))).tolist():
                unread = [table.columns[name][index] for name, _ in rows.unread(expr, index)]
                gap = keys[-1] == "value" and bool(unread) and all(map(cells.is_missing, unread))
                if not gap or math.isnan(self.missing):
                    error = rows.undefined(expr, index, quote(texts[keys]), len(bad))
                    raise InputError(
                        error.cause, error.remedy + " Or give `missing` a value." * gap, error.place
                    )
                column[index] = self.missing
            columns.append(column[kept])
        lines = np.array(table.lines)[kept]
        return self._table(np.column_stack(columns), lambda i: f"row {lines[i]}", table.label), table.notes

    def _table(self, rows: Floats, label: Callable[[int], str], place: str) -> Lookup:
        """From rows of the arguments and the value, in any order."""
        knots, indices = zip(*(np.unique(column, return_inverse=True) for column in rows.T[:-1]), strict=True)
        shape, titles = (
            tuple(map(len, knots)),
            [name if is_name(name) else as_name(name) for name in self.arguments],
        )
        for title, own in zip(titles, knots, strict=True):
            if len(own) < 2 or not math.isfinite(float(own[-1]) - float(own[0])):
                cause = f"the table needs two or more values of {title}, a finite distance apart"
                raise InputError(cause, "For a constant, use a parameter.", place)
        if math.prod(shape) > MAX_VALUES:
            cause = (
                f"the arguments take {shape[0]:,} × {shape[-1]:,} values; the limit is {MAX_VALUES:,} pairs"
            )
            raise InputError(
                cause, "A table is a full grid. Interpolate scattered points onto one first.", place
            )
        at = partial(_point, titles)
        values = np.full(shape, self.missing)
        values[indices] = rows[:, -1]
        if len(clashes := np.flatnonzero(values[indices] != rows[:, -1])):
            one = int(clashes[0])
            other = int(
                np.flatnonzero((rows[:, :-1] == rows[one, :-1]).all(axis=1) & (rows[:, -1] != rows[one, -1]))[
                    0
                ]
            )
            both = " and ".join(f"{number(rows[i, -1])} in {label(i)}" for i in sorted((one, other)))
            remedy = "Keep one. For a jump, write `between: step`." + " `where` selects rows." * (
                self.form == "file"
            )
            raise InputError(f"{self.name} has two values at {at(rows[one])}: {both}", remedy, place)
        if len(gaps := np.argwhere(np.isnan(values))):
            point = [own[i] for own, i in zip(knots, gaps[0], strict=True)]
            remedy = "Give a value for every pair of the two arguments, or one for all gaps with `missing`."
            raise InputError(f"{self.name} has no value at {at(point)}", remedy, place)
        stepped = self.written.between == "step"
        arguments = [
            Argument(
                title, own, stepped, self.written.outside or "error", float(_ROUNDING * (own[-1] - own[0]))
            )
            for title, own in zip(titles, knots, strict=True)
        ]
        return Lookup(self.name, arguments, values)

    def _raster(self, content: bytes, label: str) -> Lookup:
        """Knots are the edges of cells or, if lines join the values, their centres and the outer edges."""
        raster, stepped, arguments = read_raster(content, label), self.written.between != "linear", []
        for name, edges in zip(self.arguments, (raster.x_edges, raster.y_edges), strict=True):
            knots = edges if stepped else np.r_[edges[0], (edges[:-1] + edges[1:]) / 2, edges[-1]]
            slack = float(_CELL_ROUNDING * (edges[1] - edges[0]))
            arguments.append(Argument(name, knots, stepped, self.written.outside or "error", slack))
        values = np.pad(np.ascontiguousarray(raster.values), (0 if stepped else 1, 1), mode="edge")
        values[np.isnan(values)] = self.missing
        if np.isnan(values).all():
            raise self.error("raster", f"every cell of {label} is NODATA", "Check the file's NODATA_value.")
        return Lookup(self.name, arguments, values, raster=True)


def _point(titles: Sequence[str], values: Sequence[float] | Floats) -> str:
    return ", ".join(f"{title} = {number(value)}" for title, value in zip(titles, values, strict=False))
