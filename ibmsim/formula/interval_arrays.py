"""Bounds of one formula over many boxes at once: the rules of `enclosure`, on NumPy arrays."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula import enclosure as rule
from ibmsim.formula.evaluate import Floats, overlap
from ibmsim.formula.interval import Program
from ibmsim.formula.lookup_bounds import bound_lookup
from ibmsim.formula.tree import Expr, names

_RISING = {rule.EXP: np.exp, rule.LOG: np.log, rule.SQRT: np.sqrt, rule.TANH: np.tanh, rule.FLOOR: np.floor}


class ArrayBounds:
    """Call it with the lower and the upper corners of the boxes, by name. The arrays broadcast."""

    def __init__(self, expr: Expr, parameters: Mapping[str, float] | None = None) -> None:
        parameters = parameters or {}
        self.names = sorted(names(expr) - parameters.keys())
        program = Program(parameters, len(self.names))
        program.add(expr, {name: i for i, name in enumerate(self.names)})
        self._result, self._steps = program.result(0), program.steps(0)
        self._registers: list[Any] = list(program.registers())
        self._tables = program.tables

    def __call__(self, low: Mapping[str, ArrayLike], high: Mapping[str, ArrayLike]) -> tuple[Floats, Floats]:
        """The least and the greatest value on each box. An unbounded side is infinite."""
        least, most = list(self._registers), list(self._registers)
        for i, name in enumerate(self.names):
            least[i], most[i] = np.asarray(low[name], float), np.asarray(high[name], float)
        with np.errstate(all="ignore"):
            for op, target, a, b, c in self._steps:
                if op == rule.LOOKUP:
                    lo, hi, _ = bound_lookup(
                        self._tables[int(least[c])], least[a], most[a], least[b], most[b]
                    )
                else:
                    lo, hi = array_step(op, least[a], most[a], least[b], most[b], least[c], most[c])
                least[target], most[target] = np.fmax(lo, -np.inf), np.fmin(hi, np.inf)  # NaN is unbounded
        return np.asarray(least[self._result]), np.asarray(most[self._result])


def array_step(op: int, a: Any, A: Any, b: Any, B: Any, c: Any, C: Any) -> tuple[Any, Any]:
    """The operands are [a, A], [b, B] and [c, C]."""
    match op:
        case rule.ADD:
            return a + b, A + B
        case rule.SUBTRACT:
            return a - B, A - b
        case rule.MULTIPLY:
            return _hull(a * b, a * B, A * b, A * B)
        case rule.DIVIDE:
            return _divide(a, A, b, B)
        case rule.POWER:
            return _power(a, A, b, B)
        case rule.NEGATE:
            return -A, -a
        case rule.LESS:
            return 1.0 * (b > A), 1.0 * (a < B)
        case rule.AT_MOST:
            return 1.0 * (b >= A), 1.0 * (a <= B)
        case rule.EQUAL:
            return 1.0 * ((a == B) & (b == A)), 1.0 * ((a <= B) & (b <= A))
        case rule.TRUTH:
            return 1.0 * ((a > 0) | (A < 0)), 1.0 * ((a != 0) | (A != 0))
        case rule.MIN:
            return np.minimum(a, b), np.minimum(A, B)
        case rule.MAX:
            return np.maximum(a, b), np.maximum(A, B)
        case rule.ABS:
            return _magnitudes(a, A)
        case rule.WHERE:
            low, high = np.where(a == 1, b, np.minimum(b, c)), np.where(a == 1, B, np.maximum(B, C))
            return np.where(A == 0, c, low), np.where(A == 0, C, high)
        case rule.MEET:
            return np.maximum(a, b), np.maximum(np.minimum(A, B), np.maximum(a, b))
        case rule.SHARE:
            low = np.where((a > 0) & (a < np.inf), a / (a + B), 0.0)
            high = np.where((A + b > 0) & (A + b < np.inf), A / (A + b), 1.0)
            signed = (a < 0) | (b < 0)
            return np.where(signed, -np.inf, low), np.where(signed, np.inf, high)
        case rule.OVERLAP:
            return overlap(A, b, c), overlap(a, B, C)
        case rule.COVERED:
            return 0.0, np.where(b > 0, np.minimum(np.pi, overlap(a, B, C) / (b * b)), np.pi)
        case rule.SIN | rule.COS:
            return _wave(a, A, op == rule.COS)
    edge = 0.0 if op in (rule.LOG, rule.SQRT) else -np.inf
    return _RISING[op](np.maximum(a, edge)), _RISING[op](np.maximum(A, edge))


def _hull(*corners: Any) -> tuple[Any, Any]:
    """NaN comes from 0 × ∞, 0/0 or ∞/∞, where finite operands nearby give 0."""
    values = [np.where(corner == corner, corner, 0.0) for corner in corners]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _magnitudes(a: Any, A: Any) -> tuple[Any, Any]:
    return np.abs(np.maximum(np.maximum(a, -A), 0.0)), np.abs(np.maximum(-a, A))


def _divide(a: Any, A: Any, b: Any, B: Any) -> tuple[Any, Any]:
    sign = np.where(b < 0, -1.0, 1.0)  # the sign of a zero decides the sign of the infinity
    first, last = sign * np.abs(b), sign * np.abs(B)
    low, high = _hull(a / first, a / last, A / first, A / last)
    pole = (b < 0) & (B > 0) & ((a != 0) | (A != 0))
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)


def _power(a: Any, A: Any, b: Any, B: Any) -> tuple[Any, Any]:
    near, far = _magnitudes(a, A)
    if np.ndim(b) == np.ndim(B) == 0 and b == B == 2:
        return near * near, far * far
    whole = (b == B) & (b == np.floor(b))
    fractional, odd = (b == B) & ~whole, whole & (b % 2 == 1)
    near = np.where(fractional, np.abs(np.maximum(a, 0.0)), near)
    far = np.where(fractional, np.abs(np.maximum(A, 0.0)), far)
    low, high = _hull(near**b, near**B, far**b, far**B)
    cases = [(a >= 0) | ((b == B) & ~odd), whole & (b > 0), whole & (A < 0)]
    return np.select(cases[:2], [low, a**b], -high), np.select(cases, [high, A**b, -low], high)


def _wave(a: Any, A: Any, cosine: bool) -> tuple[Any, Any]:
    p, q = (np.cos(a), np.cos(A)) if cosine else (np.sin(a), np.sin(A))
    first, last = (x / (2 * np.pi) - 0.25 * (not cosine) for x in (a, A))  # in turns since a crest
    wide = ~(A - a < 2 * np.pi)
    crest, trough = wide | (np.floor(last) >= first), wide | (np.floor(last - 0.5) >= first - 0.5)
    return np.where(trough, -1.0, np.minimum(p, q)), np.where(crest, 1.0, np.maximum(p, q))
