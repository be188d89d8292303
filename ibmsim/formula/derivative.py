"""Derivatives of formulas, as formulas.

A jump (a test, `floor`) has derivative zero, and a kink (`abs`, `min`, `max`) the mean of its two slopes.
At a knot a table has the slope on the right. Callers that rely on smoothness must check it.
"""

import math
from collections.abc import Mapping

from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.lookup import Lookup
from ibmsim.formula.tree import COMPARISONS, ONE, ZERO, Call, Expr, Name, Number, call, names, substitute

_JUMPS = (*COMPARISONS, "and", "or", "not", "floor")


def derivative(expr: Expr, name: str) -> Expr:
    """The partial derivative with respect to `name`."""
    return simplify(_derive(expr, name))


def fold(expr: Expr, values: Mapping[str, float]) -> Expr:
    """The formula with these numbers in place of their names, simplified."""
    return simplify(
        substitute(expr, {name: Number(float(values[name])) for name in names(expr) & set(values)})
    )


def simplify(expr: Expr) -> Expr:
    """Work out the parts that are numbers, and drop zeros and ones. A product with zero is zero."""
    if not isinstance(expr, Call):
        return expr
    op, args = expr.op, tuple(simplify(a) for a in expr.args)
    if all(isinstance(a, Number) for a in args):
        value = float(evaluate(Call(op, args), {}))
        return Number(value + 0.0) if math.isfinite(value) else Call(op, args)
    a, b = args[0], args[-1]
    if op == "neg":
        return _negative(a)
    if op in ("+", "-"):
        if b == ZERO:
            return a
        if a == ZERO:
            return b if op == "+" else _negative(b)
        if op == "-" and a == b:
            return ZERO
        if isinstance(b, Call) and b.op == "neg":
            return call("-" if op == "+" else "+", a, b.args[0])
    if op == "*":
        if ZERO in args:
            return ZERO
        for unit, other in ((a, b), (b, a)):
            if unit in (ONE, Number(-1.0)):
                return other if unit == ONE else _negative(other)
    if (op == "/" and a == ZERO and b != ZERO) or (op in ("/", "^") and b == ONE):
        return a
    if op == "^" and b == ZERO:
        return ONE
    if op == "where" and (isinstance(a, Number) or args[1] == b):
        return b if a == ZERO else args[1]
    return Call(op, args)


def on_diagonal(expr: Expr, replacements: Mapping[str, Expr]) -> Expr:
    """The formula with names replaced, and quotients and tests of equal parts worked out.

    Interval bounds cannot see that `x/other.x` is 1 between equals.
    """
    if not isinstance(expr, Call):
        return substitute(expr, replacements)
    args = tuple(on_diagonal(a, replacements) for a in expr.args)
    if expr.op in ("/", *COMPARISONS) and args[0] == args[1]:
        return ZERO if expr.op in ("<", ">", "!=") else ONE
    return args[0] if expr.op in ("min", "max") and args[0] == args[1] else simplify(Call(expr.op, args))


def is_affine(expr: Expr, variables: frozenset[str]) -> bool:
    """Whether the formula is a + Σ b·variable, with a and each b free of the variables."""
    if not isinstance(expr, Call) or not names(expr) & variables:
        return True
    free = [not names(a) & variables for a in expr.args]
    allowed = {"+": True, "-": True, "neg": True, "*": any(free), "/": free[-1], "where": free[0]}
    return allowed.get(expr.op, False) and all(is_affine(a, variables) for a in expr.args)


def is_continuous(expr: Expr, variables: frozenset[str]) -> bool:
    """Whether no jump depends on the variables, so that `derivative` bounds every change along them."""
    if not isinstance(expr, Call) or not names(expr) & variables:
        return True
    if expr.op in (*_JUMPS, "overlap") or (expr.op == "where" and names(expr.args[0]) & variables):
        return False
    if isinstance(table := expr.op, Lookup) and any(
        table.jumps(i) and names(a) & variables for i, a in enumerate(expr.args)
    ):
        return False
    return all(is_continuous(a, variables) for a in expr.args)


def _negative(expr: Expr) -> Expr:
    return expr.args[0] if isinstance(expr, Call) and expr.op == "neg" else -expr


def _derive(expr: Expr, name: str) -> Expr:
    if name not in names(expr):
        return ZERO
    if isinstance(expr, Name):
        return ONE
    assert isinstance(expr, Call)
    op, args = expr.op, expr.args
    if op in _JUMPS:
        return ZERO
    slopes = [_derive(a, name) for a in args]
    a, b, da, db = args[0], args[-1], slopes[0], slopes[-1]
    if isinstance(op, Lookup):
        return sum((_table_slope(op, args, i) * slope for i, slope in enumerate(slopes)), start=ZERO)
    if op in ("+", "-", "neg"):
        return Call(op, tuple(slopes))
    if op == "*":
        return da * b + a * db
    if op == "/":
        return da / b - expr * db / b
    if op == "^":
        return b * a ** (b - 1) * da + call("where", call("==", a, 0), 0, expr * call("log", a)) * db
    if op == "where":
        return call("where", a, slopes[1], db)
    if op in ("min", "max"):
        first = "<" if op == "min" else ">"
        return call("where", call(first, a, b), da, call("where", call(first, b, a), db, (da + db) / 2))
    if op == "overlap":
        return sum((_overlap_slope(args, i) * slope for i, slope in enumerate(slopes)), start=ZERO)
    outer = {
        "exp": expr,
        "log": 1 / a,
        "log10": 1 / (math.log(10) * a),
        "sqrt": 0.5 / expr,
        "abs": call(">", a, 0) - call("<", a, 0),
        "sin": call("cos", a),
        "cos": -call("sin", a),
        "tanh": 1 - expr**2,
    }
    return outer[op] * da


def _table_slope(table: Lookup, args: tuple[Expr, ...], index: int) -> Expr:
    slope, argument = table.slopes[index], table.arguments[index]
    if slope is None:
        return ZERO
    if argument.outside != "hold":
        return Call(slope, args)
    low, high = argument.span
    return call("and", call(">=", args[index], low), call("<", args[index], high)) * Call(slope, args)


def _overlap_slope(args: tuple[Expr, ...], index: int) -> Expr:
    """A central difference, good to about 1e-9: the exact slope is an arc, and formulas have no arccos."""
    step = 1e-6 * (call("abs", args[1]) + call("abs", args[2])) + 1e-300
    above, below = ([a + sign * step if i == index else a for i, a in enumerate(args)] for sign in (1, -1))
    return (call("overlap", *above) - call("overlap", *below)) / (2 * step)
