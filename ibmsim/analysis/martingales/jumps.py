"""What one event adds to the generator: the jump of Σ f(individual), and its moments weighted by the rate.

The law of each product is represented by one draw per actor. Whether it mutates is not drawn but averaged
over, so that a rare mutation adds no noise.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ibmsim.formula.evaluate import Floats
from ibmsim.model.events import Event, Product
from ibmsim.model.population import PopulationModel
from ibmsim.simulation import semantics

# f(species, states, rows) is [observable, individual]: the test functions of all species at these states,
# each centred on the snapshot of the actor in the same place of `rows`.
TestFunctions = Callable[[int, Floats, Any], Floats]


@dataclass(frozen=True)
class Sample:
    """Individuals of one species from many snapshots."""

    states: Floats
    owner: Any  # the snapshot of each, in order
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
    model: PopulationModel, event: Event, actors: Sample, f: TestFunctions, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Rate × jump, jump² and jump⁴ as [power, observable, actor], with the rate at which anything changes.

    If a product can mutate, a second pair follows: the part of the first that is due to mutation.
    """
    rate = semantics.rate(event.rate, actors.values, len(actors))
    active = np.flatnonzero(rate)  # laws need not be defined where the event cannot happen
    values = _subset(actors.values, active)
    choices = [list(_outcomes(model, event, product, values, active, f, rng)) for product in event.products]
    removed: Any = 0.0
    if event.removes_actor:
        assert event.actor is not None
        removed = f(event.actor, actors.states[active], active)

    def moments(outcomes: tuple[_Outcome, ...], chance: Any) -> tuple[Floats, Floats]:
        jump = sum(outcome.f for outcome in outcomes) - removed
        changes = event.removes_actor | np.any([outcome.present for outcome in outcomes], axis=0)
        found, happening = np.zeros((3, len(jump), len(actors))), np.zeros(len(actors))
        happening[active] = taken = rate[active] * chance * changes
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


def _outcomes(
    model: PopulationModel,
    event: Event,
    product: Product,
    values: semantics.Values,
    rows: Any,
    f: TestFunctions,
    rng: np.random.Generator,
) -> Iterator[_Outcome]:
    """The product without a mutation, then with one if it can mutate."""
    species, size = model.species[product.species], len(rows)
    states, present = semantics.products(model, event, product, values, size, rng)
    plain = np.where(present, f(product.species, states, rows), 0.0)
    if not product.mutation:
        yield _Outcome(np.ones(size), present, plain)
        return
    chance = semantics.rate(product.mutation.probability, values, size) * present
    yield _Outcome(1 - chance, present, plain)
    some = np.flatnonzero(chance)
    states[some] = semantics.mutants(species, product.mutation, _subset(values, some), states[some], rng)
    present = present & semantics.inside(species, states)
    yield _Outcome(chance, present, np.where(present, f(product.species, states, rows), 0.0))


def _subset(values: semantics.Values, rows: Any) -> dict[str, Any]:
    return {name: value[rows] if np.ndim(value) else value for name, value in values.items()}
