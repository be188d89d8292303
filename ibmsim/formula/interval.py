"""Bounds of formulas over boxes of states. Unlike sampled maxima, they cannot miss a narrow peak."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula import enclosure as rule
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.lookup import Lookup
from ibmsim.formula.lookup_bounds import packed
from ibmsim.formula.lookup_scalar import bound_lookup
from ibmsim.formula.tree import Call, Expr, Name, Number, factors, names, product

Box = Mapping[str, float | tuple[float, float]]
Scope = Mapping[str, int]  # the register of each input

_DIRECT = {
    "+": rule.ADD, "-": rule.SUBTRACT, "*": rule.MULTIPLY, "/": rule.DIVIDE, "^": rule.POWER,
    "neg": rule.NEGATE, "<": rule.LESS, "<=": rule.AT_MOST, "==": rule.EQUAL, "min": rule.MIN,
    "max": rule.MAX, "abs": rule.ABS, "exp": rule.EXP, "log": rule.LOG, "sqrt": rule.SQRT,
    "tanh": rule.TANH, "floor": rule.FLOOR, "sin": rule.SIN, "cos": rule.COS,
}  # fmt: skip


class Program:
    """Formulas translated for `enclosure.enclose`. The first `inputs` registers are the caller's to fill."""

    def __init__(self, parameters: Mapping[str, float], inputs: int) -> None:
        self._parameters = parameters
        self._registers = [0.0] * inputs
        self._code: list[int] = []
        self._known: dict[tuple[float, ...], int] = {}
        self._readings: dict[int, int] = {}  # which table the LOOKUP at each place of the code reads
        self.tables: list[Lookup] = []

    @property
    def code(self) -> NDArray[np.int64]:
        """The steps of all formulas, then the tables that they read."""
        parts = [np.array(self._code, dtype=np.int64), *(packed(t).view(np.int64) for t in self.tables)]
        for at, table in self._readings.items():
            parts[0][at + 4] = sum(map(len, parts[: table + 1]))
        return np.concatenate(parts)

    def steps(self, handle: int) -> list[list[int]]:
        """Those of one formula. The third register of a LOOKUP holds an index of `tables`."""
        return [self._code[at : at + 5] for at in range(handle + 2, handle + 2 + 5 * self._code[handle], 5)]

    def result(self, handle: int) -> int:
        """The register that holds a formula's value."""
        return self._code[handle + 1]

    def registers(self) -> Floats:
        """A fresh array to pass as `low` or `high`."""
        return np.array(self._registers, dtype=np.float64)

    def add(self, expr: Expr, scope: Scope) -> int:
        """Returns the formula's handle. Names outside `scope` are parameters."""
        handle = len(self._code)
        self._known = {}
        self._code += [0, 0]
        self._code[handle + 1] = self._translate(expr, scope)
        self._code[handle] = (len(self._code) - handle) // 5
        return handle

    def _constant(self, value: float) -> int:
        if (value,) not in self._known:
            self._known[value,] = len(self._registers)
            self._registers.append(value)
        return self._known[value,]

    def _reading(self, table: Lookup, x: int, y: int) -> int:
        self.tables += [table] * (table not in self.tables)
        index, at = self.tables.index(table), len(self._code)
        result = self._step(rule.LOOKUP, x, y, self._constant(float(index)))
        if len(self._code) > at:
            self._readings[at] = index
        return result

    def _step(self, op: int, a: int, b: int = 0, c: int = 0) -> int:
        """Equal steps share a register, so equal registers mean equal values."""
        if op == rule.MULTIPLY and a == b:
            op, b = rule.POWER, self._constant(2.0)
        if (op, a, b, c) not in self._known:
            self._known[op, a, b, c] = len(self._registers)
            self._code += [op, len(self._registers), a, b, c]
            self._registers.append(0.0)
        return self._known[op, a, b, c]

    def _translate(self, expr: Expr, scope: Scope) -> int:
        if not names(expr) & scope.keys():
            return self._constant(float(evaluate(expr, self._parameters)))
        if isinstance(expr, Name):
            return scope[expr.id]
        assert isinstance(expr, Call)
        op = expr.op
        if op == "where":
            return self._where(expr, scope)
        args = [self._translate(a, scope) for a in expr.args]
        if isinstance(op, Lookup):
            x, y = [*args, self._constant(0.0)][:2]
            return self._reading(op, x, y)
        if op in (">", ">="):
            op, args = op.replace(">", "<"), args[::-1]
        if op in ("and", "or"):
            return self._step(
                rule.MIN if op == "and" else rule.MAX, *(self._step(rule.TRUTH, a) for a in args)
            )
        if op in ("not", "!="):
            holds = self._step(rule.TRUTH if op == "not" else rule.EQUAL, *args)
            return self._step(rule.SUBTRACT, self._constant(1.0), holds)
        if op == "log10":
            return self._step(rule.DIVIDE, self._step(rule.LOG, *args), self._constant(math.log(10)))
        if op == "overlap":
            return self._step(rule.OVERLAP, self._step(rule.ABS, args[0]), *args[1:])
        plain = self._step(_DIRECT[op], *args)
        tighter = self._quotient(expr, scope) if op in ("*", "/") else None
        return plain if tighter is None else self._step(rule.MEET, plain, tighter)

    def _where(self, expr: Call, scope: Scope) -> int:
        """Within each branch of `where(x < e, ...)`, x is known to lie on its side of e."""
        test, scopes = expr.args[0], (dict(scope), dict(scope))
        if isinstance(test, Call) and test.op in ("<", "<=", ">", ">="):
            small, large = test.args if "<" in test.op else test.args[::-1]
            for one, other, clips in (
                (small, large, (rule.MIN, rule.MAX)),
                (large, small, (rule.MAX, rule.MIN)),
            ):
                if isinstance(one, Name) and one.id in scope:
                    for branch, clip in zip(scopes, clips, strict=True):
                        branch[one.id] = self._step(clip, scope[one.id], self._translate(other, scope))
        holds = self._step(rule.TRUTH, self._translate(test, scope))
        return self._step(rule.WHERE, holds, *map(self._translate, expr.args[1:], scopes))

    def _quotient(self, expr: Call, scope: Scope) -> int | None:
        """A second bound where numerator and denominator move together, which plain intervals overlook."""
        above, below = factors(expr)
        for i, top in enumerate(above):
            if not names(top) & scope.keys():
                continue
            found = self._covered(top, below, scope) or self._share(top, below, scope)
            if found:
                rest = self._translate(product(above[:i] + above[i + 1 :], found[1]), scope)
                return self._step(rule.MULTIPLY, found[0], rest)
        return None

    def _covered(self, top: Expr, below: list[Expr], scope: Scope) -> tuple[int, list[Expr]] | None:
        """overlap(d, r, s)/r^2 is at most pi. Returns it and the factors that stay below the line."""
        if isinstance(top, Call) and top.op == "overlap":
            for radius, other in (top.args[1:], top.args[:0:-1]):
                rest = _without(_split_squares(below), _split_squares([radius, radius]))
                if rest is not None:
                    d, r, s = (self._translate(e, scope) for e in (top.args[0], radius, other))
                    return self._step(rule.COVERED, self._step(rule.ABS, d), r, s), rest
        return None

    def _share(self, top: Expr, below: list[Expr], scope: Scope) -> tuple[int, list[Expr]] | None:
        """a/(b + c a) is at most 1/c: a saturating response or a frequency."""
        for i, total in enumerate(below):
            if isinstance(total, Call) and total.op == "+":
                for part, other in (total.args, total.args[::-1]):
                    up, down = factors(part)
                    rest = _without(up, [top])
                    weight = product(rest or [], down)
                    if rest is None or names(weight) & scope.keys():
                        continue
                    if 0 < evaluate(weight, self._parameters) < math.inf:
                        share = self._step(rule.SHARE, *(self._translate(e, scope) for e in (part, other)))
                        return share, [*below[:i], *below[i + 1 :], weight]
        return None


def _split_squares(items: list[Expr]) -> list[Expr]:
    """The same product, with squares and products of plain factors written out."""
    result: list[Expr] = []
    for item in items:
        if isinstance(item, Call) and item.op == "^" and item.args[1] == Number(2.0):
            parts, below = factors(item.args[0])
            result += 2 * parts if not below else [item.args[0]] * 2
        else:
            parts, below = factors(item)
            result += parts if not below else [item]
    return result


def _without(items: list[Expr], wanted: list[Expr]) -> list[Expr] | None:
    rest = list(items)
    for item in wanted:
        if item not in rest:
            return None
        rest.remove(item)
    return rest


def bounds(expr: Expr, box: Box) -> tuple[float, float]:
    """`box` gives each name a value or a range. An unbounded side is infinite."""
    ranges = {name: box[name] for name in sorted(names(expr))}
    program = Program({}, len(ranges))
    handle = program.add(expr, {name: i for i, name in enumerate(ranges)})
    low, high = program.registers(), program.registers()
    for i, value in enumerate(ranges.values()):
        low[i], high[i] = value if isinstance(value, tuple) else (value, value)
    with np.errstate(all="ignore"):
        for op, out, a, b, c in program.steps(handle):  # `enclose` would need a copy of each table
            if op == rule.LOOKUP:
                table = packed(program.tables[int(low[c])])
                least, most, _ = bound_lookup(table, 0, low[a], high[a], low[b], high[b])
            else:
                least, most, _ = rule.step(op, low[a], high[a], low[b], high[b], low[c], high[c])
            low[out], high[out] = max(-rule.INF, least), min(rule.INF, most)  # NaN is unbounded
    return float(low[program.result(handle)]), float(high[program.result(handle)])
