"""Formulas as NumPy functions, for solvers that evaluate them very often on small arrays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import operation
from ibmsim.formula.tree import Call, Expr, Name, Number

Values = Mapping[str, Any]
Function = Callable[[Values], Any]


def function(expr: Expr, parameters: Mapping[str, float]) -> Function:
    """Like `evaluate`, with the tree walked once. The caller silences NumPy's warnings."""
    return straight_line(fold(expr, parameters))


def straight_line(expr: Expr) -> Function:
    """The formula as a list of operations, in which equal parts are worked out once."""
    places: dict[Expr, int] = {}
    constants: list[Any] = []
    inputs: list[tuple[int, str]] = []
    steps: list[tuple[int, Callable[..., Any], list[int]]] = []

    def place(node: Expr) -> int:
        if node not in places:
            operands = list(map(place, node.args)) if isinstance(node, Call) else []
            places[node] = len(constants)
            constants.append(np.float64(node.value) if isinstance(node, Number) else None)
            if isinstance(node, Name):
                inputs.append((places[node], node.id))
            elif isinstance(node, Call):
                steps.append((places[node], operation(node.op), operands))
        return places[node]

    result = place(expr)

    def run(values: Values) -> Any:
        registers = constants.copy()
        for target, name in inputs:
            registers[target] = values[name]
        for target, apply, operands in steps:
            registers[target] = apply(*[registers[i] for i in operands])
        return registers[result]

    return run
