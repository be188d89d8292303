"""Interval arithmetic, as a small register machine that runs in Python or compiled.

An interval holds every finite value that the operation can take on its operands, up to rounding.
Each rule also says whether the operation is defined on all of them.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula.evaluate import Floats
from ibmsim.formula.lookup_scalar import bound_in_code
from ibmsim.formula.scalar import overlap

INF = math.inf
Enclosure = tuple[float, float, bool]  # low, high, defined throughout

(ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, NEGATE, LESS, AT_MOST, EQUAL, TRUTH, MIN, MAX, ABS, EXP, LOG, SQRT,
 TANH, FLOOR, SIN, COS, WHERE, OVERLAP, COVERED, SHARE, MEET, LOOKUP) = range(26)  # fmt: skip


def enclose(code: NDArray[np.int64], handle: int, low: Floats, high: Floats) -> Enclosure:
    """Bound one formula of an `interval.Program`, whose inputs stand in `low` and `high`.

    At `handle` stand the number of steps and the register of the result. A step is five numbers: the
    operation, the register it writes and up to three that it reads. The third of a LOOKUP is instead the
    place in `code` where its table starts.
    """
    defined = True
    at = handle + 2
    end = at + 5 * code[handle]
    while at < end:
        a, b, c = code[at + 2], code[at + 3], code[at + 4]
        if code[at] == LOOKUP:
            lo, hi, sound = bound_in_code(code, c, low[a], high[a], low[b], high[b])
        else:
            lo, hi, sound = step(code[at], low[a], high[a], low[b], high[b], low[c], high[c])
        low[code[at + 1]] = lo if lo == lo else -INF
        high[code[at + 1]] = hi if hi == hi else INF
        defined &= sound & (lo == lo) & (hi == hi)
        at += 5
    return low[code[handle + 1]], high[code[handle + 1]], defined


def step(op: int, a: float, A: float, b: float, B: float, c: float, C: float) -> Enclosure:
    """Bound one operation. The operands are [a, A], [b, B] and [c, C]."""
    if op == ADD:
        return a + b, A + B, True
    if op == SUBTRACT:
        return a - B, A - b, True
    if op == MULTIPLY:
        return _hull(a * b, a * B, A * b, A * B, True)
    if op == DIVIDE:
        return _divide(a, A, b, B)
    if op == POWER:
        return _power(a, A, b, B)
    if op == NEGATE:
        return -A, -a, True
    if op == LESS:
        return 1.0 * (b > A), 1.0 * (a < B), True
    if op == AT_MOST:
        return 1.0 * (b >= A), 1.0 * (a <= B), True
    if op == EQUAL:
        return 1.0 * ((a == B) & (b == A)), 1.0 * ((a <= B) & (b <= A)), True
    if op == TRUTH:
        return 1.0 * ((a > 0) | (A < 0)), 1.0 * ((a != 0) | (A != 0)), True
    if op == MIN:
        return min(a, b), min(A, B), True
    if op == MAX:
        return max(a, b), max(A, B), True
    if op == ABS:
        return max(max(a, -A), 0.0), max(-a, A), True
    if op == WHERE:
        return (c, C, True) if A == 0 else (b, B, True) if a == 1 else (min(b, c), max(B, C), True)
    if op == MEET:
        return max(a, b), max(min(A, B), max(a, b)), True
    if op == SHARE:
        return _share(a, A, b, B)
    if op >= OVERLAP:
        least, most = overlap(A, b, c), overlap(a, B, C)
        if op == OVERLAP:
            return least, most, True
        return 0.0, min(math.pi, most / (b * b)) if b > 0 else math.pi, True
    if op >= SIN:
        return _wave(a, A, op == COS)
    edge = 0.0 if (op == LOG) | (op == SQRT) else -INF
    return _rising(op, max(a, edge)), _rising(op, max(A, edge)), a >= edge


def _rising(op: int, x: float) -> float:
    if op == EXP:
        return np.exp(x)
    if op == LOG:
        return np.log(x)
    if op == SQRT:
        return math.sqrt(x)
    return math.tanh(x) if op == TANH else np.floor(x)


def _hull(p: float, q: float, r: float, s: float, defined: bool) -> Enclosure:
    """Of four corners. NaN comes from 0 × ∞, 0/0 or ∞/∞, where finite operands nearby give 0."""
    defined &= (p == p) & (q == q) & (r == r) & (s == s)
    p, q, r, s = p if p == p else 0.0, q if q == q else 0.0, r if r == r else 0.0, s if s == s else 0.0
    return min(min(p, q), min(r, s)), max(max(p, q), max(r, s)), defined


def _divide(a: float, A: float, b: float, B: float) -> Enclosure:
    if b < 0 < B:
        return (0.0, 0.0, False) if (a == 0) & (A == 0) else (-INF, INF, False)
    # The sign of a zero decides the sign of the infinity.
    b, B = (-abs(b), -abs(B)) if b < 0 else (abs(b), abs(B))
    return _hull(a / b, a / B, A / b, A / B, (b != 0) & (B != 0))


def _power(a: float, A: float, b: float, B: float) -> Enclosure:
    near, far = abs(max(max(a, -A), 0.0)), abs(max(-a, A))
    if (b == 2) & (B == 2):
        return near * near, far * far, True
    whole = (b == B) & (b == np.floor(b))
    if (b == B) & (not whole):
        near, far = abs(max(a, 0.0)), abs(max(A, 0.0))
    low, high, _ = _hull(near**b, near**B, far**b, far**B, True)
    if a >= 0 or (b == B and not (whole and b % 2 == 1)):
        return low, high, whole | (a >= 0)
    if whole and b > 0:
        return a**b, A**b, True
    return -high, -low if whole & (A < 0) else high, whole


def _wave(a: float, A: float, cosine: bool) -> Enclosure:
    if not A - a < 2 * math.pi:
        return -1.0, 1.0, A - a < INF
    p, q = (math.cos(a), math.cos(A)) if cosine else (math.sin(a), math.sin(A))
    # In turns since a crest.
    first, last = a / (2 * math.pi) - 0.25 * (not cosine), A / (2 * math.pi) - 0.25 * (not cosine)
    crest, trough = np.floor(last) >= first, np.floor(last - 0.5) >= first - 0.5
    return -1.0 if trough else min(p, q), 1.0 if crest else max(p, q), True


def _share(a: float, A: float, b: float, B: float) -> Enclosure:
    """a/(a + b)."""
    if (a < 0) | (b < 0):
        return -INF, INF, True
    return a / (a + B) if 0 < a < INF else 0.0, A / (A + b) if 0 < A + b < INF else 1.0, True
