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
from ibmsim.limits.adaptive.rules import Rate, Rules
from ibmsim.limits.adaptive.scope import initial_strains
from ibmsim.model.population import PopulationModel
from ibmsim.process import Arrays

ROUNDING = 1e-12  # a rate this far below zero is zero


class Community:
    """`traits[s]` has a row for each strain of species s. A species without variables is one strain."""

    def __init__(self, rules: Sequence[Rules], traits: Sequence[Floats]) -> None:
        self.rules, self.traits = rules, list(traits)
        ends = list(accumulate(map(len, traits), initial=0))
        self.size = ends[-1]
        self.slices = [slice(*pair) for pair in pairwise(ends)]

    @classmethod
    def initial(cls, model: PopulationModel, rules: Sequence[Rules]) -> tuple[Community, Floats]:
        traits, masses = [], []
        for species in model.species:
            start = initial_strains(model, species)
            assert start is not None
            traits.append(start[0] if species.variables else np.zeros((1, 0)))
            masses.append(start[1] if species.variables else [start[1].sum()])
        return cls(rules, traits), np.concatenate(masses)

    @property
    def species(self) -> NDArray[np.intp]:
        """Of each strain."""
        return np.repeat(np.arange(len(self.traits)), [len(rows) for rows in self.traits])

    def only(self, keep: NDArray[np.bool_]) -> Community:
        return Community(
            self.rules, [t[keep[part]] for t, part in zip(self.traits, self.slices, strict=True)]
        )

    def with_species(self, species: int, traits: Floats) -> Community:
        return Community(self.rules, [traits if s == species else t for s, t in enumerate(self.traits)])

    def values(self, species: int, mass: Floats, traits: Floats | None = None) -> dict[str, Any]:
        """The traits and interactions of the strains of a species, or of rare mutants with these traits."""
        rules = self.rules[species]
        if traits is None:
            traits, weights = self.traits[species], self._weights[species]
        else:
            weights = self._kernels(species, traits)
        values = dict(zip(rules.traits, traits.T, strict=True))
        for name, source in rules.sources.items():
            values[name] = mass[..., self.slices[source]] @ weights[name].T
        return values

    def fitness(self, species: int, mass: Floats, traits: Floats) -> Floats:
        """The growth rate of each rare mutant."""
        return self.rules[species].growth.value(self.values(species, mass, traits)) + np.zeros(len(traits))

    def selection(self, species: int, mass: Floats, traits: Floats) -> Floats:
        """The gradient of fitness in the mutant's traits, a row for each mutant."""
        rules, values = self.rules[species], self.values(species, mass, traits)
        gradient = np.empty(traits.shape)
        for axis, direct in enumerate(rules.growth_gradient):
            gradient[:, axis] = direct(values)
            for name, slope in rules.growth.slopes.items():
                source = rules.sources[name]
                change = self._between(rules.kernel_gradients[name][axis], species, traits, source)
                gradient[:, axis] += slope(values) * (change @ mass[self.slices[source]])
        return gradient

    def terms(self, mass: Floats, slopes: bool = False) -> list[Floats]:
        """Growth and inflow, where mass′ = growth × mass + inflow; then, if asked, their Jacobians."""
        terms = [np.zeros(mass.shape), np.zeros(mass.shape)]
        if slopes:
            terms += [np.zeros((*mass.shape, self.size)), np.zeros((*mass.shape, self.size))]
        for species, (rules, part) in enumerate(zip(self.rules, self.slices, strict=True)):
            if part.start == part.stop:
                continue
            values = self.values(species, mass)
            terms[0][..., part] = rules.growth.value(values)
            if rules.immigration:
                terms[1][..., part] += rules.immigration
            if slopes:
                self._add_slopes(terms[2][..., part, :], species, rules.growth, values)
            for child, rate in rules.exports:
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
        growth, inflow = self.terms(mass)
        return growth * mass + inflow

    def jacobian(self, mass: Floats) -> Floats:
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
        return any(rules.immigration or rules.exports for rules in self.rules)

    def turnover(self, mass: Floats) -> float:
        """The largest rate of any strain: the yardstick for a growth rate that is nearly zero."""
        largest = 0.0
        for species, rules in enumerate(self.rules):
            values = self.values(species, mass)
            for _, rate in rules.rates if len(self.traits[species]) else ():
                largest = max(largest, float(np.abs(rate(values)).max()))
        return largest or 1.0

    def fault(self, species: int, values: Values, count: int) -> tuple[int, RunError] | None:
        """The first of `count` individuals with a negative or undefined rate."""
        faults = [invalid(f, rate(values), values, count) for f, rate in self.rules[species].rates]
        return min((f for f in faults if f), key=lambda fault: fault[0], default=None)

    def check(self, mass: Floats) -> None:
        """Raise RunError if a strain has a negative or undefined rate."""
        for species, traits in enumerate(self.traits):
            if fault := self.fault(species, self.values(species, mass), len(traits)):
                raise fault[1]

    def row(self, mass: Floats, K: float, time: float) -> Floats:
        """The model's columns."""
        row: list[float] = []
        for species, (rules, traits) in enumerate(zip(self.rules, self.traits, strict=True)):
            weights = mass[self.slices[species]]
            total = weights.sum()
            row += [total * K, total]
            for trait in traits.T:
                mean = trait[0] + weights @ (trait - trait[0]) / total if total else np.nan
                row += [mean, np.sqrt(weights @ (trait - mean) ** 2 / total) if total else np.nan]
            if rules.observed:
                values = {**self.values(species, mass), "t": time}
                row += [np.sum(weights * observed(values)) for observed in rules.observed]
        return np.array(row)

    def snapshot(self, mass: Floats) -> Arrays:
        """Each strain's traits, as for individuals, and its mass."""
        arrays: Arrays = {}
        for rules, traits, part in zip(self.rules, self.traits, self.slices, strict=True):
            name = rules.species.name
            arrays |= {f"{name}.{trait}": traits[:, i].copy() for i, trait in enumerate(rules.traits)}
            if rules.traits:
                arrays[f"{name}.strain.mass"] = mass[part].copy()
        return arrays

    def describe(self, species: int, traits: Floats) -> str:
        """Such as "x = 3.45"."""
        pairs = zip(self.rules[species].traits, traits, strict=True)
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs)

    @cached_property
    def _weights(self) -> list[dict[str, Floats]]:
        return [self._kernels(species, traits) for species, traits in enumerate(self.traits)]

    def _kernels(self, species: int, traits: Floats) -> dict[str, Floats]:
        rules = self.rules[species]
        return {n: self._between(k, species, traits, rules.sources[n]) for n, k in rules.kernels.items()}

    def _between(self, kernel: Function, species: int, traits: Floats, source: int) -> Floats:
        """A kernel between these individuals (rows) and the strains of a species (columns)."""
        others = self.traits[source]
        values = {name: traits[:, i, None] for i, name in enumerate(self.rules[species].traits)}
        values |= {f"other.{name}": others[:, i] for i, name in enumerate(self.rules[source].traits)}
        matrix = np.empty((len(traits), len(others)))
        matrix[...] = kernel(values)
        return matrix

    def _add_slopes(self, rows: Floats, species: int, rate: Rate, values: Values) -> None:
        for name, slope in rate.slopes.items():
            columns = self.slices[self.rules[species].sources[name]]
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
    state = ", ".join(f"{name} = {value[index]:.6g}" for name, value in values.items())
    return RunError(f"`{written.text}` {problem}" + (f" at {state}" if state else ""), remedy, written.place)
