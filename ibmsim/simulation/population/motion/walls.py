"""What the ends of a range do to a moving individual. `v` numbers a variable among all species'."""

import math

import numpy as np

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.draws import exponential, normal
from ibmsim.simulation.population.control import BAD_MOTION
from ibmsim.simulation.population.motion.state import MotionState
from ibmsim.simulation.population.planning.slots import BRIDGES, CLOCK
from ibmsim.simulation.population.planning.state import ABSORBING, CLOSED, HUGE, PERIODIC
from ibmsim.simulation.population.storage.state import fail


@inlined
def end_at(s: MotionState, species: int, m: int, i: int, x: float) -> None:
    """End a step of one variable at x, which lies outside the range if the individual was absorbed."""
    v = species * s.boxed + s.motion_column[m]
    if inside(s, v, x) and abs(x) < HUGE:
        s.rows[i + s.motion_column[m]] = x
        return
    if x != x or s.boundary[v] != ABSORBING or inside(s, v, x):
        fail(s, BAD_MOTION, m, i, x)
    if s.rows[i + CLOCK] >= 0:
        s.rows[i + CLOCK] = -1 - s.rows[i + CLOCK]


NEGLIGIBLE = 40.0  # exp(-40) is below the resolution of a probability


@inlined
def inside(s: MotionState, v: int, x: float) -> bool:
    """Whether x lies in the range."""
    return (x >= s.range_low[v]) & (x <= s.range_high[v])


def wrap(s: MotionState, v: int, x: float) -> float:
    """x, brought into the range by whole periods."""
    low, high = s.range_low[v], s.range_high[v]
    return min(max(x - (high - low) * np.floor((x - low) / (high - low)), low), high)


@inlined
def nearest(s: MotionState, v: int, x: float) -> float:
    """The state in the range at which to evaluate a formula for x."""
    if inside(s, v, x) or not abs(x) < HUGE:
        return x
    return wrap(s, v, x) if s.boundary[v] == PERIODIC else min(max(x, s.range_low[v]), s.range_high[v])


def apply_boundary(s: MotionState, v: int, x: float, mirror: bool) -> float:
    """Wrap x, or mirror or stop it at a closed wall. Beyond an absorbing one it stays outside."""
    if s.boundary[v] == ABSORBING or inside(s, v, x):
        return x
    low, high = s.range_low[v], s.range_high[v]
    if mirror and s.boundary[v] == CLOSED:
        x = 2 * low - x if x < low else 2 * high - x
        if not inside(s, v, x):
            turn = 2 * (high - low)
            x = low + abs(x - low - turn * np.floor((x - low) / turn + 0.5))
    return nearest(s, v, x)


def bridge_step(s: MotionState, v: int, x: float, change: float, variance: float) -> float:
    """Lépingle's step: draw how far the Brownian bridge went into the nearer wall, and push back as much."""
    if BRIDGES and s.boundary[v] != PERIODIC:
        below, above = x - s.range_low[v], s.range_high[v] - x
        gap, side = (below, 1.0) if below <= above else (above, -1.0)
        away = side * change
        if not 2 * gap * (gap + away) > NEGLIGIBLE * variance:
            depth = gap + (away - math.sqrt(away * away + 2 * variance * exponential(s))) / 2
            if depth < 0:
                change = -side * math.inf if s.boundary[v] == ABSORBING else change - side * depth
    return apply_boundary(s, v, x + change, variance > 0)


@inlined
def exact_step(s: MotionState, v: int, x: float, drift: float, noise: float, duration: float) -> float:
    """The exact state after any duration, for constant coefficients."""
    if BRIDGES and noise != 0 and s.boundary[v] != PERIODIC and (drift != 0 or s.boundary[v] == ABSORBING):
        return _exact_step_between_walls(s, v, x, drift, abs(noise), duration)
    x += drift * duration
    if noise != 0:
        x += noise * math.sqrt(duration) * normal(s)
    return x if inside(s, v, x) else apply_boundary(s, v, x, noise != 0)


def _exact_step_between_walls(
    s: MotionState, v: int, x: float, drift: float, noise: float, duration: float
) -> float:
    """In pieces too short to reach the farther wall, for each of which `bridge_step` is exact."""
    length, variance = s.range_high[v] - s.range_low[v], noise * noise
    if s.boundary[v] == CLOSED and length < math.inf:
        # After this long the start is forgotten.
        mixing = drift * drift / (2 * variance) + variance * math.pi**2 / (2 * length * length)
        duration = min(duration, (NEGLIGIBLE + abs(drift) * length / variance) / mixing)
    while duration > 0 and inside(s, v, x):
        far = max(x - s.range_low[v], s.range_high[v] - x)
        piece = min(duration, min(far / (5 * abs(drift)), (far / (11 * noise)) ** 2))
        x = bridge_step(s, v, x, drift * piece + noise * math.sqrt(piece) * normal(s), variance * piece)
        duration -= piece
        s.pause -= 1
    return x
