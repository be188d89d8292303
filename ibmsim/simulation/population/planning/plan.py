"""A model as the engines see it: its sums, terms, events and motions, each numbered."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Literal

from ibmsim.formula.derivative import derivative, is_affine, is_continuous
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.tree import Expr, names
from ibmsim.formula.written import Formula, Law
from ibmsim.model.environment import gradient_name
from ibmsim.model.environment_equation import lowest
from ibmsim.model.events import Event, Product, Schedule, Threshold
from ibmsim.model.population import Interaction, PopulationModel, Species
from ibmsim.simulation.population.planning.levels import LevelMap

Engine = Literal["bins", "cells", "direct"]
Ranges = dict[str, float | tuple[float, float]]


class Kind(IntEnum):
    """What the rate of a term depends on."""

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
        """Whether it runs over neighbours only."""
        return math.isfinite(self.interaction.within)

    @property
    def skips_self(self) -> bool:
        """Whether an individual is among those summed over, but does not count itself."""
        return self.species == self.interaction.source and not self.interaction.include_self


@dataclass(frozen=True)
class Rule:
    """A formula of one individual. `written` is the user's formula, of which `expr` may be a part."""

    species: int
    expr: Expr
    written: Formula
    needs: tuple[int, ...]  # the sums to work out first


@dataclass(frozen=True)
class Scope:
    """What the formulas of an event see beyond what a rate does."""

    partner: int | None  # species
    shared: dict[str, int]  # draws, by name
    arriving: bool  # there is no actor, and so no place at which to read a field


@dataclass(frozen=True)
class Draw:
    """One law of an event. A formula counts as the law `fixed`."""

    species: int  # that lists the event
    law: Law
    scope: Scope
    column: int  # of the product; or DISPLACEMENT, or NO_COLUMN
    target: int  # the product's species
    shrink: Expr | None  # multiplies the step away from the actor's variable `origin`
    origin: str | None


@dataclass(frozen=True)
class PlannedProduct:
    """A `Product` as draws. Those from `mutant` on apply with the probability that draw `chance` gives."""

    written: Product
    count: int  # a draw, or -1 for one individual
    draws: range
    mutant: int
    chance: int
    has_second_parent: bool
    kept: int  # the draw that gives its chance of staying, or -1


@dataclass(frozen=True)
class PlannedEvent:
    """The effect of an `Event`, whatever triggers it."""

    written: Event
    species: int  # that lists it
    rule: int  # has no formula, but needs the sums that the draws use
    partner: int  # a sum, or -1
    partner_weight: int  # for a counted sum, a draw that gives its kernel; else -1
    draws: range  # made once, for all its products
    products: range
    releases: range  # a draw for each amount
    trigger: int  # the rule of its probability or its condition; -1 if it has a rate


@dataclass(frozen=True)
class Term:
    """Its rate is `share` times its rule, times the sums in `partners`."""

    kind: Kind
    rule: int
    partners: tuple[int, ...]
    event: int
    share: float


@dataclass(frozen=True)
class Motion:
    """The drift and the noise of one variable."""

    species: int
    column: int
    drift: int  # rules
    noise: int


@dataclass
class Plan:
    """All that is decided about a model before it runs. Entries refer to each other by index."""

    model: PopulationModel  # at its size: no scaling is left
    engine: Engine
    sums: list[Sum] = field(default_factory=list)
    rules: list[Rule] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)
    products: list[PlannedProduct] = field(default_factory=list)
    events: list[PlannedEvent] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    motions: list[Motion] = field(default_factory=list)
    observed: list[int] = field(default_factory=list)  # rules
    averaged: list[Formula] = field(default_factory=list)  # rates, beside their singularities

    def sums_of(self, species: int) -> dict[str, int]:
        """The index of each sum of a species, by name."""
        return {one.interaction.name: q for q, one in enumerate(self.sums) if one.species == species}

    def species_of(self, term: Term) -> int:
        """The species that lists the term's event."""
        return self.rules[term.rule].species

    def motion_names(self, species: int) -> frozenset[str]:
        """The names that the drifts and noises of a species use."""
        rules = [r for m in self.motions if m.species == species for r in (m.drift, m.noise)]
        return frozenset().union(*(names(self.rules[r].expr) for r in rules))

    def frozen(self, species: int) -> list[int]:
        """The sums that this species' motion depends on. Each individual holds them constant over a step."""
        return [q for name, q in self.sums_of(species).items() if name in self.motion_names(species)]

    @cached_property
    def levels(self) -> LevelMap:
        return LevelMap(self.model)

    def felt(self, species: int) -> list[str]:
        """The environment's names in this species' motion and conditions. It holds them over a step too."""
        conditions = (event.formula.names for event in self.model.species[species].thresholds)
        return [name for name in self.levels.keys if name in self.motion_names(species).union(*conditions)]

    def held(self, species: int) -> list[str]:
        """The names in the columns from FROZEN on."""
        return [self.sums[q].interaction.name for q in self.frozen(species)] + self.felt(species)

    @cached_property
    def frozen_rules(self) -> set[int]:
        """The drifts, noises and conditions: they see what a row holds for the step."""
        conditions = (
            self.events[k].trigger for i in range(len(self.model.species)) for k in self.thresholds(i)
        )
        return {r for m in self.motions for r in (m.drift, m.noise)}.union(conditions)

    def stepped(self, species: int) -> bool:
        """Whether drift or noise change along the way, so that no exact step is known."""
        return bool(self.motion_names(species) & {"t", *self.model.species[species].dynamics})

    def growth_rate(self, motion: Motion) -> float:
        """b, if the drift is a + b × the variable and no end absorbs or wraps it; else NaN."""
        variable, drift = (
            self.model.species[motion.species].variables[motion.column],
            self.rules[motion.drift].expr,
        )
        alone = names(drift) <= {variable.name, *self.model.parameters}
        if not (alone and variable.boundary == "closed" and is_affine(drift, frozenset({variable.name}))):
            return math.nan
        return float(
            evaluate(derivative(drift, variable.name), {**self.model.parameters, variable.name: 0.0})
        )

    def steady(self, q: int) -> bool:
        """Whether a sum changes only by events, leaving aside who is within its range."""
        one = self.sums[q]
        own, other = self.model.species[one.species], self.model.species[one.interaction.source]
        moving = {*own.dynamics, *(f"other.{name}" for name in other.dynamics)}
        if not one.local and {*own.dynamics, *other.dynamics} & {axis.name for axis in self.model.space}:
            moving.add("distance")
        return not (moving & names(one.kernel) or absorbed(other))

    def costly(self, q: int) -> bool:
        """Whether evaluating a sum takes a pass over all who count in it."""
        return not (self.sums[q].common and self.steady(q))

    def has_tangent(self, rule: int) -> bool:
        """Whether a rule needs costly sums and is continuous in them."""
        costly = frozenset(self.sums[q].interaction.name for q in self.rules[rule].needs if self.costly(q))
        return bool(costly) and is_continuous(self.rules[rule].expr, costly)

    def sums_in(self, term: Term) -> list[int]:
        """The sums that a term's rate depends on: those of its partners, then those in its rule."""
        used = names(self.rules[term.rule].expr)
        return [
            *term.partners,
            *(q for name, q in self.sums_of(self.species_of(term)).items() if name in used),
        ]

    @property
    def bounded_sums(self) -> set[int]:
        """Those whose kernels need bounds: for a rate, or to draw a partner among everyone by rejection."""
        drawn = {event.partner for event in self.events if event.partner >= 0}
        drawn = {q for q in drawn if not (self.sums[q].local or self.sums[q].counted)}
        return drawn.union(*map(self.sums_in, self.terms))

    @property
    def counters(self) -> list[str]:
        """SPECIES.EVENT for each column that counts an event."""
        return [f"{one.name}.{e.counter}" for one in self.model.species for e in one.events if e.counter]

    @cached_property
    def agenda(self) -> tuple[list[float], list[int]]:
        """The time and the event (-1: the environment) of each `at`, in order. Times end with infinity."""
        order = [
            (e, k) for e in self.model.scheduled for k, one in enumerate(self.events) if one.written is e
        ]
        timed = [(t, k) for e, k in order if isinstance(e.trigger, Schedule) for t in e.trigger.times]
        jumps = (jump.trigger for one in self.model.environment for jump in one.jumps)
        timed += [(t, -1) for t in {t for when in jumps if isinstance(when, Schedule) for t in when.times}]
        timed.sort(key=lambda pair: pair[0])
        return [t for t, _ in timed] + [math.inf], [k for _, k in timed]

    def thresholds(self, species: int) -> list[int]:
        """The events of a species that have a `when`."""
        own = ((k, event) for k, event in enumerate(self.events) if event.species == species)
        return [k for k, event in own if isinstance(event.written.trigger, Threshold)]

    def watched(self, species: int) -> bool:
        """Whether it is looked at unasked: for a `when`, or because a passage counts the absorbed."""
        one = self.model.species[species]
        counted = any(
            name in one.columns for passage in self.model.passages for name in passage.condition.names
        )
        return bool(one.thresholds) or (counted and absorbed(one))

    @property
    def tallied(self) -> dict[str, tuple[int, int, int]]:
        """The species, column and value of each column `SPECIES.TRAIT.VALUE` that a passage reads."""
        read = {name for passage in self.model.passages for name in passage.condition.names}
        return {
            name: (index, c, k)
            for index, one in enumerate(self.model.species)
            for c, variable in enumerate(one.variables)
            for k, value in enumerate(variable.values)
            if (name := f"{one.name}.{variable.name}.{value}") in read
        }

    @property
    def timed(self) -> bool:
        """Whether a rate depends on `t`."""
        return any("t" in names(self.rules[term.rule].expr) for term in self.terms)

    @property
    def coupled(self) -> bool:
        """Whether all take common steps: some motion depends on a sum, or there is an environment."""
        return bool(self.model.environment) or any(self.frozen(i) for i in range(len(self.model.species)))

    def ranges(self, species: int) -> Ranges:
        """Every value that each name in a rate of this species can ever have."""
        ranges = state_ranges(self.model, self.model.species[species])
        for name, q in self.sums_of(species).items():
            ranges[name] = (0.0 if self.sums[q].lowest >= 0 else -math.inf, math.inf)
        return ranges


def absorbed(species: Species) -> bool:
    """Whether individuals can die by moving, which is noticed only when they are next advanced."""
    return any(v.boundary == "absorbing" and v.name in species.dynamics for v in species.variables)


def state_ranges(model: PopulationModel, species: Species, other: Interaction | None = None) -> Ranges:
    """The range of each name in a formula of this species, or in the kernel of its interaction `other`."""
    ranges: Ranges = {**model.parameters, "t": (0.0, model.end)}
    ranges |= {v.name: (v.low, v.high) for v in species.variables}
    for one in model.environment:
        ranges[one.name] = (lowest(model, one), one.high)
        ranges |= {gradient_name(one.name, axis.name): (-math.inf, math.inf) for axis in model.space}
    if other:
        ranges |= {f"other.{v.name}": (v.low, v.high) for v in model.species[other.source].variables}
        if model.space:
            ranges["distance"] = (0.0, min(other.within, math.hypot(*(a.length for a in model.space))))
    return ranges
