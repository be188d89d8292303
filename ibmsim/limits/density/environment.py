"""The environment in the limit: its part of the state, its slope, and its ties to the species' grids."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.limits.density.axis import Axis
from ibmsim.limits.density.population import Part, Population
from ibmsim.model.environment_equation import Equation, cell_of
from ibmsim.model.environment_noise import EnvironmentNoise
from ibmsim.model.population import PopulationModel

Matrix = Any  # sparse


class Environment:
    """Each variable takes an entry of the state for each of its cells, from `offset` on."""

    def __init__(
        self, model: PopulationModel, populations: Sequence[Population], offset: int, noise: EnvironmentNoise
    ) -> None:
        self.model, self._populations = model, populations
        self.variables = {one.name: Equation(model, one) for one in model.environment}
        starts = [noise.start(index).ravel() for index in range(len(model.environment))]
        ends = offset + np.cumsum([0, *map(len, starts)])
        self.slices = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.variables)}
        self.span, self.initial = slice(ends[0], ends[-1]), np.concatenate([np.empty(0), *starts])
        axes = populations[0].axes
        # For each field and axis, the share of each node of the species that lies in each cell.
        self._overlaps = {
            one.name: [_overlap(axes[a.name], n) for a, n in zip(model.space, one.cells, strict=False)]
            for one in model.environment
        }

    def level(self, state: Floats, name: str) -> Floats:
        """A view of one variable, in the shape of its cells."""
        return state[self.slices[name]].reshape(self.variables[name].written.cells)

    def levels(self, state: Floats) -> dict[str, tuple[str, Floats]]:
        """Every name that formulas can read, with the variable on whose cells it lies, and its values."""
        found = {}
        for name, one in self.variables.items():
            level = np.clip(self.level(state, name), one.low, one.written.high)
            found[name] = name, level
            found |= {
                key: (name, (m @ level.ravel()).reshape(level.shape)) for key, m in one.gradients.items()
            }
        return found

    def read(self, state: Floats, parts: Sequence[Sequence[Part]], wanted: Sequence[Collection[str]]) -> None:
        """Add the names that each species wants to the values of its parts."""
        for key, (name, level) in self.levels(state).items():
            for part in (
                part for own, read in zip(parts, wanted, strict=True) if key in read for part in own
            ):
                if not level.ndim:
                    part.values[key] = level
                elif part.placement:
                    part.values[key] = level[self._cell_of(name, part.values)]
                else:
                    at_nodes = _along_axes(self._overlaps[name], level)
                    part.values[key] = at_nodes.reshape(at_nodes.shape + (1,) * (part.mass.ndim - level.ndim))

    def gathered(self, name: str, species: int, part: Part, mass: Floats) -> Floats:
        """Masses at the points of a part, added up: for a field, in each cell and per its volume."""
        cells = self.variables[name].written.cells
        if not cells:
            return np.asarray(mass.sum())
        if part.placement:
            total = np.zeros(cells)
            np.add.at(total, self._cell_of(name, part.values), mass)
        else:
            mass = np.broadcast_to(mass, self._populations[species].shape)
            in_space = mass.sum(axis=tuple(range(len(cells), mass.ndim)))
            total = _along_axes([overlap.T for overlap in self._overlaps[name]], in_space)
        return total * (math.prod(cells) / self.model.volume)

    def _cell_of(self, name: str, positions: Mapping[str, Floats]) -> tuple[Any, ...]:
        return cell_of(self.model.space, self.variables[name].written.cells, positions)

    def values(self, name: str, t: float, state: Floats, parts: Sequence[Sequence[Part]]) -> dict[str, Any]:
        """What the formulas of one variable see in its cells."""
        one = self.variables[name]
        values: dict[str, Any] = {"t": np.array(t), **one.centres}
        for key, (owner, level) in self.levels(state).items():
            inside = one.centres and level.ndim
            values[key] = level[self._cell_of(owner, one.centres)] if inside else level.mean()
        for interaction, kernel in zip(one.written.interactions, one.kernels, strict=True):
            values[interaction.name] = sum(
                self.gathered(
                    name, interaction.source, part, part.mass * part.value(kernel, "kernel", part.faults)
                )
                for part in parts[interaction.source]
            )
        return values

    def add_slope(self, t: float, state: Floats, parts: Sequence[Sequence[Part]], slope: Floats) -> None:
        """To what events release. Raises RunError, once it has added zeros, if a drift is undefined."""
        for name, one in self.variables.items():
            values, level, change = (
                self.values(name, t, state, parts),
                self.level(state, name),
                self.level(slope, name),
            )
            drift = (
                one.drift(values) + (one.transport(values) @ level.ravel()).reshape(level.shape)
                if level.ndim
                else one.drift(values)
            )
            if not np.isfinite(drift).all():
                written = one.written.drift or next(iter(one.written.velocity.values()))
                cause = f"`{written.text}` is not finite at t = {t:.6g}"
                raise RunError(cause, f"Give {name} a `range`, or bound the formula.", written.place)
            change += drift
            change *= np.where(change < 0, level > one.low, level < one.written.high)

    def stiff_parts(self, t: float, state: Floats, parts: Sequence[Sequence[Part]]) -> list[Matrix]:
        """Of each variable's Jacobian: its transport, and its own decay."""
        found = []
        for name, one in self.variables.items():
            values = self.values(name, t, state, parts)
            with np.errstate(all="ignore"):
                decay = np.nan_to_num(one.own_slope(values) + np.zeros(one.written.cells), neginf=0).clip(
                    None, 0
                )
            own = sparse.diags_array(np.ravel(decay))
            found.append(sparse.csc_array(own + one.transport(values) if one.written.cells else own))
        return found

    def hold(self, state: Floats) -> None:
        """In place, within the ranges."""
        for name, one in self.variables.items():
            state[self.slices[name]] = state[self.slices[name]].clip(one.low, one.written.high)


def _overlap(axis: Axis, count: int) -> Floats:
    """[node, cell of a field]: the share of the node's own cell that lies in it."""
    edges = np.linspace(axis.variable.low, axis.variable.high, count + 1)
    below = np.clip((edges - axis.edges[:-1, None]) / np.diff(axis.edges)[:, None], 0, 1)
    return np.diff(below, axis=1)


def _along_axes(matrices: Sequence[Floats], values: Floats) -> Floats:
    for dimension, matrix in enumerate(matrices):
        values = np.moveaxis(np.tensordot(matrix, values, (1, dimension)), 0, dimension)
    return values
