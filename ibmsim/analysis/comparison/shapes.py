"""What the snapshots add to a comparison: distances between distributions, and pair correlations."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ibmsim.analysis.comparison.gaps import fewest_survivors
from ibmsim.analysis.statistics.distributions import (
    Marginal,
    grid_of,
    marginals_at,
    pooled,
    sampled_replicates,
    snapshots_at,
    wasserstein,
)
from ibmsim.analysis.statistics.intervals import Estimate
from ibmsim.analysis.statistics.pairs import pair_correlation
from ibmsim.formula.evaluate import Floats
from ibmsim.model.population import PopulationModel, Species, Variable
from ibmsim.results import Result

_KEPT = 20_000  # points of each pooled distribution, for the figure


@dataclass(frozen=True, eq=False)
class Distance:
    """Wasserstein distances along one variable at each snapshot, in its units. NaN where few are left."""

    species: Species
    variable: Variable
    times: Floats
    pooled: Floats  # from all replicates together to the limit
    single: Floats  # from one replicate to a deterministic limit, on average
    noise: Floats  # what `pooled` would be by chance alone
    simulation: list[Marginal]
    limit: list[Marginal]

    @property
    def name(self) -> str:
        return f"{self.species.name}.{self.variable.name}"


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pair correlation of a species at one time."""

    species: str
    time: float
    edges: Floats
    simulation: Estimate
    limit: tuple[Floats, Floats]  # distances and values

    @property
    def distances(self) -> Floats:
        """The middle of each class of distance."""
        return (self.edges[1:] + self.edges[:-1]) / 2


def shared(first: Floats, second: Floats) -> tuple[list[int], list[int]]:
    """Where two increasing arrays of times hold the same time, but for round-off."""
    if not (len(first) and len(second)):
        return [], []
    slack = 1e-12 * max(first[-1], second[-1])
    place = np.minimum(np.searchsorted(second, first - slack), len(second) - 1)
    same = np.abs(second[place] - first) <= slack
    return np.flatnonzero(same).tolist(), place[same].tolist()


def measure_distances(run: Result, limit: Result) -> list[Distance]:
    """The Wasserstein distances of each variable, at the snapshots that both results have."""
    model = run.model
    ours, theirs = shared(run.snapshot_times, limit.snapshot_times)
    if not isinstance(model, PopulationModel) or not ours:
        return []
    distances = []
    for species in model.species:
        variables = [variable for variable in species.variables if not variable.values]
        rows: dict[str, list] = {variable.name: [] for variable in variables}
        for i, j in zip(ours, theirs, strict=True) if rows else ():
            simulated = marginals_at(run, i, species, sampled_replicates(run, len(ours)))
            solved = marginals_at(limit, j, species, sampled_replicates(limit, len(ours)))
            for variable in variables:
                name = variable.name
                rows[name].append(_between(simulated[name], solved[name], variable, limit.stochastic))
        for variable in variables:
            together, single, noise, simulation, solution = zip(*rows[variable.name], strict=True)
            if np.isfinite(together).any():
                numbers = np.array(together), np.array(single), np.array(noise)
                times = run.snapshot_times[ours]
                distances.append(
                    Distance(species, variable, times, *numbers, list(simulation), list(solution))
                )
    return distances


def _between(
    simulated: list[Marginal], solved: list[Marginal], variable: Variable, random: bool
) -> tuple[float, float, float, Marginal, Marginal]:
    """At one time: the pooled, single and chance distances, then both pooled distributions."""
    period = variable.length if variable.boundary == "periodic" else None

    def chance(replicates: list[Marginal]) -> float:
        # Two halves have half the data each, so they lie twice as far apart as the whole from the truth.
        if len(replicates) < 2:
            return math.nan
        return wasserstein(pooled(replicates[::2]), pooled(replicates[1::2]), period) / 2

    ours, theirs = pooled(simulated), pooled(solved)
    kept = ours.thinned(_KEPT), theirs.thinned(_KEPT)
    if any(
        sum(each.total > 0 for each in side) < fewest_survivors(len(side)) for side in (simulated, solved)
    ):
        return math.nan, math.nan, math.nan, *kept
    singles = (
        [] if random else [wasserstein(each, theirs, period) for each in simulated[:20] if each.total > 0]
    )
    return (
        wasserstein(ours, theirs, period),
        float(np.mean(singles)) if singles else math.nan,
        math.hypot(chance(simulated), chance(solved) if random else 0.0),
        *kept,
    )


def measure_pairs(run: Result, limit: Result) -> list[Pairs]:
    """At the last snapshot, for each species of a model in space that a deterministic limit describes."""
    model = run.model
    ours, theirs = shared(run.snapshot_times, limit.snapshot_times)
    if not isinstance(model, PopulationModel) or not model.space or not ours or limit.stochastic:
        return []
    if limit.stop_times[0] <= limit.snapshot_times[theirs[-1]]:
        return []
    found = []
    solution, time = limit.snapshot(theirs[-1]), float(run.snapshot_times[ours[-1]])
    axes = [axis.name for axis in model.space]
    for species in model.species:
        patterns, size = [], 0
        for snapshot in snapshots_at(run, ours[-1], range(min(run.replicates, 400))):
            patterns.append(np.column_stack([snapshot[f"{species.name}.{axis}"] for axis in axes]))
            if (size := size + len(patterns[-1])) > 2_000_000:
                break
        if max(map(len, patterns), default=0) < 2:
            continue
        edges = np.linspace(0, _reach(model, species, size / len(patterns)), 25)
        if f"{species.name}.pair.distance" in solution:
            predicted = (
                solution[f"{species.name}.pair.distance"],
                solution[f"{species.name}.pair.correlation"],
            )
        elif (grid := grid_of(solution, species, axes)) and grid[1].sum() > 0:
            predicted = (edges[1:] + edges[:-1]) / 2, _independent(*grid, model, edges)
        else:
            continue
        found.append(
            Pairs(species.name, time, edges, pair_correlation(patterns, model.space, edges), predicted)
        )
    return found


def _reach(model: PopulationModel, species: Species, count: float) -> float:
    """The largest distance to show: far enough to see interactions fade, or ten times the mean spacing."""
    half = min(axis.length for axis in model.space) / 2
    ranges = [each.within for each in species.interactions if 0 < each.within < math.inf]
    return min(half, 2.5 * max(ranges) if ranges else 10 * (model.volume / count) ** (1 / len(model.space)))


def _independent(cells: list[Floats], masses: Floats, model: PopulationModel, edges: Floats) -> Floats:
    """The same statistic for individuals placed independently by a density: 1 only if it is uniform."""
    if masses.size == 1:
        return np.ones(len(edges) - 1)
    random = np.random.default_rng(0)
    weights = np.maximum(masses.ravel(), 0)
    chosen = np.unravel_index(random.choice(masses.size, 100_000, p=weights / weights.sum()), masses.shape)
    points = np.column_stack([random.uniform(c[i], c[i + 1]) for c, i in zip(cells, chosen, strict=True)])
    # Many small patterns average over more focal individuals than one large one, at the same cost.
    neighbourly = 100_000 * (edges[-1] ** len(cells)) / model.volume
    return pair_correlation(
        np.array_split(points, int(np.clip(neighbourly / 10, 1, 400))), model.space, edges
    ).value
