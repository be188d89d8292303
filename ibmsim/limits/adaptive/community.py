"""A finite set of strains: their differential equations, and the fitness of a rare mutant among them.

Masses are individuals / K, along the last axis; other axes are a batch. Callers silence NumPy's warnings.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ibmsim.errors import RunError
from ibmsim.formula.evaluate import Floats
from ibmsim.formula.functions import Function, Values
from ibmsim.formula.written import Formula, Law
from ibmsim.limits.adaptive.rates import Rate, SpeciesRates
from ibmsim.limits.adaptive.scope import initial_strains
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays

ROUNDING = 1e-12  # a rate this far below zero is zero
# A peak can halt the solution however narrow it is, so a step may pass over only one whose
# relative height, times its share of the step, is below this.
UNSEEN = 1e-12


class Community:
    """`traits[s]` has a row for each strain of species s. A species without variables is one strain."""

    def __init__(self, rates: Sequence[SpeciesRates], traits: Sequence[Floats]) -> None:
        self.rates, self.traits = rates, list(traits)
        ends = list(accumulate(map(len, traits), initial=0))
        self.size = ends[-1]
        self.slices = [slice(*pair) for pair in pairwise(ends)]

    @classmethod
    def initial(cls, model: PopulationModel, rates: Sequence[SpeciesRates]) -> tuple[Community, Floats]:
        """The strains at time 0, and their masses."""
        traits, masses = [], []
        for species in model.species:
            start = initial_strains(model, species)
            assert start is not None
            traits.append(start[0] if species.variables else np.zeros((1, 0)))
            masses.append(start[1] if species.variables else [start[1].sum()])
        return cls(rates, traits), np.concatenate(masses)

    @property
    def species(self) -> NDArray[np.intp]:
        """Of each strain."""
        return np.repeat(np.arange(len(self.traits)), [len(rows) for rows in self.traits])

    def only(self, keep: NDArray[np.bool_]) -> Community:
        """The community of some of the strains."""
        return Community(
            self.rates, [t[keep[part]] for t, part in zip(self.traits, self.slices, strict=True)]
        )

    def with_species(self, species: int, traits: Floats) -> Community:
        """The same, with other strains for one species."""
        return Community(self.rates, [traits if s == species else t for s, t in enumerate(self.traits)])

    def values(self, species: int, mass: Floats, traits: Floats | None = None) -> dict[str, Any]:
        """The traits and interactions of the strains of a species, or of rare mutants with these traits."""
        rates = self.rates[species]
        if traits is None:
            traits, weights = self.traits[species], self._weights[species]
        else:
            weights = self._kernels(species, traits)
        values = dict(zip(rates.traits, traits.T, strict=True))
        for name, source in rates.sources.items():
            values[name] = mass[..., self.slices[source]] @ weights[name].T
        return values

    def fitness(self, species: int, mass: Floats, traits: Floats) -> Floats:
        """The growth rate of each rare mutant."""
        return self.rates[species].growth.value(self.values(species, mass, traits)) + np.zeros(len(traits))

    def selection(self, species: int, mass: Floats, traits: Floats) -> Floats:
        """The gradient of fitness in the mutant's traits, a row for each mutant."""
        rates, values = self.rates[species], self.values(species, mass, traits)
        gradient = np.empty(traits.shape)
        for axis, direct in enumerate(rates.growth_gradient):
            gradient[:, axis] = direct(values)
            for name, slope in rates.growth.slopes.items():
                source = rates.sources[name]
                change = self._between(rates.kernel_gradients[name][axis], species, traits, source)
                gradient[:, axis] += slope(values) * (change @ mass[self.slices[source]])
        return gradient

    def terms(self, mass: Floats, slopes: bool = False) -> list[Floats]:
        """Growth and inflow, where mass′ = growth × mass + inflow; then, if asked, their Jacobians."""
        terms = [np.zeros(mass.shape), np.zeros(mass.shape)]
        if slopes:
            terms += [np.zeros((*mass.shape, self.size)), np.zeros((*mass.shape, self.size))]
        for species, (rates, part) in enumerate(zip(self.rates, self.slices, strict=True)):
            if part.start == part.stop:
                continue
            values = self.values(species, mass)
            terms[0][..., part] = rates.growth.value(values)
            if rates.inflow:
                terms[1][..., part] += rates.inflow
            if slopes:
                self._add_slopes(terms[2][..., part, :], species, rates.growth, values)
            for child, rate in rates.exports:
                children, each = self.slices[child], rate.value(values)
                terms[1][..., children] += (each * mass[..., part]).sum(-1, keepdims=True)
                if slopes:
                    block = np.zeros((*mass[..., part].shape, self.size))
                    self._add_slopes(block, species, rate, values)
                    block *= mass[..., part, None]
                    block[..., part] += np.asarray(each)[..., None] * np.eye(part.stop - part.start)
                    terms[3][..., children, :] += block.sum(-2, keepdims=True)
        return terms

    def change(self, mass: Floats) -> Floats:
        """The time derivative of the masses."""
        growth, inflow = self.terms(mass)
        return growth * mass + inflow

    def jacobian(self, mass: Floats) -> Floats:
        """Of `change`."""
        growth, _, growth_slopes, inflow_slopes = self.terms(mass, slopes=True)
        return growth[..., None] * np.eye(self.size) + mass[..., None] * growth_slopes + inflow_slopes

    def per_capita(self, mass: Floats) -> tuple[Floats, Floats]:
        """mass′ / mass and its Jacobian, for positive masses."""
        growth, inflow, growth_slopes, inflow_slopes = self.terms(mass, slopes=True)
        if not self.has_inflow:
            return growth, growth_slopes
        own = (inflow / mass)[..., None] * np.eye(self.size)
        return growth + inflow / mass, growth_slopes + (inflow_slopes - own) / mass[..., None]

    @cached_property
    def has_inflow(self) -> bool:
        """Whether any species gains individuals from outside or from another."""
        return any(rates.inflow or rates.exports for rates in self.rates)

    @cached_property
    def may_peak(self) -> bool:
        """Whether a rate may have a narrow feature in an interaction."""
        return any(rate.peaks for rates in self.rates for rate in rates.changes)

    def turnovers(self, mass: Floats) -> Floats:
        """The largest rate of each strain: the yardstick for a growth rate that is nearly zero."""
        largest = np.zeros(self.size)
        for species, (rates, part) in enumerate(zip(self.rates, self.slices, strict=True)):
            values = self.values(species, mass)
            for _, rate in rates.formulas:
                largest[part] = np.fmax(largest[part], np.abs(rate(values)))
        return largest

    def turnover(self, mass: Floats) -> float:
        """The largest rate of any strain, or 1 if nothing happens."""
        return float(self.turnovers(mass).max(initial=0)) or 1.0

    def missed_peak(self, path: Sequence[Floats]) -> float | None:
        """The share of a step at which it passed over a peak of a rate, given masses at 0, ½ and 1 of it."""
        shares, sizes = [], self.turnovers(path[0])
        for species, (rates, part) in enumerate(zip(self.rates, self.slices, strict=True)):
            for search in (rate.peaks for rate in rates.changes if rate.peaks and part.start < part.stop):
                values = [self.values(species, mass) for mass in path]
                shares.append(search.missed(values, UNSEEN * sizes[part] + 1e-300))
        return min(filter(None, shares), default=None)

    def fault(self, species: int, values: Values, count: int) -> tuple[int, RunError] | None:
        """The first of `count` individuals with a negative or undefined rate."""
        faults = [invalid(f, rate(values), values, count) for f, rate in self.rates[species].formulas]
        return min((f for f in faults if f), key=lambda fault: fault[0], default=None)

    def check(self, mass: Floats) -> None:
        """Raise RunError if a strain has a negative or undefined rate."""
        for species, traits in enumerate(self.traits):
            if fault := self.fault(species, self.values(species, mass), len(traits)):
                raise fault[1]

    def row(self, mass: Floats, K: float, time: float) -> Floats:
        """The model's columns."""
        row: list[float] = []
        for species, (rates, traits) in enumerate(zip(self.rates, self.traits, strict=True)):
            weights = mass[self.slices[species]]
            total = weights.sum()
            row += [total * K, total]
            for trait in traits.T:
                mean = trait[0] + weights @ (trait - trait[0]) / total if total else np.nan
                row += [mean, np.sqrt(weights @ (trait - mean) ** 2 / total) if total else np.nan]
            if rates.observed:
                values = {**self.values(species, mass), "t": time}
                row += [np.sum(weights * observed(values)) for observed in rates.observed]
        return np.array(row)

    def snapshot(self, mass: Floats) -> Arrays:
        """Each strain's traits, as for individuals, and its mass."""
        arrays: Arrays = {}
        for rates, traits, part in zip(self.rates, self.traits, self.slices, strict=True):
            name = rates.species.name
            arrays |= {f"{name}.{trait}": traits[:, i].copy() for i, trait in enumerate(rates.traits)}
            if rates.traits:
                arrays[f"{name}.strain.mass"] = mass[part].copy()
        return arrays

    def describe(self, species: int, traits: Floats) -> str:
        """Such as "x = 3.45"."""
        pairs = zip(self.rates[species].traits, traits, strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    @cached_property
    def _weights(self) -> list[dict[str, Floats]]:
        """The kernels between the strains, for each species."""
        return [self._kernels(species, traits) for species, traits in enumerate(self.traits)]

    def _kernels(self, species: int, traits: Floats) -> dict[str, Floats]:
        """Each kernel between these individuals (rows) and the strains that it sums over."""
        rates = self.rates[species]
        return {n: self._between(k, species, traits, rates.sources[n]) for n, k in rates.kernels.items()}

    def _between(self, kernel: Function, species: int, traits: Floats, source: int) -> Floats:
        """A kernel between these individuals (rows) and the strains of a species (columns)."""
        others = self.traits[source]
        values = {name: traits[:, i, None] for i, name in enumerate(self.rates[species].traits)}
        values |= {f"other.{name}": others[:, i] for i, name in enumerate(self.rates[source].traits)}
        matrix = np.empty((len(traits), len(others)))
        matrix[...] = kernel(values)
        return matrix

    def _add_slopes(self, rows: Floats, species: int, rate: Rate, values: Values) -> None:
        """Add the derivatives of a rate in the masses."""
        for name, slope in rate.slopes.items():
            columns = self.slices[self.rates[species].sources[name]]
            rows[..., columns] += np.asarray(slope(values))[..., None] * self._weights[species][name]


def invalid(formula: Formula, rate: Any, values: Values, count: int) -> tuple[int, RunError] | None:
    """Where a rate or a probability is first negative or undefined, and the error that says so."""
    if count == 0 or (rate.min() >= -ROUNDING and rate.max() < np.inf):
        return None
    rate = np.broadcast_to(rate, count)
    index = int(np.argmin((rate >= -ROUNDING) & np.isfinite(rate)))
    problem = f"is negative ({rate[index]:.4g})" if rate[index] < 0 else "is undefined"
    remedy = "Bound it, as in max(0, ...), or narrow the range of the trait."
    return index, error_at(formula, problem, remedy, values, index)


def error_at(written: Formula | Law, problem: str, remedy: str, values: Values, index: int) -> RunError:
    """An error that quotes a formula and the state of one individual."""
    state = ", ".join(f"{name} = {value[index]:.6g}" for name, value in values.items())
    return RunError(f"`{written.text}` {problem}" + (f" at {state}" if state else ""), remedy, written.place)
