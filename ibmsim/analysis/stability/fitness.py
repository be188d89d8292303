"""Invasion fitness as a formula of the mutant's traits and of the residents' traits and densities."""

from itertools import combinations

import numpy as np

from ibmsim.analysis.stability.residents import Residents
from ibmsim.formula.boxes import Enclosures, partition, parts_of
from ibmsim.formula.derivative import derivative, fold, on_diagonal, simplify
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.roots import System, Zero
from ibmsim.formula.tree import Expr, Name, Number, substitute
from ibmsim.limits.adaptive.rates import Rate

_DECADES = 30  # of density, searched on either side of the initial one
_MOST_OPTIONAL = 3  # species that do not evolve, up to which each combination of them is searched


class Fitness:
    """A state is the traits that evolve, then the density of every species."""

    def __init__(self, residents: Residents) -> None:
        self.residents, rates = residents, residents.rates
        self.traits = [trait.label for trait in residents.traits]
        self.mutants = [f"{label}′" for label in self.traits]
        self.densities = [f"n[{index}]" for index in range(len(rates))]
        self.names = self.traits + self.densities
        self.of = [self._rate(index, own.growth) for index, own in enumerate(rates)]
        self._slopes = [
            derivative(self.of[t.species], y) for t, y in zip(residents.traits, self.mutants, strict=True)
        ]
        self.gradient = list(map(self._resident, self._slopes))
        self.growth = []  # per capita, with arrivals
        for index, own in enumerate(rates):
            arrivals: Expr = Number(own.inflow)
            for parent, other in enumerate(rates):
                for rate in (rate for child, rate in other.exports if child == index):
                    arrivals = arrivals + self._rate(parent, rate) * Name(self.densities[parent])
            self.growth.append(self._resident(self.of[index] + arrivals / Name(self.densities[index])))
        # Whether a density may rest on a threshold, where these formulas do not vanish.
        self.has_threshold = any(rate.expr != rate.written for own in rates for rate in own.changes)

    def singular_states(self, box: Floats, effort: float) -> tuple[list[Zero], bool]:
        """Where every gradient and growth rate may vanish, and whether there is no other place."""
        residents, count = self.residents, len(self.traits)
        optional = [
            i for i, own in enumerate(residents.rates) if i not in residents.evolving and not own.inflow
        ]
        most = len(optional) if len(optional) <= _MOST_OPTIONAL else 0
        absences = [absent for size in range(most + 1) for absent in combinations(optional, size)]
        typical = np.where(residents.initial_mass > 0, residents.initial_mass, residents.initial_mass.max())
        ends = np.r_[box, np.outer(typical, [10.0**-_DECADES, 10.0**_DECADES])]
        found, complete = [], most == len(optional) and not self.has_threshold
        for absent in absences:
            kept = [i for i in range(len(self.names)) if i - count not in absent]
            zero = {self.densities[index]: 0.0 for index in absent}
            exprs = [fold([*self.gradient, *self.growth][i], zero) for i in kept]
            zeros = System(exprs, [self.names[i] for i in kept]).zeros(
                ends[kept, 0], ends[kept, 1], effort / len(absences)
            )
            complete &= zeros.complete and not zeros.flat
            spread = np.eye(len(self.names))[:, kept]
            found += [Zero(spread @ z.low, spread @ z.high, z.simple) for z in zeros.found]
        return found, complete

    def second_derivatives(self, state: Floats, error: Floats) -> list[tuple[Floats, Floats]]:
        """The Hessian of fitness and the Jacobian of the gradient, each with bounds on its errors."""
        count = len(self.traits)
        kept = [i for i in range(len(state)) if i < count or state[i] > 0]

        def table(exprs: list[Expr], rows: int) -> tuple[Floats, Floats]:
            bounds = Enclosures(exprs, self.names).bounds((state - error)[:, None], (state + error)[:, None])
            exact = Enclosures(exprs, self.names).bounds(state[:, None], state[:, None])
            middle = ((exact.low + exact.high) / 2).reshape(rows, -1)
            return middle, (bounds.high - bounds.low).reshape(rows, -1)

        hessian = table([self._resident(derivative(s, y)) for s in self._slopes for y in self.mutants], count)
        exprs = [[*self.gradient, *self.growth][i] for i in kept]
        slopes, errors = table([derivative(expr, self.names[i]) for expr in exprs for i in kept], len(kept))
        # The densities follow the traits, by the implicit function theorem.
        scales = np.abs(slopes[count:, count:] * state[kept[count:]]).max(axis=1, keepdims=True)
        try:
            inverse = np.linalg.inv(slopes[count:, count:] / scales) / scales.T
        except np.linalg.LinAlgError:
            inverse = np.full((len(scales), len(scales)), np.nan)
        right = np.r_[np.eye(count), -inverse @ slopes[count:, :count]]
        left = np.c_[np.eye(count), -slopes[:count, count:] @ inverse]
        errors = np.abs(left) @ (errors + 1e-14 * np.abs(slopes)) @ np.abs(right)
        return [hessian, (slopes[:count] @ right, errors)]

    def resolving(self, index: int, values: Floats, resident: Floats | None = None) -> Floats:
        """These values of a trait, with more around each narrow feature of the formulas.

        The values are those of residents, or of mutants in the state `resident`.
        """
        name, exprs = self.traits[index], [*self.gradient, *self.growth]
        if resident is not None:
            fitness = self.of[self.residents.traits[index].species]
            others = dict(
                zip(self.mutants + self.names, [*resident[: len(self.traits)], *resident], strict=True)
            )
            del others[name := self.mutants[index]]
            exprs = [fold(fitness, others)]
        edges, _ = partition([part for expr in exprs for part in parts_of(expr, {name})], name, values, 600)
        return np.union1d(edges, ((edges[:-1] + edges[1:]) / 2)[~np.isin(edges[:-1], values)])

    def _rate(self, species: int, rate: Rate) -> Expr:
        """For a mutant."""
        rates, own = self.residents.rates[species], self._values(species, self.mutants)
        sums = {}
        for name, source in rates.sources.items():
            others = {f"other.{trait}": value for trait, value in self._values(source, self.traits).items()}
            sums[name] = substitute(rates.kernel_exprs[name], own | others) * Name(self.densities[source])
        return simplify(substitute(rate.written, own | sums))

    def _values(self, species: int, names: list[str]) -> dict[str, Expr]:
        """What stands for each trait of a species: one of these names if it evolves, else its value."""
        traits = self.residents.rates[species].traits
        values: dict[str, Expr] = dict(
            zip(traits, map(Number, self.residents.base.traits[species][0].tolist()), strict=True)
        )
        pairs = zip(self.residents.traits, names, strict=True)
        return values | {t.variable.name: Name(name) for t, name in pairs if t.species == species}

    def _resident(self, expr: Expr) -> Expr:
        """For a mutant that equals the resident."""
        return on_diagonal(expr, dict(zip(self.mutants, map(Name, self.traits), strict=True)))
