"""Bring an individual up to the present, when its state is needed."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.control import BAD_MOTION
from ibmsim.simulation.population.motion.ode import solve_linear, solve_ode
from ibmsim.simulation.population.motion.sde import solve_sde
from ibmsim.simulation.population.motion.state import MotionState
from ibmsim.simulation.population.motion.walls import end_at, exact_step, nearest
from ibmsim.simulation.population.planning.slots import ABSORBED, CLOCK, EXACT_MOTION, ODE, SDE, SLOPE, motion
from ibmsim.simulation.population.planning.state import HUGE
from ibmsim.simulation.population.storage.rows import copy_row
from ibmsim.simulation.population.storage.state import fail


@inlined
def advance_inline(s: MotionState, species: int, i: int) -> bool:
    """Move row i from its own clock to `s.time`. Returns whether it is still alive."""
    if s.first_motion[species] == s.first_motion[species + 1]:
        return True
    duration = s.time - s.rows[i + CLOCK]
    if (ABSORBED and s.rows[i + CLOCK] < 0) or duration <= 0:
        return duration <= 0
    if ODE and s.stepped[species] == 1 and not solve_linear(s, species, i):
        solve_ode(s, species, i)
    if SDE and s.stepped[species] == 2:
        solve_sde(s, species, i)
    if EXACT_MOTION and s.stepped[species] == 0:
        s.rows[i + CLOCK] = s.time
        for m in range(s.first_motion[species], s.first_motion[species + 1]):
            c, drift, noise = (
                s.motion_column[m],
                motion(s, s.motion_drift[m], i),
                motion(s, s.motion_noise[m], i),
            )
            if not abs(drift) + abs(noise) < HUGE:
                fail(s, BAD_MOTION, m, i, math.nan)
                break
            end_at(
                s, species, m, i, exact_step(s, species * s.boxed + c, s.rows[i + c], drift, noise, duration)
            )
    return s.rows[i + CLOCK] >= 0


@inlined
def extrapolate(s: MotionState, species: int, i: int, scratch: int) -> int:
    """Copy row i to `scratch`, carried to the present along a straight line: second order, like the step."""
    copy_row(s, i, scratch)
    first = s.first_motion[species]
    for m in range(first, s.first_motion[species + 1]):
        c = s.motion_column[m]
        x = s.rows[i + c] + s.rows[i + SLOPE + m - first] * (s.time - s.rows[i + CLOCK])
        s.rows[scratch + c] = nearest(s, species * s.boxed + c, x)
    return scratch


def advance(s: MotionState, species: int, i: int) -> bool:
    """`advance_inline`, compiled once for every caller off the hot path."""
    return advance_inline(s, species, i)
