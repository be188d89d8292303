"""The observables of an environment, and their terms in the generator.

Each is Σ w g(E) over the cells of a variable. The weights w give the mean, or a wave along one axis, which
feels diffusion and transport. The function g is flat at an end of the range, so reflection adds no term.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ibmsim.analysis.martingales.generator import Rule
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.written import Formula
from ibmsim.model.environment import EnvironmentVariable
from ibmsim.model.population import PopulationModel
from ibmsim.simulation import environment_semantics as environment
from ibmsim.simulation import semantics


class EnvironmentTerms:
    """Of one variable."""

    def __init__(self, model: PopulationModel, variable: EnvironmentVariable) -> None:
        self.model, self.variable, self.labels = model, variable, [variable.column]
        cells, weights = variable.cells, [np.ones(variable.cells)]
        for index, axis, count in zip(np.indices(cells), model.space, cells, strict=False):
            if count > 1:
                weights.append(
                    np.cos(np.pi * (index + 0.5) / count * (2 if axis.boundary == "periodic" else 1))
                )
                self.labels.append(f"{variable.column} (wave along {axis.name})")
        self.weights = np.array(weights) / weights[0].size
        self.jumps = [(jump, jump.trigger) for jump in variable.jumps if isinstance(jump.trigger, Formula)]
        names = ["drift", "noise", "diffusion and velocity", *(f"{jump.name}.rate" for jump, _ in self.jumps)]
        given = [variable.drift, variable.noise, variable.diffusion or variable.velocity, *self.jumps]
        self.rules = [
            Rule(f"{variable.column}.{name}" if part else "", 2 if name == "noise" else 1)
            for name, part in zip(names, given, strict=True)
        ]

    def values(self, levels: environment.Levels) -> Floats:
        return self._total(self._g(levels[self.variable.name])[0])

    def terms(
        self, levels: environment.Levels, states: Sequence[Floats], time: float, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """[drift, bracket or rate × jump⁴; observable], for each of `rules`."""
        variable, none = self.variable, np.zeros(len(self.labels))
        values = environment.own_values(self.model, variable, levels, states, time)
        g, slope, curvature = self._g(levels[variable.name])
        drift, noise = (evaluate(f.expr, values) if f else 0.0 for f in (variable.drift, variable.noise))
        yield np.array([self._total(slope * drift), none, none])
        bracket = ((self.weights * slope * noise) ** 2).reshape(len(none), -1).sum(axis=1)
        yield np.array([self._total(curvature * noise**2 / 2), bracket, none])
        yield np.array(
            [self._total(slope * environment.transport(self.model, variable, levels, time)), none, none]
        )
        whole = values | environment.read(self.model, levels, None)
        for jump, formula in self.jumps:
            rate = semantics.rate(formula, whole, 1)
            change = (
                self._total(self._g(environment.draw(variable, jump.to, values, rng))[0] - g)
                if rate
                else none
            )
            yield rate * np.array([change, change**2, change**4])

    def release(self, amount: Formula, values: semantics.Values, size: int) -> Floats:
        """[observable, actor]: the jump when each of these actors releases."""
        variable, level = self.variable, np.zeros(size) + values[self.variable.name]
        added = evaluate(amount.expr, values) * environment.per_individual(self.model, variable)
        change = self._g(np.clip(level + added, variable.low, variable.high))[0] - self._g(level)[0]
        cell = environment.cell_of(self.model, variable, [values[axis.name] for axis in self.model.space])
        return np.array([weight[cell] * change for weight in self.weights])

    def _total(self, amounts: Any) -> Floats:
        return (self.weights * amounts).reshape(len(self.labels), -1).sum(axis=1)

    def _g(self, level: Floats) -> tuple[Any, Any, Any]:
        """g and its first two derivatives."""
        low, high = self.variable.low, self.variable.high
        if high - low < np.inf:
            k = np.pi / (high - low)
            angle = k * (level - low)
            return np.cos(angle), -k * np.sin(angle), -k * k * np.cos(angle)
        if np.isinf(low) and np.isinf(high):
            return level, 1.0, 0.0
        gap = level - (low if np.isinf(high) else high)
        return gap**2, 2 * gap, 2.0
