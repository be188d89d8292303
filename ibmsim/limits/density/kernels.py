"""Split a kernel into factors that each couple few variables, so that no table is larger than it must be."""

import math
from dataclasses import dataclass
from functools import reduce

from ibmsim.formula.tree import ONE, ZERO, Call, Expr, Name, call, factors, names, product, substitute
from ibmsim.model.population import Interaction, Variable

OTHER = "other."


@dataclass(frozen=True)
class Term:
    """A product of factors. No two of `radial` and `couplings` read the same variable of the source."""

    source: Expr  # of the other individual alone
    target: Expr  # of the individual alone
    radial: Expr | None  # of `distance` and perhaps traits; cut off at the interaction's `within`
    couplings: tuple[Expr, ...]


def split(interaction: Interaction, space: tuple[Variable, ...]) -> list[Term]:
    kernel = interaction.kernel.expr if space else substitute(interaction.kernel.expr, {"distance": ZERO})
    within = interaction.within if space else math.inf
    apart = [_term(part, within, space) for part in _summands(kernel)]
    whole = _term(kernel, within, space)
    return apart if max(map(_rank, apart)) < _rank(whole) else [whole]


def distance(space: tuple[Variable, ...]) -> Expr:
    """As a formula of the two positions."""
    squares = []
    for axis in space:
        gap = call("abs", Name(axis.name) - Name(OTHER + axis.name))
        squares.append((call("min", gap, axis.length - gap) if axis.boundary == "periodic" else gap) ** 2)
    return call("sqrt", reduce(Expr.__add__, squares)) if squares else ZERO


def _rank(term: Term) -> int:
    return max((len(names(f)) for f in (term.radial, *term.couplings) if f is not None), default=0)


def _sources(expr: Expr) -> set[str]:
    return {name for name in names(expr) if name.startswith(OTHER) or name == "distance"}


def _couples(expr: Expr) -> bool:
    return "distance" in names(expr) or set() < _sources(expr) < names(expr)


def _term(kernel: Expr, within: float, space: tuple[Variable, ...]) -> Term:
    above, below = factors(kernel)
    parts = [part for factor in above for part in _exponentials(factor)] + [ONE / factor for factor in below]
    groups: list[Expr] = []
    for part in filter(_couples, parts):
        joined = [group for group in groups if _sources(group) & _sources(part)]
        groups = [group for group in groups if group not in joined] + [product([*joined, part])]
    radial = next((group for group in groups if "distance" in names(group)), None)
    groups = [group for group in groups if group is not radial]
    if radial is None and math.isfinite(within):
        radial = ONE
    positions = {axis.name for axis in space}
    placed = [group for group in groups if names(group) & {OTHER + name for name in positions}]
    if radial is not None and (placed or {name.removeprefix(OTHER) for name in names(radial)} & positions):
        # Not the same everywhere, so no convolution: one table over both positions.
        cut = [call("<=", Name("distance"), within)] if math.isfinite(within) else []
        table = substitute(product([radial, *cut, *placed]), {"distance": distance(space)})
        groups, radial = [table, *(group for group in groups if group not in placed)], None
    single = [part for part in parts if not _couples(part)]
    source, target = [p for p in single if _sources(p)], [p for p in single if not _sources(p)]
    return Term(product(source), product(target), radial, tuple(groups))


def _summands(expr: Expr) -> list[Expr]:
    """The terms of a sum, looking through signs and constant factors."""
    if not isinstance(expr, Call):
        return [expr]
    a, b = expr.args[0], expr.args[-1]
    if expr.op in ("+", "-"):
        return _summands(a) + [part if expr.op == "+" else -part for part in _summands(b)]
    if expr.op == "neg":
        return [-part for part in _summands(a)]
    if expr.op in ("*", "/") and not names(b):
        return [call(expr.op, part, b) for part in _summands(a)]
    if expr.op == "*" and not names(a):
        return [a * part for part in _summands(b)]
    return [expr]


def _exponentials(factor: Expr) -> list[Expr]:
    """exp(a + b) as exp(a) and exp(b), where both couple the pair and not through the same variable."""
    if not isinstance(factor, Call) or factor.op != "exp":
        return [factor]
    parts = _summands(factor.args[0])
    read = [name for part in parts for name in _sources(part)]
    if len(read) > len(set(read)) or not all(_couples(part) for part in parts):
        return [factor]
    return [call("exp", part) for part in parts]
