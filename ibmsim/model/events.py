"""Events: the jumps of a population, in the one form that engines, limits and analyses read.

A scenario's `birth`, `death` and `immigration` all resolve to an `Event`:

    birth         an actor, which stays      one product, which copies the actor
    death         an actor, which is removed no product
    immigration   no actor                   one product, drawn from its laws alone

For a test function f, an event changes Σ f(individual) by Σ f(product) − f(actor, if it is removed).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from ibmsim.formula.tree import Expr
from ibmsim.formula.written import Formula, Law


@dataclass(frozen=True)
class Mutation:
    """Further laws, which a product takes with some probability."""

    probability: Formula
    offspring: dict[str, Law]  # replaces these variables of the product
    shrink: Expr | None = None  # set by scaling: multiplies the step from the actor's value


@dataclass(frozen=True)
class Product:
    """An individual that an event adds.

    It copies the actor, then takes `laws`, `dispersal` and `mutation` in this order, and the boundary applies
    after each. All formulas see the actor as it was before the event. A variable that the actor lacks is
    always in `laws`.

    Without an actor, `laws` holds every variable in the order of drawing: a law may use `t` and the
    variables before it.
    """

    species: int
    laws: dict[str, Law] = field(default_factory=dict)
    dispersal: Law | None = None  # of a distance, in a uniform direction
    mutation: Mutation | None = None

    def every_law(self) -> Iterator[Law]:
        """Those of the state, of a mutation and of dispersal."""
        yield from self.laws.values()
        yield from self.mutation.offspring.values() if self.mutation else ()
        yield from [self.dispersal] if self.dispersal else ()


@dataclass(frozen=True)
class Event:
    """A kind of jump: how often it happens, whom it removes and whom it adds."""

    name: str  # its key within the species, for the user: `death`, `birth`, or `birth.1` for one of a list
    rate: Formula  # per actor; without one it uses `t` alone, and the total rate is rate × K × volume
    actor: int | None  # index of the species that lists the event, or None for an arrival
    removes_actor: bool = False
    products: tuple[Product, ...] = ()

    @property
    def count_changes(self) -> dict[int, int]:
        """The net change ν of each count that it touches, by species, if no product is lost at a boundary.

        At total rate r, counts have the mean change r ν and the covariance r ν νᵀ per unit of time.
        """
        changes = Counter(product.species for product in self.products)
        if self.removes_actor:
            assert self.actor is not None
            changes[self.actor] -= 1
        return dict(changes)

    def formulas(self) -> Iterator[Formula]:
        """The rate, then the probability of each mutation."""
        yield self.rate
        yield from (product.mutation.probability for product in self.products if product.mutation)

    def every_law(self) -> Iterator[Law]:
        """All that its products are drawn from."""
        for product in self.products:
            yield from product.every_law()

    def with_products(self, change: Callable[[Product], Product]) -> Event:
        """The same event, with `change` applied to each product."""
        return replace(self, products=tuple(map(change, self.products)))
