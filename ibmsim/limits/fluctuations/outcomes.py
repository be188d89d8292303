"""What an event does to a test function φ: the mean and the square of Σ φ(products) − Σ φ(those removed)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.moments import mean_and_variance
from ibmsim.formula.tree import Name
from ibmsim.formula.written import Formula, Law
from ibmsim.limits.density.effects import Effect, Mesh, Yield, litter_sizes
from ibmsim.limits.density.offspring import Offspring
from ibmsim.limits.density.population import Part
from ibmsim.limits.density.system import System
from ibmsim.limits.fluctuations.matrices import Matrix, flat, matrix_of
from ibmsim.model.events import PARTNER, Product, Threshold

MOST_OUTCOMES = 40_000


class TooLargeError(RunError):
    """An event has more outcomes on this grid than can be listed."""


@dataclass(frozen=True, eq=False)
class _Term:
    """So many individuals, or so much of a release, whose φ is `matrix @ φ[target]` on average."""

    size: Yield
    target: slice
    matrix: Matrix | None  # [outcome, node]; None for a copy of the actor
    litter: int | None  # the index of the product; None for a release


class Outcomes:
    """Of one event: every node of the actor, with every node of what matters of the partner and of the draws.

    Arrays are [actor, partner, draws], and test functions add a last dimension.
    """

    def __init__(
        self, effect: Effect, system: System, slices: list[slice], outside: Mapping[str, slice]
    ) -> None:
        """`slices` are each species' rows in a test function, and `outside` the environment's."""
        self.effect, self._system, self._slices, self._outside = effect, system, slices, outside
        event, pairing = effect.event, effect.pairing
        self._products = [self._from_actor(product) for product in event.products]
        exprs = [a for product in self._products for law in product.every_law() for a in law.arguments]
        exprs += [formula.expr for formula in event.formulas()][1:]
        if pairing and event.partner and event.partner.removed:
            exprs += [Name(PARTNER + name) for name in pairing.partner.axes]
        nodes = round((48 if system.layout.gridded else 2000) ** (1 / max(len(event.draws), 1)))
        self._mesh = mesh = Mesh(effect, False, exprs, system.layout, max(nodes, 12))
        self._shape = tuple(axis.size for axis in mesh.axes.values())
        own, draws = len(effect.actor.shape), len(self._shape) - len(mesh.draws)
        self.sizes = tuple(map(math.prod, (self._shape[:own], self._shape[own:draws], self._shape[draws:])))
        if math.prod(self.sizes) > max(MOST_OUTCOMES, self.sizes[0]):
            raise TooLargeError(f"the event {event.name} has too many outcomes", "Use fewer variables.")
        self._timed = any("t" in law.names for law in event.every_law())
        self._terms: list[_Term] = []
        self._kernel: Matrix = self._weights() if pairing else None  # [partner's node, (actor, partner)]

    def _from_actor(self, product: Product) -> Product:
        """A copy of the partner, as a product whose every variable has a law."""
        if product.copies == "actor":
            return product
        names = self._system.model.species[product.species].variable_names
        return replace(product, laws={n: Law("fixed", (Name(PARTNER + n),)) for n in names} | product.laws)

    def _weights(self) -> Matrix:
        pairing = self.effect.pairing
        assert pairing
        shape, read = pairing.partner.shape, [list(pairing.partner.axes).index(n) for n in self._mesh.read]
        found, _ = matrix_of(lambda mass: pairing.forward(mass) + np.zeros(pairing.actor.shape), shape)
        kernel = sparse.coo_array(found)
        places = np.unravel_index(kernel.row, shape) if shape else ()
        kind = np.ravel_multi_index([places[i] for i in read], [shape[i] for i in read]) if read else 0
        columns = (kernel.row, kernel.col * self.sizes[1] + kind)
        return sparse.csr_array((kernel.data, columns), (kernel.shape[0], self.sizes[0] * self.sizes[1]))

    def terms(self, grid: Part) -> list[_Term]:
        """At the time of this part."""
        if self._terms and not self._timed:
            return self._terms
        system, mesh, self._terms = self._system, self._mesh, []
        values = grid.values if mesh.plain else mesh.at(grid.values, [])[0]
        space = [axis.name for axis in system.model.space]
        for litter, product in enumerate(self._products):
            child = system.populations[product.species]
            for mutant, size in enumerate(litter_sizes(product, mesh)):
                offspring, matrix = (
                    Offspring(product, bool(mutant), mesh.axes, child.axes, space, mesh.known),
                    None,
                )
                if not offspring.clonal:
                    matrix, _ = matrix_of(lambda m: offspring(m, values) + np.zeros(child.shape), self._shape)  # noqa: B023
                self._terms.append(_Term(size, self._slices[product.species], matrix, litter))
        for name, amount in self.effect.event.releases.items():
            cells = gathering(system, name, self.effect.index, grid)
            rows = np.arange(self.sizes[0]).repeat(self.sizes[1] * self.sizes[2])
            self._terms.append(
                _Term(Yield(mesh, ((amount, "amount"),)), self._outside[name], cells[rows], None)
            )
        return self._terms

    def amounts(self, grid: Part) -> list[Floats]:
        """Per actor and partner: the rate of each outcome, then that times the size of each term."""
        mesh, formula, trigger = self._mesh, self.effect.event.formula, self.effect.event.trigger
        values, chance = (None, np.ones(())) if mesh.plain else mesh.at(grid.values, [])
        kind = "rate" if isinstance(trigger, Formula) else "probability"
        rate = np.ones(()) if isinstance(trigger, Threshold) else grid.value(formula, kind, [])
        rate = rate.reshape(rate.shape + (1,) * (len(self._shape) - rate.ndim)) * chance
        sizes = [term.size.amount(grid, [], values) for term in self.terms(grid)]
        return [flat(rate * size, self._shape).reshape(self.sizes) for size in (np.ones(()), *sizes)]

    def litter_variances(self, grid: Part) -> list[Floats]:
        """Of the count of each product."""
        values = grid.values if self._mesh.plain else self._mesh.at(grid.values, [])[0]
        found = [
            evaluate(mean_and_variance(p.count)[1], values) if p.count else np.zeros(())
            for p in self._products
        ]
        return [np.nan_to_num(flat(variance, self._shape)).reshape(self.sizes) for variance in found]

    def choice(self, masses: list[Floats]) -> tuple[Floats, Floats]:
        """The chance of each partner for each actor, and one over the actor's sum."""
        if not (pairing := self.effect.pairing) or not self.effect.event.partner:
            return np.ones((self.sizes[0], 1)), np.zeros(self.sizes[0])
        weights = (masses[self.effect.event.partner.species] @ self._kernel).reshape(self.sizes[:2])
        total = weights.sum(axis=1)
        inverse = np.where(total > 1e-290, 1 / (total + flat(pairing.floor, pairing.actor.shape)), 0)
        return weights * inverse[:, None], inverse

    def changes(self, terms: list[_Term], tests: Floats) -> list[Floats]:
        """Of φ, to be weighed by the `amounts`: through those removed, then per unit of each term."""
        event, own = self.effect.event, tests[self._slices[self.effect.index]][:, None, None]
        removed = -own * event.removes_actor
        if event.partner and event.partner.removed:
            removed = removed - tests[self._slices[event.partner.species]][None, :, None]
        made = (
            own if t.matrix is None else (t.matrix @ tests[t.target]).reshape(*self.sizes, -1) for t in terms
        )
        return [removed, *made]

    def through_partners(self, excess: Floats) -> Floats:
        """What each node of the partners gains from an [actor, partner] array, through the kernel."""
        return self._kernel @ excess.reshape(-1, excess.shape[-1])


class Acts:
    """The outcomes of an event at one instant, for actors of a given mass."""

    def __init__(self, outcomes: Outcomes, grid: Part, mass: Floats, masses: list[Floats]) -> None:
        self.outcomes, self.mass, self._grid = outcomes, mass, grid
        self._terms, self.amounts = outcomes.terms(grid), outcomes.amounts(grid)
        self._chances, self._inverse = outcomes.choice(masses)

    def changes(self, tests: Floats) -> list[Floats]:
        return self.outcomes.changes(self._terms, tests)

    def _by_partner(self, amounts: list[Floats], changes: list[Floats]) -> Floats:
        found = (
            (amount[..., None] * change).sum(axis=2)
            for amount, change in zip(amounts, changes, strict=True)
            if amount.any()
        )
        return sum(found, np.zeros((*self._chances.shape, changes[0].shape[-1])))

    def mean(self, amounts: list[Floats], changes: list[Floats]) -> Floats:
        """The mean change of φ for one actor at each node."""
        found = self._by_partner(amounts, changes)
        return (self._chances[..., None] * found).sum(axis=1) if self.outcomes.effect.pairing else found[:, 0]

    def on_partners(self, changes: list[Floats], mean: Floats) -> Floats:
        """The effect of one more partner at each node, who takes the place of others."""
        excess = self._by_partner(self.amounts, changes) - mean[:, None]
        return self.outcomes.through_partners((self.mass * self._inverse)[:, None, None] * excess)

    def own_rate(self) -> Floats:
        """The actor's copies less its removals."""
        sizes = (a for a, term in zip(self.amounts[1:], self._terms, strict=True) if term.matrix is None)
        rate = sum(sizes, -self.amounts[0] * self.outcomes.effect.event.removes_actor)
        return np.asarray((rate.sum(axis=2) * self._chances).sum(axis=1))

    def square(self, tests: Floats, weights: Floats, separate: bool = False) -> Floats:
        """Σ mass × E[change × change] between each two columns. The part Σ w φφ is added to `weights`.

        With `separate`, removal and product are two events, of which the first has been counted already.
        """
        changes, rate = self.changes(tests), self.amounts[0]
        actors = self.mass[:, None, None] * self._chances[..., None]
        events, sizes = (
            actors * rate,
            [amount / np.where(rate > 0, rate, np.inf) for amount in self.amounts[1:]],
        )
        litters: dict[int, list[Floats]] = {}
        whole = changes[0]
        for term, size, change in zip(self._terms, sizes, changes[1:], strict=True):
            whole = whole + (made := size[..., None] * change)
            if term.litter is not None:
                born = (events * size).ravel()
                weights[term.target] += born if term.matrix is None else born @ term.matrix
                count, total = litters.get(term.litter, [np.zeros(()), np.zeros(())])
                litters[term.litter] = [count + size, total + made]
        if separate:
            return -_gram(events, changes[0])
        square = _gram(events, whole)
        for (count, total), variance in zip(
            litters.values(), self.outcomes.litter_variances(self._grid), strict=True
        ):
            square += _gram(events * (variance - count) / np.where(count > 1e-150, count, np.inf) ** 2, total)
        return square


def _gram(weights: Floats, values: Floats) -> Floats:
    rows = np.broadcast_to(values, (*weights.shape, values.shape[-1])).reshape(weights.size, -1)
    return (rows.T * weights.ravel()) @ rows


def gathering(system: System, name: str, species: int, grid: Part) -> Matrix:
    """[node, cell]: how a unit of mass at each node counts in a variable of the environment."""

    def gathered(units: Floats) -> Floats:
        return np.array([system.environment.gathered(name, species, grid, unit) for unit in units])

    return matrix_of(gathered, system.populations[species].shape)[0]
