"""One species on its grid: where its masses lie in the state vector, and its rates at each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr, names
from ibmsim.formula.written import Formula
from ibmsim.limits.common.formulas import rate_formulas
from ibmsim.limits.density.axis import Axis
from ibmsim.limits.density.coefficients import Coefficient, coordinates
from ibmsim.limits.density.cohorts import Placement
from ibmsim.limits.density.faults import Checked, Fault
from ibmsim.limits.density.motion import Motion
from ibmsim.limits.density.start import Founders, founders
from ibmsim.limits.density.structure import has_noise
from ibmsim.model.population import Species

NONE = np.zeros(())


@dataclass(eq=False)
class Part:
    """The grid of a species, or its cohorts, at one instant. The arrays broadcast against `mass`."""

    mass: Floats
    values: dict[str, Floats]  # `t`, the variables and the interactions
    placement: Placement | None = None  # of cohorts
    death: Floats = field(default_factory=lambda: NONE)
    births: list[Floats] = field(default_factory=list)  # a rate per entry of the species' `births`
    mutations: list[Floats] = field(default_factory=list)  # and the probability of a mutation
    drift: dict[str, Floats] = field(default_factory=dict)
    noise: dict[str, Floats] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)


class Rates:
    """The formulas of a species, prepared for one set of nodes."""

    def __init__(self, species: Species, prepare: Callable[[Expr], Coefficient]) -> None:
        def checked(written: Formula, kind: str) -> Checked:
            return Checked(written, prepare(written.expr), kind)

        self.death = species.death and checked(species.death, "rate")
        self.births = [checked(birth.rate, "rate") for birth in species.births]
        self.mutations = [
            b.mutation and checked(b.mutation.probability, "probability") for b in species.births
        ]
        self.drift = {name: checked(d.drift, "formula") for name, d in species.dynamics.items() if d.drift}
        self.noise = {name: checked(d.noise, "formula") for name, d in species.dynamics.items() if d.noise}
        self.observe = [prepare(observed.expr) for observed in species.observe.values()]

    def fill(self, part: Part) -> None:
        at = part.values, part.faults
        part.death = self.death(*at) if self.death else NONE
        part.births = [rate(*at) for rate in self.births]
        part.mutations = [probability(*at) if probability else NONE for probability in self.mutations]
        part.drift = {name: drift(*at) for name, drift in self.drift.items()}
        part.noise = {name: noise(*at) for name, noise in self.noise.items()}


class Population:
    """Its stretch of the state holds the masses of the grid, those of the cohorts, then their positions."""

    def __init__(self, species: Species, axes: dict[str, Axis], K: float, offset: int, cohorts: bool) -> None:
        self.species, self.axes = species, axes
        self.shape = tuple(axis.size for axis in axes.values())
        self.nodes = coordinates(axes)
        self.founders = [founders(entry, species, axes, K) for entry in species.initial]
        starts: list[Floats] = []  # each group or census that starts on the grid
        carried = []
        for group in self.founders:
            if group.on_grid is not None:
                starts.append(group.on_grid)
            elif cohorts and not has_noise(species) and not _on_pole(species, group):
                carried.append(group)
            else:
                mass, states = group.listed()
                starts.append(Placement(axes, states, len(mass)).deposit(mass))
        lists = [group.listed() for group in carried]
        mass = np.concatenate([np.empty(0), *(mass for mass, _ in lists)])
        self.count, self.atomic = len(mass), all(group.atomic for group in carried)
        self.origin = {
            name: np.concatenate([np.empty(0), *(states[name] for _, states in lists)]) for name in axes
        }
        self.mobile = [name for name in species.dynamics if not axes[name].uniform]

        size = math.prod(self.shape)
        self.grid = slice(offset, offset + size)
        self.masses = slice(offset, offset + size + self.count)
        self.cohorts = slice(self.grid.stop, self.masses.stop)
        ends = self.masses.stop + self.count * np.arange(len(self.mobile) + 1)
        self.positions = {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.mobile) if self.count}
        start = sum(starts, np.zeros(self.shape))
        self.initial = np.concatenate(
            [np.ravel(start), mass, *(self.origin[name] for name in self.positions)]
        )

        self.rates = Rates(species, lambda expr: Coefficient.on_grid(expr, axes))
        still = {name: values for name, values in self.origin.items() if name not in self.mobile}
        self.cohort_rates = (
            Rates(species, lambda e: Coefficient.at_points(e, still, axes)) if self.count else None
        )
        self._placement: Placement | None = None
        self._motions: dict[str, Motion] = {}

    def on_grid(self, state: Floats) -> Floats:
        """A view of the grid's masses, in its shape, after any leading dimensions of `state`."""
        return state[..., self.grid].reshape(state.shape[:-1] + self.shape)

    def parts(self, t: float, state: Floats) -> list[Part]:
        """The grid, then the cohorts if any are left. Interactions and rates are left to fill."""
        now = {"t": np.array(t)}
        grid = Part(self.on_grid(state), now | self.nodes)
        if not self.count or not state[self.cohorts].any():
            return [grid]
        mass, states = state[self.cohorts], dict(self.origin)
        for name, stretch in self.positions.items():
            axis, x = self.axes[name], state[stretch]
            states[name] = np.clip(axis.wrapped(x), axis.variable.low, axis.variable.high)
            if axis.variable.boundary == "absorbing":
                mass = np.where(states[name] == x, mass, 0)
        if self._placement is None or self.positions:
            self._placement = Placement(self.axes, states, self.count)
        return [grid, Part(mass, now | states, self._placement)]

    def motions(self, grid: Part, span: float) -> Mapping[str, Motion]:
        for name in self.mobile:
            formulas = [group[name] for group in (self.rates.drift, self.rates.noise) if name in group]
            if name not in self._motions or not all(formula.constant for formula in formulas):
                dimension = list(self.axes).index(name) - len(self.axes)
                self._motions[name] = Motion(
                    self.axes[name], dimension, grid.drift.get(name, NONE), grid.noise.get(name, NONE), span
                )
        return dict(self._motions)

    def velocity(self, name: str, cohorts: Part, state: Floats) -> Floats:
        """Cohorts stop at a closed end, and just beyond an absorbing one."""
        variable, x, drift = self.axes[name].variable, state[self.positions[name]], cohorts.drift[name]
        if variable.boundary == "periodic":
            return drift
        if variable.boundary == "absorbing":
            return np.where((x < variable.low) | (x > variable.high), 0, drift)
        return np.where(np.where(drift < 0, x <= variable.low, x >= variable.high), 0, drift)


def _on_pole(species: Species, group: Founders) -> bool:
    """Whether founders start where a rate is infinite. Only cells can average that, if it is integrable."""
    _, states = group.listed()
    return any(
        np.isinf(evaluate(expr, dict.fromkeys(names(expr), 1.0) | states)).any()
        for expr in rate_formulas(species)
    )
