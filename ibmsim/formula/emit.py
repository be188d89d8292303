"""Write a formula as Python source for the compiler, with its numbers kept out of the text."""

from collections.abc import Collection, Mapping

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.lookup import Lookup
from ibmsim.formula.lookup_bounds import packed_values
from ibmsim.formula.tree import Call, Expr, Name, Number, names

# What emitted source expects to find in its module.
PREAMBLE = """\
import math
import numpy
from ibmsim.formula.lookup_scalar import look_up
from ibmsim.formula.scalar import (
    at_most, both, either, equal, less, maximum, minimum, overlap, power, where,
)
"""

_TEMPLATES = {
    "neg": "(-{})", "^": "power({}, {})", "abs": "abs({})", "floor": "numpy.floor({})",
    "<": "less({}, {})", ">": "less({1}, {0})", "<=": "at_most({}, {})", ">=": "at_most({1}, {0})",
    "==": "equal({}, {})", "!=": "(1.0 - equal({}, {}))", "not": "equal({}, 0.0)",
    "and": "both({}, {})", "or": "either({}, {})", "min": "minimum({}, {})", "max": "maximum({}, {})",
    "where": "where({}, {}, {})", "overlap": "overlap({}, {}, {})",
}  # fmt: skip
_FAMILY = {"+": "sum", "-": "sum", "*": "product", "/": "product"}


def declare_tables(tables: Collection[Lookup]) -> str:
    """Source that a module needs if its engine bounds formulas which may read these tables."""
    return "READS_TABLES = True\n" if tables else ""


class Emitter:
    """Each part of a formula that holds only numbers and parameters becomes an entry of `constants`.

    So the source, and with it the compiled code, stays the same when a number changes. No name that the
    user chose reaches the source. Tables follow the numbers, and an entry says where each starts.
    """

    def __init__(self, parameters: Mapping[str, float], array: str = "s.constants") -> None:
        self.parameters = parameters
        self._numbers: list[float] = []
        self._tables: dict[Lookup, int] = {}  # the entry that holds the start of each
        self._array = array

    @property
    def constants(self) -> Floats:
        """For all the source that has been written so far."""
        numbers, start = np.array(self._numbers, dtype=np.float64), len(self._numbers)
        for table, entry in self._tables.items():
            numbers[entry], start = start, start + len(packed_values(table))
        return np.concatenate([numbers, *map(packed_values, self._tables)])

    def number(self, value: float) -> str:
        self._numbers.append(float(value))
        return f"{self._array}[{len(self._numbers) - 1}]"

    def source(self, expr: Expr, bindings: Mapping[str, str]) -> str:
        """`bindings` gives the source that stands for each name which is not a parameter."""
        if not names(expr) & bindings.keys():
            return self.number(float(evaluate(expr, self.parameters)))
        if isinstance(expr, Name):
            return bindings[expr.id]
        assert isinstance(expr, Call)
        if expr.op == "^" and expr.args[1] == Number(2.0):
            return f"power({self.source(expr.args[0], bindings)}, 2.0)"
        parts = [self.source(a, bindings) for a in expr.args]
        if isinstance(expr.op, Lookup):
            if expr.op not in self._tables:
                self._tables[expr.op] = len(self._numbers)
                self.number(0.0)
            x, y = [*parts, "0.0"][:2]
            return f"look_up({self._array}, int({self._array}[{self._tables[expr.op]}]), {x}, {y})"
        if expr.op not in _FAMILY:
            return _TEMPLATES.get(expr.op, f"math.{expr.op}({{}})").format(*parts)
        left = expr.args[0]
        # Python refuses deep brackets, which a long sum would otherwise need.
        if isinstance(left, Call) and _FAMILY.get(left.op) == _FAMILY[expr.op] and parts[0][0] == "(":
            parts[0] = parts[0][1:-1]
        return f"({parts[0]} {expr.op} {parts[1]})"
