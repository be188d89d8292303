"""Events: the jumps of a population, in the one form that engines, limits and analyses read.

Every key of a scenario that makes something happen resolves to an `Event`:

    birth                     the actor stays; a product copies it
    death, die                the actor is removed
    immigration               no actor; a product is drawn from its laws alone
    set, move, become         the actor is removed; a product copies it and is the `same` individual
    partner: set, become      the partner is removed; a product copies it and is the `same` individual

For a test function f, an event changes Σ f(individual) by Σ f(product) − Σ f(those removed). Every formula
of an event sees the state before it: the actor's variables and interactions, `t`, the environment,
`partner.VARIABLE` and the names in `draws`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from ibmsim.formula.moments import mean_and_variance
from ibmsim.formula.tree import ONE, Expr
from ibmsim.formula.written import Formula, Law

PARTNER = "partner."  # before the name of a variable of the partner


@dataclass(frozen=True)
class Schedule:
    """At each of these times, every individual is an actor with some probability. An arrival happens once.

    All probabilities and formulas see the population just before the event, and then all take effect. Actors
    go in random order: one that was removed as a partner does not act, and partners are drawn among those
    not yet removed. A changed individual counts as removed, and no product acts or is drawn.
    """

    times: tuple[float, ...]  # increasing, from 0 to the end; equal to the recorded times that they meet
    probability: Formula


@dataclass(frozen=True)
class Threshold:
    """An individual acts when the condition turns true for it, or at once if it is true when it appears.

    It acts again only after the condition has been false. An individual that an event changes within its
    species does not appear anew: it acts if the change turns the condition from false to true.
    """

    condition: Formula  # of its own variables, `t` and the environment


@dataclass(frozen=True)
class Partner:
    """One of the individuals in a sum, never the actor, drawn with a chance in proportion to its kernel.

    With nobody to draw, the event does not happen.
    """

    interaction: str  # the name of one of the actor's
    species: int  # the source of that interaction
    removed: bool = False


@dataclass(frozen=True)
class Mutation:
    """Further laws, which a product takes with some probability."""

    probability: Formula
    offspring: dict[str, Law]  # replaces these variables of the product
    shrink: Expr | None = None  # set by scaling: multiplies the step from the actor's value


@dataclass(frozen=True)
class Product:
    """An individual that an event adds, or a litter of them.

    It copies the actor or the partner, then takes `laws`, `dispersal` and `mutation` in this order, and the
    boundary applies after each. A variable that the one copied lacks is always in `laws`.

    Without an actor, `laws` holds every variable in the order of drawing: a law may use `t` and the
    variables before it.
    """

    species: int
    laws: dict[str, Law] = field(default_factory=dict)
    dispersal: Law | None = None  # of a distance, in a uniform direction
    mutation: Mutation | None = None
    count: Law | None = None  # how many, each with draws of its own; None is one
    copies: Literal["actor", "partner"] = "actor"
    same: bool = False  # it is the one copied, changed, and keeps its place in the genealogy
    kept: Formula | None = None  # the chance that a newcomer stays, given its position and `t`

    @property
    def mean_count(self) -> Expr:
        """The expected size of the litter."""
        return mean_and_variance(self.count)[0] if self.count else ONE

    def state_laws(self) -> list[tuple[str, Law]]:
        """Each variable that it or its mutants draw, with the law."""
        return [*self.laws.items(), *(self.mutation.offspring.items() if self.mutation else ())]

    def every_law(self) -> Iterator[Law]:
        """Those of the state, of a mutation, of dispersal and of the count."""
        yield from self.laws.values()
        yield from self.mutation.offspring.values() if self.mutation else ()
        yield from filter(None, (self.dispersal, self.count))


@dataclass(frozen=True)
class Event:
    """A kind of jump: when it happens, whom it removes and whom it adds."""

    name: str  # its key within the species, for the user: `death`, `birth`, `birth.1` or `events.NAME`
    trigger: Formula | Schedule | Threshold  # a formula is a rate
    actor: int | None  # index of the species that lists the event, or None for an arrival
    removes_actor: bool = False
    products: tuple[Product, ...] = ()
    partner: Partner | None = None
    draws: dict[str, Law] = field(default_factory=dict)  # once per event, in this order, after the partner
    counter: str | None = None  # the NAME of its column SPECIES.NAME.count, if it has one
    # By variable of the environment: each adds amount/K, in a field to the actor's cell and per its volume.
    releases: dict[str, Formula] = field(default_factory=dict)

    @property
    def rate(self) -> Formula:
        """Per actor. Without one it uses `t` alone, and the total rate is rate × K × volume."""
        assert isinstance(self.trigger, Formula), f"{self.name} has no rate"
        return self.trigger

    @property
    def formula(self) -> Formula:
        """The rate, the probability or the condition that triggers it."""
        return next(self.formulas())

    @property
    def removed(self) -> list[int]:
        """The species of each individual that it removes."""
        actor = [self.actor] if self.removes_actor and self.actor is not None else []
        return actor + ([self.partner.species] if self.partner and self.partner.removed else [])

    @property
    def uses_up_partners(self) -> bool:
        """Whether it removes individuals of the species that partners are drawn from."""
        return self.partner is not None and self.partner.species in self.removed

    @property
    def count_changes(self) -> dict[int, int]:
        """The net change ν of each count that it touches, by species, if no product is lost at a boundary.

        At total rate r, counts have the mean change r ν and the covariance r ν νᵀ per unit of time.
        """
        assert not any(product.count for product in self.products), f"{self.name} has a litter"
        changes = Counter(product.species for product in self.products)
        changes.subtract(self.removed)
        return dict(changes)

    def formulas(self) -> Iterator[Formula]:
        """The rate, probability or condition that triggers it, then those of mutations and releases."""
        match self.trigger:
            case Schedule(probability=formula) | Threshold(condition=formula) | (Formula() as formula):
                yield formula
        yield from (product.mutation.probability for product in self.products if product.mutation)
        yield from self.releases.values()
        yield from (product.kept for product in self.products if product.kept)

    def every_law(self) -> Iterator[Law]:
        """All that it and its products are drawn from."""
        yield from self.draws.values()
        for product in self.products:
            yield from product.every_law()

    def with_products(self, change: Callable[[Product], Product]) -> Event:
        """The same event, with `change` applied to each product."""
        return replace(self, products=tuple(map(change, self.products)))
