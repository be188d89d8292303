"""The syntax tree of a formula.

Python's arithmetic operators build trees, so that code which derives formulas reads as mathematics.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from ibmsim.formula.lookup import Lookup

ARITHMETIC = ("+", "-", "*", "/", "^")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# Arguments of each function. The parser folds `min` and `max` of more than two into pairs.
FUNCTIONS = {
    "exp": 1, "log": 1, "log10": 1, "sqrt": 1, "abs": 1, "sin": 1, "cos": 1, "tanh": 1, "floor": 1,
    "min": 2, "max": 2, "where": 3, "overlap": 3,
}  # fmt: skip


class Expr:
    """A node of the tree: a `Number`, a `Name` or a `Call`."""

    def __add__(self, other: Expr | float) -> Expr:
        return call("+", self, other)

    def __radd__(self, other: float) -> Expr:
        return call("+", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return call("-", self, other)

    def __rsub__(self, other: float) -> Expr:
        return call("-", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return call("*", self, other)

    def __rmul__(self, other: float) -> Expr:
        return call("*", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return call("/", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return call("/", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return call("^", self, other)

    def __neg__(self) -> Expr:
        return call("neg", self)


@dataclass(frozen=True)
class Number(Expr):
    value: float


@dataclass(frozen=True)
class Category(Number):
    """A value of a categorical trait. It is computed with as its index, and shown by its name."""

    label: str


@dataclass(frozen=True)
class Name(Expr):
    """A parameter, `K`, `pi`, `t`, a variable, an interaction, `distance` or `other.VARIABLE`."""

    id: str


@dataclass(frozen=True)
class Call(Expr):
    """`op` is in ARITHMETIC, COMPARISONS or FUNCTIONS, or is `neg`, `not`, `and`, `or` or a `Lookup`."""

    op: str
    args: tuple[Expr, ...]


ZERO, ONE = Number(0.0), Number(1.0)


def call(op: str, *args: Expr | float) -> Call:
    return Call(op, tuple(a if isinstance(a, Expr) else Number(float(a)) for a in args))


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node, parents first."""
    yield expr
    if isinstance(expr, Call):
        for argument in expr.args:
            yield from walk(argument)


def names(expr: Expr) -> frozenset[str]:
    return frozenset(node.id for node in walk(expr) if isinstance(node, Name))


def lookups(expr: Expr) -> Iterator[tuple[Lookup, tuple[Expr, ...]]]:
    """Each table that the formula reads, with its arguments."""
    return (
        (node.op, node.args) for node in walk(expr) if isinstance(node, Call) and isinstance(node.op, Lookup)
    )


def stepped_names(expr: Expr) -> frozenset[str]:
    """The names along which a table in the formula may jump."""
    return frozenset().union(
        *(names(a) for table, arguments in lookups(expr) for i, a in enumerate(arguments) if table.jumps(i))
    )


def substitute(expr: Expr, replacements: Mapping[str, Expr]) -> Expr:
    if isinstance(expr, Name):
        return replacements.get(expr.id, expr)
    if isinstance(expr, Call):
        return Call(expr.op, tuple(substitute(a, replacements) for a in expr.args))
    return expr


def factors(expr: Expr) -> tuple[list[Expr], list[Expr]]:
    """A product or quotient as the factors above and below the line."""
    if isinstance(expr, Call) and expr.op in ("*", "/"):
        (above, below), (up, down) = factors(expr.args[0]), factors(expr.args[1])
        return (above + up, below + down) if expr.op == "*" else (above + down, below + up)
    return [expr], []


def product(above: list[Expr], below: list[Expr] | None = None) -> Expr:
    """The inverse of `factors`."""
    result = above[0] if above else ONE
    for factor in above[1:]:
        result = result * factor
    for factor in below or []:
        result = result / factor
    return result
