"""A density of founders or immigrants that varies over space: its mean and its shape."""

import itertools
import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.gaps import table_gap
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import Expr, Number, names
from ibmsim.formula.written import Formula
from ibmsim.model.binding import Binder, Scope
from ibmsim.model.population import Variable
from ibmsim.scenario.written import Keys

_PIECES = (4096, 400, 40)  # along each axis that is read, by their number
_RAREST = 1e-5  # the least mean of a density, as a share of its greatest value


def in_space(
    binder: Binder,
    text: str,
    keys: Keys,
    space: tuple[Variable, ...],
    given: Collection[str],
    scope: Scope | None = None,
) -> Formula | None:
    """The formula, if it reads an axis. `given` names the variables that `state` sets."""
    axes = [axis.name for axis in space]
    scope = scope or Scope([])
    barred = {name: why for name, why in scope.barred.items() if name not in axes}
    formula = binder.formula(text, keys, replace(scope, names=[*scope.names, *axes], barred=barred))
    for name in sorted(formula.names & set(axes) & set(given)):
        cause = f"both this formula and `state` say where they are along {name}"
        raise binder.error(keys, cause, f"Leave {name} out of `state`.")
    return formula if formula.names & set(axes) else None


def mean_over(binder: Binder, density: Formula, space: tuple[Variable, ...], keys: Keys) -> float:
    """By Gauss's rule, on pieces that end at each jump or peak along an axis."""
    expr = fold(density.expr, binder.parameters)
    read = [axis for axis in space if axis.name in names(expr)]
    nodes, weights = zip(*(_rule(expr, axis, read) for axis in read), strict=True) if read else ((), ())
    values = evaluate(expr, dict(zip((axis.name for axis in read), np.ix_(*nodes), strict=True)))
    if not (values >= -1e-12).all() or not np.isfinite(values).all():
        at = np.unravel_index(np.argmin(np.where(np.isfinite(values), values, -math.inf)), values.shape)
        place = ", ".join(f"{axis.name} = {x[i]:.6g}" for axis, x, i in zip(read, nodes, at, strict=True))
        cause = f"this density is {values[at]:.6g} at {place}"
        gap = table_gap([expr], {axis.name: x[i] for axis, x, i in zip(read, nodes, at, strict=True)})
        raise binder.error(keys, *gap or (cause, "It must be finite and not negative: write max(0, ...)."))
    peak = values.max()
    for each in weights:
        values = np.tensordot(each, values, 1)
    if 0 < values < _RAREST * peak:
        cause = "this density is concentrated on too small a part of space"
        raise binder.error(keys, cause, "Give a `count`, and the law of each axis under `state`.")
    return float(values)


def _rule(expr: Expr, axis: Variable, read: list[Variable]) -> tuple[Floats, Floats]:
    """Nodes along an axis, with weights that add up to 1."""
    ranges, pieces = {one.name: (one.low, one.high) for one in read}, _PIECES[len(read) - 1]
    marks = list(
        itertools.islice(breakpoints([expr], axis.name, axis.low, axis.high, ranges), 10 * pieces + 100)
    )
    edges = np.union1d(np.linspace(axis.low, axis.high, pieces + 1), marks)
    shares = np.array([0.5]) if len(edges) > 3 * pieces else np.array([1 - 3**-0.5, 1 + 3**-0.5]) / 2
    nodes = edges[:-1, None] + np.diff(edges)[:, None] * shares
    return nodes.ravel(), np.repeat(np.diff(edges), len(shares)) / len(shares) / axis.length


def relative(
    binder: Binder, density: Formula, space: tuple[Variable, ...], end: float, keys: Keys
) -> tuple[Formula, Formula]:
    """A bound on the density, and the density as a share of that."""
    start = 0.0 if binder.from_zero else binder.start
    ranges = {axis.name: (axis.low, axis.high) for axis in space} | {"t": (start, start + end)}
    expr = fold(density.expr, binder.parameters)
    read, most = sorted(names(expr)), math.inf
    if set(read) <= ranges.keys():
        sides = [
            itertools.pairwise(np.linspace(*ranges[name], (65, 9, 5, 4)[len(read) - 1]).tolist())
            for name in read
        ]
        most = max(bounds(expr, dict(zip(read, box, strict=True)))[1] for box in itertools.product(*sides))
    if not most < math.inf:
        cause = "this density has no upper bound over space, or reads the environment"
        raise binder.error(keys, cause, "Cap it with min(), and use only the axes and t.")
    most = max(most, 0.0) * (1 + 1e-9)
    return replace(density, expr=Number(most)), replace(density, expr=density.expr / (most or 1.0))
