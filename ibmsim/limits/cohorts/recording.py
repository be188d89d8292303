"""From cohorts to what is recorded: the model's columns, and densities in cells."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ibmsim.formula.boxes import Enclosures
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr, names
from ibmsim.limits.cohorts.plan import Life, Plan
from ibmsim.limits.cohorts.population import Cohorts, extents, rounded
from ibmsim.limits.cohorts.stepping import Counter, Population, Stepper
from ibmsim.limits.cohorts.sums import spread_of
from ibmsim.limits.density.faults import NEGLIGIBLE
from ibmsim.model.population import Variable
from ibmsim.process import Arrays

_CELLS = (200, 200, 64, 24, 10)  # along each variable of a snapshot, by their number
_CUTS = 7  # times that a cohort's interval is cut in eight, towards an edge or a peak of an observable


class Recorder:
    """Makes rows."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._model = stepper, stepper.plan.model
        self._enclosures: dict[Expr, Enclosures] = {}

    def row(self, population: Population, counts: dict[Counter, float], time: float) -> Floats:
        """[(value, scale), column]. The scale counts every term of a sum by its size, whatever its sign."""
        return np.array(
            [
                pair
                for i in range(len(self._model.species))
                for pair in self._columns(i, population, counts, time)
            ]
        ).T

    def _columns(
        self, index: int, population: Population, counts: dict[Counter, float], time: float
    ) -> Iterator[tuple[float, float]]:
        model, life, cohorts = self._model, self._stepper.plan.lives[index], population[index]
        total = float(cohorts.mass.sum())
        yield from ((total * model.K,) * 2, (total / model.volume,) * 2)
        for variable, x in zip(life.species.variables, cohorts.states.T, strict=True):
            if variable.values:
                yield from (
                    (n, n) for n in model.K * np.bincount(x.astype(int), cohorts.mass, len(variable.values))
                )
            elif total > 0:
                # About the commonest value, so that a single point has its own mean and no spread at all.
                shares, centre = cohorts.mass / total, x[cohorts.mass.argmax()]
                gaps = x - centre - (shift := shares @ (x - centre))
                yield from ((centre + shift,) * 2, (math.sqrt(shares @ gaps**2), shares @ np.abs(gaps)))
            else:
                yield from [(math.nan, math.nan)] * 2
        for observed in life.species.observe.values():
            expr = life.resolved(observed.expr)
            sums = [one for one in self._stepper.plan.sums if one.name in names(expr)]
            mass, found = self._over_extents(
                life, cohorts, expr, self._stepper.values(index, cohorts, population, time, sums)
            )
            finite = np.isfinite(found)
            terms = np.where(finite, mass * found, 0) / model.volume
            yield math.nan if mass @ ~finite > NEGLIGIBLE * total else terms.sum(), np.abs(terms).sum()
        for counter in (event.counter for event in life.species.events if event.counter):
            yield (model.K * counts.get((index, counter), 0.0),) * 2

    def _over_extents(
        self, life: Life, cohorts: Cohorts, expr: Expr, values: dict[str, Floats]
    ) -> tuple[Floats, Floats]:
        """Masses, and a formula at them. A cohort that lies across an edge or a peak is cut into pieces."""
        read = sorted(names(expr))
        mass, found = [cohorts.mass.copy()], [evaluate(expr, values) + 0 * cohorts.mass]
        moving = [i for i in life.mobile if life.names[i] in read]
        if not moving or not len(cohorts.mass):
            return mass[0], found[0]
        low, high = (np.array([values[name] for name in read]) for _ in range(2))
        for i in moving:
            ends = extents(values[life.names[i]], spread_of(life, cohorts)[:, i])
            variable, row = life.species.variables[i], read.index(life.names[i])
            low[row], high[row] = np.clip(ends, variable.low, variable.high)
        if expr not in self._enclosures:
            self._enclosures[expr] = Enclosures([expr], read)
        for _ in range(_CUTS):
            rough = np.flatnonzero((low < high).any(axis=0) & ~self._enclosures[expr].resolved(low, high))
            if not 0 < len(rough) <= 20_000:
                break
            edges = low[:, rough, None] + (high - low)[:, rough, None] * np.linspace(0, 1, 9)
            low, high = edges[..., :-1].reshape(len(read), -1), edges[..., 1:].reshape(len(read), -1)
            mass.append(np.repeat(mass[-1][rough] / 8, 8))
            mass[-2][rough] = 0
            found.append(evaluate(expr, dict(zip(read, (low + high) / 2, strict=True))))
        return np.concatenate(mass), np.concatenate(found)


def snapshots(plan: Plan, populations: Sequence[Population]) -> list[Arrays]:
    """Laid out as `limits.solution` describes. All times share their cells."""
    result: list[Arrays] = [{} for _ in populations]
    for index, life in enumerate(plan.lives[:-1] if populations else ()):
        history, variables = [population[index] for population in populations], life.species.variables
        cells = _CELLS[min(sum(not v.discrete for v in variables), len(_CELLS) - 1)]
        edges = [_edges(variable, history, i, cells) for i, variable in enumerate(variables)]
        volumes = reduce(np.multiply.outer, map(np.diff, edges), np.ones(()))
        for arrays, cohorts in zip(result, history, strict=True):
            arrays[f"{life.species.name}.density"] = np.asarray(_deposit(life, cohorts, edges) / volumes)
            arrays |= {f"{life.species.name}.{n}.edges": e for n, e in zip(life.names, edges, strict=True)}
    return result


def _edges(variable: Variable, history: list[Cohorts], column: int, cells: int) -> Floats:
    """Even over the bulk of the mass, with a few wider cells for each tail."""
    x = np.concatenate([cohorts.states[:, column] for cohorts in history])
    if variable.discrete:
        low, high = (variable.low, variable.high) if variable.values else (x.min(initial=0), x.max(initial=0))
        return np.arange(low - 0.5, high + 1)
    marks = [
        np.quantile(
            c.states[:, column], [1e-9, 1e-3, 1 - 1e-3, 1 - 1e-9], weights=c.mass, method="inverted_cdf"
        )
        for c in history
        if len(c.mass)
    ] or [np.full(4, np.clip(0, variable.low, variable.high))]
    (least, low), (high, most) = np.min(marks, axis=0)[:2], np.max(marks, axis=0)[2:]
    margin = 0.05 * (high - low or abs(high) or (variable.length if variable.length < math.inf else 1))
    low, high = max(low - margin, variable.low), min(high + margin, variable.high)
    width = (high - low) / cells
    below, above = (
        np.geomspace(width, gap, cells // 8) if gap > 2 * width else np.zeros(0)
        for gap in (low - least, most - high)
    )
    ends = [variable.low, variable.high] if variable.length < math.inf else []
    inner = np.r_[low - below, np.linspace(low, high, cells + 1), high + above]
    return np.unique(np.clip(np.r_[ends, inner], variable.low, variable.high))


def _deposit(life: Life, cohorts: Cohorts, edges: list[Floats]) -> Floats:
    """The mass in each cell. Each cohort is spread over its extent, as a lattice of points."""
    if not edges:
        return np.array(cohorts.mass.sum())
    shape = tuple(len(each) - 1 for each in edges)
    points, spread = int(np.clip(200_000 // (len(cohorts.mass) + 1), 1, 1024)), spread_of(life, cohorts)
    places = []
    for i, each in enumerate(edges):
        low, high = extents(rounded(cohorts.states[:, i], 12), spread[:, i])
        shares = (np.arange(points) + 0.5) * (1 / points if i == 0 else math.sqrt(i + 1 + i // 3)) % 1
        x = low[:, None] + (high - low)[:, None] * shares
        places.append(np.clip(np.searchsorted(each, x.ravel(), "right") - 1, 0, len(each) - 2))
    mass = np.bincount(
        np.ravel_multi_index(places, shape), np.repeat(cohorts.mass / points, points), math.prod(shape)
    )
    return mass.reshape(shape).astype(float)
