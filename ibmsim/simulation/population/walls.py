"""What the ends of a range do to a moving individual. `v` numbers a variable among all species'."""

import math

import numpy as np

from ibmsim.simulation.compiled.block import inlined
from ibmsim.simulation.compiled.draws import exponential, normal
from ibmsim.simulation.population.slots import WALLED
from ibmsim.simulation.population.state import ABSORBING, CLOSED, HUGE, PERIODIC, State

NEGLIGIBLE = 40.0  # exp(-40) is below the resolution of a probability


@inlined
def inside(s: State, v: int, x: float) -> bool:
    return (x >= s.range_low[v]) & (x <= s.range_high[v])


def wrap(s: State, v: int, x: float) -> float:
    low, high = s.range_low[v], s.range_high[v]
    return min(max(x - (high - low) * np.floor((x - low) / (high - low)), low), high)


@inlined
def nearest(s: State, v: int, x: float) -> float:
    """The state in the range at which to evaluate a formula for x."""
    if inside(s, v, x) or not abs(x) < HUGE:
        return x
    return wrap(s, v, x) if s.boundary[v] == PERIODIC else min(max(x, s.range_low[v]), s.range_high[v])


def settle(s: State, v: int, x: float, mirror: bool) -> float:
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


def displace(s: State, v: int, x: float, change: float, variance: float) -> float:
    """Lépingle's step: draw how far the Brownian bridge went into the nearer wall, and push back as much."""
    if WALLED and s.boundary[v] != PERIODIC:
        below, above = x - s.range_low[v], s.range_high[v] - x
        gap, side = (below, 1.0) if below <= above else (above, -1.0)
        away = side * change
        if not 2 * gap * (gap + away) > NEGLIGIBLE * variance:
            depth = gap + (away - math.sqrt(away * away + 2 * variance * exponential(s))) / 2
            if depth < 0:
                change = -side * math.inf if s.boundary[v] == ABSORBING else change - side * depth
    return settle(s, v, x + change, variance > 0)


@inlined
def glide(s: State, v: int, x: float, drift: float, noise: float, duration: float) -> float:
    """The exact state after any duration, for constant coefficients."""
    if WALLED and noise != 0 and s.boundary[v] != PERIODIC and (drift != 0 or s.boundary[v] == ABSORBING):
        return _glide_between_walls(s, v, x, drift, abs(noise), duration)
    x += drift * duration
    if noise != 0:
        x += noise * math.sqrt(duration) * normal(s)
    return x if inside(s, v, x) else settle(s, v, x, noise != 0)


def _glide_between_walls(s: State, v: int, x: float, drift: float, noise: float, duration: float) -> float:
    """In pieces too short to reach the farther wall, for each of which `displace` is exact."""
    length, variance = s.range_high[v] - s.range_low[v], noise * noise
    if s.boundary[v] == CLOSED and length < math.inf:
        # After this long the start is forgotten.
        mixing = drift * drift / (2 * variance) + variance * math.pi**2 / (2 * length * length)
        duration = min(duration, (NEGLIGIBLE + abs(drift) * length / variance) / mixing)
    while duration > 0 and inside(s, v, x):
        far = max(x - s.range_low[v], s.range_high[v] - x)
        piece = min(duration, min(far / (5 * abs(drift)), (far / (11 * noise)) ** 2))
        x = displace(s, v, x, drift * piece + noise * math.sqrt(piece) * normal(s), variance * piece)
        duration -= piece
        s.pause -= 1
    return x
