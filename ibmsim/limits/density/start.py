"""Founders as masses."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ibmsim.errors import RunError
from ibmsim.formula import laws
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.written import Law
from ibmsim.limits.density.axis import Axis, project
from ibmsim.limits.density.coefficients import Coefficient, coordinates
from ibmsim.limits.density.faults import Fault
from ibmsim.limits.density.structure import point_of
from ibmsim.model.population import Census, Group, Species


def joint(
    state: Mapping[str, Law], axes: Mapping[str, Axis], outside: Mapping[str, Floats], species: str
) -> Floats:
    """The share of a drawn state that each node gets. Each law may read the variables before it."""
    at = {**coordinates(axes), **outside}
    shares = np.ones([1] * len(axes))
    for name, law in state.items():
        args = [a + np.zeros([1] * len(axes)) for a in laws.arguments(law, at)]
        table, invalid = project(law.name, args, axes[name])
        shown = {read: values for read, values in at.items() if read in law.names or read == "t"}
        if error := Fault(law, invalid).error(shares, float(shares.sum()), shown, species):
            raise error
        shares = shares * np.swapaxes(table, list(axes).index(name), -1)[..., 0]
    return np.broadcast_to(shares, [axis.size for axis in axes.values()])


@dataclass(frozen=True, eq=False)
class Founders:
    """One initial group or census, as masses at exact points."""

    mass: Floats
    states: dict[str, Floats]  # they broadcast against `mass`
    on_grid: Floats | None  # the same on the species' own nodes, if these lose nothing of it
    atomic: bool  # whether the points are true point masses, rather than stand-ins for cells
    axes: dict[str, Axis] | None = None  # of `mass`, for a group

    def listed(self) -> tuple[Floats, dict[str, Floats]]:
        """Without the empty points."""
        used = self.mass > 1e-14 * self.mass.sum()
        return self.mass[used], {n: np.broadcast_to(x, used.shape)[used] for n, x in self.states.items()}


def founders(entry: Group | Census, species: Species, axes: dict[str, Axis], K: float) -> Founders:
    if isinstance(entry, Census):
        states = {name: axes[name].wrapped(x) for name, x in zip(axes, entry.states.T, strict=True)}
        mass, on_grid = np.full(len(entry.states), 1 / K), None
        found = [axes[name].atom_of(x) for name, x in states.items()]
        if all(exact.all() for _, exact in found):
            on_grid = np.zeros([axis.size for axis in axes.values()])
            if found:
                np.add.at(on_grid, tuple(nodes for nodes, _ in found), mass)
            else:
                on_grid += mass.sum()
        return Founders(mass, states, on_grid, True)
    own = dict(axes)
    for name, axis in axes.items():
        point = point_of(entry, name)
        if point is not None and not axis.atom_of(np.array([point]))[1].all():
            if not np.isfinite(point):
                raise RunError(f"`{entry.state[name].text}` is undefined", place=entry.state[name].place)
            own[name] = Axis(axis.variable, axis.edges, np.empty(0), axis.wrapped(np.array([point])))
    mass = entry.size / K * joint(entry.state, own, {"t": np.zeros(())}, species.name)
    if entry.kept:
        weighed = mass * np.nan_to_num(Coefficient.on_grid(entry.kept.expr, own)({})).clip(0)
        mass = weighed * (mass.sum() / (weighed.sum() or 1))
    atomic = all(point_of(entry, name) is not None or axis.uniform for name, axis in axes.items())
    return Founders(mass, coordinates(own), mass if own == axes else None, atomic, own)
