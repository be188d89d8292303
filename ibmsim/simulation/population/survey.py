"""Passes over the whole population: catching up, ending a step of coupled motion, and observing."""

import math

from ibmsim.simulation.population.events import audit, bury
from ibmsim.simulation.population.motion import land
from ibmsim.simulation.population.resolution import safe_correction, set_velocity
from ibmsim.simulation.population.rows import row
from ibmsim.simulation.population.slots import (
    ABSORBED,
    CELLS,
    FRESH,
    FROZEN,
    GLIMPSED,
    MEASURED,
    NARROW,
    SINCE,
    SLOPE,
    SPECIES,
    STEP_LIMITED,
    WIDTH,
    motion,
    value,
)
from ibmsim.simulation.population.state import CLOSED, COUNT, FAULT, SLOPES, SPARE, State
from ibmsim.simulation.population.sums import add_up, catch_up, collect, measure, measure_needs, outdate
from ibmsim.simulation.population.walls import inside, settle

CORRECTED, MOVED, TRAVELLED = range(3)


def catch_all_up(s: State) -> None:
    for species in range(SPECIES):
        if s.first_motion[species] == s.first_motion[species + 1]:
            continue
        for unit in range(s.first_unit[species], s.first_unit[species + 1]):
            for k in range(s.units[4 * unit + COUNT] - 1, -1, -1):
                if not catch_up(s, species, row(s, unit, k)) and ABSORBED and s.status != FAULT:
                    bury(s, species, unit, row(s, unit, k))


def end_step(s: State) -> None:
    """Everyone moved with the sums of the step's start. Correct that by the trapezoidal rule."""
    for species in range(SPECIES):
        first = s.first_frozen[species]
        for f in range(s.first_frozen[species + 1] - first):
            q = s.frozen[first + f]
            common, found = s.sum_counted[q] + s.sum_common[q] > 0, -1
            for unit in range(s.first_unit[species], s.first_unit[species + 1]):
                n = s.units[4 * unit + COUNT]
                if n and not common and (found < 0 or (CELLS and s.sum_reach[q] < math.inf)):
                    found = collect(s, q, unit)
                for k in range(n):
                    i = row(s, unit, k)
                    s.rows[i + FRESH + f] = (
                        measure(s, q, unit, i, True) if common else add_up(s, q, i, found, False)
                    )
    for species in range(SPECIES):
        if s.first_frozen[species] < s.first_frozen[species + 1]:
            for unit in range(s.first_unit[species], s.first_unit[species + 1]):
                for k in range(s.units[4 * unit + COUNT]):
                    _correct(s, species, row(s, unit, k))
    for q in range(s.sums):
        if not s.sum_steady[q]:
            outdate(s, q)


def _correct(s: State, species: int, i: int) -> None:
    first, last = s.first_motion[species], s.first_motion[species + 1]
    for side in range(2):
        for m in range(first, last):
            s.slopes[SLOPES * m + side] = motion(s, s.motion_drift[m], i)
            s.slopes[SLOPES * m + 2 + side] = abs(motion(s, s.motion_noise[m], i))
        for f in range(FRESH - FROZEN if side == 0 else 0):
            before, s.rows[i + FROZEN + f] = s.rows[i + FROZEN + f], s.rows[i + FRESH + f]
            if STEP_LIMITED:
                s.rows[i + FRESH + f] = abs(s.rows[i + FROZEN + f] - before)
    if NARROW:
        for m in range(first, last):
            set_velocity(s, m, s.slopes[SLOPES * m + 1], s.slopes[SLOPES * m + 1], s.slopes[SLOPES * m + 3])
    duration = 0.0 if s.abrupt else s.time - s.rows[i + SINCE]
    if GLIMPSED:
        for m in range(first, last):
            before = s.rows[i + SLOPE + m - first]
            s.rows[i + SLOPE + m - first] = s.slopes[SLOPES * m + 1]
            # A glimpse ignores how the drift changed along the way, so that too must stay small.
            s.strain[3 * m + CORRECTED] += abs(s.slopes[SLOPES * m] - before) * duration / 8
    s.rows[i + SINCE] = s.time
    for m in range(first, last if duration > 0 else first):
        c, at = s.motion_column[m], SLOPES * m
        v, x, drift, noise = species * s.boxed + c, s.rows[i + c], s.slopes[at + 1], s.slopes[at + 3]
        if noise == 0 and s.boundary[v] == CLOSED and not inside(s, v, x + drift * 1e-9 * duration):
            continue  # held against a wall
        change, root = (drift - s.slopes[at]) * duration / 2, math.sqrt(duration)
        applied = safe_correction(s, species, m, i, change, duration) if NARROW and s.adaptive else change
        land(s, species, m, i, settle(s, v, x + applied, noise > 0))
        moved = abs(drift) * duration + noise * root
        # A change in the noise is not corrected, so it counts more.
        s.strain[3 * m + CORRECTED] += abs(change) + 2 * abs(noise - s.slopes[at + 2]) * root
        s.strain[3 * m + MOVED] += moved + abs(change) + 1e-4 * min(abs(x), s.motion_length[m])
        s.strain[3 * m + TRAVELLED] += moved / s.motion_length[m]


def observe(s: State) -> None:
    """Add up each `observe` formula into `s.result`."""
    for species in range(SPECIES):
        for o in range(s.first_observed[species], s.first_observed[species + 1]):
            total = 0.0
            for unit in range(s.first_unit[species], s.first_unit[species + 1]):
                n = s.units[4 * unit + COUNT]
                for k in range(n if s.stored[species] else min(n, 1)):
                    if MEASURED:
                        measure_needs(s, s.observed[o], unit, row(s, unit, k))
                    total += value(s, s.observed[o], row(s, unit, k)) * (1 if s.stored[species] else n)
            s.result[o] = total


def audit_all(s: State) -> None:
    for species in range(SPECIES):
        audit(s, species, SPARE * WIDTH, True)
        for unit in range(s.first_unit[species], s.first_unit[species + 1]):
            n = s.units[4 * unit + COUNT]
            for k in range(n if s.stored[species] else min(n, 1)):
                audit(s, species, row(s, unit, k), False)
