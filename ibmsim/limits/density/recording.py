"""From masses to what is recorded: the model's columns and the gridded densities."""

import math
from collections.abc import Iterable, Mapping
from functools import reduce

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.limits.density.axis import Axis
from ibmsim.limits.density.coefficients import Coefficient, along
from ibmsim.limits.density.faults import NEGLIGIBLE
from ibmsim.limits.density.population import Population
from ibmsim.limits.density.system import System
from ibmsim.process import Arrays

Points = tuple[Floats, Mapping[str, Floats]]  # masses, and the variables at them


def row(system: System, t: float, state: Floats, gross: bool = False) -> Floats:
    """The model's columns but for its passages, or with `gross` the scales of their errors.

    Observables then add up the size of their formula, whatever its sign, and spreads ignore a heavy tail.
    """
    species, state = system.model.species, state.copy()
    for one in system.populations:
        for name, stretch in one.positions.items():
            # A cohort of age 1 at t = 1 must not pass the test `age > 1` by rounding.
            unit = 10 ** (11 - np.ceil(np.log10(one.axes[name].scale_at(state[stretch]))))
            state[stretch] = np.rint(state[stretch] * unit) / unit
    parts = system.parts(t, state, [{n for f in one.observe.values() for n in f.names} for one in species])
    columns = []
    for index, (one, own) in enumerate(zip(system.populations, parts, strict=True)):
        columns += _summary(system, one, [(part.mass, part.values) for part in own], gross)
        rates = [rates for rates in (one.rates, one.cohort_rates) if rates][: len(own)]
        for formulas in zip(*(each.observe for each in rates), strict=True):
            pairs = [(part.mass, formula(part.values)) for part, formula in zip(own, formulas, strict=True)]
            pairs = [(mass, np.abs(values) if gross else values) for mass, values in pairs]
            columns.append(_integral(pairs) / system.model.volume)
        columns += [
            state[place] * system.model.K for key, place in system.counters.items() if key[0] == index
        ]
    means = system.outside(t, state)
    return np.array([*columns, *(means[name] for name in system.environment.variables)])


def first_row(system: System) -> Floats:
    """As `row`, but with the founders where they are, even those that the grid has to share among nodes."""
    columns = dict(zip(system.model.columns, row(system, 0.0, system.initial), strict=False))
    for one in system.populations:
        points = [(group.mass, group.states) for group in one.founders]
        columns |= zip(one.species.columns, _summary(system, one, points), strict=False)
        for name, observed in one.species.observe.items():
            if observed.names <= {"t", *one.axes}:
                values = [
                    Coefficient.on_grid(observed.expr, group.axes)({"t": 0.0})
                    if group.axes
                    else evaluate(observed.expr, {"t": 0.0, **group.states})
                    for group in one.founders
                ]
                total = _integral(list(zip((mass for mass, _ in points), values, strict=True)))
                columns[f"{one.species.name}.{name}"] = total / system.model.volume
    return np.array(list(columns.values()))


def marginal(mass: Floats, like: Floats) -> Floats:
    """Summed along the dimensions where `like` has length one."""
    return mass.sum(axis=tuple(i for i, size in enumerate(like.shape) if size == 1), keepdims=True)


def _summary(system: System, one: Population, points: Iterable[Points], gross: bool = False) -> list[float]:
    points = list(points)
    total = float(sum(mass.sum() for mass, _ in points))
    columns = [total * system.model.K, total / system.model.volume]
    for name, axis in one.axes.items():
        if axis.variable.values:
            counts = np.zeros(axis.size)
            for mass, values in points:
                np.add.at(counts, np.rint(values[name]).astype(np.intp), marginal(mass, values[name]))
            columns += (counts * system.model.K).tolist()
        elif total <= 0:
            columns += [math.nan, math.nan]
        elif axis.uniform:
            columns += [float(axis.centres[0]), axis.length / math.sqrt(12)]
        else:
            x = np.concatenate([values[name].ravel() for _, values in points])
            shares = np.concatenate([marginal(mass, values[name]).ravel() for mass, values in points]) / total
            # About the commonest value, so that a single point has its own mean and no spread at all.
            gaps = x - x[shares.argmax()]
            shift = float(shares @ gaps)
            spread = math.sqrt(max(shares @ (gaps - shift) ** 2, 0))
            if gross:
                spread = min(spread, 2 * float(shares @ np.abs(gaps - shift)))
            columns += [float(x[shares.argmax()]) + shift, spread]
    return columns


def _integral(pairs: list[tuple[Floats, Floats]]) -> float:
    """NaN if the integrand is undefined where there is mass."""
    total = undefined = whole = 0.0
    for mass, values in pairs:
        finite = np.isfinite(values)
        total += float((mass * np.where(finite, values, 0)).sum())
        undefined, whole = undefined + float((mass * ~finite).sum()), whole + float(mass.sum())
    return math.nan if undefined > NEGLIGIBLE * whole else total


def snapshot(system: System, state: Floats) -> Arrays:
    """Laid out as `limits.solution` describes."""
    arrays: Arrays = {}
    for one in system.populations:
        grid, *cohorts = one.parts(0.0, state)
        mass, axes = np.array(grid.mass), list(one.axes.values())
        for dimension, axis in enumerate(axes):
            if len(axis.atoms):
                lines = np.moveaxis(mass, dimension, 0)
                cells = np.zeros((len(axis.edges) - 1, *lines.shape[1:]))
                cells[: axis.cells] = lines[: axis.cells]
                np.add.at(cells, axis.cell_of(axis.atoms), lines[axis.cells :])
                mass = np.moveaxis(cells, 0, dimension)
        for part in cohorts:
            np.add.at(
                mass, tuple(axis.cell_of(part.values[name]) for name, axis in one.axes.items()), part.mass
            )
        widths = [along(np.diff(axis.edges), i, len(axes)) for i, axis in enumerate(axes)]
        margins = [_margins(axis) for axis in axes]
        density = reduce(np.divide, widths, mass)
        arrays[f"{one.species.name}.density"] = (
            np.pad(density, [(len(a), len(b)) for a, b in margins]) if axes else density
        )
        for (name, axis), (below, above) in zip(one.axes.items(), margins, strict=True):
            arrays[f"{one.species.name}.{name}.edges"] = np.r_[below, axis.edges, above]
    levels = system.environment.levels(state)
    return arrays | {one.column: levels[one.name][1] for one in system.model.environment}


def _margins(axis: Axis) -> tuple[list[float], list[float]]:
    """The outer edges of one empty cell on each side, which complete a finite range that was cut short."""
    low, high = axis.variable.low, axis.variable.high
    if not math.isfinite(high - low) or axis.variable.discrete:
        return [], []
    return [low] if low < axis.edges[0] else [], [high] if high > axis.edges[-1] else []
