"""What an individual of each species does, with the derivatives that equilibria and selection need."""

from collections.abc import Iterable, Mapping

from ibmsim.formula.derivative import derivative, fold, is_affine
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.functions import Function, function
from ibmsim.formula.tree import ZERO, Expr
from ibmsim.model.population import PopulationModel


class Rate:
    """A function of an individual's traits and interactions, and its slope in each interaction."""

    def __init__(self, expr: Expr, interactions: Iterable[str], parameters: Mapping[str, float]) -> None:
        self.expr = fold(expr, parameters)
        self.value = function(self.expr, {})
        slopes = {name: derivative(self.expr, name) for name in interactions}
        self.slopes = {name: function(slope, {}) for name, slope in slopes.items() if slope != ZERO}


class Rules:
    """One species. Mutation is left out: children copy their parent."""

    def __init__(self, model: PopulationModel, index: int) -> None:
        self.species = species = model.species[index]
        self.traits = species.variable_names
        constants = {**model.parameters, "distance": 0.0}
        names = [interaction.name for interaction in species.interactions]
        births = sum((b.rate.expr for b in species.births if b.species == index), start=ZERO)
        self.birth = function(births, constants)
        self.growth = Rate(births - (species.death.expr if species.death else ZERO), names, constants)
        self.affine = is_affine(self.growth.expr, frozenset(names))
        # Children of another species, which has no variables.
        self.exports = [
            (b.species, Rate(b.rate.expr, names, constants)) for b in species.births if b.species != index
        ]
        self.immigration = sum(float(evaluate(fold(i.rate.expr, constants), {})) for i in species.immigration)
        formulas = [b.rate for b in species.births] + ([species.death] if species.death else [])
        self.rates = [(formula, function(formula.expr, constants)) for formula in formulas]
        self.observed = [function(formula.expr, constants) for formula in species.observe.values()]
        self.sources = {i.name: i.source for i in species.interactions}
        kernels = {i.name: fold(i.kernel.expr, constants) for i in species.interactions}
        self.kernels = {name: function(kernel, {}) for name, kernel in kernels.items()}
        self.growth_gradient = self._gradient(self.growth.expr)
        self.kernel_gradients = {name: self._gradient(kernel) for name, kernel in kernels.items()}

    def _gradient(self, expr: Expr) -> list[Function]:
        return [function(derivative(expr, trait), {}) for trait in self.traits]


def rules_of(model: PopulationModel) -> list[Rules]:
    return [Rules(model, index) for index in range(len(model.species))]
