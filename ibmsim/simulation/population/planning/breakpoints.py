"""The times at which every step of motion must end: the jumps and peaks of formulas of `t`."""

import itertools
import math

from ibmsim.errors import InputError
from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.tree import Number, substitute
from ibmsim.model.environment_noise import noise_steps
from ibmsim.simulation.population.planning.plan import Plan, Rule
from ibmsim.simulation.population.planning.state import Tables

MOST_BREAKPOINTS = 100_000


def breakpoint_times(plan: Plan) -> list[float]:
    """Sorted, and followed by infinity. An adaptive step could otherwise pass over a pulse.

    The instant before is listed too, so that the step which ends there sees only its own side of a jump.
    """
    model, found = plan.model, set()
    numbers = {name: Number(value) for name, value in model.parameters.items()}
    # Under coupling, a pulse of births or deaths changes the motion too.
    rules = [r for m in plan.motions for r in (m.drift, m.noise)] + [
        t.rule for t in plan.terms if plan.coupled
    ]
    outside = [Rule(0, f.expr, f, ()) for one in model.environment for f in one.formulas()]
    for rule in (*(plan.rules[r] for r in rules), *outside):
        ranges = {
            v.name: (v.low, v.high) for v in model.species[rule.species].variables if v.length < math.inf
        }
        marks = breakpoints([substitute(rule.expr, numbers)], "t", 0.0, model.end, ranges)
        times = list(itertools.islice(marks, MOST_BREAKPOINTS))
        if len(times) == MOST_BREAKPOINTS:
            cause = f"{rule.written.text} turns or jumps at over {MOST_BREAKPOINTS:,} times"
            raise InputError(
                cause, "End earlier, or replace the quick changes by their mean.", rule.written.place
            )
        found |= {*times, *(math.nextafter(t, 0) for t in times)}
    return [*sorted(found.union(noise_steps(model)[1:].tolist())), math.inf]


def next_breakpoint(s: Tables, time: float) -> float:
    """The first breakpoint after `time`, by bisection."""
    low, high = 0, s.breakpoint_count - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if s.break_times[middle] <= time else (low, middle)
    return s.break_times[low]
