"""Read and bound a table on single numbers, in Python or compiled. Each matches `lookup.Lookup`.

A table lies in an array of numbers from the index `at`: a header for each of two arguments, the range of the
values, the knots of each argument, the values, and then the pyramid of `lookup_bounds`. A table of one
argument has a single knot in the second. Nothing of it is compiled in, so no number in it recompiles.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ibmsim.formula.evaluate import Floats

COUNT, KNOTS, STEPPED, OUTSIDE, SLACK, PER_UNIT, HEADER = range(7)  # the fields of an argument's header
LEAST, MOST, VALUES, START = range(2 * HEADER, 2 * HEADER + 4)
ERROR, HOLD, REPEAT = range(3)
FEW_KNOTS = 16  # a box that meets no more is bounded exactly
MOST_BLOCKS = 64  # of the pyramid, that one bound looks at


def look_up(data: Floats, at: int, x: float, y: float) -> float:
    """NaN outside the table's span, and where it has no data."""
    x, y = _inside(data, at, at, x), _inside(data, at, at + HEADER, y)
    return _interpolated(data, at, x, y) if (x == x) & (y == y) else math.nan


def _inside(data: Floats, at: int, axis: int, x: float) -> float:
    """The point of the span that stands for x, or NaN."""
    first = at + int(data[axis + KNOTS])
    low, high = data[first], data[first + int(data[axis + COUNT]) - 1]
    if data[axis + OUTSIDE] == REPEAT:
        x -= np.floor((x - low) / (high - low)) * (high - low)
    elif (data[axis + OUTSIDE] == ERROR) & ((x < low - data[axis + SLACK]) | (x > high + data[axis + SLACK])):
        return math.nan
    return min(max(x, low), high)


def _knot_before(data: Floats, at: int, axis: int, x: float) -> int:
    """The last knot at or below x, which lies in the span. Evenly spaced knots need no search."""
    first, low, high = at + int(data[axis + KNOTS]), 0, int(data[axis + COUNT]) - 1
    middle = min(int((x - data[first]) * data[axis + PER_UNIT]), high)
    if (data[first + middle] <= x) & (x < data[first + min(middle + 1, high)]):
        return middle
    while low < high:
        middle = (low + high + 1) >> 1
        if data[first + middle] <= x:
            low = middle
        else:
            high = middle - 1
    return low


def _share(data: Floats, at: int, axis: int, i: int, x: float) -> float:
    """The weight of the knot after the i-th."""
    knot = at + int(data[axis + KNOTS]) + i
    if (data[axis + STEPPED] != 0) | (x == data[knot]):
        return 0.0
    return (x - data[knot]) / (data[knot + 1] - data[knot])


def _along_second(data: Floats, corner: int, share: float) -> float:
    return data[corner] + share * (data[corner + 1] - data[corner]) if share > 0 else data[corner]


def _interpolated(data: Floats, at: int, x: float, y: float) -> float:
    i, j = _knot_before(data, at, at, x), _knot_before(data, at, at + HEADER, y)
    u, v = _share(data, at, at, i, x), _share(data, at, at + HEADER, j, y)
    width = int(data[at + HEADER + COUNT])
    corner = at + int(data[at + VALUES]) + i * width + j
    near = _along_second(data, corner, v)
    return near + u * (_along_second(data, corner + width, v) - near) if u > 0 else near


def as_floats(code: NDArray[np.int64]) -> Floats:
    """The same memory. Each way of compiling has its own version."""
    return code.view(np.float64)


def bound_in_code(
    code: NDArray[np.int64], at: int, a: float, A: float, b: float, B: float
) -> tuple[float, float, bool]:
    """`bound_lookup` for a table that lies in the code of an `interval.Program`."""
    return bound_lookup(as_floats(code), at, a, A, b, B)


def no_bound(
    code: NDArray[np.int64], at: int, a: float, A: float, b: float, B: float
) -> tuple[float, float, bool]:
    """Stands for `bound_in_code` in a model without tables, which then compiles sooner."""
    return -math.inf, math.inf, False


def bound_lookup(data: Floats, at: int, a: float, A: float, b: float, B: float) -> tuple[float, float, bool]:
    """The least and greatest value over [a, A] × [b, B], and whether there is one throughout."""
    a, A, x_inside = _range_inside(data, at, at, a, A)
    b, B, y_inside = _range_inside(data, at, at + HEADER, b, B)
    least, most, defined = math.inf, -math.inf, x_inside & y_inside
    for piece in range(4):
        x, X = _piece(data, at, at, a, A, piece & 1)
        y, Y = _piece(data, at, at + HEADER, b, B, piece >> 1)
        if (x <= X) & (y <= Y):
            low, high, whole = _bound_inside(data, at, x, X, y, Y)
            least, most, defined = min(least, low), max(most, high), defined & whole
    if least > most:
        return data[at + LEAST], data[at + MOST], False
    return least, most, defined


def _range_inside(data: Floats, at: int, axis: int, a: float, A: float) -> tuple[float, float, bool]:
    """The ends that stand for [a, A] in the span. They are in reverse order if it wraps around."""
    first = at + int(data[axis + KNOTS])
    low, high = data[first], data[first + int(data[axis + COUNT]) - 1]
    x, X = _inside(data, at, axis, a), _inside(data, at, axis, A)
    if data[axis + OUTSIDE] == REPEAT:
        turns = np.floor((A - low) / (high - low)) - np.floor((a - low) / (high - low))
        if not ((turns == 0) | ((turns == 1) & (x > X))):
            return low, high, True
    if (x == x) & (X == X):
        return x, X, True
    return min(max(low, a), high), max(min(high, A), low), False


def _piece(data: Floats, at: int, axis: int, a: float, A: float, second: int) -> tuple[float, float]:
    """One of the two parts of a range that wraps around. Any other range has an empty second part."""
    first = at + int(data[axis + KNOTS])
    if a <= A:
        return math.inf if second else a, A
    return (data[first], A) if second else (a, data[first + int(data[axis + COUNT]) - 1])


def _bound_inside(data: Floats, at: int, a: float, A: float, b: float, B: float) -> tuple[float, float, bool]:
    """Extremes lie where knots, or the sides of the box, cross."""
    i, last_i = _knot_before(data, at, at, a), _knot_before(data, at, at, A)
    j, last_j = _knot_before(data, at, at + HEADER, b), _knot_before(data, at, at + HEADER, B)
    last_i += _share(data, at, at, last_i, A) > 0
    last_j += _share(data, at, at + HEADER, last_j, B) > 0
    exact = (last_i - i + 1) * (last_j - j + 1) <= FEW_KNOTS
    length, width = int(data[at + COUNT]), int(data[at + HEADER + COUNT])
    start, depth = at + int(data[at + VALUES]), 1
    while (last_i - i + 1) * (last_j - j + 1) > MOST_BLOCKS:
        start, depth = start + depth * length * width, 3
        length, width = (length + 1) >> 1, (width + 1) >> 1
        i, last_i, j, last_j = i >> 1, last_i >> 1, j >> 1, last_j >> 1
    least, most, defined = math.inf, -math.inf, True
    for p in range(i, last_i + 1):
        for q in range(j, last_j + 1):
            block = start + depth * (p * width + q)
            low, high, total = data[block], data[block + (depth >> 1)], data[block + depth - 1]
            if exact:
                x, y = data[at + START + p], data[at + START + length + q]
                total = _interpolated(data, at, min(max(x, a), A), min(max(y, b), B))
                if total == total:  # beside a gap, the knot itself stands in
                    low = high = total
            least, most, defined = min(least, low), max(most, high), defined & (total == total)
    return least, most, defined
