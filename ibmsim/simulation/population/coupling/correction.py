"""End a common step of coupled motion."""

import math

from ibmsim.simulation.population.coupling.state import CouplingState
from ibmsim.simulation.population.motion.resolution import safe_correction, set_velocity
from ibmsim.simulation.population.motion.state import SLOPES
from ibmsim.simulation.population.motion.walls import apply_boundary, end_at, inside
from ibmsim.simulation.population.planning.slots import (
    CELLS,
    ENVIRONMENT,
    EXTRAPOLATED,
    FRESH,
    FROZEN,
    NARROW,
    SINCE,
    SLOPE,
    SPECIES,
    STEP_LIMITED,
    motion,
)
from ibmsim.simulation.population.planning.state import CLOSED
from ibmsim.simulation.population.storage.levels import level_at
from ibmsim.simulation.population.storage.rows import row
from ibmsim.simulation.population.storage.state import COUNT
from ibmsim.simulation.population.sums.common import invalidate
from ibmsim.simulation.population.sums.evaluate import add_up, collect, evaluate_sum

CORRECTED, MOVED, TRAVELLED = range(3)


def end_step(s: CouplingState) -> None:
    """Everyone moved with the sums of the step's start. Correct that by the trapezoidal rule."""
    for species in range(SPECIES):
        first = s.first_frozen[species]
        for f in range(s.first_frozen[species + 1] - first):
            q = s.frozen[first + f]
            common, found = s.sum_counted[q] + s.sum_common[q] > 0, -1
            for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
                n = s.buckets[4 * bucket + COUNT]
                if n and not common and (found < 0 or (CELLS and s.sum_reach[q] < math.inf)):
                    found = collect(s, q, bucket)
                for k in range(n):
                    i = row(s, bucket, k)
                    s.rows[i + FRESH + f] = (
                        evaluate_sum(s, q, bucket, i, True) if common else add_up(s, q, i, found, False)
                    )
    for species in range(SPECIES):
        sums, felt = s.first_frozen[species + 1] - s.first_frozen[species], s.first_felt[species]
        if sums or felt < s.first_felt[species + 1]:
            for bucket in range(s.first_bucket[species], s.first_bucket[species + 1]):
                for k in range(s.buckets[4 * bucket + COUNT]):
                    i = row(s, bucket, k)
                    if ENVIRONMENT:
                        for f in range(s.first_felt[species + 1] - felt):
                            s.rows[i + FRESH + sums + f] = s.level[level_at(s, s.felt[felt + f], i)]
                    _correct(s, species, i)
    for q in range(s.sums):
        if not s.sum_steady[q]:
            invalidate(s, q)


def _correct(s: CouplingState, species: int, i: int) -> None:
    """Correct one individual's path, freeze its new sums, and add to the statistics of the step."""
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
    if EXTRAPOLATED:
        for m in range(first, last):
            before = s.rows[i + SLOPE + m - first]
            s.rows[i + SLOPE + m - first] = s.slopes[SLOPES * m + 1]
            # An extrapolation ignores how the drift changed along the way, so that too must stay small.
            s.step_statistics[3 * m + CORRECTED] += abs(s.slopes[SLOPES * m] - before) * duration / 8
    s.rows[i + SINCE] = s.time
    for m in range(first, last if duration > 0 else first):
        c, at = s.motion_column[m], SLOPES * m
        v, x, drift, noise = species * s.boxed + c, s.rows[i + c], s.slopes[at + 1], s.slopes[at + 3]
        if noise == 0 and s.boundary[v] == CLOSED and not inside(s, v, x + drift * 1e-9 * duration):
            continue  # held against a wall
        change, root = (drift - s.slopes[at]) * duration / 2, math.sqrt(duration)
        applied = safe_correction(s, species, m, i, change, duration) if NARROW and s.adaptive else change
        end_at(s, species, m, i, apply_boundary(s, v, x + applied, noise > 0))
        moved = abs(drift) * duration + noise * root
        # A change in the noise is not corrected, so it counts more.
        s.step_statistics[3 * m + CORRECTED] += abs(change) + 2 * abs(noise - s.slopes[at + 2]) * root
        s.step_statistics[3 * m + MOVED] += moved + abs(change) + 1e-4 * min(abs(x), s.motion_length[m])
        s.step_statistics[3 * m + TRAVELLED] += moved / s.motion_length[m]
