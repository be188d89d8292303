"""What one event adds to the generator: the jump of Σ f(individual), and its moments weighted by the rate.

The partner and each product are represented by one draw per actor. Whether a single product mutates is not
drawn but averaged over, so that a rare mutation adds no noise.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.model.events import PARTNER, Event, Product
from ibmsim.model.population import PopulationModel
from ibmsim.simulation import semantics

# f(species, states, rows, before) is [observable, individual]: the test functions of all species at these
# states, each centred on the snapshot of the actor in the same place of `rows`. `before` holds the states
# that these individuals had before the event, and is None if they are new to the species.
TestFunctions = Callable[[int, Floats, Any, Floats | None], Floats]
# partners(event, rows) says which of these actors find a partner, and gives the states of those found.
Partners = Callable[[Event, Any], tuple[Any, Floats]]
# side_effects(event, values, actors) is [observable, actor]: the jumps of its counter and of the environment.
SideEffects = Callable[[Event, semantics.Values, int], Floats]

_MOST_CHILDREN = 1e6  # drawn at a time; beyond that, fewer actors stand for all


@dataclass(frozen=True)
class Sample:
    """Individuals of one species from many snapshots."""

    states: Floats
    owner: Any  # the snapshot of each, in order
    places: Any  # the row of each within its snapshot
    weight: Floats  # how many individuals each stands for
    values: dict[str, Any]  # what their formulas see

    def __len__(self) -> int:
        return len(self.states)

    def total(self, amounts: Floats, snapshots: int) -> Floats:
        """From [function, individual] to [snapshot, function]."""
        return np.array([np.bincount(self.owner, self.weight * row, snapshots) for row in amounts], float).T


class _Outcome(NamedTuple):
    """One way in which a product can turn out, for each actor."""

    chance: Floats
    present: Any  # False beyond an absorbing boundary
    f: Floats  # [observable, actor]; 0 where it is not present


def event_moments(
    model: PopulationModel,
    event: Event,
    actors: Sample,
    partners: Partners,
    f: TestFunctions,
    side_effects: SideEffects,
    rng: np.random.Generator,
) -> Iterator[tuple[Floats, Floats]]:
    """Rate × jump, jump² and jump⁴ as [power, observable, actor], with the rate at which anything changes.

    If a product can mutate, a second pair follows: the part of the first that is due to mutation.
    """
    rate = semantics.rate(event.rate, actors.values, len(actors))
    active = np.flatnonzero(rate)  # laws need not be defined where the event cannot happen
    active, values, removed = _begin(model, event, actors, active, partners, f, rng)
    sizes = [semantics.litter_sizes(product, values, len(active), rng) for product in event.products]
    if (children := float(np.sum(sizes))) > _MOST_CHILDREN:
        share = max(_MOST_CHILDREN / children, 1 / len(active))
        kept = rng.random(len(active)) < share
        active, values, removed = active[kept], semantics.subset(values, kept), removed[:, kept]
        rate, sizes = rate / share, [size[kept] for size in sizes]
    removed -= side_effects(event, values, len(active))
    choices = [
        list(_outcomes(model, event, product, size, values, active, f, rng))
        for product, size in zip(event.products, sizes, strict=True)
    ]

    def moments(outcomes: tuple[_Outcome, ...], chance: Any) -> tuple[Floats, Floats]:
        jump = sum(outcome.f for outcome in outcomes) - removed
        changes = (event.removes_actor or bool(event.counter)) | np.any([o.present for o in outcomes], axis=0)
        found, happening = np.zeros((3, len(jump), len(actors))), np.zeros(len(actors))
        happening[active] = rate[active] * chance * changes
        taken = rate[active] * chance
        square = np.where(taken > 0, jump * jump, 0.0)
        found[:, :, active] = taken * np.where(taken > 0, jump, 0.0), taken * square, taken * square * square
        return found, happening

    parts = [moments(o, np.prod([one.chance for one in o], axis=0)) for o in itertools.product(*choices)]
    total, happening = sum(part[0] for part in parts), sum(part[1] for part in parts)
    assert isinstance(total, np.ndarray) and isinstance(happening, np.ndarray)
    yield total, happening
    if any(product.mutation for product in event.products):
        plain = moments(tuple(outcomes[0] for outcomes in choices), 1.0)
        yield total - plain[0], happening - plain[1]


def _begin(
    model: PopulationModel,
    event: Event,
    actors: Sample,
    rows: Any,
    partners: Partners,
    f: TestFunctions,
    rng: np.random.Generator,
) -> tuple[Any, dict[str, Any], Floats]:
    """The rows of the actors that find a partner, what their formulas see, and Σ f over those removed."""
    states, seen = actors.states[rows], semantics.subset(actors.values, rows)
    if event.partner:
        paired, others = partners(event, rows)
        states, rows, seen = states[paired], rows[paired], semantics.subset(seen, paired)
        seen |= semantics.named(model.species[event.partner.species], others, PARTNER)
    removed = np.zeros((len(f(0, np.empty((0, len(model.species[0].variables))), rows[:0], None)), len(rows)))
    if event.removes_actor and event.actor is not None:
        removed += f(event.actor, states, rows, states)
    if event.partner and event.partner.removed:
        removed += f(event.partner.species, others, rows, others)
    return rows, semantics.with_draws(event, seen, len(rows), rng), removed


def _outcomes(
    model: PopulationModel,
    event: Event,
    product: Product,
    sizes: Any,
    values: semantics.Values,
    rows: Any,
    f: TestFunctions,
    rng: np.random.Generator,
) -> Iterator[_Outcome]:
    """The product without a mutation, then with one if it can mutate. In a litter, mutations are drawn."""
    species, size = model.species[product.species], len(rows)
    parents = np.repeat(np.arange(size), sizes)
    values, before = semantics.subset(values, parents), None
    prefix, source = (
        (PARTNER, event.partner.species)
        if event.partner and product.copies == "partner"
        else ("", event.actor)
    )
    if product.same and source == product.species:
        before = (
            np.array([values[prefix + name] for name in species.variable_names])
            .reshape(len(species.variables), size)
            .T
        )

    def outcome(chance: Floats, states: Floats, present: Any) -> _Outcome:
        each = np.where(present, f(product.species, states, rows[parents], before), 0.0)
        if not product.count:
            return _Outcome(chance, present, each)
        totals = np.array([np.bincount(parents, row, size) for row in each], dtype=float)
        return _Outcome(chance, np.bincount(parents, present, size) > 0, totals)

    states, present = semantics.products(model, event, product, values, len(parents), rng)
    if not product.mutation:
        yield outcome(np.ones(size), states, present)
        return
    chance = semantics.probability(product.mutation.probability, values, len(parents)) * present
    some = np.flatnonzero(rng.random(len(parents)) < chance if product.count else chance)
    chance = np.ones(size) if product.count else chance
    yield outcome(1 - chance, states, present)
    states[some] = semantics.mutants(
        species, product.mutation, semantics.subset(values, some), states[some], rng
    )
    yield outcome(chance, states, present & semantics.inside(species, states))
