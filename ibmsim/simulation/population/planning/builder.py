"""Turn a model into a plan: choose the engine, and split rates into terms and events into draws."""

import math
from collections.abc import Iterable
from dataclasses import replace

from ibmsim.errors import InputError
from ibmsim.formula.evaluate import evaluate
from ibmsim.formula.interval import bounds
from ibmsim.formula.tree import ONE, ZERO, Expr, Name, names, substitute
from ibmsim.formula.written import Formula, Law
from ibmsim.model.events import PARTNER, Event, Product
from ibmsim.model.population import Interaction, PopulationModel, Species
from ibmsim.model.terms import expand
from ibmsim.simulation.population.planning.plan import (
    Draw,
    Engine,
    Kind,
    Motion,
    Plan,
    PlannedEvent,
    PlannedProduct,
    Ranges,
    Rule,
    Scope,
    Sum,
    Term,
    absorbed,
    state_ranges,
)
from ibmsim.simulation.population.planning.state import DISPLACEMENT, MOST_THRESHOLDS, NO_COLUMN
from ibmsim.simulation.singular_rates import averaged_at_singularities

_ALWAYS = Formula(ONE)  # the probability of a mutation that needs no draw


def make_plan(model: PopulationModel) -> Plan:
    """The plan for a model at its size."""
    for species in (one for one in model.species if len(one.thresholds) > MOST_THRESHOLDS):
        cause = f"{species.name} has over {MOST_THRESHOLDS} events with a `when`"
        raise InputError(
            cause, "Join those that do the same with `or`.", species.thresholds[-1].formula.place
        )
    local = any(math.isfinite(i.within) for species in model.species for i in species.interactions)
    plan = _planned(model, "cells" if local else "bins")
    if not plan.motions and any(_singular(plan, term) for term in plan.terms):
        return _planned(model, "direct")
    return plan


def _planned(model: PopulationModel, engine: Engine) -> Plan:
    """The plan for a given engine, which decides how far rates are split."""
    plan = Plan(model, engine)
    for index, species in enumerate(model.species):
        plan.sums += [_sum(model, index, one) for one in species.interactions]
    for index, species in enumerate(model.species):
        _Builder(plan, index).add(species)
    return plan


def _sum(model: PopulationModel, species: int, interaction: Interaction) -> Sum:
    """Classify an interaction."""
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


def _fixed(formula: Formula) -> Law:
    """The law that always gives the value of a formula."""
    return Law("fixed", (formula.expr,), formula.text, formula.place)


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
        """Add the events, motions and observables of the species."""
        for event in species.events:
            if not isinstance(event.trigger, Formula):
                self._event(event, self._rule(event.formula))
            elif event.actor is None:
                rule = self._rule(event.rate, self._bounded(event.rate))
                size = self.plan.model.K * self.plan.model.volume
                self.plan.terms.append(Term(Kind.ARRIVAL, rule, (), self._event(event), size))
            else:
                self._terms(event, [(self._event(one), share) for one, share in self._outcomes(event)])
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
        """Add a rule for a formula, or a `part` of it. It needs the sums that it uses and those in `also`."""
        expr = part or substitute(written.expr, self.factored)
        used = names(expr) | set(also)
        needs = tuple(q for name, q in self.numbers.items() if name in used and not self.sums[name].counted)
        self.plan.rules.append(Rule(self.index, expr, written, needs))
        return len(self.plan.rules) - 1

    def _outcomes(self, event: Event) -> list[tuple[Event, float]]:
        """Split a birth with a constant chance of mutation in two, so that one can take the fast path."""
        model, child = self.plan.model, event.products[0] if len(event.products) == 1 else None
        if not child or child.count or not child.mutation:
            return [(event, 1.0)]
        chance = child.mutation.probability
        if not chance.names <= model.parameters.keys():
            return [(event, 1.0)]
        p = float(evaluate(chance.expr, model.parameters))
        if not 0 <= p <= 1:
            cause = f"the probability of a mutation, {chance.text}, is {p:g} at K = {model.K:g}"
            raise InputError(cause, "A probability lies between 0 and 1.", chance.place)
        always = replace(child.mutation, probability=_ALWAYS)
        outcomes = ((None, 1 - p), (always, p))
        return [(replace(event, products=(replace(child, mutation=m),)), share) for m, share in outcomes]

    def _event(self, event: Event, trigger: int = -1) -> int:
        """Add the effect of an event, and return its index."""
        plan, first, first_product = self.plan, len(self.plan.draws), len(self.plan.products)
        scope = Scope(event.partner.species if event.partner else None, {}, event.actor is None)
        for name, law in event.draws.items():
            scope.shared[name] = self._draw(law, scope)
        plan.products += [self._product(event, product, scope) for product in event.products]
        amounts = len(plan.draws)
        for amount in event.releases.values():
            self._draw(_fixed(amount), scope)
        releases = range(amounts, len(plan.draws))
        rule = self._rule(Formula(ZERO), also=[name for one in plan.draws[first:] for name in one.law.names])
        q = self.numbers[event.partner.interaction] if event.partner else -1
        counted = q >= 0 and plan.sums[q].counted
        weight = self._draw(_fixed(plan.sums[q].interaction.kernel), scope) if counted else -1
        draws, products = range(first, first + len(event.draws)), range(first_product, len(plan.products))
        plan.events.append(
            PlannedEvent(event, self.index, rule, q, weight, draws, products, releases, trigger)
        )
        return len(plan.events) - 1

    def _product(self, event: Event, product: Product, scope: Scope) -> PlannedProduct:
        """Add the draws of a product. In another species, variables of the same name are set by a law."""
        plan, mutation, child = self.plan, product.mutation, product.species
        columns = plan.model.species[child].variable_names
        of_partner = event.partner if product.copies == "partner" else None
        copied, prefix = (of_partner.species, PARTNER) if of_partner else (self.index, "")
        inherited = {
            name: _fixed(Formula(Name(prefix + name), prefix + name, event.formula.place))
            for name in columns
            if child != copied and name not in product.laws
        }
        count = self._draw(product.count, scope) if product.count else -1
        varies = mutation and mutation.probability is not _ALWAYS
        chance = self._draw(_fixed(mutation.probability), scope) if mutation and varies else -1
        first = len(plan.draws)
        for name, law in (inherited | product.laws).items():
            self._draw(law, scope, columns.index(name), child)
        if product.dispersal:
            self._draw(product.dispersal, scope, DISPLACEMENT, child)
        mutant = len(plan.draws)
        for name, law in mutation.offspring.items() if mutation else ():
            self._draw(law, scope, columns.index(name), child, mutation.shrink if mutation else None)
        draws = range(first, len(plan.draws))
        kept = self._draw(_fixed(product.kept), scope) if product.kept else -1
        second = not product.same and any(self._uses_partner(k) for k in draws)
        return PlannedProduct(product, count, draws, mutant if varies else draws.stop, chance, second, kept)

    def _uses_partner(self, draw: int) -> bool:
        """Whether a variable of the partner enters a draw, directly or through one of the event's own."""
        used, shared = self.plan.draws[draw].law.names, self.plan.draws[draw].scope.shared
        earlier = [shared[name] for name in used if shared.get(name, draw) < draw]
        return any(name.startswith(PARTNER) for name in used) or any(map(self._uses_partner, earlier))

    def _draw(
        self, law: Law, scope: Scope, column: int = NO_COLUMN, target: int = -1, shrink: Expr | None = None
    ) -> int:
        """Add a draw, and return its index."""
        species = self.plan.model.species
        name = species[target].variable_names[column] if column >= 0 else None
        origin = name if name in species[self.index].variable_names else None
        law = replace(law, arguments=tuple(substitute(a, self.factored) for a in law.arguments))
        self.plan.draws.append(Draw(self.index, law, scope, column, target, shrink, origin))
        return len(self.plan.draws) - 1

    def _terms(self, event: Event, outcomes: list[tuple[int, float]]) -> None:
        """Add the terms of an event's rate, for each (planned event, share) in `outcomes`.

        Parts of a rate can be proposed one by one only if none can be negative.
        """
        whole, ranges = self._bounded(event.rate), self.plan.ranges(self.index)
        drawn_from = event.partner and event.partner.interaction
        summed = {name for name, one in self.sums.items() if not one.counted}
        parts = expand(whole, summed, {"direct": 0, "cells": 1, "bins": 3}[self.plan.engine])
        if any(self.sums[name].lowest < 0 for key in parts for name in key or ()) or (
            len(parts) > 1 and any(bounds(part, ranges)[0] < 0 for part in parts.values())
        ):
            parts = {None: whole}
        for key, part in parts.items():
            kind = Kind.SUMMED if key is None else Kind.PAIR if key else Kind.ALONE
            # The first partner of an accepted proposal can serve as the event's.
            partners = tuple(self.numbers[name] for name in sorted(key or (), key=lambda n: n != drawn_from))
            rule = self._rule(event.rate, part)
            self.plan.terms += [Term(kind, rule, partners, index, share) for index, share in outcomes]
