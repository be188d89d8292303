"""The functions f of one individual whose sums over a species are tested.

Itô's formula has no boundary term only if f vanishes at an absorbing wall, is flat at a reflecting one
and joins up across a periodic one. So wherever a variable moves, f is tapered to zero at its ends.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import COMPARISONS, Call, Expr, names, walk
from ibmsim.model.population import Species, Variable
from ibmsim.simulation import semantics

_JUMPS = (*COMPARISONS, "and", "or", "not", "floor", "where")
_KINKS = ("abs", "min", "max")


@dataclass(frozen=True)
class Frame:
    """Where the population lay at the start of a window, as [window or individual, variable].

    Functions that are centred on it tell mutants from residents, however narrow the population is.
    """

    centre: Floats
    scale: Floats

    def __getitem__(self, rows: Any) -> "Frame":
        return Frame(self.centre[rows], self.scale[rows])


class Functions:
    def __init__(self, species: Species, parameters: Mapping[str, float]) -> None:
        self.species, self.parameters = species, parameters
        self.moving = [i for i, name in enumerate(species.variable_names) if name in species.dynamics]
        self.absorbing = [i for i in self.moving if species.variables[i].boundary == "absorbing"]
        self.walled = [
            i for i in self.moving if i not in self.absorbing and species.variables[i].length < np.inf
        ]
        self.ends = {i: self._ends_within_reach(species.variables[i]) for i in self.moving}
        self.notes: list[str] = []
        self.observed: dict[str, Expr] = {}
        for name, formula in species.observe.items():
            if reason := self._obstacle(formula.expr):
                self.notes.append(f"{species.name}.{name} is left out of the martingale tests: {reason}.")
            else:
                self.observed[name] = formula.expr
        labels = [
            "count",
            *(f"{v.name} ({kind})" for v in species.variables for kind in v.values or ("position", "spread")),
            *(f"{species.variable_names[i]} (edges)" for i in self.walled),
            *self.observed,
        ]
        self.labels = [f"{species.name}.{label}" for label in labels]
        self.timed = any("t" in names(expr) for expr in self.observed.values())

    def __call__(self, states: Floats, frame: Frame, time: Floats) -> Floats:
        """[function, individual]. States may lie a little outside their range."""
        variables = self.species.variables
        tapers = {i: _taper(*self.ends[i], states[:, i], frame.scale[:, i]) for i in self.moving}
        flat = {i: taper**2 for i, taper in tapers.items() if i not in self.absorbing}
        found = [np.ones(len(states))]
        for i, variable in enumerate(variables):
            if variable.values:
                found += [1.0 * (states[:, i] == value) for value in range(len(variable.values))]
                continue
            position = np.tanh((states[:, i] - frame.centre[:, i]) / frame.scale[:, i])
            found += [position * flat.get(i, 1.0), position**2 * flat.get(i, 1.0)]
        for i in self.walled:
            # Each jumps if the simulation confuses reflecting with wrapping.
            angle = np.pi * (states[:, i] - variables[i].low) / variables[i].length
            found.append(np.sin(2 * angle) if variables[i].boundary == "periodic" else np.cos(angle))
        if self.observed:
            held = np.clip(states, [v.low for v in variables], [v.high for v in variables])
            values: semantics.Values = {**self.parameters, "t": time, **semantics.named(self.species, held)}
            for expr in self.observed.values():
                found.append(found[0] * evaluate(expr, values))
                for i in flat:
                    if variables[i].name in names(expr):
                        found[-1] *= flat[i]
        stacked = np.array(found)
        for i in self.absorbing:
            stacked *= tapers[i]
        return stacked

    def _ends_within_reach(self, variable: Variable) -> tuple[float, float]:
        """A steady drift never leads back to the end that it leaves, as age never returns to 0."""
        dynamics = self.species.dynamics[variable.name]
        drift, noise = dynamics.drift, dynamics.noise
        if noise or not drift or variable.boundary == "periodic" or not drift.names <= self.parameters.keys():
            return variable.low, variable.high
        rises = evaluate(drift.expr, self.parameters) > 0
        return (-np.inf, variable.high) if rises else (variable.low, np.inf)

    def _obstacle(self, expr: Expr) -> str:
        if names(expr) & {interaction.name for interaction in self.species.interactions}:
            return "it uses an interaction"
        if not names(expr) <= {"t", *self.parameters, *self.species.variable_names}:
            return "it uses the environment"
        noisy = {name for name, dynamics in self.species.dynamics.items() if dynamics.noise}
        for node in walk(expr):
            if isinstance(node, Call):
                test = node.args[0] if node.op == "where" else node
                if node.op in _JUMPS and names(test) & {"t", *self.species.dynamics}:
                    return "it jumps between events"
                if node.op in _KINKS and names(node) & noisy:
                    return "it has a kink in a variable that diffuses"
        return ""


def _taper(low: float, high: float, x: Floats, scale: Floats) -> Floats:
    return np.tanh((x - low) / scale) * np.tanh((high - x) / scale)
