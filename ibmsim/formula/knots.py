"""Where, along one name, the tables in a formula jump or bend."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from ibmsim.formula.derivative import derivative, is_affine
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.lookup import Lookup
from ibmsim.formula.tree import Expr, Name, lookups, names

_BATCH = 2000


def readings(exprs: Iterable[Expr], name: str) -> list[tuple[Lookup, int, Expr]]:
    """Each argument of a table that depends on this name alone: the table, its position and its formula."""
    found = (
        (table, position, argument)
        for expr in exprs
        for table, arguments in lookups(expr)
        for position, argument in enumerate(arguments)
    )
    return list(dict.fromkeys(reading for reading in found if names(reading[2]) == {name}))


def knots(exprs: Iterable[Expr], name: str, low: float, high: float, most: int = 1_000_000) -> Floats:
    """The `crossings` of all tables, in order: the first `most` of each."""
    found = (itertools.islice(crossings(*one, name, low, high), most) for one in readings(exprs, name))
    return np.unique(np.fromiter(itertools.chain(*found), np.float64))


def crossings(
    table: Lookup, position: int, argument: Expr, name: str, low: float, high: float
) -> Iterator[float]:
    """In order, the first number past each break that a linear argument meets. Any other gives none."""
    if not is_affine(argument, frozenset({name})):
        return
    origin, slope = (float(evaluate(e, {name: 0.0})) for e in (argument, derivative(argument, name)))
    if not (slope and math.isfinite(origin + slope)):
        return

    def piece(x: Floats) -> Floats:
        return table.piece(position, evaluate(argument, {name: x}))

    plain = isinstance(argument, Name) and table.arguments[position].outside != "repeat"
    for breaks in _breaks_from(table, position, origin + slope * low, slope > 0):
        points = (breaks - origin) / slope
        if not plain:  # rounding decides on which side a point falls, so bisect down to neighbouring numbers
            doubt = 16 * np.spacing(
                (np.abs(breaks) + abs(origin) + np.abs(table.breaks[position]).max()) / abs(slope)
            )
            before, points = points - doubt, points + doubt
            earlier = piece(before)
            for _ in range(64):
                middle = (before + points) / 2
                if not (between := (before < middle) & (middle < points)).any():
                    break
                passed = piece(middle) != earlier
                before, points = (
                    np.where(between & ~passed, middle, before),
                    np.where(between & passed, middle, points),
                )
        yield from points[(low < points) & (points < high)].tolist()
        if not points[-1] < high:
            return


def _breaks_from(table: Lookup, position: int, start: float, rising: bool) -> Iterator[Floats]:
    """Batches of the breaks in the order in which they are met. Those of a repeat go on for ever."""
    argument, breaks, sign = table.arguments[position], table.breaks[position], 1 if rising else -1
    if argument.outside != "repeat":
        yield breaks[::sign]
        return
    turns, first = max(1, _BATCH // len(breaks)), float(argument.turns(start))
    for batch in itertools.count() if abs(first) < 1e12 else ():
        shifts = (first + sign * (batch * turns + np.arange(turns))) * (breaks[-1] - breaks[0])
        yield (shifts[:, None] + breaks[:-1][::sign]).ravel()
