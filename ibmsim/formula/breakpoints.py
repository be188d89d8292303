"""The jumps, corners and turning points of formulas along one name: what a solver must not step over.

Interval bounds show where a formula leaves the range of its samples, so a pulse is found however brief.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ibmsim.formula.derivative import is_affine
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.interval import bounds
from ibmsim.formula.interval_arrays import ArrayBounds
from ibmsim.formula.knots import crossings, readings
from ibmsim.formula.lookup import Lookup
from ibmsim.formula.tree import COMPARISONS, Call, Expr, Number, call, lookups, names, substitute, walk

_STEPS = (*COMPARISONS, "floor")
_PATIENCE = 3000  # intervals examined without a find, before bounds are taken to be merely loose
_BATCH = 500  # knots of tables, between which a formula is followed at once


def breakpoints(
    exprs: Iterable[Expr], name: str, low: float, high: float, others: Mapping[str, tuple[float, float]]
) -> Iterator[float]:
    """In order, found as they are asked for. Other names take a few values of their range, or 1."""
    signals: dict[Expr, None] = {}
    for expr in exprs:
        if name not in names(expr):
            continue
        for share in (0.1, 0.5, 0.9):
            ranges = {other: others.get(other, (1.0, 1.0)) for other in names(expr) - {name}}
            alone = substitute(expr, {other: Number(a + share * (b - a)) for other, (a, b) in ranges.items()})
            signals |= dict.fromkeys(signal for signal in _signals(alone) if names(signal))
    last = low
    found = [crossings(*reading, name, low, high) for reading in readings(signals, name)]
    found += [(_between_knots if any(lookups(s)) else _along)(s, name, low, high) for s in signals]
    for point in heapq.merge(*found):
        if last + 64 * math.ulp(point) < point < high - 64 * math.ulp(high):
            yield (last := point)


def _signals(expr: Expr) -> Iterator[Expr]:
    """Each part is followed on its own scale, so a small pulse is not lost beside a large trend."""
    for node in walk(expr):
        if not isinstance(node, Call):
            continue
        if node.op in ("min", "max", "abs"):
            yield call("<", node.args[0], 0 if node.op == "abs" else node.args[1])
        scaled = node.op in ("+", "-", "*") and not all(map(names, node.args))
        if isinstance(node.op, Lookup):
            yield from (Call(_pieces(node.op, i), (a,)) for i, a in enumerate(node.args) if _is_curved(a))
        if not scaled and node.op not in ("neg", "not"):
            yield node


def _is_curved(argument: Expr) -> bool:
    return not is_affine(argument, names(argument))


def _pieces(table: Lookup, position: int) -> Lookup:
    """A table that steps at each break of this argument, for one that does not meet them at a steady pace."""
    argument, breaks = table.arguments[position], table.breaks[position]
    if argument.outside == "repeat":  # a single piece must change too, so it is cut in two
        breaks = np.union1d(breaks, [(breaks[0] + breaks[1]) / 2] if len(breaks) == 2 else [])
    else:
        argument, breaks = replace(argument, outside="hold"), np.r_[breaks[0] - 1 - abs(breaks[0]), breaks]
    return Lookup(
        "piece", [replace(argument, knots=breaks, stepped=True)], np.arange(len(breaks), dtype=np.float64)
    )


def _is_stepped(signal: Expr) -> bool:
    """Whether it is constant between jumps."""
    if isinstance(signal, Call) and isinstance(signal.op, Lookup):
        return all(
            one.stepped or not names(a) for one, a in zip(signal.op.arguments, signal.args, strict=True)
        )
    return isinstance(signal, Call) and signal.op in _STEPS


def _between_knots(signal: Expr, name: str, low: float, high: float) -> Iterator[float]:
    """`_along` for a formula of tables, on arrays, since a record may turn at each of many thousand knots."""
    assert isinstance(signal, Call)
    if isinstance(signal.op, Lookup) and not any(map(_is_curved, signal.args)):
        return  # it changes course at its knots alone
    enclosure, stepped = ArrayBounds(signal), _is_stepped(signal)
    ahead = heapq.merge(*(crossings(*reading, name, low, high) for reading in readings([signal], name)))
    start = low
    while start < high:
        marks = np.array(list(itertools.islice(ahead, _BATCH)))
        end = marks[-1] if len(marks) == _BATCH else high
        sides = np.r_[marks, np.nextafter(marks, -math.inf)]
        points = np.union1d(np.linspace(start, end, 33), sides[sides > start])
        with np.errstate(all="ignore"):
            points, values = _refined(signal, enclosure, name, points, stepped)
            moves = np.flatnonzero(np.abs(np.diff(values)) > 0)
            turns = moves[:-1][np.diff(np.sign(np.diff(values)[moves])) != 0]
        found = points[(moves if stepped else turns) + 1]
        yield from found[~np.isin(found, sides)].tolist()
        start = end


def _refined(
    signal: Expr, enclosure: ArrayBounds, name: str, points: Floats, stepped: bool
) -> tuple[Floats, Floats]:
    """More points, until the signal stays between its values at neighbouring ones; and those values."""
    values, finest = evaluate(signal, {name: points}), 1e-18 * (points[-1] - points[0])
    a, b, here, there = points[:-1], points[1:], values[:-1], values[1:]
    while len(a):
        finite = values[np.isfinite(values)]
        scale = max(np.ptp(finite), 1e-6 * abs(finite.max())) if len(finite) else 0.0
        bottom, top = enclosure({name: a}, {name: b})
        excess = np.maximum(top - np.maximum(here, there), np.minimum(here, there) - bottom)
        middle, hidden = (a + b) / 2, excess > (0 if stepped else 0.02 * scale)
        hidden &= len(a) < 20 * _PATIENCE  # beyond that, bounds are merely loose
        hidden |= stepped & (here != there) & (np.isfinite(here) | np.isfinite(there))
        hidden &= (a < middle) & (middle < b) & (b - a > finest)
        a, middle, b, here, there = (array[hidden] for array in (a, middle, b, here, there))
        value = evaluate(signal, {name: middle})
        points, values = np.r_[points, middle], np.r_[values, value]
        a, b, here, there = np.r_[a, middle], np.r_[middle, b], np.r_[here, value], np.r_[value, there]
    order = np.argsort(points)
    return points[order], values[order]


def _along(signal: Expr, name: str, low: float, high: float) -> Iterator[float]:
    stepped = _is_stepped(signal)
    points = np.linspace(low, high, 33)
    values = evaluate(signal, {name: points})
    finite = values[np.isfinite(values)]
    least, most = finite.min(initial=math.inf), finite.max(initial=-math.inf)
    ahead = list(zip(points[::-1].tolist(), values[::-1].tolist(), strict=True))
    a, here = ahead.pop()
    extreme, direction, patience = a, 0.0, _PATIENCE
    while ahead:
        b, there = ahead[-1]
        middle, hidden = (a + b) / 2, False
        finest = 1e-18 * (high - low) if patience > 0 else (high - low) / 1024
        if a < middle < b and b - a > finest and (math.isfinite(here) or math.isfinite(there)):
            if stepped and here != there:
                hidden = True
            else:
                bottom, top = bounds(signal, {name: (a, b)})
                excess = max(top - max(here, there), min(here, there) - bottom)
                hidden = excess > (0 if stepped else 0.02 * max(most - least, 1e-6 * abs(most)))
                patience -= 1
        if hidden:
            value = float(evaluate(signal, {name: middle}))
            least, most = (min(least, value), max(most, value)) if math.isfinite(value) else (least, most)
            ahead.append((middle, value))
            continue
        if there > here or there < here:
            turned = direction * (there - here) < 0
            if stepped or turned:
                yield b if stepped else extreme
                patience = _PATIENCE
            extreme, direction = b, math.copysign(1, there - here)
        a, here = ahead.pop()
