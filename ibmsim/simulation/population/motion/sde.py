"""Motion with noise, by Platen's scheme of weak order 2 with Lépingle's rule at the walls."""

import math

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.draws import normal
from ibmsim.simulation.population.motion.resolution import resolves, set_velocity
from ibmsim.simulation.population.motion.square_root import VARIANCE, draw_square_root, fit_square_root
from ibmsim.simulation.population.motion.state import SLOPES, MotionState
from ibmsim.simulation.population.motion.walls import bridge_step, end_at, nearest
from ibmsim.simulation.population.planning.breakpoints import next_breakpoint
from ibmsim.simulation.population.planning.slots import CLOCK, NARROW, SQUARE_ROOT, WIDTH, motion
from ibmsim.simulation.population.storage.rows import copy_row
from ibmsim.simulation.population.storage.state import STAGE


def solve_sde(s: MotionState, species: int, i: int) -> None:
    """Advance row i to the present. A step is chosen before its noise is drawn, so that biases nothing."""
    first, last, stage = s.first_motion[species], s.first_motion[species + 1], STAGE * WIDTH
    copy_row(s, i, stage)
    h = s.longest_step
    while 0 <= s.rows[i + CLOCK] < s.time:
        t = s.rows[i + CLOCK]
        h = min(1.25 * h, s.longest_step)
        for m in range(first, last):
            drift, noise = motion(s, s.motion_drift[m], i), motion(s, s.motion_noise[m], i)
            s.slopes[SLOPES * m], s.slopes[SLOPES * m + 1] = drift, noise
            v = species * s.boxed + s.motion_column[m]
            if s.adaptive and noise != 0:
                h = min(h, ((s.range_high[v] - s.range_low[v]) / (20 * noise)) ** 2)
        later = min(t + max(h, 1e-14 * s.time), min(s.time, next_breakpoint(s, t)))
        while not _short_enough(s, species, i, later):
            h = (later - t) / 2
            later = t + h
        step = later - t
        for m in range(first, last):
            c, at = s.motion_column[m], SLOPES * m
            s.slopes[at + 4] = math.sqrt(step) * normal(s)
            x = s.rows[i + c] + s.slopes[at] * step + s.slopes[at + 1] * s.slopes[at + 4]
            if SQUARE_ROOT and s.slopes[at + VARIANCE] > 0:
                x = s.slopes[at + 4] = draw_square_root(s, species * s.boxed + c, m, s.rows[i + c], step)
                x = min(max(x, s.range_low[species * s.boxed + c]), s.range_high[species * s.boxed + c])
            s.rows[stage + c] = nearest(s, species * s.boxed + c, x)
        s.rows[i + CLOCK] = later
        for m in range(first, last):
            c, at = s.motion_column[m], SLOPES * m
            if SQUARE_ROOT and s.slopes[at + VARIANCE] > 0:
                end_at(s, species, m, i, s.slopes[at + 4])
                continue
            up, down, kick = s.slopes[at + 2], s.slopes[at + 3], s.slopes[at + 4]
            noise = (up + down + 2 * s.slopes[at + 1]) / 4
            change = (s.slopes[at] + motion(s, s.motion_drift[m], stage)) * step / 2 + noise * kick
            change += (up - down) * (kick * kick - step) / (4 * math.sqrt(step))
            end_at(
                s,
                species,
                m,
                i,
                bridge_step(s, species * s.boxed + c, s.rows[i + c], change, noise * noise * step),
            )
        s.pause -= 3


@inlined
def _short_enough(s: MotionState, species: int, i: int, later: float) -> bool:
    """Whether an SDE's step may end at `later`. If so, `s.slopes` holds what the scheme needs."""
    first, last, t = s.first_motion[species], s.first_motion[species + 1], s.rows[i + CLOCK]
    step = later - t
    if SQUARE_ROOT:
        for m in range(first, last):
            fit_square_root(s, species, m, i, step)
    # No step is smooth across a jump, so there is a floor.
    short = _smooth_over(s, species, i, later) or not step > 1e-4 * s.longest_step
    if NARROW and s.adaptive and short and step > max(1e-11 * s.longest_step, 1e-13 * later):
        for m in range(first, last):
            at = SLOPES * m
            noise = s.slopes[at + 1]
            if SQUARE_ROOT and s.slopes[at + VARIANCE] > 0:
                noise = abs(noise) + s.slopes[at + VARIANCE] * math.sqrt(step)  # it grows away from the wall
            set_velocity(s, m, s.slopes[at], s.slopes[at], noise)
        return resolves(s, species, i, t, later, step <= 1e-3 * s.longest_step)
    return short


def _smooth_over(s: MotionState, species: int, i: int, later: float) -> bool:
    """Take the noise one sd to either side, as the scheme needs, and see that little changes there."""
    first, last, stage = s.first_motion[species], s.first_motion[species + 1], STAGE * WIDTH
    step = later - s.rows[i + CLOCK]
    root, smooth = math.sqrt(step), True
    s.rows[stage + CLOCK] = later
    for side in range(2):
        for m in range(first, last):
            c, at = s.motion_column[m], SLOPES * m
            x = s.rows[i + c] + s.slopes[at] * step + (1 - 2 * side) * s.slopes[at + 1] * root
            s.rows[stage + c] = nearest(s, species * s.boxed + c, x)
        for m in range(first, last):
            drift, noise = s.slopes[SLOPES * m], s.slopes[SLOPES * m + 1]
            s.slopes[SLOPES * m + 2 + side] = there = motion(s, s.motion_noise[m], stage)
            if s.adaptive and not (SQUARE_ROOT and s.slopes[SLOPES * m + VARIANCE] > 0):
                bend = 2 * abs(motion(s, s.motion_drift[m], stage) - drift) * step + abs(there - noise) * root
                size = abs(drift) * step + abs(noise) * root
                smooth &= bend <= 0.1 * size + 1e-5 * abs(s.rows[i + s.motion_column[m]])
    return smooth
