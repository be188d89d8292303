"""Formulas as NumPy functions, for solvers that evaluate them very often on small arrays."""

from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import OPERATIONS
from ibmsim.formula.tree import Call, Expr, Name, Number

Values = Mapping[str, Any]
Function = Callable[[Values], Any]


def function(expr: Expr, parameters: Mapping[str, float]) -> Function:
    """Like `evaluate`, with the tree walked once. The caller silences NumPy's warnings."""
    return _closure(fold(expr, parameters))


def _closure(expr: Expr) -> Function:
    if isinstance(expr, Number):
        number = np.float64(expr.value)
        return lambda values: number
    if isinstance(expr, Name):
        return itemgetter(expr.id)
    assert isinstance(expr, Call)
    operation, parts = OPERATIONS[expr.op], [_closure(a) for a in expr.args]
    first, last = parts[0], parts[-1]
    if len(parts) == 1:
        return lambda values: operation(first(values))
    if len(parts) == 2:
        return lambda values: operation(first(values), last(values))
    return lambda values: operation(*(part(values) for part in parts))
