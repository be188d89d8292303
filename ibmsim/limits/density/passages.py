"""The first times at which the conditions of `passages` hold along a solution."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import COMPARISONS, Call, Expr, walk
from ibmsim.limits.density import recording
from ibmsim.limits.density.stepping import Step
from ibmsim.limits.density.system import System

Columns = Callable[[float], dict[str, float]]


class Passages:
    """It must be shown every step, in order."""

    def __init__(self, system: System) -> None:
        self._system, self._passages = system, system.model.passages
        self.times = np.full(len(self._passages), math.nan)
        self.end = math.inf  # the time of the first one that stops the path
        self._present: Floats | None = None

    def watch(self, step: Step) -> None:
        if not np.isnan(self.times).any():
            return
        system, known = self._system, {}
        if step.start == step.end:  # the start, or a jump
            self._present = None

        def columns(t: float) -> dict[str, float]:
            if t not in known:
                row = recording.row(system, t, step.at(t))
                if self._present is not None:
                    # What decays never reaches 0, though its digits run out.
                    row = np.where((row == 0) & (self._present > 0), 1e-300, row)
                known[t] = dict(zip(system.model.columns, row.tolist(), strict=False)) | {"t": t}
            return known[t]

        # A condition is judged after all that is due at an instant.
        last = math.nextafter(step.end, 0) if step.jumps else step.end
        for index, passage in enumerate(self._passages):
            if math.isnan(self.times[index]):
                self.times[index] = _first_time(passage.condition.expr, step.start, last, columns)
        self.end = min(
            [math.inf, *(t for t, one in zip(self.times, self._passages, strict=True) if one.stop and t >= 0)]
        )
        self.times[self.times > self.end] = math.nan
        self._present = np.array(list(columns(last).values())[:-1])

    def completed(self, row: Floats, t: float) -> Floats:
        """A row of `recording`, with the passages so far."""
        passed = np.where(self.times <= t * (1 + 1e-12), self.times, math.nan)
        return np.r_[row if t <= self.end else row * math.nan, passed]


def _first_time(condition: Expr, start: float, end: float, columns: Columns) -> float:
    """NaN if there is none. A condition can only change where the two sides of one of its tests meet."""
    tests = [node for node in walk(condition) if isinstance(node, Call) and node.op in COMPARISONS]
    times, meetings = np.unique(np.linspace(start, end, 5)).tolist(), {}
    for test in tests:

        def excess(t: float, gap: Expr = test.args[0] - test.args[1]) -> float:
            return float(evaluate(gap, columns(t)))

        for a, b in itertools.pairwise(times):
            if np.sign(excess(a)) * np.sign(excess(b)) < 0:
                meetings[float(brentq(excess, a, b, xtol=1e-300, rtol=1e-14))] = test
    for now, following in itertools.pairwise([*sorted({*times, *meetings}), end]):
        exact = _with_equal_sides(condition, meetings[now]) if now in meetings else condition
        after = (now + following) / 2
        if abs(evaluate(exact, columns(now))) > 0 or abs(evaluate(condition, columns(after))) > 0:
            return now
    return math.nan


def _with_equal_sides(expr: Expr, test: Call) -> Expr:
    if expr == test:
        return Call(test.op, (test.args[0], test.args[0]))
    return (
        Call(expr.op, tuple(_with_equal_sides(a, test) for a in expr.args))
        if isinstance(expr, Call)
        else expr
    )
