"""Lay tables out for `lookup_scalar`, and bound them over many boxes at once by the same rules.

Each level of a table's pyramid holds, for blocks of 2 × 2 of the level below, the least value, the greatest,
and a number that is NaN if any is missing. So a bound reads a few dozen numbers however large the box.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula import lookup_scalar as layout
from ibmsim.formula.lookup import Argument, Floats, Lookup

_OUTSIDE = {"error": layout.ERROR, "hold": layout.HOLD, "repeat": layout.REPEAT}
_BATCH = 50_000  # boxes, each of which reads up to MOST_BLOCKS numbers


def packed(table: Lookup) -> Floats:
    """The table with its pyramid, as `lookup_scalar` reads it. It is made once, and kept with the table."""
    if "_packed" not in vars(table):
        header, start = [], layout.START
        for one in table.axes:
            count, (low, high) = len(one.knots), one.span
            per_unit = (count - 1) / (high - low) if count > 1 else 0.0
            header += [count, start, one.stepped, _OUTSIDE[one.outside], one.slack, per_unit]
            start += count
        levels = list(_pyramid(table.values))
        header += [*np.nan_to_num(levels[-1][0, 0, :2]), start]
        parts: list[Any] = [header, *(one.knots for one in table.axes), table.values, *levels]
        vars(table)["_packed"] = np.concatenate([np.ravel(part) for part in parts], dtype=np.float64)
    return vars(table)["_packed"]


def packed_values(table: Lookup) -> Floats:
    """The part that `look_up` reads."""
    return packed(table)[: int(packed(table)[layout.VALUES]) + table.values.size]


def _pyramid(values: Floats) -> Iterator[Floats]:
    """Levels as [block, block, (least, greatest, NaN if any is)], down to a single block."""
    level = [values] * 3
    while True:
        for axis in (0, 1):
            starts = np.arange(0, level[0].shape[axis], 2)
            ends = np.minimum(starts + 1, level[0].shape[axis] - 1)
            merges = zip((np.fmin, np.fmax, np.maximum), level, strict=True)
            level = [merge(part.take(starts, axis), part.take(ends, axis)) for merge, part in merges]
        yield np.stack(level, axis=-1)
        if level[0].size == 1:
            return


def bound_lookup(table: Lookup, *ends: ArrayLike) -> tuple[Floats, Floats, Any]:
    """Over boxes [a, A] × [b, B]: the least and the greatest value, and whether there is one throughout."""
    arrays = np.broadcast_arrays(*(np.asarray(end, dtype=np.float64) for end in ends))
    a, A, b, B = map(np.ravel, arrays)
    (across, x_inside), (down, y_inside) = _pieces(table.axes[0], a, A), _pieces(table.axes[1], b, B)
    least, most, defined = np.full(a.size, np.inf), np.full(a.size, -np.inf), x_inside & y_inside
    for (x, X), (y, Y) in itertools.product(across, down):
        boxes = np.flatnonzero((x <= X) & (y <= Y))
        for k in (boxes[start : start + _BATCH] for start in range(0, len(boxes), _BATCH)):
            low, high, whole = _bound_inside(table, x[k], X[k], y[k], Y[k])
            least[k], most[k], defined[k] = np.fmin(least[k], low), np.fmax(most[k], high), defined[k] & whole
    empty = least > most
    least[empty], most[empty] = packed(table)[layout.LEAST], packed(table)[layout.MOST]
    shape = arrays[0].shape
    return least.reshape(shape), most.reshape(shape), (defined & ~empty).reshape(shape)


def _pieces(argument: Argument, a: Floats, A: Floats) -> tuple[list[tuple[Floats, Floats]], Any]:
    """The ranges of the span that stand for [a, A], and whether it can be read throughout."""
    (low, high), x, X = argument.span, argument.inside(a), argument.inside(A)
    if argument.outside != "repeat":
        return [(np.fmin(np.fmax(a, low), high), np.fmax(np.fmin(A, high), low))], (x == x) & (X == X)
    turns = argument.turns(A) - argument.turns(a)
    wraps = (turns == 1) & (x > X)
    first = np.where((turns == 0) | wraps, x, low), np.where(turns == 0, X, high)
    return [first, (np.where(wraps, low, np.inf), X)], np.ones(a.size, bool)


def _bound_inside(table: Lookup, a: Floats, A: Floats, b: Floats, B: Floats) -> tuple[Floats, Floats, Any]:
    data, (first, second) = packed(table), table.axes
    (i, _), (last_i, u), (j, _), (last_j, v) = first.locate(a), first.locate(A), *map(second.locate, (b, B))
    last_i, last_j = last_i + (u > 0), last_j + (v > 0)
    exact = (last_i - i + 1) * (last_j - j + 1) <= layout.FEW_KNOTS
    start, depth, length, width = (
        np.full(len(a), int(n)) for n in (data[layout.VALUES], 1, *table.values.shape)
    )
    while (up := (last_i - i + 1) * (last_j - j + 1) > layout.MOST_BLOCKS).any():
        start, depth = start + up * depth * length * width, np.where(up, 3, depth)
        length, width = (length + up) >> up, (width + up) >> up
        i, last_i, j, last_j = i >> up, last_i >> up, j >> up, last_j >> up
    counts = (last_i - i + 1) * (last_j - j + 1)
    firsts = np.cumsum(counts) - counts
    box = np.repeat(np.arange(len(a)), counts)
    p, q = np.divmod(np.arange(len(box)) - firsts[box], (last_j - j + 1)[box])
    p, q, depth = p + i[box], q + j[box], depth[box]
    block = start[box] + depth * (p * width[box] + q)
    low, high, total = data[block], data[block + (depth >> 1)], data[block + depth - 1]
    if not (first.stepped and second.stepped):
        k = np.flatnonzero(exact[box])
        x, y = (
            np.clip(first.knots[p[k]], a[box[k]], A[box[k]]),
            np.clip(second.knots[q[k]], b[box[k]], B[box[k]]),
        )
        total[k] = table.interpolated(x, y)
        low[k] = high[k] = np.where(np.isnan(total[k]), low[k], total[k])
    gaps = np.logical_or.reduceat(np.isnan(total), firsts)
    return np.fmin.reduceat(low, firsts), np.fmax.reduceat(high, firsts), ~gaps
