"""The nodes that carry mass along one variable, and how a law is shared among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.written import DISCRETE
from ibmsim.model.population import Variable

Ints = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Axis:
    """Nodes, each with its cell, followed by atoms: values that hold mass exactly.

    An axis of atoms alone has cells only for snapshots. Along a `uniform` one nothing varies.
    """

    variable: Variable
    edges: Floats
    centres: Floats
    atoms: Floats = field(default_factory=lambda: np.empty(0))
    uniform: bool = False
    graded: bool = False  # the nodes are not evenly spaced
    sticky: tuple[bool, bool] = (False, False)  # the first or last node stands for mass exactly on the end
    lean: int = 0  # to test what cells hide: formulas take their lowest (-1) or highest (1) value nearby

    @classmethod
    def even(cls, variable: Variable, low: float, high: float, cells: int, on_ends: bool = False) -> Axis:
        """With `on_ends` the outer nodes lie on the ends, in half cells, where a flow starts and stops."""
        if on_ends:
            centres = np.linspace(low, high, cells)
            return cls(variable, np.r_[low, (centres[1:] + centres[:-1]) / 2, high], centres)
        edges = np.linspace(low, high, cells + 1)
        return cls(variable, edges, (edges[1:] + edges[:-1]) / 2, uniform=cells == 1)

    @cached_property
    def nodes(self) -> Floats:
        return np.r_[self.centres, self.atoms]

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def cells(self) -> int:
        return len(self.centres)

    @property
    def length(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def step(self) -> float:
        """Between nodes that are evenly spaced."""
        return float(self.centres[1] - self.centres[0]) if self.cells > 1 else self.length

    @cached_property
    def gaps(self) -> Floats:
        """From each node to the one before, and from the last to the next: its mirror image at an end."""
        if not self.graded:
            return np.full(self.cells + 1, self.step)
        inner, ends = np.diff(self.centres), np.abs(self.centres[[0, -1]] - self.edges[[0, -1]])
        outer = np.full(2, ends.sum()) if self.periodic else np.where(ends > 0, 2 * ends, inner[[0, -1]])
        return np.r_[outer[0], inner, outer[1]]

    @property
    def scale(self) -> float:
        """The length that the axis would have if all cells were like the finest."""
        return float(self.gaps.min()) * self.cells if self.graded else self.length

    def scale_at(self, x: Floats) -> Floats:
        """The length that the axis would have if all cells were like those at x."""
        return np.interp(x, self.centres, self.gaps[1:] * self.cells) if self.graded else 0 * x + self.length

    @cached_property
    def extents(self) -> tuple[Floats, Floats]:
        """The lowest and the highest value that each node stands for."""
        lows, highs = (np.r_[edges[: self.cells], self.atoms] for edges in (self.edges[:-1], self.edges[1:]))
        for node, end, sticky in zip((0, self.cells - 1), self.edges[[0, -1]], self.sticky, strict=True):
            if sticky:
                lows[node] = highs[node] = end
        return lows, highs

    @property
    def periodic(self) -> bool:
        return self.variable.boundary == "periodic"

    @cached_property
    def widths(self) -> Floats:
        return np.r_[np.diff(self.edges)[: self.cells], np.zeros(len(self.atoms))]

    def absorbs(self, side: int) -> bool:
        """Whether mass dies at the first (0) or last (-1) edge. A truncated end keeps it, to be seen."""
        ends = (self.variable.low, self.variable.high)
        return self.variable.boundary == "absorbing" and self.edges[side] == ends[side]

    def wrapped(self, x: Floats) -> Floats:
        return self.variable.wrapped(x) if self.periodic else x

    def samples(self, count: int) -> Floats:
        """Evenly spread points of each node's cell, a row per node."""
        lows, highs = self.extents
        return lows[:, None] + (highs - lows)[:, None] * (np.arange(count) + 0.5) / count

    def cell_of(self, x: Floats) -> Ints:
        return np.clip(np.searchsorted(self.edges, self.wrapped(x), "right") - 1, 0, len(self.edges) - 2)

    def atom_of(self, x: Floats) -> tuple[Ints, Mask]:
        """The nearest atom's node, and whether x is that atom but for rounding."""
        if not len(self.atoms):
            return np.zeros(x.shape, np.intp), np.zeros(x.shape, bool)
        nearest = np.searchsorted((self.atoms[1:] + self.atoms[:-1]) / 2, x)
        return self.cells + nearest, np.abs(self.atoms[nearest] - x) <= 1e-11 * np.abs(self.atoms).max()

    def locate(self, x: Floats) -> tuple[Ints, Ints, Floats]:
        """Two nodes, and the weight of the second, whose mean is x."""
        x = self.wrapped(x)
        atom, exact = self.atom_of(x)
        if self.cells < 2:
            return atom, atom, np.zeros(x.shape)
        position = self._position(x)
        if not self.periodic:
            position = np.clip(position, 0, self.cells - 1)
        left = np.floor(position + 1e-9)
        weight = np.where(exact | (position - left < 1e-9), 0, position - left)
        index = left.astype(np.intp)
        right = (index + 1) % self.cells if self.periodic else np.minimum(index + 1, self.cells - 1)
        return np.where(exact, atom, index % self.cells), right, weight

    def _position(self, x: Floats) -> Floats:
        """In nodes from the first."""
        if not self.graded:
            return (x - self.centres[0]) / self.step
        nodes = np.r_[self.centres[0] - self.gaps[0], self.centres, self.centres[-1] + self.gaps[-1]]
        return np.interp(x, nodes, np.arange(-1, self.cells + 1))


def project(name: str, arguments: Sequence[ArrayLike], axis: Axis) -> tuple[Floats, Mask]:
    """The share of a law that each node gets, along a new last axis, and where the law cannot be drawn.

    The boundary applies, so shares add up to less than one only if it absorbs. The mean and variance
    are kept even where the law is narrower than a cell.
    """
    given = np.broadcast_arrays(*(np.asarray(a, dtype=np.float64) for a in arguments))
    shape, args = given[0].shape, [a.ravel() for a in given]
    valid, variable = laws.valid(name, args), axis.variable
    shares = np.zeros((valid.size, axis.size))
    point = valid & (laws.variance(name, args) == 0)
    rows, (nodes, weights) = np.flatnonzero(point), at_points(laws.mean(name, [a[point] for a in args]), axis)
    shares[rows, nodes[0]] = weights[0]
    shares[rows, nodes[1]] += weights[1]

    rows = np.flatnonzero(valid & ~point)
    if name in DISCRETE and rows.size:
        shares[rows] = _whole_numbers(name, [a[rows, None] for a in args], axis)
    elif axis.cells < 2:
        shares[rows, 0] = 1
    else:
        for block in np.array_split(rows, 1 + rows.size * axis.cells // 200_000):
            shares[block, : axis.cells] = _spread(name, [a[block, None] for a in args], axis)
    if variable.boundary == "closed":
        total = shares.sum(axis=1)
        valid &= total > 1e-290
        shares /= np.where(valid, total, np.inf)[:, None]
    shares[shares < 1e-200] = 0  # products that underflow are slow
    return shares.reshape(*shape, axis.size), ~valid.reshape(shape)


def at_points(x: Floats, axis: Axis) -> tuple[Ints, Floats]:
    """Two nodes for each value, and their shares. Both are 0 for a value that the variable cannot take."""
    variable, x = axis.variable, axis.wrapped(x)
    slack = 1e-12 * np.maximum(axis.scale, np.abs(x))
    inside = (x >= variable.low - slack) & (x <= variable.high + slack) & np.isfinite(x)
    if variable.whole and not axis.cells:
        inside &= laws.is_whole(x)
    left, right, weight = axis.locate(np.where(inside, x, axis.nodes[0]))
    return np.stack([left, right]), np.stack([1 - weight, weight]) * inside


def _whole_numbers(name: str, args: list[Floats], axis: Axis) -> Floats:
    """The shares of a discrete law. Over a very wide span, neighbouring values are taken together."""
    low, high = (
        float(pick(laws.quantile(name, args, p))) for pick, p in ((np.min, 1e-14), (np.max, 1 - 1e-14))
    )
    stride = 1 + 2 * ((high - low) // 8000)
    values = np.arange(low, high + stride, stride)
    nodes, weights = at_points(values, axis)
    placed = np.zeros((len(values), axis.size))
    np.add.at(placed, (np.arange(len(values)), nodes), weights)
    return laws.probability(name, args, values - stride / 2, values + stride / 2) @ placed


def _spread(name: str, args: list[Floats], axis: Axis) -> Floats:
    if not axis.periodic:
        edges = np.r_[axis.variable.low, axis.edges[1:-1], axis.variable.high]
        moments = _cell_moments(name, args, edges, axis.centres, axis.gaps)
        return match_moments(moments[0], moments[1], moments[2], False, axis.gaps)
    start, median, stop = (
        np.floor((laws.quantile(name, args, p) - axis.edges[0]) / axis.length)
        for p in (1e-15, 0.5, 1 - 1e-15)
    )
    first = max(np.min(start - median, initial=0), -_IMAGES)
    last = min(np.max(stop - median, initial=0), _IMAGES)
    moments = np.zeros((3, len(median), axis.cells))
    for image in range(int(min(first, -1)), int(max(last, 1)) + 1):
        shift = (median + image) * axis.length
        moments += _cell_moments(name, args, axis.edges + shift, axis.centres + shift, axis.gaps)
    shares = match_moments(moments[0], moments[1], moments[2], True, axis.gaps)
    beyond = 1 - shares.sum(axis=1, keepdims=True)
    return np.where(
        beyond > 1e-12,
        shares + beyond * np.diff(axis.edges) / axis.length,
        shares / np.maximum(1 - beyond, 1e-12),
    )


_IMAGES = 20  # periods on each side; what falls further is spread evenly


def _probability_rule() -> tuple[Floats, Floats]:
    """Gauss's rule on (0, 1), drawn towards the ends, where a quantile function is steep."""
    x, weights = np.polynomial.legendre.leggauss(10)
    return (2 + 3 * x - x**3) / 4, weights * (1 - x**2) * 3 / 4


def _cell_moments(name: str, args: list[Floats], edges: Floats, centres: Floats, gaps: Floats) -> Floats:
    """The probability of each cell, and its first two moments about the node, in units of its mean gap."""
    below, above = laws.tails(name, args, edges)
    mass = np.maximum(np.where(above[:, :-1] < below[:, 1:], -np.diff(above), np.diff(below)), 0)
    moments = np.stack([mass, np.zeros_like(mass), np.zeros_like(mass)])
    rows, cells = np.nonzero(mass > 1e-11)
    points, weights = _probability_rule()
    levels = below[rows, cells, None] + mass[rows, cells, None] * points
    nodes = np.broadcast_to(centres, mass.shape)[rows, cells, None]
    behind, ahead = gaps[cells, None], gaps[cells + 1, None]
    drawn = laws.quantile(name, [a[rows] for a in args], np.minimum(levels, 1))
    offsets = np.clip(drawn - nodes, -behind / 2, ahead / 2) * 2 / (behind + ahead)
    moments[1, rows, cells] = mass[rows, cells] * (offsets @ weights)
    moments[2, rows, cells] = mass[rows, cells] * (offsets**2 @ weights)
    return moments


def match_moments(
    mass: Floats, first: Floats, second: Floats, periodic: bool, gaps: Floats | None = None
) -> Floats:
    """Move mass between neighbours along the last axis so that each cell keeps these moments.

    The mean is always kept, and the variance as far as leaves every share non-negative. `gaps` are those of
    an `Axis`, and even by default.
    """
    gaps = np.ones(mass.shape[-1] + 1) if gaps is None else gaps
    behind = 2 * gaps[:-1] / (gaps[:-1] + gaps[1:])
    ahead = 2 - behind
    before, after = np.roll(mass, 1, axis=-1), np.roll(mass, -1, axis=-1)
    if not periodic:
        before[..., 0] = after[..., -1] = 0
    down, up = (second - ahead * first) / 2 / behind, (second + behind * first) / 2 / ahead
    lacking = np.maximum(-down - before / 4, 0) * behind + np.maximum(-up - after / 4, 0) * ahead
    down, up = down + lacking / behind, up + lacking / ahead
    if not periodic:
        down[..., 0] = up[..., -1] = 0
    shares = np.maximum(mass - down - up + np.roll(up, 1, axis=-1) + np.roll(down, -1, axis=-1), 0)
    # A law about as wide as a cell now has too much variance: its peak takes some back from both sides.
    peak, count = shares.argmax(axis=-1)[..., None], shares.shape[-1]
    nodes = peak + np.array([-1, 0, 1])
    around = np.take_along_axis(shares, nodes % count, -1)
    narrow = (around[..., 1:2] > 0.3 * shares.sum(axis=-1, keepdims=True)) & (count > 2)
    narrow &= periodic | ((peak > 0) & (peak < count - 1))
    sides = np.concatenate([-1 / behind[peak], 1 / behind[peak] + 1 / ahead[peak], -1 / ahead[peak]], axis=-1)
    excess = (lacking * (gaps[:-1] + gaps[1:]) ** 2).sum(axis=-1, keepdims=True) / (
        gaps[peak] + gaps[peak + 1]
    ) ** 2
    taken = np.minimum(excess, (around / np.abs(sides))[..., ::2].min(axis=-1, keepdims=True) / 2)
    np.put_along_axis(shares, nodes % count, around + narrow * taken * sides, -1)
    return shares
