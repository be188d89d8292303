"""Snapshots as distributions, whether they hold individuals or a grid, and the distance between two."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import Species, Variable
from ibmsim.process import Arrays
from ibmsim.results import Result

# Averages over replicates read about this many snapshots, and keep about this many points at each time.
READS, POINTS = 1500, 200_000


@dataclass(frozen=True, eq=False)
class Marginal:
    """Mass (individuals / K) along one variable: at increasing `points`, or in the cells between them."""

    points: Floats
    masses: Floats

    @property
    def gridded(self) -> bool:
        return len(self.points) > len(self.masses)

    @cached_property
    def _running(self) -> Floats:
        return np.concatenate([[0.0], np.cumsum(self.masses)])

    @property
    def total(self) -> float:
        return float(self._running[-1])

    def mass_up_to(self, values: Floats, included: bool = True) -> Floats:
        if self.gridded:
            return np.interp(values, self.points, self._running)
        return self._running[np.searchsorted(self.points, values, side="right" if included else "left")]

    def binned(self, edges: Floats) -> Floats:
        """Mass per unit of the variable between the edges, both ends included."""
        running = self.mass_up_to(edges, included=False)
        running[-1:] = self.mass_up_to(edges[-1:])
        return np.diff(running) / np.diff(edges)

    def quantiles(self, shares: Floats) -> Floats:
        wanted = shares * self.total
        index = np.clip(np.searchsorted(self._running, wanted) - 1, 0, len(self.masses) - 1)
        if not self.gridded:
            return self.points[index]
        inside = (wanted - self._running[index]) / np.maximum(self.masses[index], np.finfo(float).tiny)
        return self.points[index] + np.clip(inside, 0, 1) * np.diff(self.points)[index]

    def thinned(self, most: int) -> Marginal:
        """At most so many points, at evenly spaced quantiles."""
        if self.gridded or len(self.points) <= most:
            return self
        return Marginal(self.quantiles((np.arange(most) + 0.5) / most), np.full(most, self.total / most))


def grid_of(
    snapshot: Arrays, species: Species, variables: Sequence[str]
) -> tuple[list[Floats], Floats] | None:
    """The edges along some variables and the mass in each cell; None if the snapshot holds individuals."""
    names = species.variable_names
    if not names or f"{species.name}.{names[0]}.edges" not in snapshot:
        return None
    edges = [snapshot[f"{species.name}.{name}.edges"] for name in names]
    masses = snapshot[f"{species.name}.density"] * math.prod(np.ix_(*map(np.diff, edges)))
    kept = [names.index(name) for name in variables]
    masses = np.moveaxis(masses, kept, range(len(kept))).sum(axis=tuple(range(len(kept), len(names))))
    return [edges[axis] for axis in kept], masses


def masses_of(snapshot: Arrays, species: Species, K: float) -> Floats:
    """The mass of each point of a snapshot that is not gridded."""
    size = len(snapshot.get(f"{species.name}.{species.variable_names[0]}", ()))
    return snapshot.get(f"{species.name}.strain.mass", np.full(size, 1 / K))


def marginal(snapshot: Arrays, species: Species, variable: str, K: float) -> Marginal:
    """The distribution of a variable that is not categorical. A whole one has its mass at points."""
    if grid := grid_of(snapshot, species, [variable]):
        (edges,), whole = grid[0], species.variables[species.variable_names.index(variable)].whole
        return Marginal((edges[1:] + edges[:-1]) / 2 if whole else edges, grid[1])
    values = np.asarray(snapshot.get(f"{species.name}.{variable}", ()), dtype=np.float64)
    masses = masses_of(snapshot, species, K)
    if np.all(masses == 1 / K):
        return Marginal(np.sort(values), masses)
    order = np.argsort(values)
    return Marginal(values[order], masses[order])


def split(snapshot: Arrays, species: Species, trait: Variable) -> list[Arrays]:
    """For each value of a categorical trait, the snapshot of the species with only that value left."""
    own = {key: array for key, array in snapshot.items() if key.startswith(f"{species.name}.")}
    if (names := own.get(f"{species.name}.{trait.name}")) is not None:
        return [{key: array[names == value] for key, array in own.items()} for value in trait.values]
    key, shape = f"{species.name}.density", [-1 if v == trait else 1 for v in species.variables]
    return [own | {key: own[key] * chosen.reshape(shape)} for chosen in np.eye(len(trait.values))]


def pooled(marginals: Sequence[Marginal]) -> Marginal:
    """The mean measure of several replicates."""
    if len(marginals) <= 1:
        return marginals[0] if marginals else Marginal(np.empty(0), np.empty(0))
    if any(each.gridded for each in marginals):
        edges = np.unique(np.concatenate([each.points for each in marginals]))
        return Marginal(edges, np.mean([each.binned(edges) for each in marginals], axis=0) * np.diff(edges))
    points = np.concatenate([each.points for each in marginals])
    order = np.argsort(points, kind="stable")
    return Marginal(
        points[order], np.concatenate([each.masses for each in marginals])[order] / len(marginals)
    )


def sampled_replicates(result: Result, times: int) -> range:
    """The replicates to read when averaging snapshots at so many times."""
    return range(min(result.replicates, max(8, READS // max(times, 1))) if result.stochastic else 1)


def snapshots_at(result: Result, index: int, replicates: Iterable[int]) -> Iterable[Arrays]:
    """One snapshot of each replicate that got so far."""
    for replicate in replicates:
        with contextlib.suppress(IndexError):
            yield result.snapshot(index, replicate)


def marginals_at(
    result: Result, index: int, species: Species, replicates: range
) -> dict[str, list[Marginal]]:
    """For each variable that is not categorical, its distribution in each replicate that got so far."""
    found: dict[str, list[Marginal]] = {v.name: [] for v in species.variables if not v.values}
    for snapshot in snapshots_at(result, index, replicates):
        for name, each in found.items():
            each.append(marginal(snapshot, species, name, result.model.K).thinned(POINTS // len(replicates)))
    return found


def wasserstein(first: Marginal, second: Marginal, period: float | None = None) -> float:
    """The least mean distance that mass must move to turn one distribution into the other.

    Both are scaled to mass 1; NaN if either is empty. With a `period`, mass may go round the circle.
    """
    if not (first.total > 0 and second.total > 0):
        return math.nan
    knots = np.union1d(first.points, second.points)
    # Between two knots the difference of the distribution functions is a straight line.
    start, end = (
        first.mass_up_to(at, included) / first.total - second.mass_up_to(at, included) / second.total
        for at, included in ((knots[:-1], True), (knots[1:], False))
    )
    widths = np.diff(knots)
    if period is None:
        return _area(start, end, widths)
    from scipy.optimize import minimize_scalar

    # On a circle any constant flow may be added, and the cost is convex in it.
    outside = period - (knots[-1] - knots[0])
    best = minimize_scalar(
        lambda flow: _area(start - flow, end - flow, widths) + outside * abs(flow),
        bounds=(-1, 1),
        method="bounded",
        options={"xatol": 1e-7},
    )
    return min(float(best.fun), _area(start, end, widths))


def _area(start: Floats, end: Floats, widths: Floats) -> float:
    """The integral of the magnitude of a piecewise linear function."""
    height = np.abs(start) + np.abs(end)
    crosses = start * end < 0
    height[crosses] = (start[crosses] ** 2 + end[crosses] ** 2) / height[crosses]
    return float(widths @ height) / 2
