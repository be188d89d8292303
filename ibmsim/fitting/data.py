"""Read the table of observations, and refuse by row and column what the laws cannot have given."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.spelling import quote
from ibmsim.formula.tree import Name
from ibmsim.formula.written import DISCRETE, Law
from ibmsim.model import Model
from ibmsim.model.binding import Binder
from ibmsim.model.fit import FitSettings
from ibmsim.model.resolve_census import file_content
from ibmsim.scenario import cells
from ibmsim.scenario.table import Table, read_table
from ibmsim.scenario.written import Keys

MAX_ROWS = 100_000
_POSITIVE = ("lognormal", "gamma", "weibull", "pareto", "beta")
_ROUNDING = 1e-9  # of the run, by which a time may pass its ends

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Data:
    """The rows, sorted by group and then by time."""

    label: str
    lines: Indices  # the number of each row in the file
    groups: list[str]
    group: Indices  # of each row
    times: Floats  # increasing, counted from the start of the run, and with both of its ends
    now: Indices  # where each row is in `times`
    before: Indices  # likewise for the group's previous time, or -1
    values: dict[str, Floats]  # by column; NaN where no observation was made
    notes: list[str]

    def place(self, row: int) -> str:
        return f"{self.label}, row {self.lines[row]}"

    def visits(self, group: int) -> list[Indices]:
        """The rows of one series, for each of its times."""
        rows = np.flatnonzero(self.group == group)
        return np.split(rows, np.flatnonzero(np.diff(self.now[rows])) + 1)


def read_data(model: Model, fit: FitSettings) -> Data:
    table = _table(model, fit)
    numeric = [*fit.observed, *fit.covariates]
    mark = cells.decimal_mark([table.columns[name] for name in (*numeric, fit.time)], table.delimiter)
    values = {name: _numbers(table, name, mark) for name in numeric}
    for column, law in fit.observed.items():
        _check_support(table, column, law, values[column])
        seen = ~np.isnan(values[column])
        _refuse_rows(table, column, ~seen & ~seen.any(), "is empty throughout", "Remove it from `observed`.")
        for name in law.names.intersection(fit.covariates):
            remedy = f"The law of {column} needs it. Fill it in, or leave {column} empty too."
            _refuse_rows(table, name, seen & np.isnan(values[name]), "is missing", remedy)
    elapsed = _elapsed(model, fit, table, mark)
    labels = [str(cell).strip() for cell in table.columns[fit.group]] if fit.group else [""] * len(elapsed)
    if fit.group:
        blank = np.array([not label for label in labels])
        _refuse_rows(table, fit.group, blank, "is missing", "Name the series in every row.")
    groups = {label: index for index, label in enumerate(dict.fromkeys(labels))}
    group = np.array([groups[label] for label in labels])
    order = np.lexsort((elapsed, group))
    times = np.unique([0.0, *elapsed, _since(model.start, model.end)])
    group, now = group[order], times.searchsorted(elapsed[order])
    before = np.full(len(now), -1)
    for row in np.flatnonzero(np.diff(group) == 0) + 1:
        before[row] = before[row - 1] if now[row] == now[row - 1] else now[row - 1]
    if (repeated := np.flatnonzero((np.diff(group) == 0) & (np.diff(now) == 0))).size:
        first, second = (table.lines[order[repeated[0] + i]] for i in (0, 1))
        table.notes.append(
            f"{table.label}: rows {first} and {second} have the same time, and count as two looks at one "
            "population. If they are of different populations, name the column that parts them in "
            "`fit.group`."
        )
    lines, values = np.array(table.lines)[order], {name: x[order] for name, x in values.items()}
    return Data(table.label, lines, list(groups), group, times, now, before, values, table.notes)


def _table(model: Model, fit: FitSettings) -> Table:
    scenario = model.scenario
    if fit.data is None:
        raise scenario.error(("fit",), "no table of data is named", "Add `data: FILE` here, or --data FILE.")
    wanted: dict[str, Keys] = {fit.time: ("fit", "time")} | (
        {fit.group: ("fit", "group")} if fit.group else {}
    )
    for column, law in fit.observed.items():
        wanted |= dict.fromkeys(
            [column, *law.names.intersection(fit.covariates)], ("fit", "observed", column)
        )
    content = file_content(Binder(scenario, {}), fit.data, ("fit", "data"))
    table = read_table(content, quote(fit.data, 200)[1:-1], sorted(wanted), fit.sheet, MAX_ROWS)
    for name, keys in wanted.items():
        if name not in table.columns:
            cause = f"{table.label} has no column {quote(name)}"
            cause += ", and no parameter has that name" * (name in fit.covariates)
            remedy = table.suggest(name) + " Name the times' column in `fit.time`." * (name == fit.time)
            raise scenario.error(keys, cause, remedy)
    if not table.lines:
        raise InputError("the table has no rows of data", "Add some below the header.", table.label)
    for index, word in table.summaries.items():
        cause = f"the row is marked {quote(word)}, so it seems not to be an observation"
        raise InputError(cause, "Remove it.", table.place(table.lines[index]))
    return table


def _refuse_rows(table: Table, column: str, bad: NDArray[np.bool_], problem: str, remedy: str) -> None:
    if bad.any():
        index, more = int(bad.argmax()), int(bad.sum()) - 1
        text = str(table.columns[column][index]).strip()
        cause = f"{quote(text) if text else 'the value'} {problem}" + f" (as in {more:,} more rows)" * (
            more > 0
        )
        raise InputError(cause, remedy, table.cell_place(column, index))


def _numbers(table: Table, column: str, mark: str) -> Floats:
    texts = table.columns[column]
    values = cells.numbers(texts, mark)
    unread = np.isnan(values) & ~np.array([cells.is_missing(cell) for cell in texts])
    _refuse_rows(
        table,
        column,
        unread & np.array([cells.is_ambiguous(cell) for cell in texts]),
        "may be a decimal or a number of thousands",
        "Save the file with one decimal mark and no thousands separator.",
    )
    _refuse_rows(table, column, unread, "is not a number", "Correct it, or leave the cell empty.")
    return values


def _check_support(table: Table, column: str, law: Law, values: Floats) -> None:
    first = law.arguments[0]
    counted = law.name == "fixed" and isinstance(first, Name) and first.id.endswith((".count", ".new"))
    if law.name in DISCRETE or counted:
        remedy = "Correct it, or use a law for measurements, such as normal(mean, sd)."
        _refuse_rows(table, column, values < 0, f"is negative, but {law.text} gives counts", remedy)
        _refuse_rows(table, column, values % 1 > 0, f"is not whole, but {law.text} gives counts", remedy)
    elif law.name in _POSITIVE:
        remedy = "Use a law that allows it, such as negative_binomial(mean, size) or normal(mean, sd)."
        _refuse_rows(table, column, values <= 0, f"is not positive, as {law.text} always is", remedy)


def _elapsed(model: Model, fit: FitSettings, table: Table, mark: str) -> Floats:
    """The time of each row since the start of the run."""
    texts, end = table.columns[fit.time], _since(model.start, model.end)
    _refuse_rows(table, fit.time, np.array([*map(cells.is_missing, texts)]), "is no time", "Fill it in.")
    if fit.start is None:
        remedy = "Give the date on which the run starts as `fit.start`. Times then count in days."
        _refuse_rows(table, fit.time, ~np.isnan(cells.dates(texts, False)), "is a date", remedy)
        elapsed = np.array([_since(model.start, t) for t in _numbers(table, fit.time, mark).tolist()])
    else:
        remedy = "Write year-month-day, as in 2020-12-31. Other orders are ambiguous."
        if cells.date(fit.start) is None:
            raise model.scenario.error(("fit", "start"), f"{quote(fit.start)} is not an ISO date", remedy)
        elapsed = (cells.dates(texts, False) - cells.dates([fit.start], False)) / 86_400
        _refuse_rows(table, fit.time, np.isnan(elapsed), "is not an ISO date", remedy)
    early = "Move `fit.start`" if fit.start else "Set `time.start`"
    problem = f"is before the run starts, at {fit.start or format(model.start, '.10g')}"
    _refuse_rows(table, fit.time, elapsed < -_ROUNDING * end, problem, f"{early}, or remove the row.")
    remedy = f"Set `time.end` to {model.start + elapsed.max():.10g} or later, or remove the row."
    problem = f"is after the run ends, at {model.end:.10g}"
    _refuse_rows(table, fit.time, elapsed > (1 + _ROUNDING) * end, problem, remedy)
    return np.clip(elapsed, 0, end)


def _since(start: float, time: float) -> float:
    """In decimals, so that a count at 2020.1 follows a harvest at 2020.1."""
    return float(Decimal(repr(time)) - Decimal(repr(start)))
