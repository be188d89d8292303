"""Bring an individual up to the present when it is looked at."""

import math

import numpy as np

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.draws import normal
from ibmsim.simulation.population.rows import copy_row
from ibmsim.simulation.population.slots import (
    ABSORBED,
    CLOCK,
    DIFFUSING,
    FLOWING,
    GLIDING,
    SLOPE,
    WIDTH,
    motion,
)
from ibmsim.simulation.population.state import ABSORBING, BAD_MOTION, HUGE, STAGE, State, fail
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
SLOPES = 8  # numbers kept per motion during a step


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
        while not _smooth_over(s, species, i, later) and later - t > 1e-4 * s.longest_step:
            h = (later - t) / 2
            later = t + h
        step = later - t
        for m in range(first, last):
            c, at = s.motion_column[m], SLOPES * m
            s.slopes[at + 4] = math.sqrt(step) * normal(s)
            x = s.rows[i + c] + s.slopes[at] * step + s.slopes[at + 1] * s.slopes[at + 4]
            s.rows[stage + c] = nearest(s, species * s.boxed + c, x)
        s.rows[i + CLOCK] = later
        for m in range(first, last):
            c, at = s.motion_column[m], SLOPES * m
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
            if s.adaptive:
                bend = 2 * abs(motion(s, s.motion_drift[m], stage) - drift) * step + abs(there - noise) * root
                size = abs(drift) * step + abs(noise) * root
                smooth &= bend <= 0.1 * size + 1e-5 * abs(s.rows[i + s.motion_column[m]])
    return smooth
