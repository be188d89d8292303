"""The jumps, corners and turning points of formulas along one name: what a solver must not step over.

Interval bounds show where a formula leaves the range of its samples, so a pulse is found however brief.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import COMPARISONS, Call, Expr, Number, call, names, substitute, walk

_STEPS = (*COMPARISONS, "floor")
_PATIENCE = 3000  # intervals examined without a find, before bounds are taken to be merely loose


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
    for point in heapq.merge(*(_along(signal, name, low, high) for signal in signals)):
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
        if not scaled and node.op not in ("neg", "not"):
            yield node


def _along(signal: Expr, name: str, low: float, high: float) -> Iterator[float]:
    stepped = isinstance(signal, Call) and signal.op in _STEPS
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
