"""What an event yields on a grid: its products and its releases, averaged over partners and draws."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.formula.tree import ONE, Expr, Name, call, names, substitute
from ibmsim.formula.written import Formula, Law
from ibmsim.limits.density.axis import Axis
from ibmsim.limits.density.coefficients import coordinates
from ibmsim.limits.density.draws import Draw, node_count
from ibmsim.limits.density.faults import Fault, held
from ibmsim.limits.density.layout import Layout
from ibmsim.limits.density.offspring import Offspring
from ibmsim.limits.density.partners import Pairing
from ibmsim.limits.density.population import Part, Population
from ibmsim.model.events import PARTNER, Event, Mutation, Product

Factor = tuple[Formula, str]  # a formula, and its kind of domain in `faults`


class Mesh:
    """The nodes of one participant, then of what is read of the other, then of the draws that are read.

    In its formulas the first has bare names and the other the prefix of a partner, whichever of them acts.
    """

    def __init__(
        self, effect: Effect, of_partner: bool, exprs: Sequence[Expr], layout: Layout, nodes: int = 0
    ) -> None:
        """`nodes` is the number for each draw, unless it is to follow the layout."""
        event, self.of_partner = effect.event, of_partner
        actor = effect.actor
        read = set().union(*map(names, exprs))
        for name, law in reversed(event.draws.items()):
            read |= law.names if name in read else set()
        drawn = {name: law for name, law in event.draws.items() if name in read}
        theirs = {name.removeprefix(PARTNER) for name in read if name.startswith(PARTNER)}
        self._felt = {n for n in read if not n.startswith(PARTNER)} - {"t", *actor.axes, *drawn}
        self._renamed: dict[str, Expr] = {}
        self.base = other = actor
        if effect.pairing:
            other = effect.pairing.partner
        if of_partner:
            self.base, other = other, actor
            self._renamed = {PARTNER + name: Name(name) for name in theirs}
            self._renamed |= {name: Name(PARTNER + name) for name in {*actor.axes, *self._felt}}
            self._renamed |= {name: Name(f"draw.{name}") for name in drawn}
            theirs = set(actor.axes) if self._felt else read & set(actor.axes)
        self.read = [name for name in other.axes if name in theirs]
        self.plain = not (of_partner or self.read or drawn)
        self.axes: dict[str, Axis] = self.base.axes
        if not self.plain:
            self.axes = self.base.axes | {PARTNER + name: other.axes[name] for name in self.read}
        self.known: dict[str, Floats] = {}  # the draws whose values never change
        self.draws: list[Draw] = []
        self._fixed: list[tuple[Floats, Fault]] = []
        rows = math.prod(axis.size for axis in self.axes.values())
        self._add_draws(drawn, exprs, nodes or node_count(rows, len(drawn), layout.quadrature))

    def _add_draws(self, drawn: dict[str, Law], exprs: Sequence[Expr], count: int) -> None:
        users = [*map(self.expr, exprs), *(self.expr(a) for law in drawn.values() for a in law.arguments)]
        windows = {name: (axis.edges[0], axis.edges[-1]) for name, axis in self.axes.items()}
        dimensions = len(self.axes) + len(drawn)
        static = {n: x.reshape(x.shape + (1,) * len(drawn)) for n, x in coordinates(self.axes).items()}
        self._static = static
        for name, law in drawn.items():
            draw = Draw(
                f"draw.{name}" if self.of_partner else name, self.law(law), static, count, users, windows
            )
            if draw.constant:
                static[draw.name], weights, invalid = draw.at(static, len(self.axes), dimensions)
                self.known[draw.name] = static[draw.name]
                self._fixed.append((weights, Fault(law, invalid)))
            self.axes[f"#{name}"] = draw.axis
            self.draws.append(draw)

    def expr(self, expr: Expr) -> Expr:
        """An event's formula, in the names of the mesh."""
        return substitute(expr, self._renamed)

    def law(self, law: Law) -> Law:
        return replace(law, arguments=tuple(map(self.expr, law.arguments)))

    def product(self, product: Product) -> Product:
        def each(drawn: dict[str, Law]) -> dict[str, Law]:
            return {name: self.law(law) for name, law in drawn.items()}

        mutation = product.mutation and Mutation(
            product.mutation.probability, each(product.mutation.offspring)
        )
        dispersal = product.dispersal and self.law(product.dispersal)
        return replace(product, laws=each(product.laws), mutation=mutation, dispersal=dispersal)

    def at(self, actor: Mapping[str, Floats], faults: list[Fault]) -> tuple[dict[str, Floats], Floats]:
        """The value of each name, given those on the actor's grid, and the chance of the draws' nodes."""
        values, dimensions = {**self._static, "t": actor["t"]}, len(self.axes)
        before = len(self.base.axes) * self.of_partner
        for name in self._felt:
            shape = (1,) * before + actor[name].shape if actor[name].ndim else ()
            values[PARTNER * self.of_partner + name] = actor[name].reshape(
                shape + (1,) * (dimensions - len(shape))
            )
        chance = math.prod((weights for weights, _ in self._fixed), start=np.ones([1] * dimensions))
        faults += [fault for _, fault in self._fixed if fault.where.any()]
        for index, draw in enumerate(self.draws, dimensions - len(self.draws)):
            if not draw.constant:
                values[draw.name], weights, invalid = draw.at(values, index, dimensions)
                chance = chance * weights
                faults += [Fault(draw.law, invalid)] * bool(invalid.any())
        return values, chance


@dataclass(frozen=True, eq=False)
class Yield:
    """An amount per event: the product of its `factors`, and of one less `unless`."""

    mesh: Mesh
    factors: tuple[Factor, ...]
    unless: Factor | None = None
    checks: tuple[Factor, ...] = ()  # further formulas that must keep to their domain

    def amount(self, part: Part, faults: list[Fault], values: Mapping[str, Floats] | None = None) -> Floats:
        """At the nodes of a part, or with `values` at those of a mesh that is not plain."""

        def value(formula: Formula, kind: str) -> Floats:
            if values is None:
                return part.value(formula, kind, faults)
            return held(formula, kind, evaluate(self.mesh.expr(formula.expr), values), faults)

        for check in self.checks:
            value(*check)
        found = math.prod((value(*factor) for factor in self.factors), start=np.ones(()))
        return found * (1 - value(*self.unless)) if self.unless else found


@dataclass(frozen=True, eq=False)
class Channel:
    """The mutants of one product, or the others."""

    action: int  # index among the actor's `actions`
    product: Product
    size: Yield
    offspring: Offspring
    nearby: bool  # they resemble the actor, so that a thin tail can grow by itself
    clonal: bool  # they can be counted as growth of the actor's own node

    def rate(self, part: Part) -> Floats:
        """Of the mass that it yields, or roughly so if that depends on a partner or a draw."""
        plain = self.size.mesh.plain and (self.size.factors or self.size.unless)
        return part.rates[self.action] * self.size.amount(part, []) if plain else part.rates[self.action]


class Effect:
    """Of an event that has an actor."""

    def __init__(self, event: Event, action: int, populations: Sequence[Population], layout: Layout) -> None:
        assert event.actor is not None
        self.event, self.action, self.index, self.actor = event, action, event.actor, populations[event.actor]
        self.pairing = event.partner and Pairing(
            event, self.actor, populations[event.partner.species], layout
        )
        self.channels = [c for one in event.products for c in self._channels(one, populations, layout)]
        self.releases = {
            name: Yield(Mesh(self, False, [amount.expr], layout), ((amount, "amount"),))
            for name, amount in event.releases.items()
        }

    def _channels(
        self, product: Product, populations: Sequence[Population], layout: Layout
    ) -> Iterator[Channel]:
        exprs = [argument for law in product.every_law() for argument in law.arguments]
        exprs += [product.mutation.probability.expr] if product.mutation else []
        mesh = Mesh(self, product.copies == "partner", exprs, layout)
        child, space = populations[product.species], [axis.name for axis in layout.model.space]
        for mutant, size in enumerate(litter_sizes(product, mesh)):
            offspring = Offspring(
                mesh.product(product), bool(mutant), mesh.axes, child.axes, space, mesh.known
            )
            drawn = dict(product.state_laws()) if mutant else product.laws
            nearby = child is self.actor and all(name in law.names for name, law in drawn.items())
            clonal = offspring.clonal and not child.species.thresholds
            yield Channel(self.action, product, size, offspring, nearby, clonal)


def litter_sizes(product: Product, mesh: Mesh) -> list[Yield]:
    """How many of a litter do not mutate, and how many do if any can."""
    litter: tuple[Factor, ...] = ()
    checks: tuple[Factor, ...] = ()
    if (law := product.count) and product.mean_count != ONE:
        litter = ((Formula(product.mean_count, law.text, law.place), "count"),)
        if law.name in ("bernoulli", "binomial", "geometric"):
            checks = ((Formula(law.arguments[-1], law.text, law.place), "probability"),)
        elif law.name == "fixed":
            fraction = call("abs", law.arguments[0] - call("floor", law.arguments[0] + 0.5))
            checks = ((Formula(fraction, law.text, law.place), "fractional part of the count"),)
    if product.mutation is None:
        return [Yield(mesh, litter, None, checks)]
    chance = (product.mutation.probability, "probability")
    return [Yield(mesh, litter, chance, checks), Yield(mesh, (*litter, chance))]
