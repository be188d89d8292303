"""The rates of each species, with the derivatives that equilibria and selection need."""

from collections.abc import Iterable, Mapping, Sequence, Set
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ibmsim.formula.boxes import Enclosures
from ibmsim.formula.derivative import derivative, fold, is_affine, simplify
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.functions import Function, function
from ibmsim.formula.interval_arrays import ArrayBounds
from ibmsim.formula.peaks import PeakSearch
from ibmsim.formula.ramps import with_ramps
from ibmsim.formula.tree import COMPARISONS, ZERO, Call, Expr, Number, names, walk
from ibmsim.limits.adaptive.scope import mutating
from ibmsim.model.events import Event
from ibmsim.model.population import PopulationModel

_KINKS = (*COMPARISONS, "floor", "abs", "min", "max", "where", "overlap")


class NarrowPeaks(PeakSearch):
    """Skips steps too short to hide anything, since bounds are slow to clear a formula that stays level."""

    def __init__(self, expr: Expr) -> None:
        super().__init__(expr)
        self._names = sorted(names(expr))
        self._enclosures = Enclosures([expr], self._names)

    def missed(self, path: Sequence[Mapping[str, ArrayLike]], allowed: ArrayLike) -> float | None:
        points = np.broadcast_arrays(*(values[name] for values in path for name in self._names))
        table = np.reshape(points, (len(path), len(self._names), -1))
        if self._enclosures.resolved(table.min(axis=0), table.max(axis=0)).all():
            return None
        return super().missed(path, allowed)


class Rate:
    """A function of an individual's traits and interactions, and its slope in each interaction.

    A threshold in an interaction is a steep ramp in `expr`, so that a density can rest on it.
    """

    def __init__(self, written: Expr, interactions: Set[str]) -> None:
        self.written, self.expr = written, with_ramps(written, interactions)
        self.value = function(self.expr, {})
        slopes = {name: derivative(self.expr, name) for name in sorted(interactions)}
        self.slopes = {name: function(slope, {}) for name, slope in slopes.items() if slope != ZERO}
        self.peaks = NarrowPeaks(written) if may_peak(written, interactions) else None

    @cached_property
    def bounds(self) -> ArrayBounds:
        """Of the rate, over ranges of its arguments."""
        return ArrayBounds(self.expr)


class SpeciesRates:
    """One species. Mutation is left out: a product of the same species copies the actor."""

    def __init__(self, model: PopulationModel, index: int) -> None:
        self.species = species = model.species[index]
        self.traits = species.variable_names
        constants = {**model.parameters, "distance": 0.0}
        interactions = frozenset(interaction.name for interaction in species.interactions)

        def rate(events: Iterable[Event], of: int) -> Rate:
            return Rate(fold(net_rate(events, of), constants), interactions)

        self.growth = rate(species.actions, index)
        self.gain = rate((e for e in species.actions if e.count_changes.get(index, 0) > 0), index).value
        self.affine = is_affine(self.growth.expr, interactions)
        # Products of another species, which has no variables.
        others = sorted({other for event in species.actions for other in event.count_changes} - {index})
        self.exports = [(other, rate(species.actions, other)) for other in others]
        self.inflow = float(evaluate(net_rate(species.arrivals, index), constants))
        self.formulas = [(event.rate, function(event.rate.expr, constants)) for event in species.actions]
        self.observed = [function(formula.expr, constants) for formula in species.observe.values()]
        self.sources = {i.name: i.source for i in species.interactions}
        self.kernel_exprs = {i.name: fold(i.kernel.expr, constants) for i in species.interactions}
        self.kernels = {name: function(kernel, {}) for name, kernel in self.kernel_exprs.items()}
        self.growth_gradient = self._gradient(self.growth.expr)
        self.kernel_gradients = {name: self._gradient(kernel) for name, kernel in self.kernel_exprs.items()}
        self.changes = [self.growth, *(export for _, export in self.exports)]
        # The laws of mutations: the trait, the law's name and its arguments.
        self.steps = [
            (self.traits.index(trait), law.name, [function(a, constants) for a in law.arguments])
            for _, mutation in mutating(model, index)
            for trait, law in mutation.offspring.items()
        ]
        # Whether fitness may have a kink or a jump in a trait.
        self.kinked = any(
            isinstance(node, Call) and node.op in _KINKS and names(node) & set(self.traits)
            for expr in (self.growth.written, *self.kernel_exprs.values())
            for node in walk(expr)
        )

    def _gradient(self, expr: Expr) -> list[Function]:
        """The derivative in each trait."""
        return [function(derivative(expr, trait), {}) for trait in self.traits]


def rates_of(model: PopulationModel) -> list[SpeciesRates]:
    """Those of every species, in order."""
    return [SpeciesRates(model, index) for index in range(len(model.species))]


def net_rate(events: Iterable[Event], species: int) -> Expr:
    """Σ rate × change of the count of a species: its growth per actor through these events."""
    total: Expr = ZERO
    for event in events:
        change = event.count_changes.get(species, 0)
        total = total + change * event.rate.expr if change > 0 else total - abs(change) * event.rate.expr
    return simplify(total)


def may_peak(expr: Expr, variables: Set[str]) -> bool:
    """False for polynomials of low degree, and their ratios whose denominators are sums of positive terms.

    Those have no feature that is narrow beside the variables themselves, and need no search for one.
    """
    if not isinstance(expr, Call) or not names(expr) & variables:
        return False
    last = expr.args[-1]
    if expr.op == "/" and names(last) & variables:
        plain = all(
            node.op in ("+", "*", "/", "^") if isinstance(node, Call) else getattr(node, "value", 0) >= 0
            for node in walk(last)
        )
    else:
        low_power = expr.op == "^" and isinstance(last, Number) and 0 <= last.value <= 4
        plain = low_power or expr.op in ("+", "-", "*", "/", "neg")
    return not plain or any(may_peak(argument, variables) for argument in expr.args)
