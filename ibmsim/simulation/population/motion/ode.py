"""Motion without noise: in closed form, or by the Runge-Kutta method of Bogacki and Shampine."""

import math

import numpy as np

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.population.motion.resolution import resolves, set_velocity
from ibmsim.simulation.population.motion.state import SLOPES, MotionState
from ibmsim.simulation.population.motion.walls import apply_boundary, end_at, nearest
from ibmsim.simulation.population.planning.breakpoints import next_breakpoint
from ibmsim.simulation.population.planning.slots import CLOCK, NARROW, WIDTH, motion
from ibmsim.simulation.population.storage.rows import copy_row
from ibmsim.simulation.population.storage.state import STAGE

# Bogacki and Shampine's pair of orders 3 and 2: each stage's time and weights, then the error's weights.
_STAGE_TIME = np.array([0, 1 / 2, 3 / 4, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0],
        [1 / 2, 0, 0, 0],
        [0, 3 / 4, 0, 0],
        [2 / 9, 1 / 3, 4 / 9, 0],
        [-5 / 72, 1 / 12, 1 / 9, -1 / 8],
    ]
).ravel()


@inlined
def solve_linear(s: MotionState, species: int, i: int) -> bool:
    """Advance row i in closed form, if every drift is linear in its own variable. Returns whether it did."""
    first, last, duration = s.first_motion[species], s.first_motion[species + 1], s.time - s.rows[i + CLOCK]
    for m in range(first, last):
        if not (s.adaptive and s.motion_growth[m] * duration < 30):  # steps deal with an overflow
            return False
    s.rows[i + CLOCK] = s.time
    for m in range(first, last):
        c, growth = s.motion_column[m], s.motion_growth[m]
        span = math.expm1(growth * duration) / growth if growth != 0 else duration
        x = s.rows[i + c] + motion(s, s.motion_drift[m], i) * span
        end_at(s, species, m, i, nearest(s, species * s.boxed + c, x))  # it never turns back from a wall
    return True


def solve_ode(s: MotionState, species: int, i: int) -> None:
    """Advance row i to the present, by steps that keep their estimated error within the tolerance."""
    first, last, stage = s.first_motion[species], s.first_motion[species + 1], STAGE * WIDTH
    copy_row(s, i, stage)
    t, h, known = s.rows[i + CLOCK], s.longest_step, 0
    while 0 <= s.rows[i + CLOCK] < s.time:
        later = min(t + h, min(s.time, next_breakpoint(s, t)))
        h = later - t
        for k in range(known, 4):
            for m in range(first, last):
                c = s.motion_column[m]
                s.rows[stage + c] = nearest(
                    s, species * s.boxed + c, s.rows[i + c] + h * _combine_slopes(s, m, k, k)
                )
            s.rows[stage + CLOCK] = min(t + h * _STAGE_TIME[k], later)
            for m in range(first, last):
                s.slopes[SLOPES * m + k] = motion(s, s.motion_drift[m], stage)
        error, known = 0.0, 1
        for m in range(first, last if s.adaptive else first):
            v = species * s.boxed + s.motion_column[m]
            length, change = s.range_high[v] - s.range_low[v], h * abs(_combine_slopes(s, m, 3, 3))
            size = min(abs(s.rows[i + s.motion_column[m]]), length) + change
            ratio = h * abs(_combine_slopes(s, m, 4, 4)) / (s.tolerance * size + 1e-300)
            # A step across much of the range could miss what lies between its stages.
            stride = 8 * change / length
            error = max(error, max(ratio, stride * stride * stride) if ratio == ratio else math.inf)
        if NARROW and s.adaptive and error <= 1 and not _stages_resolve(s, species, i, t, later):
            error = 16.0
        shortest = max(1e-8 * s.longest_step, 1e-14 * later)
        if error <= 1 or h <= 2 * shortest:
            t = s.rows[i + CLOCK] = later
            for m in range(first, last):
                x = s.rows[i + s.motion_column[m]] + h * _combine_slopes(s, m, 3, 3)
                end_at(s, species, m, i, apply_boundary(s, species * s.boxed + s.motion_column[m], x, False))
                s.slopes[SLOPES * m] = s.slopes[SLOPES * m + 3]
        if t < s.time:
            h = min(max(h * min(max(0.8 / math.sqrt(math.sqrt(error)), 0.2), 4.0), shortest), s.longest_step)
        s.pause -= 2


def _stages_resolve(s: MotionState, species: int, i: int, start: float, end: float) -> bool:
    """Whether no narrow feature of a drift lies between the stages of an ODE's step."""
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        slowest = fastest = s.slopes[SLOPES * m]
        for k in range(1, 4):
            slowest, fastest = min(slowest, s.slopes[SLOPES * m + k]), max(fastest, s.slopes[SLOPES * m + k])
        set_velocity(s, m, slowest, fastest, 0.0)
    return resolves(s, species, i, start, end, True)


@inlined
def _combine_slopes(s: MotionState, m: int, weights: int, stages: int) -> float:
    """The slopes of motion m at the first `stages` stages, combined by one row of the tableau."""
    total = 0.0
    for k in range(stages):
        total += _WEIGHTS[np.uint64(4 * weights + k)] * s.slopes[SLOPES * m + k]
    return total
