"""A population whose only variables are categorical, as counts in compartments and reactions among them.

A compartment is a species with one value of each of its traits. Every formula here is of the parameters, `t`,
the environment and the compartments' counts, each under its `name`. None depends on a parameter's value.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from ibmsim.errors import InputError
from ibmsim.formula import laws
from ibmsim.formula.derivative import simplify
from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import ONE, ZERO, Call, Expr, Name, Number, call, product, substitute
from ibmsim.formula.written import Formula, Law
from ibmsim.model.environment import EnvironmentVariable
from ibmsim.model.events import PARTNER, Event, Product, Schedule
from ibmsim.model.population import Census, Group, Interaction, PopulationModel, Species

K = Name("K")


@dataclass(frozen=True)
class Compartment:
    species: int
    values: tuple[int, ...]  # the index of each trait's value
    name: str  # of its count, such as `[plant sick]`, which no user can write


@dataclass(frozen=True)
class Litter:
    """The individuals of one `Product`. Given the draws, each falls in a compartment independently."""

    product: Product  # says whether it is the actor or the partner, changed
    count: Law  # its arguments may use the draws, as may the chances
    chances: dict[int, Expr]  # by compartment


@dataclass(frozen=True)
class Reaction:
    """An event, with its actor and its partner in given compartments. `reaction_moments` averages it."""

    event: Event
    actor: int | None
    partner: int | None
    rate: Expr  # in the whole population; for an event at set times, the mean number that happen
    removed: tuple[int, ...]
    draws: dict[str, Law]
    litters: tuple[Litter, ...]


def is_compartmental(model: PopulationModel) -> bool:
    """Whether every variable is categorical."""
    return all(variable.values for species in model.species for variable in species.variables)


def compartment_count(species: Species) -> int:
    """How many compartments a species with only categorical traits has."""
    return math.prod(len(variable.values) for variable in species.variables)


class Compartments:
    """In the order of the species, and within one with the last trait changing fastest.

    With `large`, an individual's own part in a sum is not taken out, as in the limit of large K. Unless
    `guarded`, a rate is undefined where there is no partner to draw.
    """

    def __init__(self, model: PopulationModel, large: bool = False, guarded: bool = True) -> None:
        assert is_compartmental(model)
        self.model, self.large, self._guarded = model, large, guarded
        self.all: list[Compartment] = []
        self.of_species: list[range] = []
        for index, species in enumerate(model.species):
            self.of_species.append(range(len(self.all), len(self.all) + compartment_count(species)))
            for pairs in itertools.product(*(enumerate(v.values) for v in species.variables)):
                name = " ".join([species.name, *(label for _, label in pairs)])
                self.all.append(Compartment(index, tuple(value for value, _ in pairs), f"[{name}]"))

    def count(self, compartment: int) -> Name:
        return Name(self.all[compartment].name)

    def species(self, compartment: int) -> Species:
        return self.model.species[self.all[compartment].species]

    def state(self, compartment: int | None, prefix: str = "") -> dict[str, Expr]:
        """The value of each trait there."""
        if compartment is None:
            return {}
        pairs = zip(self.species(compartment).variable_names, self.all[compartment].values, strict=True)
        return {prefix + name: Number(float(value)) for name, value in pairs}

    def kernels(self, interaction: Interaction, actor: int | None) -> dict[int, Expr]:
        """The kernel between the actor and each compartment for which it is not plainly 0."""
        own = self.state(actor)
        found: dict[int, Expr] = {}
        for other in self.of_species[interaction.source]:
            kernel = simplify(substitute(interaction.kernel.expr, own | self.state(other, "other.")))
            found |= {} if kernel == ZERO else {other: kernel}
        return found

    def interaction(self, interaction: Interaction, actor: int | None, divided: bool = False) -> Expr:
        """For an actor or the environment. n × (1/K) is quick, but only `divided` is safe at a threshold."""
        alike: dict[Expr, list[Expr]] = {}
        for other, kernel in self.kernels(interaction, actor).items():
            alike.setdefault(kernel, []).append(self._others(other, actor, interaction.include_self))
        parts = [total(counts) * (kernel if divided else kernel / K) for kernel, counts in alike.items()]
        return total(parts) / K if divided and parts else total(parts)

    def seen_by(
        self, expr: Expr, actor: int | None, partner: int | None = None, divided: bool = False
    ) -> Expr:
        """An individual's formula, with its traits, its interactions and its partner's traits written out."""
        known = simplify(substitute(expr, self.state(actor) | self.state(partner, PARTNER)))
        sums = () if actor is None else self.species(actor).interactions
        return substitute(known, {one.name: self.interaction(one, actor or 0, divided) for one in sums})

    def felt_by(self, variable: EnvironmentVariable, expr: Expr) -> Expr:
        """A formula of the environment, with its interactions written out."""
        sums = {}
        for one in variable.interactions:
            kernels = {
                c: substitute(one.kernel.expr, self.state(c, "other.")) for c in self.of_species[one.source]
            }
            sums[one.name] = simplify(total([kernel * self.count(c) for c, kernel in kernels.items()])) / K
        return substitute(expr, sums)

    def partners(self, event: Event, actor: int) -> dict[int, Expr]:
        """The weight of each compartment in the draw of a partner, who is never the actor."""
        kernels = self.kernels(self.drawn_from(event), actor)
        return {other: kernel * self._others(other, actor, False) for other, kernel in kernels.items()}

    def drawn_from(self, event: Event) -> Interaction:
        """The interaction that gives an event its partner."""
        assert event.partner and event.actor is not None
        name = event.partner.interaction
        return next(one for one in self.model.species[event.actor].interactions if one.name == name)

    def _others(self, compartment: int, actor: int | None, with_self: bool) -> Expr:
        alone = compartment == actor and not (with_self or self.large)
        return self.count(compartment) - 1 if alone else self.count(compartment)

    def reactions(self) -> list[Reaction]:
        """Those of every event that has a rate."""
        rated = (event for event in self.model.events if isinstance(event.trigger, Formula))
        return [reaction for event in rated for reaction in self.reactions_of(event)]

    def reactions_of(self, event: Event) -> Iterator[Reaction]:
        """Those that can happen. For `at` the rate holds only if actors do not use up their partners."""
        each = next(event.formulas()).expr
        if event.actor is None:
            yield self.reaction(event, None, None, each if isinstance(event.trigger, Schedule) else each * K)
            return
        for actor in self.of_species[event.actor]:
            if (rate := self.seen_by(each, actor)) == ZERO:
                continue
            for partner, part in self._by_partner(event, each, actor) if event.partner else [(None, rate)]:
                yield self.reaction(event, actor, partner, self.count(actor) * part)

    def _by_partner(self, event: Event, each: Expr, actor: int) -> Iterator[tuple[int | None, Expr]]:
        """A rate in proportion to the partners' sum cancels it, and so is smooth where there are none."""
        weights, interaction = self.partners(event, actor), self.drawn_from(event)
        whole = total(list(weights.values()))
        reduced = without_factor(each, Name(interaction.name))
        for partner, weight in weights.items():
            if reduced is not None and (self.large or not interaction.include_self):
                yield partner, self.seen_by(reduced, actor) * weight / K
            else:
                rate = self.seen_by(each, actor) * weight / whole
                yield partner, call("where", call(">", whole, 0), rate, 0) if self._guarded else rate

    def reaction(self, event: Event, actor: int | None, partner: int | None, rate: Expr = ONE) -> Reaction:
        """What the event does with this actor and this partner."""

        def seen(law: Law) -> Law:
            return replace(law, arguments=tuple(self.seen_by(a, actor, partner, True) for a in law.arguments))

        litters = []
        for one in event.products:
            chances: dict[int, Expr] = {}
            for target in self.of_species[one.species]:
                chance = self.chance(one, self.state(target), arrives=actor is None)
                chance = self.seen_by(chance, actor, partner, True)
                chances |= {} if chance == ZERO else {target: chance}
            litters.append(Litter(one, seen(one.count or Law("fixed", (ONE,))), chances))
        gone = (
            actor if event.removes_actor else None,
            partner if event.partner and event.partner.removed else None,
        )
        draws = {name: seen(law) for name, law in event.draws.items()}
        return Reaction(
            event, actor, partner, rate, tuple(c for c in gone if c is not None), draws, tuple(litters)
        )

    def chance(self, one: Product, state: Mapping[str, Expr], arrives: bool) -> Expr:
        """That a product has these traits, as a formula of the event. An arrival sees its own traits."""
        source = PARTNER * (one.copies == "partner")
        usual = {name: one.laws.get(name) or Law("fixed", (Name(source + name),)) for name in state}

        def joint(drawn: Mapping[str, Law]) -> Expr:
            chance = product([_chance_of(drawn[name], value) for name, value in state.items()])
            return substitute(chance, state) if arrives else chance

        if one.mutation is None:
            return joint(usual)
        p = one.mutation.probability.expr
        return (1 - p) * joint(usual) + p * joint(usual | one.mutation.offspring)

    def founders(self) -> Iterator[tuple[range, Group | Census, Floats]]:
        """Each initial group, with its share in each compartment. Of a census, the numbers themselves."""
        for species, members in zip(self.model.species, self.of_species, strict=True):
            for group in species.initial:
                yield members, group, self._spread(species, members, group)

    def initial_means(self) -> Floats:
        """The mean count of each compartment at the start, not rounded."""
        means = np.zeros(len(self.all))
        for members, group, spread in self.founders():
            means[members] += spread * (1 if isinstance(group, Census) else group.size)
        return means

    def _spread(self, species: Species, members: range, group: Group | Census) -> Floats:
        columns = np.array([self.all[c].values for c in members], dtype=float).T
        if isinstance(group, Census):
            return np.bincount(compartment_index(species, group.states), minlength=len(members)).astype(float)
        values = {
            **self.model.parameters,
            "t": 0.0,
            **dict(zip(species.variable_names, columns, strict=True)),
        }
        shares = np.ones(len(members))
        for name, law in group.state.items():
            if group.size and not (laws.valid(law.name, laws.arguments(law, values)) | (shares == 0)).all():
                cause = f"{law.text} cannot be drawn for some of the initial individuals"
                raise InputError(cause, f"The law needs {laws.RULES[law.name]}.", law.place)
            shares = np.nan_to_num(shares * evaluate(_chance_of(law, Name(name)), values))
        return shares


def compartment_index(species: Species, states: Floats) -> np.ndarray:
    """For each row of trait values, its compartment among those of the species."""
    index = np.zeros(len(states), dtype=np.int64)
    for variable, column in zip(species.variables, states.T, strict=True):
        index = index * len(variable.values) + column.astype(np.int64)
    return index


def total(parts: list[Expr]) -> Expr:
    """Their sum."""
    return reduce(add, parts) if parts else ZERO


def _chance_of(law: Law, value: Expr) -> Expr:
    """That the law of a category gives this value."""
    if law.name == "fixed":
        return call("==", law.arguments[0], value)
    weights = list(law.arguments)
    return total([call("==", value, i) * weight for i, weight in enumerate(weights)]) / total(weights)


def without_factor(expr: Expr, factor: Name) -> Expr | None:
    """The formula divided by a name, if that is a factor of every term."""
    if not isinstance(expr, Call):
        return ONE if expr == factor else None
    parts = [without_factor(argument, factor) for argument in expr.args]
    first, last = parts[0], parts[-1]
    if expr.op in ("+", "-", "neg") and None not in parts:
        return Call(expr.op, tuple(filter(None, parts)))
    if expr.op in ("*", "/") and first:
        return Call(expr.op, (first, expr.args[1]))
    return expr.args[0] * last if expr.op == "*" and last else None
