"""Steps near a wall at which the noise vanishes like a square root, as in Feller's diffusion.

Ordinary steps would have to shrink with the distance y from the wall. Instead the motion is fitted by
dy = (a + b y) dt + sqrt(c y) dB, the Cox-Ingersoll-Ross process, whose steps can be drawn exactly.
"""

import math

from ibmsim.simulation.compiled.draws import draw_gamma, normal
from ibmsim.simulation.population.motion.state import SLOPES, MotionState
from ibmsim.simulation.population.motion.walls import apply_boundary, nearest
from ibmsim.simulation.population.planning.slots import CLOCK, WIDTH, motion
from ibmsim.simulation.population.planning.state import ABSORBING
from ibmsim.simulation.population.storage.rows import copy_row
from ibmsim.simulation.population.storage.state import STAGE

INFLOW, GROWTH, VARIANCE = 5, 6, 7  # a, b and c among a motion's `s.slopes`; c is 0 if there is no fit


def _nearer_wall(s: MotionState, v: int, x: float) -> tuple[float, float]:
    """Its position, and the direction in which the range lies."""
    return (s.range_low[v], 1.0) if x - s.range_low[v] <= s.range_high[v] - x else (s.range_high[v], -1.0)


def fit_square_root(s: MotionState, species: int, m: int, i: int, step: float) -> None:
    """Fit motion m of row i, if it is near such a wall and the fit holds as far as the step reaches.

    The straight lines pass through E[y²]/E[y] at the middle of the step. That gives a quadratic drift and
    variance their right means, and so weak order 2.
    """
    c, at, stage = s.motion_column[m], SLOPES * m, STAGE * WIDTH
    v, s.slopes[at + VARIANCE] = species * s.boxed + c, 0.0
    wall, side = _nearer_wall(s, v, s.rows[i + c])
    gap = side * (s.rows[i + c] - wall)
    if not s.square_root_wall[2 * m + (side < 0)] or s.slopes[at + 1] ** 2 * step < 0.02 * gap * gap:
        return
    copy_row(s, i, stage)
    for other in range(s.first_motion[species], s.first_motion[species + 1]):
        k = s.motion_column[other]
        s.rows[stage + k] = nearest(
            s, species * s.boxed + k, s.rows[i + k] + s.slopes[SLOPES * other] * step / 2
        )
    s.rows[stage + CLOCK], s.rows[stage + c] = s.rows[i + CLOCK] + step / 2, wall
    inflow = side * motion(s, s.motion_drift[m], stage)
    if gap == 0 and inflow <= 0:
        return
    gain = max(inflow, 0.0) * step / 2
    near = max(gap + gain, 1e-9 * abs(wall) + 1e-200)
    first = _coefficients(s, m, wall, side, near)[1]
    centre = near + first * step / 2 * (near - gain / 2) / near
    if not 6 * centre < s.range_high[v] - s.range_low[v]:
        return
    drift, variance = _coefficients(s, m, wall, side, centre)
    far_drift, far_variance = _coefficients(s, m, wall, side, 3 * centre)
    straight = abs(far_drift - 3 * drift + 2 * inflow) * step <= 0.03 * centre
    if straight and max(abs(far_variance - variance), abs(first - variance)) <= 0.1 * variance:
        s.slopes[at + INFLOW], s.slopes[at + GROWTH] = inflow, (drift - inflow) / centre
        s.slopes[at + VARIANCE] = variance


def _coefficients(s: MotionState, m: int, wall: float, side: float, gap: float) -> tuple[float, float]:
    """At this distance from the wall: the drift away from it, and the variance per unit of distance."""
    stage = STAGE * WIDTH
    s.rows[stage + s.motion_column[m]] = wall + side * gap
    noise = motion(s, s.motion_noise[m], stage)
    return side * motion(s, s.motion_drift[m], stage), noise * noise / gap


def draw_square_root(s: MotionState, v: int, m: int, x: float, step: float) -> float:
    """The state after a step of the fitted process, which is a scaled noncentral chi-square variable.

    It lies outside the range if the path met an absorbing wall.
    """
    at = SLOPES * m
    wall, side = _nearer_wall(s, v, x)
    growth, variance = s.slopes[at + GROWTH] * step, s.slopes[at + VARIANCE]
    scale = variance * step / 4 * (math.expm1(growth) / growth if growth != 0 else 1.0)
    freedom, centrality = 4 * s.slopes[at + INFLOW] / variance, side * (x - wall) * math.exp(growth) / scale
    # With under 2 degrees of freedom the wall can be met. A path that does so is killed or stays there,
    # unless the drift leads it back: then a central chi-square adds to a variable with no freedom.
    killed = freedom <= 0 or (freedom < 2 and s.boundary[v] == ABSORBING)
    left = centrality - draw_gamma(s, 1 - freedom / 2 if killed else 1.0, 2.0)
    y = 0.0 if killed else draw_gamma(s, freedom / 2, 2.0)
    if left > 0:
        y += (normal(s) + math.sqrt(left)) ** 2 + normal(s) ** 2
    elif killed and s.boundary[v] == ABSORBING:
        return -side * math.inf
    return apply_boundary(s, v, wall + side * scale * y, True)
