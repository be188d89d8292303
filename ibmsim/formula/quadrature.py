"""Integrals of formulas, with their error.

An adaptive rule only refines what its nodes have seen. So interval arithmetic first cuts the range into
pieces that hide no jump or peak, and Gauss's rule is then refined on each.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ibmsim.formula.boxes import Enclosures, Mask, partition, parts_of, subdivide
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr, names

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_TOLERANCE = 1e-12  # of each panel, as a share of the whole
_NEAR_ZERO = np.array([1e-55, 1e-45, 1e-35])  # shares of the range, between which a pole at 0 shows its power


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule that suits one integrand: Σ masses × g(nodes) is the integral of it times a smooth g."""

    nodes: Floats
    masses: Floats
    error: float  # as a share of the integral of the absolute value; infinite if that diverges

    @property
    def total(self) -> float:
        """The integral. NaN if the integrand is undefined somewhere."""
        return float(self.masses.sum())


def integrate(expr: Expr, variable: str, edges: Floats, weight: Callable[[Floats], Floats]) -> Quadrature:
    """Of the formula times `weight`, from edges[0] = 0 to the last. `weight` is smooth between the edges."""

    def gauss(low: Floats, high: Floats) -> tuple[Floats, Floats]:
        half = (high - low)[:, None] / 2
        nodes = low[:, None] + half * (1 + _NODES)
        masses = evaluate(expr, {variable: nodes}) * weight(nodes) * half * _WEIGHTS
        # A node may fall right on a pole. Whether that is integrable shows in the panels around it.
        return nodes, np.where(np.isfinite(masses) | (half > 1e-13 * nodes), masses, 0)

    def gaps(low: Floats, high: Floats) -> Floats:
        middle = (low + high) / 2
        whole, left, right = (gauss(*e)[1].sum(axis=1) for e in ((low, high), (low, middle), (middle, high)))
        return np.abs(whole - left - right)

    def inexact(low: Floats, high: Floats) -> Mask:
        return (gaps(low, high) > _TOLERANCE * size) & (low > 0)

    with np.errstate(all="ignore"):
        marks = edges[-1] * _NEAR_ZERO
        edges, complete = partition([expr], variable, edges)
        if edges[1] < marks[0]:
            edges = np.union1d(edges, marks)
        size = np.abs(gauss(edges[:-1], edges[1:])[1]).sum()
        edges, _ = subdivide(edges, inexact, 20_000)
        low, high = edges[:-1], edges[1:]
        nodes, masses = gauss(low, high)
        errors = gaps(low, high) + np.abs(masses).sum(axis=1) * (high - low < 1e-12 * low)
        if edges[1] < marks[0]:
            # Towards a pole at 0 the integrals over equal numbers of decades form a geometric series.
            inner, outer = (masses[(low >= marks[i]) & (high <= marks[i + 1])].sum() for i in (0, 1))
            ratio = inner / outer if outer else 0.0
            if abs(ratio) > 0.99 or np.isinf(masses).any():
                return Quadrature(nodes.ravel(), masses.ravel(), math.inf)
            masses[high <= marks[0]], errors[high <= marks[0]] = 0, 0
            masses[0, 0] = inner * ratio / (1 - ratio)
        size = np.abs(masses).sum()
        error = float(errors.sum() / size) if size else 0.0
    return Quadrature(nodes.ravel(), masses.ravel(), error if complete else max(error, 1.0))


def cubature(
    expr: Expr, box: Mapping[str, tuple[float, float]], most: int
) -> tuple[dict[str, Floats], Floats]:
    """About `most` nodes, and weights that give the mean of a formula over a box, whatever its other names.

    Half of the nodes are spread evenly. The rest go to the cells in which the formula may jump or peak.
    """
    used = [name for name in box if name in names(expr)]
    if not used:
        return {}, np.ones(1)
    corners = np.array(list(itertools.product((0, 1), repeat=len(used)))).T[..., None]
    start, length = np.array([[box[name][0], box[name][1] - box[name][0]] for name in used]).T[..., None]
    side = int((most / 2) ** (1 / len(used)) / 2)
    low, width = np.indices([side] * len(used)).reshape(len(used), -1) / side, 1 / side
    enclosures, room = Enclosures(parts_of(expr, set(used)), used), most // 2
    nodes, weights = [], []
    while low.size:
        with np.errstate(all="ignore"):
            split = ~enclosures.resolved(start + length * low, start + length * (low + width))
        room -= split.sum() * corners.shape[1] * (corners.shape[1] - 1)
        split &= room > 0 and width > 1e-13
        points = low[:, None, ~split] + width * (0.5 + (corners - 0.5) / math.sqrt(3))  # Gauss's rule
        nodes.append(start + length * points.reshape(len(used), -1))
        width /= 2
        weights.append(np.full(nodes[-1].shape[1], width ** len(used)))
        low = (low[:, None, split] + width * corners).reshape(len(used), -1)
    return dict(zip(used, np.concatenate(nodes, axis=1), strict=True)), np.concatenate(weights)
