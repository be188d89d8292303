"""Graded cells: a fixed map from evenly spaced ranks to values, which crowds nodes around a few foci.

Refinement keeps the map and adds ranks, so errors fall with the same order as on even cells.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density.axis import Axis

_EVEN = 10.0  # the whole window gets as many cells as this many e-folds of distance from a focus


class Focus(NamedTuple):
    """Cells are finest within `width` of `position`, and beyond that grow with the distance from it."""

    position: float
    width: float


class Grading:
    """Of the window from `low` to `high`. Without foci the cells are even."""

    def __init__(self, low: float, high: float, foci: Iterable[Focus] = (), periodic: bool = False) -> None:
        self.low, self.high, length = low, high, high - low
        self.foci: list[Focus] = []
        for position, width in sorted(foci, key=lambda focus: focus.width):
            if all(math.hypot(w, p - position) > 2 * width for p, w in self.foci):
                self.foci.append(Focus(position, max(width, 1e-10 * abs(position))))
        shifts = (-length, 0, length) if periodic else (0,)
        images = [(p + shift, w) for p, w in self.foci for shift in shifts]
        knots = [np.linspace(low, high, 513 if images else 2)]
        for position, width in images:
            far = math.asinh((length + abs(position - low)) / width)
            knots.append(position + width * np.sinh(np.arange(-far, far, 0.01)))
        self._values = np.unique(np.clip(np.concatenate(knots), low, high))
        middles = (self._values[1:] + self._values[:-1]) / 2
        squares = sum((length / np.hypot(w, middles - p)) ** 2 for p, w in images) + _EVEN**2
        ranks = np.r_[0, np.cumsum(np.sqrt(squares) * np.diff(self._values) / length)]
        self._ranks, self._folds = ranks / ranks[-1], float(ranks[-1])

    def rank(self, x: ArrayLike) -> Floats:
        """The share of the cells that lie below x."""
        return np.interp(np.asarray(x), self._values, self._ranks)

    def value(self, rank: ArrayLike) -> Floats:
        """The inverse of `rank`."""
        return np.interp(np.asarray(rank), self._ranks, self._values)

    def cells(self, even: int) -> int:
        """How many to start with where even cells would number `even`. Neighbours differ by 65% at most."""
        return (
            max(round(even * math.sqrt(self._folds / _EVEN)), round(2 * self._folds)) if self.foci else even
        )

    def cells_like(self, axis: Axis) -> int:
        """How many make the cells within an axis on a narrower window as fine as its own."""
        return round(axis.cells / float(np.ptp(self.rank(axis.edges[[0, -1]]))))

    def mesh(self, cells: int, on_ends: Sequence[bool], jumps: Iterable[float] = ()) -> tuple[Floats, Floats]:
        """Edges and nodes. Edges lie midway between nodes, and one is moved onto each of the `jumps`."""
        before, after = (0.0 if on_end else 0.5 for on_end in on_ends)
        ranks = (np.arange(cells) + before) / (cells - 1 + before + after)
        between = (ranks[1:] + ranks[:-1]) / 2
        inside = sorted(x for x in jumps if between[0] < self.rank(x) < between[-1])
        moved = {int(np.abs(between - self.rank(x)).argmin()): x for x in inside}
        nodes = self.value(
            np.interp(ranks, [0, *between[list(moved)], 1], [0, *self.rank([*moved.values()]), 1])
        )
        edges = (nodes[1:] + nodes[:-1]) / 2
        edges[list(moved)] = list(moved.values())
        return np.r_[self.low, edges, self.high], nodes
