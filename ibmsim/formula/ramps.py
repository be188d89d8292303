"""Thresholds replaced by steep ramps.

Where a rate jumps so as to push a density back from both sides, the density stays at the threshold and the
rate takes the value in between that holds it there (Filippov's solution). A ramp over a tiny range makes
that an ordinary equilibrium, and changes nothing outside it.
"""

from collections.abc import Set

from ibmsim.formula.derivative import derivative, simplify
from ibmsim.formula.tree import COMPARISONS, ZERO, Call, Expr, Name, call, names

WIDTH = 1e-8  # of a ramp on either side of its threshold, relative to the variables


def with_ramps(expr: Expr, variables: Set[str]) -> Expr:
    """The formula, made continuous in these variables wherever an inequality or `floor` makes it jump."""
    if not isinstance(expr, Call) or not names(expr) & variables:
        return expr
    op, args = expr.op, tuple(with_ramps(a, variables) for a in expr.args)
    if op in ("<", "<=", ">", ">="):
        return _ramp(args[1] - args[0] if "<" in op else args[0] - args[1], Call(op, args), variables)
    if op == "floor":
        nearest = call("floor", args[0] + 0.5)
        return nearest - 1 + _ramp(args[0] - nearest, call(">=", args[0], nearest), variables)
    if op not in ("where", "and", "or", "not") or all(
        args[i] == expr.args[i] for i in range(1 if op == "where" else len(args))
    ):
        return Call(op, args)
    first, last = (args[i] if _is_test(expr.args[i]) else call("!=", args[i], 0) for i in (0, -1))
    if op == "not":
        return 1 - first
    yes, no = {"where": args[1:], "and": (last, ZERO), "or": (1 + ZERO, last)}[op]
    # The branch that is not taken may be undefined.
    mixed = call("where", call("<=", first, 0), no, first * yes + (1 - first) * no)
    return simplify(call("where", call(">=", first, 1), yes, mixed))


def _is_test(expr: Expr) -> bool:
    """Whether a formula is worth 0 or 1."""
    if isinstance(expr, Call) and expr.op == "*":
        return all(map(_is_test, expr.args))
    return isinstance(expr, Call) and expr.op in (*COMPARISONS, "and", "or", "not")


def _ramp(excess: Expr, test: Expr, variables: Set[str]) -> Expr:
    """Rises from 0 to 1 as `excess` passes 0, where `test` jumps."""
    moves = (call("abs", Name(name) * derivative(excess, name)) for name in sorted(names(excess) & variables))
    width = simplify(2 * WIDTH * sum(moves, start=ZERO))
    return call("where", call(">", width, 0), call("min", 1, call("max", 0, 0.5 + excess / width)), test)
