"""The mutants of one event: how many there are, and where their traits fall."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ibmsim.formula import laws
from ibmsim.formula.derivative import fold
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.functions import Values, function
from ibmsim.formula.ramps import with_ramps
from ibmsim.limits.adaptive.community import error_at, invalid
from ibmsim.limits.adaptive.scope import mutating
from ibmsim.model.events import Event, Mutation
from ibmsim.model.population import PopulationModel

_SYMMETRIC = ("fixed", "normal", "laplace", "uniform")


class Mutations:
    """Those of one event. `rough` makes the integral over steps coarser, to measure its error."""

    def __init__(
        self, model: PopulationModel, species: int, event: Event, mutation: Mutation, rough: bool
    ) -> None:
        self._rough = rough
        self.species, self.variables = species, model.species[species].variables
        self._probability = mutation.probability
        self._chance = function(self._probability.expr, model.parameters)
        interactions = {interaction.name for interaction in model.species[species].interactions}
        self._rate = function(with_ramps(fold(event.rate.expr, model.parameters), interactions), {})
        offspring = mutation.offspring
        self._laws = {axis: offspring[v.name] for axis, v in enumerate(self.variables) if v.name in offspring}
        self._arguments = {
            axis: [function(a, model.parameters) for a in law.arguments] for axis, law in self._laws.items()
        }

    def supply(self, values: Values, mass: Floats) -> Floats:
        """Mutants per unit of time from each strain: μ b n."""
        chance = np.asarray(self._chance(values))
        if fault := invalid(self._probability, chance, values, len(mass)):
            raise fault[1]
        return np.maximum(chance * self._rate(values), 0) * mass

    def draw(self, values: Values, traits: Floats, rng: np.random.Generator) -> Floats:
        """A mutant for each parent. NaN marks a trait that fell beyond an absorbing boundary."""
        mutants = traits.copy()
        for axis, law in self._laws.items():
            variable, arguments = self.variables[axis], self._evaluate(axis, values)
            drawn = laws.sample(law.name, arguments, rng, len(traits))
            if variable.boundary == "periodic":
                drawn = variable.wrapped(drawn)
            elif drawn.min() < variable.low or drawn.max() > variable.high:
                outside = (drawn < variable.low) | (drawn > variable.high)
                closed = variable.boundary == "closed"
                again: Any = np.nan
                if closed:
                    ends = variable.low, variable.high
                    again = laws.conditioned_quantile(law.name, arguments, *ends, rng.random(len(drawn)))
                drawn = np.where(outside, again, drawn)
                if closed and np.isnan(drawn).any():
                    problem = f"has no chance of falling within the range of `{variable.name}`"
                    raise error_at(law, problem, "Widen the range.", values, int(np.isnan(drawn).argmax()))
            mutants[:, axis] = drawn
        return mutants

    def variances(self, values: Values, count: int) -> Floats:
        """Of a step, for each parent (rows) and trait (columns)."""
        variances = np.zeros((count, len(self.variables)))
        for axis, law in self._laws.items():
            variances[:, axis] = laws.variance(law.name, self._evaluate(axis, values))
            if not np.isfinite(variances).all():
                raise error_at(law, "has no finite variance", "Use a law with lighter tails.", values, 0)
        return variances

    def response(self, values: Values, traits: Floats, selection: Floats) -> Floats:
        """The mean of h max(h·selection, 0) over each parent's steps h: ½ Σ selection, if symmetric."""
        response = self.variances(values, len(traits)) * selection / 2
        arguments = {axis: self._evaluate(axis, values) for axis in self._laws}
        if all(self._is_symmetric(axis, arguments[axis], traits) for axis in self._laws):
            return response
        for strain, (parent, gradient) in enumerate(zip(traits, selection, strict=True)):
            own = {i: [np.broadcast_to(a, len(traits))[strain] for a in arguments[i]] for i in arguments}
            steps, weights = self._steps(own, parent)
            response[strain] = (weights * np.maximum(steps @ gradient, 0)) @ steps
        return response

    def _is_symmetric(self, axis: int, arguments: list[Any], traits: Floats) -> bool:
        """Whether steps along a trait are symmetric about the parent."""
        name = self._laws[axis].name
        size = np.abs(arguments[0]) + np.abs(arguments[-1])
        return (
            name in _SYMMETRIC
            and (np.abs(laws.mean(name, arguments) - traits[:, axis]) <= 1e-12 * size).all()
        )

    def _steps(self, arguments: Mapping[int, list[Any]], parent: Floats) -> tuple[Floats, Floats]:
        """Steps and their probabilities: the trapezoidal rule in each trait's normal score."""
        from scipy.special import ndtr

        count = int(np.clip(40_000 ** (1 / len(arguments)), 9, 801))
        scores = np.linspace(-5.5, 5.5, count // 2) if self._rough else np.linspace(-7, 7, count)
        weight = np.exp(-(scores**2) / 2)
        steps, weights = np.zeros((1, len(parent))), np.ones(1)
        for axis, law in self._laws.items():
            step = laws.quantile(law.name, arguments[axis], ndtr(scores)) - parent[axis]
            steps = np.repeat(steps, len(scores), axis=0)
            steps[:, axis] = np.tile(step, len(weights))
            weights = np.outer(weights, weight / weight.sum()).ravel()
        return steps, weights

    def _evaluate(self, axis: int, values: Values) -> list[Any]:
        """The arguments of a trait's law. Raises RunError if they are out of range."""
        law, arguments = self._laws[axis], [argument(values) for argument in self._arguments[axis]]
        valid = laws.valid(law.name, arguments)
        if not valid.all():
            remedy = f"`{law.name}` needs {laws.RULES[law.name]}."
            raise error_at(law, "has an argument out of range", remedy, values, int(valid.argmin()))
        return arguments


def mutations_of(model: PopulationModel, rough: bool = False) -> list[Mutations]:
    """Those of every species."""
    return [
        Mutations(model, s, *kind, rough) for s in range(len(model.species)) for kind in mutating(model, s)
    ]
