"""One species on its grid: where its masses lie in the state vector, and its rates at each."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import Expr, names
from ibmsim.formula.written import Formula
from ibmsim.limits.common.formulas import rate_formulas
from ibmsim.limits.density.axis import Axis, Mask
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
    values: dict[str, Floats]  # `t`, the variables, the interactions and the environment
    formulas: "Rates"
    placement: Placement | None = None  # of cohorts
    rates: list[Floats] = field(default_factory=list)  # by action of the species; NONE if it has no rate
    drift: dict[str, Floats] = field(default_factory=dict)
    noise: dict[str, Floats] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)

    def fill(self) -> "Part":
        """Work out the rates and the motion."""
        own, at = self.formulas, (self.values, self.faults)
        self.rates = [rate(*at) if rate else NONE for rate in own.rates]
        self.drift = {name: drift(*at) for name, drift in own.drift.items()}
        self.noise = {name: noise(*at) for name, noise in own.noise.items()}
        return self

    def value(self, written: Formula, kind: str, faults: list[Fault]) -> Floats:
        """Of any other formula of the species."""
        return self.formulas.checked(written, kind)(self.values, faults)

    def on_grid(self, mass: Floats) -> Floats:
        """Masses at the part's points, moved to the nodes of the grid."""
        return self.placement.deposit(mass) if self.placement else mass


class Rates:
    """The formulas of a species, prepared for one set of nodes."""

    def __init__(self, species: Species, prepare: Callable[[Expr], Coefficient]) -> None:
        self._prepare = prepare
        self._checked: dict[tuple[int, str], Checked] = {}
        checked = self.checked
        self.rates = [
            checked(e.rate, "rate") if isinstance(e.trigger, Formula) else None for e in species.actions
        ]
        self.drift = {name: checked(d.drift, "formula") for name, d in species.dynamics.items() if d.drift}
        self.noise = {name: checked(d.noise, "formula") for name, d in species.dynamics.items() if d.noise}
        self.observe = [prepare(observed.expr) for observed in species.observe.values()]

    def checked(self, written: Formula, kind: str) -> Checked:
        if (key := (id(written), kind)) not in self._checked:
            self._checked[key] = Checked(written, self._prepare(written.expr), kind)
        return self._checked[key]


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
        self._walls: Mask | None = None

    def on_grid(self, state: Floats) -> Floats:
        """A view of the grid's masses, in its shape, after any leading dimensions of `state`."""
        return state[..., self.grid].reshape(state.shape[:-1] + self.shape)

    def parts(self, t: float, state: Floats) -> list[Part]:
        """The grid, then the cohorts if any are left. Interactions and rates are left to fill."""
        now = {"t": np.array(t)}
        grid = Part(self.on_grid(state), now | self.nodes, self.rates)
        if self.cohort_rates is None or not state[self.cohorts].any():
            return [grid]
        mass, states = state[self.cohorts], dict(self.origin)
        for name, stretch in self.positions.items():
            axis, x = self.axes[name], state[stretch]
            states[name] = np.clip(axis.wrapped(x), axis.variable.low, axis.variable.high)
            if axis.variable.boundary == "absorbing":
                mass = np.where(states[name] == x, mass, 0)
        if self._placement is None or self.positions:
            self._placement = Placement(self.axes, states, self.count)
        return [grid, Part(mass, now | states, self.cohort_rates, self._placement)]

    def set_walls(self, walls: Mask) -> None:
        """The nodes at which a threshold takes away all that motion brings."""
        self._walls, self._motions = walls if walls.any() else None, {}

    def motions(self, grid: Part, span: float) -> Mapping[str, Motion]:
        for name in self.mobile:
            formulas = [group[name] for group in (self.rates.drift, self.rates.noise) if name in group]
            if name not in self._motions or not all(formula.constant for formula in formulas):
                dimension = list(self.axes).index(name) - len(self.axes)
                drift, noise = grid.drift.get(name, NONE), grid.noise.get(name, NONE)
                self._motions[name] = Motion(self.axes[name], dimension, drift, noise, span, self._walls)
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
