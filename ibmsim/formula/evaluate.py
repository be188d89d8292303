"""The value of a formula, with NumPy: the definition that compiled formulas are tested against."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibmsim.formula.lookup import Lookup
from ibmsim.formula.tree import Call, Expr, Name, Number

Floats = NDArray[np.float64]


def overlap(distance: Floats, r1: Floats, r2: Floats) -> Floats:
    """The area shared by two discs. A disc of negative radius is empty."""
    d, small, large = np.abs(distance), np.maximum(np.minimum(r1, r2), 0), np.maximum(r1, r2)
    # Heron's formula gives the half chord without the cancellation of a cosine near 1.
    height = np.sqrt((small + large - d) * (d + small - large) * (d - small + large) * (d + small + large))
    gap = (large - small) * (large + small)
    lens = small**2 * np.arctan2(height, d * d - gap) + large**2 * np.arctan2(height, d * d + gap)
    lens = np.clip(lens - height / 2, 0, np.pi * small**2)
    return np.where(d >= small + large, 0.0, np.where(d <= large - small, np.pi * small**2, lens))


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """A test is worth 0 or 1, and is undefined where an operand is."""

    def apply(*operands: Floats) -> Floats:
        undefined = np.isnan(operands[0]) | np.isnan(operands[-1])
        return np.where(undefined, np.nan, test(*operands))

    return apply


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "neg": np.negative,
    "<": _truth(np.less), "<=": _truth(np.less_equal), "==": _truth(np.equal),
    ">": _truth(np.greater), ">=": _truth(np.greater_equal), "!=": _truth(np.not_equal),
    "and": lambda a, b: np.where(a == 0, 0.0, _truth(np.logical_and)(a, b)),
    "or": lambda a, b: np.where(np.abs(a) > 0, 1.0, _truth(np.logical_or)(a, b)),
    "not": _truth(np.logical_not),
    "exp": np.exp, "log": np.log, "log10": np.log10, "sqrt": np.sqrt, "abs": np.abs, "floor": np.floor,
    "sin": np.sin, "cos": np.cos, "tanh": np.tanh, "min": np.minimum, "max": np.maximum,
    "where": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test != 0, a, b)),
    "overlap": overlap,
}  # fmt: skip


def operation(op: str) -> Callable[..., Any]:
    """The NumPy function for the `op` of a call."""
    return op if isinstance(op, Lookup) else OPERATIONS[op]


def evaluate(expr: Expr, values: Mapping[str, ArrayLike]) -> Floats:
    """Arrays in `values` broadcast. An undefined result is NaN or infinite, never a warning."""
    with np.errstate(all="ignore"):
        return np.asarray(_value(expr, values), dtype=np.float64)


def _value(expr: Expr, values: Mapping[str, ArrayLike]) -> Any:
    if isinstance(expr, Number):
        return np.float64(expr.value)
    if isinstance(expr, Name):
        return np.asarray(values[expr.id], dtype=np.float64)
    assert isinstance(expr, Call)
    return operation(expr.op)(*(_value(a, values) for a in expr.args))
