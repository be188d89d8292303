"""Bring an individual up to the present when it is looked at."""

import math

import numpy as np

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.draws import normal
from ibmsim.simulation.population.resolution import resolves, set_velocity
from ibmsim.simulation.population.rows import copy_row
from ibmsim.simulation.population.slots import (
    ABSORBED,
    CLOCK,
    DIFFUSING,
    FLOWING,
    GLIDING,
    NARROW,
    SLOPE,
    SQUARE_ROOT,
    WIDTH,
    motion,
)
from ibmsim.simulation.population.square_root import VARIANCE, draw_square_root, fit_square_root
from ibmsim.simulation.population.state import ABSORBING, BAD_MOTION, HUGE, SLOPES, STAGE, State, fail
from ibmsim.simulation.population.steps import next_sudden
from ibmsim.simulation.population.walls import displace, glide, inside, nearest, settle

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
def look(s: State, species: int, i: int) -> bool:
    """Returns whether the individual is still alive."""
    if s.first_motion[species] == s.first_motion[species + 1]:
        return True
    duration = s.time - s.rows[i + CLOCK]
    if (ABSORBED and s.rows[i + CLOCK] < 0) or duration <= 0:
        return duration <= 0
    if FLOWING and s.stepped[species] == 1:
        _flow(s, species, i)
    if DIFFUSING and s.stepped[species] == 2:
        _diffuse(s, species, i)
    if GLIDING and s.stepped[species] == 0:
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
            land(s, species, m, i, glide(s, species * s.boxed + c, s.rows[i + c], drift, noise, duration))
    return s.rows[i + CLOCK] >= 0


@inlined
def glimpse(s: State, species: int, i: int, scratch: int) -> int:
    """A copy carried to the present along a straight line: cheap, and of second order like the step."""
    copy_row(s, i, scratch)
    first = s.first_motion[species]
    for m in range(first, s.first_motion[species + 1]):
        c = s.motion_column[m]
        x = s.rows[i + c] + s.rows[i + SLOPE + m - first] * (s.time - s.rows[i + CLOCK])
        s.rows[scratch + c] = nearest(s, species * s.boxed + c, x)
    return scratch


@inlined
def land(s: State, species: int, m: int, i: int, x: float) -> None:
    """End a step of one variable at x, which lies outside the range if the individual was absorbed."""
    v = species * s.boxed + s.motion_column[m]
    if inside(s, v, x) and abs(x) < HUGE:
        s.rows[i + s.motion_column[m]] = x
        return
    if x != x or s.boundary[v] != ABSORBING or inside(s, v, x):
        fail(s, BAD_MOTION, m, i, x)
    if s.rows[i + CLOCK] >= 0:
        s.rows[i + CLOCK] = -1 - s.rows[i + CLOCK]


def _flow(s: State, species: int, i: int) -> None:
    """An ODE, by steps that keep their estimated error within the tolerance."""
    first, last, stage = s.first_motion[species], s.first_motion[species + 1], STAGE * WIDTH
    copy_row(s, i, stage)
    t, h, known = s.rows[i + CLOCK], s.longest_step, 0
    while 0 <= s.rows[i + CLOCK] < s.time:
        later = min(t + h, min(s.time, next_sudden(s, t)))
        h = later - t
        for k in range(known, 4):
            for m in range(first, last):
                c = s.motion_column[m]
                s.rows[stage + c] = nearest(s, species * s.boxed + c, s.rows[i + c] + h * _mix(s, m, k, k))
            s.rows[stage + CLOCK] = min(t + h * _STAGE_TIME[k], later)
            for m in range(first, last):
                s.slopes[SLOPES * m + k] = motion(s, s.motion_drift[m], stage)
        error, known = 0.0, 1
        for m in range(first, last if s.adaptive else first):
            v = species * s.boxed + s.motion_column[m]
            length, change = s.range_high[v] - s.range_low[v], h * abs(_mix(s, m, 3, 3))
            size = min(abs(s.rows[i + s.motion_column[m]]), length) + change
            ratio = h * abs(_mix(s, m, 4, 4)) / (s.tolerance * size + 1e-300)
            # A step across much of the range could miss what lies between its stages.
            stride = 8 * change / length
            error = max(error, max(ratio, stride * stride * stride) if ratio == ratio else math.inf)
        if NARROW and s.adaptive and error <= 1 and not _stages_resolve(s, species, i, t, later):
            error = 16.0
        shortest = max(1e-8 * s.longest_step, 1e-14 * later)
        if error <= 1 or h <= 2 * shortest:
            t = s.rows[i + CLOCK] = later
            for m in range(first, last):
                x = s.rows[i + s.motion_column[m]] + h * _mix(s, m, 3, 3)
                land(s, species, m, i, settle(s, species * s.boxed + s.motion_column[m], x, False))
                s.slopes[SLOPES * m] = s.slopes[SLOPES * m + 3]
        if t < s.time:
            h = min(max(h * min(max(0.8 / math.sqrt(math.sqrt(error)), 0.2), 4.0), shortest), s.longest_step)
        s.pause -= 2


def _stages_resolve(s: State, species: int, i: int, start: float, end: float) -> bool:
    """Whether no narrow feature of a drift lies between the stages of an ODE's step."""
    for m in range(s.first_motion[species], s.first_motion[species + 1]):
        slowest = fastest = s.slopes[SLOPES * m]
        for k in range(1, 4):
            slowest, fastest = min(slowest, s.slopes[SLOPES * m + k]), max(fastest, s.slopes[SLOPES * m + k])
        set_velocity(s, m, slowest, fastest, 0.0)
    return resolves(s, species, i, start, end, True)


@inlined
def _mix(s: State, m: int, weights: int, stages: int) -> float:
    total = 0.0
    for k in range(stages):
        total += _WEIGHTS[np.uint64(4 * weights + k)] * s.slopes[SLOPES * m + k]
    return total


def _diffuse(s: State, species: int, i: int) -> None:
    """An SDE, by Platen's scheme of weak order 2 with Lépingle's rule at the walls.

    The step is chosen before the noise is drawn, so choosing it biases nothing.
    """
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
        later = min(t + max(h, 1e-14 * s.time), min(s.time, next_sudden(s, t)))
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
                land(s, species, m, i, s.slopes[at + 4])
                continue
            up, down, kick = s.slopes[at + 2], s.slopes[at + 3], s.slopes[at + 4]
            noise = (up + down + 2 * s.slopes[at + 1]) / 4
            change = (s.slopes[at] + motion(s, s.motion_drift[m], stage)) * step / 2 + noise * kick
            change += (up - down) * (kick * kick - step) / (4 * math.sqrt(step))
            land(
                s,
                species,
                m,
                i,
                displace(s, species * s.boxed + c, s.rows[i + c], change, noise * noise * step),
            )
        s.pause -= 3


@inlined
def _short_enough(s: State, species: int, i: int, later: float) -> bool:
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


def _smooth_over(s: State, species: int, i: int, later: float) -> bool:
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
