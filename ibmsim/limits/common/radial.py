"""Integrals of a kernel, a function of distance, over a box around the individual."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.quadrature import Quadrature, integrate
from ibmsim.formula.tree import Expr
from ibmsim.formula.written import Formula

_LARGEST_ERROR = 1e-4


def quadrature(kernel: Expr, within: float, lengths: Sequence[float], edges: ArrayLike = ()) -> Quadrature:
    """Over the points `within` a distance of the centre of a box. Panels end at `edges` too."""
    halves = np.array(lengths) / 2
    reach = min(within, float(np.linalg.norm(halves)))
    # The measure of a sphere has a kink where it reaches a face or an edge of the box.
    marks = np.r_[halves, [math.hypot(*pair) for pair in combinations(halves, 2)], edges]
    marks = np.unique(np.r_[0, marks[marks < reach], reach])
    return integrate(kernel, "distance", marks, lambda radius: _sphere(radius, halves))


def checked(rule: Quadrature, written: Formula) -> Quadrature:
    """The same rule, unless the integral of the kernel is undefined, infinite or uncertain."""
    if math.isnan(rule.total) and rule.error != math.inf:
        problem, remedy = "is undefined at some distance", "Set `within`, or guard it with `where`."
    elif rule.error == math.inf:
        problem = "has an infinite integral over space, so the limit does not exist"
        remedy = "Keep it finite at short distances, as in 1/(distance + 0.01)^3."
    elif not rule.error <= _LARGEST_ERROR:
        problem = "has an integral over space that does not converge"
        remedy = "Look for a distance at which it is infinite or oscillates without end."
    else:
        return rule
    raise InputError(f"the kernel `{written.text}` {problem}", remedy, written.place)


def _sphere(r: Floats, halves: Floats) -> Floats:
    """The measure of the points of the box at distance r from its centre."""
    if len(halves) == 1:
        return np.full_like(r, 2.0)
    if len(halves) == 2:
        return np.maximum(r * (2 * np.pi - 4 * sum(_angle(a, r) for a in halves)), 0)
    # The sphere less the caps beyond each face, plus the parts that lie in two caps.
    area = 4 * np.pi * r * (r - sum(np.maximum(r - a, 0) for a in halves))
    for a, b in combinations(halves, 2):
        p, q = np.sqrt(r * r - a * a), np.sqrt(r * r - b * b)
        shared = r * _angle(a * b, p * q) - a * _angle(b, p) - b * _angle(a, q)
        area += np.where(r > math.hypot(a, b), 8 * r * shared, 0)
    return np.maximum(area, 0)


def _angle(side: float, radius: Floats) -> Floats:
    """Half the angle of a circle that lies beyond a line at the distance `side` from its centre."""
    return np.arccos(np.minimum(side / radius, 1))
