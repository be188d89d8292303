"""A slow simulator that follows the generator literally. The tests hold the compiled engines against it.

Before each event it computes every rate of every individual from scratch, as in Gillespie's algorithm.
That is exact unless something depends on time or moves. It then freezes the rates for at most `step`,
and moves individuals by Euler's scheme, so its error is of first order in `step`.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ibmsim.formula.evaluate import Floats, evaluate
from ibmsim.model import features
from ibmsim.model.events import Event, Product
from ibmsim.model.population import Census, PopulationModel, Species
from ibmsim.model.scaling import at_size
from ibmsim.simulation import semantics

FEATURES = features.BIRTH_AND_DEATH


def simulate(model: PopulationModel, rng: np.random.Generator, step: float = np.inf) -> Floats:
    """One replicate: the model's columns at each of its times."""
    population = Population(model, rng, step)
    return np.array([population.row() for _ in population.visit(model.times)])


class Population:
    """One path. `states` holds an array for each species, with a row per individual."""

    def __init__(self, model: PopulationModel, rng: np.random.Generator, step: float = np.inf) -> None:
        features.require(model, FEATURES, "the reference simulator", "Leave that part out.")
        self.model, self.rng, self.step = at_size(model), rng, step
        self.time, self.events = 0.0, 0
        self.states = [self._founders(species) for species in self.model.species]

    def visit(self, times: Iterable[float]) -> Iterator[None]:
        """Stop at each of these times."""
        for time in times:
            while self.time < time:
                self._advance(min(time, self.time + self.step))
            yield

    def row(self) -> list[float]:
        """The model's columns now."""
        row, unit = [], self.model.K * self.model.volume
        for index, (species, states) in enumerate(zip(self.model.species, self.states, strict=True)):
            row += [len(states), len(states) / unit]
            for column in states.T:
                row += [column.mean(), column.std()] if len(states) else [np.nan, np.nan]
            values = self._values(index) if species.observe else {}
            row += [
                np.sum(np.ones(len(states)) * evaluate(f.expr, values)) / unit
                for f in species.observe.values()
            ]
        return row

    def _founders(self, species: Species) -> Floats:
        values = {**self.model.parameters, "t": 0.0}
        groups = [
            g.states
            if isinstance(g, Census)
            else semantics.newcomers(species, g.state, values, g.count, self.rng)
            for g in species.initial
        ]
        states = np.concatenate(groups)
        return states[semantics.inside(species, states)]

    def _values(self, index: int) -> dict[str, Any]:
        """All that the formulas of a species see."""
        species, states = self.model.species[index], self.states[index]
        values = {**self.model.parameters, "t": self.time, **semantics.named(species, states)}
        for interaction in species.interactions:
            others = self.states[interaction.source]
            pairs = semantics.kernel(self.model, species, interaction, states[:, None], others[None, :])
            if interaction.source == index and not interaction.include_self:
                np.fill_diagonal(pairs, 0.0)
            values[interaction.name] = pairs.sum(axis=1)
        return values

    def _advance(self, limit: float) -> None:
        """To the next event, or to `limit` if that comes first."""
        values = [self._values(index) for index in range(len(self.states))]
        events, rates = self.model.events, []
        for event in events:
            if event.actor is None:
                now = {**self.model.parameters, "t": self.time}
                rates.append(self.model.K * self.model.volume * semantics.rate(event.rate, now, 1))
            else:
                rates.append(semantics.rate(event.rate, values[event.actor], len(self.states[event.actor])))
        totals = np.array([rate.sum() for rate in rates])
        due = self.time + self.rng.exponential(1 / totals.sum()) if totals.any() else np.inf

        duration, self.time = min(due, limit) - self.time, min(due, limit)
        alive = [self._move(index, values[index], duration) for index in range(len(self.states))]
        self.events += sum(int(np.sum(~kept)) for kept in alive)
        added: list[tuple[int, Floats]] = []
        if due <= limit:
            chosen = self._choose(totals)
            added = self._happen(events[chosen], self._choose(rates[chosen]), values, alive)
        self.states = [states[kept] for states, kept in zip(self.states, alive, strict=True)]
        for index, states in added:
            self.states[index] = np.concatenate([self.states[index], states])

    def _happen(
        self, event: Event, who: int, values: list[dict[str, Any]], alive: list[Any]
    ) -> list[tuple[int, Floats]]:
        """Mark the actor as removed if it is, and return the species and the state of each product."""
        actor: dict[str, Any] = {**self.model.parameters, "t": self.time}
        if event.actor is not None:
            if not alive[event.actor][who]:  # absorbed during the step
                return []
            alive[event.actor][who] = not event.removes_actor
            moved = semantics.named(self.model.species[event.actor], self.states[event.actor])
            actor = {k: v[who] if np.ndim(v) else v for k, v in (values[event.actor] | moved).items()}
        added = [(product.species, self._product(event, product, actor)) for product in event.products]
        self.events += event.removes_actor or any(len(states) for _, states in added)
        return added

    def _choose(self, weights: Floats) -> int:
        """An index, with chances in proportion to the weights."""
        running = np.cumsum(weights)
        return int(np.searchsorted(running, self.rng.random() * running[-1], side="right"))

    def _product(self, event: Event, product: Product, actor: dict[str, Any]) -> Floats:
        """Its state as one row, or no row if it falls beyond an absorbing boundary."""
        species, mutation = self.model.species[product.species], product.mutation
        state, kept = semantics.products(self.model, event, product, actor, 1, self.rng)
        if kept[0] and mutation and self.rng.random() < semantics.rate(mutation.probability, actor, 1)[0]:
            state = semantics.mutants(species, mutation, actor, state, self.rng)
        return state[kept & semantics.inside(species, state)]

    def _move(self, index: int, values: dict[str, Any], duration: float) -> Any:
        """One Euler step. Returns who was not absorbed."""
        species, states = self.model.species[index], self.states[index].copy()
        alive = np.ones(len(states), dtype=bool)
        for name, dynamics in species.dynamics.items():
            i = species.variable_names.index(name)
            variable, before = species.variables[i], values[name]
            drift, noise = (evaluate(f.expr, values) if f else 0.0 for f in (dynamics.drift, dynamics.noise))
            after = before + drift * duration + noise * np.sqrt(duration) * self.rng.normal(size=len(states))
            if variable.boundary != "periodic":
                # The Brownian bridge between the two points may touch a wall that neither is beyond.
                for side, wall in ((-1, variable.low), (1, variable.high)):
                    spread = 2 * noise**2 * duration * self.rng.exponential(size=len(states))
                    farthest = (side * (before + after) + np.sqrt((after - before) ** 2 + spread)) / 2
                    excess = np.maximum(farthest - side * wall, 0)
                    alive &= (excess == 0) | (variable.boundary == "closed")
                    after = after - side * excess
            states[:, i] = np.clip(variable.wrapped(after), variable.low, variable.high)
        self.states[index] = states
        return alive
