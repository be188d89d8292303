"""Words for a formula that is undefined because a table has no value there."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.lookup import Lookup
from ibmsim.formula.tree import Call, Expr, Name, lookups, names

_UNDEFINED = re.compile(r"undefined|\bnan\b|cannot be drawn|no value")
_OUTSIDE = "Extend it, or give it `outside: hold` or `outside: repeat`."
_NODATA = "Give such cells a value with `missing`, or keep individuals off them."


def table_gap(exprs: Iterable[Expr], values: Mapping[str, ArrayLike]) -> tuple[str, str] | None:
    """The cause and the remedy, if a table makes one of these formulas undefined. Arrays broadcast.

    Where `values` lacks a name, the tables that may be at fault are listed.
    """
    suspects: dict[Lookup, None] = {}
    for expr in exprs:
        if names(expr) <= values.keys():
            undefined = np.isnan(evaluate(expr, values))
            if undefined.any():
                first = int(undefined.argmax())
                point = {
                    name: np.broadcast_to(values[name], undefined.shape).flat[first] for name in names(expr)
                }
                if found := next(_causes(expr, point), None):
                    return found
        else:
            suspects |= {table: None for table, _ in lookups(expr) if _has_ends(table) or _has_holes(table)}
    return _suspicion(suspects)


def blamed(error: RunError, tables: Iterable[Lookup]) -> RunError:
    """The same error, with the spans of the tables that may have left a formula undefined."""
    if not _UNDEFINED.search(error.cause):
        return error
    partial = [table for table in tables if _has_ends(table) or _has_holes(table)]
    named = [table for table in partial if re.search(rf"\b{re.escape(table.name)}\(", error.cause)]
    found = _suspicion(named or partial)
    if found is None:
        return error
    head, _, remedy = error.cause.partition("\n")  # the failure of a limit carries its remedy
    remedies = [found[1], "" if named else error.remedy or remedy]
    return type(error)(f"{head}: {found[0]}", " Otherwise: ".join(filter(None, remedies)), error.place)


def uncovered(expr: Expr, spans: Mapping[str, tuple[float, float]]) -> tuple[str, str] | None:
    """The cause and the remedy, if a raster is read along axes that reach beyond it."""
    for table, given in lookups(expr):
        axes = [one.id.removeprefix("other.") if isinstance(one, Name) else "" for one in given]
        if not table.raster or not set(axes) <= spans.keys():
            continue
        if any(np.isnan(one.inside(spans[x])).any() for one, x in zip(table.arguments, axes, strict=True)):
            space = " and ".join(f"{x} from {spans[x][0]:.12g} to {spans[x][1]:.12g}" for x in axes)
            remedy = "Check that both are in the same units, narrow the space, or give it `outside: hold`."
            return f"the raster {table.name} spans {table.extent()}, but the space has {space}", remedy
    return None


def _suspicion(suspects: Collection[Lookup]) -> tuple[str, str] | None:
    if not suspects:
        return None
    spans = [f"{t.name} spans {t.extent()}{', with NODATA cells' * _has_holes(t)}" for t in suspects]
    remedies = [_OUTSIDE] * any(map(_has_ends, suspects)) + [_NODATA] * any(map(_has_holes, suspects))
    return f"a table may be read where it has no value ({'; '.join(spans)})", " ".join(remedies)


def _has_ends(table: Lookup) -> bool:
    return table.arguments[0].outside == "error"


def _has_holes(table: Lookup) -> bool:
    return bool(np.isnan(table.values).any())


def _causes(expr: Expr, point: Mapping[str, ArrayLike]) -> Iterator[tuple[str, str]]:
    """Follows the undefined value down to where it arose."""
    if not isinstance(expr, Call) or not np.isnan(evaluate(expr, point)):
        return
    given = [float(evaluate(argument, point)) for argument in expr.args]
    if expr.op == "where" and not np.isnan(given[0]):
        yield from _causes(expr.args[1 if given[0] else 2], point)
    elif not isinstance(table := expr.op, Lookup) or np.isnan(given).any():
        yield from (cause for argument in expr.args for cause in _causes(argument, point))
    else:
        pairs = list(zip(table.arguments, given, strict=True))
        read = f"{table.name} is read at {', '.join(f'{one.name} = {x:.10g}' for one, x in pairs)}"
        with np.errstate(all="ignore"):
            outside = any(np.isnan(one.inside(x)) for one, x in pairs)
        if outside:
            yield f"{read}, but its {'raster' if table.raster else 'table'} spans {table.extent()}", _OUTSIDE
        else:
            yield f"{read}, on a NODATA cell", _NODATA
