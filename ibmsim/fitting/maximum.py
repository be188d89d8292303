"""Search for the maximum of the likelihood on the limit, and follow its profiles."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import interpolate, optimize, stats

from ibmsim.execution.calls import Answer
from ibmsim.fitting.limit_likelihood import IMPOSSIBLE, Cost
from ibmsim.fitting.problem import Heed, Point
from ibmsim.formula.evaluate import Floats
from ibmsim.model import Model

# A profile is followed by the root of twice its drop, which is a straight line where it is a parabola.
EDGE = float(stats.norm.ppf(0.975))
BETTER = 0.01  # of log-likelihood: a gain that shows that a search had not ended
_STRIDE, _BEYOND, _MOST_POINTS = 0.7, 2.3, 40


def screen(model: Model, heed: Heed, points: list[Point], reference: Point) -> Answer:
    """The cost of each point."""
    cost = Cost(model, heed, reference, 0)
    return {
        "costs": [cost(point) for point in points],
        "failures": cost.failures,
        "quick": cost.solver.is_quick,
    }


def descend(model: Model, heed: Heed, start: Point, reference: Point, level: int, rough: bool) -> Answer:
    """A local minimum. If `rough`, the start may be far from it: the simplex method minds no cliffs."""
    cost, point = Cost(model, heed, reference, level), np.array(start)
    if rough:
        corners = np.vstack([point, point + 0.1 * np.eye(len(point))])
        options = {"initial_simplex": corners, "xatol": 0.01, "fatol": 0.5, "adaptive": len(point) > 2}
        found = optimize.minimize(lambda z: cost(_folded(z)), point, method="Nelder-Mead", options=options)
        point = _folded(found.x)
    point, least = _polish(cost, point, 0.01, 1e-6 if cost.solver.is_quick else 1e-4)
    return {"point": point.tolist(), "cost": least, "failures": cost.failures, "grid": cost.solver.has_grid}


def _folded(z: Floats) -> Floats:
    """Mirrored into the cube. A simplex that was clipped would collapse onto a face."""
    return np.abs((z + 1) % 2 - 1)


def _polish(
    cost: Callable[[Floats], float], point: Floats, radius: float, finest: float
) -> tuple[Floats, float]:
    """By quadratic models, which need no derivatives and so bear the noise of an adaptive solver."""
    least = cost(point)

    def tamed(x: Floats) -> float:
        """The models would be spoilt by the cost of a failure, or of a far worse point."""
        nonlocal least, point
        value = cost(x := np.clip(x, 0, 1))
        if value < least:
            least, point = value, x
        return value if value < ceiling else ceiling + math.log1p(value - ceiling)

    for _ in range(4 * bool(len(point))):
        before = least
        ceiling = before + 100 + abs(before)
        options = {
            "initial_tr_radius": radius,
            "final_tr_radius": min(finest, radius),
            "maxfev": 300 * len(point),
        }
        found = optimize.minimize(
            tamed, point, method="COBYQA", bounds=[(0, 1)] * len(point), options=options
        )
        if found.success or before - least < BETTER / 10:
            break
    return point, least


def profile(
    model: Model, heed: Heed, best: Point, reference: Point, level: int, index: int, side: int
) -> Answer:
    """One half of a profile, outwards. `edge` is the point at the end of the interval or of the range."""
    cost, centre = Cost(model, heed, reference, level), np.array(best)
    least, room = cost(centre), 1 - centre[index] if side > 0 else centre[index]
    found: dict[float, tuple[Floats, float]] = {0.0: (centre, least)}  # by distance from the best

    def root(distance: float) -> float:
        return math.sqrt(2 * max(found[distance][1] - least, 0))

    def visit(distance: float) -> None:
        near, *others = sorted(found, key=lambda known: abs(known - distance))
        start = found[near][0].copy()
        if others:  # along the ridge
            start += (found[others[0]][0] - start) * (distance - near) / (others[0] - near)
        start[index] = centre[index] + side * distance
        start = np.clip(start, 0, 1)
        radius = min(max(abs(distance - near) / 2, 1e-5), 0.1)
        rest, value = _polish(
            lambda x: cost(np.insert(x, index, start[index])),
            np.delete(start, index),
            radius,
            min(radius / 300, 1e-5 if cost.solver.is_quick else 1e-4),
        )
        found[distance] = np.insert(rest, index, start[index]), value

    reached, step = 0.0, 0.005
    while reached < room and root(reached) < _BEYOND and len(found) < _MOST_POINTS:
        visit(ahead := min(reached + step, room))
        if found[ahead][1] < least - BETTER:
            return {"better": found[ahead][0].tolist(), "cost": found[ahead][1], "failures": cost.failures}
        rise = root(ahead) - root(reached)
        if rise > 2.5 * _STRIDE and step > 1e-6 and len(found) < _MOST_POINTS - 1:
            del found[ahead]  # too long a step may have left the ridge
            step *= max(_STRIDE / rise, 0.2)
        else:
            reached, step = ahead, min(step * min(_STRIDE / max(rise, 1e-9), 3), 0.15)
    bounded = root(reached) >= EDGE
    for _ in range(6 * bounded):
        reached = _crossing({distance: root(distance) for distance in found})
        if reached not in found:
            visit(reached)
        if abs(root(reached) - EDGE) < 1e-3:
            break
    return {
        "points": [found[distance][0].tolist() for distance in sorted(found)],
        "costs": [min(found[distance][1], least + IMPOSSIBLE) for distance in sorted(found)],
        "edge": found[reached][0].tolist(),
        "bounded": bounded,
        "failures": cost.failures,
    }


def _crossing(roots: dict[float, float]) -> float:
    """The last distance at which the profile passes the edge of the interval."""
    distances = sorted(roots)
    curve = interpolate.PchipInterpolator(distances, [min(roots[d], 2 * EDGE) for d in distances])
    return float(np.nanmax(curve.solve(EDGE, extrapolate=False)))
