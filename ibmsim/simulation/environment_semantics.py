"""What an environment means, in plain NumPy, for the reference simulator and for `verify`.

Its state maps each variable's name to an array of the shape `cells`, which is () unless it is a field.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Law
from ibmsim.model.environment import EnvironmentVariable, gradient_name
from ibmsim.model.population import PopulationModel, Variable
from ibmsim.simulation import semantics

Levels = Mapping[str, Floats]


def start(model: PopulationModel, rng: np.random.Generator) -> dict[str, Floats]:
    return {
        variable.name: draw(
            variable, variable.initial, {**model.parameters, **_centres(model, variable)}, rng
        )
        for variable in model.environment
    }


def draw(
    variable: EnvironmentVariable, law: Law, values: semantics.Values, rng: np.random.Generator
) -> Floats:
    """A new value for each cell."""
    arguments = [np.broadcast_to(a, variable.cells).ravel() for a in laws.arguments(law, values)]
    drawn = laws.sample(law.name, arguments, rng, math.prod(variable.cells))
    return np.clip(drawn, variable.low, variable.high).reshape(variable.cells)


def cell_of(
    model: PopulationModel, variable: EnvironmentVariable, positions: Sequence[Any] | Floats
) -> tuple[Any, ...]:
    """The index of the cell at these positions, given along each axis. The top end is in the last cell."""
    return tuple(
        np.minimum(((x - axis.low) / axis.length * cells).astype(np.intp), cells - 1)
        for x, axis, cells in zip(positions, model.space, variable.cells, strict=False)
    )


def per_individual(model: PopulationModel, variable: EnvironmentVariable) -> float:
    """By how much an amount of 1 changes the variable, or an individual's kernel of 1 its interaction."""
    return (math.prod(variable.cells) / model.volume if variable.cells else 1.0) / model.K


def read(model: PopulationModel, levels: Levels, positions: Sequence[Any] | Floats | None) -> dict[str, Any]:
    """Every variable and gradient at these positions. Without positions, a field gives its mean."""
    found: dict[str, Any] = {}
    for variable in model.environment:
        level = levels[variable.name]
        if positions is None or not variable.cells:
            found[variable.name] = np.mean(level)
            continue
        cell = cell_of(model, variable, positions)
        found[variable.name] = level[cell]
        for i, axis in enumerate(model.space):
            below, above = _neighbours(level, i, axis)
            slope = (above - below) / (2 * axis.length / variable.cells[i])
            found[gradient_name(variable.name, axis.name)] = slope[cell]
    return found


def own_values(
    model: PopulationModel,
    variable: EnvironmentVariable,
    levels: Levels,
    states: Sequence[Floats],
    time: float,
) -> dict[str, Any]:
    """What the formulas of a variable see, in each of its cells. `states` holds the individuals."""
    centres = _centres(model, variable)
    values = {**model.parameters, "t": time, **centres, **read(model, levels, [*centres.values()] or None)}
    for interaction in variable.interactions:
        others = states[interaction.source]
        seen: dict[str, Any] = {
            **model.parameters,
            **semantics.named(model.species[interaction.source], others, "other."),
        }
        kernels, total = (
            np.ones(len(others)) * evaluate(interaction.kernel.expr, seen),
            np.zeros(variable.cells),
        )
        if variable.cells:
            np.add.at(total, cell_of(model, variable, others.T), kernels)
        else:
            total += kernels.sum()
        values[interaction.name] = total * per_individual(model, variable)
    return values


def transport(model: PopulationModel, variable: EnvironmentVariable, levels: Levels, time: float) -> Floats:
    """The rate of change that diffusion and velocity cause in each cell."""
    level, total = levels[variable.name], np.zeros(variable.cells)
    for i, (axis, cells) in enumerate(zip(model.space, variable.cells, strict=False)):
        width, (below, above) = axis.length / cells, _neighbours(level, i, axis)
        total += variable.diffusion * (below - 2 * level + above) / width**2
        if axis.name in variable.velocity:
            speed = np.moveaxis(_speeds(model, variable, levels, time, i), i, 0)
            inner = np.moveaxis(level, i, 0)
            beyond = (inner[-1:], inner[:1]) if axis.boundary == "periodic" else (0 * inner[:1],) * 2
            padded = np.concatenate([beyond[0], inner, beyond[1]])
            flux = speed * np.where(speed > 0, padded[:-1], padded[1:])
            total -= np.moveaxis(np.diff(flux, axis=0), 0, i) / width
    return total


def euler(
    model: PopulationModel,
    levels: Levels,
    states: Sequence[Floats],
    time: float,
    duration: float,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """The environment after `duration`, in as many Euler steps as keep diffusion and velocity stable."""
    fastest = max(
        (_exchange_rate(model, variable, levels, time) for variable in model.environment), default=0
    )
    steps, found = 1 + int(2 * fastest * duration), dict(levels)
    for step in range(steps):
        before, now, h = dict(found), time + step * duration / steps, duration / steps
        for variable in model.environment:
            values = own_values(model, variable, before, states, now)
            drift, noise = (evaluate(f.expr, values) if f else 0.0 for f in (variable.drift, variable.noise))
            kick = noise * np.sqrt(h) * rng.normal(size=variable.cells)
            level = before[variable.name] + h * (drift + transport(model, variable, before, now)) + kick
            for side, wall in ((-1, variable.low), (1, variable.high)):
                # Reflection takes away as much as the Brownian bridge goes beyond the wall.
                spread = 2 * noise**2 * h * rng.exponential(size=variable.cells)
                ends = before[variable.name] + level
                farthest = (side * ends + np.sqrt((level - before[variable.name]) ** 2 + spread)) / 2
                level = level - side * np.maximum(farthest - side * wall, 0)
            found[variable.name] = np.clip(level, variable.low, variable.high)
    return found


def _centres(model: PopulationModel, variable: EnvironmentVariable) -> dict[str, Floats]:
    """The position of each cell along each axis."""
    axes = list(zip(model.space, variable.cells, strict=False))
    grids = np.meshgrid(*(a.low + a.length * (np.arange(n) + 0.5) / n for a, n in axes), indexing="ij")
    return {axis.name: grid for (axis, _), grid in zip(axes, grids, strict=True)}


def _neighbours(level: Floats, i: int, axis: Variable) -> tuple[Floats, Floats]:
    """The value in the next cell down and up an axis, with what the boundary puts beyond its ends."""
    below, above = np.roll(level, 1, i), np.roll(level, -1, i)
    if axis.boundary != "periodic":
        sign, inner = 1 if axis.boundary == "closed" else -1, np.moveaxis(level, i, 0)
        np.moveaxis(below, i, 0)[0], np.moveaxis(above, i, 0)[-1] = sign * inner[0], sign * inner[-1]
    return below, above


def _speeds(
    model: PopulationModel, variable: EnvironmentVariable, levels: Levels, time: float, i: int
) -> Floats:
    """The velocity along an axis, at each face across it."""
    axis, cells = model.space[i], variable.cells
    ticks = [a.low + a.length * (np.arange(n) + 0.5) / n for a, n in zip(model.space, cells, strict=True)]
    ticks[i] = np.linspace(axis.low, axis.high, cells[i] + 1)
    faces = dict(zip((a.name for a in model.space), np.meshgrid(*ticks, indexing="ij"), strict=True))
    values = {**model.parameters, "t": time, **faces, **read(model, levels, None)}
    speed = np.zeros(faces[axis.name].shape) + evaluate(variable.velocity[axis.name].expr, values)
    along = np.moveaxis(speed, i, 0)
    if axis.boundary == "closed":
        along[0] = along[-1] = 0.0
    elif axis.boundary == "periodic":
        along[-1] = along[0]
    return speed


def _exchange_rate(
    model: PopulationModel, variable: EnvironmentVariable, levels: Levels, time: float
) -> float:
    """The largest rate at which a cell loses its content to its neighbours."""
    total = 0.0
    for i, (axis, cells) in enumerate(zip(model.space, variable.cells, strict=False)):
        total += 3 * variable.diffusion * (cells / axis.length) ** 2
        if axis.name in variable.velocity:
            total += 2 * np.abs(_speeds(model, variable, levels, time, i)).max() * cells / axis.length
    return total
