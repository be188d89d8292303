"""Decide how a model is simulated: its sums, terms, events and motions, numbered for the engine."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

from ibmsim.errors import InputError
from ibmsim.formula.derivative import is_continuous
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import ONE, ZERO, Expr, Name, names, substitute
from ibmsim.formula.written import Formula, Law
from ibmsim.model.population import Birth, Interaction, PopulationModel, Species
from ibmsim.model.terms import expand
from ibmsim.simulation.singular_rates import averaged_at_singularities

Engine = Literal["bins", "cells", "direct"]
Ranges = dict[str, float | tuple[float, float]]


class Kind(IntEnum):
    """What a proposal must look at."""

    ALONE = 0  # the individual, and counts
    PAIR = 1  # one random partner for each interaction that multiplies it
    SUMMED = 2  # whole sums
    ARRIVAL = 3


@dataclass(frozen=True)
class Sum:
    """An interaction of one species."""

    species: int
    interaction: Interaction
    kernel: Expr
    counted: bool  # a constant times the size of the source
    common: bool  # the same for everyone, but for their own part in it
    lowest: float  # of the kernel

    @property
    def local(self) -> bool:
        return math.isfinite(self.interaction.within)

    @property
    def skips_self(self) -> bool:
        return self.species == self.interaction.source and not self.interaction.include_self


@dataclass(frozen=True)
class Rule:
    """A formula of one individual. `written` is the user's formula, of which `expr` may be a part."""

    species: int
    expr: Expr
    written: Formula
    needs: tuple[int, ...]  # the sums to work out first


@dataclass(frozen=True)
class Draw:
    """A law for one variable of a newcomer, or for the distance it disperses (`column` -1)."""

    species: int  # whose variables the arguments see
    column: int
    law: Law
    shrink: Expr | None  # multiplies the step away from the parent's variable `origin`
    origin: str | None


@dataclass(frozen=True)
class Event:
    """A birth or an arrival. The draws from `mutant` on apply with the chance that rule `chance` gives."""

    child: int
    draws: range
    mutant: int
    chance: int


@dataclass(frozen=True)
class Term:
    """Its rate is `share` times its rule, times the sums in `partners`."""

    kind: Kind
    rule: int
    partners: tuple[int, ...]
    event: int  # -1 for a death
    share: float


@dataclass(frozen=True)
class Motion:
    species: int
    column: int
    drift: int  # rules
    noise: int


@dataclass
class Plan:
    model: PopulationModel  # at its size: no scaling is left
    engine: Engine
    sums: list[Sum] = field(default_factory=list)
    rules: list[Rule] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    motions: list[Motion] = field(default_factory=list)
    observed: list[int] = field(default_factory=list)  # rules
    averaged: list[Formula] = field(default_factory=list)  # rates, beside their singularities

    def sums_of(self, species: int) -> dict[str, int]:
        return {one.interaction.name: q for q, one in enumerate(self.sums) if one.species == species}

    def species_of(self, term: Term) -> int:
        return self.rules[term.rule].species

    def motion_names(self, species: int) -> frozenset[str]:
        rules = [r for m in self.motions if m.species == species for r in (m.drift, m.noise)]
        return frozenset().union(*(names(self.rules[r].expr) for r in rules))

    def frozen(self, species: int) -> list[int]:
        """The sums that this species' motion depends on. Each individual keeps them over a step."""
        return [q for name, q in self.sums_of(species).items() if name in self.motion_names(species)]

    def stepped(self, species: int) -> bool:
        """Whether drift or noise change along the way, so that no exact step is known."""
        return bool(self.motion_names(species) & {"t", *self.model.species[species].dynamics})

    def steady(self, q: int) -> bool:
        """Whether a sum changes only by births and deaths, if we leave aside who is within its range."""
        one = self.sums[q]
        own, other = self.model.species[one.species], self.model.species[one.interaction.source]
        moving = {*own.dynamics, *(f"other.{name}" for name in other.dynamics)}
        if not one.local and {*own.dynamics, *other.dynamics} & {axis.name for axis in self.model.space}:
            moving.add("distance")
        return not (moving & names(one.kernel) or absorbed(other))

    def dear(self, q: int) -> bool:
        """Whether knowing a sum takes a look at all who count in it."""
        return not (self.sums[q].common and self.steady(q))

    def has_tangent(self, rule: int) -> bool:
        """Whether a rule needs dear sums and is continuous in them."""
        dear = frozenset(self.sums[q].interaction.name for q in self.rules[rule].needs if self.dear(q))
        return bool(dear) and is_continuous(self.rules[rule].expr, dear)

    def sums_in(self, term: Term) -> list[int]:
        used = names(self.rules[term.rule].expr)
        return [
            *term.partners,
            *(q for name, q in self.sums_of(self.species_of(term)).items() if name in used),
        ]

    @property
    def timed(self) -> bool:
        return any("t" in names(self.rules[term.rule].expr) for term in self.terms)

    @property
    def coupled(self) -> bool:
        return any(self.frozen(i) for i in range(len(self.model.species)))

    def ranges(self, species: int) -> Ranges:
        """Every value that each name in a rate of this species can ever have."""
        ranges = state_ranges(self.model, self.model.species[species])
        for name, q in self.sums_of(species).items():
            ranges[name] = (0.0 if self.sums[q].lowest >= 0 else -math.inf, math.inf)
        return ranges


def absorbed(species: Species) -> bool:
    """Whether individuals can die by moving, which is noticed only when they are next looked at."""
    return any(v.boundary == "absorbing" and v.name in species.dynamics for v in species.variables)


def state_ranges(model: PopulationModel, species: Species, other: Interaction | None = None) -> Ranges:
    ranges: Ranges = {**model.parameters, "t": (0.0, model.end)}
    ranges |= {v.name: (v.low, v.high) for v in species.variables}
    if other:
        ranges |= {f"other.{v.name}": (v.low, v.high) for v in model.species[other.source].variables}
        if model.space:
            ranges["distance"] = (0.0, min(other.within, math.hypot(*(a.length for a in model.space))))
    return ranges


def make_plan(model: PopulationModel) -> Plan:
    local = any(math.isfinite(i.within) for species in model.species for i in species.interactions)
    plan = _planned(model, "cells" if local else "bins")
    if not plan.motions and any(_singular(plan, term) for term in plan.terms):
        return _planned(model, "direct")
    return plan


def _planned(model: PopulationModel, engine: Engine) -> Plan:
    plan = Plan(model, engine)
    for index, species in enumerate(model.species):
        plan.sums += [_sum(model, index, one) for one in species.interactions]
    for index, species in enumerate(model.species):
        _Builder(plan, index).add(species)
    return plan


def _sum(model: PopulationModel, species: int, interaction: Interaction) -> Sum:
    kernel, owner = interaction.kernel.expr, model.species[species]
    of_pair = math.isfinite(interaction.within) or (bool(model.space) and "distance" in names(kernel))
    of_other = any(name.startswith("other.") for name in names(kernel))
    of_own = bool(names(kernel) & set(owner.variable_names))
    counted = not (of_pair or of_other or absorbed(model.species[interaction.source]))
    if counted and of_own:
        kernel = ONE  # the rules multiply by it instead
    lowest = bounds(kernel, state_ranges(model, owner, interaction))[0]
    return Sum(species, interaction, kernel, counted, not (counted or of_pair or of_own), lowest)


def _singular(plan: Plan, term: Term) -> bool:
    """Whether the rate has no bound even for one state and small sums, as when it divides by one."""
    model, index = plan.model, plan.species_of(term)
    sums = [plan.sums[q] for q in plan.sums_in(term) if not plan.sums[q].counted]
    if not sums:
        return False
    ranges = _narrowed(plan.ranges(index), 0.382)
    for one in (plan.sums[q] for q in plan.sums_in(term)):
        pair = state_ranges(model, model.species[index], one.interaction)
        distance = {"distance": pair["distance"]} if "distance" in pair else {}
        if not math.isfinite(sum(bounds(one.kernel, _narrowed(pair, 0.382) | distance))):
            return True
        own = one.interaction.include_self and one.interaction.source == index
        ranges[one.interaction.name] = (-1.0 if one.lowest < 0 else 1e-9 if own or one.counted else 0.0, 1.0)
    return not math.isfinite(sum(bounds(plan.rules[term.rule].expr, ranges)))


def _narrowed(ranges: Ranges, share: float) -> Ranges:
    """An unremarkable point of each range, another for the partner."""
    points: Ranges = dict(ranges)
    for name, value in ranges.items():
        if isinstance(value, tuple):
            low = value[0] if math.isfinite(value[0]) else min(value[1] - 1, 0)
            points[name] = low + min(value[1] - low, 1) * (1 - share if name.startswith("other.") else share)
    return points


class _Builder:
    """Adds one species to a plan."""

    def __init__(self, plan: Plan, index: int) -> None:
        self.plan, self.index = plan, index
        self.sums = {name: plan.sums[q] for name, q in plan.sums_of(index).items()}
        self.numbers = plan.sums_of(index)
        self.factored = {
            name: one.interaction.kernel.expr * Name(name)
            for name, one in self.sums.items()
            if one.kernel != one.interaction.kernel.expr
        }

    def add(self, species: Species) -> None:
        for birth in species.births:
            self._birth(species, birth)
        if species.death:
            self._terms(species.death, [(-1, 1.0)])
        for source in species.immigration:
            event = self._event(self.index, self._draws(self.index, source.state), [], None)
            arrivals = self.plan.model.K * self.plan.model.volume
            rule = self._rule(source.rate, self._bounded(source.rate))
            self.plan.terms.append(Term(Kind.ARRIVAL, rule, (), event, arrivals))
        for name, motion in species.dynamics.items():
            parts = [self._rule(part or Formula(ZERO)) for part in (motion.drift, motion.noise)]
            self.plan.motions.append(Motion(self.index, species.variable_names.index(name), *parts))
        self.plan.observed += [self._rule(formula) for formula in species.observe.values()]

    def _bounded(self, rate: Formula) -> Expr:
        """The rate as it is thinned: finite at its integrable singularities."""
        expr = averaged_at_singularities(self.plan.model, self.index, rate.expr)
        self.plan.averaged += [rate] if expr != rate.expr else []
        return substitute(expr, self.factored)

    def _rule(self, written: Formula, part: Expr | None = None, also: Iterable[str] = ()) -> int:
        expr = part or substitute(written.expr, self.factored)
        used = names(expr) | set(also)
        needs = tuple(q for name, q in self.numbers.items() if name in used and not self.sums[name].counted)
        self.plan.rules.append(Rule(self.index, expr, written, needs))
        return len(self.plan.rules) - 1

    def _draws(self, child: int, laws: dict[str, Law], shrink: Expr | None = None) -> list[Draw]:
        columns = self.plan.model.species[child].variable_names
        return [self._draw(columns.index(name), law, shrink, name) for name, law in laws.items()]

    def _draw(self, column: int, law: Law, shrink: Expr | None = None, name: str = "") -> Draw:
        origin = name if name in self.plan.model.species[self.index].variable_names else None
        arguments = tuple(substitute(a, self.factored) for a in law.arguments)
        return Draw(self.index, column, Law(law.name, arguments, law.text, law.place), shrink, origin)

    def _event(self, child: int, always: list[Draw], mutant: list[Draw], chance: Formula | None) -> int:
        start = len(self.plan.draws)
        self.plan.draws += always + mutant
        used = [name for draw in always + mutant for name in draw.law.names]
        rule = self._rule(chance or Formula(ZERO), also=used)
        self.plan.events.append(Event(child, range(start, len(self.plan.draws)), start + len(always), rule))
        return len(self.plan.events) - 1

    def _birth(self, parent: Species, birth: Birth) -> None:
        model, child, mutation = self.plan.model, birth.species, birth.mutation
        inherited = {
            name: Law("fixed", (Name(name),), name, birth.rate.place)
            for name in model.species[child].variable_names
            if child != self.index and name not in birth.offspring and name in parent.variable_names
        }
        always = self._draws(child, inherited | birth.offspring)
        always += [self._draw(-1, birth.dispersal)] if birth.dispersal else []
        if mutation is None:
            return self._terms(birth.rate, [(self._event(child, always, [], None), 1.0)])
        mutant = self._draws(child, mutation.offspring, mutation.shrink)
        chance = mutation.probability
        if not chance.names <= model.parameters.keys():
            return self._terms(birth.rate, [(self._event(child, always, mutant, chance), 1.0)])
        # Two events, so that the faithful copy can take the engine's quickest path.
        p = float(evaluate(chance.expr, model.parameters))
        if not 0 <= p <= 1:
            cause = f"the probability of a mutation, {chance.text}, is {p:g} at K = {model.K:g}"
            raise InputError(cause, "A probability lies between 0 and 1.", chance.place)
        outcomes = [
            (self._event(child, always, [], None), 1 - p),
            (self._event(child, always + mutant, [], None), p),
        ]
        return self._terms(birth.rate, outcomes)

    def _terms(self, rate: Formula, outcomes: list[tuple[int, float]]) -> None:
        """Parts of a rate can be proposed one by one only if none can be negative."""
        whole, ranges = self._bounded(rate), self.plan.ranges(self.index)
        summed = {name for name, one in self.sums.items() if not one.counted}
        parts = expand(whole, summed, {"direct": 0, "cells": 1, "bins": 3}[self.plan.engine])
        if any(self.sums[name].lowest < 0 for key in parts for name in key or ()) or (
            len(parts) > 1 and any(bounds(part, ranges)[0] < 0 for part in parts.values())
        ):
            parts = {None: whole}
        for key, part in parts.items():
            kind = Kind.SUMMED if key is None else Kind.PAIR if key else Kind.ALONE
            rule, partners = self._rule(rate, part), tuple(self.numbers[name] for name in key or ())
            self.plan.terms += [Term(kind, rule, partners, event, share) for event, share in outcomes]
