"""Choose the steps of motion that has no exact solution."""

import itertools
import math

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula.breakpoints import breakpoints
from ibmsim.formula.tree import Number, substitute
from ibmsim.simulation.population.plan import Plan
from ibmsim.simulation.population.state import ALONE, CLASSES, State

MOST_SUDDEN = 100_000
FIRST_STEP = 1e-6  # of the whole run
# What one step of coupled motion may hold, on average over the individuals.
CORRECTION = 0.03  # as a share of the distance moved
TRAVEL = 0.25  # as a share of the range, or of twice the range of interaction
EVENTS = 0.2  # births and deaths per individual


def sudden_times(plan: Plan) -> list[float]:
    """Steps adapt to what they meet but could pass over a pulse, so they end at each jump and peak in time.

    The instant before is listed too, so that the step which ends there sees only its own side of a jump.
    """
    model, found = plan.model, set()
    numbers = {name: Number(value) for name, value in model.parameters.items()}
    # Under coupling, a pulse of births or deaths changes the motion too.
    rules = [r for m in plan.motions for r in (m.drift, m.noise)] + [
        t.rule for t in plan.terms if plan.coupled
    ]
    for rule in (plan.rules[r] for r in rules):
        ranges = {
            v.name: (v.low, v.high) for v in model.species[rule.species].variables if v.length < math.inf
        }
        marks = breakpoints([substitute(rule.expr, numbers)], "t", 0.0, model.end, ranges)
        times = list(itertools.islice(marks, MOST_SUDDEN))
        if len(times) == MOST_SUDDEN:
            cause = f"{rule.written.text} turns or jumps at over {MOST_SUDDEN:,} times"
            raise InputError(
                cause, "End earlier, or replace the quick changes by their mean.", rule.written.place
            )
        found |= {*times, *(math.nextafter(t, 0) for t in times)}
    return [*sorted(found), math.inf]


def next_sudden(s: State, time: float) -> float:
    low, high = 0, s.suddens - 1
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if s.sudden[middle] <= time else (low, middle)
    return s.sudden[low]


def next_coupled_step(s: State, narrow_rates: bool) -> float:
    """Follow the pace that the step just ended has shown. Only the past decides, so nothing is biased."""
    elapsed, living = s.time - s.step_start, max(s.living, 1)
    strain = s.strain.tolist()
    s.strain[:] = 0
    if elapsed <= 0:
        return s.step
    events = (s.events - s.step_events) / living
    paces = [events / EVENTS, elapsed * 0.02 * s.rate / living / EVENTS]
    # What births and deaths add to the corrections is noise, which biases little.
    allowed = CORRECTION * (1 + min(events / EVENTS, 1))
    if narrow_rates:  # a correction can carry an individual over a narrow feature of a rate
        allowed /= 10
    for corrected, moved, travelled in zip(strain[::3], strain[1::3], strain[2::3], strict=True):
        paces += [corrected / moved / allowed if moved else 0.0, travelled / living / TRAVEL]
    wanted, weight = max(paces) / elapsed * s.step, min(elapsed / s.step, 1.0)
    # A small population shows its pace with noise, so average, unless the step is far too short.
    change = 0.25**weight if wanted < 0.01 else 1 + weight * (wanted - 1) / 2
    return min(max(s.step / change, 1e-9 * s.end), s.end / 50, EVENTS / _quickest_turnover(s))


def _quickest_turnover(s: State) -> float:
    """A rare species with short lives would go unseen in the mean over all."""
    quickest = 1e-300
    for term, (species, kind) in enumerate(zip(s.term_species.tolist(), s.term_kind.tolist(), strict=True)):
        if kind == ALONE and s.total[species] and s.felt[species]:
            quickest = max(quickest, s.term_share[term] * s.term_low[term * CLASSES :][:CLASSES].max())
    return float(quickest)


def estimate_turnover(s: State) -> None:
    """Update each species' rate of births and deaths, from about its last 20."""
    events, time = s.turnover_memory.reshape(2, -1)
    events += s.turnover
    time += s.time - s.step_start
    # One event more, since a species that has had none may have its first.
    s.turnover_rate[:] = events / time + 1 / np.maximum(time, s.end / 100)
    kept = 20 / np.maximum(events, 20)
    events *= kept
    time *= kept


def upheaval(s: State) -> bool:
    """Whether a species that drives motion has appeared, or changed far more than the step allowed for."""
    counts = zip(s.felt.tolist(), s.step_total.tolist(), s.total.tolist(), strict=False)
    return any(felt and abs(now - was) > 0.3 * was + 4 * math.sqrt(was) for felt, was, now in counts)
